"""Adaptive tempering: from one distribution to another, in steps that each leave enough points.

With g the log of the goal's density over the present one, a stage weighs the points by exp(s g),
for the largest s ≤ 1 that leaves half of them effective. It then resamples them and moves them
under the new density. This is sequential Monte Carlo. What the points are and how they move is left
to the ``Particles``.
"""

from typing import Protocol

import numpy as np

from abcel.montecarlo.weights import normalised

_MAX_STAGES = 150  # each narrows one direction by a half or so
_KEPT = 0.5  # the effective share of the points that a stage leaves
_LEAST_LOG_POWER = -40.0


class Particles(Protocol):
    """Equally weighted points along a first axis. Along a second lie separate populations."""

    def gains(self) -> np.ndarray | None:
        """Return each point's log ratio of the goal to the present density; None to stop short."""

    def advance(self, step: np.ndarray, weights: np.ndarray) -> None:
        """Go this share of the way that is left: resample by the weights, and move."""


def anneal(particles: Particles) -> None:
    """Bring the particles to their goal."""
    for _ in range(_MAX_STAGES):
        if (logs := particles.gains()) is None:
            return
        step = largest_power(logs, _KEPT * np.isfinite(logs).sum(axis=0), 14)
        particles.advance(step, normalised(step * logs))
        if (step == 1).all():
            return


def largest_power(log_weights: np.ndarray, size: np.ndarray | float, n_halvings: int) -> np.ndarray:
    """Return the highest power of each column of weights, up to one, that leaves an ESS of size.

    It is found by bisection of its logarithm.
    """

    def enough(power: np.ndarray | float) -> np.ndarray:
        weights = normalised(power * log_weights)
        return np.asarray(weights.sum(axis=0) ** 2 / np.square(weights).sum(axis=0) >= size)

    high = np.zeros(log_weights.shape[1:])
    low = np.where(enough(1.0), high, _LEAST_LOG_POWER)
    for _ in range(n_halvings if low.any() else 0):
        good = enough(np.exp(middle := (low + high) / 2))
        low, high = np.where(good, middle, low), np.where(good, high, middle)
    return np.exp(low)


def tempered(log_weights: np.ndarray, size: float) -> np.ndarray:
    """Return the weights at the highest power, up to one, that leaves an effective ``size``."""
    return normalised(largest_power(log_weights, size, 12) * log_weights)
