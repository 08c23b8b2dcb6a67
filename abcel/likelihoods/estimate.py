"""The ABCel log-likelihood estimate: the mean log weight and the entropy, in one pass."""

import math

import numpy as np
from numpy.typing import ArrayLike

from abcel.exceptions import InputError
from abcel.likelihoods.compilation import Array, kernel
from abcel.likelihoods.entropy import entropy_offset, rescale_cloud
from abcel.likelihoods.neighbours import squared_neighbour_distances, weighted_log_distance
from abcel.likelihoods.orders import stable_weights
from abcel.likelihoods.settings import choose_replicates
from abcel.likelihoods.solver import MAX_ITERATIONS, solve_weights
from abcel.likelihoods.status import DEGENERATE, FEASIBLE
from abcel.likelihoods.ties import cell_widths, tie_tolerance
from abcel.likelihoods.validation import check_observed, shape_error
from abcel.likelihoods.whitening import SPREAD, whiten_cloud

_TOLERANCE = 1e-5  # Leaves an error below 1e-10 in the mean log weight.


class ABCelLikelihood:
    """The two terms of the ABCel log-likelihood, for clouds of a fixed shape.

    Parameters
    ----------
    observed : array-like of shape (r,)
        The observed summaries.
    m, k : int
        The number of replicates, and the highest order of neighbour.
    entropy : {"knn", "gaussian"}
        The entropy estimate.
    whiten : bool
        Whether neighbours are found after whitening, which makes units irrelevant.
    stretch : float
        The factor by which replicates are stretched about their mean for the weights.
        The entropy is always that of the unstretched replicates.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> likelihood = ABCelLikelihood([0.0, 9.0], m=40, k=5)
    >>> likelihood(rng.normal(size=(40, 2)), rng)
    (-inf, nan, 1)
    """

    def __init__(
        self,
        observed: ArrayLike,
        m: int,
        k: int,
        *,
        entropy: str = "knn",
        whiten: bool = True,
        stretch: float = 1.0,
    ) -> None:
        self.observed = check_observed(observed)
        r = len(self.observed)
        self.m, self.k = choose_replicates(m, k, r, entropy)
        if not 0 < stretch < math.inf:
            raise InputError(f"stretch must be positive and finite, got {stretch!r}. Use 1.0.")
        self.entropy = entropy
        self.whiten = whiten
        self.stretch = float(stretch)
        self._shape = (self.m, r)
        self._knn = entropy == "knn"
        if self._knn:
            self._weights = stable_weights(self.k, r)
            self._offset = entropy_offset(self._weights, self.m, r)
        else:
            self._weights = np.empty(0)
            self._offset = r / 2 * math.log(2 * math.pi * math.e * self.m / (self.m - 1))
        self._whitened_weights = self._weights if whiten else np.empty(0)

    def __call__(self, replicates: Array, rng: np.random.Generator) -> tuple[float, float, int]:
        """Return the mean log weight, the entropy and the status.

        ``replicates`` is a finite, C-contiguous float64 array of shape (m, r). ``rng`` is
        used only to spread ties. The terms are ``-inf`` and NaN unless the status is FEASIBLE.
        """
        if replicates.shape != self._shape:
            raise shape_error(replicates, self.observed, self.m)
        mean_log_weight, entropy, status, tied = _evaluate(
            replicates, self.observed, self.stretch, self._whitened_weights, self._knn
        )
        if tied or (status == FEASIBLE and self._knn and not self.whiten):
            entropy = self._general_entropy(replicates, tied, rng)
        return mean_log_weight, entropy + self._offset, status

    def _general_entropy(self, replicates: Array, tied: bool, rng: np.random.Generator) -> float:
        """Return the entropy, less its offset, of replicates that tie or are not whitened."""
        r = len(self.observed)
        cloud, frame, log_volume = whiten_cloud(replicates, self.observed)
        if not self.whiten:
            cloud, log_volume = rescale_cloud(replicates)
        if tied:
            # Added after whitening, the noise follows the cloud's own correlations, so it
            # cannot thicken a thin cloud such as that of a graph's edges and triangles.
            widths = cell_widths(replicates, replicates.argsort(axis=0), frame)
            if not self.whiten:
                widths *= frame[SPREAD, :, None] * math.exp(-log_volume / r)
            cloud += widths * (rng.random(cloud.shape) - 0.5)
        nearest = squared_neighbour_distances(cloud, self.k)
        return log_volume + r * weighted_log_distance(nearest, self._weights, self.m)


@kernel
def _evaluate(
    replicates: Array, observed: Array, stretch: float, weights: Array, find_ties: bool
) -> tuple[float, float, int, bool]:
    """Return the mean log weight, the entropy less its offset, the status, and whether tied.

    With ties, or with no ``weights``, the entropy lacks its neighbour term.
    """
    cloud, frame, log_volume = whiten_cloud(replicates, observed)
    if log_volume != log_volume:
        return -math.inf, math.nan, DEGENERATE, False
    mean_log_weight, status, _ = solve_weights(cloud, frame, stretch, _TOLERANCE, MAX_ITERATIONS)
    if status != FEASIBLE:
        return -math.inf, math.nan, status, False
    r = len(observed)
    if find_ties:
        for a in range(r):
            if tie_tolerance(replicates, frame, a) >= 0.0:
                return mean_log_weight, log_volume, status, True
    if len(weights):
        nearest = squared_neighbour_distances(cloud, len(weights))
        log_volume += r * weighted_log_distance(nearest, weights, len(replicates))
    return mean_log_weight, log_volume, status, False
