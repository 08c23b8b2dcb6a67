import sys

import numpy as np
import pytest
from scipy import stats

import abcel
from abcel import InputError, InputTypeError, MissingExtraError, check_coverage, plots
from abcel.plots.draws import density
from tests.problems import PRIOR, SEED, normal_mean, quick
from tests.studies import joint

plt = pytest.importorskip("matplotlib.pyplot")


def simulator(n, effects, rng, n_replicates):
    return rng.normal([n, *effects], [2, 0.1, 0.1], (n_replicates, 3))


@pytest.fixture(scope="module")
def fit():
    prior = {"n": stats.poisson(20), "effects": stats.norm([0, 0], 1)}
    return quick("adaptive", None, calibrate=True).fit(simulator, [20, 1, -1], prior)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        (plots.MarginalsDisplay, (3,)),
        (plots.QQDisplay, (3,)),
        (plots.PairsDisplay, (3, 3)),
        (plots.TraceDisplay, (3, 1)),
        (plots.PredictiveDisplay, (3,)),
        (plots.ReplicatesDisplay, (2, 2)),
    ],
)
def test_displays_take_and_return_axes(fit, kind, shape):
    display = kind.from_estimator(fit)
    display.figure_.canvas.draw()
    assert display.axes_.shape == shape
    figure, axes = plt.subplots(*shape)
    assert display.plot(axes).figure_ is figure
    assert display.ax_.has_data()
    with pytest.raises(InputError, match="matplotlib Axes"):
        display.plot(display.ax_)


def test_marginals_show_each_fit_over_the_prior(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    fits = {"fresh": fit, "loaded": abcel.load(tmp_path / "fit.nc")}
    display = plots.MarginalsDisplay.from_estimator(
        fits, parameters="effects", truth={"effects": [1, -1]}
    )
    assert display.ax_.get_legend_handles_labels()[1] == ["fresh", "loaded", "truth", "prior"]
    x, y = display.axes_[1].lines[0].get_data()
    assert np.average(x, weights=y) == pytest.approx(fit.summary()["mean"][2].item(), abs=0.02)
    assert display.axes_[1].lines[2].get_xdata()[0] == -1
    with pytest.raises(InputError, match="must name some of"):
        plots.MarginalsDisplay.from_estimator(fit, parameters=["mu"])


def test_densities_keep_bounds_modes_and_integers():
    rng = np.random.default_rng(SEED)
    np.testing.assert_allclose(density(rng.random(20_000))[1], 1, atol=0.15)
    modes = rng.choice([-2, 2], 20_000) + rng.normal(0, 0.03, 20_000)
    assert density(modes)[1].max() == pytest.approx(stats.norm(0, 0.03).pdf(0) / 2, rel=0.1)
    x, y = density(np.repeat([3, 4], [25, 75]))
    assert np.interp([3, 4], x, y).tolist() == [0.25, 0.75]


def test_the_log_posterior_and_its_band(fit):
    display = plots.LogPosteriorDisplay.from_estimator(
        fit, {"effects[0]": np.linspace(0, 2, 11)}, n_repeats=30
    )
    x, y = display.ax_.lines[0].get_data()
    assert (x[y.argmax()], y.max(), y[0]) == (1, 0, -np.inf)
    assert len(display.ax_.collections) == 1
    with pytest.raises(InputError, match="one parameter"):
        plots.LogPosteriorDisplay.from_estimator(fit, {"n": [1, 2], "effects[0]": [1]}, n_repeats=1)
    with pytest.raises(InputTypeError, match="simulates"):
        plots.ReplicatesDisplay.from_estimator(fit.to_datatree())


def test_coverage():
    result = check_coverage(quick(summaries=None), normal_mean, PRIOR, n_repeats=6)
    x, y = plots.CoverageDisplay.from_result(result).ax_.lines[-1].get_data()
    np.testing.assert_allclose(np.interp(result["level"], x, x + y), result["coverage"][0])


def test_joint_coverage():
    space, rng = joint.normal_space(3), np.random.default_rng(0)
    result = joint.tallied(space, joint.scored(space, rng, *joint.FAULTY["thick"], n=20))
    show = plots.CoverageDisplay.from_result
    axes = show(result).axes_
    assert axes[-1].get_title() == "joint: correlation, worst of 3"
    x, y = axes[5].lines[-1].get_data()
    below = result["joint_rank"].sel(test="thickness").values[:, None] <= x
    np.testing.assert_allclose(x + y, below.mean(axis=0))
    assert show(result, ax=axes).joint_ranks is not None
    assert show(result, ax=axes[:3]).joint_ranks is None
    assert show(result, parameters="x[0]").axes_.shape == (1,)
    assert show(result.drop_dims("test").drop_vars("joint_pair")).axes_.shape == (3,)


def test_a_missing_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(MissingExtraError, match=r"abcel\[plot\]"):
        plots.MarginalsDisplay.from_estimator(fit)
