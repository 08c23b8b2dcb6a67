"""Small budgets, the emulator's own error, and many parameters."""

import numpy as np
import pytest
from scipy import stats

import abcel
from abcel.recycling.reduction.plane import Plane
from abcel.recycling.teaching import most_instructive
from abcel.recycling.widening import Frame, added_shares
from abcel.samplers.mixture import Mixture
from tests.problems import SEED, assert_near, recycled


def test_a_hundred_simulations_are_audited_and_say_what_more_would_give(tmp_path):
    y, prior = np.linspace(-1, 1, 6), {"mu": stats.norm(np.zeros(6))}
    few, many = (
        recycled(n, n_draws=1000).fit(lambda mu, rng: rng.normal(mu, 0.5), y, prior)
        for n in (100, 2000)
    )
    assert_near(few, 0.8 * y, 0.2**0.5)
    assert few.audit_.sizes["case"] > 50 and few.diagnostics_["n_waves"] > 5
    shares = few.emulator_error_["variance_share"]
    assert 0.3 > shares.mean() > 3 * many.emulator_error_["variance_share"].mean() > 0
    assert ((few.emulator_error_["n_needed"] > 100) == (shares > 0.055)).sum() >= 5
    assert ("emulator's error makes up" in str(few)) == (shares.max() > 0.05)
    few.save(tmp_path / "fit.nc")
    assert abcel.load(tmp_path / "fit.nc")["emulator_error"]["variance_share"].equals(shares)


def test_twins_show_a_small_budget_that_its_noise_is_misfit():
    def simulator(a, b, rng):
        return rng.normal(a + np.sin(40 * np.array([a, b, a + b, a - b])), 0.001)

    with pytest.warns(abcel.ConvergenceWarning, match="its own misfit"):
        recycled(100, n_draws=500).fit(simulator, np.zeros(4), dict.fromkeys("ab", stats.norm()))


def test_a_refit_that_moves_the_posterior_widens_it_that_way():
    points = np.random.default_rng(SEED).normal(size=(4000, 2))
    frame = Frame(points, points, np.ones(2, bool))
    lacking = frame.scatter(0.3 * points[:, 0])
    np.testing.assert_allclose(np.diag(lacking), [0.09 * 0.75, 0.09 * 0.25], 0.15)
    contraction = frame.correction(np.zeros(2), lacking).contraction
    wider = points @ np.linalg.inv(contraction)
    logs = (np.square(points).sum(axis=1) - np.square(wider).sum(axis=1)) / 2
    np.testing.assert_allclose(added_shares(wider, logs), np.diag(lacking / (1 + lacking)), 0.15)


def test_a_curved_ridge_is_tempered_and_not_stretched():
    x, noise = np.random.default_rng(SEED).normal(size=(2, 1000))
    points = np.column_stack([x, x * x + 0.05 * noise])
    own = Frame(points, points, np.ones(2, bool)).correction(np.zeros(2), 0.25 * np.eye(2))
    assert own.power == pytest.approx(0.8) and not own.change.any()


def test_points_are_picked_where_none_were_simulated():
    known, candidates, target = np.random.default_rng(SEED).normal(size=(3, 200, 1))
    cover = Mixture.of([1], [[0.0]], [[[1.0]]])
    picks = most_instructive(candidates, 10, -np.abs(known[:40]), target, cover)
    assert (picks > 0).sum() >= 8 and len(np.unique(picks)) == 10


def _regression(d, n_rows):
    rng = np.random.default_rng(1)
    design = rng.normal(5, 1, (n_rows, d)) * np.geomspace(0.1, 30, d)
    return design, lambda beta, sigma, rng: rng.normal(beta @ design.T, sigma)


def test_a_plane_summarises_its_own_simulations_as_it_does_fresh_ones():
    rng, (_, simulator) = np.random.default_rng(SEED), _regression(14, 1000)
    points = rng.normal(0, 0.3, (400, 14))
    own, fresh = (simulator(points, 1.0, rng) for _ in range(2))
    plane = Plane(own, points, None, own[0])
    basis = np.linalg.qr(np.column_stack([np.ones(400), points]))[0]
    slopes = [basis.T @ summaries for summaries in (plane.summaries, plane(fresh))]
    noise = plane.summaries - basis @ slopes[0]
    assert plane.n_directions >= 12
    assert (slopes[0] - slopes[1]).std() < 1.25 * np.sqrt(2) * noise.std()
    assert (plane(fresh) - basis @ slopes[1]).std() == pytest.approx(noise.std(), 0.06)


def test_many_parameters_on_a_thin_ridge_far_inside_the_prior():
    (design, simulator), rng = _regression(13, 150), np.random.default_rng(2)
    y = simulator(rng.normal(size=13), 0.5, rng)
    prior = {"beta": stats.norm(np.zeros(13), 10), "sigma": stats.loguniform(0.05, 50)}
    fit = recycled(5000, n_draws=2000).fit(simulator, y, prior)
    best, (rest,) = np.linalg.lstsq(design, y, rcond=None)[:2]
    root = np.linalg.cholesky(design.T @ design * (150 - 13 - 2) / rest)
    scores = (
        fit._values()[:, :13] - best
    ) @ root  # the exact posterior is a t, with unit covariance
    error = np.sqrt(150 / fit.diagnostics_["n_used"])
    assert np.abs(scores.mean(axis=0)).max() < 3 * error
    assert np.abs(np.log(np.linalg.eigvalsh(np.cov(scores.T)))).max() / 2 < 1.5 * error
    assert fit.posterior_["sigma"].mean() == pytest.approx(np.sqrt(rest / 137), 0.05)
