"""Choosing summaries, m and k with scikit-learn, on simulated data whose truth is known."""

import pandas as pd
from scipy import stats
from sklearn.model_selection import GridSearchCV

from abcel import ABCel, ABCelRegressor, Moments, Quantiles, make_datasets, neg_interval_score


def simulator(centre, rng, n_replicates):
    """Measurements with Laplace errors. Is their mean or their median the better summary?"""
    return centre + rng.laplace(size=(n_replicates, 50))


prior = {"centre": stats.norm()}
X, y = make_datasets(simulator, prior, n_samples=6, random_state=0)  # use 100 or more in earnest

# Each prediction is a whole fit, so keep the fits short.
estimator = ABCel(calibrate=True, sampler="importance", target_ess=80, random_state=0)
regressor = ABCelRegressor(estimator, simulator=simulator, prior=prior)
grid = {
    "estimator__summaries": [Moments(1), Quantiles(0.5)],
    "estimator__m": [15, 40],
    "estimator__k": [5],
}

# The default score, R², sees only the posterior means. This one rewards short, honest intervals.
search = GridSearchCV(regressor, grid, scoring=neg_interval_score, cv=2).fit(X, y)
columns = ["param_estimator__summaries", "param_estimator__m", "mean_test_score"]
print(pd.DataFrame(search.cv_results_)[columns], "\n")

means, sds = search.best_estimator_.predict(X[:3], return_std=True)
print(pd.DataFrame({"truth": y[:3], "mean": means, "sd": sds}))
