"""Two workers against one, for a simulator that computes for a millisecond."""

import time

from scipy import stats
from sklearn.base import clone

from abcel import ABCel, RejectionABC
from tests.benchmarks.timing import timed


def simulator(mu, rng):
    end = time.thread_time() + 0.001
    while time.thread_time() < end:
        pass
    return rng.normal(mu, 0.1)


def rows():
    problem = simulator, 0.3, {"mu": stats.norm()}
    ABCel(sampler="importance", target_ess=1, n_jobs=2).fit(*problem)  # starts the workers
    for name, estimator in {
        "importance": ABCel(sampler="importance"),
        "adaptive": ABCel(n_warmup=32, n_draws=96),
        "emcee": ABCel(sampler="emcee", n_warmup=8, n_draws=32),
        "RejectionABC": RejectionABC(n_simulations=12_000),
    }.items():
        (one, first), (two, second) = (
            timed(clone(estimator).set_params(n_jobs=n, random_state=0).fit, *problem)
            for n in (1, 2)
        )
        draws = "identical" if first.posterior_.identical(second.posterior_) else "DIFFERENT"
        yield (
            f"two workers against one, 1 ms simulator, {name}",
            "1.7×",
            f"{one / two:.2f}× faster",
            f"{two:.1f} s; {one:.1f} s; {draws} draws",
        )
