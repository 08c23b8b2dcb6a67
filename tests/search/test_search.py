from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcel_models
from abcel import InputError, MisfitWarning, Moments, SupportError
from tests.problems import (
    OBSERVED,
    PRIOR,
    SEED,
    Counted,
    assert_matches,
    estimator,
    normal_batch,
    normal_mean,
    quick,
)

RATES = Path(__file__).parents[3] / "shared" / "data" / "usd_cad_daily.csv"


def test_a_needle_in_a_wide_prior():
    def simulator(a, b, c, rng, n_replicates):
        return rng.normal([a, a + b, c], 1e-3, (n_replicates, 3))

    prior = dict.fromkeys("abc", stats.uniform(-1000, 2000))
    fit = estimator(summaries=None, calibrate=True).fit(simulator, [700.0, 0.0, 999.0], prior)
    assert_matches(fit, "b", stats.norm(-700, 2**0.5 * 1e-3), 0.0, 0.03)
    assert fit.n_simulations_ < 150_000


def test_data_in_the_tail_of_the_prior(sampler):
    fit = estimator(sampler, None, calibrate=True).fit(normal_mean, 5.0, PRIOR)
    assert_matches(fit, "mu", stats.norm(500 / 101, 101**-0.5), 0.05, 0.05)


def test_data_beyond_the_prior_name_the_summary(method):
    simulator = Counted()
    with pytest.raises(SupportError, match=r"'mean' is 50\.3.*Widen"):
        estimator(method).fit(simulator, OBSERVED + 50, {"mu": stats.uniform(0, 1)})
    assert simulator.count < 50_000


@pytest.mark.parametrize("method", ["calibrated", "adaptive", "synthetic", "rejection"])
def test_a_variance_that_the_model_cannot_give_is_named(method):
    options = {"method": "importance", "calibrate": True} if method == "calibrated" else {}
    fit = estimator(**{"method": method} | options, summaries=Moments((1, 2)))
    with pytest.raises(SupportError, match="'variance' is") as caught:
        fit.fit(normal_batch, 2 * OBSERVED, PRIOR)
    assert "'mean'" not in str(caught.value)


def test_summaries_that_conflict_are_named_together():
    def simulator(mu, other, rng, n_replicates):
        return rng.normal([mu, mu, other], 0.1, (n_replicates, 3))

    prior = PRIOR | {"other": stats.norm()}
    fit = estimator(summaries=None, calibrate=True, target_ess=60)
    with pytest.warns(MisfitWarning, match=r"\['a', 'b'\] together"):
        fit.fit(simulator, pd.Series({"a": -0.28, "b": 0.28, "c": 0.0}), prior)
    assert fit.criticism_["suspect"].values.tolist() == [True, True, False]
    assert fit.criticism_["tail_probability"][2] > 0.5


@pytest.mark.parametrize(
    ("initial", "error", "message"),
    [
        ({"mu": 3.0}, InputError, "prior is zero"),
        ({"nu": 0.5}, InputError, "must give the parameters"),
        ([0.5], TypeError, "must map"),
    ],
)
def test_a_bad_initial(initial, error, message):
    with pytest.raises(error, match=message):
        quick().fit(normal_batch, OBSERVED, {"mu": stats.uniform()}, initial=initial)


@pytest.mark.skipif(not RATES.exists(), reason="the exchange rates are not shipped")
class TestExchangeRates:
    def fit(self, **settings):
        rates = pd.read_csv(RATES).iloc[:, -1].dropna()
        prior = {"A": stats.uniform(-5, 10), "B": stats.uniform(0, 10)}
        prior |= {"g": stats.uniform(-5, 10), "k": stats.uniform(0, 10)}
        model = abcel_models.g_and_k(summaries="octiles")
        returns = 100 * np.log(rates).diff().dropna()
        return model.fit(returns, prior=prior, random_state=SEED, **settings)

    def test_calibrated(self):
        fit = self.fit(calibrate=True, sampler="importance", target_ess=150)
        reference = zip((-0.028, 0.60, 0.03, 0.20), (0.022, 0.035, 0.075, 0.066), strict=True)
        for name, (mean, sd) in zip("ABgk", reference, strict=True):
            assert_matches(fit, name, stats.norm(mean, sd), 0.3, 0.1)

    def test_as_published_there_is_no_support(self):
        with pytest.raises(SupportError, match=r"calibrate=True.*larger m"):
            self.fit(m=40)
