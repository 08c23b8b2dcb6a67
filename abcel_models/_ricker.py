"""The Ricker map: a population that may be chaotic, seen through Poisson counts."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from abcel.compiling import compiled

from ._checks import as_counts, check_parameter
from ._model import Model, SizedSimulator

_SIZE = 100
_MINIMUM_SIZE = 10


def ricker(data: Any = None) -> Model:
    """Wood's (2010) noisy Ricker map, fitted as a whole series.

    The population starts from 1, and ``N[t] = N[t-1] exp(log_r − N[t-1] + sigma ε[t])`` for
    standard normal ε. Each count is Poisson with mean ``phi N[t]``, from t = 1. The prior is
    U(2, 5) × U(0.05, 0.8) × U(4, 20), and the truth is (3.8, 0.3, 10).

    Parameters
    ----------
    data : array-like, Series or path, optional
        The counts, with NaN for one that was missed. By default :meth:`Model.fit` simulates 100.

    Returns
    -------
    Model
        Its data sets have shape (n,).

    Examples
    --------
    >>> ricker().simulate(0).shape
    (100,)
    """
    check = partial(as_counts, minimum=_MINIMUM_SIZE)
    observed = None if data is None else check(data)
    return Model(
        name="ricker",
        simulator=SizedSimulator(_simulate, _SIZE if observed is None else len(observed)),
        prior={
            "log_r": stats.uniform(2, 3),
            "sigma": stats.uniform(0.05, 0.75),
            "phi": stats.uniform(4, 16),
        },
        summaries=None,
        m="auto",
        truth={"log_r": 3.8, "sigma": 0.3, "phi": 10.0},
        observed=observed,
        method="recycled",
        for_data=ricker,
        check_data=check,
    )


def _simulate(
    n: int, log_r: float, sigma: float, phi: float, rng: np.random.Generator, n_replicates: int = 1
) -> NDArray[np.int64]:
    # The upper ends keep the mean of a count within what NumPy's Poisson sampler takes.
    check_parameter("log_r", log_r, -10, 10)
    check_parameter("sigma", sigma, 0, 2)
    check_parameter("phi", phi, 0, 1e8)
    return rng.poisson(phi * _population(rng.normal(log_r, sigma, (n_replicates, n))))


@compiled()
def _population(log_rates: NDArray[np.float64]) -> NDArray[np.float64]:
    sizes = np.empty_like(log_rates)
    for i in range(len(sizes)):
        # On the log scale, since a crash can go below the least float and still recover.
        log_size, size = 0.0, 1.0
        for t in range(sizes.shape[1]):
            log_size += log_rates[i, t] - size
            sizes[i, t] = size = math.exp(log_size)
    return sizes
