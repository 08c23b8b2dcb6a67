"""Fowler's toads, which forage at night and then make a new refuge or return to an old one."""

import math
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from abcel import InputError, SummaryPipeline
from abcel.compiling import compiled
from abcel.data.observed import read_observed
from abcel.validation import check_choice

from ._checks import check_parameter
from ._model import Model, SizedSimulator
from .reading.files import read_matrix
from .reading.lines import Format

_RETURNS = _RANDOM, _NEAREST, _DISTANCE = ("random", "nearest", "distance")
_SHAPE = 63, 66  # the days and the toads of the study
_LAGS = (1, 2, 4, 8)
_NEAR = 10.0  # metres, within which a toad counts as having returned
_DECILES = np.linspace(0, 1, 11)
_NAMES = ("returns", "median", *(f"gap{i}" for i in range(1, len(_DECILES))))
_TRUTHS = {  # near the estimates for the real toads
    _RANDOM: {"alpha": 1.7, "gamma": 35.0, "p0": 0.6},
    _NEAREST: {"alpha": 1.83, "gamma": 46.0, "p0": 0.65},
    _DISTANCE: {"alpha": 1.65, "gamma": 32.0, "p0": 0.43, "d0": 758.0},
}


def toads(data: Any = None, returns: str = "random") -> Model:
    """The three models of Marchand, Boenke and Green (2017) for toads along a shore.

    Each night a toad moves by a symmetric stable step, with index ``alpha`` and scale ``gamma``
    metres. It then stays, or returns to an earlier refuge. The prior is U(1, 2) × U(0, 100) ×
    U(0, 0.9), and U(20, 2000) for ``d0``.

    There are 12 summaries of the distances moved in each of 1, 2, 4 and 8 days: the number below
    10 m, and of the others the median and the logarithm of each gap between deciles.

    Parameters
    ----------
    data : array-like of shape (days, toads), or path, optional
        Positions in metres, with NaN or an empty cell where a toad was not seen. By default
        :meth:`Model.fit` simulates 66 toads on 63 days.
    returns : {"random", "nearest", "distance"}
        With chance ``p0``, a toad returns to the refuge of a random earlier day, or to the nearest
        one. Or each refuge at a distance d draws it back with chance ``p0`` exp(−d / ``d0``).

    Returns
    -------
    Model

    Examples
    --------
    >>> toads(returns="nearest").simulate(0).shape
    (63, 66)
    """
    check_choice("returns", returns, _RETURNS)
    observed = None if data is None else _as_positions(data)
    shape = _SHAPE if observed is None else observed.shape
    prior = {
        "alpha": stats.uniform(1, 1),
        "gamma": stats.uniform(0, 100),
        "p0": stats.uniform(0, 0.9),
    }
    simulator = SizedSimulator(_simulate, *shape, _RETURNS.index(returns))
    if returns == _DISTANCE:
        prior["d0"] = stats.uniform(20, 1980)
        simulator = SizedSimulator(_simulate_by_distance, *shape)
    return Model(
        name="toads",
        simulator=simulator,
        prior=prior,
        summaries=SummaryPipeline([(f"lag{lag}", partial(_moves, lag=lag)) for lag in _LAGS]),
        m="auto",
        truth=dict(_TRUTHS[returns]),
        observed=observed,
        method="recycled",
        for_data=partial(toads, returns=returns),
        check_data=_as_positions,
    )


def _as_positions(data: Any) -> NDArray[np.float64]:
    if isinstance(data, str | PathLike):
        data = read_matrix(Path(data), Format())
    values = np.array(read_observed(data, gaps=True), float)
    if values.ndim != 2:
        raise InputError(
            f"The toads' positions need a row for each day and a column for each toad; got shape "
            f"{values.shape}."
        )
    for lag in _LAGS:
        if not np.isfinite([*_moves(values, lag).values()]).all():
            raise InputError(
                f"The summaries need several distinct moves of over {_NEAR:g} m between sightings "
                f"{lag} day(s) apart, and this table of shape {values.shape} has too few. Give it "
                "a row for each day and a column for each toad, in metres."
            )
    return values


def _moves(positions: NDArray[np.float64], lag: int) -> dict[str, float]:
    """Summarise the distances between sightings ``lag`` days apart; NaN if deciles are lacking."""
    distances = np.abs(positions[lag:] - positions[:-lag]).ravel()
    far = np.sort(distances[distances >= _NEAR])
    deciles = np.interp(_DECILES * (len(far) - 1), np.arange(len(far)), far) if len(far) else far
    if not len(far) or not (gaps := np.diff(deciles)).all():
        return dict.fromkeys(_NAMES, np.nan)
    values = np.count_nonzero(distances < _NEAR), deciles[len(deciles) // 2], *np.log(gaps)
    return dict(zip(_NAMES, map(float, values), strict=True))


def _simulate(
    n_days: int,
    n_toads: int,
    rule: int,
    alpha: float,
    gamma: float,
    p0: float,
    rng: np.random.Generator,
    n_replicates: int = 1,
) -> NDArray[np.float64]:
    return _tracks((n_replicates, n_days, n_toads), rule, alpha, gamma, p0, 1.0, rng)


def _simulate_by_distance(
    n_days: int,
    n_toads: int,
    alpha: float,
    gamma: float,
    p0: float,
    d0: float,
    rng: np.random.Generator,
    n_replicates: int = 1,
) -> NDArray[np.float64]:
    check_parameter("d0", d0, 1e-9)
    return _tracks((n_replicates, n_days, n_toads), 2, alpha, gamma, p0, d0, rng)


def _tracks(
    shape: tuple[int, int, int],
    rule: int,
    alpha: float,
    gamma: float,
    p0: float,
    d0: float,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    check_parameter("alpha", alpha, 0.1, 2)
    check_parameter("gamma", gamma, 0)
    check_parameter("p0", p0, 0, 1)
    # Chambers, Mallows and Stuck's stable variate, with characteristic function exp(−|t|^alpha).
    angles, waits = rng.uniform(-np.pi / 2, np.pi / 2, shape), rng.standard_exponential(shape)
    sizes = (1 - alpha) * np.log(np.cos((1 - alpha) * angles) / waits) - np.log(np.cos(angles))
    steps = gamma * np.sin(alpha * angles) * np.exp(sizes / alpha)
    return _walk(steps, rng.random((2, *shape)), rule, float(p0), float(d0))


@compiled()
def _walk(
    steps: NDArray[np.float64], uniforms: NDArray[np.float64], rule: int, p0: float, d0: float
) -> NDArray[np.float64]:
    """Follow each toad from zero. ``rule`` is the position of its name in ``_RETURNS``."""
    tracks = np.zeros(steps.shape)
    refuges, pulls = np.zeros(steps.shape[1]), np.zeros(steps.shape[1])
    for i, toad in np.ndindex(steps.shape[0], steps.shape[2]):
        known = 1
        for day in range(1, steps.shape[1]):
            x = tracks[i, day - 1, toad] + steps[i, day, toad]
            stay, total = 1.0 - p0, 0.0
            if rule == 2:
                stay = 1.0
                for j in range(known):
                    pull = p0 * math.exp(-abs(x - refuges[j]) / d0)
                    stay *= 1.0 - pull
                    total += pull
                    pulls[j] = total
            if uniforms[0, i, day, toad] < stay:
                refuges[known] = x
                known += 1
            elif rule == 0:
                x = tracks[i, int(uniforms[1, i, day, toad] * day), toad]
            elif rule == 1:
                x = refuges[np.abs(refuges[:known] - x).argmin()]
            else:
                x = refuges[np.searchsorted(pulls[: known - 1], uniforms[1, i, day, toad] * total)]
            tracks[i, day, toad] = x
    return tracks
