"""The g-and-k distribution, which has a quantile function but no density in closed form."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from abcel import Moments, Quantiles, SummaryPipeline
from abcel.validation import check_choice

from ._checks import as_sample, check_parameter, check_size
from ._model import Model, SizedSimulator

_C = 0.8
_MINIMUM_SIZE = 8
_BLOCK = 16_384  # values transformed at a time, so that the temporaries stay in the cache
_SINGLE_PRECISION_LIMIT = 10.0  # above this k, (1 + z²)^k nears the largest float32


def g_and_k(n: int = 1000, summaries: str = "mean_quartiles") -> Model:
    """Draws of ``A + B (1 + 0.8 tanh(g z / 2)) (1 + z²)^k z`` for standard normal z.

    The prior is U(0, 10) for each of ``A``, ``B``, ``g`` and ``k``, and the truth is
    (3, 1, 2, 0.5). Data with a negative location or skew need another prior.

    Parameters
    ----------
    n : int
        The sample size.
    summaries : {"mean_quartiles", "octiles"}
        The paper's mean and three quartiles, with m = 40; or the seven octiles, for which
        m = 100 is our choice.

    Returns
    -------
    Model
        Its data sets have shape (n,).

    Notes
    -----
    For k up to 10 the factor that multiplies ``B z`` is computed in single precision, for speed.
    Its relative error is below 1e-5. The values themselves are double precision and do not tie.

    Examples
    --------
    >>> g_and_k().rejection
    {'n_simulations': 5000000, 'tolerance': 0.0004, 'adjustment': 'linear'}
    """
    check_choice("summaries", summaries, ("mean_quartiles", "octiles"))
    branches: list[tuple[str, object]]
    if summaries == "octiles":
        branches = [("octiles", Quantiles(tuple(i / 8 for i in range(1, 8))))]
    else:
        branches = [("mean", Moments((1,))), ("quartiles", Quantiles((0.25, 0.5, 0.75)))]
    return Model(
        name="g_and_k",
        simulator=SizedSimulator(_simulate, check_size(n, _MINIMUM_SIZE)),
        prior={name: stats.uniform(0, 10) for name in ("A", "B", "g", "k")},
        summaries=SummaryPipeline(branches),
        m=100 if summaries == "octiles" else 40,
        truth={"A": 3.0, "B": 1.0, "g": 2.0, "k": 0.5},
        rejection={"n_simulations": 5_000_000, "tolerance": 0.0004, "adjustment": "linear"},
        rejection_prior={
            "A": stats.uniform(2, 2),
            "B": stats.uniform(0, 2),
            "g": stats.uniform(0, 4),
            "k": stats.uniform(0, 1),
        },
        check_data=partial(as_sample, minimum=_MINIMUM_SIZE),
    )


def _simulate(
    n: int, A: float, B: float, g: float, k: float, rng: np.random.Generator, n_replicates: int = 1
) -> NDArray[np.float64]:
    check_parameter("B", B, 0)
    check_parameter("k", k, -0.5)
    precision = np.float32 if k <= _SINGLE_PRECISION_LIMIT else np.float64
    values = rng.standard_normal(n_replicates * n)
    for start in range(0, len(values), _BLOCK):
        z = values[start : start + _BLOCK]
        skew: NDArray[np.floating] = z.astype(precision)
        tails = skew * skew
        tails += 1
        np.log(tails, out=tails)
        tails *= float(k)
        np.exp(tails, out=tails)
        skew *= float(g) / 2
        np.tanh(skew, out=skew)
        skew *= _C
        skew += 1
        skew *= tails
        z *= skew
        z *= B
        z += A
    return values.reshape(n_replicates, n)
