"""reference.json holds the values of R's emplik and IndepTest on seven small inputs."""

import json
from pathlib import Path

import numpy as np
import pytest

from abcel.likelihoods import (
    FEASIBLE,
    INFEASIBLE,
    ABCelLikelihood,
    empirical_likelihood,
    knn_entropy,
)

CASES = json.loads(Path(__file__).with_name("reference.json").read_text())


@pytest.mark.parametrize("case", CASES)
def test_mean_log_weight(case):
    replicates = np.array(case["replicates"])
    feasible = case["mean_log_weight"] is not None
    expected = pytest.approx(case["mean_log_weight"] if feasible else -np.inf, abs=1e-8)
    result = empirical_likelihood(replicates, case["observed"])
    assert (result.mean_log_weight, result.feasible) == (expected, feasible)
    likelihood = ABCelLikelihood(case["observed"], len(replicates), case["k"])
    assert likelihood(replicates, None)[::2] == (expected, FEASIBLE if feasible else INFEASIBLE)


@pytest.mark.parametrize("case", CASES)
def test_entropy(case):
    replicates = np.array(case["replicates"])
    m, r = replicates.shape
    expected = pytest.approx(case["entropy"], abs=1e-8)
    assert knn_entropy(replicates, case["k"]) == expected
    if r == 1:
        by_order = [knn_entropy(replicates, j + 1) for j in range(case["k"])]
        assert by_order == pytest.approx(case["entropy_by_order"], abs=1e-8)
    if r < 8:
        likelihood = ABCelLikelihood(replicates.mean(axis=0), m, case["k"], whiten=False)
        assert likelihood(replicates, None)[1] == expected
