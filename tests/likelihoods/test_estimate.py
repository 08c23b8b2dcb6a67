import pickle

import numpy as np
import pytest
from scipy import stats

from abcel.exceptions import InputError
from abcel.likelihoods import (
    DEGENERATE,
    FEASIBLE,
    INFEASIBLE,
    ABCelLikelihood,
    choose_replicates,
    empirical_likelihood,
    knn_entropy,
)

OPTIONS = [{}, {"whiten": False}, {"entropy": "gaussian"}, {"calibrate": True}]


@pytest.fixture
def replicates():
    rng = np.random.default_rng(0)
    values = rng.gamma(3, size=(40, 4)) @ rng.normal(size=(4, 4))
    return values - 0.97 * values.mean(axis=0)


def test_entropies(replicates):
    covariance = np.cov(replicates.T)
    root = np.linalg.cholesky(covariance)
    expected = [
        knn_entropy(replicates @ np.linalg.inv(root).T, 6) + np.log(np.diag(root)).sum(),
        knn_entropy(replicates, 6),
        stats.multivariate_normal(cov=covariance).entropy(),
    ]
    expected.append(-expected[0])
    for options, entropy in zip(OPTIONS, expected, strict=True):
        likelihood = ABCelLikelihood(np.zeros(4), 40, 6, **options)
        assert likelihood(replicates, None)[1] == pytest.approx(entropy, abs=1e-10)


def test_the_first_term_is_the_mean_log_weight(replicates):
    expected = empirical_likelihood(replicates, np.zeros(4))
    result = ABCelLikelihood(np.zeros(4), 40, 6)(replicates, None)
    assert result[::2] == (pytest.approx(expected.mean_log_weight, abs=1e-9), FEASIBLE)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("scale", [1e-200, 1e-7, 1e9, 1e200])
def test_units_only_add_a_constant(replicates, scale, tied):
    replicates = replicates.round() if tied else replicates
    likelihood = ABCelLikelihood(np.zeros(4), 40, 6)
    weight, entropy, _ = likelihood(replicates, np.random.default_rng(0))
    scaled = likelihood(replicates * [1, scale, 1, 1], np.random.default_rng(0))
    assert scaled == pytest.approx((weight, entropy + np.log(scale), FEASIBLE), abs=1e-9)


@pytest.mark.parametrize("options", OPTIONS)
def test_statuses(replicates, options):
    def evaluate(values, observed):
        return ABCelLikelihood(observed, 40, 6, **options)(values, None)

    for far in (50.0, 1e308):
        result = evaluate(replicates.round() * 1e-9, np.full(4, far))
        np.testing.assert_equal(result, (-np.inf, np.nan, INFEASIBLE))
    first = replicates[:, 0]
    for column in (0.0, 0.1, (first + 100) - first, 100 * first, 1e9 + first - replicates[:, 1]):
        replicates[:, 3] = column
        result = evaluate(replicates, replicates.mean(axis=0))
        np.testing.assert_equal(result, (-np.inf, np.nan, DEGENERATE))


@pytest.mark.parametrize("options", OPTIONS)
def test_pickles_and_leaves_its_input(replicates, options):
    likelihood = ABCelLikelihood(np.zeros(4), 40, 6, **options)
    copy = pickle.loads(pickle.dumps(likelihood))
    for values in (replicates, replicates.round()):
        before = values.copy()
        result = likelihood(values, np.random.default_rng(0))
        assert copy(values, np.random.default_rng(0)) == result
        np.testing.assert_array_equal(values, before)


@pytest.mark.parametrize("options", OPTIONS)
def test_wild_clouds_are_settled_and_finite(options):
    rng = np.random.default_rng(0)
    for r in rng.integers(1, 7, 300):
        values = rng.standard_cauchy((20, r)) ** rng.choice([1, 3, 9], r)
        values = values.round() if rng.random() < 0.5 else values
        values *= 10 ** rng.uniform(-100, 100, r)
        observed = rng.dirichlet(np.full(20, 0.3)) @ values
        weight, entropy, status = ABCelLikelihood(observed, 20, 4, **options)(values, rng)
        assert status in (FEASIBLE, INFEASIBLE, DEGENERATE)
        assert np.isfinite([weight, entropy]).all() == (status == FEASIBLE)


@pytest.mark.parametrize("r", [1, 4, 8, 20, 30])
def test_the_automatic_settings_keep_the_entropy_quiet(r):
    """The Gaussian entropy of a Gaussian cloud has the least noise: √(r / 2m), about 0.2."""
    rng = np.random.default_rng(r)
    m, k = choose_replicates("auto", "auto", r)
    likelihood = ABCelLikelihood(np.zeros(r), m, k)
    assert np.std([likelihood(rng.normal(size=(m, r)), None)[1] for _ in range(80)]) < 0.45


def test_bad_input(replicates):
    with pytest.raises(InputError, match=r"\(40, 3\).*\(40, 4\)"):
        ABCelLikelihood(np.zeros(3), 40, 6)(replicates, None)
