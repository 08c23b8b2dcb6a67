import numpy as np
import pytest
from scipy import stats

from abcel import ConvergenceWarning, InputTypeError, check_likelihood
from tests.problems import OBSERVED, PRIOR, estimator, normal_batch, normal_mean


def test_the_feasible_share_and_the_recommendation():
    sizes, n = np.array([10, 40, 160, 640]), 600
    fit = estimator(summaries=None)
    result = check_likelihood(fit, normal_mean, 0.25, PRIOR, {"mu": 0}, m=sizes, n_repeats=n)
    exact = 1 - stats.norm.cdf(2.5) ** sizes
    assert (abs(result["feasible_share"] - exact) < 4 * np.sqrt(exact * (1 - exact) / n)).all()
    assert result["recommended_m"] == 160
    assert result["expected_coverage"].diff("m").min() > 0


def test_the_noise_of_a_synthetic_likelihood():
    """At the mean it is that of minus the log of a standard deviation."""
    fit, n = estimator("synthetic", None, m=50), 500
    result = check_likelihood(fit, normal_mean, 0.0, PRIOR, {"mu": 0}, n_repeats=n)
    assert result["m"].values.tolist() == [50, 100, 200, 400]
    np.testing.assert_allclose(
        result["noise"], (2 * result["m"]) ** -0.5, rtol=0.03 + 4 / 1000**0.5
    )


def test_faulty_summaries_are_named():
    def summaries(x):
        counts = {"positive": np.sum(x > 0), "large": np.sum(x > 3)}
        return {"mean": x.mean(), "sum": x.sum(), "size": len(x), "sd": x.std()} | counts

    with pytest.warns(ConvergenceWarning, match=r"\['size'\] are constant.*\['mean', 'sum'\]"):
        fit = estimator(summaries=summaries)
        result = check_likelihood(fit, normal_batch, OBSERVED, PRIOR, {"mu": 0.3}, n_repeats=5)
    found = {
        name: result["summary"][result[name]].values.tolist()
        for name in ("constant", "collinear", "tied", "at_bound", "out_of_reach")
    }
    assert found == {
        "constant": ["size"],
        "collinear": ["mean", "sum"],
        "tied": ["positive", "large"],
        "at_bound": ["large"],
        "out_of_reach": [],
    }
    assert np.isnan(result["recommended_m"])


def test_rejection_has_no_likelihood():
    with pytest.raises(InputTypeError, match="ABCel or SyntheticLikelihood"):
        check_likelihood(estimator("rejection"), normal_batch, OBSERVED, PRIOR, {"mu": 0})
