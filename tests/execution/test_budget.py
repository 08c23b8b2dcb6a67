import tracemalloc

import pytest

from abcel import ABCelError, BudgetError, ConvergenceWarning, InputError
from tests.problems import OBSERVED, PRIOR, Counted, estimator, normal_batch, normal_mean, quick


def test_max_simulations_stops_with_the_draws_so_far(method):
    simulator = Counted()
    with pytest.warns(ConvergenceWarning, match="max_simulations=15000"):
        fit = estimator(method, max_simulations=15_000, target_ess=5000)
        fit.fit(simulator, OBSERVED, PRIOR)
    assert 15_000 - 12 * 25 <= simulator.count == fit.n_simulations_ <= 15_000
    assert not fit.diagnostics_["complete"]
    assert fit.posterior_["mu"].mean() == pytest.approx(0.3, abs=0.1)


@pytest.mark.parametrize("budget", [3, 150])
def test_a_budget_too_small_for_one_draw(method, budget):
    simulator = Counted()
    with pytest.raises(BudgetError, match="Raise it"):
        estimator(method, max_simulations=budget).fit(simulator, OBSERVED, PRIOR)
    assert simulator.count <= budget


def test_an_interrupt_keeps_the_draws_and_still_raises(method):
    fit = estimator(method, target_ess=5000)
    with pytest.raises(KeyboardInterrupt):
        fit.fit(Counted(18_000), OBSERVED, PRIOR)
    assert fit.diagnostics_["stop_reason"] == "interrupted"
    assert "(incomplete)" in str(fit)
    assert fit.posterior_["mu"].mean() == pytest.approx(0.3, abs=0.1)


def test_an_earlier_posterior_does_not_survive_a_failed_refit():
    fit = quick().fit(normal_batch, OBSERVED, PRIOR)
    with pytest.raises(KeyboardInterrupt):
        fit.fit(Counted(500), OBSERVED + 1, PRIOR)
    assert not hasattr(fit, "posterior_")


@pytest.mark.parametrize(
    "settings",
    [
        {"m": 10**9},
        {"n_draws": 10**11},
        {"method": "adaptive", "n_draws": 10**10},
        {"target_ess": 10**12},
        {"method": "rejection", "n_simulations": 10**12},
    ],
)
def test_sizes_beyond_memory_are_refused(settings):
    with pytest.raises(InputError, match="limit is"):
        estimator(**settings).fit(Counted(100), OBSERVED, PRIOR)


def test_too_many_summaries_are_refused():
    with pytest.raises(InputError, match="number of summaries is 5,000"):
        quick(summaries=None).fit(lambda mu, rng: rng.normal(mu, 1, 5000), [0] * 5000, PRIOR)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"m": 2}, "m = 2 is too small"),
        ({"k": 25}, "k must be from 1"),
        ({"k": 0}, "k must be"),
        ({"method": "nuts"}, "sampler must be one of"),
        ({"method": "emcee", "n_chains": 2}, "at least 4"),
        ({"calibrate": "yes"}, "calibrate must be"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": -1}, "random_state"),
        ({"catch": "ValueError"}, "exception class"),
        ({"summaries": "mean"}, "must be a transformer"),
        ({"method": "rejection", "tolerance": 5}, "between 0 and 1"),
        ({"method": "rejection", "tolerance": 1e-6}, "keeps 0"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, message):
    with pytest.raises(ABCelError, match=message):
        estimator(**settings).fit(Counted(100), OBSERVED, PRIOR)


def test_rejection_holds_only_the_nearest(monkeypatch):
    monkeypatch.setattr("abcel.samplers.rejection._WAVE_VALUES", 20_000)

    def peak(n):
        fit = estimator("rejection", None, n_simulations=n, tolerance=100 / n, adjustment=None)
        tracemalloc.start()
        try:
            fit.fit(normal_mean, 0.3, PRIOR)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(100_000) < 1.3 * peak(20_000)


@pytest.mark.parametrize("progress", ["auto", True])
def test_progress_is_silent_unless_watched(capsys, progress):
    quick("adaptive", progress=progress).fit(normal_batch, OBSERVED, PRIOR)
    out, err = capsys.readouterr()
    assert not out
    assert all((stage in err) == (progress is True) for stage in ("search", "warm-up", "sampling"))
