"""The displays on rows with conditions and groups."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import abcel
from abcel import Each, Independent, InputError, JointPrior, RecycledABCel, Vectorised, plots
from abcel.plots import ConditionsDisplay, ForestDisplay
from tests.problems import SEED

plt = pytest.importorskip("matplotlib.pyplot")
SITES, ARMS, COST = ["$x_$", "B", "C"], ["$5 or $_", "none"], "from $_ to $"  # none is mathematics


@Vectorised
def patient(b, dose, arm, rng):
    mean = b[:, 0] + b[:, 1] * dose + (arm == ARMS[0])
    return {COST: rng.normal(mean), "word": np.where(rng.normal(mean) > 1, "$a^$", "no")}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(SEED)
    rows = pd.DataFrame({"site": np.repeat(SITES, 8), "dose": rng.random(24), "arm": ARMS * 12})
    return rows.assign(**patient(np.full((24, 2), 0.5), rows["dose"], rows["arm"], rng))


@pytest.fixture(scope="module")
def fit(table):
    prior = JointPrior({"mu": stats.norm([0, 0]), "b": Each(lambda mu: stats.norm(mu, 0.5))})
    observed = Independent(table, given=["dose", "arm"], by="site")
    with warnings.catch_warnings(action="ignore", category=abcel.ABCelWarning):  # a short run
        return RecycledABCel(None, 2500, n_draws=100, random_state=SEED).fit(
            patient, observed, prior
        )


@pytest.fixture(scope="module")
def tree(fit, tmp_path_factory):
    fit.save(path := tmp_path_factory.mktemp("plots") / "fit.nc")
    return abcel.load(path)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def made_up(observed, predicted=None, posterior=None, doubtful=None, **conditions):
    """Build the tree of a fit to rows with one outcome."""
    coords = {name: ("dataset", own) for name, own in conditions.items()} | {"summary": ["y"]}
    dims = ("chain", "draw", "dataset", "summary")
    groups = {
        "posterior": posterior or xr.Dataset({"mu": (dims[:2], [[0.0, 1.0]])}),
        "observed_data": xr.Dataset({"summaries": (dims[2:], observed[:, None])}, coords),
    }
    if predicted is not None:
        own = (*dims[: predicted.ndim + 1], "summary"), predicted[None, ..., None]
        groups["posterior_predictive"] = xr.Dataset({"summaries": own})
    if doubtful is not None:
        groups["doubts"] = doubtful.to_dataset(name="doubtful")
    return xr.DataTree.from_dict(groups)


def texts(labels):
    return [own.get_text().replace(r"\$", "$") for own in labels]


def test_the_forest_has_each_groups_intervals(fit, tree):
    truth = {"b": np.arange(6).reshape(3, 2), "mu": [7, 8]}
    display = ForestDisplay.from_estimator(tree, truth=truth)
    display.figure_.canvas.draw()
    assert [ax.get_xlabel() for ax in display.axes_] == ["b[0]", "b[1]", "population"]
    assert texts(display.ax_.get_yticklabels()) == SITES
    ends = np.array(display.axes_[1].collections[0].get_segments())[1, :, 0]
    expected = fit.summary().sel(parameter="b[B, 1]")
    np.testing.assert_allclose(ends, [expected["lower"], expected["upper"]])
    marks = [next(own for own in ax.lines if own.get_label() == "truth") for ax in display.axes_]
    assert [own.get_xdata().tolist() for own in marks] == [[0, 2, 4], [1, 3, 5], [7, 8]]
    some = ForestDisplay.from_estimator(fit, parameters="b[1]", groups=["C", "B"], ax=plt.gca())
    np.testing.assert_allclose(some.quantiles["b[1]"], display.quantiles["b[1]"][:, [2, 1]])


def test_a_forest_of_many_groups_is_sorted_and_marks_the_doubtful():
    values, flags = np.random.default_rng(SEED).normal(size=2000), np.arange(2000) < 3
    posterior = xr.Dataset({"m": (("chain", "draw", "g"), values + np.c_[-1:2][None])})
    doubtful = xr.DataArray(flags, {"g": np.arange(2000)})
    ax = ForestDisplay.from_estimator(made_up(values, None, posterior, doubtful)).ax_
    x, y = next(own for own in ax.lines if own.get_label() == "doubtful (3)").get_data()
    np.testing.assert_allclose(x, np.sort(values[:3]))
    np.testing.assert_allclose(np.sort(values)[y], x)
    with pytest.raises(InputError, match="Use ForestDisplay"):
        plots.MarginalsDisplay.from_estimator(made_up(values, None, posterior, doubtful))


def test_outcomes_are_counted_by_condition(fit, tree, table):
    display = ConditionsDisplay.from_estimator(fit, conditions="arm", split="word", n_repeats=8)
    display.figure_.canvas.draw()
    assert list(display.bins) == [f"{COST}, with word = $a^$", f"{COST}, with word = no", "word"]
    assert texts(display.axes_[0, 2].get_xticklabels()) == ["$a^$", "no"]
    for arm, counts in pd.crosstab(table["arm"], table["word"]).iterrows():
        *parts, words = display.panels[f"arm = {arm}"]
        assert [own.observed.sum() for own in parts] == words.observed.tolist() == counts.tolist()
        assert [own.predicted.sum() for own in parts] == words.predicted.tolist()
        assert (words.n_observed, words.n_predicted) == (12, 96)
    cases = ConditionsDisplay.from_estimator(tree, outcomes="word").panels
    assert [case.split()[:2] for case in cases] == [["dose", "from"]] * 4 + [["arm", "="]] * 2
    one = ConditionsDisplay.from_estimator(tree, conditions="site", levels="B")
    assert list(one.panels) == ["site = B"]


def test_the_bands_hold_a_right_model_and_miss_a_wrong_one():
    rng, x = np.random.default_rng(SEED), np.arange(4000) % 4
    observed, predicted = rng.poisson(20.0 + 6 * (x == 3)), rng.poisson(20.0, (8, 4000))
    display = ConditionsDisplay.from_estimator(made_up(observed, predicted, x=x))
    assert (np.diff(display.bins["y"].edges) == 1).all()
    missed = [
        sum(len(own.get_xdata()) for own in ax.lines if own.get_label() == "outside the band")
        for ax in display.axes_[:, 0]
    ]
    assert sum(missed[:3]) <= 12 < missed[3]  # of about 35 bins each


def test_rows_that_were_not_repeated_are_left_out_and_counted():
    observed, predicted = np.array([0.0, 1, 1, np.nan]), np.array([[np.nan, 1, 0, 0]] * 2)
    display = ConditionsDisplay.from_estimator(made_up(observed, predicted))
    (panel,) = display.panels["all rows"]
    assert (panel.observed.tolist(), panel.predicted.tolist()) == ([0, 2], [2, 2])
    assert display.ax_.get_title() == "all rows (n = 2 of 4)"


def test_plain_rows_stand_over_all_simulations():
    plain = made_up(np.array([0.0, 1, 1]), np.array([0.0, 0, 0, 1, np.nan]))
    (panel,) = ConditionsDisplay.from_estimator(plain).panels["all rows"]
    assert (panel.observed.tolist(), panel.predicted.tolist()) == ([1, 2], [3, 1])
    with pytest.raises(InputError, match="Use MarginalsDisplay"):
        ForestDisplay.from_estimator(plain)


def test_the_other_displays_take_groups(tree):
    assert plots.TraceDisplay.from_estimator(tree).parameters == ["mu[0]", "mu[1]"]
    assert list(plots.WavesDisplay.from_estimator(tree).values) == ["b[0]", "b[1]"]
    assert plots.AuditDisplay.from_estimator(tree).ax_.get_xlabel() == "rank of b[0]"
    display = plots.MarginalsDisplay.from_estimator(
        {"$_$": tree}, parameters="b[$x_$, 1]", truth={"b": np.arange(6).reshape(3, 2)}
    )
    display.figure_.canvas.draw()
    np.testing.assert_array_equal(display.draws["$_$"]["b[B, 1]"], tree["posterior/b"][:, :, 1, 1])
    assert display.truth["b[B, 1]"] == 3


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (plots.PredictiveDisplay, {}, "Use ConditionsDisplay"),
        (plots.SeriesDisplay, {}, "Use ConditionsDisplay"),
        (plots.StepDisplay, {}, "Use ConditionsDisplay"),
        (plots.ReplicatesDisplay, {}, "Use ConditionsDisplay"),
        (plots.LogPosteriorDisplay, {"grid": {"mu[0]": [0, 1]}}, "ForestDisplay"),
        (ForestDisplay, {"groups": ["D"]}, "groups must be some of"),
        (ForestDisplay, {"truth": {"b": [1, 2]}}, r"shape \(3, 2\)"),
        (ConditionsDisplay, {"conditions": "arms"}, "must name some of"),
        (ConditionsDisplay, {"levels": ["none"]}, "of one condition"),
        (ConditionsDisplay, {"split": COST}, "at most 8 values"),
    ],
)
def test_refusals_name_the_remedy(fit, kind, options, message):
    with pytest.raises(InputError, match=message):
        kind.from_estimator(fit, **options)
