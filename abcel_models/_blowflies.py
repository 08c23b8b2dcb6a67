"""Nicholson's blowflies: a population that cycles because its births are delayed."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from abcel import InputError, SummaryPipeline
from abcel.compiling import compiled

from ._checks import as_counts, check_parameter
from ._model import Model, SizedSimulator

_SIZE, _MINIMUM_SIZE = 180, 30
_START = 948  # flies, as in the first real count
_BURN_IN, _EVERY = 200, 2  # days
_UNIT = 1000.0  # flies, in the summaries
_N_LAGS = 12
_MOST = 1e15  # expected births; beyond it a Poisson count does not fit an integer
_TRUTH = {"P": 6.5, "delta": 0.18, "N0": 450.0, "sigma_p": 0.8, "sigma_d": 0.55, "tau": 14}


def blowflies(data: Any = None) -> Model:
    """Wood's (2010) model of adult blowflies, in daily steps, counted every second day.

    N[t+1] = Poisson(``P`` N[t−``tau``] exp(−N[t−``tau``] / ``N0``) e) + Binomial(N[t],
    exp(−``delta`` ε)), where e and ε are gamma variables with mean 1 and sds ``sigma_p`` and
    ``sigma_d``. It starts from 948 flies, and the first 200 days are discarded. The priors are
    log-uniform, and the delay ``tau`` is a whole number of days from 5 to 25.

    The 23 summaries, in the manner of Wood's, are the mean, the mean less the median, the turning
    points, 12 autocovariances, a cubic regression of the ordered steps on those of the data, and
    an autoregression. A population that has died out counts as a failure.

    Parameters
    ----------
    data : array-like, Series or path, optional
        The counts. By default :meth:`Model.fit` simulates 180.

    Returns
    -------
    Model
        Its data sets have shape (n,).

    Examples
    --------
    >>> blowflies().simulate(0).shape
    (180,)
    """
    observed = None if data is None else _as_flies(data)
    simulator = SizedSimulator(_simulate, _SIZE if observed is None else len(observed))
    reference = simulator(**_TRUTH, rng=np.random.default_rng(0))[0] if data is None else observed
    steps = np.sort(np.diff(np.asarray(reference) / _UNIT))
    cubic = np.linalg.pinv(steps[:, None] ** np.arange(1, 4))
    return Model(
        name="blowflies",
        simulator=simulator,
        prior={
            "P": stats.loguniform(2, 30),
            "delta": stats.loguniform(0.02, 1),
            "N0": stats.loguniform(100, 2000),
            "sigma_p": stats.loguniform(0.1, 3),
            "sigma_d": stats.loguniform(0.1, 3),
            "tau": stats.randint(5, 26),
        },
        summaries=SummaryPipeline(
            [
                ("level", _level),
                ("autocovariance", _autocovariances),
                ("steps", partial(_steps, cubic=cubic)),
                ("autoregression", _autoregression),
            ]
        ),
        m="auto",
        truth=dict(_TRUTH),
        observed=observed,
        method="recycled",
        n_simulations=10_000,
        for_data=blowflies,
        check_data=_as_flies,
    )


def _as_flies(data: Any) -> pd.Series:
    counts = as_counts(data, _MINIMUM_SIZE)
    if counts.isna().any():
        raise InputError(
            f"The blowflies' summaries need every count, but that at {counts.isna().idxmax()} is "
            "missing. Fit the longest stretch without a gap."
        )
    return counts


def _level(counts: NDArray[np.float64]) -> dict[str, float]:
    flies, steps = counts / _UNIT, np.diff(counts)
    return {
        "mean": flies.mean() or np.nan,
        "mean_less_median": flies.mean() - np.median(flies),
        "turning_points": np.count_nonzero(np.sign(steps[1:]) * np.sign(steps[:-1]) < 0),
    }


def _autocovariances(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    centred, n = (counts - counts.mean()) / _UNIT, len(counts)
    return np.correlate(centred, centred, "full")[n - 1 :][:_N_LAGS] / (n - np.arange(_N_LAGS))


def _steps(counts: NDArray[np.float64], cubic: NDArray[np.float64]) -> NDArray[np.float64]:
    return cubic @ np.sort(np.diff(counts / _UNIT))


def _autoregression(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    """Regress each count on a cubic in that six counts earlier, and a quadratic in the last."""
    flies = counts / _UNIT
    old, last = flies[:-6], flies[5:-1]
    design = np.array([old, old**2, old**3, last, last**2])
    try:
        gram = design @ design.T + 1e-8 * np.eye(5)
        return np.asarray(np.linalg.solve(gram, design @ flies[6:]), float)
    except np.linalg.LinAlgError:
        return np.full(5, np.nan)


def _simulate(
    n: int,
    P: float,
    delta: float,
    N0: float,
    sigma_p: float,
    sigma_d: float,
    tau: int,
    rng: np.random.Generator,
    n_replicates: int = 1,
) -> NDArray[np.float64]:
    rates = {"P": P, "delta": delta, "N0": N0, "sigma_p": sigma_p, "sigma_d": sigma_d}
    for name, value in rates.items():
        check_parameter(name, value, 1e-9, 1e9)
    check_parameter("tau", tau, 0, _BURN_IN)
    values: list[Any] = [*map(float, rates.values()), round(float(tau)), rng]
    return _counts(n, n_replicates, *values)


@compiled()
def _counts(
    n: int,
    n_replicates: int,
    P: float,
    delta: float,
    N0: float,
    sigma_p: float,
    sigma_d: float,
    tau: int,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    counts = np.empty((n_replicates, n))
    flies = np.full(tau + 1 + _BURN_IN + _EVERY * n, _START)
    for i in range(n_replicates):
        for day in range(tau, len(flies) - 1):
            parents = flies[day - tau]
            births = P * parents * np.exp(-parents / N0) * rng.gamma(sigma_p**-2, sigma_p**2)
            survival = np.exp(-delta * rng.gamma(sigma_d**-2, sigma_d**2))
            flies[day + 1] = rng.poisson(min(births, _MOST)) + rng.binomial(flies[day], survival)
        counts[i] = flies[tau + 1 + _BURN_IN :: _EVERY]
    return counts
