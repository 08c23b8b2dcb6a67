"""ARCH(1): a series whose variance depends on its last value."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from abcel import Concordance, Quantiles, SummaryPipeline
from abcel.compiling import compiled

from ._checks import as_sample, check_parameter, check_size
from ._model import Model, SizedSimulator

_MINIMUM_SIZE = 8
# Each step multiplies the start's effect by alpha1 ε², whose mean log is below −1.27.
_BURN_IN = 20


def arch(n: int = 1000) -> Model:
    """The series ``x[j] = sqrt(alpha0 + alpha1 x[j-1]²) ε[j]`` for standard normal ε.

    The prior is U(0, 5) × U(0, 1) and the truth is (3, 0.75). The summaries are the quartiles
    of ``|x|`` and the lag-1 concordance of the squares, with m = 50. The paper gives no start:
    ours is 0, and the first 20 values are discarded.

    Parameters
    ----------
    n : int
        The length of the series.

    Returns
    -------
    Model
        Its data sets have shape (n,).

    Examples
    --------
    >>> arch().truth
    {'alpha0': 3.0, 'alpha1': 0.75}
    """
    return Model(
        name="arch",
        simulator=SizedSimulator(_simulate, check_size(n, _MINIMUM_SIZE)),
        prior={"alpha0": stats.uniform(0, 5), "alpha1": stats.uniform(0, 1)},
        summaries=SummaryPipeline(
            [("absolute", [np.abs, Quantiles((0.25, 0.5, 0.75))]), ("squares", Concordance((1,)))]
        ),
        m=50,
        truth={"alpha0": 3.0, "alpha1": 0.75},
        rejection={"n_simulations": 1_000_000, "tolerance": 0.0025, "adjustment": "linear"},
        check_data=partial(as_sample, minimum=_MINIMUM_SIZE),
    )


def _simulate(
    n: int, alpha0: float, alpha1: float, rng: np.random.Generator, n_replicates: int = 1
) -> NDArray[np.float64]:
    check_parameter("alpha0", alpha0, 0)
    check_parameter("alpha1", alpha1, 0)
    return _series(rng.standard_normal((n_replicates, _BURN_IN + n)), float(alpha0), float(alpha1))


@compiled()
def _series(noise: NDArray[np.float64], alpha0: float, alpha1: float) -> NDArray[np.float64]:
    n_replicates, n_steps = noise.shape
    series = np.empty((n_replicates, n_steps - _BURN_IN))
    for i in range(n_replicates):
        variance = alpha0
        for j in range(n_steps):
            shock = noise[i, j]
            if j >= _BURN_IN:
                series[i, j - _BURN_IN] = math.sqrt(variance) * shock
            # The recursion is on the variance, so no step waits for a square root.
            variance = alpha0 + alpha1 * shock * shock * variance
    return series
