import numpy as np
import pytest
import xarray as xr
from scipy import stats

from abcel import ABCelError, CoverageWarning, RejectionABC, check_coverage
from tests.problems import PRIOR, SEED, estimator, normal_mean, quick, quietly

REPEATS = {"n_repeats": 40, "random_state": SEED}


class Overconfident(RejectionABC):
    """Its draws lie a third as far from their mean as they should."""

    def _values(self):
        values = super()._values()
        return (values + 2 * values.mean(axis=0)) / 3


def four(mu, rng, n_replicates):
    return rng.normal(mu, 1, (n_replicates, 4))


def test_intervals_that_are_too_short_are_flagged_and_sound_ones_pass():
    with pytest.warns(CoverageWarning, match="do not cover as they claim"):
        short = check_coverage(
            Overconfident(None, 500, 0.2, "linear"), normal_mean, PRIOR, **REPEATS
        )
    sound = RejectionABC(None, 500, 0.2, "linear")
    sound = quietly(check_coverage, sound, normal_mean, PRIOR, **REPEATS)
    assert short["p_value"].item() < 1e-4 < sound["p_value"].item()
    assert sound["length"].sel(level=0.95).item() == pytest.approx(0.39, rel=0.15)


@pytest.mark.study
def test_the_published_posterior_is_flagged_and_the_calibrated_one_passes():
    prior, n = {"mu": stats.norm(np.zeros(4), 2)}, 50
    with pytest.warns(CoverageWarning, match="do not cover as they claim"):
        published = check_coverage(quick(summaries=None), four, prior, n_repeats=n)
    calibrated = quietly(
        check_coverage, quick(summaries=None, calibrate=True), four, prior, n_repeats=n
    )
    for result, expected in ((published, 0.82), (calibrated, 0.945)):
        coverage = result["coverage"].sel(level=0.95).mean()
        assert abs(coverage - expected) < 4 * np.sqrt(expected * (1 - expected) / (4 * n))
    assert published["p_value"].min() < 0.0025 < 10 * calibrated["p_value"].min()
    assert calibrated["length"].sel(level=0.95).mean() == pytest.approx(3.92 * 0.8**0.5, rel=0.06)


def test_at_a_fixed_truth(route):
    result = check_coverage(quick(route, None), normal_mean, PRIOR, truth={"mu": 0.2}, n_repeats=8)
    assert (result["truth"] == 0.2).all()
    assert result["mean"].std() > 0.02
    np.testing.assert_allclose(result["sd"].mean(), 0.1, rtol=0.2)
    assert ((result["rank"] < 0.5) == (result["mean"] > 0.2)).sum() >= 6
    assert (result["coverage_se"] > 0).all()


def test_the_ranks_of_an_integer_are_uniform():
    def simulator(n, rng, n_replicates):
        return rng.normal(n, 0.3, n_replicates)

    fit = estimator("rejection", None, n_simulations=1000, tolerance=0.05, adjustment=None)
    result = quietly(check_coverage, fit, simulator, {"n": stats.randint(0, 3)}, n_repeats=60)
    assert result["p_value"].item() > 1e-4


def test_failed_fits_are_counted():
    def simulator(rate, rng, n_replicates):
        return rng.poisson(rate, n_replicates)  # a count of 0 is at its bound

    prior = {"rate": stats.expon()}
    with pytest.warns(CoverageWarning, match="of 20 fits failed.*SummaryError"):
        result = check_coverage(quick(summaries=None), simulator, prior, n_repeats=20)
    n_failed = result["n_failed"].item()
    assert 0 < n_failed == result["failed"].sum() == result["rank"].isnull().sum() < 20
    np.testing.assert_allclose(result["coverage_of_all"], result["coverage"] * (1 - n_failed / 20))


def test_when_every_fit_fails():
    with pytest.warns(CoverageWarning, match="3 of 3 fits failed"):
        fit = quick(summaries=None, max_simulations=50)
        result = check_coverage(fit, normal_mean, PRIOR, n_repeats=3)
    assert result["flagged"].all()
    assert result["coverage"].isnull().all()


def test_workers_change_nothing(tmp_path):
    one, two = (
        check_coverage(quick(summaries=None), normal_mean, PRIOR, n_repeats=4, n_jobs=n)
        for n in (1, 2)
    )
    xr.testing.assert_identical(one, two)
    one.to_netcdf(tmp_path / "coverage.nc", engine="h5netcdf")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"levels": [95]}, "between 0 and 1"),
        ({"truth": {"mu": [1, 2]}}, "one value"),
        ({"n_repeats": 0}, "n_repeats"),
        ({"estimator": "abcel"}, "instance of"),
        ({"estimator": quick(summaries=None, m=2)}, "too small"),
        ({"simulator": lambda x: x}, "by name"),
    ],
)
def test_mistakes_are_errors_and_not_failed_fits(change, message):
    problem = {"estimator": quick(summaries=None), "simulator": normal_mean, "prior": PRIOR}
    with pytest.raises(ABCelError, match=message):
        check_coverage(**problem | change)
