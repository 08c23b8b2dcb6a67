"""Print the table of docs/measured/recycled.md: whole data against exact posteriors.

python -m tests.studies.whole_data [NAME ...] [--seeds 3]
"""

import argparse

import numpy as np
from scipy import signal, stats

from abcel import Independent, RecycledABCel
from tests import shared
from tests.studies.common import attempt, cells, errors, grid_moments, kinds, row

SHARED = ("influenza", "epidemic_curve", "gaps", "decay", "zeros")


def autocorrelated(n=300):
    """A trend in stationary AR(1) noise, whose size and memory are unknown."""
    t = np.linspace(-1, 1, n)

    def simulator(slope, rho, sigma, rng):
        shocks = rng.normal(0, sigma, n)
        shocks[0] /= np.sqrt(1 - rho**2)
        return slope * t + signal.lfilter([1], [1, -rho], shocks)

    def log_likelihood(slope, rho, sigma):
        noise = observed - slope * t
        squares = np.square(noise[1:] - rho * noise[:-1]).sum() + (1 - rho**2) * noise[0] ** 2
        return 0.5 * np.log1p(-(rho**2)) - n * np.log(sigma) - squares / (2 * sigma**2)

    observed = simulator(1.0, 0.7, 0.5, np.random.default_rng(1))
    prior = {"slope": stats.norm(0, 5), "rho": stats.uniform(-0.95, 1.9)}
    return simulator, observed, prior | {"sigma": stats.loguniform(0.05, 5)}, log_likelihood


def multiplicative(n=200):
    """Logistic growth with lognormal noise. A fifth of the readings, and a stretch, are missing."""
    t, rng = np.linspace(0, 20, n), np.random.default_rng(1)
    seen = rng.random(n) > 0.2
    seen[n // 2 : n // 2 + n // 10] = False

    def log_curve(rate, capacity):
        return np.log(capacity) - np.log1p((capacity - 1) * np.exp(-rate * t))

    def simulator(rate, capacity, noise, rng):
        return rng.lognormal(log_curve(rate, capacity), noise)

    def log_likelihood(rate, capacity, noise):
        squares = np.square(np.log(observed) - log_curve(rate, capacity))[seen].sum()
        return -seen.sum() * np.log(noise) - squares / (2 * noise**2)

    observed = np.where(seen, simulator(0.6, 200, 0.4, rng), np.nan)
    prior = {"rate": stats.uniform(0.05, 2), "capacity": stats.loguniform(10, 1e4)}
    return simulator, observed, prior | {"noise": stats.uniform(0.02, 1)}, log_likelihood


def subjects(n=30):
    """Each subject has a level of their own, and six readings along a common slope."""
    t = np.arange(6.0)

    def simulator(level, slope, spread, rng):
        return rng.normal(rng.normal(level, spread) + slope * t, 0.5)

    def log_likelihood(level, slope, spread):
        noise, total = data - level - slope * t, 0.25 + 6 * spread**2
        means = noise.mean(axis=1, keepdims=True)
        within = np.square(noise - means).sum() / 0.25
        return -0.5 * (within + 6 * np.square(means).sum() / total + n * np.log(total))

    rng = np.random.default_rng(1)
    data = np.array([simulator(2.0, -0.3, 0.8, rng) for _ in range(n)])
    prior = {"level": stats.norm(0, 10), "slope": stats.norm(0, 2), "spread": stats.uniform(0, 5)}
    return simulator, Independent(data), prior, log_likelihood


OWN = {"autocorrelated": autocorrelated, "multiplicative": multiplicative, "subjects": subjects}


def measure(name, problem, seeds, n_simulations, verbose=False):
    simulator, observed, prior, log_likelihood = problem
    exact, found, seconds, warned = grid_moments(prior, log_likelihood), [], [], []
    for seed in seeds:
        estimator = RecycledABCel(n_simulations=n_simulations, random_state=seed)
        fit, took = attempt(estimator, simulator, observed, prior)
        found.append(errors(fit, *exact))
        seconds.append(took)
        warned += kinds(fit)
        if verbose:
            print(" ", cells(found[-1][0], "+.2f"), ";", cells(found[-1][1]), end="; ")
            print(fit.diagnostics_["n_summaries"], *fit.diagnostics_["warnings"], flush=True)
    shifts, widths = np.abs(found)[:, 0], np.array(found)[:, 1]
    row(
        f"`{name}`",
        "steps"
        if fit.likelihood_ == "steps"
        else ", ".join(fit.diagnostics_["kept"]) or "all values",
        f"{shifts.max():.2f}",
        f"{widths.min():.2f} to {widths.max():.2f}",
        f"{np.mean(seconds):.0f}",
        ", ".join(warned) or "none",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*OWN, *SHARED])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    row("problem", "kept", "largest shift, in sds", "sd over exact", "seconds", "warnings")
    for name in options.names:
        make = OWN.get(name) or getattr(shared.module("cases/whole_data.py"), name)
        measure(name, make(), seeds, 10_000 if name == "subjects" else 5000, options.verbose)
