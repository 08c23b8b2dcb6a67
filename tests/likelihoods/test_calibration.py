import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import special

from abcel.likelihoods import ABCelLikelihood, empirical_likelihood, published_coverage
from abcel.likelihoods.calibration import _stretch, centring, stretches
from tests.problems import SEED

# From an independent prototype, to about 2%.
SINGLE = {
    (25, 1): 1.11,
    (200, 1): 0.88,
    (25, 2): 1.29,
    (40, 3): 1.35,
    (40, 4): 1.49,
    (100, 8): 1.74,
}
COVERAGE = {(25, 1): 0.93, (400, 1): 0.98, (40, 2): 0.90, (25, 4): 0.79, (100, 4): 0.87}


def test_the_table_agrees_with_an_independent_prototype():
    for (m, r), expected in SINGLE.items():
        assert _stretch("SINGLE", m, r) == pytest.approx(expected, rel=0.03)
    for (m, r), expected in COVERAGE.items():
        assert published_coverage(m, r) == pytest.approx(expected, abs=0.015)


def test_the_table_is_what_its_script_measures():
    script = runpy.run_path(str(Path(__file__).parents[1] / "studies" / "stretch_table.py"))
    measured = script["measure"](55, 5, seed=SEED)
    assert stretches(55, 5).size == pytest.approx(measured["SIZE"], rel=0.025)


@pytest.mark.parametrize("r", [1, 3, 20, 40, 500])
def test_any_m_has_stretches_that_fall_as_it_grows(r):
    found = [stretches(m, r) for m in (r + 2, 2 * r + 10, 20 * r, 100_000)]
    assert np.all(np.diff([each.size for each in found]) < 0)
    for factors, shares, size in found:
        assert (shares.sum(), shares @ factors**2) == pytest.approx((1, size**2))


def test_the_calibrated_terms_against_the_plain_formula():
    replicates = np.random.default_rng(0).gamma(3, size=(40, 3))
    observed, centred = np.array([5.0, 2.0, 4.5]), replicates - replicates.mean(axis=0)
    distances = np.sum(centred @ np.linalg.inv(np.cov(centred.T, ddof=0)) * centred, axis=1)
    shift = centring(40, 3) * distances @ centred / 40
    factors, shares, _ = stretches(40, 3)
    terms = [
        empirical_likelihood(replicates.mean(axis=0) + c * (centred - shift), observed)
        for c in factors
    ]
    expected = special.logsumexp([term.mean_log_weight for term in terms], b=shares / factors**3)
    first, second, _ = ABCelLikelihood(observed, 40, 5, calibrate=True)(replicates, None)
    published = ABCelLikelihood(replicates.mean(axis=0), 40, 5)(replicates, None)
    assert (first, second) == pytest.approx((expected, -published[1]), abs=1e-9)


@pytest.mark.parametrize(
    ("m", "r"),
    [(10, 1), (25, 1), (300, 2), (40, 4), (100, 8), pytest.param(250, 20, marks=pytest.mark.study)],
)
def test_gaussian_summaries_get_a_standard_normal(m, r):
    rng, n = np.random.default_rng([SEED, m, r]), 8000
    likelihood = ABCelLikelihood(np.zeros(r), m, 1, entropy="gaussian", calibrate=True)
    means = rng.normal(0, 1.1, (n, r))
    logs = [np.nansum(likelihood(rng.normal(mean, 1, (m, r)), None)[:2]) for mean in means]
    squares = np.mean(means**2, axis=1)
    weights = special.softmax(logs + r * squares / (2 * 1.1**2))
    variance = weights @ squares
    assert abs(variance - 1) < 0.03 + 4 * np.sqrt(weights**2 @ (squares - variance) ** 2)


@pytest.mark.parametrize("m", [25, 200])
def test_a_skewed_summary_is_centred(m):
    """Uncentred, the likelihood of a gamma's location would be a third of an sd out or more."""
    rng, n = np.random.default_rng([SEED, m]), 12_000
    likelihood = ABCelLikelihood([0.0], m, 5, calibrate=True)
    offsets = rng.uniform(-5, 5, n)
    logs = [
        np.nansum(likelihood((rng.gamma(4, size=(m, 1)) - 4) / 2 - x, None)[:2]) for x in offsets
    ]
    weights = special.softmax(logs)
    assert abs(weights @ offsets) < 0.05 + 4 * np.sqrt(weights**2 @ offsets**2)
    assert np.sqrt(weights @ offsets**2) == pytest.approx(1, abs=0.15)
