"""From a simulator of your own to a checked posterior: an outbreak in a school."""

import numpy as np
from scipy import stats

from abcel import ABCel, check_coverage, check_likelihood
from abcel.plots import MarginalsDisplay, PredictiveDisplay


# 1. The simulator takes the parameters by name, and draws all its randomness from rng.
#    n_replicates is optional, but many data sets from one call are far quicker.
def outbreak(contact, recovery, rng, n_replicates):
    """The number of pupils ill on each of 20 days, in a school of 800."""
    healthy, ill = np.full(n_replicates, 780), np.full(n_replicates, 20)
    days = []
    for _ in range(20):
        infected = rng.binomial(healthy, -np.expm1(-contact * ill / 800))
        healthy, ill = healthy - infected, ill + infected - rng.binomial(ill, recovery)
        days.append(ill)
    return np.column_stack(days)


# 2. Take about one summary for each parameter. Logarithms make counts less skewed.
def summaries(ill):
    return {"early": np.log1p(ill[:5].sum()), "total": np.log1p(ill.sum())}


truth = {"contact": 0.8, "recovery": 0.3}
observed = outbreak(**truth, rng=np.random.default_rng(1), n_replicates=1)[0]
prior = {"contact": stats.uniform(0.5, 1), "recovery": stats.uniform(0.1, 0.4)}
estimator = ABCel(summaries, calibrate=True, sampler="importance", random_state=0)

# 3. Before a long run, look at the likelihood at a plausible guess.
guess = {"contact": 0.8, "recovery": 0.31}
check = check_likelihood(estimator, outbreak, observed, prior, guess, n_repeats=30)
print(check[["feasible_share", "noise"]].to_pandas())
print("recommended m:", check["recommended_m"].item(), "\n")

# 4. Fit, and look.
fit = estimator.fit(outbreak, observed, prior)
print(fit, "\n")
MarginalsDisplay.from_estimator(fit, truth=truth).figure_.savefig("outbreak_posterior.png")
PredictiveDisplay.from_estimator(fit).figure_.savefig("outbreak_predictive.png")

# 5. Do the intervals hold on this model? Before you publish, use 200 repeats and n_jobs=-1.
result = check_coverage(estimator.set_params(target_ess=50), outbreak, prior, n_repeats=2)
print(result[["coverage", "coverage_se", "length"]].sel(level=0.95).to_pandas())
