"""Simulators and summaries that misbehave."""

import numpy as np
import pytest
from scipy import stats

from abcel import (
    InputError,
    InputTypeError,
    Moments,
    SimulatorError,
    SimulatorWarning,
    SummaryError,
    SummaryPipeline,
)
from tests.problems import (
    EXACT,
    OBSERVED,
    PRIOR,
    assert_matches,
    assert_same_run,
    assert_share,
    estimator,
    normal,
    normal_batch,
    quick,
)


def half_fail(mu, rng, n_replicates):
    values = normal_batch(mu, rng, n_replicates)
    if mu > 0:
        values[rng.random(n_replicates) < 0.5, 7] = rng.choice([np.nan, np.inf])
    return values


def half_raise(mu, rng):
    if mu > 0 and rng.random() < 0.5:
        raise OverflowError("diverged")
    return rng.normal(mu, 0.1)


def test_failures_lower_the_likelihood_by_their_share(route):
    options = {"n_simulations": 100_000, "adjustment": None} if route == "rejection" else {}
    with pytest.warns(SimulatorWarning, match="simulations failed") as caught:
        fit = estimator(route, target_ess=1500, **options).fit(half_fail, OBSERVED - 0.3, PRIOR)
    assert len(caught) == 1
    assert_share(fit, fit.posterior_["mu"] > 0, 1 / 3)
    assert 0.15 < fit.diagnostics_["n_failed"] / fit.n_simulations_ < 0.4


def test_caught_exceptions_are_failures():
    with pytest.warns(SimulatorWarning, match="simulations failed"):
        fit = estimator(summaries=None, catch=OverflowError, target_ess=1500)
        fit.fit(half_raise, 0.0, PRIOR)
    assert_share(fit, fit.posterior_["mu"] > 0, 1 / 3)


def test_other_exceptions_carry_the_parameters(route):
    with pytest.raises(OverflowError, match="diverged") as caught:
        quick(route, None, catch=KeyError).fit(half_raise, 0.0, PRIOR)
    assert "mu=" in caught.value.__notes__[0]


def varying_number(x):
    return x[x > 2]


@pytest.mark.parametrize(
    ("simulator", "summaries", "error", "message"),
    [
        (lambda mu, rng: np.full(100, np.nan), np.mean, SimulatorError, "NaN"),
        (lambda mu, rng: None, np.mean, SimulatorError, "returned None"),
        (lambda mu, rng: np.full(100, mu), np.mean, SimulatorError, "identical"),
        (lambda mu, rng: normal(mu, np.random.default_rng(1)), np.mean, SimulatorError, "identic"),
        (lambda mu: mu, np.mean, InputTypeError, r"takes \(mu\).*rng"),
        (lambda theta, rng: theta, np.mean, InputTypeError, "by name"),
        (normal, lambda x: {"a": x.mean(), "n": len(x)}, SummaryError, r"\['n'\].*Remove"),
        (normal, lambda x: {"a": x.mean(), "b": x.sum()}, SummaryError, r"\['a', 'b'\].*Remove"),
        (normal, varying_number, SummaryError, r"\(\d+,\).*\(\d+,\)"),
        (normal, lambda x: np.log(x.min()), SummaryError, "observed summaries.*NaN"),
        (
            lambda mu, rng, n_replicates: rng.normal(mu, 1, (100, n_replicates)),
            np.mean,
            SimulatorError,
            r"\(100, 1\).*\(1, \.\.\.\)",
        ),
        (lambda mu, rng: rng.normal(mu, 1, (25, 4)), np.mean, InputError, r"\(100,\).*\(25, 4\)"),
    ],
)
def test_errors_name_the_cause(route, simulator, summaries, error, message):
    with pytest.raises(error, match=message):
        quick(route, summaries).fit(simulator, OBSERVED, PRIOR)


def test_a_count_at_its_bound(sampler):
    summaries = SummaryPipeline([("mean", np.mean), ("large", lambda x: np.sum(x > 2.9))])
    with pytest.raises(SummaryError, match=r"\['large'\].*bound.*Remove"):
        quick(sampler, summaries).fit(normal, OBSERVED, PRIOR)


def test_a_lone_count_at_its_bound(sampler):
    with pytest.raises(SummaryError, match="bound"):
        quick(sampler, None).fit(lambda rate, rng: rng.poisson(rate), 0, {"rate": stats.expon()})


def test_global_randomness_warns(route):
    def simulator(mu, rng):
        return np.random.normal(mu, 1, 100)  # noqa: NPY002

    with pytest.warns(SimulatorWarning, match="not reproducible"):
        fit = quick(route).fit(simulator, OBSERVED, PRIOR)
    assert not fit.diagnostics_["reproducible"]


def test_a_fit_leaves_the_global_state_alone(method):
    before = np.random.get_state()  # noqa: NPY002
    quick(method, random_state=None).fit(normal_batch, OBSERVED, PRIOR)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_a_different_length_warns(route):
    with pytest.warns(SimulatorWarning, match="length 100.*length 1000"):
        quick(route).fit(normal_batch, np.tile(OBSERVED, 10), PRIOR)


@pytest.mark.parametrize("batched", [False, True])
def test_a_reused_buffer(route, batched):
    buffer = np.empty((300, 100))

    def one(mu, rng):
        buffer[0] = normal(mu, rng)
        return buffer[0]

    def many(mu, rng, n_replicates):
        buffer[:n_replicates] = normal_batch(mu, rng, n_replicates)
        return buffer[:n_replicates]

    expected = quick(route).fit(normal_batch, OBSERVED, PRIOR)
    assert_same_run(quick(route).fit(many if batched else one, OBSERVED, PRIOR), expected)


def test_a_summary_that_sorts_in_place():
    def smallest(x):
        x.sort()
        return x[:50].mean()

    def fit(function):
        branches = [("low", function), ("first", lambda x: x[:10].mean())]
        return quick(summaries=SummaryPipeline(branches), calibrate=True).fit(normal, data, PRIOR)

    data = OBSERVED.copy()
    assert_same_run(fit(smallest), fit(lambda x: np.sort(x)[:50].mean()))
    np.testing.assert_array_equal(data, OBSERVED)


def test_data_of_varying_length():
    def simulator(mu, rng):
        return rng.normal(mu, 1, rng.integers(95, 106))

    assert_matches(estimator().fit(simulator, OBSERVED, PRIOR), "mu", EXACT, 0.0, 0.08)


def test_every_simulation_is_counted(method):
    calls = []

    def simulator(mu, rng):
        calls.append(mu)
        return normal(mu, rng)

    fit = quick(method, Moments((1,))).fit(simulator, OBSERVED, PRIOR)
    assert fit.n_simulations_ == len(calls)


def test_a_simulator_may_change_its_arguments_in_place():
    def careless(mu, start, rng):
        start += mu
        mu += 1
        return rng.normal(start, 0.1)

    prior = {"mu": stats.norm(np.zeros(1)), "start": np.zeros(1)}
    fits = [
        quick(summaries=None).fit(simulator, [0.3], prior)
        for simulator in (careless, lambda mu, start, rng: rng.normal(start + mu, 0.1))
    ]
    assert_same_run(*fits)
