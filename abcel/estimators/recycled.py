"""RecycledABCel: one simulation at each point, and every one of them reused."""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from numbers import Real
from typing import Any, Self

import joblib
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from abcel.data.blanks import without_blanks
from abcel.data.independent import Independent
from abcel.estimators import recycled_records
from abcel.estimators.base import PosteriorEstimator
from abcel.estimators.conditional import fresh_examples, predict_gaps, stored_examples
from abcel.estimators.grouped import GroupedFit, call_space, first_space, group_data, is_grouped
from abcel.estimators.pickling import State
from abcel.estimators.plan import Plan, claim, run_seed
from abcel.estimators.probing import ProbesLikelihood
from abcel.exceptions import ABCelWarning, BudgetError, InputError, MisfitWarning
from abcel.execution.checkpoint import Checkpoint
from abcel.execution.journal import Journal
from abcel.execution.workers import Workers
from abcel.files import FilePath
from abcel.likelihoods import choose_replicates
from abcel.montecarlo.draws import Draws
from abcel.prior import JointPrior, ParameterSpace, Prior
from abcel.prior.points import initial_points
from abcel.randomness import Seed, root_seed, stream
from abcel.recycling import doubts, missingness
from abcel.recycling.design import design_wave
from abcel.recycling.groups.doubts import examine
from abcel.recycling.groups.layout import ROW
from abcel.recycling.groups.waves import GroupOutcome, GroupWaves
from abcel.recycling.learners import LIKELIHOODS, learner_for, learner_named
from abcel.recycling.learning import REACH, Surrogate, one_thread
from abcel.recycling.nearness import Home
from abcel.recycling.preparation import Prepared, Settings, prepare
from abcel.recycling.relearning import Recipe
from abcel.recycling.rereading import prepare_again
from abcel.recycling.review import review
from abcel.recycling.rows.criticism import row_message
from abcel.recycling.store import Simulations, Store
from abcel.recycling.tables import is_in_waves, parameter_frame, simulations_dataset
from abcel.recycling.waves import Waves
from abcel.results.assembly import CHAIN_DRAW, numbered
from abcel.results.steps import step_message
from abcel.results.stretches import Cells
from abcel.simulation import Experiment, Problem
from abcel.simulation.simulator import Simulator, absent
from abcel.validation import MAX_HELD_VALUES, check_choice, check_integer, check_size, refusal

_FEWEST = 10  # simulations after the pilot, for one wave to learn from and one to test on
_MAX_DRAWS = 1_000_000  # each is moved some tens of times through the emulator
_PROPOSED_NEAR = 0.25  # the share of proposals from the posterior itself, for the criticism
MAX_LOG_LIKELIHOODS = 25_000_000  # rows times draws, in a tree: 100 MB


class RecycledABCel(ProbesLikelihood, PosteriorEstimator):
    """Bayesian inference from thousands of simulations, for slow simulators and whole data.

    It simulates once at each point, in waves that close in on the posterior, and keeps everything.
    An emulator of the summaries lets all simulations stand in as replicates at any point. Fresh
    simulations audit it. This is our extension, and not the method of the paper.

    Parameters
    ----------
    summaries : transformer, callable or None, default=None
        As in ``ABCel``. With None the simulator may also return whole data: of a fixed shape, or a
        list whose length varies, such as the times of events.
    n_simulations : int, default=10_000
        The most data sets that ``fit`` simulates, checks included. With few, the posterior is
        wider, by the emulator's own error.
    likelihood : {"auto", "rows", "steps", "mixture", "empirical"}, default="auto"
        "rows" learns the distribution of one of many ``Independent`` data sets, such as a trial;
        conditions and groups always use it. "steps" learns the rule for one value given the
        earlier ones, from every step of every simulation; it needs a whole series, image or list.
        The others are densities of the summaries, after a reduction if they are many: a mixture
        that may change with the parameters, or the calibrated empirical likelihood. "auto" takes
        "rows" for 20 short data sets or more and 20,000 simulations, and else chooses on unseen
        simulations.
    n_draws : int, default=4000
    catch : exception class or tuple of them, default=()
        Exceptions of the simulator to count as failures.
    timeout : float, optional
        Seconds for one call of the simulator, which then runs in a process of its own. A call that
        overruns is stopped, and counts as a failure, as does one that crashes.
    n_jobs, progress, random_state
        As in ``ABCel``.

    Attributes
    ----------
    posterior_ : xarray.Dataset
        One chain of distinct draws; with conditions or groups, four Markov chains or more.
    simulations_ : xarray.Dataset
        Along ``simulation``: each parameter, ``summaries``, ``wave`` (−1 for rows that were passed
        in), ``failed``, ``timed_out`` and ``crashed``. After an error or an interrupt in any
        wave, it holds those that finished.
    audit_ : xarray.Dataset or None
        For each parameter, the emulator's ``bias`` and ``bias_se`` in posterior sds, the ``rank``
        of each unseen simulation and their ``coverage`` at 90%, and the ``shift`` and
        ``width_ratio`` of the posterior when it learnt from them.
    emulator_error_ : xarray.Dataset or None
        For each parameter, the ``variance_share`` of the posterior that the emulator's error adds,
        and ``n_needed``, about how many simulations in all would bring it to 5%. ``lower_error``
        and ``upper_error`` are the standard errors that it gives the ends of the 95% interval. With
        conditions or groups it is None, and ``doubts_`` has the ``expected_error``.
    likelihood_ : str
        The one that was used.
    criticism_ : xarray.Dataset or None
        As in ``ABCel``. A fit by steps adds ``step_residual``, ``step_suspect`` and
        ``step_tail_probability``. With conditions or groups it has each row's ``residual``, and
        their mean, spread and test by group and by condition.
    doubts_ : xarray.Dataset or None
        With conditions or groups, a row for each group: whether it is ``doubtful``, and why.
    sample_stats_, observed_summaries_, summaries_, diagnostics_, n_simulations_
        As in ``ABCel``.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from abcel import RecycledABCel
    >>> def simulator(mu, rng):
    ...     return rng.normal(mu, 1, 100)
    >>> estimator = RecycledABCel(np.mean, n_simulations=1000, random_state=0)
    >>> fit = estimator.fit(simulator, np.linspace(0, 4, 100), {"mu": stats.norm(0, 10)})
    >>> fit.summary()[["mean", "sd"]].round(1).to_pandas()
               mean   sd
    parameter
    mu          2.0  0.1
    """

    max_simulations = None  # the waves are cut to the budget beforehand
    _checks_workers = False  # the pilot has, within the budget
    _may_be_empirical = True  # not in a choice of models, which integrates the likelihood
    _kept = ("_run", "_stage", "_recipe", "_grouped", "_home", "_simulations", "_shape")
    _recipe: Recipe
    _grouped: GroupedFit | None = None  # in its place, with conditions or groups
    _home: Home | None = None  # in a copy from infer
    emulator_error_: xr.Dataset | None
    _running: Store  # only while the waves are

    def __init__(
        self,
        summaries: Any = None,
        n_simulations: int = 10_000,
        *,
        likelihood: str = "auto",
        n_draws: int = 4000,
        catch: type[Exception] | tuple[type[Exception], ...] = (),
        timeout: float | None = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.summaries = summaries
        self.n_simulations = n_simulations
        self.likelihood = likelihood
        self.n_draws = n_draws
        self.catch = catch
        self.timeout = timeout
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    @cached_property
    def _stage(self) -> Surrogate:
        """The surrogate behind the draws; after a pickle of other code, one like it."""
        run = self._run
        learner = learner_named(self.likelihood_, run.experiment, self._shape, run.like())
        return self._recipe.follow(learner, self.likelihood_, self._simulations, run.seed)

    def _to_record(self, state: State) -> State:
        return recycled_records.to_record(state)

    def _from_record(self, record: State) -> State:
        return recycled_records.from_record(record)

    def _former_record(self, state: State) -> State:
        return recycled_records.former_record(state)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_integer("n_simulations", self.n_simulations, 0)
        check_choice("likelihood", self.likelihood, LIKELIHOODS)
        check_integer("n_draws", self.n_draws)
        check_size("n_draws", self.n_draws, _MAX_DRAWS, "Lower it.")
        timeout = self.timeout
        if timeout is not None and (
            isinstance(timeout, bool) or not isinstance(timeout, Real) or not timeout > 0
        ):
            raise refusal("timeout", "None or a number of seconds above zero", timeout)

    def fit(
        self,
        simulator: Callable[..., Any] | None,
        observed: Any,
        prior: Prior,
        *,
        simulations: Any = None,
        initial: Mapping[str, Any] | None = None,
        checkpoint: FilePath | None = None,
    ) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        simulator : callable or None
            As in ``ABCel.fit``. None fits from ``simulations`` alone.
        observed : object
            One data set, or an ``Independent`` of several. NaN or a mask is a gap.
        prior : mapping or JointPrior
        simulations : xarray.Dataset, or pair (parameters, data), optional
            Simulations made before, from any design: the ``simulations_`` of a fit, or what
            ``abcel.load`` gives, or a DataFrame, dict or Dataset of parameters with one data set
            for each row. They are not charged to ``n_simulations``.
        initial : mapping, optional
            A value, or several, for each parameter. The first wave goes around them instead of
            over the whole prior, so it may find no other mode.
        checkpoint : str or path, optional
            A file to keep the run in. Calling ``fit`` again resumes it, or with a larger
            ``n_simulations`` extends it.

        Returns
        -------
        self
        """
        began = time.perf_counter()
        with self._opened(simulator, observed, prior, simulations, initial, checkpoint) as opened:
            self._forget()
            self._sample(*opened, began)
        self._announce(opened[0], began)
        return self

    @contextmanager
    def _opened(
        self,
        simulator: Any,
        observed: Any,
        prior: Prior,
        simulations: Any = None,
        initial: Any = None,
        checkpoint: FilePath | None = None,
    ) -> Iterator[tuple[Problem, Plan, Checkpoint | None]]:
        """Check the problem, plan its waves and claim the checkpoint, ready to sample."""
        self._check_settings()
        file = None if checkpoint is None else Checkpoint(checkpoint)
        observed, blanks = without_blanks(observed)
        space, source = self._source(simulator, observed, prior, simulations)
        with source.kept():
            prepared = self._read(source, observed, space, simulations, file)
            plan = self._plan(prepared, observed, initial)
            prepared.blanks = blanks
            self._claim(file, prepared.problem, plan)
            yield prepared.problem, plan, file

    @contextmanager
    def _piloted(self, simulator: Any, observed: Any, prior: Prior) -> Iterator[Problem]:
        with self._opened(simulator, observed, prior) as (problem, _, _):
            yield problem

    def _source(
        self, simulator: Any, observed: Any, prior: Prior, simulations: Any
    ) -> tuple[ParameterSpace, Simulator]:
        if simulations is None and (simulator is None or not self.n_simulations):
            raise InputError(
                "With no simulator, or n_simulations=0, the fit needs a table. Pass "
                "simulations=(parameters, data), or the simulations_ of another fit."
            )
        space: Any
        if not is_grouped(observed, prior):
            space = ParameterSpace(prior)
        elif self.likelihood in ("auto", "rows"):
            space = call_space(simulator, observed, prior, int(self.n_draws))
        else:
            raise refusal("With given, by or Each, likelihood", '"auto" or "rows"', self.likelihood)
        if simulator is None:
            return space, Simulator(absent, space.names)
        return space, Simulator(simulator, space.names, self.catch, self.timeout, fixed=space.fixed)

    def _read(
        self,
        source: Simulator,
        observed: Any,
        space: ParameterSpace,
        simulations: Any,
        file: Checkpoint | None,
    ) -> Prepared:
        seed = run_seed(self.random_state, file)
        budget = 0 if source.function is absent else int(self.n_simulations)
        settings = Settings(self.summaries, budget, self.n_jobs, seed)
        identity = {"estimator": type(self).__name__, "seed": seed, "parameters": space.labels}
        opening = None if file is None else partial(file.claim, identity, {})
        return prepare(settings, source, observed, space, simulations, file, opening)

    def _claim(self, file: Checkpoint | None, problem: Problem, plan: Plan) -> None:
        if file is not None:
            claim(file, type(self).__name__, problem, plan, trained=False)

    def _plan(
        self, prepared: Prepared, observed: Any, initial: Any, earlier: GroupOutcome | None = None
    ) -> Plan:
        problem, given = prepared.problem, prepared.given
        experiment = problem.experiment
        budget = prepared.budget - problem.n_simulations
        if prepared.budget and budget + len(given) < _FEWEST:
            raise BudgetError(
                f"n_simulations={self.n_simulations} leaves {budget} after the pilot, too few to "
                "learn anything from. Raise it; a thousand is a usual start."
            )
        if initial is not None and len(given):
            raise InputError("The simulations show where to start. Leave initial out.")
        data = points = None
        if isinstance(experiment.space, ParameterSpace):
            points = None if initial is None else initial_points(experiment.space, initial)
            learner = learner_for(prepared, self.likelihood, self._may_be_empirical)
        elif initial is None:
            data = group_data(prepared, observed)
        else:
            raise InputError(
                "A fit with given, by or Each starts from its prior. Leave initial out."
            )

        def begin(workers: Workers, journal: Journal) -> Waves | GroupWaves:
            journal.progress.stage("simulating", budget)
            store = Store(workers, journal, problem.seed, given)
            if isinstance(journal.tables, Checkpoint):
                review(store, journal.tables)
            self._running = store
            if data is not None:
                return GroupWaves(store, data, budget, int(self.n_draws), earlier)
            waves_from = 0 if is_in_waves(given.points) else None
            waves_from = prepared.home.n_given if prepared.home else waves_from
            return Waves(store, learner, budget, int(self.n_draws), points, waves_from)

        return Plan(
            "",
            experiment,
            begin,
            {
                "initial": None if points is None else points.astype(np.float32),
                "simulations": joblib.hash(
                    [own.astype(np.float32) for own in (given.values, given.summaries)]
                ),
            }
            | ({} if data is None else {"design": data.fingerprint()}),
            {"_prepared": prepared},
            {
                "n_given": len(given),
                "n_outside_prior": prepared.n_outside,
                "n_gaps": problem.observed.n_gaps,
            },
            space=data and data.space,
        )

    def _sample(self, problem: Problem, plan: Plan, file: Checkpoint | None, began: float) -> None:
        """Run the waves, and keep their simulations however they end, even with no draws."""
        try:
            super()._sample(problem, plan, file, began)
        finally:
            if (store := self.__dict__.pop("_running", None)) is not None and len(store.all):
                identity = plan.attributes["_prepared"].identity
                self.simulations_ = simulations_dataset(store.all, problem.experiment, identity)

    def _shortfalls(self, draws: Draws, plan: Plan, stop: str) -> list[str]:
        prepared = plan.attributes["_prepared"]
        if plan.space is not None:
            return draws.problems
        experiment, points, home = prepared.problem.experiment, draws.points[0], prepared.home
        away = home and home.objections(draws.outcome.simulations, points, len(experiment.each))
        return away or doubts.shortfalls(draws.outcome, experiment.space, points, prepared.budget)

    def _cautions(self, draws: Draws, experiment: Experiment) -> list[ABCelWarning]:
        if experiment.holes is None:
            return []
        runs, points = draws.outcome.simulations, draws.points[0]
        if isinstance(draws.outcome, GroupOutcome):  # its last wave is from the posterior
            points = runs.points[-len(runs) // 10 :][::-1]
        with one_thread():
            return missingness.check_posterior(experiment.holes, runs.holes, runs.points, points)

    def _failures(self, draws: Draws, journal: Journal) -> list[ABCelWarning]:
        if isinstance(draws.outcome, GroupOutcome):
            return []
        return doubts.failure_warnings(draws.outcome, draws.points[0])

    def _store(
        self, problem: Problem, plan: Plan, draws: Draws, journal: Journal, stop: str
    ) -> None:
        self._grouped = self.emulator_error_ = None
        self.doubts_: xr.Dataset | None = None
        if plan.space is not None:
            return self._store_groups(problem, plan, draws, journal, stop)
        super()._store(problem, plan, draws, journal, stop)
        prepared, outcome, run = self.__dict__.pop("_prepared"), draws.outcome, self._run
        draws.outcome, experiment = None, problem.experiment
        labels, each = experiment.space.labels, experiment.each
        self._stage, self.likelihood_ = outcome.surrogate, outcome.surrogate.name
        self._simulations, self._shape = outcome.simulations, prepared.shape
        self._recipe, self._home = Recipe.of(outcome.surrogate), prepared.home
        self.audit_ = None if outcome.audit is None else doubts.audit_dataset(outcome.audit, labels)
        self.emulator_error_ = doubts.error_dataset(outcome, labels)
        n_values = int(np.isfinite(each).sum(axis=1).max())
        self.diagnostics_ |= doubts.describe(outcome, labels, n_values, self.diagnostics_)
        run.title = f"{type(self).__name__} posterior from {self._source_in_words(n_values)}"
        if stop == "finished":
            run.predictive = xr.Dataset(
                {"summaries": ((*CHAIN_DRAW, "summary"), outcome.predictive.summaries[None])},
                {
                    "chain": [0],
                    "draw": np.arange(len(outcome.predictive)),
                    "summary": experiment.names,
                },
            )
            like = run.like()
            labelled = like if like is not None and like.shape == prepared.shape else None
            cells = (
                None
                if prepared.shape is None or problem.observed.named_parts
                else Cells(prepared.shape, labelled)
            )
            self._judge(problem, outcome.predictive.summaries, outcome.features, cells)
            self._judge_own(draws, outcome.predictive)
        return None

    def _store_groups(
        self, problem: Problem, plan: Plan, draws: Draws, journal: Journal, stop: str
    ) -> None:
        prepared, outcome = plan.attributes["_prepared"], draws.outcome
        with one_thread():
            names, rng = problem.experiment.names, stream(problem.seed, "doubts")
            found = examine(draws, names, prepared.budget, rng)
        draws.problems, draws.warnings = found.problems, found.warnings
        if (blanks := prepared.blanks) is not None:
            draws.warnings += blanks.doubts(outcome.simulations.summaries)
        super()._store(problem, plan, draws, journal, stop)
        del self._prepared  # type: ignore[attr-defined]
        run, groups, draws.outcome = self._run, outcome.data.groups, None
        self._grouped, self.likelihood_ = GroupedFit(outcome, run, blanks), "rows"
        self._simulations, self._shape = outcome.simulations, prepared.shape
        self.audit_, self.criticism_, self.doubts_ = outcome.audit, found.criticism, found.doubts
        notes = doubts.input_notes(self.diagnostics_) + found.diagnostics["notes"]
        if blanks is not None:
            notes.append(blanks.note)
            self.criticism_ = self.criticism_.assign_coords({ROW: blanks.kept})
            self.observed_summaries_ = self.observed_summaries_.assign_coords({ROW: blanks.kept})
        self.diagnostics_ |= found.diagnostics | {"notes": notes}
        run.title = f"{type(self).__name__} posterior from {len(groups.units):,} rows"
        run.title += f" in {len(groups.labels):,} groups" * (groups.name is not None)
        run.predictive = self._grouped.predictive()

    def _source_in_words(self, n_values: int) -> str:
        experiment = self._run.experiment
        source = f"{n_values:,} value" + "s" * (n_values > 1)
        if experiment.lists is not None:
            source = f"{experiment.each[:, 0].max():,.0f} entries"
        elif self._shape is None:
            source = f"{n_values:,} summar" + ("y" if n_values == 1 else "ies")
        if (n_sets := len(experiment.each)) > 1:
            source = f"{n_sets} data sets of {'up to ' * (experiment.lists is not None)}{source}"
        learnt = {"steps": "step model", "rows": "rule for a row"}
        return f"{source}: {learnt.get(self.likelihood_, f'{self.likelihood_} likelihood')}"

    def _judge_own(self, draws: Draws, predictive: Simulations) -> None:
        """Add the surrogate's own criticism, if it has any."""
        run, best = self._run, draws.points[0][draws.stats["lp"][0].argmax()]
        with one_thread():
            own = self._stage.criticise(
                best, predictive, run.independent, stream(run.seed, "steps")
            )
        if own is None or self.criticism_ is None:
            return
        self.criticism_ = self.criticism_.merge(own, combine_attrs="no_conflicts")
        if "row_tail_probability" in own:
            run.warnings += map(MisfitWarning, filter(None, [row_message(own)]))
            return
        self.diagnostics_["step_tail_probability"] = tail = own["step_tail_probability"].item()
        if message := step_message(own):
            run.warnings.append(MisfitWarning(message))
        elif np.isfinite(tail):
            note = f"The one-step predictions pass, with a tail probability of {tail:.2f}."
            self.diagnostics_["notes"].append(note)

    def _groups(self) -> dict[str, xr.Dataset | None]:
        groups = super()._groups() | {"simulations": self.simulations_, "audit": self.audit_}
        groups["emulator_error"] = self.emulator_error_
        if (grouped := self._grouped) is not None and (data := groups["observed_data"]) is not None:
            groups["observed_data"] = data.assign_coords(grouped.row_coordinates())
            groups["doubts"] = self.doubts_
        return groups

    def _pointwise(self) -> xr.Dataset | None:
        run = self._run
        size = run.draws.points[..., 0].size * len(run.experiment.each)
        if self.likelihood_ != "rows" or size > MAX_LOG_LIKELIHOODS:
            return None
        model: Any = self._grouped.outcome if self._grouped else self._stage
        if model.rule.is_reduced:
            return None
        points = np.concatenate(run.draws.points)
        with one_thread():
            source: Any = self._grouped or model
            logs = source.row_log_likelihoods(points)
        logs = logs.reshape(*run.draws.points.shape[:2], -1)
        coords = self._grouped.row_coordinates() if self._grouped else {}
        return numbered(xr.Dataset({"summaries": ((*CHAIN_DRAW, ROW), logs)}, coords))

    def infer(self, observed: Any, *, random_state: Seed = None) -> Self:
        """Return a fitted copy for other data, with no new simulation.

        The simulations went around the posterior of the fit's own data. The copy warns where the
        new data lie away from them; a fit to many groups covers much of the prior.

        Parameters
        ----------
        observed : object
            Data of the same kind. With conditions or groups, an ``Independent`` with the same
            conditions, and any groups. They get a posterior from the prior and themselves alone;
            ``as_prior()`` carries on what the fit has learnt.
        random_state : int, Generator or None, default=None
            None takes the fit's seed.

        Returns
        -------
        RecycledABCel
        """
        began, run, grouped = time.perf_counter(), self._fitted(), self._grouped
        if grouped is None and isinstance(observed, Independent):
            observed.refuse_structure("A fit without conditions or groups")
        if grouped is not None:
            grouped.check_like(observed)
        observed, blanks = without_blanks(observed)
        identity, seed = json.loads(self.simulations_.attrs["identity"]), self._seed(random_state)
        prepared = prepare_again(
            run.experiment, self._simulations, self._shape, identity, seed, observed
        )
        if grouped is None:
            prepared.home = self._home or Home.of(
                self._simulations, run.draws.points[0], len(run.experiment.each)
            )
        other, prepared.blanks = clone(self), blanks
        other._check_settings()
        plan = other._plan(prepared, observed, None, grouped and grouped.outcome)
        other._sample(prepared.problem, plan, None, began)
        other._announce(prepared.problem, began)
        return other

    def _predict_afresh(self, draws: np.ndarray, data: bool, seed: int) -> xr.Dataset:
        if self._grouped is None:
            return super()._predict_afresh(draws, data, seed)
        with self._workers(self._run.experiment) as workers:
            return self._grouped.predict(workers, draws, data, seed)

    def _predict_gaps(self, draws: np.ndarray, data: bool, seed: int) -> xr.Dataset:
        run, grouped = self._run, self._grouped
        if run.experiment.lists is not None:
            raise InputError(
                "conditional=True needs data of a fixed shape, and these are lists whose length "
                "varies. Count the events in bins, with NaN for the bins to come."
            )
        if not (run.experiment.has_gaps or (grouped and grouped.blanks)):
            return super()._predict_gaps(draws, data, seed)
        if grouped is not None:
            with self._workers(run.experiment) as workers:
                return grouped.predict_gaps(workers, draws, data, seed)
        if run.settings["summaries"] is None:
            examples = stored_examples(run, self._stage, self._simulations)
        else:
            simulate = partial(self._predict_afresh, data=True, seed=seed)
            examples = fresh_examples(run, simulate, len(draws))
        return predict_gaps(run, examples, draws, data, seed)

    def as_prior(self) -> JointPrior:
        """Turn the posterior into a prior for the next fit, as ``ABCel.as_prior`` does.

        With groups, it has the population's posterior, and the same ``Each`` for new groups.
        """
        self._fitted()
        return super().as_prior() if self._grouped is None else self._grouped.as_prior()

    def replicates(
        self, at: Mapping[str, Any] | None = None, *, random_state: Seed = None
    ) -> xr.DataArray:
        """Simulate replicates at one point, as ``ABCel.replicates`` does."""
        if self._grouped is not None:
            raise InputError(
                "With conditions or groups, no two rows are replicates. Use predict()."
            )
        return super().replicates(at, random_state=random_state)

    def _grid_space(self) -> ParameterSpace:
        if self._grouped is None:
            return super()._grid_space()
        if (prior := self._grouped.outcome.data.calls.prior).grouped or prior.plain is None:
            raise InputError("With Each there is no grid. Look at the draws, in posterior_.")
        return prior.plain

    def _n_replicates(self) -> int:
        steps = self.likelihood_ == "steps"
        r = max(self._run.experiment.space.dimension if steps else self._stage.n_used, 1)
        return choose_replicates("auto", "auto", r)[0]

    def _log_likelihoods(self, points: np.ndarray, inside: np.ndarray, seed: int) -> np.ndarray:
        result = np.full(len(points), -np.inf)
        if self._grouped is not None:
            if inside.any():
                with one_thread():
                    values = self._grid_space().values(points[inside])
                    result[inside] = self._grouped.log_likelihoods(values)
            return result
        stage = self._stage
        if stage.region is not None:
            inside = inside & (stage.region.depth(np.nan_to_num(points)) <= REACH)
        if inside.any():
            with one_thread():
                result[inside] = stage.log_likelihood(points[inside], stream(seed, "grid"))
        return np.where(result > -1e8, result, -np.inf)

    def propose(
        self, n: int, *, prior: Prior | None = None, random_state: Seed = None
    ) -> pd.DataFrame:
        """Choose the parameter values that are most worth simulating next.

        Run them anywhere, append them and their data to your table, and fit again.

        Parameters
        ----------
        n : int
        prior : mapping or JointPrior, optional
            Gives the first batch, from this prior, before there is any fit.
        random_state : int, Generator or None, default=None
            None takes the estimator's seed, so that the same call gives the same values.

        Returns
        -------
        pandas.DataFrame
            A row for each simulation, and a column for each free parameter or element of one.
            After a fit with conditions, those have columns too.

        Examples
        --------
        >>> from scipy import stats
        >>> RecycledABCel().propose(200, prior={"rate": stats.expon()}).shape
        (200, 1)
        """
        check_integer("n", n)
        if prior is None and not self.__sklearn_is_fitted__():
            raise NotFittedError(
                "There is no fit to propose from yet. For a first batch, call "
                "propose(n, prior=prior)."
            )
        space: Any = self._run.experiment.space if prior is None else first_space(prior)
        check_size("n times the parameters", n * space.dimension, MAX_HELD_VALUES // 50, "Lower n.")
        if prior is not None:
            seed = root_seed(self.random_state if random_state is None else random_state)
            return parameter_frame(space, space.sample(n, stream(seed, "first batch")))
        n_known = self.diagnostics_["n_stored"]
        rng = stream(self._seed(random_state), "propose", n_known)
        if self._grouped is not None:
            return parameter_frame(space, self._grouped.propose(n, rng))
        with one_thread():
            wave = design_wave(
                self._stage, n, n_known + n, rng, n_predictive=int(_PROPOSED_NEAR * n)
            )
        return parameter_frame(space, rng.permutation(wave.points))
