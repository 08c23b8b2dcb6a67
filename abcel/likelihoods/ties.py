"""Find tied values, and the cells over which to spread them for the entropy.

A summary's cell is the median gap between its distinct values. That is the step of a
well-filled lattice. Unlike the smallest gap, it stays steady where the values are on no
lattice: proportions with varying denominators, or a continuous summary with an atom.

An atom, a value far more common than its neighbours, gets a cell for each of its copies, up to
half the number of untied values. It is then about as dense as its surroundings, and does not
drag the entropy towards minus infinity.
"""

import numpy as np
from numpy.typing import NDArray

from abcel.likelihoods.compilation import Array, kernel
from abcel.likelihoods.whitening import EPSILON, MAGNITUDE, SPREAD

# Among values already known to tie, gaps below this share of the central range count as
# rounding error too: that of summaries computed in single precision.
_NEGLIGIBLE_GAP = 1e-5


@kernel
def tie_tolerance(replicates: Array, frame: Array, a: int) -> float:
    """Return the gap within which values of summary ``a`` tie, or -1 if none do."""
    m = len(replicates)
    rounding = 16.0 * EPSILON * frame[MAGNITUDE, a]
    limit = 1e-4 * frame[SPREAD, a]
    tolerance = 1e-10 * frame[SPREAD, a] + (rounding if rounding < limit else limit)
    values = np.empty(m)
    for i in range(m):
        values[i] = replicates[i, a]
    close = 0
    for j in range(m):
        value = values[j]
        for i in range(j):
            close += abs(values[i] - value) <= tolerance
        if close:
            return tolerance
    return -1.0


@kernel
def cell_widths(replicates: Array, ranking: NDArray[np.intp], frame: Array) -> Array:
    """Return each value's cell (r, m) in standard deviations; 0 for summaries with no ties.

    ``ranking``, of shape (m, r), sorts each column of ``replicates``.
    """
    m, r = replicates.shape
    widths = np.empty((r, m))
    gaps = np.empty(m)
    copies = np.empty(m + 2)  # Of each distinct value in order, with a 1 at each end.
    for a in range(r):
        for i in range(m):
            widths[a, i] = 0.0
        tolerance = tie_tolerance(replicates, frame, a)
        if tolerance < 0.0:
            continue
        low, high = ranking[m // 10, a], ranking[m - 1 - m // 10, a]
        negligible = _NEGLIGIBLE_GAP * (replicates[high, a] - replicates[low, a])
        tolerance = negligible if negligible > tolerance else tolerance

        n_gaps = 0
        copies[0] = copies[1] = 1.0
        for i in range(1, m):
            gap = replicates[ranking[i, a], a] - replicates[ranking[i - 1, a], a]
            if gap > tolerance:
                j = n_gaps
                while j > 0 and gaps[j - 1] > gap:
                    gaps[j] = gaps[j - 1]
                    j -= 1
                gaps[j] = gap
                n_gaps += 1
                copies[n_gaps + 1] = 0.0
            copies[n_gaps + 1] += 1.0
        copies[n_gaps + 2] = 1.0
        cell = (gaps[(n_gaps - 1) // 2] if n_gaps else tolerance) / frame[SPREAD, a]

        room = 0.0
        for j in range(1, n_gaps + 2):
            room += 0.5 * (copies[j] == 1.0)
        start = 0
        for j in range(1, n_gaps + 2):
            beside = copies[j - 1] if copies[j - 1] > copies[j + 1] else copies[j + 1]
            cells = (copies[j] if copies[j] < room else room) / beside
            stop = start + int(copies[j])
            for i in range(start, stop):
                widths[a, ranking[i, a]] = cell * cells if cells > 1.0 else cell
            start = stop
    return widths
