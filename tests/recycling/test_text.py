"""Whole data with text: a constant column is dropped, and any other is coded by its levels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import abcel
from abcel import Independent, InputError, SummaryError
from tests.problems import SEED, assert_near, quietly, recycled

CONDITION = np.repeat(["easy", "hard"], 10)
COST = {"cost": stats.norm()}
SHARE = {"share": stats.uniform()}


def experiment(cost, rng):
    return pd.DataFrame({"condition": CONDITION, "y": rng.normal(cost * (CONDITION == "hard"))})


TABLE = experiment(1.0, np.random.default_rng(0))
EXACT = TABLE["y"][10:].sum() / 11, 11**-0.5


def test_a_constant_column_changes_nothing(tmp_path):
    fit = recycled(600).fit(experiment, TABLE, COST)
    bare = recycled(600).fit(lambda cost, rng: experiment(cost, rng)[["y"]], TABLE[["y"]], COST)
    assert_near(fit, *EXACT)
    xr.testing.assert_identical(fit.posterior_, bare.posterior_)
    assert fit.summaries_ is None
    assert pickle.loads(pickle.dumps(fit)).predict(4)["summaries"].shape == (1, 4, 20)
    fit.save(tmp_path / "fit.nc")
    saved = abcel.load(tmp_path / "fit.nc")
    assert_near(quietly(recycled(0).fit, None, TABLE, COST, simulations=saved), *EXACT)
    with pytest.raises(SummaryError, match="other text"):
        recycled(0).fit(None, TABLE[::-1].reset_index(drop=True), COST, simulations=saved)


def test_categories_dates_and_gaps_in_a_table_of_finished_runs():
    rng, days = np.random.default_rng(SEED), pd.date_range("2024-01-01", periods=20)
    costs = rng.normal(size=400)
    runs = {"cost": costs}, [experiment(cost, rng).assign(day=days) for cost in costs]
    observed = TABLE.assign(day=days, y=TABLE["y"].mask(TABLE.index == 3))
    observed = observed.astype({"condition": "category"})
    assert_near(quietly(recycled(0).fit, None, observed, COST, simulations=runs), *EXACT, 200)


@pytest.mark.parametrize(
    ("condition", "message"),
    [(CONDITION[::-1], "sort those of observed"), (np.char.title(CONDITION), "Spell both alike")],
)
def test_text_that_clashes_is_refused(condition, message):
    with pytest.raises(InputError, match=f"'condition'.*{message}"):
        recycled().fit(experiment, TABLE.assign(condition=condition), COST)


def trial(share, rng):
    side = rng.random() < share
    return {"side": "left" if side else "right", "time": rng.normal()}


def test_text_that_varies_is_data():
    times = stats.norm.ppf((np.random.default_rng(0).permutation(20) + 0.5) / 20)
    rows = pd.DataFrame({"side": ["left"] * 14 + ["right"] * 6, "time": times})
    fit = recycled(2500).fit(trial, Independent(rows), SHARE)
    assert_near(fit, stats.beta(15, 7).mean(), stats.beta(15, 7).std(), 2500 / 20)


def test_numbers_held_as_text_are_still_refused():
    def simulator(share, rng):
        return list(trial(share, rng).values())

    with pytest.raises(InputError, match="numbers"):
        recycled().fit(simulator, ["left", 0.25], SHARE)
