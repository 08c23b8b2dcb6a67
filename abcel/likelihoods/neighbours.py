"""Distances to the nearest neighbours, in memory that grows linearly with the cloud."""

import math

import numpy as np

from abcel.likelihoods.compilation import Array, kernel
from abcel.likelihoods.logarithms import mean_log

# Up to this many replicates, sorting without branches beats skipping the distant ones.
_SMALL_CLOUD = 320

# Rows are padded to a multiple of this, so that vectorised loops have no scalar tail.
_BLOCK = 8


@kernel
def squared_neighbour_distances(cloud: Array, k: int) -> Array:
    """Return an array whose [j, i] is the squared distance from point i to its neighbour j + 1.

    ``cloud`` has shape (r, m). Beyond ``[:k, :m]`` the result holds scratch values.
    """
    r, m = cloud.shape
    width = (m + _BLOCK - 1) // _BLOCK * _BLOCK
    nearest = np.empty((k, width))
    distances = np.empty(width)
    for j in range(k):
        for i in range(width):
            nearest[j, i] = math.inf
    for point in range(m):
        for i in range(width):
            distances[i] = 0.0
        distances[point] = math.inf
        for a in range(r):
            centre = cloud[a, point]
            for i in range(m):
                distances[i] += (cloud[a, i] - centre) * (cloud[a, i] - centre)
        if m <= _SMALL_CLOUD:
            # Offer this point to the sorted lists of all the others at once. The abs changes
            # no value: it stops LLVM from choosing masked stores, which are four times slower.
            for j in range(k):
                for i in range(width):
                    held, offered = nearest[j, i], distances[i]
                    nearest[j, i] = abs(held if held < offered else offered)
                    distances[i] = abs(held if held > offered else offered)
        else:
            furthest = math.inf
            for i in range(m):
                offered = distances[i]
                if offered < furthest:
                    j = k - 1
                    while j > 0 and nearest[j - 1, point] > offered:
                        nearest[j, point] = nearest[j - 1, point]
                        j -= 1
                    nearest[j, point] = offered
                    furthest = nearest[k - 1, point]
    return nearest


@kernel
def weighted_log_distance(nearest: Array, weights: Array, m: int) -> float:
    """Return Σ_j weights_j mean_i log ρ_ij from the squared neighbour distances of m points."""
    total = 0.0
    for j in range(len(weights)):
        if weights[j] != 0.0:
            total += weights[j] * mean_log(nearest, j, m)
    return 0.5 * total
