"""``infer`` on fits without conditions or groups."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

from abcel import ConvergenceWarning, Independent, InputError, RecycledABCel, SimulatorWarning
from tests.problems import SEED, assert_near, on_grid, quietly
from tests.released.recycled_runs import Counted

PRIOR = {"mu": stats.norm(0, 2)}


def fitted(function, observed, prior=PRIOR, summaries=None, n=1500):
    """Return a fit whose simulator may not be called again."""
    estimator = RecycledABCel(summaries, n, likelihood="mixture", n_draws=1000, random_state=SEED)
    simulator = Counted(function)
    fit = quietly(estimator.fit, simulator, observed, prior)
    simulator.function = None
    return fit


def readings(mu, rng):
    return rng.normal(mu, 1, 8)


def around(mean, n=8):
    return stats.norm(mean).ppf((np.random.default_rng(0).permutation(n) + 0.5) / n)


def assert_normal(fit, values):
    precision = np.isfinite(values).sum() + 1 / 4
    n = fit.diagnostics_["n_stored"] / len(np.atleast_2d(values))  # errors add up over data sets
    assert_near(fit, np.nansum(values) / precision, precision**-0.5, n)


@pytest.fixture(scope="module")
def whole():
    return fitted(readings, around(0.3))


def test_near_data_get_their_posterior_and_the_fit_is_unchanged(whole):
    before = pickle.loads(pickle.dumps(whole))
    other = whole.infer(around(0.7))
    assert_normal(other, around(0.7))
    assert other.n_simulations_ == 0
    xr.testing.assert_identical(whole.to_datatree(), before.to_datatree())
    xr.testing.assert_identical(before.infer(around(0.7)).posterior_, other.posterior_)


def test_gaps_and_several_data_sets(whole):
    values = np.array([around(0.2), around(0.6)])
    values[:, 3] = np.nan
    assert_normal(whole.infer(Independent(list(values))), values)


def test_other_shapes_are_refused(whole):
    with pytest.raises(InputError, match=r"shape \(9,\)"):
        whole.infer(around(0.3, 9))
    with pytest.raises(InputError, match="without conditions or groups"):
        whole.infer(Independent([around(0), around(1)], by=["a", "b"]))


def test_summaries_take_no_gaps_and_warn_of_another_size():
    fit = fitted(readings, around(0.3), summaries=np.mean, n=600)
    with pytest.raises(InputError, match="depend on where the gaps are"):
        fit.infer(np.append(around(0.3, 7), np.nan))
    with pytest.warns(SimulatorWarning, match="observed has length 40"):
        assert_normal(fit.infer(around(0.3, 40)), around(0.3))


def test_distant_data_are_doubted_by_the_fit_and_by_its_copies():
    fit = fitted(lambda mu, rng: rng.normal(mu, 0.03), 0.0, {"mu": stats.uniform(-7, 14)}, n=800)
    for _ in range(2):
        with pytest.warns(ConvergenceWarning, match="away from what was simulated"):
            fit = fit.infer(3.0)
        assert not fit.diagnostics_["converged"]


def test_whole_text_keeps_the_sign_of_its_parameter():
    def answers(mu, rng):
        return np.where(rng.random(30) < special.expit(mu), "yes", "no")

    def of(n_yes, seed):
        return np.where(np.random.default_rng(seed).permutation(30) < n_yes, "yes", "no")

    grid = np.linspace(-4, 4, 801)
    exact = on_grid(grid, PRIOR["mu"].logpdf(grid) + 19 * grid - 30 * np.logaddexp(0, grid))
    other = quietly(fitted(answers, of(18, 0), n=2000).infer, of(19, 1))
    assert_near(other, exact.mean(), exact.std())


def test_text_that_the_fit_never_saw_is_doubted():
    def patient(mu, rng):
        return {"arm": rng.choice(["drug", "placebo"]), "change": rng.normal(mu)}

    fit = fitted(patient, {"arm": "drug", "change": 0.3}, n=600)
    with pytest.warns(SimulatorWarning, match=r"the text \['Drug'\]"):
        fit.infer({"arm": "Drug", "change": 0.3})
