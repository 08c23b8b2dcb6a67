"""The stretch that gives Gaussian summaries intervals of the right length.

With r Gaussian summaries for r parameters, in units of the exact posterior's standard
deviation, a parameter's ABCel posterior is that of c u + e. Here c is the stretch, u is a
position within the centred cloud, and e, of variance 1/m, is the error of the cloud's mean.
``scripts/make_stretch_table.py`` tabulates the c at which the 95% interval is ±1.96.
"""

import math
from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import RectBivariateSpline

from abcel.likelihoods.settings import check_cloud_size


def stretch_factor(m: int, r: int, d: int | None = None) -> float:
    """Return the stretch of ``calibrate=True``.

    Parameters
    ----------
    m, r : int
        The numbers of replicates and of summaries.
    d : int, optional
        The number of parameters. The stretch does not depend on it.

    Returns
    -------
    float
        Interpolated in a table up to r = 40 and m = r + 4096, and extrapolated beyond.

    Examples
    --------
    >>> round(stretch_factor(40, 4), 1)
    1.5
    """
    check_cloud_size(m, r)
    spline, most_summaries, most_surplus = _table()
    # The hull's squared radius depends mostly on m / r, and r + 2 directions share it.
    tabulated = min(r, most_summaries)
    surplus = max(2.0, (m - r) * tabulated / r)

    def variance(surplus: float) -> float:
        return math.exp(-2 * spline(math.log(tabulated), math.log(surplus)).item())

    value = variance(min(surplus, most_surplus))
    if surplus > most_surplus:  # The squared radius of a Gaussian cloud grows as log m.
        value += (value - variance(most_surplus / 8)) * math.log(surplus / most_surplus, 8)
    return math.sqrt((r + 2) / (tabulated + 2) / value)


def expected_coverage(m: int, r: int, stretch: float = 1.0) -> float:
    """Return the coverage of a nominal 95% interval, for r Gaussian summaries and parameters.

    Parameters
    ----------
    m, r : int
        The numbers of replicates and of summaries.
    stretch : float
        The stretch in use: 1 for the published posterior.

    Examples
    --------
    >>> round(expected_coverage(40, 4), 1)
    0.8
    >>> round(expected_coverage(40, 4, stretch_factor(40, 4)), 2)
    0.95
    """
    ratio = stretch / stretch_factor(m, r)
    half_length = special.ndtri(0.975) * math.sqrt(ratio**2 * (1 - 1 / m) + 1 / m)
    return math.erf(half_length / math.sqrt(2))


@cache
def _table() -> tuple[RectBivariateSpline, int, int]:
    """Return log c as a spline in log r and log(m − r), and the largest r and m − r."""
    from abcel.likelihoods.stretch_table import STRETCH, SUMMARIES, SURPLUS

    spline = RectBivariateSpline(np.log(SUMMARIES), np.log(SURPLUS), np.log(STRETCH))
    return spline, SUMMARIES[-1], SURPLUS[-1]
