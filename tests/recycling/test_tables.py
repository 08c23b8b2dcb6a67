"""Fits from simulations that were made elsewhere, or for another fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from sklearn.exceptions import NotFittedError

import abcel
from abcel import ConvergenceWarning, InputError, Moments, Quantiles, SummaryError
from tests.problems import OBSERVED, PRIOR, SEED, Counted, assert_near, normal, quietly, recycled

BOTH = {"a": stats.norm(), "b": stats.norm()}
DESIGN = np.array([[1, 0], [1, 1], [0, 2]]) / 0.5
DATA = np.array([1.0, 0.4, -1.0])
COVARIANCE = np.linalg.inv(np.eye(2) + DESIGN.T @ DESIGN)
EXACT = COVARIANCE @ DESIGN.T @ DATA, np.sqrt(np.diag(COVARIANCE))


def linear(a, b, rng):
    return rng.normal(DESIGN @ [a, b])


def run(parameters, seed=SEED):
    return np.random.default_rng(seed).normal(parameters[["a", "b"]].to_numpy() @ DESIGN.T)


def hypercube(n=2000, low=-2.0, high=3.0):
    points = low + (high - low) * stats.qmc.LatinHypercube(2, seed=SEED).random(n)
    return pd.DataFrame(points, columns=["b", "a"])


def test_a_table_from_another_design_with_repeats_and_labels():
    parameters = hypercube().assign(run=range(2000), version=3)
    rows = [*range(2000), *range(500)]
    table = parameters.iloc[rows].drop(columns="run"), run(parameters)[rows]
    fit = recycled().fit(None, DATA, BOTH, simulations=table)
    assert_near(fit, *EXACT, 1000)
    assert (fit.n_simulations_, fit.diagnostics_["n_stored"]) == (0, 2000)
    for method in (fit.predict, fit.replicates):
        with pytest.raises(InputError, match="needs a simulator"):
            method()


def test_a_grid_with_failed_rows_and_rows_outside_the_prior():
    rates = np.repeat(np.linspace(0, 12, 61), 40)
    counts = np.random.default_rng(SEED).poisson(10 * rates).astype(float)
    counts[rates > 9] = np.nan
    prior = {"rate": stats.truncexpon(10)}
    fit = recycled().fit(None, 30, prior, simulations=({"rate": rates}, counts))
    assert_near(fit, 31 / 11, np.sqrt(31) / 11, 1000)
    assert fit.diagnostics_["n_outside_prior"] == 400


def test_a_table_that_misses_the_posterior_names_the_parameter():
    parameters = hypercube(1000).assign(b=lambda table: table["b"].abs())
    with pytest.warns(ConvergenceWarning, match="In b, .* thin or absent.*propose"):
        recycled().fit(None, DATA, BOTH, simulations=(parameters, run(parameters)))


def test_a_table_is_a_head_start():
    parameters = hypercube(300, 1, 3)
    fit = recycled().fit(linear, DATA, BOTH, simulations=(parameters, run(parameters)))
    assert_near(fit, *EXACT)
    assert (fit.simulations_["wave"] == -1).sum() == 300 and fit.n_simulations_ == 1000


def test_rounds_of_propose():
    with pytest.raises(NotFittedError, match="prior=prior"):
        recycled().propose(5)
    parameters = recycled().propose(300, prior=BOTH)
    data = run(parameters)
    for number in range(3):
        fit = quietly(recycled().fit, None, DATA, BOTH, simulations=(parameters, data))
        more = fit.propose(300)
        assert more["a"].std() < 0.7 and not more["a"].isin(parameters["a"]).any()
        parameters = pd.concat([parameters, more])
        data = np.vstack([data, run(more, [SEED, number])])
    assert_near(recycled().fit(None, DATA, BOTH, simulations=(parameters, data)), *EXACT)


def test_proposals_are_on_natural_scales_and_are_read_back():
    prior = {"n": stats.randint(1, 9), "v": stats.loguniform([1e-6, 1], 1e3), "fixed": 2}
    table = recycled().propose(400, prior=prior)
    assert list(table) == ["n", "v[0]", "v[1]"] and table["n"].dtype.kind == "i"
    data = np.random.default_rng(0).normal(np.log(table))
    fit = quietly(recycled().fit, None, [1, 0, 3], prior, simulations=(table, data))
    assert fit.diagnostics_["n_stored"] == 400


@cache
def first():
    return recycled(2000, Moments((1,))).fit(normal, OBSERVED, PRIOR)


def test_saved_simulations_serve_other_data_and_another_prior(tmp_path):
    first().save(tmp_path / "fit.nc")
    fits = [
        recycled(summaries=Moments((1,))).fit(
            None, OBSERVED + 0.05, {"mu": stats.norm(0, 0.2)}, simulations=source
        )
        for source in (first().simulations_, abcel.load(tmp_path / "fit.nc"))
    ]
    assert_near(fits[0], 35 / 125, 125**-0.5)
    xr.testing.assert_identical(fits[0].posterior_, fits[1].posterior_)


def test_other_summaries_are_refused_by_name():
    def mean(x):
        return np.median(x) + 1

    for summaries, message in ((Quantiles(), "q0.25"), (mean, "other values")):
        simulator = Counted()
        with pytest.raises(SummaryError, match=message):
            recycled(summaries=summaries).fit(
                simulator, OBSERVED, PRIOR, simulations=first().simulations_
            )
        assert simulator.count < 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, x: (p[["a"]], x), "lack the parameter 'b'"),
        (lambda p, x: (p.assign(c=p["a"] ** 2), x), "'c' that varies"),
        (lambda p, x: (p, x[1:]), "100 rows of parameters, but 99"),
        (lambda p, x: (p.to_numpy(), x), "matched by name"),
        (lambda p, x: (p, x * np.nan), "count as failed"),
        (lambda p, x: None, "needs a table"),
    ],
)
def test_bad_tables(change, message):
    parameters = hypercube(100)
    with pytest.raises(abcel.ABCelError, match=message):
        recycled().fit(None, DATA, BOTH, simulations=change(parameters, run(parameters)))
