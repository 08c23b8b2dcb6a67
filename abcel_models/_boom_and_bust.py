"""Boom and bust: a population that grows until it passes a threshold, then crashes."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from abcel import Differences, Exceedances, InputError, Periodogram, SummaryPipeline
from abcel.compiling import compiled

from ._checks import as_sample, check_parameter, check_size
from ._model import Model, SizedSimulator

_MINIMUM_SIZE = 16
_BURN_IN = 50
_SPANS = (3, 3)
_REMEMBERED = 256  # populations below this keep the probability of their likeliest successor
_TABLE_WIDTH = 256
_TABLE_MEAN = 140.0  # a Poisson count with this mean passes the table's width once in 1e18
_TABLE_STEPS = 1500  # steps in a batch from which a table repays its making
_LARGEST = 1e6  # of kappa and beta; the probabilities lose digits as the counts grow
_LARGEST_GROWTH = 100.0


def boom_and_bust(n: int = 200) -> Model:
    """The recruitment, boom and bust model of An, Nott and Drovandi (2020).

    A population x is followed by Poisson(x (1 + ``r``)) if x ≤ ``kappa`` and by
    Binomial(x, ``alpha``) if not, plus Poisson(``beta``) arrivals. It starts at ⌊kappa⌋, and
    the first 50 values are discarded. The prior is U(0, 1) × U(30, 80) × U(0, 1) × U(0, 1) and
    the truth is (0.4, 50, 0.09, 0.05).

    The summaries, with m = 40, are the shares of values in (0, 15), of differences above 2, and
    of the smoothed log periodogram in (5.120, 6.278). The paper does not give its smoothing:
    ours is that of R's ``spec.pgram(x, spans=c(3, 3))``. The intervals were chosen for the
    paper's data, so a population on another scale needs other summaries and another prior.

    Parameters
    ----------
    n : int
        The length of the series.

    Returns
    -------
    Model
        Its data sets have shape (n,). The paper gives no number of simulations for rejection
        ABC; 1,000,000 is ours.

    Examples
    --------
    >>> series = boom_and_bust().simulate(0)
    >>> series.shape, bool(series.min() >= 0)
    ((200,), True)
    """
    spectrum = Periodogram(spans=_SPANS, taper=0.1, detrend=True, log=True)
    return Model(
        name="boom_and_bust",
        simulator=SizedSimulator(_simulate, check_size(n, _MINIMUM_SIZE)),
        prior={
            "r": stats.uniform(0, 1),
            "kappa": stats.uniform(30, 50),
            "alpha": stats.uniform(0, 1),
            "beta": stats.uniform(0, 1),
        },
        summaries=SummaryPipeline(
            [
                ("values", Exceedances(between=[(0, 15)])),
                ("differences", [Differences(1), Exceedances(above=[2])]),
                ("spectrum", [spectrum, Exceedances(between=[(5.120, 6.278)])]),
            ]
        ),
        m=40,
        truth={"r": 0.4, "kappa": 50.0, "alpha": 0.09, "beta": 0.05},
        rejection={"n_simulations": 1_000_000, "tolerance": 0.001, "adjustment": "ridge"},
        check_data=_as_counts,
    )


def _as_counts(data: Any) -> NDArray[np.float64]:
    values = as_sample(data, _MINIMUM_SIZE)
    bad = np.flatnonzero((values < 0) | (values != np.floor(values)))
    if bad.size:
        raise InputError(
            f"boom_and_bust describes counts, but observed has {values[bad[0]]} at position "
            f"{bad[0]}. Pass whole numbers that are not negative."
        )
    return values


def _simulate(
    n: int,
    r: float,
    kappa: float,
    alpha: float,
    beta: float,
    rng: np.random.Generator,
    n_replicates: int = 1,
) -> NDArray[np.float64]:
    check_parameter("r", r, -1, _LARGEST_GROWTH)
    check_parameter("kappa", kappa, 0, _LARGEST)
    check_parameter("alpha", alpha, 0, 1)
    check_parameter("beta", beta, 0, _LARGEST)
    uniforms = rng.random((n_replicates, _BURN_IN + n))
    return _series(uniforms, 1.0 + float(r), int(kappa), float(alpha), float(beta))


@compiled(error_model="numpy")
def _series(
    uniforms: NDArray[np.float64], growth: float, threshold: int, alpha: float, beta: float
) -> NDArray[np.float64]:
    """Turn one uniform a step into the next population, by inversion."""
    n_replicates, n_steps = uniforms.shape
    series = np.empty((n_replicates, n_steps - _BURN_IN))
    peaks = np.zeros(_REMEMBERED)
    arrivals_peak = _poisson_peak(beta)
    odds = alpha / (1.0 - alpha)
    table = _growth_table(growth, threshold if uniforms.size >= _TABLE_STEPS else -1, beta)
    populations = np.full(n_replicates, threshold)
    # The replicates advance together, so that the processor can overlap their look-ups.
    for j in range(n_steps):
        for i in range(n_replicates):
            x, u = populations[i], uniforms[i, j]
            peak = peaks[x] if x < _REMEMBERED else 0.0
            if x < len(table):
                following = 0
                for half in (128, 64, 32, 16, 8, 4, 2, 1):
                    following += half * (table[x, np.uint64(following + half - 1)] <= u)
            elif x <= threshold:
                mean = x * growth + beta  # births and arrivals together are one Poisson count
                peak = peak or _poisson_peak(mean)
                following, _ = _invert(u, int(mean), peak, 0.0, mean)
            else:
                survivors = x
                if alpha < 1.0:
                    mode = min(int((x + 1) * alpha), x)
                    peak = peak or _binomial_probability(mode, x, alpha)
                    survivors, u = _invert(u, mode, peak, -odds, (x + 1) * odds)
                following = survivors + _invert(u, int(beta), arrivals_peak, 0.0, beta)[0]
            if x < _REMEMBERED:
                peaks[x] = peak
            populations[i] = following
            if j >= _BURN_IN:
                series[i, j - _BURN_IN] = following
    return series


@compiled(error_model="numpy")
def _growth_table(growth: float, largest: int, beta: float) -> NDArray[np.float64]:
    """The distribution function of the successor of each small population up to ``largest``."""
    table = np.ones((min(largest + 1, _REMEMBERED), _TABLE_WIDTH))
    for x in range(len(table)):
        mean = x * growth + beta
        if mean > _TABLE_MEAN:
            return table[:x]
        total, probability = 0.0, math.exp(-mean)
        for k in range(_TABLE_WIDTH - 1):
            if k > mean and probability < 1e-17:
                break
            total += probability
            table[x, k] = total
            probability *= mean / (k + 1)
    return table


@compiled(error_model="numpy")
def _invert(u: float, mode: int, peak: float, a: float, b: float) -> tuple[int, float]:
    """Draw from the counts with P(k) = P(k − 1) (a + b / k), searching outwards from the mode.

    Also return the position of ``u`` within its count's share, a uniform independent of it.
    """
    if u < peak:
        return mode, u / peak
    u -= peak
    above = below = peak
    # 1 / peak is about 2.5 standard deviations; no probability is left beyond this bound.
    for step in range(1, 30 + int(8.0 / peak)):
        above *= max(a + b / (mode + step), 0.0)
        if u < above:
            return mode + step, u / above
        u -= above
        if step <= mode:
            k = mode - step + 1
            below *= k / (a * k + b)
            if u < below:
                return k - 1, u / below
            u -= below
    return mode, 0.5  # u fell in the rounding error of the total


@compiled()
def _poisson_peak(mean: float) -> float:
    mode = int(mean)
    if mode == 0:
        return math.exp(-mean)
    return math.exp(mode * math.log(mean) - mean - math.lgamma(mode + 1))


@compiled()
def _binomial_probability(k: int, n: int, p: float) -> float:
    log_probability = (n - k) * math.log1p(-p)
    if k > 0:
        log_probability += k * math.log(p)
        log_probability += math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
    return math.exp(log_probability)
