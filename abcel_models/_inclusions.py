"""Ellipsoidal inclusions in steel, seen only where a plane cuts them.

An inclusion of largest diameter V whose centre is at depth z has no section wider than
sqrt(V² − 4 z²), so it can be recorded only within a slab of thickness sqrt(V² − 25). The
simulator splits V into strata and draws each stratum's centres in the slab of its largest V.
That leaves out only inclusions that could not be recorded, so the thinning is exact.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from abcel import Exceedances, InputError, Length, Moments, Quantiles, SummaryPipeline
from abcel.compiling import compiled

from ._checks import as_sample, check_parameter
from ._model import Model

_THRESHOLD = 5.0
_DEPTH = 100.0
# The thickness of each stratum's slab, and the excess of V over the threshold where it ends.
_SLABS = np.geomspace(1.0, _DEPTH, 22)
_EXCESSES = np.hypot(_SLABS[:-1], _THRESHOLD) - _THRESHOLD
_LARGEST_RATE = 1e5  # a data set then needs up to 500 MB of uniforms


def inclusions() -> Model:
    """The elliptical inclusions of Bortot, Coles and Sisson (2007), with exact sections.

    There are Poisson(100 ``rate``) centres at depths U(−50, 50) micrometres; ``rate`` is the
    paper's λ. An inclusion's largest diameter is 5 plus a generalised Pareto variable with
    scale ``sigma`` and shape ``xi``, the other two are uniform fractions of it, and its
    orientation is uniform. A data set holds the largest diameter of each section at depth 0,
    where that exceeds 5.

    The prior is U(1, 200) × U(0, 10) × U(−5, 5). The summaries, with m = 25, are the number of
    sections, their mean, their median and the share at or below 6. The paper shifts and scales
    the first, which changes no posterior. The model holds these four summaries of the real data,
    and has no ``truth``.

    Returns
    -------
    Model
        Its data sets vary in length and may be empty. The paper gives no number of simulations
        for rejection ABC; 5,000,000 is ours.

    Examples
    --------
    >>> model = inclusions()
    >>> list(model.observed_summaries.values())[:3]
    [112.0, 6.55699, 6.096359]
    >>> bool(model.simulate(0, rate=66, sigma=1.7, xi=-0.04).min() > 5)
    True
    """
    summaries = SummaryPipeline(
        [
            ("count", Length()),
            ("mean", Moments((1,))),
            ("median", Quantiles((0.5,))),
            ("small", Exceedances(below=[6], closed=True)),
        ]
    )
    names = summaries.fit([np.array([6.0, 7.0])]).get_feature_names_out()
    return Model(
        name="inclusions",
        simulator=_simulate,
        prior={
            "rate": stats.uniform(1, 199),
            "sigma": stats.uniform(0, 10),
            "xi": stats.uniform(-5, 10),
        },
        summaries=summaries,
        m=25,
        truth=None,
        rejection={"n_simulations": 5_000_000, "tolerance": 0.00005, "adjustment": "linear"},
        observed_summaries=dict(
            zip(map(str, names), (112.0, 6.55699, 6.096359, 52 / 112), strict=True)
        ),
        credit=(
            "112 sections of inclusions in clean steel "
            "(Anderson and Coles 2002; Bortot, Coles and Sisson 2007)"
        ),
        check_data=_as_diameters,
    )


def _as_diameters(data: Any) -> NDArray[np.float64]:
    values = as_sample(data, 3)
    if values.min() < _THRESHOLD:
        raise InputError(
            f"The model records only sections above 5 micrometres, but observed has "
            f"{np.sum(values < _THRESHOLD)} below that, down to {values.min():g}. "
            "Convert the diameters to micrometres and leave out those below 5."
        )
    return values


def _simulate(
    rate: float, sigma: float, xi: float, rng: np.random.Generator, n_replicates: int = 1
) -> list[NDArray[np.float64]]:
    check_parameter("rate", rate, 0, _LARGEST_RATE)
    check_parameter("sigma", sigma, 0)
    check_parameter("xi", xi, -np.inf)
    if sigma == 0:
        return [np.empty(0) for _ in range(n_replicates)]
    sigma, xi = float(sigma), float(xi)
    strata = _strata(sigma, xi)
    mean_count = rate * strata[1, -1]
    return [
        _sections(rng.random((rng.poisson(mean_count), 6)), strata, sigma, xi)
        for _ in range(n_replicates)
    ]


@compiled(error_model="numpy")
def _strata(sigma: float, xi: float) -> NDArray[np.float64]:
    """At each edge of the strata: P(V is larger), and the centres below it for a unit rate."""
    strata = np.zeros((2, len(_SLABS) + 1))
    survival, centres = strata[0], strata[1]
    survival[0] = 1.0
    for j in range(len(_EXCESSES)):
        scaled = _EXCESSES[j] / sigma
        if xi == 0.0:
            survival[j + 1] = math.exp(-scaled)
        elif xi * scaled > -1.0:
            survival[j + 1] = math.exp(-math.log1p(xi * scaled) / xi)
    for j in range(len(_SLABS)):
        centres[j + 1] = centres[j] + _SLABS[j] * (survival[j] - survival[j + 1])
    return strata


@compiled(error_model="numpy")
def _sections(
    uniforms: NDArray[np.float64], strata: NDArray[np.float64], sigma: float, xi: float
) -> NDArray[np.float64]:
    """Turn six uniforms for each centre into the diameters that are recorded."""
    survival, centres = strata[0], strata[1]
    diameters = np.empty(len(uniforms))
    count = 0
    for i in range(len(uniforms)):
        # One uniform picks both the stratum and the largest diameter within it.
        position = uniforms[i, 0] * centres[-1]
        j = 0
        for edge in range(1, len(_SLABS)):
            j += centres[edge] <= position
        log_survival = math.log(survival[j + 1] + (centres[j + 1] - position) / _SLABS[j])
        excess = -log_survival if xi == 0.0 else math.expm1(-xi * log_survival) / xi
        largest = _THRESHOLD + sigma * excess
        diameters[count] = largest * _section(
            uniforms[i, 1] * _SLABS[j] / largest,
            uniforms[i, 2],
            uniforms[i, 3],
            uniforms[i, 4],
            uniforms[i, 5] * (math.pi / 2),
        )
        count += diameters[count] > _THRESHOLD
    return diameters[:count].copy()


@compiled(error_model="numpy", inline="always")
def _section(depth: float, b: float, c: float, cosine: float, azimuth: float) -> float:
    """The longest semi-axis of a plane section of the ellipsoid with semi-axes (1, b, c).

    The plane is at distance ``depth`` from the centre, and its normal n has the given cosine
    with the first axis and azimuth about it. With D the squared semi-axes and h² = nᵀDn, the
    central section's squared semi-axes are the two non-zero eigenvalues of D − DnnᵀD / h².
    Their sum and product are known, so no matrix is needed. A plane that misses gives 0.
    """
    b2, c2 = b * b, c * c
    first = cosine * cosine
    second = (1.0 - first) * math.cos(azimuth) ** 2
    third = 1.0 - first - second
    h2 = first + second * b2 + third * c2
    if depth * depth >= h2:
        return 0.0
    half_sum = (first * (b2 + c2) + second * b2 * (1.0 + c2) + third * c2 * (1.0 + b2)) / (2 * h2)
    eigenvalue = half_sum + math.sqrt(max(half_sum * half_sum - b2 * c2 / h2, 0.0))
    return math.sqrt((1.0 - depth * depth / h2) * eigenvalue)
