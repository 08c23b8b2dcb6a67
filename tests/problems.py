"""Small problems with known posteriors, and the assertions that the tests share."""

import os
import warnings

import numpy as np
import xarray as xr
from scipy import stats

from abcel import ABCel, ABCelWarning, Moments, RecycledABCel, RejectionABC, SyntheticLikelihood

# Set ABCEL_TEST_SEED to run the statistical tests on other random numbers.
SEED = int(os.environ.get("ABCEL_TEST_SEED", "0"))
PRIOR = {"mu": stats.norm()}
OBSERVED = stats.norm(0.3, 1).ppf((np.random.default_rng(0).permutation(100) + 0.5) / 100)
EXACT = stats.norm(30 / 101, 101**-0.5)
METHODS = ("adaptive", "emcee", "importance", "synthetic", "rejection", "recycled")
MEAN = Moments((1,))


def normal(mu, rng):
    return rng.normal(mu, 1, 100)


def normal_batch(mu, rng, n_replicates):
    return rng.normal(mu, 1, (n_replicates, 100))


def normal_mean(mu, rng, n_replicates):
    """The summary itself."""
    return rng.normal(mu, 0.1, n_replicates)


def outbreak_sizes(beta, rng):
    resistance = np.sort(rng.exponential(size=(len(beta), 99)), axis=1)
    pressure = beta[:, None] / 100 * rng.exponential(10, (len(beta), 99)).cumsum(axis=1)
    return 1 + np.cumprod(resistance < pressure, axis=1).sum(axis=1)


def outbreak(beta, rng, n_replicates):
    return outbreak_sizes(np.full(n_replicates, beta), rng)


def two_scales(mu, rng, n_replicates):
    return rng.normal(mu, rng.choice([1, 0.1], n_replicates))


_OWN = np.random.default_rng(0)


def self_seeded(folder, mu, rng):
    """Draws from a generator that each importing process seeds alike, and logs the draws."""
    noise = _OWN.normal(size=100)
    with open(folder / str(os.getpid()), "a") as file:
        file.write(f"{noise[0]}\n")
    return mu + noise


class Counted:
    """The batched normal simulator, which counts its data sets and may raise at a count."""

    def __init__(self, limit=np.inf, error=KeyboardInterrupt):
        self.count, self.limit, self.error = 0, limit, error

    def __call__(self, mu, rng, n_replicates):
        if self.count + n_replicates > self.limit:
            raise self.error
        self.count += n_replicates
        return normal_batch(mu, rng, n_replicates)


def estimator(method="importance", summaries=MEAN, **settings):
    settings = {"random_state": SEED} | settings
    if method == "rejection":
        settings.pop("target_ess", None)
        defaults = {"n_simulations": 20_000, "tolerance": 0.02, "adjustment": "linear"}
        return RejectionABC(summaries, **defaults | settings)
    if method == "recycled":
        settings.pop("target_ess", None)
        return RecycledABCel(summaries, **{"n_simulations": 1000, "n_draws": 2000} | settings)
    if method == "synthetic":
        return SyntheticLikelihood(summaries, **settings)
    return ABCel(summaries, sampler=method, **settings)


def quick(method="importance", summaries=MEAN, **settings):
    """An estimator for tests in which the draws need not be many."""
    small = {"n_simulations": 2000, "tolerance": 0.05} if method == "rejection" else {}
    small = {"n_simulations": 400, "n_draws": 500} if method == "recycled" else small
    return estimator(method, summaries, **{"target_ess": 60} | small | settings)


def recycled(n_simulations=1000, summaries=None, **settings):
    return estimator("recycled", summaries, n_simulations=n_simulations, **settings)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ABCelWarning)
        return function(*arguments, **options)


def on_grid(grid, log_density):
    """A distribution from its unnormalised log-density on an even grid."""
    half = (grid[1] - grid[0]) / 2
    heights = np.exp(log_density - np.max(log_density))
    return stats.rv_histogram((heights, np.append(grid - half, grid[-1] + half)), density=True)


def assert_matches(fit, name, exact, shift=0.0, width=0.0):
    """Hold the mean and sd to four Monte Carlo standard errors, beyond the method's own error.

    That error is allowed ``shift`` standard deviations and the share ``width``.
    """
    row = fit.summary().sel(parameter=name)
    error = row["ess"].item() ** -0.5
    # A chain's effective size for a spread is about half of that for a mean.
    spread_error = error * np.sqrt((exact.stats(moments="k") + 2) / 2)
    offset, ratio = (
        (row["mean"].item() - exact.mean()) / exact.std(),
        row["sd"].item() / exact.std(),
    )
    assert abs(offset) < shift + 4 * error, f"{name} is off by {offset:.3f} sd"
    assert abs(ratio - 1) < width + 4 * spread_error, f"{name} has {ratio:.3f} times the sd"


def assert_near(fit, means, sds, n_simulations=None):
    """Hold a recycled fit to four standard errors, which its simulations set and not its draws.

    About half of them lie near the posterior. They give d + 1 coefficients for each summary's mean,
    and as many for its spread, whose errors both reach the posterior.
    """
    table = fit.summary()
    n = n_simulations or fit.diagnostics_["n_stored"]
    error = np.sqrt(2 * (table.sizes["parameter"] + 1) / n + 1 / table["ess"].min().item())
    shifts, ratios = (table["mean"].values - means) / sds, table["sd"].values / sds
    assert np.abs(shifts).max() < 4 * error, f"the means are off by {shifts.round(2)} sd"
    assert np.abs(np.log(ratios)).max() < 4 * error / np.sqrt(2), f"sds of {ratios.round(2)}"


def assert_share(fit, flags, expected, slack=0.0):
    error = np.sqrt(expected * (1 - expected) / fit.diagnostics_["min_ess"])
    assert abs(float(flags.mean()) - expected) < slack + 4 * error


def assert_same_run(first, second):
    xr.testing.assert_identical(first.posterior_, second.posterior_)
    xr.testing.assert_identical(first.sample_stats_, second.sample_stats_)
    assert first.n_simulations_ == second.n_simulations_
