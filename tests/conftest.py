import os

import pytest

os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(params=["adaptive", "emcee", "importance"])
def sampler(request):
    return request.param


@pytest.fixture(params=["adaptive", "emcee", "importance", "synthetic", "rejection"])
def method(request):
    """Every sampler of ABCel, and both comparators."""
    return request.param
