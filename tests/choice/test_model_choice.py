"""ModelChoice against exact probabilities."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import abcel
from abcel import (
    CoverageWarning,
    Independent,
    InputError,
    LearnedSummaries,
    MisfitWarning,
    ModelChoice,
    SimulatorWarning,
)
from abcel.choice.confusion import overconfidence, tabulate
from tests.problems import SEED, Counted, quietly
from tests.studies import choice as families


def chooser(summaries=None, n_simulations=1000, **settings):
    return ModelChoice(summaries, n_simulations, random_state=SEED, **settings)


def assert_exact(choice, log_evidences, most=0.35):
    """Hold each log Bayes factor to four of its own standard errors, which must be small."""
    table = choice.summary()
    errors = table["log_bayes_factor_se"].values
    exact = np.array(log_evidences) - np.array(log_evidences)[errors.argmin()]
    assert errors.max() < most
    assert (np.abs(table["log_bayes_factor"] - exact) <= 4 * errors).all(), (table, exact)
    np.testing.assert_allclose(choice.probabilities_.sum(), 1)


@cache
def nested():
    models, summaries, _, datasets = families.nested()
    return chooser(summaries, 1500).fit(models, datasets[1])


def test_nested_means():
    _, _, evidences, datasets = families.nested()
    assert_exact(nested(), evidences(datasets[1]), 0.2)
    factor = nested().bayes_factors_.sel(model="zero", against="free")
    assert nested().probabilities_.sel(model="zero") == pytest.approx(factor / (1 + factor))
    assert list(nested().fits_["free"].posterior_) == ["mu"]


@pytest.mark.parametrize(("family", "number"), [("counts", 1), ("whole", 1)])
def test_other_families(family, number):
    models, summaries, evidences, datasets = families.FAMILIES[family]()
    models = dict(list(models.items())[-2:])
    choice = chooser(summaries, 2000).fit(models, datasets[number])
    assert_exact(choice, evidences(datasets[number])[-2:])


def one(mu, rng):
    return rng.normal(mu, 1)


def test_independent_data_sets_and_a_model_prior():
    data = stats.norm(0.7, 1).ppf(np.linspace(0.1, 0.9, 6))
    models = {"zero": (lambda rng: one(0, rng), {}), "free": (one, {"mu": stats.norm()})}
    choice = chooser(None, 2000, model_prior={"free": 1, "zero": 3}).fit(models, Independent(data))
    exact = [stats.norm(0, np.sqrt(v + 1 / 6)).logpdf(0.7) for v in (0, 1)]
    assert_exact(choice, exact)
    logs = choice.summary()["log_bayes_factor"].values
    np.testing.assert_allclose(choice.probabilities_, special.softmax(logs + np.log([3, 1])))
    with pytest.raises(InputError, match="refit=True"):
        choice.confusion()


def test_failures_count_against_a_model_and_labels_are_aligned():
    def steady(mu, rng):
        return {"x": rng.normal(mu, 1), "y": rng.normal(5, 1)}

    def flaky(mu, rng):
        return {"y": rng.normal(5, 1), "x": rng.normal(mu, 1) if rng.random() < 0.4 else np.nan}

    models = {f.__name__: (f, {"mu": stats.norm()}) for f in (steady, flaky)}
    assert_exact(quietly(chooser().fit, models, {"x": 0.5, "y": 5.5}), np.log([1, 0.4]))


def test_models_out_of_reach_do_not_stop_the_others():
    models = {
        "broken": (lambda mu, rng: np.nan, {"mu": stats.norm()}),
        "far": (one, {"mu": stats.uniform(100, 1)}),
        "near": (one, {"mu": stats.norm()}),
    }
    with pytest.warns(SimulatorWarning, match="'broken' gave no data"):
        choice = chooser(None, 400).fit(models, 0.3)
    assert choice.probabilities_.values.tolist() == [0, 0, 1]
    assert "'far' cannot reach the data" in str(choice)
    assert choice.confusion(40).values[1:, 1:].tolist() == [[1, 0], [0, 1]]
    assert set(choice.predict(20)["model"].values) == {"near"}


def test_no_model_fits():
    def pair(mu, rng, gap=0):
        return rng.normal([mu, mu + gap], 1)

    models = {"same": (pair, {"mu": stats.norm()}), "apart": (pair, {"mu": stats.norm(), "gap": 1})}
    with pytest.warns(MisfitWarning, match="No model fits"):
        chooser(None, 1500).fit(models, [-4.0, 4.0])


def test_summaries_that_cannot_tell_the_models_apart():
    models, _, _, datasets = families.counts()
    with pytest.warns(CoverageWarning, match="cannot tell"):
        chooser(np.sum).fit(models, datasets[0])


def test_confusion_is_that_of_the_exact_rule():
    table = nested().confusion(details=True)
    small, large = np.sqrt([1 / 20, 21 / 20])
    cut = np.sqrt(2 * np.log(large / small) / (small**-2 - large**-2))
    exact = 2 * special.ndtr(cut / np.array([small, large])) - 1
    # The classifier's own cut has an error too, of about that size.
    assert np.abs(table["confusion"][:, 0] - exact).max() < 4 * np.sqrt(2 * 0.25 / 1000)
    assert (abs(table["right"] - table["stated"]) < 4 * table["right_se"]).all()
    assert table["band_count"].sum() == 2000


def test_overconfidence_is_seen():
    rng = np.random.default_rng(SEED)
    x = rng.normal([[-0.5], [0.5]], 1, (2, 1000))
    logs, prior = np.stack([-x / 2, x / 2], axis=-1), np.array([0.5, 0.5])
    with np.errstate(all="ignore"):
        honest, bold = (tabulate(c * logs, prior, ["a", "b"], rng) for c in (1, 3))
    assert overconfidence(honest) is None and "were right" in overconfidence(bold)


def test_confusion_by_refitting():
    models = {name: (one, {"mu": stats.norm(mean)}) for name, mean in (("low", -9), ("high", 9))}
    table = quietly(chooser(None, 150).fit, models, 9.0).confusion(1, refit=True)
    assert table.values.tolist() == [[1, 0], [0, 1]]


def test_predictions_are_averaged():
    predicted, share = nested().predict(2000), nested().probabilities_.sel(model="free").item()
    assert (predicted["model"] == "free").mean() == pytest.approx(share, abs=1e-3)
    means = predicted["data"].mean("data_dim_0").groupby("model").mean(...)
    assert means.sel(model=["zero", "free"]).values == pytest.approx([0, 0.38], abs=0.05)


def test_files_and_pickles(tmp_path):
    nested().save(tmp_path / "choice.nc")
    tree = abcel.load(tmp_path / "choice.nc")
    xr.testing.assert_identical(tree["comparison"].to_dataset(), nested().summary())
    xr.testing.assert_equal(
        tree["fits/free/posterior"].to_dataset(), nested().fits_["free"].posterior_
    )
    copy = pickle.loads(pickle.dumps(nested()))
    assert str(copy) == str(nested()) and copy.predict(9).identical(nested().predict(9))


def test_a_checkpoint_resumes_on_any_number_of_workers(tmp_path):
    def fit(simulator, **settings):
        models = {"a/b": (simulator, {"mu": stats.norm()}), "..": (simulator, {"mu": 0})}
        estimator = chooser(np.mean, 300, n_jobs=settings.pop("n_jobs", None))
        return quietly(estimator.fit, models, np.full(100, 0.2), **settings)

    with pytest.raises(KeyboardInterrupt):
        fit(Counted(450), checkpoint=tmp_path / "run")
    resumed = fit(simulator := Counted(), checkpoint=tmp_path / "run")
    assert simulator.count < 175 + 2 * 16  # each checkpoint has some made again, as a check
    xr.testing.assert_identical(resumed.summary(), fit(Counted(), n_jobs=2).summary())
    resumed.save(tmp_path / "choice.nc")
    assert list(abcel.load(tmp_path / "choice.nc")["fits"]) == ["a%2Fb", "%2E."]


@pytest.mark.parametrize(
    ("second", "settings", "message"),
    [
        (None, {}, "two or more"),
        (one, {}, "simulator, prior"),
        ((one, {"nu": stats.norm()}), {}, "model 'second'"),
        ((lambda rng: pd.Series(rng.normal(size=3)), {}), {}, "shape"),
        ((one, {"mu": 0}), {"model_prior": {"first": 1}}, "model_prior"),
        ((one, {"mu": 0}), {"summaries": LearnedSummaries()}, "learn from simulations"),
    ],
)
def test_bad_input_is_refused_before_any_run(second, settings, message):
    simulator = Counted()
    models = {"first": (simulator, {"mu": stats.norm()})} | ({"second": second} if second else {})
    with pytest.raises(abcel.ABCelError, match=message):
        chooser(**settings).fit(models, np.zeros(100))
    assert simulator.count < 20
