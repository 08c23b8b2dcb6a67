"""The lattice of a discrete summary, over whose cells it can be spread to have a density."""

import numpy as np

ROUNDING = 1e-12  # of a value, within which another equals it
_TIED = 0.02  # the share of repeated values that marks a lattice


def cell_width(values: np.ndarray, observed: np.ndarray) -> float:
    """Return the step of the lattice that a summary lies on near the data; zero if none."""
    gaps = np.diff(ordered := np.sort(values))
    tied = gaps <= ROUNDING * np.abs(ordered[1:])
    if tied.mean() < _TIED or tied.all():
        return 0.0
    nearest = np.argsort(np.abs(ordered[1:][~tied] - np.median(observed)), kind="stable")
    return float(np.median(gaps[~tied][nearest[:9]]))
