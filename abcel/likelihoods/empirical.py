"""The empirical likelihood of observed summaries among simulated ones."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from abcel.exceptions import ABCelError
from abcel.likelihoods.arguments import check_observed, check_replicates, cloud_shape_error
from abcel.likelihoods.compilation import Array
from abcel.likelihoods.solver import MAX_ITERATIONS, solve_weights
from abcel.likelihoods.status import FEASIBLE, UNCONVERGED
from abcel.likelihoods.whitening import whiten_cloud


@dataclass(frozen=True, eq=False)
class EmpiricalLikelihoodResult:
    """What :func:`empirical_likelihood` returns."""

    mean_log_weight: float
    weights: Array
    feasible: bool


def empirical_likelihood(replicates: ArrayLike, observed: ArrayLike) -> EmpiricalLikelihoodResult:
    """Find the most even weights under which the replicates average to the observed point.

    The weights maximise ``sum(log(w))`` over the simplex, subject to
    ``w @ replicates == observed``. They do not depend on the summaries' units.

    Parameters
    ----------
    replicates : array-like of shape (m, r) or (m,)
        The summaries of m simulated data sets.
    observed : array-like of shape (r,), or a number
        The summaries of the observed data.

    Returns
    -------
    result
        ``feasible`` says whether ``observed`` is strictly inside the replicates' convex hull.
        A point on the boundary is not, and the hull of constant or collinear replicates has no
        inside. ``weights``, of shape (m,), and ``mean_log_weight`` are zeros and ``-inf``
        unless it is.

    Raises
    ------
    ABCelError
        If the input is not finite or its shapes disagree, or if the solver does not converge:
        that is never reported as infeasibility.

    Examples
    --------
    >>> result = empirical_likelihood([0.0, 1.0], 0.25)
    >>> result.weights.round(6)
    array([0.75, 0.25])
    >>> empirical_likelihood([0.0, 1.0], 1.0).feasible
    False
    """
    values, point = check_replicates(replicates), check_observed(observed)
    if values.shape[1] != len(point):
        raise cloud_shape_error(values, point)
    cloud, frame, log_volume = whiten_cloud(values, point)
    if not math.isnan(log_volume):
        mean_log_weight, status, work = solve_weights(cloud, frame, 1e-14, MAX_ITERATIONS)
        if status == FEASIBLE:
            return EmpiricalLikelihoodResult(mean_log_weight, 1 / (len(values) * work[-1]), True)
        if status == UNCONVERGED:
            raise ABCelError(
                f"The weights did not converge in {MAX_ITERATIONS} iterations, so feasibility is "
                "undecided. Drop nearly collinear summaries, or transform heavy-tailed ones."
            )
    return EmpiricalLikelihoodResult(-math.inf, np.zeros(len(values)), False)
