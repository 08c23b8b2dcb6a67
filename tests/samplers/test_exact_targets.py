"""The samplers on targets that are known exactly, so that all error is Monte Carlo error."""

import numpy as np
import pytest
from scipy import stats

from abcel import ConvergenceWarning, SyntheticLikelihood
from abcel.estimators.replicated import Method
from abcel.likelihoods import FEASIBLE, INFEASIBLE
from tests.problems import SEED, assert_matches, assert_share, estimator, on_grid

WINDOW = 0.5


class Windowed(SyntheticLikelihood):
    """The share of replicates near the data: unbiased, noisy, and often zero."""

    def _method(self, observed):
        def likelihood(cloud, rng):
            share = (np.abs(cloud - observed) < WINDOW).all(axis=1).mean()
            return (np.log(share), 0.0, FEASIBLE) if share else (-np.inf, np.nan, INFEASIBLE)

        return Method(likelihood, {"m": self.m}, "", {})


def log_window(distance):
    return np.log(stats.norm.cdf(WINDOW - distance) - stats.norm.cdf(-WINDOW - distance) + 1e-300)


def test_a_skewed_target(sampler):
    def simulator(a, rng, n_replicates):
        return rng.normal(3 * np.log(a), 1, n_replicates)

    prior = stats.gamma(2)
    fit = Windowed(m=5, sampler=sampler, target_ess=2500, random_state=SEED)
    fit.fit(simulator, 0.0, {"a": prior})
    grid = np.linspace(0.001, 12, 4000)
    log_posterior = prior.logpdf(grid) + log_window(np.abs(3 * np.log(grid)))
    assert_matches(fit, "a", on_grid(grid, log_posterior))
    for wrong in (log_posterior - np.log(grid), 2 * log_posterior):  # a lost Jacobian; too narrow
        with pytest.raises(AssertionError):
            assert_matches(fit, "a", on_grid(grid, wrong))


@pytest.mark.parametrize(
    "sampler", ["adaptive", "importance", pytest.param("emcee", marks=pytest.mark.study)]
)
def test_a_curved_ridge(sampler):
    def simulator(a, b, rng, n_replicates):
        return rng.normal(5 * (b - a * a), 1, n_replicates)

    fit = Windowed(m=20, sampler=sampler, target_ess=600, random_state=SEED)
    fit.fit(simulator, 0.0, {"a": stats.norm(), "b": stats.norm(1, 1)})
    grid = np.linspace(-5, 7, 900)
    a, b = np.meshgrid(grid, grid, indexing="ij")
    joint = np.exp(-(a**2 + (b - 1) ** 2) / 2 + log_window(5 * np.abs(b - a * a)))
    assert_matches(fit, "a", on_grid(grid, np.log(joint.sum(axis=1))))
    assert_matches(fit, "b", on_grid(grid, np.log(joint.sum(axis=0))))


def test_a_chain_keeps_its_estimate_until_it_moves():
    fit = Windowed(m=5, target_ess=50, random_state=SEED)
    fit.fit(lambda a, rng: rng.normal(a), 0.0, {"a": stats.norm(0, 3)})
    stayed = fit.posterior_["a"].diff("draw") == 0
    assert 0.2 < stayed.mean() < 0.95
    assert (fit.sample_stats_["lp"].diff("draw").values[stayed] == 0).all()
    np.testing.assert_array_equal(fit.sample_stats_["accepted"][:, 1:], ~stayed)


def square(mu, rng, n_replicates):
    return rng.normal(mu**2, 0.1, n_replicates)


@pytest.mark.parametrize("centre", [0.0, 1.0])
def test_importance_weighs_separate_modes(centre):
    prior = stats.norm(centre, 2)
    fit = estimator(summaries=None, target_ess=1500).fit(square, 4.0, {"mu": prior})
    assert_share(fit, fit.posterior_["mu"] > 0, prior.pdf(2) / (prior.pdf(2) + prior.pdf(-2)))
    assert abs(fit.posterior_["mu"]).std() == pytest.approx(0.025, rel=0.15)
    assert fit.diagnostics_["n_modes"] == 2


def test_importance_keeps_a_grid_of_modes():
    def simulator(a, b, rng, n_replicates):
        return rng.normal([a * a, np.sin(b)], 0.05, (n_replicates, 2))

    prior = {"a": stats.uniform(-3, 6), "b": stats.uniform(-1, 3 * np.pi)}
    fit = estimator(summaries=None, calibrate=True, target_ess=1000)
    draws = fit.fit(simulator, [4.0, 0.0], prior).posterior_
    for side in (-1, 1):
        for turn in range(3):
            mode = (np.sign(draws["a"]) == side) & (abs(draws["b"] - turn * np.pi) < 1)
            assert_share(fit, mode, 1 / 6)


def test_importance_keeps_a_whole_ring():
    def simulator(a, b, rng, n_replicates):
        return rng.normal(np.hypot(a, b), 0.02, n_replicates)

    fit = estimator(summaries=None).fit(simulator, 2.0, dict.fromkeys("ab", stats.uniform(-5, 10)))
    sectors = np.arctan2(fit.posterior_["a"], fit.posterior_["b"]) // (np.pi / 3)
    for sector in range(-3, 3):
        assert_share(fit, sectors == sector, 1 / 6)


@pytest.mark.parametrize("sampler", ["adaptive", "emcee"])
def test_chains_in_different_modes_warn(sampler):
    with pytest.warns(ConvergenceWarning, match="modes.*importance"):
        estimator(sampler, None, target_ess=100).fit(square, 4.0, {"mu": stats.uniform(-5, 10)})


def test_initial_replaces_the_search(sampler):
    fit = estimator(sampler, None).fit(square, 4.0, {"mu": stats.norm(0, 3)}, initial={"mu": -2.1})
    assert_matches(fit, "mu", stats.norm(-2, 0.025), 0.1, 0.1)


def test_importance_is_not_too_narrow_with_many_parameters():
    class Exact(Windowed):
        def _method(self, observed):
            def likelihood(cloud, rng):
                return -0.5 * np.sum(cloud[0] ** 2), 0.0, FEASIBLE

            return Method(likelihood, {"m": self.m}, "", {})

    def simulator(a, rng, n_replicates):
        return rng.normal(a, 0.5, (n_replicates, 14))

    fit = Exact(m=16, sampler="importance", random_state=SEED)
    table = fit.fit(simulator, np.zeros(14), {"a": stats.norm(np.zeros(14), 1)}).summary()
    error = (2 * table["ess"].sum().item()) ** -0.5
    assert table["sd"].mean().item() == pytest.approx((1 + 1 / 1.25) ** -0.5, rel=4 * error)
