import numpy as np
import pytest
from scipy import stats

from abcel import ConvergenceWarning, SyntheticLikelihood
from abcel.estimators.replicated import Method
from abcel.likelihoods import FEASIBLE
from abcel.montecarlo import convergence
from abcel.montecarlo.weights import pareto_k_of
from tests.problems import OBSERVED, PRIOR, SEED, estimator, normal_batch, normal_mean


class Wild(SyntheticLikelihood):
    """An estimate so noisy that one lucky value holds a chain for ever."""

    def _method(self, observed):
        return Method(lambda cloud, rng: (30 * rng.normal(), 0.0, FEASIBLE), {"m": 3}, "", {})


@pytest.mark.parametrize(
    ("sampler", "message"), [("adaptive", "stuck"), ("emcee", "stuck"), ("importance", "Pareto k")]
)
def test_a_hopeless_likelihood_ends_in_a_warning(sampler, message):
    with pytest.warns(ConvergenceWarning, match=message):
        fit = Wild(sampler=sampler, target_ess=100, random_state=SEED).fit(normal_mean, 0.0, PRIOR)
    assert not fit.diagnostics_["converged"]
    assert fit.diagnostics_["min_ess"] < 100


def test_n_draws_fixes_the_length(sampler):
    with pytest.warns(ConvergenceWarning, match="Too few effective draws"):
        fit = estimator(sampler, n_draws=37).fit(normal_batch, OBSERVED, PRIOR)
    assert fit.posterior_.sizes["draw"] == 37


def test_chains_without_a_warm_up_are_judged():
    def simulator(a, b, rng, n_replicates):
        return rng.normal(a * b, 0.01, n_replicates)

    fit = estimator("adaptive", None, n_draws=40, n_warmup=0, n_chains=6)
    with pytest.warns(ConvergenceWarning, match="disagree|modes|stuck"):
        fit.fit(simulator, 1.0, {"a": stats.uniform(0, 9), "b": stats.uniform(0, 9)})
    assert fit.posterior_.sizes == {"chain": 6, "draw": 40}


def test_a_frozen_chain_has_no_effective_draws():
    frozen = np.ones((4, 500, 1)) * np.arange(4)[:, None, None]
    assert not convergence.effective_draws(frozen)[0] > 4
    assert not convergence.effective_draws(0 * frozen)[0] > 4
    accepted = np.random.default_rng(SEED).random((3, 600)) < 0.3
    accepted[1, 200:] = False
    assert convergence.stuck_chains(accepted).tolist() == [1]


@pytest.mark.parametrize("k", [0.2, 1.0])
def test_pareto_k_is_that_of_the_upper_tail(k):
    log_weights = k * np.random.default_rng(SEED).exponential(size=20_000)
    assert pareto_k_of(log_weights) == pytest.approx(k, abs=4 * (1 + k) / np.sqrt(3 * 20_000**0.5))


def test_standard_errors_describe_the_spread_between_seeds(kind):
    n = 24
    rows = [
        estimator(kind, None, target_ess=150, random_state=SEED * n + seed)
        .fit(normal_mean, 0.3, PRIOR)
        .summary()
        for seed in range(n)
    ]
    scores = np.array([(row["mean"].item() - 30 / 101) / row["mcse"].item() for row in rows])
    assert abs(np.sqrt(np.mean(scores**2)) - 1) < 4 / np.sqrt(2 * n)
