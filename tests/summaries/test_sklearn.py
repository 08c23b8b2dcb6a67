"""The transformers as members of scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, estimator_html_repr

from abcel.exceptions import InputError, InputTypeError
from abcel.summaries import (
    Autocovariances,
    Concordance,
    Differences,
    Exceedances,
    Extremes,
    LearnedSummaries,
    Length,
    Moments,
    Periodogram,
    Quantiles,
    SummaryPipeline,
)

X = np.random.default_rng(0).normal(size=(30, 12))
ARRAY_TRANSFORMERS = [
    Moments(),
    Quantiles(),
    Extremes(),
    Exceedances(above=0.5),
    Autocovariances(),
    Concordance(),
    Differences(),
    Periodogram(),
    Periodogram(bands=1),
    Length(),
    SummaryPipeline([("m", Moments()), ("q", [np.abs, Quantiles()])]),
    LearnedSummaries(Moments(), Ridge()),
]


def expected_failures(transformer):
    return {"check_estimators_empty_data_messages": "An empty data set is valid, and gives NaN."}


@estimator_checks.parametrize_with_checks(
    ARRAY_TRANSFORMERS, expected_failed_checks=expected_failures
)
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("transformer", ARRAY_TRANSFORMERS)
def test_feature_name_and_set_output_checks(transformer):
    for check in (
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_global_output_transform_pandas,
    ):
        check(type(transformer).__name__, clone(transformer))


def nested():
    inner = SummaryPipeline([("ends", Extremes()), ("sd", np.std)])
    return SummaryPipeline(
        [
            ("quartiles", Quantiles()),
            ("scaled", [np.abs, Moments(), StandardScaler()]),
            ("inner", inner),
        ]
    )


def test_names_and_values_of_a_nested_pipeline():
    table = nested().set_output(transform="pandas").fit_transform(X)
    assert list(table) == [
        *("quartiles__q0.25", "quartiles__q0.5", "quartiles__q0.75"),
        *("scaled__mean", "scaled__variance"),
        *("inner__ends__min", "inner__ends__max", "inner__sd"),
    ]
    means = abs(X).mean(1)
    assert_allclose(table["scaled__mean"], (means - means.mean()) / means.std())
    assert_allclose(table["inner__sd"], X.std(1))


def test_repeated_names_are_told_apart():
    names = Quantiles((0.5, 0.5, 0.5)).fit(X).get_feature_names_out()
    assert names.tolist() == ["q0.5", "q0.5#2", "q0.5#3"]


def test_params_reach_branches_and_steps_but_not_the_original():
    original = nested()
    changes = {
        "quartiles__probabilities": 0.5,
        "scaled__0": np.square,
        "scaled__1__orders": 1,
        "scaled__2": StandardScaler(),
        "scaled__2__with_std": False,
        "inner__ends__which": "max",
        "inner__sd": np.var,
    }
    changed = clone(original).set_params(**changes)
    assert {key: changed.get_params()[key] for key in changes} == changes
    squares = (X**2).mean(1)
    expected = [np.median(X, 1), squares - squares.mean(), X.max(1), X.var(1)]
    assert_allclose(changed.fit_transform(X).T, expected)
    assert original.fit_transform(X).shape == (30, 8)
    assert not hasattr(original.get_params()["scaled__2"], "mean_")


@pytest.mark.parametrize("key", ["median", "scaled__3__orders", "inner__sd__ddof", "quartiles__p"])
def test_unknown_params_are_refused(key):
    with pytest.raises(ValueError, match="Invalid parameter"):
        nested().set_params(**{key: 1})


def test_pickle_diagram_and_not_fitted():
    with pytest.raises(NotFittedError):
        nested().transform(X)
    fitted = nested().fit(X)
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).transform(X), fitted.transform(X))
    for summaries in (nested(), fitted):
        html = estimator_html_repr(summaries)
        assert all(word in html for word in ("sk-parallel-item", "quartiles", "StandardScaler"))
    assert "oops" in estimator_html_repr(SummaryPipeline("oops"))


@pytest.mark.parametrize(
    ("branches", "error", "word"),
    [
        ([], InputTypeError, "non-empty"),
        ([Moments()], InputTypeError, "pairs"),
        ([("a", Moments()), ("a", Length())], InputError, "distinct"),
        ([("a__b", Moments())], InputError, "__"),
        ([("a", Moments)], InputTypeError, r"Moments\(\)"),
        ([("a", "mean")], InputTypeError, "function of one data set"),
        ([("a", Ridge())], InputTypeError, "LearnedSummaries"),
    ],
)
def test_bad_branches_are_named(branches, error, word):
    with pytest.raises(error, match=word):
        SummaryPipeline(branches).fit(X)


def test_inside_pipeline_and_union():
    union = make_union(Length(), make_pipeline(Differences(), Extremes("max")))
    table = union.set_output(transform="pandas").fit_transform(pd.DataFrame(X))
    assert list(table) == ["length__length", "pipeline__max"]
    assert_allclose(table["pipeline__max"], np.diff(X).max(1))
    ragged = make_pipeline(Differences(), Moments(1)).fit_transform([[1, 2, 5], [0, 7]])
    assert ragged.tolist() == [[2], [7]]


def test_grid_search_finds_the_informative_summary():
    model = make_pipeline(SummaryPipeline([("s", [np.abs, Moments()])]), Ridge(1e-6))
    search = GridSearchCV(model, {"summarypipeline__s__1__orders": [1, 2, 3]}, cv=2)
    assert search.fit(X, abs(X).var(1)).best_params_ == {"summarypipeline__s__1__orders": 2}
