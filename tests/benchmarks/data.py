"""RecycledABCel at ten times the values, and what labelled data cost."""

import tracemalloc

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from abcel import Moments, RecycledABCel, RejectionABC
from tests.benchmarks.timing import timed
from tests.studies.whole_data import autocorrelated

DAYS = pd.date_range("2020-01-01", periods=100, name="day")
HALF = DAYS[:50]
CONTAINERS = {
    "Series": lambda x: pd.Series(x, DAYS),
    "DataFrame": lambda x: pd.DataFrame({"a": x[:50], "b": x[50:]}, HALF),
    "DataArray": lambda x: xr.DataArray(x, {"day": DAYS}),
}
N = 4000


def series(n):
    estimator, problem = RecycledABCel(n_simulations=3000, random_state=0), autocorrelated(n)[:3]
    seconds, _ = timed(estimator.fit, *problem)
    tracemalloc.start()
    estimator.fit(*problem)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return seconds, peak


def cost(make):
    """The seconds for each data set of a fit that does little but read them."""
    estimator = RejectionABC(Moments((1,)), n_simulations=N, tolerance=0.1, random_state=0)
    problem = (
        lambda mu, rng: make(rng.normal(mu, 1, 100)),
        make(np.zeros(100)),
        {"mu": stats.norm()},
    )
    return min(timed(estimator.fit, *problem)[0] for _ in range(3)) / N


def rows():
    plain = cost(np.asarray)
    for name, make in CONTAINERS.items():
        unread = cost(lambda x, make=make: (make(x), x)[1])  # makes one, and returns the array
        reading, making = cost(make) - unread, unread - plain
        figures = f"{1e6 * reading:.0f} µs; {1e6 * making:.0f} µs"
        yield (
            f"reading a simulated {name}, against making it",
            "",
            f"{reading / making:.1f}× the time",
            figures,
        )
    series(50)
    (small, little), (large, much) = series(500), series(5000)
    figures = f"{large:.1f} s, {much:.0f} MB; {small:.1f} s, {little:.0f} MB"
    yield (
        "`RecycledABCel`, 5,000 values against 500",
        "10×",
        f"{large / small:.1f}× the time",
        figures,
    )
