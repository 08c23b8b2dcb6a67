import os
import subprocess
import sys

import pytest
from numba.core import caching

from abcel.likelihoods.compilation import kernel


def test_kernels_work_where_nothing_can_be_cached(monkeypatch):
    def refuse(self):
        raise PermissionError

    for name in ("UserProvided", "InTree", "UserWide"):
        locator = getattr(caching, f"{name}CacheLocator", None)
        locator = locator or getattr(caching, f"_{name}CacheLocator")
        monkeypatch.setattr(locator, "ensure_cache_path", refuse)

    @kernel
    def double(x):
        return 2 * x

    assert double(2) == 4
    assert double.stats.cache_path is None


CHILD = """
import numpy as np
from abcel.likelihoods import ABCelLikelihood

rng = np.random.default_rng(0)
for r in (1, 4):
    likelihood = ABCelLikelihood(np.zeros(r), 25, 5)
    print([likelihood(rng.normal(size=(25, r)), rng) for _ in range(200)])
"""


@pytest.mark.study  # it compiles everything again
def test_compiled_and_cached_kernels_agree_to_the_last_bit(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "timeout": 300}
    cold, warm = (
        subprocess.check_output([sys.executable, "-c", CHILD], **options) for _ in range(2)
    )
    assert cold == warm
