"""Wood's synthetic likelihood: a Gaussian density fitted to the replicates."""

import math

import numpy as np
from numpy.typing import ArrayLike

from abcel.likelihoods.arguments import check_observed, cloud_shape_error
from abcel.likelihoods.compilation import Array, kernel
from abcel.likelihoods.status import DEGENERATE, FEASIBLE
from abcel.likelihoods.whitening import POINT, whiten_cloud

# A distance that overflows is held here, so that the most remote point still has a rank.
_FURTHEST = 1e300


class GaussianLikelihood:
    """The two terms of the synthetic log-likelihood, with the sample covariance.

    Parameters
    ----------
    observed : array-like of shape (r,)
        The observed summaries.

    Examples
    --------
    >>> likelihood = GaussianLikelihood([2.0])
    >>> np.round(likelihood(np.array([[-1.0], [0.0], [1.0]])), 3).tolist()
    [-2.0, -0.919, 0.0]
    """

    def __init__(self, observed: ArrayLike) -> None:
        self.observed = check_observed(observed)

    def __call__(
        self, replicates: Array, rng: np.random.Generator | None = None
    ) -> tuple[float, float, int]:
        """Return −½ Mahalanobis², −½ log det(2πΣ) and the status.

        ``replicates`` is a finite, C-contiguous float64 array of shape (m, r), for any m.
        ``rng`` is not used. The terms are ``-inf`` and NaN if the cloud is DEGENERATE.
        """
        if replicates.shape[1:] != self.observed.shape:
            raise cloud_shape_error(replicates, self.observed)
        return _evaluate(replicates, self.observed)


@kernel
def _evaluate(replicates: Array, observed: Array) -> tuple[float, float, int]:
    m, r = replicates.shape
    if m <= r:
        return -math.inf, math.nan, DEGENERATE
    _, frame, log_volume = whiten_cloud(replicates, observed)
    if log_volume != log_volume:
        return -math.inf, math.nan, DEGENERATE
    distance = 0.0
    for a in range(r):
        distance += frame[POINT, a] * frame[POINT, a]
    if not distance < _FURTHEST:
        distance = _FURTHEST
    bessel = m / (m - 1)
    normaliser = -log_volume - 0.5 * r * math.log(2 * math.pi * bessel)
    return -0.5 * distance / bessel, normaliser, FEASIBLE
