"""RecycledABCel's simulating on two workers, for runs of 0.05 s on average with a long tail."""

import threading
import time

import joblib
from scipy import stats

from abcel import RecycledABCel


def computing(mu, rng):
    end = time.thread_time() + 0.05 * rng.lognormal(-0.5, 1)
    while time.thread_time() < end:
        pass
    return rng.normal(mu, 0.1)


def waiting(mu, rng):
    """Leaves a core for Dask's scheduler, as a real cluster does."""
    time.sleep(0.05 * rng.lognormal(-0.5, 1))
    return rng.normal(mu, 0.1)


def run(simulator, n_jobs, n_simulations=1000):
    estimator = RecycledABCel(n_simulations=n_simulations, n_jobs=n_jobs, random_state=0)
    fit = estimator.fit(simulator, 0.3, {"mu": stats.norm()})
    return fit.diagnostics_["simulation_seconds"], fit.posterior_


def rows():
    alone = {simulator: run(simulator, 1) for simulator in (computing, waiting)}

    def against_one(what, target, simulator):
        (seconds, draws), (one, expected) = run(simulator, 2), alone[simulator]
        same = "identical" if draws.identical(expected) else "DIFFERENT"
        figures = f"{seconds:.1f} s; {one:.1f} s; {same} draws"
        return what, target, f"{one / seconds:.2f}× faster", figures

    run(computing, 2, 60)  # starts the workers
    yield against_one("`RecycledABCel`, uneven runs: two workers against one", "1.8×", computing)
    from dask.distributed import Client

    with (
        Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client,
        joblib.parallel_config(backend="dask"),
    ):
        run(computing, 2, 60)
        yield against_one("a local Dask cluster of two", "1.8×", computing)
        yield against_one("the same, with runs that wait and do not compute", "1.8×", waiting)
        removal = threading.Timer(alone[computing][0] / 4, client.cluster.scale, [1])
        removal.start()
        yield against_one("computing, with a worker removed midway", "", computing)
        removal.join()
