"""An SIR epidemic in a closed population, counted with error each day."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from abcel import InputError
from abcel.compiling import compiled
from abcel.validation import check_integer

from ._checks import as_counts, check_parameter
from ._model import Model, SizedSimulator

_IN_BED = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)
_PUPILS = 763
_MINIMUM_SIZE = 3
_STEPS = 20  # in a day; the counts' means are then right to 1% at the fastest rate of the prior
_FASTEST = 10.0  # a rate that those steps can still follow


def sir(data: Any = None, population: int | None = None) -> Model:
    """The number ill on each day of an outbreak, fitted as a whole series.

    The SIR equations start from one case on the day before the first count, with the rate of
    infection ``beta`` and of recovery ``gamma`` a day. Each count is negative binomial about the
    number ill, with variance mean + mean² / ``size``. The prior is U(0.5, 4) × U(0.1, 1.5) ×
    log-uniform(1, 100).

    Parameters
    ----------
    data : array-like, Series or path, optional
        Daily counts, with NaN for a day that was missed. By default, the pupils in bed with
        influenza at an English boarding school in 1978.
    population : int, optional
        Needed with ``data``. The school had 763 pupils.

    Returns
    -------
    Model
        Its data sets have shape (days,), and it has no ``truth``.

    Examples
    --------
    >>> int(sir().observed.max())
    298
    """
    real = data is None
    if real:
        data = pd.Series(_IN_BED, pd.date_range("1978-01-22", periods=len(_IN_BED), name="date"))
    elif population is None:
        raise InputError(
            "The SIR model needs the size of the population that your counts come from. Pass "
            "sir(data, population=...), or --population on the command line."
        )
    size = _PUPILS if population is None else population
    check_integer("population", size, 2)
    check = partial(as_counts, minimum=_MINIMUM_SIZE)
    observed = check(data)
    return Model(
        name="sir",
        simulator=SizedSimulator(_simulate, len(observed), int(size)),
        prior={
            "beta": stats.uniform(0.5, 3.5),
            "gamma": stats.uniform(0.1, 1.4),
            "size": stats.loguniform(1, 100),
        },
        summaries=None,
        m="auto",
        truth=None,
        observed=observed,
        credit=(
            "pupils in bed with influenza at a boarding school, 1978 (British Medical Journal, "
            "4 March 1978)"
            if real
            else None
        ),
        method="recycled",
        for_data=partial(sir, population=population),
        check_data=check,
    )


def _simulate(
    n: int,
    population: int,
    beta: float,
    gamma: float,
    size: float,
    rng: np.random.Generator,
    n_replicates: int = 1,
) -> NDArray[np.int64]:
    check_parameter("beta", beta, 0, _FASTEST)
    check_parameter("gamma", gamma, 0, _FASTEST)
    check_parameter("size", size, 1e-6)
    ill = _ill(float(beta), float(gamma), float(population), n)
    return rng.negative_binomial(size, size / (size + ill), (n_replicates, n))


@compiled()
def _ill(beta: float, gamma: float, population: float, n_days: int) -> NDArray[np.float64]:
    """Solve the equations by the midpoint rule, and give the number ill at the end of each day."""
    susceptible, ill, step = population - 1.0, 1.0, 1.0 / _STEPS
    series = np.empty(n_days)
    for day in range(n_days):
        for _ in range(_STEPS):
            infections = beta * susceptible * ill / population
            halfway = ill + step / 2 * (infections - gamma * ill)
            infections = beta * (susceptible - step / 2 * infections) * halfway / population
            susceptible -= step * infections
            ill += step * (infections - gamma * halfway)
        series[day] = max(ill, 0.0)
    return series
