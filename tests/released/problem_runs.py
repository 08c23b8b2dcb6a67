"""The runs behind the stored priors and fits that hold the rarer classes of a problem.

    python -m tests.released.problem_runs FOLDER

Run it with the release installed. A release's files are never written again.
"""

import contextlib
import pickle

import numpy as np
from scipy import stats

import abcel
from tests.released import recycled_runs
from tests.released.recycled_runs import Counted, sample
from tests.released.runs import MU, SAMPLE, given_tau


def positive(count):
    return count > 0


PRIOR = abcel.JointPrior(
    {
        "count": stats.poisson(3),
        "tau": stats.gamma(0.2),
        "mu": given_tau,
        "shares": stats.dirichlet([0.3, 0.3]),
        "turn": stats.vonmises(2),
    },
    positive,
)


def readings(count, tau, mu, shares, turn, rng):
    return rng.normal([count, tau, mu, shares[0], np.cos(turn)])


def log_prior(prior, values):
    """Return the density of what ``as_prior`` gave."""
    (distribution,) = prior.distributions.values()
    return distribution.log_density(values, {})


def write(scratch):
    def estimator(summaries=None, **settings):
        return abcel.RecycledABCel(summaries, 300, n_draws=200, random_state=0, **settings)

    gappy = np.where(np.arange(30) == 3, np.nan, SAMPLE)
    fits = {
        "awkward": estimator().fit(readings, [2.0, 1.0, 0.0, 0.5, 0.0], PRIOR),
        "guarded": estimator(abcel.Moments((1,)), timeout=60).fit(sample, gappy, MU),
    }
    for name, fit in fits.items():
        predicted = fit.predict(8)["summaries"].values
        (scratch / f"{name}.pickle").write_bytes(pickle.dumps((fit, predicted)))
    prior, values = fits["awkward"].as_prior(), fits["awkward"]._values()[:20]
    (scratch / "as_prior.pickle").write_bytes(
        pickle.dumps((prior, (values, log_prior(prior, values))))
    )
    stopped = estimator(np.mean)
    with contextlib.suppress(KeyboardInterrupt):
        stopped.fit(Counted(sample, 200), SAMPLE, MU)
    (scratch / "stopped.pickle").write_bytes(pickle.dumps((stopped, None)))


if __name__ == "__main__":
    from tests.released import problem_runs  # so that pickles name it, and not __main__

    recycled_runs.main(problem_runs.write)
