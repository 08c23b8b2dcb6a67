"""A small fit in a new process, with a cold compile cache and with a warm one."""

import os
import subprocess
import sys
import tempfile

from tests.benchmarks.timing import timed

FIT = """
import numpy as np
from scipy import stats
from abcel import ABCel, Moments

def simulator(mu, rng):
    return rng.normal(mu, 1, 100)

ABCel(Moments(1), random_state=0).fit(simulator, np.linspace(-1, 1, 100), {"mu": stats.norm()})
"""


def rows():
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "check": True}
        cold, *warm = (
            timed(subprocess.run, [sys.executable, "-c", FIT], **options)[0] for _ in range(4)
        )
        imports, _ = timed(subprocess.run, [sys.executable, "-c", "import abcel"], **options)
    yield "first fit of a normal mean, cold compile cache", "20 s", f"{cold:.1f} s", "a new process"
    yield (
        "the same fit, warm; median of 3",
        "4 s",
        f"{sorted(warm)[1]:.1f} s",
        f"the import alone takes {imports:.1f} s",
    )
