"""Importance weights: normalising, tempering and resampling."""

import numpy as np


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Turn log-weights, of which at least one is finite, into weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def tempered(log_weights: np.ndarray, size: float) -> np.ndarray:
    """Raise the weights to the highest power, up to one, that leaves an effective ``size``."""
    weights = normalised(log_weights)
    if effective_size(weights) >= size:
        return weights
    low, high = -40.0, 0.0  # the log of the power
    for _ in range(12):
        middle = (low + high) / 2
        enough = effective_size(normalised(np.exp(middle) * log_weights)) >= size
        low, high = (middle, high) if enough else (low, middle)
    return normalised(np.exp(low) * log_weights)


def resample(weights: np.ndarray, n: int, offset: float) -> np.ndarray:
    """Pick ``n`` rows by systematic resampling; ``offset`` is uniform on [0, 1)."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (np.arange(n) + offset) / n * edges[-1], side="right").clip(
        max=weights.nonzero()[0][-1]
    )


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and covariance of the rows."""
    weights = weights / weights.sum()
    mean = weights @ points
    centred = points - mean
    return mean, (centred.T * weights) @ centred
