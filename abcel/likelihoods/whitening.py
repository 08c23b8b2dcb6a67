"""Move a cloud to zero mean and unit covariance, which frees every kernel from units.

The kernels hold a cloud as (r, m), a row for each summary, so that inner loops run over
contiguous memory. Gram-Schmidt on the rows, unlike a Cholesky factor of the covariance, does
not square the condition number, so nearly collinear summaries keep their digits.
"""

import math

import numpy as np

from abcel.likelihoods.compilation import Array, kernel

EPSILON = float(np.finfo(np.float64).eps)

# A summary is redundant if what the earlier ones leave unexplained is below this many
# rounding errors, or below this share of its standard deviation.
_ROUNDING_ERRORS = 16.0
_COLLINEAR_SHARE = 1e-11

# The rows of the frame that `whiten_cloud` fills.
POINT, ROUNDING, SPREAD, MAGNITUDE = range(4)


@kernel
def whiten_cloud(replicates: Array, observed: Array) -> tuple[Array, Array, float]:
    """Whiten replicates (m, r), and carry the observed summaries (r,) along.

    Returns
    -------
    cloud : ndarray of shape (r, m)
        Rows of mean 0 and mean square 1, orthogonal to each other.
    frame : ndarray of shape (4, r)
        The whitened observed ``POINT``; the ``ROUNDING`` error of each whitened coordinate;
        and each original summary's ``SPREAD`` (standard deviation) and largest ``MAGNITUDE``.
    log_volume : float
        Half the log determinant of the covariance over m. NaN if the cloud is degenerate,
        and then the arrays mean nothing.
    """
    m, r = replicates.shape
    cloud = np.empty((r, m))
    frame = np.empty((4, r))
    log_volume = 0.0
    for a in range(r):
        magnitude = 0.0
        for i in range(m):
            size = abs(replicates[i, a])
            magnitude = size if size > magnitude else magnitude
        if not magnitude > 1e-300:
            return cloud, frame, math.nan
        # Scaling by a power of two is exact, and keeps every square from overflowing.
        unit = math.ldexp(1.0, -math.frexp(magnitude)[1])
        origin = replicates[0, a] * unit
        mean = 0.0
        for i in range(m):
            cloud[a, i] = replicates[i, a] * unit - origin
            mean += cloud[a, i]
        mean /= m
        variance = 0.0
        for i in range(m):
            cloud[a, i] -= mean
            variance += cloud[a, i] * cloud[a, i]
        spread = math.sqrt(variance / m)
        frame[POINT, a] = observed[a] * unit - origin
        frame[SPREAD, a] = spread / unit
        frame[MAGNITUDE, a] = magnitude

        explained = mean
        rounding_variance = (EPSILON * magnitude * unit) ** 2
        for b in range(a):
            slope = 0.0
            for i in range(m):
                slope += cloud[a, i] * cloud[b, i]
            slope /= m
            variance = 0.0
            for i in range(m):
                cloud[a, i] -= slope * cloud[b, i]
                variance += cloud[a, i] * cloud[a, i]
            explained += slope * frame[POINT, b]
            rounding_variance += (slope * frame[ROUNDING, b]) ** 2
        residual = math.sqrt(variance / m)
        rounding = math.sqrt(rounding_variance)
        if not residual > _ROUNDING_ERRORS * rounding + _COLLINEAR_SHARE * spread:
            return cloud, frame, math.nan
        inverse = 1.0 / residual
        for i in range(m):
            cloud[a, i] *= inverse
        frame[POINT, a] = (frame[POINT, a] - explained) * inverse
        frame[ROUNDING, a] = rounding * inverse
        log_volume += math.log(residual / unit)
    return cloud, frame, log_volume
