"""Evaluations that keep their replicates, so that a miss still shows how far off it was."""

from typing import NamedTuple

import numpy as np

from abcel.likelihoods import GaussianLikelihood
from abcel.randomness import Key
from abcel.search.target import ESTIMATE_SIZE, Density, Estimate, Target


class Probes(NamedTuple):
    """Results at n points."""

    estimates: np.ndarray  # (n, ESTIMATE_SIZE)
    clouds: np.ndarray  # (n, m, r), NaN where too few simulations succeeded
    distances: np.ndarray  # (n,) Mahalanobis, from the observed summaries
    scores: np.ndarray  # (n,) a Gaussian log-likelihood, finite outside the hull too


def _probe_row(density: Density, values: np.ndarray, key: Key) -> np.ndarray:
    estimate, cloud = density.probe(values, key)
    if cloud is None:
        cloud = np.full(density.m * len(density.experiment.observed), np.nan)
    return np.concatenate([cloud.ravel(), estimate])


def probe(target: Target, name: str, points: np.ndarray) -> Probes:
    """Evaluate at points inside the prior, under the journal's table ``name``."""
    values = target.space.values(points)

    def compute(start: int, stop: int) -> np.ndarray:
        tasks = [(values[i], (name, i)) for i in range(start, stop)]
        return np.array(target.workers.map(_probe_row, tasks))

    rows = target.record(name, points, compute, target.m)
    estimates, named = rows[:, -ESTIMATE_SIZE:], Estimate.of(rows)
    clouds = np.ascontiguousarray(rows[:, :-ESTIMATE_SIZE]).reshape(len(rows), target.m, -1)
    gaussians = [*map(GaussianLikelihood, target.density.experiment.each)]
    distances, scores = np.full(len(rows), np.inf), np.full(len(rows), -np.inf)
    for i in np.isfinite(clouds[:, 0, 0]).nonzero()[0]:
        quadratic, normaliser, _ = np.sum([gaussian(clouds[i]) for gaussian in gaussians], axis=0)
        if np.isfinite(quadratic):
            distances[i] = np.sqrt(-2 * quadratic / len(gaussians))
            success = 1 - named.n_failed[i] / named.n_simulations[i]
            scores[i] = quadratic + normaliser + len(gaussians) * np.log(success)
    return Probes(estimates, clouds, distances, scores)
