import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from abcel import (
    ABCelRegressor,
    ConvergenceWarning,
    InputError,
    MisfitWarning,
    SupportError,
    make_datasets,
    neg_interval_score,
)
from tests.problems import MEAN, PRIOR, SEED, normal_batch, normal_mean, quick

X, Y = make_datasets(normal_batch, PRIOR, 12, random_state=SEED)


def regressor(simulator=normal_batch, prior=PRIOR, **settings):
    return ABCelRegressor(quick(calibrate=True, **settings), simulator=simulator, prior=prior)


def test_predictions_are_those_of_the_exact_posterior():
    fitted = regressor(target_ess=600).fit(X, Y)
    exact = stats.norm(X[:4].sum(axis=1) / 101, 101**-0.5)
    error = 4 * exact.std()[0] / np.sqrt(600)
    means, sds = fitted.predict(X[:4], return_std=True)
    np.testing.assert_allclose(means, exact.mean(), atol=error)
    np.testing.assert_allclose(sds, exact.std(), atol=error)
    ends = fitted.predict(X[:4], quantiles=(0.1, 0.9))
    np.testing.assert_allclose(ends, exact.ppf([[0.1], [0.9]]).T, atol=2 * error)


def test_a_row_does_not_depend_on_its_neighbours_or_the_workers():
    fitted = regressor().fit(X, Y)
    expected = fitted.predict(X[:4])
    np.testing.assert_array_equal(fitted.predict(list(X[[3, 1]])), expected[[3, 1]])
    np.testing.assert_array_equal(fitted.predict(pd.DataFrame(X[:2])), expected[:2])
    copy = pickle.loads(pickle.dumps(fitted)).set_params(n_jobs=2)
    np.testing.assert_array_equal(copy.predict(X[:4]), expected)


def test_columns_of_y_are_aligned_by_name():
    def simulator(a, b, rng):
        return rng.normal([a, b], 0.01)

    prior = {"a": stats.norm(), "b": stats.norm(50)}
    X, y = make_datasets(simulator, prior, 8, random_state=SEED)
    frame = pd.DataFrame(y, columns=["a", "b"])[["b", "a"]]
    fitted = regressor(simulator, prior, summaries=None).fit(X, frame)
    np.testing.assert_allclose(fitted.predict(X[:2]), frame[:2], atol=0.06)
    with pytest.raises(InputError, match="columns of y"):
        fitted.fit(X, frame.rename(columns={"a": "c"}))
    with pytest.raises(InputError, match=r"shape \(8, 2\)"):
        fitted.fit(X, y[:, 0])


def test_cross_validation_and_a_pipeline():
    assert cross_val_score(regressor(), X, Y, cv=2).min() > 0.7
    pipeline = make_pipeline(MEAN, regressor(normal_mean, summaries=None)).fit(X, Y)
    assert pipeline.score(X, Y) > 0.9
    assert -1.5 < neg_interval_score(pipeline, X, Y) < 0


def test_a_step_that_the_simulations_miss_warns():
    with pytest.warns(MisfitWarning, match="Pipeline"):
        shifted = {"mu": stats.norm(5, 1)}
        data = make_datasets(normal_batch, shifted, 12, random_state=SEED)
        make_pipeline(StandardScaler(), regressor(prior=shifted)).fit(*data)


def test_a_grid_search_finds_the_informative_summary():
    def first_value(x):
        return x[0]

    grid = {"estimator__summaries": [first_value, MEAN], "estimator__m": [30], "estimator__k": [3]}
    search = GridSearchCV(regressor(), grid, scoring=neg_interval_score, cv=2, error_score="raise")
    assert search.fit(X, Y).best_index_ == 1


def test_the_score_is_best_for_honest_intervals():
    class Scaled:
        def __init__(self, sd):
            self.sd = sd

        def predict(self, X, quantiles):
            return stats.norm(X, self.sd).ppf(quantiles)

    y = stats.norm.ppf((np.arange(999) + 0.5) / 999)
    scores = [neg_interval_score(Scaled(sd), np.zeros((999, 1)), y) for sd in (0.8, 1, 1.25)]
    assert np.argmax(scores) == 1
    assert scores[1] == pytest.approx(-4 * stats.norm.pdf(1.96) / 0.05, rel=0.01)


def test_a_row_without_a_posterior():
    fitted, rows = regressor().fit(X, Y), np.vstack([X[0], X[1] + 100])
    with pytest.warns(ConvergenceWarning, match=r"no posterior.*\[1\]"):
        _, sds = fitted.predict(rows, return_std=True)
    np.testing.assert_allclose(sds, [0.1, 1], rtol=0.35)
    with pytest.raises(SupportError):
        fitted.set_params(on_failure="raise").predict(rows)


def test_not_fitted():
    with pytest.raises(NotFittedError):
        regressor().predict(X)


def test_x_must_be_like_that_of_fit():
    frame = pd.DataFrame(X, columns=[f"x{i}" for i in range(100)])
    fitted = regressor(summaries=lambda x: x[:50].mean()).fit(frame, Y)
    np.testing.assert_array_equal(fitted.predict(frame.iloc[:1, ::-1]), fitted.predict(frame[:1]))
    with pytest.raises(InputError, match="60 features"):
        fitted.predict(X[:1, :60])
    with pytest.warns(ConvergenceWarning, match="observed has length 60"):
        fitted.predict([X[0, :60]])
