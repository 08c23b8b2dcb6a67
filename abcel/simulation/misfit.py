"""How far observed summaries lie from a cloud of simulated ones, and which are to blame."""

from collections.abc import Callable

import numpy as np

from abcel.linalg import whitener

_MOST = 0.8  # of the distance, which the summaries that are blamed must keep


def typical_size(differences: np.ndarray) -> np.ndarray:
    """Return a robust size for each column, which is zero only if the column is."""
    with np.errstate(all="ignore"):
        sizes = np.abs(differences[np.isfinite(differences).all(axis=1)])
        if not len(sizes):
            return np.zeros(sizes.shape[1])
        medians = np.median(sizes, axis=0)
        return np.where(medians > 0, medians, sizes.mean(axis=0))


def tail_probabilities(cloud: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the two-sided tail probability of each observed summary in a cloud (n, r)."""
    beyond = np.minimum((cloud <= observed).sum(axis=0), (cloud >= observed).sum(axis=0))
    return np.minimum(2 * (beyond + 1) / (len(cloud) + 1), 1.0)


def squared_distances(rows: np.ndarray) -> np.ndarray:
    """Return the squared Mahalanobis distance of each row from them all.

    The observed row is whitened along with a cloud, so that its rank is exactly uniform where it
    is one more draw from the cloud, whatever the cloud's shape.
    """
    return np.square((rows - rows.mean(axis=0)) @ whitener(rows)).sum(axis=1)


def mahalanobis(cloud: np.ndarray, observed: np.ndarray) -> float:
    """Return the distance of the observed summaries from the cloud, in its own units."""
    return float(np.linalg.norm((observed - cloud.mean(axis=0)) @ whitener(cloud)))


def culprits(n_summaries: int, distance: Callable[[list[int]], float]) -> list[int]:
    """Find a small set of summaries that keeps most of the squared ``distance`` of all."""
    kept = list(range(n_summaries))
    enough = _MOST * distance(kept)
    while len(kept) > 1:
        candidates = [kept[:i] + kept[i + 1 :] for i in range(len(kept))]
        distances = [distance(candidate) for candidate in candidates]
        if max(distances) < enough:
            break
        kept = candidates[int(np.argmax(distances))]
    return kept
