"""What users stored with RecycledABCel and ModelChoice still opens, resumes and proposes."""

import pickle
from functools import partial

import numpy as np
import pytest
import xarray as xr
from sklearn.base import clone

import abcel
from tests.problems import assert_near
from tests.released.classes import assert_plain
from tests.released.recycled_runs import CHOICE, RUNS, Counted, models
from tests.released.runs import SAMPLE

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(params=["0.1-recycled"])
def stored(request, unpack):
    return partial(unpack, request.param)


@pytest.mark.parametrize("name", [*RUNS, "table_alone"])
def test_a_pickle_predicts_and_proposes(name, stored, tmp_path):
    fit, predicted = pickle.loads(stored(f"{name}.pickle").read_bytes())
    saved = abcel.load(stored(f"{name}.nc"))
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_equal(each.posterior_, saved["posterior"].to_dataset())
        if predicted is not None:
            np.testing.assert_allclose(each.predict(8)["summaries"].values, predicted, 1e-6)
        mu, proposed = each.posterior_["mu"].values, each.propose(200)["mu"]
        assert abs(proposed.median() - mu.mean()) < mu.std() < proposed.std() < 4 * mu.std()
        # The curve of a normal posterior, two sds to each side of its peak.
        grid = mu.mean() + mu.std() * np.array([-2, 0, 2])
        curve = each.log_posterior({"mu": grid}, 20)["log_posterior"].values
        assert 1 < curve[1] - curve[[0, 2]].mean() < 3.5
    assert f"{fit.likelihood_} likelihood" in str(fit)
    fit.save(tmp_path / "again.nc")
    assert set(saved.children) <= set(abcel.load(tmp_path / "again.nc").children)
    assert clone(fit).get_params()["n_draws"] == 500


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore::abcel.ConvergenceWarning")  # the runs are short
def test_a_checkpoint_resumes_to_the_saved_posterior(name, stored):
    estimator, function, observed, prior, more = RUNS[name]
    simulator, path = Counted(function), stored(f"{name}.checkpoint")
    fit = clone(estimator).fit(simulator, observed, prior, checkpoint=path, **more)
    table = abcel.load(stored(f"{name}.nc"))["posterior_summary"]
    assert_near(fit, table["mean"].values, table["sd"].values)
    assert simulator.count < 0.3 * estimator.n_simulations
    assert_plain(pickle.dumps(fit))


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore::abcel.ConvergenceWarning")
def test_a_saved_fit_gives_its_simulations_to_a_new_one(name, stored):
    (estimator, _, observed, prior, _), saved = RUNS[name], abcel.load(stored(f"{name}.nc"))
    fit = clone(estimator).fit(None, observed, prior, simulations=saved)
    table = saved["posterior_summary"]
    assert_near(fit, table["mean"].values, table["sd"].values)
    assert saved.as_prior().distributions


def test_a_choice_opens_and_resumes(stored):
    choice, predicted = pickle.loads(stored("choice.pickle").read_bytes())
    saved = abcel.load(stored("choice.nc"))["comparison"]["probability"].values
    np.testing.assert_allclose(choice.predict(8)["summaries"].values, predicted, 1e-6)
    np.testing.assert_array_equal(choice.probabilities_.values, saved)
    assert choice.confusion(100).values.diagonal().min() > 0.6
    assert len(choice.fits_["some"].propose(10)) == 10
    counted = models()
    again = clone(CHOICE).fit(counted, SAMPLE, checkpoint=stored("choice.checkpoints"))
    error = again.summary()["probability_se"].max().item()
    np.testing.assert_allclose(again.probabilities_.values, saved, atol=4 * error)
    assert sum(simulator.count for simulator, _ in counted.values()) < 0.3 * CHOICE.n_simulations
    assert_plain(pickle.dumps(again))


@pytest.mark.parametrize("name", ["table", "trials"])
def test_a_pickle_infers(name, stored):
    fit, _ = pickle.loads(stored(f"{name}.pickle").read_bytes())
    mu = fit.posterior_["mu"].values
    assert_near(fit.infer(RUNS[name][2]), mu.mean(), mu.std())
