"""Stochastic volatility: returns whose hidden log variance is an autoregression."""

import math
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal, stats

from abcel import ABCelWarning, InputError

from ._checks import as_sample, check_parameter
from ._model import Model, SizedSimulator
from .reading.lines import Format
from .reading.returns import MINIMUM_SIZE, read_returns

_SIZE = 500
_LEAST_SD = 0.05  # of returns in percent; as fractions, those of a day hardly reach it


def volatility(data: Any = None) -> Model:
    """Returns in percent, with a variance that wanders, fitted as a whole series.

    The return is ``exp(h[t] / 2) ε[t]``, where ``h[t] = mu + phi (h[t-1] − mu) + sigma η[t]``
    starts from its stationary distribution, and ε and η are standard normal. The prior is
    U(−4, 2) × U(0, 0.995) × U(0.05, 1), which suits daily returns with an sd of 0.14% to 2.7%.

    Parameters
    ----------
    data : array-like, Series or path, optional
        Log returns in percent: ``100 * np.diff(np.log(prices))``. A file may hold the prices
        instead. By default :meth:`Model.fit` simulates 500 returns.

    Returns
    -------
    Model
        Its data sets have shape (n,).

    Examples
    --------
    >>> volatility().simulate(0, phi=0.99).shape
    (500,)
    """
    observed = None if data is None else _as_returns(data)
    return Model(
        name="volatility",
        simulator=SizedSimulator(_simulate, _SIZE if observed is None else len(observed)),
        prior={
            "mu": stats.uniform(-4, 6),
            "phi": stats.uniform(0, 0.995),
            "sigma": stats.uniform(0.05, 0.95),
        },
        summaries=None,
        m="auto",
        truth={"mu": -1.0, "phi": 0.9, "sigma": 0.4},
        observed=observed,
        method="recycled",
        for_data=volatility,
        check_data=_as_returns,
    )


def _as_returns(data: Any) -> NDArray[np.float64]:
    if isinstance(data, str | PathLike):
        data = read_returns(Path(data), None, Format())
    values = as_sample(data, MINIMUM_SIZE)
    if values.min() >= 0 or values.max() <= 0:
        raise InputError(
            "This model needs returns, which have both signs, but the data run from "
            f"{values.min():g} to {values.max():g}. For prices, pass 100 * np.diff(np.log(prices))."
        )
    if (sd := values.std()) < _LEAST_SD:
        warnings.warn(
            f"The returns have an sd of {sd:.2g}, but the default prior is for returns in percent. "
            f"Multiply them by 100, or give mu a prior around {2 * math.log(sd):.0f}.",
            ABCelWarning,
            stacklevel=3,
        )
    return values


def _simulate(
    n: int, mu: float, phi: float, sigma: float, rng: np.random.Generator, n_replicates: int = 1
) -> NDArray[np.float64]:
    if not -1 < phi < 1:
        raise InputError(f"phi must lie in (-1, 1); got {phi}. Keep its prior in that range.")
    check_parameter("sigma", sigma, 0)
    shocks = rng.normal(0, sigma, (n_replicates, n))
    shocks[:, 0] /= math.sqrt(1 - phi**2)
    log_variance = mu + signal.lfilter([1], [1, -phi], shocks)
    return np.exp(log_variance / 2) * rng.standard_normal((n_replicates, n))
