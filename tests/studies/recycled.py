"""Print tables of docs/measured/: those of recycled.md, real.md and coverage.md.

python -m tests.studies.recycled references|real|audit [NAME ...]
"""

import argparse
import warnings
from collections import Counter

import numpy as np
from scipy import stats

import abcel_models
from abcel import (
    ABCelError,
    ABCelWarning,
    RecycledABCel,
    RejectionABC,
    SyntheticLikelihood,
)
from tests import shared
from tests.studies.common import attempt, cells, errors, kinds, row


def example(name, seed):
    """Return a model with its simulator, data and prior."""
    if name == "usd_cad":
        prices = np.loadtxt(shared.path("data/usd_cad_daily.csv"), str, delimiter=",", skiprows=1)
        data = 100 * np.diff(np.log(prices[:, 1].astype(float)))
        model = abcel_models.g_and_k(len(data), summaries="octiles")
        return model, data, dict(model.prior) | dict.fromkeys("Ag", stats.uniform(-5, 10))
    model = getattr(abcel_models, name)()
    return model, model.simulate(seed) if model.truth else None, model.prior


def references(options):
    """Against a long run of another estimator on the same summaries."""
    row("model", "data set", "shift, in sds", "sd over reference", "reference's simulations")
    for name in options.names or ("arch", "g_and_k", "boom_and_bust", "inclusions", "usd_cad"):
        for seed in range(1, 4 if name in ("arch", "g_and_k") else 2):
            model, data, prior = example(name, seed)
            long = SyntheticLikelihood(m=200, sampler="importance", target_ess=options.ess)
            if name == "arch":  # its concordance is too skewed for a Gaussian likelihood
                long = RejectionABC(n_simulations=1_000_000, tolerance=0.002, adjustment="linear")
            long = model.fit(data, long, prior=prior, random_state=seed)
            fit = model.fit(data, "recycled", prior=prior, n_simulations=5000, random_state=seed)
            shift, width = errors(fit, long._values().mean(axis=0), long._values().std(axis=0))
            sizes = f"{long.n_simulations_:,}"
            row(name, seed, cells(shift, "+.2f"), cells(width), sizes, kinds(fit), kinds(long))


def real(options):
    """The three real studies, on three seeds."""
    for name in options.names or ("sir", "toads", "blowflies"):
        path = None if name == "sir" else shared.path(f"data/{name}.csv")
        model = getattr(abcel_models, name)(path)
        for seed in range(1, 4):
            estimator = RecycledABCel(model.summaries, model.n_simulations, random_state=seed)
            fit, seconds = attempt(estimator, model.simulator, model.observed, model.prior)
            values = fit._values()
            moments = map("{:.4g} ({:.3g})".format, values.mean(axis=0), values.std(axis=0))
            row(name, *moments, f"{seconds:.0f} s", kinds(fit))


def audit(options):
    """How often the fits of the public benchmark warn, by how wrong they are."""
    tasks, fits, warned = shared.module("benchmark/tasks.py"), Counter(), Counter()
    for budget in options.budgets:
        for task in options.names or tasks.TASKS:
            for number in range(1, 6):
                *problem, exact = tasks.problem(task, number)
                estimator = RecycledABCel(n_simulations=budget, n_draws=2000, random_state=number)
                fit, _ = attempt(estimator, *problem)
                kind, doubted = "refused", True
                if not isinstance(fit, ABCelError):
                    shift, width = errors(fit, exact.mean(axis=0), exact.std(axis=0))
                    shift, width = np.abs(shift).max(), np.exp(np.abs(np.log(width)).max())
                    sound = shift < 0.5 and width < 1.4
                    kind = "over one sd off" if shift > 1 else "sound" if sound else "between"
                    doubted = "Convergence" in kinds(fit)
                    if options.verbose and doubted == sound:
                        print(task, number, shift, width, *fit.diagnostics_["warnings"])
                fits[budget, kind] += 1
                warned[budget, kind] += doubted
        row(budget, *(f"{k[1]}: {warned[k]} of {fits[k]}" for k in sorted(fits) if k[0] == budget))


if __name__ == "__main__":
    studies = {f.__name__: f for f in (references, real, audit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--ess", type=int, default=2000)
    parser.add_argument("--budgets", type=int, nargs="+", default=[150, 300, 1000])
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ABCelWarning)
    studies[options.study](options)
