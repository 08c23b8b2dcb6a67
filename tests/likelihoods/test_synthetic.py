import numpy as np
import pytest
from scipy import stats

from abcel.exceptions import InputError
from abcel.likelihoods import DEGENERATE, FEASIBLE, GaussianLikelihood


@pytest.mark.parametrize("r", [1, 4, 20])
def test_matches_scipy_in_any_units(r):
    rng = np.random.default_rng(r)
    replicates, observed = rng.gamma(2, size=(40, r)), rng.normal(size=r)
    normal = stats.multivariate_normal(replicates.mean(axis=0), np.cov(replicates.T))
    peak = normal.logpdf(normal.mean)
    for scales in (np.ones(r), 10 ** rng.uniform(-7, 9, r)):
        expected = (normal.logpdf(observed) - peak, peak - np.log(scales).sum(), FEASIBLE)
        result = GaussianLikelihood(observed * scales)(replicates * scales, None)
        assert result == pytest.approx(expected, abs=1e-9)


def test_singular_clouds():
    x = np.random.default_rng(0).normal(size=(30, 2))
    for replicates in (x * [1, 0], x[:, :1] * [1, 0.1] + 1e6, x[:2], x[:0]):
        result = GaussianLikelihood([0, 0])(replicates, None)
        np.testing.assert_equal(result, (-np.inf, np.nan, DEGENERATE))


def test_a_distance_that_overflows_stays_finite():
    replicates = np.random.default_rng(0).normal(size=(30, 2)) * 1e-200
    assert -np.inf < GaussianLikelihood([1e200, 1e200])(replicates, None)[0] < -1e200


def test_wrong_shape():
    with pytest.raises(InputError, match="shape"):
        GaussianLikelihood([0, 0])(np.eye(3), None)
