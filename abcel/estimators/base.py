"""The course of a fit, which all methods share."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np
import xarray as xr

from abcel.estimators.outputs import FittedOutputs, Run
from abcel.exceptions import (
    ABCelWarning,
    BudgetError,
    ConvergenceWarning,
    InputError,
    MisfitWarning,
    SimulatorWarning,
    StorageError,
    SupportError,
)
from abcel.execution.checkpoint import Checkpoint
from abcel.execution.journal import BudgetReached, Journal
from abcel.execution.progress import Progress
from abcel.execution.workers import Workers
from abcel.files import FilePath
from abcel.prior import ParameterSpace, Prior
from abcel.randomness import Seed, root_seed, stream
from abcel.results import assembly, criticism
from abcel.results.predictive import simulate_predictive, thinned_draws
from abcel.results.storage import plain
from abcel.samplers.target import Draws, Sampler
from abcel.simulation import Experiment, prepare_experiment
from abcel.simulation.pilot import Pilot
from abcel.summaries.reducer import needs_training
from abcel.validation import check_choice, check_integer, check_jobs


@dataclass
class Plan:
    """A method's settings, resolved for one problem.

    Attributes
    ----------
    model : object
        What the workers hold.
    begin : callable
        Does any search, and returns the sampler.
    identity : dict
        All that decides the path of the run, as opposed to where it stops.
    attributes, diagnostics : dict
        Additions to the fitted estimator and to its ``diagnostics_``.
    """

    title: str
    model: Any
    begin: Callable[[Workers, Journal], Sampler]
    identity: dict[str, Any]
    attributes: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[ABCelWarning] = field(default_factory=list)


class PosteriorEstimator(FittedOutputs, ABC):
    """Fits a simulator to data. A subclass checks its settings and makes the plan."""

    summaries: Any
    max_simulations: int | None
    catch: Any
    progress: bool | str
    random_state: Seed

    def _check_settings(self) -> None:
        check_integer("max_simulations", self.max_simulations, also=[None])
        check_choice("progress", self.progress, ("auto", True, False))
        check_jobs(self.n_jobs)

    @abstractmethod
    def _plan(self, experiment: Experiment, pilot: Pilot, seed: int, initial: Any) -> Plan: ...

    def _statistics(self, draws: Draws) -> dict[str, np.ndarray]:
        """Name what is known of each draw."""
        return draws.stats

    def _shortfalls(self, draws: Draws, labels: list[str]) -> list[str]:
        """List the reasons not to trust the draws."""
        return draws.problems

    def _cautions(self, draws: Draws, space: ParameterSpace) -> list[ABCelWarning]:
        """List the reasons not to trust the posterior, however well it was sampled."""
        return []

    def fit(
        self,
        simulator: Callable[..., Any],
        observed: Any,
        prior: Prior,
        *,
        initial: Mapping[str, Any] | None = None,
        checkpoint: FilePath | None = None,
    ) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        simulator : callable
            Takes the parameters by name, and ``rng``, a NumPy Generator, and returns one data
            set. If it also takes ``n_replicates``, it returns that many, along the first axis
            or as a list.
        observed : object
            One data set or, with ``summaries=None``, its summaries.
        prior : mapping or JointPrior
            A SciPy distribution, or a fixed number, for each parameter.
        initial : mapping, optional
            A value, or several, for each parameter. The run starts around them instead of
            searching the whole prior, so it finds no other mode.
        checkpoint : str or path, optional
            A file to keep the run in. Calling ``fit`` again resumes or extends it.

        Returns
        -------
        self
            If the run is interrupted or the simulator raises, the estimator still holds the
            draws so far, with ``diagnostics_["complete"]`` false.
        """
        began = time.perf_counter()
        self._check_settings()
        file = None if checkpoint is None else Checkpoint(checkpoint)
        seed = root_seed(self.random_state)
        if file is not None and file.header and not isinstance(self.random_state, Integral):
            seed = file.header["settings"]["seed"]
        experiment, pilot = prepare_experiment(
            simulator,
            observed,
            prior,
            self.summaries,
            seed=seed,
            catch=self.catch,
            budget=self.max_simulations,
        )
        plan = self._plan(experiment, pilot, seed, initial)
        if file is not None:
            self._claim(file, plan, experiment, pilot, seed)
        for name in [name for name in vars(self) if name.endswith("_") or name == "_run"]:
            delattr(self, name)  # an earlier posterior must not pass for this one

        workers = Workers(plan.model, self.n_jobs, reseed=not experiment.reproducible)
        journal = Journal(
            spent=pilot.n_simulations,
            budget=self.max_simulations,
            checkpoint=file,
            progress=Progress(self.progress),
            min_chunk=workers.count,
        )
        sampler, stop = None, "finished"
        try:
            with workers:
                sampler = plan.begin(workers, journal)
                sampler.run()
        except BudgetReached:
            stop = "max_simulations"
        except BaseException as error:
            stop = "error" if isinstance(error, Exception) else "interrupted"
            sampler = None if isinstance(error, SupportError | StorageError) else sampler
            raise
        finally:
            journal.progress.close()
            try:
                if sampler is not None and (draws := sampler.draws()) is not None:
                    found = self._store(plan, experiment, pilot, seed, draws, journal, stop)
                    self.diagnostics_["seconds"] = time.perf_counter() - began
            finally:
                journal.save()
        if not self.__sklearn_is_fitted__():
            raise self._no_draws(stop)
        found += self._criticise(journal)
        self.diagnostics_["seconds"] = time.perf_counter() - began
        for warning in found:
            warnings.warn(warning, stacklevel=2)
        return self

    def _claim(
        self, file: Checkpoint, plan: Plan, experiment: Experiment, pilot: Pilot, seed: int
    ) -> None:
        space = experiment.space
        settings = {"estimator": type(self).__name__, "seed": seed, "parameters": space.labels}
        if not experiment.reproducible and needs_training(self.summaries):
            raise InputError(
                "This run could not be resumed: its summaries are trained on simulations that are "
                "not reproducible. Draw from rng in the simulator, or leave checkpoint out."
            )
        # catch may be added after the error that it names. That changes a batch's random stream.
        catch = plain(experiment.simulator.catch)
        first_catch = file.header.get("settings", {}).get("catch", catch)
        file.repeatable = experiment.reproducible and catch == first_catch
        settings |= {"fixed": space.fixed, "catch": first_catch} | plan.identity
        numbers = {
            "observed data or summaries": experiment.observed,
            "prior": space.values(space.sample(200, stream(seed, "identity"))).sum(axis=0),
            "simulator or summaries": pilot.signature if experiment.reproducible else np.empty(0),
        }
        file.claim(plain(settings), numbers)

    def _no_draws(self, stop: str) -> Exception:
        if stop == "max_simulations":
            return BudgetError(
                f"max_simulations={self.max_simulations} ran out before the first draw. Raise it; "
                "with a checkpoint, the run goes on from here."
            )
        return SupportError("No draw had a likelihood above zero. Raise m, or use fewer summaries.")

    def _store(
        self,
        plan: Plan,
        experiment: Experiment,
        pilot: Pilot,
        seed: int,
        draws: Draws,
        journal: Journal,
        stop: str,
    ) -> list[ABCelWarning]:
        """Set the fitted attributes, and return the warnings that go with them."""
        space = experiment.space
        problems = self._shortfalls(draws, space.labels)
        if stop != "finished":
            cause = (
                f"max_simulations={self.max_simulations}"
                if stop == "max_simulations"
                else f"an {stop.removesuffix('ed')}"
            )
            problems = [f"The run was stopped by {cause}; these are the draws so far.", *problems]
        found: list[ABCelWarning] = [ConvergenceWarning(" ".join(problems))] if problems else []
        found = [*found, *_failure_warnings(draws, journal), *self._cautions(draws, space)]
        data = assembly.data_array(pilot.labelled)
        self._run = Run(
            experiment, draws, seed, plain(self.get_params(deep=False)), plan.title, data
        )
        self._run.doubts = [*pilot.warnings, *map(str, found)]
        self.__dict__.update(plan.attributes)
        self.summaries_ = experiment.reducer.fitted
        self.observed_summaries_ = xr.DataArray(
            experiment.observed.copy(), {"summary": experiment.names}, "summary", name="summaries"
        )
        self.sample_stats_ = assembly.stats_dataset(self._statistics(draws))
        self.weighted_posterior_ = (
            assembly.weighted_dataset(space, *draws.weighted) if draws.weighted else None
        )
        self.criticism_ = None
        self.n_simulations_ = journal.n_simulations
        self.diagnostics_ = {
            "complete": stop == "finished",
            "converged": not problems,
            "stop_reason": stop,
            "min_ess": float(draws.ess.min()),
            "max_r_hat": float(draws.r_hat.max()),
            "n_simulations": journal.n_simulations,
            "n_failed": journal.n_failed,
            "reproducible": experiment.reproducible,
            "seed": seed,
            **draws.diagnostics,
            **plan.diagnostics,
            "warnings": [*self._run.doubts, *map(str, plan.warnings)],
        }
        self.posterior_ = assembly.parameter_dataset(space, draws.points)
        return found + plan.warnings

    def _criticise(self, journal: Journal) -> list[ABCelWarning]:
        """Check the model against its posterior predictive summaries, if the budget allows."""
        run = self._run
        points = run.draws.points
        draws = thinned_draws(points.shape[0], points.shape[1], criticism.N_SIMULATIONS)
        cost = len(points) * len(draws)
        if not self.diagnostics_["complete"] or self.n_simulations_ + cost > (
            journal.budget or np.inf
        ):
            return []
        with self._workers(run.experiment) as workers:
            run.predictive = simulate_predictive(workers, points, draws, run.seed, None)
        self.criticism_ = criticism.criticise(run.predictive["summaries"], self.observed_summaries_)
        self.n_simulations_ += cost
        self.diagnostics_["n_simulations"] = self.n_simulations_
        self.diagnostics_["n_failed"] += cost - self.criticism_.attrs["n_simulations"]
        self.diagnostics_["joint_tail_probability"] = self.criticism_[
            "joint_tail_probability"
        ].item()
        if message := criticism.misfit_message(self.criticism_):
            self.diagnostics_["warnings"].append(message)
            run.doubts.append(message)
            return [MisfitWarning(message)]
        return []


def _failure_warnings(draws: Draws, journal: Journal) -> list[ABCelWarning]:
    if not draws.diagnostics["failed_share"]:
        return []
    message = (
        f"{journal.n_failed:,} of {journal.n_simulations:,} simulations failed, with NaN or "
        "infinite values or a caught exception. A failure counts as data unlike the observed, so "
        "the posterior is lower where failures are common. If they are a fault, mend the simulator."
    )
    if abandoned := draws.diagnostics.get("n_abandoned"):
        message += (
            f" At {abandoned:,} points nearly all failed, and the likelihood was taken as zero."
        )
    return [SimulatorWarning(message)]
