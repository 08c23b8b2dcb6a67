import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, estimator_html_repr

from abcel import (
    ABCel,
    ABCelRegressor,
    ModelChoice,
    Quantiles,
    RecycledABCel,
    RejectionABC,
    SummaryPipeline,
    SyntheticLikelihood,
)
from tests.problems import (
    METHODS,
    OBSERVED,
    PRIOR,
    assert_matches,
    assert_same_run,
    estimator,
    normal_batch,
    quick,
)

KINDS = [ABCel, RecycledABCel, SyntheticLikelihood, RejectionABC]


# fit does not take (X, y), so check_estimator would skip nearly everything.
@pytest.mark.parametrize("kind", [*KINDS, ABCelRegressor, ModelChoice])
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_parameters_default_constructible",
        "check_no_attributes_set_in_init",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_get_params_invariance",
        "check_set_params",
        "check_mixin_order",
        "check_valid_tag_types",
    ],
)
def test_common_checks(kind, check):
    getattr(estimator_checks, check)(kind.__name__, kind())


@pytest.mark.parametrize("kind", KINDS)
def test_nested_settings_and_the_diagram(kind):
    original = kind(SummaryPipeline([("quartiles", Quantiles())]))
    changed = clone(original).set_params(summaries__quartiles__probabilities=(0.1,))
    assert changed.get_params()["summaries__quartiles__probabilities"] == (0.1,)
    assert original.get_params()["summaries__quartiles__probabilities"] != (0.1,)
    assert "SummaryPipeline" in estimator_html_repr(original)


@pytest.mark.parametrize("kind", KINDS)
def test_not_fitted(kind):
    for name in ("summary", "sample", "predict", "to_datatree", "to_arviz"):
        with pytest.raises(NotFittedError):
            getattr(kind(), name)()


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_pickles_with_its_lambdas_and_leaves_its_settings(method):
    fit = quick(method, lambda x: x.mean())
    before = fit.get_params()
    fit.fit(lambda mu, rng: rng.normal(mu, 1, 100), OBSERVED, PRIOR)
    assert fit.get_params() == before
    assert "Fitted" in estimator_html_repr(fit)
    copy = pickle.loads(pickle.dumps(fit))
    assert_same_run(copy, fit)
    assert copy.predict(8).identical(fit.predict(8))
    assert not hasattr(clone(fit), "posterior_")


def test_a_generator_is_a_random_state():
    fits = [quick(random_state=np.random.default_rng(seed)) for seed in (1, 1, 2)]
    first, same, other = (fit.fit(normal_batch, OBSERVED, PRIOR) for fit in fits)
    assert_same_run(first, same)
    assert not first.posterior_.equals(other.posterior_)


def test_steps_that_learn_are_trained_on_the_prior_and_frozen():
    summaries = SummaryPipeline([("component", [StandardScaler(), PCA(1)])])
    fit = estimator(summaries=summaries, calibrate=True).fit(normal_batch, OBSERVED, PRIOR)
    assert_matches(fit, "mu", stats.norm(30 / 101, 101**-0.5), 0.05, 0.03)
    assert fit.summaries_.transform(OBSERVED[None]) == pytest.approx(fit.observed_summaries_.item())
    assert not hasattr(summaries.branches[0][1][1], "components_")
