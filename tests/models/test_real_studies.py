"""The epidemic, the toads and the blowflies, and a fit from tables on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import abcel
import abcel_models
from abcel import InputError
from abcel_models.command.run import main
from tests.problems import SEED


@pytest.fixture
def rng():
    return np.random.default_rng(SEED)


def test_the_epidemic_scatters_about_its_equations(rng):
    def slopes(_, y):
        return -1.7 * y[0] * y[1] / 763, 1.7 * y[0] * y[1] / 763 - 0.5 * y[1]

    ill = integrate.solve_ivp(slopes, (0, 14), (762, 1), t_eval=range(1, 15), rtol=1e-8).y[1]
    counts = abcel_models.sir().simulator(1.7, 0.5, 10.0, rng, 4000)
    variance = ill + ill**2 / 10
    assert (abs(counts.mean(axis=0) - ill) < 4.5 * np.sqrt(variance / 4000) + 0.005 * ill).all()
    np.testing.assert_allclose(counts.var(axis=0), variance, rtol=4.5 * np.sqrt(3 / 4000))


@pytest.mark.parametrize("returns", ["random", "nearest", "distance"])
def test_a_toad_returns_with_its_chance_and_else_takes_a_stable_step(returns, rng):
    model = abcel_models.toads(returns=returns)
    values = dict(model.truth) | {"alpha": 1.5, "gamma": 20.0, "p0": 0.4}
    values |= {"d0": 1e9} if returns == "distance" else {}
    tracks = model.simulator(**values, rng=rng, n_replicates=40)
    first = (tracks[:, 1] - tracks[:, 0]).ravel()
    assert stats.binomtest(int((first == 0).sum()), len(first), 0.4).pvalue > 1e-5
    steps = stats.levy_stable(1.5, 0, scale=20).rvs(5000, random_state=rng)
    assert stats.ks_2samp(first[first != 0], steps).pvalue > 1e-5


def test_blowflies_without_noise_settle_where_births_meet_deaths(rng):
    counts = abcel_models.blowflies().simulator(0.8, 0.2, 4000, 1e-4, 1e-4, 2, rng, 50)
    assert counts.mean() == pytest.approx(4000 * np.log(0.8 / -np.expm1(-0.2)), rel=0.01)


def test_the_models_read_the_files_of_users(tmp_path):
    positions = abcel_models.toads().simulate(0)
    positions[3, ::2] = np.nan
    frame = pd.DataFrame(positions, columns=[f"toad {i}" for i in range(66)])
    frame.to_csv(tmp_path / "toads.csv", sep=";", decimal=",", index=False)
    np.testing.assert_allclose(abcel_models.toads(tmp_path / "toads.csv").observed, positions)
    counts = abcel_models.blowflies().simulate(0)
    pd.Series(counts, name="adults").to_csv(tmp_path / "flies.csv", index=False)
    np.testing.assert_array_equal(abcel_models.blowflies(tmp_path / "flies.csv").observed, counts)
    with pytest.raises(InputError, match="population"):
        abcel_models.sir([1, 5, 9, 4, 2, 1])


@pytest.fixture
def command(tmp_path, monkeypatch, rng):
    """A table of runs, as a spreadsheet with decimal commas saves it, in two orders."""
    monkeypatch.chdir(tmp_path)
    runs = pd.DataFrame({"Growth Rate": rng.uniform(0, 2, 800)}).rename_axis("run")
    outputs = pd.DataFrame({"a": rng.normal(runs.iloc[:, 0], 0.1), "b": rng.normal(size=800)})
    runs.to_csv("runs.csv", sep=";", decimal=",")
    text = outputs.rename_axis("run").sample(frac=1, random_state=0).to_csv()
    Path("outputs.csv").write_text(f"Results of 3 May\n\n{text}")
    Path("observed.csv").write_text("B,A\n0.5,1.2\n")
    return "table --parameters runs.csv --outputs outputs.csv --data observed.csv --seed 0"


def test_a_fit_from_tables(command):
    assert main(f"{command} --prior growth_rate=0,2 --save f.nc --propose 50 next.csv".split()) == 0
    draws, error = abcel.load("f.nc")["posterior"]["growth_rate"], np.sqrt(4 / 240)
    assert abs(draws.mean() - 1.2) / 0.1 < 4 * error
    assert abs(draws.std() / 0.1 - 1) < 4 * error / np.sqrt(2)
    proposed = pd.read_csv("next.csv", sep=";", decimal=",")["Growth Rate"]
    assert len(proposed) == 50 and abs(proposed.median() - 1.2) < 0.15


def test_a_column_without_a_prior_is_named(command, capsys):
    assert main(command.split()) == 1
    assert "--prior Growth_Rate=" in capsys.readouterr().err
