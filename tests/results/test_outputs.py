import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from abcel import InputError, MissingExtraError
from tests.problems import EXACT, OBSERVED, PRIOR, estimator, normal_batch, normal_mean, quick


@pytest.fixture(scope="module")
def fit():
    observed = xr.DataArray(OBSERVED, {"day": pd.date_range("2020-01-01", periods=100)})
    return estimator("adaptive").fit(normal_batch, observed, PRIOR)


def test_the_contract(method):
    fit = quick(method).fit(normal_batch, OBSERVED, PRIOR)
    assert fit.posterior_["mu"].dims == fit.sample_stats_["accepted"].dims == ("chain", "draw")
    table = fit.summary(0.9)
    assert list(table) == ["mean", "sd", "lower", "median", "upper", "ess", "r_hat", "mcse", "mode"]
    assert table["lower"].sel(parameter="mu") == pytest.approx(
        np.quantile(fit.posterior_["mu"], 0.05)
    )
    assert fit.observed_summaries_.sel(summary="mean") == pytest.approx(0.3)
    assert fit.sample(5000)["mu"].isin(fit.posterior_["mu"]).sum() == 5000
    assert fit.predict(24)["data"].shape[2:] == (100,)


@pytest.mark.parametrize("calibrate", [False, True])
def test_lp_is_the_prior_plus_the_two_terms(sampler, calibrate):
    fit = quick(sampler, calibrate=calibrate).fit(normal_batch, OBSERVED, PRIOR)
    terms = fit.sample_stats_
    total = terms["mean_log_weight"] + (-1 if calibrate else 1) * terms["entropy"]
    np.testing.assert_allclose(terms["log_likelihood_estimate"], total)
    np.testing.assert_allclose(terms["lp"], total + stats.norm.logpdf(fit.posterior_["mu"]))
    assert terms["entropy"].mean() == pytest.approx(stats.norm(0, 0.1).entropy(), abs=0.3)


def test_the_weighted_draws_are_kept():
    fit = estimator().fit(normal_batch, OBSERVED, PRIOR)
    weighted = fit.weighted_posterior_["mu"]
    assert fit.posterior_.sizes["chain"] == 1
    assert weighted.weighted(weighted["draw_weight"]).mean() == pytest.approx(
        fit.posterior_["mu"].mean().item(), abs=fit.summary()["mcse"].item()
    )


def test_predictions_carry_the_coordinates_and_both_kinds_of_spread(fit):
    predicted = fit.predict(2000)
    assert predicted["data"].dims == ("chain", "draw", "day")
    assert predicted["day"][0] == np.datetime64("2020-01-01")
    np.testing.assert_allclose(predicted["data"].mean("day"), predicted["summaries"][..., 0])
    noise = predicted["summaries"].sel(summary="mean") - fit.posterior_["mu"]
    assert noise.std() == pytest.approx(0.1, rel=4 / np.sqrt(2 * noise.size))
    xr.testing.assert_identical(predicted, fit.predict(2000))
    assert not predicted.equals(fit.predict(2000, random_state=12345))


def test_the_log_posterior_follows_the_exact_one():
    fit = quick(summaries=None, calibrate=True).fit(normal_mean, 0.3, {"mu": stats.norm()})
    grid = np.array([0.15, 0.3, 0.45, 3.0])
    result = fit.log_posterior(grid, 3000)
    assert result["lp"].dims == ("mu", "repeat")
    gaps = result["log_posterior"][:3] - EXACT.logpdf(grid[:3])
    assert np.ptp(gaps.values) < 0.15
    assert result["feasible_share"].values[[1, 3]].tolist() == [1, 0]
    with pytest.raises(InputError, match="grid must map"):
        fit.log_posterior({"nu": grid})


def test_replicates(fit):
    cloud = fit.replicates({"mu": 2.0})
    assert cloud.sizes == {"replicate": 25, "summary": 1}
    assert cloud.mean() == pytest.approx(2, abs=4 * 0.1 / 5)


def test_arviz(fit):
    arviz = pytest.importorskip("arviz")
    groups = set(fit.to_datatree().children)
    assert {"posterior", "sample_stats", "prior", "posterior_predictive", "observed_data"} <= groups
    assert "log_likelihood" not in groups
    table = arviz.summary(fit.to_arviz(), round_to="none")
    assert table.loc["mu", "ess_bulk"] == pytest.approx(fit.summary()["ess"].item(), rel=1e-6)
    assert table.loc["mu", "mean"] == pytest.approx(fit.summary()["mean"].item())
    assert arviz.plot_trace(fit.to_arviz()) is not None


def test_a_missing_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(MissingExtraError, match=r"abcel\[arviz\]"):
        fit.to_arviz()
