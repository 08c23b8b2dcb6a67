import os

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side, one on each core
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(params=["adaptive", "emcee", "importance"])
def sampler(request):
    return request.param


@pytest.fixture(params=["adaptive", "emcee", "importance", "synthetic", "rejection"])
def method(request):
    """Every sampler of ABCel, and both comparators."""
    return request.param


@pytest.fixture(params=["importance", "rejection"])
def route(request):
    """The two routes to the simulator: replicates at one point, and one data set at each."""
    return request.param


@pytest.fixture(params=["adaptive", "importance"])
def kind(request):
    """A sampler of each kind, for what all Markov chains share."""
    return request.param
