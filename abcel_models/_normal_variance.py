"""The variance of a normal sample with zero mean."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from abcel import Extremes, Moments, SummaryPipeline
from abcel.validation import check_choice

from ._checks import as_sample, check_parameter, check_size
from ._model import Model, SizedSimulator


def normal_variance(n: int = 100, summaries: str = "mean_square") -> Model:
    """Draws from N(0, ``variance``), with a U(0, 10) prior and a truth of 4.

    The paper shows m = 25, 50 and 500; the model's m is 50.

    Parameters
    ----------
    n : int
        The sample size.
    summaries : {"mean_square", "maximum"}
        The mean square is sufficient. The maximum is not normal at any sample size.

    Returns
    -------
    Model
        Its data sets have shape (n,).

    Examples
    --------
    >>> normal_variance(summaries="maximum").truth
    {'variance': 4.0}
    """
    check_choice("summaries", summaries, ("mean_square", "maximum"))
    branch = Extremes(which="max") if summaries == "maximum" else Moments((2,), central=False)
    return Model(
        name="normal_variance",
        simulator=SizedSimulator(_simulate, check_size(n, 1)),
        prior={"variance": stats.uniform(0, 10)},
        summaries=SummaryPipeline([(summaries, branch)]),
        m=50,
        truth={"variance": 4.0},
        check_data=partial(as_sample, minimum=1),
    )


def _simulate(
    n: int, variance: float, rng: np.random.Generator, n_replicates: int = 1
) -> NDArray[np.float64]:
    check_parameter("variance", variance, 0)
    values = rng.standard_normal((n_replicates, n))
    values *= math.sqrt(variance)
    return values
