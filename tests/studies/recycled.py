"""Print tables of docs/measured/: those of recycled.md and real.md.

python -m tests.studies.recycled references|real [NAME ...]
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import abcel_models
from abcel import (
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


if __name__ == "__main__":
    studies = {f.__name__: f for f in (references, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--ess", type=int, default=2000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ABCelWarning)
    studies[options.study](options)
