"""``python -m abcel_models NAME --forecast N``."""

import numpy as np
import pandas as pd
import pytest

import abcel
import abcel_models
from abcel.plots import SeriesDisplay
from abcel_models.command.forecast import running_on
from abcel_models.command.options import SERIES
from abcel_models.command.run import main
from tests.problems import SEED


def test_a_forecast_is_printed_saved_and_drawn(tmp_path, monkeypatch, capsys):
    plt = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    values = abcel_models.arch(n=60).simulate(0)
    values[-1] = 3.0
    np.savetxt("x.txt", values)
    fixed = "--prior alpha0=2,4 --prior alpha1=0.5"
    command = f"arch --data x.txt {fixed} --simulations 500 --seed {SEED} --forecast 2"
    assert main(f"{command} --save x.nc --plot x.png".split()) == 0
    saved = abcel.load("x.nc")
    paths = saved["predictions"]["data"].values[0]
    assert (paths[:, :60] == values).all() and (tmp_path / "x.png").exists()
    sd = np.sqrt(saved["posterior"]["alpha0"].mean().item() + 0.5 * 3**2)
    assert abs(paths[:, 60].mean()) < 0.25 * sd and abs(paths[:, 60].std() / sd - 1) < 0.2
    first = capsys.readouterr().out.partition("95%\n")[2].split()[:6]
    ends = np.quantile(paths[:, 60], [0.05, 0.25, 0.5, 0.75, 0.95])
    assert [*map(float, first)] == pytest.approx([1, *ends], abs=0.03)
    assert SeriesDisplay.from_estimator(saved).forecast.shape == (4000, 1, 1, 62)
    plt.close("all")


@pytest.mark.parametrize("name", SERIES)
def test_each_series_runs_on(name):
    model = getattr(abcel_models, name)()
    longer = running_on(model, None, 3, 0)
    seen = model.simulate(0) if model.observed is None else model.observed
    np.testing.assert_array_equal(longer.observed, [*seen, *[np.nan] * 3])
    assert longer.n == model.n + 3


@pytest.mark.parametrize("step", ["D", "W", "MS", "ME", "QE", "YS", None])
def test_the_times_go_on(step):
    times = pd.date_range("2023-11-01", periods=7, freq=step) if step else pd.Index(range(3, 17, 2))
    model = abcel_models.sir(pd.Series([1, 2, 4, 8], times[:4]), 100)
    assert list(running_on(model, None, 3, 0).observed.index) == list(times)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("g_and_k --forecast 3", "applies only to a series: sir"),
        ("table --forecast 3", "applies only to a series"),
        ("arch --forecast 3 --method abcel", "needs --method recycled"),
        *[(f"sir --forecast {n}", "from 1 to 500") for n in ("0", "-2", "1.5", "week", "501")],
    ],
)
def test_mistakes(command, message, capsys):
    with pytest.raises(SystemExit):
        main(command.split())
    assert message in capsys.readouterr().err
