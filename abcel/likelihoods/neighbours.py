"""Distances to the nearest neighbours, in memory that grows linearly with the cloud."""

import math

import numpy as np

from abcel.likelihoods.compilation import Array, kernel
from abcel.likelihoods.logarithms import mean_log

# Up to this many replicates, sorting without branches beats skipping the distant ones.
_SMALL_CLOUD = 160


@kernel
def squared_neighbour_distances(cloud: Array, k: int) -> Array:
    """Return an array whose row j < k holds each point's squared distance to neighbour j + 1.

    ``cloud`` has shape (r, m). The result has shape (k + 1, m); its last row is scratch space.
    """
    r, m = cloud.shape
    nearest = np.empty((k + 1, m))
    for j in range(k):
        for i in range(m):
            nearest[j, i] = math.inf
    for point in range(m):
        centre = cloud[0, point]
        for i in range(m):
            nearest[k, i] = (cloud[0, i] - centre) * (cloud[0, i] - centre)
        for a in range(1, r):
            centre = cloud[a, point]
            for i in range(m):
                nearest[k, i] += (cloud[a, i] - centre) * (cloud[a, i] - centre)
        nearest[k, point] = math.inf
        if m <= _SMALL_CLOUD:
            # Offer this point to the sorted lists of all the others at once.
            for j in range(k):
                for i in range(m):
                    held, offered = nearest[j, i], nearest[k, i]
                    nearest[j, i] = held if held < offered else offered
                    nearest[k, i] = held if held > offered else offered
        else:
            furthest = math.inf
            for i in range(m):
                offered = nearest[k, i]
                if offered < furthest:
                    j = k - 1
                    while j > 0 and nearest[j - 1, point] > offered:
                        nearest[j, point] = nearest[j - 1, point]
                        j -= 1
                    nearest[j, point] = offered
                    furthest = nearest[k - 1, point]
    return nearest


@kernel
def weighted_log_distance(nearest: Array, weights: Array) -> float:
    """Return Σ_j weights_j mean_i log ρ_ij from the squared neighbour distances."""
    total = 0.0
    for j in range(len(weights)):
        if weights[j] != 0.0:
            total += weights[j] * mean_log(nearest, j, nearest.shape[1])
    return 0.5 * total
