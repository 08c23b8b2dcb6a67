"""Priors from the draws of other samplers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

from abcel import ABCelError, ConvergenceWarning, JointPrior, prior_from_draws
from abcel.prior import ParameterSpace
from tests.problems import SEED, assert_near, recycled
from tests.studies.draws import PROBLEMS

N = 600
RNG = np.random.default_rng(SEED)
A, B, C = RNG.normal(size=(3, N))
SCALE = RNG.gamma(2, size=N)


def drawn(prior, n=4000):
    space = ParameterSpace(prior)
    return space.stacked_arguments(space.values(space.sample(n, np.random.default_rng(SEED))))


def printed(**columns):
    """A table with six digits, as Stan writes it."""
    return pd.DataFrame(columns).map(lambda value: float(f"{value:.6g}"))


@pytest.mark.parametrize("name", ["shares", "skewed"])
def test_an_update_gives_the_exact_posterior(name):
    draws, simulator, observed, exact = PROBLEMS[name](np.random.default_rng(SEED))
    assert_near(recycled(2000).fit(simulator, observed, prior_from_draws(draws)), *exact, 1300)


@pytest.mark.parametrize("form", ["beta[{}]", "beta.{}"])
def test_a_table_from_stan(form):
    columns = {form.format(k): RNG.normal(10 * k, 1, N) for k in (10, 2, 1, *range(3, 10))}
    table = printed(lp__=-(A**2), **columns, sigma=SCALE, n=RNG.poisson(2, N), size=np.full(N, 7))
    table = table.assign(**{".chain": np.arange(N) // 300, ".draw": range(N), "divergent__": 0})
    found = drawn(prior_from_draws(table))
    assert list(found) == ["beta", "sigma", "n", "size"] and found["size"] == 7
    assert np.abs(found["beta"].mean(axis=0) - 10 * np.arange(1, 11)).max() < 4.5 / np.sqrt(N)
    assert found["sigma"].min() > 0 and found["n"].dtype.kind == "i" and found["n"].min() == 0


def test_every_container_gives_the_same_prior():
    matrix = RNG.normal([[1, 2, 3], [4, 5, 6]], 1, (2, N // 2, 2, 3))
    dataset = xr.Dataset(
        {"m": (("chain", "draw", "site", "k"), matrix), "a": (("chain", "draw"), A.reshape(2, -1))},
        {"chain": [0, 1], "draw": range(N // 2), "site": ["west", "east"]},
    )
    plain = {"m": matrix.reshape(N, 2, 3), "a": A}
    cells = {f"m[{i + 1},{j + 1}]": plain["m"][:, i, j] for j in range(3) for i in range(2)}
    expected = drawn(prior_from_draws(plain), 50)
    for draws in (
        dataset.transpose("site", "draw", "k", "chain"),
        dataset.stack(sample=("chain", "draw")),
        xr.DataTree.from_dict({"posterior": dataset, "prior": dataset * 9}),
        SimpleNamespace(posterior=dataset),
        pd.DataFrame(cells | {"a": A}),
    ):
        np.testing.assert_allclose(drawn(prior_from_draws(draws), 50)["m"], expected["m"])


def test_bounds_shares_and_flags_are_kept():
    draws = {
        "cut": RNG.uniform(2, 3, N),
        "stated": np.round(5 - SCALE**3, 3).clip(max=5),
        "lifted": SCALE[::-1] / 5 + np.abs(B),
        "shares": RNG.dirichlet([0.5, 2, 3], N).round(6),
        "flag": np.sin(C) < A,
    }
    found = drawn(
        prior_from_draws(draws, {"stated": (None, 5), "lifted": (None, None), "cut": (2, 3)})
    )
    assert 2 < found["cut"].min() < found["cut"].max() < 3
    assert found["stated"].max() < 5 and found["lifted"].min() < 0 and set(found["flag"]) == {0, 1}
    np.testing.assert_allclose(found["shares"].sum(axis=1), 1)


def test_huge_numbers_are_not_taken_for_integers():
    found = drawn(prior_from_draws({"mass": 2e30 + 1e29 * A, "avogadro": np.full(N, 6.022e23)}))
    assert found["avogadro"] == 6.022e23
    assert abs(found["mass"].mean() - 2e30) < 4.5e29 / np.sqrt(N)


def test_a_sharp_edge_is_found():
    x = drawn(prior_from_draws({"x": RNG.uniform(2, 3, 4000)}))["x"]
    assert np.mean((x < 1.99) | (x > 3.01)) < 0.03 and abs(x.std() * 12**0.5 - 1) < 0.1


def test_modes_in_separate_chains_are_kept_and_warned_of():
    chain = np.arange(N) // 300
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        prior = prior_from_draws({"mu": 20 * chain - 10 + A, "chain__": chain})
    assert np.mean(np.abs(drawn(prior)["mu"]) < 5) < 0.01


def test_weights_count():
    mu = drawn(prior_from_draws({"mu": 3 * A, ".log_weight": -0.5 * (3 * A - 2) ** 2}))["mu"]
    assert abs(mu.mean() - 1.8) < 4 / np.sqrt(0.3 * N)


def test_it_joins_new_parameters():
    prior = prior_from_draws({"a": A, "b": A + 1e-3 * B})
    found = drawn(JointPrior(prior.distributions | {"c": lambda a: stats.norm(a, 0.01)}), 500)
    assert np.std(found["a"] - found["b"]) < 2e-3 and np.std(found["a"] - found["c"]) < 0.02
    with pytest.raises(ABCelError, match=r"prior.distributions \|"):
        ParameterSpace({"a": prior, "c": stats.norm()})


@pytest.mark.parametrize(
    "derived",
    [A + 2 * B, A + SCALE * B, SCALE**-2, A / SCALE, special.expit(A + B), np.tanh(A), A > 0],
)
def test_a_derived_column_is_named(derived):
    with pytest.raises(ABCelError, match="can be computed") as error:
        prior_from_draws(printed(a=A, b=B, c=C, scale=SCALE, last=derived))
    assert "last" in str(error.value) or np.allclose(derived, A / SCALE)


@pytest.mark.parametrize(
    ("draws", "bounds", "message"),
    [
        (A, None, "Name the parameters"),
        ({"a": A[:30]}, None, "30 distinct draws"),
        ({"a": np.tile(A[:30], 20)}, None, "30 distinct draws"),
        (pd.DataFrame({"a": []}), None, "too few"),
        ({"a": np.ones(N)}, None, "too few"),
        ({}, None, "must have parameters"),
        ({"a": A, "b": B[1:]}, None, "as many draws"),
        ({"a": A.reshape(2, -1)}, None, "chains joined"),
        ({"a": np.append(A, np.nan)}, None, "1 of the 601 draws of 'a'"),
        (pd.DataFrame({"a": A, "model": "first"}), None, "'model' are not real numbers"),
        (pd.DataFrame(np.c_[A, B]), None, "no parameter's name"),
        ({"a": A, "a.1": B}, None, "do not fill"),
        ({"r": np.c_[np.ones(N), A]}, None, "never vary"),
        ({"a": A}, {"b": (0, 1)}, "bounds must map"),
        ({"a": A}, {"a": (0, None)}, "outside its bounds"),
        ({"a": A}, {"a": 0}, "must be a pair"),
        ({"b[y]": A, "b[x]": B}, {"b": (pd.Series({"x": -9, "y": -5}), None)}, "no labels"),
    ],
)
def test_bad_draws_are_refused(draws, bounds, message):
    with pytest.raises(ABCelError, match=message):
        prior_from_draws(draws, bounds)


@pytest.mark.parametrize(
    "prior",
    [
        A,
        stats.gaussian_kde(A),
        pd.DataFrame({"a": A}),
        xr.Dataset({"a": ("draw", A)}),
        xr.DataTree.from_dict({"posterior": xr.Dataset({"a": ("draw", A)})}),
        {"a": A},
        {"a": A.tolist(), "b": stats.norm()},
        {"a": A, "b": stats.norm()},
        {"a": stats.gaussian_kde(A)},
        JointPrior({"b": stats.norm(), "a": stats.gaussian_kde(A)}),
    ],
)
def test_draws_as_a_prior_point_here(prior):
    with pytest.raises(ABCelError, match="prior_from_draws"):
        recycled().fit(lambda a, b, rng: rng.normal(a + b), 0.0, prior)
