"""The README, the manual and the tutorials run as they are written."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import abcel

plt = pytest.importorskip("matplotlib.pyplot")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_pages_run_on_from_the_readme():
    names = {}
    exec(blocks(PAGES[0])[0], names)
    table = names["fit"].summary()
    assert (abs(table["mean"] - [1, 2]) < 3 * table["sd"]).all()
    for page in PAGES[1:]:
        own = dict(names)
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), own)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in abcel.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("own_simulator", "recommended m: 40"),
        ("influenza", "The audit passed"),
        ("outside_program", "round 3"),
        pytest.param(
            "choosing_toads",
            "ModelChoice among 3 models",
            marks=pytest.mark.filterwarnings("ignore::abcel.ConvergenceWarning"),
        ),
        ("time_series", "The model expects"),
        ("network", "Without sociability"),
        ("tuning", "mean_test_score"),
        ("xarray_and_arviz", "centre[1]"),
    ],
)
def test_tutorials(name, printed, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "tutorials" / f"{name}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out


def test_learned_summaries_come_near_the_exact_posterior():
    names = runpy.run_path(str(ROOT / "tutorials" / "learned_summaries.py"), run_name="__main__")
    table, (means, sds) = names["table"], names["exact_posterior"](names["observed"])
    assert names["fit"].observed_summaries_.size == 2
    assert (abs(table["mean"] - means) < 2 * table["sd"]).all()
    assert np.all((0.8 * sds < table["sd"]) & (table["sd"] < 2 * sds))


@pytest.mark.filterwarnings("ignore::abcel.ABCelWarning")  # the quick runs are too short
@pytest.mark.parametrize(
    ("command", "n_rows", "n_plots"),
    [
        ("log_posterior", 7, 1),
        ("table_1", 7, 0),
        ("comparisons --models arch", 5, 2),
        pytest.param("comparisons", 20, 8, marks=pytest.mark.study),
        ("erdos_renyi", 3, 1),
        ("contraction", 4, 1),
    ],
)
def test_the_paper(command, n_rows, n_plots, capsys, monkeypatch, tmp_path):
    folder, (name, *options) = ROOT / "tutorials" / "paper", command.split()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "argv", [name, "--quick", *options])
    runpy.run_path(str(folder / f"{name}.py"), run_name="__main__")
    assert len(re.findall(r"^\| ", capsys.readouterr().out, re.MULTILINE)) == n_rows
    assert len(list(tmp_path.glob("*.png"))) == n_plots
