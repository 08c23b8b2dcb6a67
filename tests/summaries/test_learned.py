import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, MultiTaskLasso, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.multioutput import MultiOutputRegressor
from sklearn.svm import SVR

from abcel.exceptions import InputError, InputTypeError
from abcel.summaries import LearnedSummaries, Quantiles, SummaryPipeline
from abcel.summaries.machinery.reducer import make_reducer

rng = np.random.default_rng(0)
THETA = rng.uniform((-1, 0.5), (1, 2), (200, 2))
X = rng.normal(THETA[:, :1], THETA[:, 1:], (200, 50))
LEVELS = np.linspace(0.1, 0.9, 9)
FEATURES = np.quantile(X, LEVELS, axis=1).T


@pytest.mark.parametrize(
    ("regressor", "reference"),
    [
        (None, LinearRegression()),
        (Ridge(), Ridge()),
        (SVR(), MultiOutputRegressor(SVR())),
        (MultiTaskLasso(0.01), MultiTaskLasso(0.01)),
    ],
)
def test_gives_the_regression_of_each_parameter(regressor, reference):
    y = pd.DataFrame(THETA, columns=["mu", "sigma"])
    learned = LearnedSummaries(Quantiles(LEVELS), regressor).fit(X[:150], y[:150])
    expected = clone(reference).fit(FEATURES[:150], THETA[:150]).predict(FEATURES[150:])
    assert_allclose(learned.transform(X[150:]), expected, atol=1e-6)
    assert learned.get_feature_names_out().tolist() == ["learned_mu", "learned_sigma"]


def test_failed_features_are_dropped_and_passed_on():
    summaries = SummaryPipeline([("fit", LearnedSummaries(Quantiles(LEVELS), Ridge()))])
    reducer = make_reducer(summaries, [[], *X], np.vstack([[99, 99], THETA]), ["mu", "sigma"])
    found = reducer([X[0], []])
    assert_allclose(found[:1], Ridge().fit(FEATURES, THETA).predict(FEATURES[:1]))
    assert np.isnan(found[1]).all()
    assert reducer.names == ["fit__learned_mu", "fit__learned_sigma"]


@pytest.mark.parametrize(
    "regressor",
    [
        RandomForestRegressor(5, n_jobs=2),
        GridSearchCV(Ridge(), {"alpha": [0.1, 1]}, cv=KFold(2, shuffle=True)),
    ],
)
def test_random_regressors_follow_the_seed(regressor):
    summaries = LearnedSummaries(Quantiles(), regressor)
    one, same = (make_reducer(summaries, X, THETA[:, :1], seed=3) for _ in range(2))
    assert_array_equal(one(X), same(X))
    scores = [getattr(r.fitted.regressors_[0], "best_score_", 0) for r in (one, same)]
    assert scores[0] == scores[1]


def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"\(200,\).*\(5, 2\)"):
        LearnedSummaries().fit(X, THETA[:5])
    with pytest.raises(InputError, match="NaN"):
        LearnedSummaries().fit(X, THETA * np.nan)
    for wrong in (Ridge, "ridge", Quantiles()):
        with pytest.raises(InputTypeError, match="regressor"):
            LearnedSummaries(Quantiles(), wrong).fit(X, THETA)
