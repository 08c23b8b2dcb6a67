"""The mean of a normal sample with unit variance."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from abcel import Moments, Quantiles, SummaryPipeline
from abcel.validation import check_choice

from ._checks import as_sample, check_size
from ._model import Model, SizedSimulator

# The rows of the paper's Table 1: orders of the moments, probabilities of the quantiles, m.
_TABLE_1 = {
    "mean": ((1,), (), 25),
    "median": ((), (0.5,), 25),
    "two_moments": ((1, 2), (), 40),
    "mean_median": ((1,), (0.5,), 40),
    "three_moments": ((1, 2, 3), (), 70),
    "quartiles": ((), (0.25, 0.5, 0.75), 75),
}


def normal_mean(n: int = 100, summaries: str = "mean") -> Model:
    """Draws from N(``mu``, 1), with a N(0, 1) prior on ``mu`` and a truth of 0.

    The exact posterior is normal, with mean sum(x) / (n + 1) and variance 1 / (n + 1).

    Parameters
    ----------
    n : int
        The sample size.
    summaries : str
        A row of the paper's Table 1, which also sets m: "mean" (25), "median" (25),
        "two_moments" (40), "mean_median" (40), "three_moments" (70) or "quartiles" (75).

    Returns
    -------
    Model
        Its data sets have shape (n,).

    Examples
    --------
    >>> normal_mean(summaries="three_moments").m
    70
    """
    check_choice("summaries", summaries, _TABLE_1)
    orders, probabilities, m = _TABLE_1[summaries]
    branches: list[tuple[str, object]] = []
    if orders:
        branches.append(("moments", Moments(orders)))
    if probabilities:
        branches.append(("quantiles", Quantiles(probabilities)))
    minimum = len(orders) + len(probabilities)
    return Model(
        name="normal_mean",
        simulator=SizedSimulator(_simulate, check_size(n, minimum)),
        prior={"mu": stats.norm()},
        summaries=SummaryPipeline(branches),
        m=m,
        truth={"mu": 0.0},
        check_data=partial(as_sample, minimum=minimum),
    )


def _simulate(
    n: int, mu: float, rng: np.random.Generator, n_replicates: int = 1
) -> NDArray[np.float64]:
    values = rng.standard_normal((n_replicates, n))
    values += mu
    return values
