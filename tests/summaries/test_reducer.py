import cloudpickle
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, make_pipeline, make_union
from sklearn.preprocessing import (
    Binarizer,
    FunctionTransformer,
    MinMaxScaler,
    PolynomialFeatures,
    StandardScaler,
)
from sklearn.random_projection import GaussianRandomProjection

from abcel.exceptions import InputError, SummaryError
from abcel.summaries import (
    Differences,
    Extremes,
    GraphCounts,
    LearnedSummaries,
    Length,
    Moments,
    Quantiles,
    SummaryPipeline,
    base,
)
from abcel.summaries.machinery.reducer import make_reducer
from abcel.summaries.machinery.steps import needs_training

X = np.random.default_rng(0).normal(size=(40, 10))
X.flags.writeable = False


def branches(**named):
    return SummaryPipeline(list(named.items()))


STATELESS = [
    Moments(),
    branches(a=Moments(1), b=[np.abs, Quantiles()], c=np.ptp, d=branches(e=Length())),
    make_pipeline(FunctionTransformer(np.abs), Differences(), Extremes()),
    make_pipeline(Binarizer(), "passthrough", Moments(1)),
    FeatureUnion(
        [("m", Moments()), ("no", "drop"), ("q", Quantiles())], transformer_weights={"q": 2}
    ),
]
TRAINED = [
    StandardScaler(),
    make_pipeline(Quantiles(), StandardScaler(with_mean=False)),
    make_pipeline(Quantiles(), PCA(2, whiten=True)),
    make_union(PCA(2), Moments(), "passthrough"),
    make_pipeline(Moments(), PolynomialFeatures(include_bias=False), MinMaxScaler(copy=False)),
]


def test_needs_training():
    frozen = FrozenEstimator(PCA(2).fit(X))
    assert not any(map(needs_training, [*STATELESS, None, np.mean, frozen]))
    assert all(map(needs_training, [*TRAINED, LearnedSummaries(), branches(a=[np.abs, PCA()])]))


@pytest.mark.parametrize("summaries", STATELESS + TRAINED)
def test_agrees_with_scikit_learn(summaries):
    trained = needs_training(summaries)
    reducer = make_reducer(summaries, X if trained else [X[0]])
    reducer = cloudpickle.loads(cloudpickle.dumps(reducer))
    reference = clone(summaries).fit(X)
    for batch in (X, X[:1], list(X[:3])):
        found = reducer(batch)
        assert_allclose(found, reference.transform(np.array(batch)), atol=1e-12)
        assert found.flags.c_contiguous and found.flags.writeable and found.dtype == np.float64
    assert len(set(reducer.names)) == found.shape[1]
    assert_allclose(reducer.fitted.transform(X), reference.transform(X), atol=1e-12)
    assert not [name for name in vars(summaries) if name.endswith("_")]


@pytest.mark.parametrize("summaries", [STATELESS[i] for i in (0, 1, 3, 4)])
def test_stateless_summaries_take_any_length(summaries):
    reducer = make_reducer(summaries, [X[0]])
    ragged = [X[1, :4], X.ravel()]
    expected = [clone(summaries).fit_transform(x[None])[0] for x in ragged]
    assert_allclose(reducer(ragged), expected)
    assert_allclose(reducer(X[1:2, :4]), expected[:1])


def test_branches_share_one_sort_and_skip_scikit_learn(monkeypatch):
    summaries = branches(a=Quantiles(0.1), b=make_union(Quantiles(0.9), make_pipeline(Quantiles())))
    reducer = make_reducer(summaries, [X[0]])
    calls, sort = [], np.sort
    monkeypatch.setattr(np, "sort", lambda values: calls.append(1) or sort(values))
    monkeypatch.delattr(base.Summary, "_read")
    assert_allclose(reducer(X).T, np.quantile(X, (0.1, 0.9, 0.25, 0.5, 0.75), axis=1))
    assert len(calls) == 1


def test_global_pandas_output_does_not_leak():
    with config_context(transform_output="pandas"):
        found = make_reducer(make_pipeline(Moments(), MinMaxScaler()), X)(X)
    assert type(found) is np.ndarray


def smallest(x):
    x.sort()
    return x[0]


class SortsInPlace(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.transform(X)
        return self

    def transform(self, X):
        return np.array([[smallest(x)] for x in X])


@pytest.mark.parametrize("step", [smallest, SortsInPlace()])
@pytest.mark.parametrize("ragged", [False, True])
def test_sorting_in_place_harms_nobody(step, ragged):
    batch = [X[0].copy(), X[1, :5].copy()] if ragged else X.copy()
    before = [x.copy() for x in batch]
    summaries = branches(low=step, first=lambda x: x[0], rise=[Differences(), Extremes("max")])
    found = make_reducer(summaries, batch)(batch)
    assert_array_equal(found, [[x.min(), x[0], np.diff(x).max()] for x in before])
    assert_array_equal(np.concatenate(batch), np.concatenate(before))


def test_a_function_may_change_its_graph_or_frame():
    graph, frame = nx.complete_graph(4), pd.DataFrame({"a": [2.0, 1.0]})
    summaries = branches(cut=lambda g: g.remove_node(0) or len(g), edges=GraphCounts("edges"))
    assert make_reducer(summaries, [graph])([graph]).tolist() == [[3, 6]]
    assert make_reducer(lambda f: f.pop("a").sum(), [frame])([frame]).tolist() == [[3]]
    assert list(frame) == ["a"]


def test_a_function_may_reuse_its_output():
    buffer = np.empty(2)

    def ends(x):
        buffer[:] = x[0], x[-1]
        return buffer

    reducer = make_reducer(ends, [X[0]])
    assert_array_equal(reducer(X), X[:, [0, -1]])
    assert reducer.names == ["ends_0", "ends_1"]


@pytest.mark.parametrize("summaries", [lambda x: np.diff(x).min(), [np.negative, Moments(1)]])
def test_narrow_integers_do_not_wrap_in_functions(summaries):
    data = np.array([[200, 3, 100]], np.uint8)
    reducer = make_reducer(summaries, data)
    assert_array_equal(reducer(data), reducer(data.astype(float)))
    assert_array_equal(reducer(list(data)), reducer(data.astype(float)))


@pytest.mark.parametrize("form", [list, pd.Series, xr.DataArray])
def test_a_batch_function_sees_an_array(form):
    reducer = make_reducer(FunctionTransformer(lambda b: b.mean(axis=1)), [form(X[0])])
    assert_allclose(reducer(X)[:, 0], X.mean(1))


def labelled(**values):
    series = pd.Series(values)
    return [values, series, xr.DataArray(series), series.to_frame().T, xr.Dataset(values)]


@pytest.mark.parametrize("observed", labelled(b=0.0, a=0.0))
def test_ready_summaries_are_aligned_by_name(observed):
    reducer = make_reducer(None, [observed])
    assert reducer.names == ["b", "a"]
    assert reducer([*labelled(a=1, b=2), *labelled(b=2, a=1), [2, 1]]).tolist() == [[2, 1]] * 11
    for other in labelled(a=1, c=2):
        with pytest.raises(SummaryError, match=r"\['b', 'a'\].*\['a', 'c'\]"):
            reducer([other])


def test_ready_summaries_without_labels():
    reducer = make_reducer(None, [3])
    assert reducer.names == ["summary"] and reducer.fitted is None
    for batch in ([1, np.inf], np.array([1, np.inf]), np.array([[1], [np.inf]]), [[1], [np.inf]]):
        assert reducer(batch).tolist() == [[1], [np.inf]]
    assert not np.shares_memory(make_reducer(None, [X[0]])(X), X)


def test_function_keys_become_names_and_are_aligned():
    def summarise(x):
        parts = [("ends", x[[0, -1]]), ("n", {"size": len(x)})]
        return dict(parts if x[0] > 0 else parts[::-1])

    reducer = make_reducer(summarise, [np.ones(3)])
    assert reducer.names == ["ends_0", "ends_1", "n_size"]
    assert_array_equal(reducer(X), np.column_stack([X[:, [0, -1]], np.full(40, 10)]))
    tally = make_reducer(lambda x: pd.Series(x).value_counts(), [[0, 0, 1]])
    assert tally([[1, 1, 1, 0]]).tolist() == [[1, 3]]


@pytest.mark.parametrize("summaries", [Moments(1), lambda d: np.asarray(d).mean(0)])
def test_variables_are_aligned_by_name(summaries):
    frame = pd.DataFrame(X[:, :2], columns=["prey", "predator"])
    array = xr.DataArray(frame, dims=("time", "species"))
    expected = [X[:, :2].mean(0)] * 2
    assert_allclose(make_reducer(summaries, [frame])([frame.iloc[:, ::-1], X[:, :2]]), expected)
    assert_allclose(make_reducer(summaries, [array])([array[:, ::-1].T, frame]), expected)


def test_column_names_survive_steps():
    frame = pd.DataFrame(X[:, :2], columns=["prey", "predator"])
    reducer = make_reducer([Differences(), np.abs, Extremes("max")], [frame])
    assert reducer.names == ["max_prey", "max_predator"]
    with pytest.raises(SummaryError, match="labels differ"):
        reducer([frame.rename(columns={"prey": "hare"})])


@pytest.mark.parametrize(
    ("summaries", "fitted", "given"),
    [
        (None, (3,), (4,)),
        (None, (2, 3), (3, 2)),
        (np.sort, (3,), (4,)),
        (Moments(), (6, 2), (2, 6)),
        (Moments(), (6, 2), (12,)),
        (Moments(), (12,), (6, 2)),
        (Moments(), (5, 2, 3), (5, 3, 2)),
        (StandardScaler(), (6, 2), (2, 6)),
        (branches(a=np.mean, b=np.sort), (3,), (4,)),
    ],
)
@pytest.mark.parametrize("container", [np.array, list])
def test_mismatched_shapes_are_both_shown(summaries, fitted, given, container):
    reducer = make_reducer(summaries, np.ones((2, *fitted)))
    with pytest.raises(SummaryError) as caught:
        reducer(container(np.ones((3, *given))))
    assert str(fitted) in str(caught.value) and str(given) in str(caught.value)


def test_branches_cannot_trade_summaries():
    reducer = make_reducer(branches(up=lambda x: x[x > 0], down=lambda x: x[x < 0]), [[1, 1, -1]])
    with pytest.raises(SummaryError, match="vary in number"):
        reducer([[1, -1, -1]])


@pytest.mark.parametrize(
    ("function", "error", "word"),
    [
        (lambda x: None, InputError, "None"),
        (lambda x: "1.5", InputError, "text"),
        (lambda x: [], SummaryError, "empty"),
        (lambda x: [x.mean(), x[:2]], SummaryError, "rectangular"),
        (FunctionTransformer(np.mean), SummaryError, "a row for each"),
    ],
)
def test_unusable_output_is_named(function, error, word):
    with pytest.raises(error, match=word):
        make_reducer(function, [X[0]])


@pytest.mark.parametrize("trained", [PCA(1), MinMaxScaler(), StandardScaler()])
def test_failed_rows_are_dropped_in_training_and_passed_on(trained):
    pilot = [*X[:20], np.array([]), *X[20:]]
    reducer = make_reducer([Quantiles(), trained], pilot, np.ones((41, 2)))
    expected = make_pipeline(Quantiles(), clone(trained)).fit_transform(X)
    assert_allclose(reducer(pilot), np.insert(expected, 20, np.nan, 0), atol=1e-12)
    assert np.isnan(reducer([[]])).all()
    with pytest.raises(SummaryError, match="all 2 data sets"):
        make_reducer([Quantiles(), trained], [[], []])


def test_an_imputer_sees_the_nan():
    reducer = make_reducer([Moments(1), SimpleImputer()], [[1], [], [3]])
    assert reducer([[]]).tolist() == [[2]]


def test_a_frozen_transformer_is_not_refitted():
    pca = PCA(2).fit(X)
    assert_allclose(make_reducer(FrozenEstimator(pca), [X[0]])(X), pca.transform(X))
    assert pca.random_state is None


def test_seed_fills_only_missing_random_states():
    summaries = branches(
        free=[np.abs, GaussianRandomProjection(1)], set=GaussianRandomProjection(1, random_state=5)
    )
    one, same, other = (make_reducer(summaries, X, seed=seed)(X) for seed in (1, 1, 2))
    assert_array_equal(one, same)
    assert (one == other).all(0).tolist() == [False, True]
    assert summaries.get_params()["free__1__random_state"] is None
