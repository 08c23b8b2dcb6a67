"""The settings that each model carries, and what ``Model`` hands to an estimator."""

import dataclasses
import inspect
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.base import BaseEstimator

import abcel_models as models
from abcel.exceptions import ABCelError, InputError

SECTIONS = Path(__file__).parents[2].parent / "shared" / "data" / "inclusions.csv"


class Recorder(BaseEstimator):
    """Keeps the arguments of ``fit``."""

    def __init__(self, summaries=None, random_state=None):
        self.summaries = summaries
        self.random_state = random_state

    def fit(self, simulator, observed, prior):
        self.simulator_, self.observed_, self.prior_ = simulator, observed, prior
        return self


def summaries_of(model, data):
    return model.summaries.fit_transform([data])[0]


@pytest.mark.parametrize(
    ("name", "m", "naive"),
    [
        ("mean", 25, lambda x: [x.mean()]),
        ("median", 25, lambda x: [np.median(x)]),
        ("two_moments", 40, lambda x: [x.mean(), x.var()]),
        ("mean_median", 40, lambda x: [x.mean(), np.median(x)]),
        ("three_moments", 70, lambda x: [x.mean(), x.var(), stats.moment(x, 3)]),
        ("quartiles", 75, lambda x: np.percentile(x, [25, 50, 75])),
    ],
)
def test_rows_of_table_1(name, m, naive):
    model = models.normal_mean(summaries=name)
    data = model.simulate(0)
    assert model.m == m
    np.testing.assert_allclose(summaries_of(model, data), naive(data))


def arch_summaries(x):
    y = x**2 - np.mean(x**2)
    return [*np.percentile(abs(x), [25, 50, 75]), np.sign(y[1:] * y[:-1]).sum() / len(x)]


def boom_summaries(x):
    time = np.arange(200)
    tapered = x - np.polyval(np.polyfit(time, x, 1), time)
    bell = (1 - np.cos(np.pi * (np.arange(20) + 0.5) / 20)) / 2
    tapered *= np.concatenate([bell, np.ones(160), bell[::-1]])
    power = abs(np.fft.fft(tapered)) ** 2 / 200 / 0.875
    power[0] = power[1]
    for _ in range(2):
        power = (np.roll(power, 1) + 2 * power + np.roll(power, -1)) / 4
    logs = np.log(power[1:101])
    shares = (x > 0) & (x < 15), np.diff(x) > 2, (logs > 5.120) & (logs < 6.278)
    return [share.mean() for share in shares]


@pytest.mark.parametrize(
    ("name", "options", "naive"),
    [
        ("normal_variance", {}, lambda x: [np.mean(x**2)]),
        ("normal_variance", {"summaries": "maximum"}, lambda x: [x.max()]),
        ("g_and_k", {}, lambda x: [x.mean(), *np.percentile(x, [25, 50, 75])]),
        ("g_and_k", {"summaries": "octiles"}, lambda x: np.quantile(x, np.arange(1, 8) / 8)),
        ("arch", {}, arch_summaries),
        ("boom_and_bust", {}, boom_summaries),
    ],
)
def test_summaries_match_their_definitions(name, options, naive):
    model = getattr(models, name)(**options)
    for seed in range(3):
        data = model.simulate(seed)
        np.testing.assert_allclose(summaries_of(model, data), naive(data))


@pytest.mark.skipif(not SECTIONS.exists(), reason="the 112 real sections are not distributed")
def test_inclusions_hold_the_summaries_of_the_real_data():
    model = models.inclusions()
    data = model.check_data(pd.read_csv(SECTIONS))
    expected = list(model.observed_summaries.values())
    np.testing.assert_allclose(summaries_of(model, data), expected, rtol=1e-6)


def test_models_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        models.arch().m = 3


def test_simulated_data_do_not_share_the_fit_s_stream():
    model = models.normal_mean()
    fit = model.fit(None, Recorder(), random_state=3)
    np.testing.assert_array_equal(fit.observed_, model.simulate(3))
    assert not np.isin(fit.observed_, np.random.default_rng(3).standard_normal(100)).any()


@pytest.mark.parametrize(
    "name", ["normal_mean", "normal_variance", "g_and_k", "arch", "boom_and_bust", "erdos_renyi"]
)
def test_the_simulator_takes_on_the_size_of_the_data(name):
    model = getattr(models, name)()
    data = getattr(models, name)(n=37).simulate(0)
    fit = model.fit(pd.DataFrame(data), Recorder())
    batch = fit.simulator_(**model.truth, rng=np.random.default_rng(0), n_replicates=2)
    assert batch.shape == (2, *data.shape)
    np.testing.assert_array_equal(fit.observed_, data)
    assert model.n != 37


def test_replaced_fields_are_used_and_the_estimator_is_left_alone():
    def simulator(mu, rng):
        return rng.laplace(mu, size=3)

    model = dataclasses.replace(models.normal_mean(), simulator=simulator)
    estimator = Recorder()
    fit = model.fit([1, 2, 3], estimator)
    assert fit.simulator_ is simulator
    assert estimator.summaries is None and fit.summaries is not None
    assert model.fit([1, 2, 3], Recorder(np.median)).summaries is np.median


def test_a_prior_may_name_some_parameters():
    model = models.arch()
    fit = model.fit(None, Recorder(), prior={"alpha1": 0.5})
    assert fit.prior_ == {"alpha0": model.prior["alpha0"], "alpha1": 0.5}


def test_inclusions_take_summaries_or_diameters():
    model = models.inclusions()
    fit = model.fit(None, Recorder())
    assert fit.summaries is None
    assert fit.observed_.to_dict() == model.observed_summaries
    assert inspect.signature(fit.simulator_) == inspect.signature(model.simulator)
    values = {"rate": 60, "sigma": 2, "xi": 0, "n_replicates": 1}
    (x,) = model.simulator(**values, rng=np.random.default_rng(0))
    expected = [len(x), x.mean(), np.median(x), np.mean(x <= 6)]
    np.testing.assert_allclose(fit.simulator_(**values, rng=np.random.default_rng(0)), [expected])

    shuffled = fit.observed_[::-1]
    assert model.fit(None, Recorder(), observed_summaries=shuffled).observed_.equals(fit.observed_)
    np.testing.assert_array_equal(model.fit(x, Recorder()).observed_, x)


def test_graphs_in_any_form_ignore_weights_and_loops():
    graph = nx.karate_club_graph()
    expected = nx.to_numpy_array(graph, weight=None) > 0
    graph.add_edge(0, 0)
    weighted = nx.to_numpy_array(graph)
    for form in (graph, nx.MultiGraph(graph), weighted, sparse.csr_array(weighted)):
        np.testing.assert_array_equal(models.erdos_renyi().check_data(form), expected)


def test_labelled_covariates_are_matched_to_the_nodes():
    model = models.erdos_renyi(covariates=pd.Series([4.0, 1, 2, 3], index=list("dabc")))
    star = nx.star_graph(list("abcd"))
    assert list(model.check_data(star).sum(axis=0)) == [1, 3, 1, 1]
    with pytest.raises(InputError, match="must name each"):
        model.check_data(nx.star_graph(3))


def fitting(build, observed=None, **options):
    return lambda: build().fit(observed, Recorder(), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.arch(n=3), "at least 8"),
        (lambda: models.arch(n=10.5), "must be an integer"),
        (lambda: models.g_and_k(summaries="deciles"), "'octiles'; got 'deciles'"),
        (lambda: models.arch().simulate(0, alpha=1), "alpha0, alpha1 and no other"),
        (lambda: models.arch().simulate(0, alpha0=np.nan), "finite number"),
        (lambda: models.arch().simulate(-1), "random_state"),
        (lambda: models.inclusions().simulate(0), "rate, sigma, xi"),
        (lambda: models.arch().fit(None, "mcmc"), "'rejection'; got 'mcmc'"),
        (lambda: models.arch().fit(None, Recorder), "an instance"),
        (lambda: models.erdos_renyi(covariates=np.ones(9)), "constant"),
        (lambda: models.erdos_renyi(5, range(9)), "9 rows"),
        (lambda: models.erdos_renyi(10_000), "5,000 nodes"),
        (lambda: models.erdos_renyi(covariates=range(9)).check_data(np.eye(5)), "5 nodes"),
        (fitting(models.arch, steps=3), "no setting 'steps'"),
        (fitting(models.arch, prior={"a": 1}), "no parameter 'a'"),
        (fitting(models.normal_mean, [1, np.nan]), "position 1"),
        (fitting(models.normal_mean, np.ma.array([1, 2], mask=[0, 1])), "masked"),
        (fitting(models.normal_mean, pd.Series(["1", "2"])), "text"),
        (fitting(models.normal_mean, np.ones((5, 2))), r"\(5, 2\)"),
        (fitting(models.normal_mean, [1], observed_summaries=[1]), "Both"),
        (fitting(models.boom_and_bust, np.full(20, 0.5)), "counts"),
        (fitting(models.inclusions, [4, 6, 7]), "above 5"),
        (fitting(models.inclusions, observed_summaries=[1, 2]), "one value for each"),
        (fitting(models.inclusions, observed_summaries={"a": 1}), "but the model's are"),
        (fitting(models.erdos_renyi, nx.path_graph(5, nx.DiGraph)), "one-way"),
        (fitting(models.erdos_renyi, np.ones((6, 2))), "square"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ABCelError, match=message):
        call()


@pytest.mark.parametrize("summarised", [False, True])
def test_own_data_of_another_size_give_the_exact_posterior(summarised):
    data = np.random.default_rng(0).normal(0.5, 1, 16)
    settings = {"m": 40, "calibrate": True, "target_ess": 1000, "random_state": 0}
    if summarised:
        fit = models.normal_mean(16).fit(observed_summaries=[data.mean()], **settings)
    else:
        fit = models.normal_mean().fit(data, **settings)
    draws = (fit.posterior_["mu"].values - data.sum() / 17) * np.sqrt(17)
    assert abs(draws.mean()) < 4.5 / np.sqrt(1000)
    assert abs(draws.std() - 1) < 0.03 + 4.5 / np.sqrt(2 * 1000)  # the method is good to about 3%
