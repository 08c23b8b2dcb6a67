"""Likelihood estimates from a cloud of simulated summaries: arrays in, numbers out."""

from abcel.likelihoods.calibration import published_coverage
from abcel.likelihoods.empirical import empirical_likelihood
from abcel.likelihoods.entropy import knn_entropy
from abcel.likelihoods.estimate import ABCelLikelihood
from abcel.likelihoods.settings import choose_replicates
from abcel.likelihoods.status import DEGENERATE, FEASIBLE, INFEASIBLE, UNCONVERGED
from abcel.likelihoods.synthetic import GaussianLikelihood

__all__ = [
    "DEGENERATE",
    "FEASIBLE",
    "INFEASIBLE",
    "UNCONVERGED",
    "ABCelLikelihood",
    "GaussianLikelihood",
    "choose_replicates",
    "empirical_likelihood",
    "knn_entropy",
    "published_coverage",
]
