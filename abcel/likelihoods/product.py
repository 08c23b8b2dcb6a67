"""The likelihood of several independent data sets."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from abcel.likelihoods.status import FEASIBLE

_MAX_CLOUDS = 10  # for one data set: they cut its variance tenfold, and cost no simulation

Likelihood = Callable[[np.ndarray, np.random.Generator], tuple[float, float, int]]


class Product:
    """Multiplies a likelihood for each of N data sets, from N clouds of m replicates.

    The noise of N estimates from one cloud each would swamp their product. So each data set
    averages over several of the clouds. Sharing them widens the posterior by about 1 / (2m), which
    is what one data set's own cloud does. A likelihood that takes any m is given one ``pooled``
    cloud instead.
    """

    def __init__(self, likelihoods: Sequence[Likelihood], pooled: bool) -> None:
        self.likelihoods, self.pooled = likelihoods, pooled

    def __call__(
        self, replicates: np.ndarray, rng: np.random.Generator
    ) -> tuple[float, float, int]:
        n = 1 if self.pooled else len(self.likelihoods)
        clouds = replicates.reshape(n, -1, replicates.shape[1])
        total = second = 0.0
        for number, likelihood in enumerate(self.likelihoods):
            found = [likelihood(clouds[(number + i) % n], rng) for i in range(min(n, _MAX_CLOUDS))]
            terms = np.array([each[:2] for each in found if each[2] == FEASIBLE])
            if not len(terms):
                return -math.inf, math.nan, found[0][2]
            total += np.logaddexp.reduce(terms.sum(axis=1)) - math.log(len(found))
            second += terms[:, 1].mean()
        return total - second, second, FEASIBLE
