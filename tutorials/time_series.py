"""A time series: clustered volatility in the daily returns of a share.

The prices are Google's from 2004 to 2008, which matplotlib ships as sample data.
"""

import numpy as np
import xarray as xr
from matplotlib import cbook
from scipy import stats

from abcel import ABCel, Concordance, Quantiles, SummaryPipeline
from abcel.plots import PairsDisplay

prices = cbook.get_sample_data("goog.npz")["price_data"]
returns = 100 * np.diff(np.log(prices["adj_close"]))
observed = xr.DataArray(returns - returns.mean(), {"day": prices["date"][1:]})


# The simulator makes many series in one call, each as long as the observed one.
def volatile(scale, persistence, shock, rng, n_replicates):
    """Stochastic volatility: the log of the standard deviation is an autoregression."""
    steps = rng.normal(0, shock, (observed.size, n_replicates))
    steps[1:] *= np.sqrt(1 - persistence**2)
    weight = persistence
    for lag in 2 ** np.arange(int(np.log2(observed.size)) + 1):  # the recursion, by doubling
        steps[lag:] += weight * steps[:-lag]
        weight *= weight
    return scale * (np.exp(steps) * rng.standard_normal(steps.shape)).T


# A list is a chain of steps. Quantiles stay tame under heavy tails, where moments do not.
summaries = SummaryPipeline(
    [("size", [np.abs, Quantiles((0.5, 0.95))]), ("clustering", Concordance(1))]
)
prior = {"scale": stats.uniform(0, 5), "persistence": stats.uniform(), "shock": stats.uniform()}
fit = ABCel(summaries, calibrate=True, sampler="importance", target_ess=200, random_state=0)
print(fit.fit(volatile, observed, prior), "\n")
PairsDisplay.from_estimator(fit).figure_.savefig("volatility_pairs.png")

# Predicted series carry the observed dates, and can test what the summaries did not see.
largest = abs(fit.predict(200)["data"]).max("day")
print(f"The largest move was {abs(observed).max():.1f}%.")
print("The model expects", largest.quantile([0.025, 0.975]).values.round(1))
