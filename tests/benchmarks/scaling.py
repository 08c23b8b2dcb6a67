"""Time and memory at ten times the draws, or ten times the data."""

import tracemalloc

from abcel_models import g_and_k, normal_mean
from tests.benchmarks.timing import timed


def cost(model, **settings):
    """The seconds of a fit, and the peak megabytes of the same fit again."""
    seconds, _ = timed(model.fit, random_state=0, **settings)
    tracemalloc.start()
    model.fit(random_state=0, **settings)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return seconds, peak


def rows():
    normal_mean().fit(sampler="importance", random_state=0)
    short = {"sampler": "importance", "target_ess": 100}
    for what, run in {
        "draws, adaptive": lambda n: cost(normal_mean(), n_draws=1000 * n),
        "draws, importance": lambda n: cost(
            normal_mean(), sampler="importance", target_ess=2000 * n
        ),
        "data, g-and-k": lambda n: cost(g_and_k(500 * n), **short),
    }.items():
        (small, little), (large, much) = run(1), run(10)
        yield (
            f"ten times the {what}",
            "12×",
            f"{large / small:.1f}× the time",
            f"{large:.1f} s, {much:.0f} MB; {small:.1f} s, {little:.0f} MB",
        )
