"""``python -m abcel_models``."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import abcel
import abcel_models
from abcel_models.command.options import MODELS
from abcel_models.command.run import main


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fits(monkeypatch):
    """The calls of ``Model.fit``, which here only warns."""
    calls = []

    def fit(model, observed, estimator, **settings):
        calls.append((model, observed, estimator, settings))
        warnings.warn("take care", abcel.exceptions.ABCelWarning, stacklevel=1)

    monkeypatch.setattr(abcel_models.Model, "fit", fit)
    return calls


def test_help_lists_the_models_without_loading_numpy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "abcel_models", "--help"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=True,
    )
    assert {*MODELS, "Model"} == set(abcel_models.__all__)
    assert all(f"  {name} " in result.stdout for name in MODELS)
    assert "numpy" not in result.stderr


def test_listed_variants_exist():
    for name, text in MODELS.items():
        for variant in text.partition("variants:")[2].replace(",", " ").split():
            setting = "returns" if name == "toads" else "summaries"
            assert getattr(abcel_models, name)(**{setting: variant}).name == name


def test_options_reach_the_fit_and_warnings_are_plain(fits, capsys):
    command = "g_and_k --variant octiles --n 50 --m 30 --sampler emcee --calibrate --seed 0"
    assert main(f"{command} --jobs 2 --target-ess 9 --prior A=-1,3 --prior k=0".split()) == 0
    ((model, observed, method, settings),) = fits
    prior = settings.pop("prior")
    assert (model.n, model.m, observed, method) == (50, 100, None, "abcel")
    assert (prior["A"].support(), prior["k"]) == ((-1, 3), 0)
    assert settings == {
        "m": 30,
        "sampler": "emcee",
        "calibrate": True,
        "target_ess": 9,
        "n_jobs": 2,
        "random_state": 0,
    }
    assert capsys.readouterr().err == "warning: take care\n"


def test_the_narrow_rejection_prior_is_kept_from_own_data(fits):
    np.savetxt("x.txt", np.arange(20))
    for extra in ([], ["--data", "x.txt"]):
        assert main(["g_and_k", "--method", "rejection", *extra]) == 0
    assert [call[3]["prior"] is None for call in fits] == [False, True]


def test_prices_reach_the_fit_as_returns(fits, capsys):
    returns = np.tile([3, -1], 15)
    prices = np.exp(np.r_[0, returns].cumsum() / 100)
    rows = [f"2024-01-{day:02},{price}\n" for day, price in enumerate(prices, 1)]
    Path("x.csv").write_text("date,close\n" + "".join(reversed(rows)))
    assert main(["volatility", "--data", "x.csv"]) == 0
    assert "30 log returns" in capsys.readouterr().out
    assert main(["g_and_k", "--data", "x.csv", "--log-returns"]) == 0
    assert fits[0][2] == "recycled"
    np.testing.assert_allclose([fits[0][0].observed, fits[1][1]], [returns] * 2)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (b"x\n" + b"1,5\n902,0\n" * 10, "--decimal ,"),
        (b"day;x\n" + b"Mon;1.500\nTue;902\n" * 10, "--decimal ."),
        (b"\xb5g\n" + b"1.5\n902\n" * 10, "--encoding cp1252"),
    ],
    ids=["comma", "point", "encoding"],
)
def test_advice_on_a_file_is_accepted(content, advice, fits, capsys):
    Path("x.csv").write_bytes(content)
    command = ["normal_mean", "--data", "x.csv"]
    assert main(command) == 1
    assert advice in capsys.readouterr().err
    assert main([*command, *advice.split()]) == 0
    assert list(fits[0][1]) == [1.5, 902] * 10


def test_a_graph_takes_its_nodes_from_the_covariates(fits):
    Path("edges.csv").write_text("from,to\na,b\nb,c\n")
    Path("nodes.csv").write_text("node,age\nd,1\nc,2\nb,3\na,5\n")
    assert main(["erdos_renyi", "--data", "edges.csv", "--covariates", "nodes.csv"]) == 0
    model, graph, *_ = fits[0]
    assert list(model.check_data(graph).sum(axis=0)) == [0, 1, 2, 1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("garch", "invalid choice"),
        ("arch --variant octiles", "one set of summaries"),
        ("inclusions --n 5", "random"),
        ("arch --column x", "needs --data"),
        ("arch --data x --n 9", "sets the sample size"),
        ("arch --method rejection --m 9", "does not apply"),
        ("arch --method synthetic --calibrate", "does not apply"),
        ("arch --tolerance 0.1", "needs --method rejection"),
        ("arch --prior alpha0=2,1", "LOW below HIGH"),
    ],
)
def test_options_that_would_be_ignored_are_refused(command, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("arch --data absent.csv", "cannot be read"),
        ("arch --save absent/fit.nc", "cannot be written"),
        ("arch --save .", "is a folder"),
        ("arch --data x.csv --save x.csv", "also named"),
        ("arch --plot fit.png", "extra 'plot'"),
        ("g_and_k --variant deciles", "'octiles'"),
    ],
)
def test_errors_come_before_the_fit(command, message, fits, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(command.split()) == 1
    error = capsys.readouterr().err
    assert error.startswith("error: ") and message in error
    assert not fits


def test_a_whole_fit_of_own_data_is_printed_and_saved(capsys):
    data = np.random.default_rng(0).normal(1, 1, 24)
    np.savetxt("x.csv", data, header="height", comments="")
    assert main(["normal_mean", "--data", "x.csv", "--calibrate", "--seed=0", "--save=f.nc"]) == 0
    printed = capsys.readouterr().out
    assert "24 values of column 'height'" in printed and "r_hat" in printed
    draws = (abcel.load("f.nc")["posterior"]["mu"].values - data.sum() / 25) * 5
    assert abs(draws.mean()) < 4.5 / np.sqrt(400)
    assert abs(draws.std() - 1) < 0.03 + 4.5 / np.sqrt(2 * 400)


def test_a_plot_is_written(capsys):
    pytest.importorskip("matplotlib")
    command = ["normal_mean", "--method=rejection", "--simulations=2000", "--tolerance=0.25"]
    assert main([*command, "--plot", "fit.docx"]) == 1
    assert "must end in" in capsys.readouterr().err
    assert main([*command, "--seed=0", "--plot", "fit.png"]) == 0
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
