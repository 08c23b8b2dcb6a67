"""Bayesian synthetic likelihood, one of the paper's two comparators."""

from typing import Any

import numpy as np

from abcel.estimators.replicated import Method, ReplicatedEstimator
from abcel.likelihoods import GaussianLikelihood, choose_replicates
from abcel.randomness import Seed


class SyntheticLikelihood(ReplicatedEstimator):
    """Bayesian inference with a Gaussian likelihood for the summaries.

    The mean and covariance are those of m replicates at each parameter value (Wood, 2010; Price,
    Drovandi, Lee and Nott, 2018). The search, the samplers and the outputs are those of ``ABCel``.

    Parameters
    ----------
    summaries, m, sampler, target_ess, n_draws, n_warmup, n_chains
        As in ``ABCel``.
    max_simulations, catch, n_jobs, progress, random_state
        As in ``ABCel``.

    Attributes
    ----------
    sample_stats_ : xarray.Dataset
        As in ``ABCel``, with the two terms ``log_kernel`` and ``log_normaliser``.
    posterior_, weighted_posterior_, observed_summaries_, summaries_, criticism_, diagnostics_
        As in ``ABCel``.
    m_, n_simulations_ : int

    Examples
    --------
    >>> from scipy import stats
    >>> from abcel import SyntheticLikelihood
    >>> def simulator(mu, rng):
    ...     return rng.normal(mu, 0.1)
    >>> fit = SyntheticLikelihood(random_state=0).fit(simulator, 2.0, {"mu": stats.norm(0, 10)})
    >>> round(fit.posterior_["mu"].mean().item(), 1)
    2.0
    """

    _pools = True

    def __init__(
        self,
        summaries: Any = None,
        m: int | str = "auto",
        *,
        sampler: str = "adaptive",
        target_ess: int = 400,
        n_draws: int | None = None,
        n_warmup: int | str = "auto",
        n_chains: int | str = "auto",
        max_simulations: int | None = None,
        catch: type[Exception] | tuple[type[Exception], ...] = (),
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.summaries = summaries
        self.m = m
        self.sampler = sampler
        self.target_ess = target_ess
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.max_simulations = max_simulations
        self.catch = catch
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def _name_terms(self, first: np.ndarray, second: np.ndarray) -> dict[str, np.ndarray]:
        return {"log_kernel": first, "log_normaliser": second}

    def _method(self, observed: np.ndarray) -> Method:
        m, _ = choose_replicates(self.m, "auto", len(observed), "gaussian")
        return Method(GaussianLikelihood(observed), {"m": m}, f"Use a larger m than {m}.", {})
