"""Twenty autocovariances reduced to one summary for each parameter of a moving average, MA(2)."""

import numpy as np
from scipy import linalg, stats

from abcel import ABCel, Autocovariances, LearnedSummaries

N = 200
TRUTH = (0.6, 0.2)
PRIOR = {"a": stats.uniform(0, 1), "b": stats.uniform(0, 0.8)}  # invertible throughout


# 1. The simulator makes many series in one call.
def simulator(a, b, rng, n_replicates):
    noise = rng.normal(size=(n_replicates, N + 2))
    return noise[:, 2:] + a * noise[:, 1:-1] + b * noise[:, :-2]


# 2. This model has an exact likelihood, so we can see what the summaries lose.
def log_likelihood(x, a, b):
    bands = np.repeat([[1 + a * a + b * b], [a + a * b], [b]], N, axis=1)
    factor = linalg.cholesky_banded(bands, lower=True)
    return -np.log(factor[0]).sum() - x @ linalg.cho_solve_banded((factor, True), x) / 2


def exact_posterior(x):
    """Means and standard deviations on a grid."""
    middles = (np.arange(60) + 0.5) / 60
    grid = np.array([(a, 0.8 * b) for a in middles for b in middles])
    logs = np.array([log_likelihood(x, a, b) for a, b in grid])
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, 0, weights)
    return mean, np.average((grid - mean) ** 2, 0, weights) ** 0.5


# 3. Fit three data sets. The learned sds are mostly a little wider than the exact ones.
if __name__ == "__main__":
    np.set_printoptions(precision=3)
    summaries = LearnedSummaries(Autocovariances(range(20)))  # least squares, unless told otherwise
    for seed in range(3):
        observed = simulator(*TRUTH, np.random.default_rng(seed), 1)[0]
        fit = ABCel(summaries, calibrate=True, sampler="importance", random_state=seed)
        table = fit.fit(simulator, observed, PRIOR).summary()
        print("means and sds: exact", *exact_posterior(observed), end="; ")
        print("learned", table["mean"].values, table["sd"].values)
