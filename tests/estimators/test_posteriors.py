"""Whole fits against exact posteriors. The allowances are for the method, not for chance."""

import numpy as np
import pytest
from scipy import stats

from abcel import CoverageWarning, Moments, Quantiles, SummaryPipeline
from tests.problems import (
    EXACT,
    OBSERVED,
    PRIOR,
    SEED,
    assert_matches,
    estimator,
    normal_batch,
    on_grid,
    quick,
)


def waiting(rate, rng, n_replicates):
    return rng.gamma(100, 1 / (100 * rate), n_replicates)


def count(p, rng, n_replicates):
    return rng.binomial(60, p, n_replicates)


PROBLEMS = {
    "normal": (normal_batch, OBSERVED, PRIOR, Moments((1,)), EXACT),
    "skewed": (waiting, 0.5, {"rate": stats.gamma(2)}, None, stats.gamma(102, scale=1 / 51)),
    "tied": (count, 14, {"p": stats.beta(2, 2)}, None, stats.beta(16, 48)),
}


@pytest.mark.parametrize(
    ("sampler", "problem", "calibrate"),
    [
        *(("importance", problem, flag) for problem in PROBLEMS for flag in (False, True)),
        ("adaptive", "tied", False),
        ("emcee", "skewed", True),
    ],
)
def test_abcel(sampler, problem, calibrate):
    simulator, observed, prior, summaries, exact = PROBLEMS[problem]
    fit = estimator(sampler, summaries, m=40, calibrate=calibrate, target_ess=2000)
    fit.fit(simulator, observed, prior)
    assert_matches(fit, *prior, exact, *((0.03, 0.02) if calibrate else (0.11, 0.06)))
    assert fit.diagnostics_["min_ess"] >= 2000


@pytest.mark.parametrize("problem", ["skewed", "tied"])
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "synthetic", "m": 60, "target_ess": 1500},
        {"method": "rejection", "n_simulations": 100_000, "tolerance": 0.01, "adjustment": None},
        {"method": "rejection", "tolerance": 0.05},
        {"method": "rejection", "tolerance": 0.05, "adjustment": "ridge"},
    ],
    ids=["synthetic", "unadjusted", "linear", "ridge"],
)
def test_comparators(problem, settings):
    simulator, observed, prior, summaries, exact = PROBLEMS[problem]
    fit = estimator(summaries=summaries, **settings).fit(simulator, observed, prior)
    assert_matches(fit, *prior, exact, 0.05, 0.03)


@pytest.mark.parametrize("settings", [{"entropy": "gaussian"}, {"whiten": False}, {"k": 1}])
def test_other_entropies(settings):
    fit = estimator(m=40, target_ess=1500, **settings).fit(normal_batch, OBSERVED, PRIOR)
    assert_matches(fit, "mu", EXACT, 0.0, 0.06)


def test_the_entropy_tilts_the_published_posterior_only():
    """A variance from n = 20 values: the published mean lies a third of an sd too high."""

    def simulator(variance, rng, n_replicates):
        return variance * rng.chisquare(20, n_replicates) / 20

    grid = np.linspace(0.01, 10, 2000)
    exact = on_grid(grid, -10 * np.log(grid) - 10 * 4 / grid)
    for calibrate, shift in ((False, 0.33), (True, 0.0)):
        fit = estimator(summaries=None, m=50, calibrate=calibrate, target_ess=4000)
        row = fit.fit(simulator, 4.0, {"variance": stats.uniform(0, 10)}).summary()
        offset = (row["mean"].item() - exact.mean()) / exact.std()
        assert offset == pytest.approx(shift, abs=0.06 + 4 / np.sqrt(4000))
        assert row["sd"].item() == pytest.approx(exact.std(), rel=0.1 + 4 / np.sqrt(4000))


@pytest.mark.parametrize("residual", [0.0, 3.0])
def test_calibration_holds_for_central_and_outlying_data(residual):
    """Four summaries of one parameter, where a single stretch would be too wide or too narrow."""

    def simulator(mu, rng, n_replicates):
        return rng.normal(mu, 1, (n_replicates, 4))

    observed = residual * np.array([0.5, -0.5, 0.5, -0.5])
    fit = estimator(summaries=None, calibrate=True, target_ess=1500)
    fit.fit(simulator, observed, {"mu": stats.uniform(-10, 20)})
    assert_matches(fit, "mu", stats.norm(0, 0.5), 0.0, 0.04)


def test_calibration_holds_where_the_spread_of_many_summaries_is_a_parameter():
    def simulator(sd, rng, n_replicates):
        return sd * np.sqrt(rng.chisquare(20, (n_replicates, 5)) / 20)

    observed = np.sqrt(stats.chi2(20).ppf([0.1, 0.3, 0.5, 0.7, 0.9]) / 20)
    grid = np.linspace(0.3, 3, 2000)
    exact = on_grid(grid, -100 * np.log(grid) - 10 * np.sum(observed**2) / grid**2)
    fit = estimator(summaries=None, calibrate=True, target_ess=1500)
    assert_matches(fit.fit(simulator, observed, {"sd": stats.uniform(0, 3)}), "sd", exact, 0.1, 0.1)


def test_an_ignored_parameter_gets_its_prior_back(route):
    prior = PRIOR | {"idle": stats.gamma(3, scale=2)}
    fit = estimator(route, target_ess=800).fit(
        lambda mu, idle, rng, n_replicates: normal_batch(mu, rng, n_replicates), OBSERVED, prior
    )
    assert_matches(fit, "idle", prior["idle"])
    assert_matches(fit, "mu", EXACT, 0.0, 0.08)


def test_the_units_of_a_summary_change_nothing(route):
    def fit(scale):
        branches = [("mean", Moments((1,))), ("median", [Quantiles(0.5), lambda x: scale * x])]
        options = {} if route in ("rejection", "synthetic") else {"calibrate": True}
        unfitted = quick(route, SummaryPipeline(branches), **options)
        return unfitted.fit(normal_batch, OBSERVED, PRIOR).posterior_["mu"]

    np.testing.assert_allclose(fit(1e9), fit(1.0), rtol=1e-6)


def test_short_intervals_warn_and_the_report_says_so():
    def simulator(mu, rng, n_replicates):
        return rng.normal(mu, 1, (n_replicates, 4))

    with pytest.warns(CoverageWarning, match=r"about 82%.*calibrate=True"):
        fit = quick(summaries=None).fit(simulator, np.zeros(4), PRIOR)
    assert fit.diagnostics_["expected_coverage"] == pytest.approx(0.82, abs=0.01)
    assert "cover about 82%" in str(fit)


def test_a_strong_tilt_warns_unless_calibrated():
    def simulator(log_sd, rng, n_replicates):
        return rng.normal(0, np.exp(log_sd), n_replicates)

    with pytest.warns(CoverageWarning, match=r"pulls log_sd.*calibrate=True"):
        estimator(summaries=None).fit(simulator, 0.0, {"log_sd": stats.norm()})
    fit = estimator(summaries=None, calibrate=True).fit(simulator, 0.0, {"log_sd": stats.norm()})
    assert_matches(fit, "log_sd", stats.norm(-1, 1))


def test_only_a_sum_is_identified(method):
    def simulator(a, b, rng, n_replicates):
        return rng.normal(a + b, 0.01, n_replicates)

    fit = estimator(method, None).fit(simulator, 1.0, {"a": stats.norm(), "b": stats.norm()})
    assert_matches(fit, "a", stats.norm(0.5, 0.5**0.5))
    assert (fit.posterior_["a"] + fit.posterior_["b"]).std() == pytest.approx(0.01, rel=0.25)


def test_adjusted_draws_stay_inside_the_prior():
    def simulator(p, rng, n_replicates):
        return rng.normal(p, 0.05, n_replicates)

    fit = estimator("rejection", None, tolerance=0.3, random_state=SEED)
    draws = fit.fit(simulator, -0.05, {"p": stats.uniform()}).posterior_["p"]
    assert draws.size == 6000
    assert 0 < draws.min() < draws.max() < 1
