"""Rejection ABC, one of the paper's two comparators."""

from functools import partial
from typing import Any

from abcel.estimators.afresh import AfreshEstimator
from abcel.estimators.plan import Plan
from abcel.exceptions import InputError
from abcel.montecarlo.draws import Draws
from abcel.randomness import Seed
from abcel.samplers.blocks import pooled
from abcel.samplers.rejection import RejectionSampler
from abcel.simulation import Problem
from abcel.validation import (
    MAX_HELD_VALUES,
    check_choice,
    check_integer,
    check_share,
    check_size,
)

MIN_KEPT = 2  # for a standard deviation
FEW_KEPT = 50  # fewer leave about one draw in each tail of a 95% interval


class RejectionABC(AfreshEstimator):
    """Keeps the prior draws whose simulated summaries lie nearest the observed ones.

    The distance is Euclidean, with each summary scaled by its median absolute deviation under
    the prior. Memory grows with the draws kept, not with the simulations. For
    ``Independent`` data, each draw simulates as many data sets, and the distance is between the
    means and the standard deviations of their summaries.

    Parameters
    ----------
    summaries : transformer, callable or None, default=None
        As in ``ABCel``.
    n_simulations : int, default=100_000
        Draws from the prior.
    tolerance : float, default=0.01
        The share of them to keep.
    adjustment : {None, "none", "linear", "ridge"}, default=None
        The regression that moves each kept draw to the observed summaries. It runs on a scale
        without bounds; a draw that then breaks a constraint of the prior is dropped and counted.
    max_simulations, catch, n_jobs, progress, random_state
        As in ``ABCel``.

    Attributes
    ----------
    posterior_ : xarray.Dataset
        One chain of independent draws.
    sample_stats_ : xarray.Dataset
        ``distance`` and ``accepted``.
    observed_summaries_, summaries_, criticism_, diagnostics_, n_simulations_
        As in ``ABCel``.

    Examples
    --------
    >>> from scipy import stats
    >>> from abcel import RejectionABC
    >>> def simulator(mu, rng):
    ...     return rng.normal(mu, 0.1)
    >>> estimator = RejectionABC(None, 10_000, 0.05, "linear", random_state=0)
    >>> fit = estimator.fit(simulator, 2.0, {"mu": stats.norm(0, 10)})
    >>> round(fit.posterior_["mu"].std().item(), 1)
    0.1
    """

    def __init__(
        self,
        summaries: Any = None,
        n_simulations: int = 100_000,
        tolerance: float = 0.01,
        adjustment: str | None = None,
        *,
        max_simulations: int | None = None,
        catch: type[Exception] | tuple[type[Exception], ...] = (),
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.summaries = summaries
        self.n_simulations = n_simulations
        self.tolerance = tolerance
        self.adjustment = adjustment
        self.max_simulations = max_simulations
        self.catch = catch
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def _check_settings(self) -> None:
        super()._check_settings()
        check_integer("n_simulations", self.n_simulations)
        check_share("tolerance", self.tolerance, whole=True)
        check_choice("adjustment", self.adjustment, (None, "none", "linear", "ridge"))

    def _plan(self, problem: Problem, initial: Any) -> Plan:
        experiment, seed = problem.experiment, problem.seed
        if initial is not None:
            raise InputError(
                "RejectionABC draws from the prior and has no start. Leave initial out."
            )
        r, n_kept = pooled(experiment.each[None]).size, round(self.tolerance * self.n_simulations)
        adjustment = None if self.adjustment == "none" else self.adjustment
        if n_kept < (fewest := MIN_KEPT + (r + 1 if adjustment else 0)):
            raise InputError(
                f"tolerance={self.tolerance} keeps {n_kept} of n_simulations={self.n_simulations}, "
                f"but at least {fewest} are needed. Raise either."
            )
        size = n_kept * (experiment.space.dimension + r)
        check_size(
            "The number of values in the kept draws", size, MAX_HELD_VALUES, "Lower the tolerance."
        )
        settings = {"n_simulations": int(self.n_simulations), "tolerance": float(self.tolerance)}
        return Plan(
            f"RejectionABC posterior: the nearest {100 * self.tolerance:g}%, "
            f"{adjustment or 'no'} adjustment",
            experiment,
            partial(RejectionSampler, seed=seed, adjustment=adjustment, **settings),  # type: ignore[arg-type]
            {"tolerance": settings["tolerance"]},
            growing={"n_simulations": int(self.n_simulations)},
        )

    def _shortfalls(self, draws: Draws, plan: Plan, stop: str) -> list[str]:
        if draws.ess.min() >= FEW_KEPT:
            return draws.problems
        few = f"Too few effective draws: {draws.ess.min():.0f} were kept."
        return [*draws.problems, f"{few} Raise n_simulations or tolerance."]
