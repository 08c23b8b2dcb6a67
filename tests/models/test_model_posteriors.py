"""The paper's models from their full priors, against independent references."""

import numpy as np
import pytest
from scipy import stats

import abcel_models
from tests.problems import SEED, assert_matches

pytestmark = [
    pytest.mark.filterwarnings("ignore::abcel.CoverageWarning"),
    pytest.mark.filterwarnings("ignore::abcel.SimulatorWarning"),  # empty sets of inclusions
]


def test_the_inclusions_match_an_independent_prototype():
    fit = abcel_models.inclusions().fit(sampler="importance", target_ess=300, random_state=SEED)
    for name, mean, sd in (("rate", 66, 7.5), ("sigma", 1.70, 0.33), ("xi", -0.04, 0.10)):
        assert_matches(fit, name, stats.norm(mean, sd), 0.1, 0.1)


def test_a_calibrated_edge_probability_is_the_exact_one():
    model = abcel_models.erdos_renyi()
    graph = model.simulate(1)
    fit = model.fit(graph, calibrate=True, sampler="importance", random_state=SEED)
    edges = np.triu(graph).sum()
    assert_matches(fit, "p", stats.beta(1.5 + edges, 1.5 + 4950 - edges), 0.05, 0.03)


def test_importance_finds_the_thin_arm_of_boom_and_bust():
    """On a grid of 24,000 points over the prior, r has mean 0.38, and 22% of its mass above 0.6."""
    model = abcel_models.boom_and_bust()
    fit = model.fit(model.simulate(2), calibrate=True, sampler="importance", random_state=SEED)
    assert (fit.posterior_["r"] > 0.6).mean() > 0.02
