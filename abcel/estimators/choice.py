"""ModelChoice: the posterior probabilities of several simulators."""

import hashlib
import re
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from abcel.choice import confusion, verdict
from abcel.choice.classifier import Sample
from abcel.choice.evidence import Candidate, weigh
from abcel.choice.models import WithoutParameters, common_orders, read_model_prior, read_models
from abcel.choice.trials import Refitter, prior_sample
from abcel.data.observed import Observed
from abcel.estimators.grouped import is_grouped
from abcel.estimators.pickling import HoldsFunctions
from abcel.estimators.recycled import RecycledABCel
from abcel.exceptions import (
    ABCelWarning,
    ConvergenceWarning,
    CoverageWarning,
    InputError,
    MisfitWarning,
    NoSuccessError,
    SimulatorWarning,
    StorageError,
)
from abcel.execution.checkpoint import Checkpoint
from abcel.execution.progress import Progress
from abcel.execution.workers import Workers
from abcel.files import FilePath, anchored
from abcel.prior.hierarchy import has_each
from abcel.randomness import Seed, root_seed, stream
from abcel.recycling.learning import one_thread
from abcel.recycling.reduction import in_words
from abcel.results import storage
from abcel.results.predictive import ENTRY
from abcel.samplers.weights import resample
from abcel.summaries.machinery.steps import needs_training
from abcel.validation import MAX_HELD_VALUES, check_choice, check_integer, check_size

_N_TRIALS = 1000  # for each model, which give a share to 1.5 points
_N_REFITS = 50  # likewise, where each is a whole fit
_SEED = "choice seed"  # in the checkpoint of each model, whose own seed follows from it


@dataclass
class _Comparison:
    """What the methods of a fitted choice need, untouched by later ``set_params``."""

    estimator: "ModelChoice"
    models: dict[str, Any]
    candidates: dict[str, Candidate]
    observed: Observed
    table: xr.Dataset
    seed: int


class ModelChoice(HoldsFunctions):
    """Posterior probabilities and Bayes factors of several simulators, for one set of data.

    Each model is fitted by ``RecycledABCel``. Their simulations are then compared on the same
    summaries. This is our extension, and not the method of the paper.

    Parameters
    ----------
    summaries : transformer, callable or None, default=None
        As in ``RecycledABCel``, but with no step that learns. They must hold what tells the models
        apart. Whole data, or many summaries, get one reduction for all models.
    n_simulations : int, default=10_000
        For each model.
    model_prior : mapping or sequence, optional
        Each model's weight before the data; by default they are equal.
    likelihood : {"auto", "steps", "mixture"}, default="auto"
        For each model's own fit, as in ``RecycledABCel``.
    catch, timeout, n_jobs, progress, random_state
        As in ``RecycledABCel``.

    Attributes
    ----------
    probabilities_ : xarray.DataArray
        Along ``model``. ``summary()`` adds their uncertainty.
    bayes_factors_ : xarray.DataArray
        The evidence of ``model`` over that of ``against``.
    fits_ : dict of RecycledABCel
        It lacks a model whose simulations all failed. A model with no free parameter has a
        placeholder, ``unused``.
    diagnostics_, n_simulations_
        As in ``ABCel``.

    Examples
    --------
    >>> from scipy import stats
    >>> from abcel import ModelChoice
    >>> def simulator(mu, rng):
    ...     return rng.normal(mu, 0.2)
    >>> models = {"none": (simulator, {"mu": 0}), "some": (simulator, {"mu": stats.norm()})}
    >>> choice = ModelChoice(n_simulations=1000, random_state=0).fit(models, 0.1)
    >>> choice.probabilities_.round(1).values
    array([0.8, 0.2])
    """

    likelihood = "mixture"  # of pickles from before it could be chosen

    def __init__(
        self,
        summaries: Any = None,
        n_simulations: int = 10_000,
        *,
        model_prior: Any = None,
        likelihood: str = "auto",
        catch: type[Exception] | tuple[type[Exception], ...] = (),
        timeout: float | None = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.summaries = summaries
        self.n_simulations = n_simulations
        self.model_prior = model_prior
        self.likelihood = likelihood
        self.catch = catch
        self.timeout = timeout
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "probabilities_")

    def __str__(self) -> str:
        if not self.__sklearn_is_fitted__():
            return repr(self)
        return verdict.report(self.summary(), self.diagnostics_)

    def fit(
        self, models: Mapping[str, Any], observed: Any, *, checkpoint: FilePath | None = None
    ) -> Self:
        """Fit each model, and compare them.

        Parameters
        ----------
        models : mapping
            From a name to a pair (simulator, prior). A prior may fix every parameter, or be empty.
        observed : object
            As in ``RecycledABCel.fit``.
        checkpoint : str or path, optional
            A folder, which gets a checkpoint for each model. Calling ``fit`` again resumes or
            extends them, and a further model may be added.

        Returns
        -------
        self
        """
        began, checked = time.perf_counter(), read_models(models)
        prior = read_model_prior(self.model_prior, list(checked))
        check_integer("n_simulations", self.n_simulations, 1)
        check_choice("likelihood", self.likelihood, ("auto", "steps", "mixture"))
        if needs_training(self.summaries):
            raise InputError(
                "These summaries learn from simulations, so each model would get different ones. "
                "Pass the features themselves, which are reduced once for all models; or wrap "
                "fitted summaries in sklearn.frozen.FrozenEstimator."
            )
        data, orders, found = self._fit_each(checked, observed, checkpoint)
        candidates = {name: _candidate(fit, orders[name]) for name, fit in self.fits_.items()}
        name, first = next(iter(self.fits_.items()))
        each = first._run.experiment.each[:, orders[name]]
        seed = sum(fit._run.seed for fit in self.fits_.values())
        rng, listed = stream(seed, "choice"), [*map(candidates.get, checked)]
        tails = [
            self.fits_[name].diagnostics_["joint_tail_probability"] if own else np.nan
            for name, own in zip(checked, listed, strict=True)
        ]
        with one_thread():
            evidence = weigh(listed, each, first._shape, rng)
            table = verdict.comparison(evidence, prior, tails, list(checked), rng)
            found += verdict.doubts(table, evidence, listed, each, first._shape)
        notes = self._hear_fits(table, found)
        if evidence.kept:
            notes.append(
                f"For all models together, the {np.isfinite(each).sum(axis=1).max():,} values were "
                f"reduced to {evidence.n_summaries}, from their {in_words(evidence.kept)}."
            )
        self._comparison = _Comparison(clone(self), dict(models), candidates, data, table, seed)
        self.n_simulations_ = sum(fit.n_simulations_ for fit in self.fits_.values())
        self.diagnostics_ = {
            "n_simulations": self.n_simulations_,
            "seconds": time.perf_counter() - began,
            "seed": self._root_seed,
            "kept": evidence.kept,
            "notes": notes,
            "warnings": [*map(str, found)],
        }
        logs = table["log_bayes_factor"]
        ratios = (logs - logs.rename(model="against")).rename("bayes_factor")
        with np.errstate(all="ignore"):
            self.bayes_factors_ = xr.apply_ufunc(np.exp, ratios)
        self.probabilities_ = table["probability"].copy()
        for warning in found:
            warnings.warn(warning, stacklevel=2)
        return self

    def _fit_each(
        self, models: dict[str, Any], observed: Any, folder: FilePath | None
    ) -> tuple[Observed, dict[str, list[int]], list[ABCelWarning]]:
        """Check every model before the first is run, then run each, and set ``fits_``."""
        if is_grouped(observed, {}) or any(has_each(prior) for _, prior in models.values()):
            raise InputError(
                "ModelChoice does not take given=, by= or Each. Fit each model with RecycledABCel, "
                "and compare them by arviz.compare, on each row's log-likelihood."
            )
        settings = self.get_params(deep=False)
        del settings["model_prior"], settings["random_state"]
        files = {name: _file(folder, name) for name in models}  # before a simulator moves away
        root = _choice_seed(self.random_state, files.values())
        seeds = {name: root_seed(stream(root, "model", name)) for name in models}
        fits, opened, failed = dict[str, RecycledABCel](), {}, dict[str, Any]()
        with ExitStack() as stack:
            for name, (simulator, prior) in models.items():
                # Without an integer, a checkpoint's own seed is taken.
                given = isinstance(self.random_state, Integral)
                seed: Seed = seeds[name] if given else stream(root, "model", name)
                fit = RecycledABCel(**settings, random_state=seed)
                fit._may_be_empirical = False
                with _about(name, failed):
                    own = fit._opened(simulator, observed, prior, checkpoint=files[name])
                    opened[name], fits[name] = stack.enter_context(own), fit
            experiments = {name: own[0].experiment for name, own in opened.items()}
            orders = common_orders(experiments) if experiments else {}
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            repeats = all(problem.seed == seeds[name] for name, (problem, _, _) in opened.items())
            self._root_seed: Any = root if repeats else None  # older checkpoints do not say
            for _, _, file in opened.values():
                if file is not None and repeats:
                    file.claim({_SEED: root}, {})
            self.fits_ = dict[str, RecycledABCel]()
            for name, fit in fits.items():
                self.fits_[name] = fit  # which keeps its simulations after an error
                with _about(name, failed):
                    fit._sample(*opened[name], time.perf_counter())
                if name in failed:
                    del self.fits_[name]
        if not self.fits_:
            raise next(iter(failed.values()))
        found: list[ABCelWarning] = [
            SimulatorWarning(
                f"The model {name!r} gave no data, so its probability is zero. {error}"
            )
            for name, error in failed.items()
        ]
        return opened[next(iter(self.fits_))][0].observed, orders, found

    def _hear_fits(self, table: xr.Dataset, found: list[ABCelWarning]) -> list[str]:
        """Add the doubts of the fits that bear on the choice, and return notes on the others."""
        notes = []
        for name, fit in self.fits_.items():
            row = table.sel(model=name)
            if np.isneginf(row["log_bayes_factor"]):
                notes.append(
                    f"The model {name!r} cannot reach the data, so its probability is zero."
                )
                continue
            free = not isinstance(fit._run.experiment.simulator.function, WithoutParameters)
            for warning in fit._run.warnings:
                if isinstance(warning, MisfitWarning):
                    notes.append(f"{name!r}: {str(warning).partition('. ')[0]}.")
                elif row["upper"] > verdict.PLAUSIBLE and (
                    free or not isinstance(warning, ConvergenceWarning)
                ):
                    found.append(type(warning)(f"In the fit of {name!r}: {warning}"))
            refuted = any(isinstance(own, MisfitWarning) for own in fit._run.warnings)
            if (tail := row["tail_probability"].item()) < verdict.STRAINED and not refuted:
                notes.append(f"{name!r} fits poorly: its joint tail probability is {tail:.3f}.")
        return notes

    def _fitted(self) -> _Comparison:
        check_is_fitted(self)
        return self._comparison

    def _seed(self, random_state: Seed) -> int:
        return self._fitted().seed if random_state is None else root_seed(random_state)

    def summary(self) -> xr.Dataset:
        """Tabulate the models.

        Returns
        -------
        xarray.Dataset
            Along ``model``: ``prior``; ``probability``, with its Monte Carlo ``probability_se`` and
            95% bounds ``lower`` and ``upper``; ``log_bayes_factor`` against the model that the
            attribute ``reference`` names, with ``log_bayes_factor_se``; and the joint
            ``tail_probability`` of the model's criticism.
        """
        return self._fitted().table.copy(deep=True)

    def confusion(
        self,
        n: int | None = None,
        *,
        refit: bool = False,
        details: bool = False,
        random_state: Seed = None,
    ) -> Any:
        """Simulate data from each model's prior, and count how often each model is chosen.

        It warns if choices are right less often than their probabilities state.

        Parameters
        ----------
        n : int, optional
            Data sets from each model: by default 1,000, or 50 with ``refit``.
        refit : bool, default=False
            Whether to repeat the whole fit for each data set. Otherwise one classifier serves
            them all, at one simulation each. It tells the models apart somewhat less well, since
            it does not close in on any data set. ``Independent`` data need a refit.
        details : bool, default=False
            Whether to return a Dataset, which has this table as ``confusion``, the ``probability``
            of each model for each data set, and the check for each ``band`` of probability.
        random_state : int, Generator or None, default=None
            None takes the fit's seed.

        Returns
        -------
        xarray.DataArray
            The share of the data from ``true_model`` that are given to ``chosen``. Along ``chosen``
            are the mean probability ``stated`` for such a choice, the share that was ``right``,
            and ``right_se``.
        """
        run, seed = self._fitted(), self._seed(random_state)
        check_integer("n", n, also=[None])
        if run.observed.independent and not refit:
            raise InputError(
                "For Independent data sets, call confusion(refit=True). It repeats the whole fit "
                "for each of n simulated sets of them, so start with a small n."
            )
        n, names = n or (_N_REFITS if refit else _N_TRIALS), list(run.models)
        size = n * len(names) * self.fits_[next(iter(self.fits_))].observed_summaries_.size
        check_size("n times the models times the summaries", size, MAX_HELD_VALUES, "Lower n.")
        logs, bar = np.full((len(names), n, len(names)), np.nan), Progress(self.progress)
        fitted = [names.index(name) for name in self.fits_]
        bar.stage("confusion", n * len(fitted), "fits" if refit else "simulations")
        try:
            if refit:
                logs[fitted] = [self._refits(name, n, seed, bar) for name in self.fits_]
            else:
                logs[fitted] = -np.inf
                logs[np.ix_(fitted, range(n), fitted)] = self._held_out(n, seed, bar)
        finally:
            bar.close()
        with np.errstate(all="ignore"):
            table = confusion.tabulate(logs, run.table["prior"].values, names, stream(seed, "ties"))
        if message := confusion.overconfidence(table):
            warnings.warn(message, CoverageWarning, stacklevel=2)
        return table if details else table["confusion"]

    def _held_out(self, n: int, seed: int, bar: Progress) -> np.ndarray:
        candidates, fresh = self._comparison.candidates, []
        for name, fit in self.fits_.items():
            with Workers(fit._run.experiment, self.n_jobs) as workers:
                own, candidate = prior_sample(workers, n, seed, name, bar), candidates[name]
            points = own.points if candidate.free else own.points[:, :0]
            fresh.append(Sample(points, own.summaries[:, candidate.order]))
        seen = np.isfinite(fit._run.experiment.each[0, candidate.order])
        known = [own.from_prior for own in candidates.values()]
        with one_thread():
            return confusion.held_out_logs(known, fresh, seen, fit._shape)

    def _refits(self, name: str, n: int, seed: int, bar: Progress) -> np.ndarray:
        run, logs = self._comparison, np.empty((n, len(self._comparison.models)))
        data, experiment = run.observed, self.fits_[name]._run.experiment
        refitter = Refitter(run.estimator, run.models, experiment, data.datasets, data.independent)
        tasks = [(seed, name, number) for number in range(n)]
        with warnings.catch_warnings(), Workers(refitter, self.n_jobs) as workers:
            for group in workers.stream(Refitter.logs, tasks):
                logs[list(group)] = np.reshape(list(group.values()), (-1, logs.shape[1]))
                bar.advance(len(group))
        return logs

    def predict(self, n: int = 1000, *, data: bool = True, random_state: Seed = None) -> xr.Dataset:
        """Simulate from the models' posteriors, each as often as its probability says.

        The arguments and the result are as in ``ABCel.predict``. The coordinate ``model`` tells
        which made each draw.
        """
        check_integer("n", n)
        rng, table = stream(self._seed(random_state), "predict"), self._fitted().table
        n = min(n, *(fit.posterior_.sizes["draw"] for fit in self.fits_.values()))
        shares = table["probability"].sel(model=list(self.fits_)).values + 1e-300
        counts = np.bincount(resample(shares / shares.sum(), n, rng.random()), None, len(shares))
        parts = [
            fit.predict(int(count), data=data, random_state=rng).assign_coords(
                model=("draw", np.full(count, name, object))
            )
            for (name, fit), count in zip(self.fits_.items(), counts, strict=True)
            if count
        ]
        if longest := max(part.sizes.get(ENTRY, 0) for part in parts):
            parts = [part.pad({ENTRY: (0, longest - part.sizes[ENTRY])}) for part in parts]
        parts = [part.reindex_like(parts[0].drop_dims("draw")) for part in parts]
        joined = xr.concat(parts, "draw", join="exact").isel(draw=rng.permutation(n))
        return joined.assign_coords(draw=np.arange(n), model=joined["model"].astype(str).variable)

    def to_datatree(self) -> xr.DataTree:
        """Gather ``summary()`` as ``comparison``, and each model's own tree under ``fits``."""
        run = self._fitted()
        settings = run.estimator.get_params(deep=False)
        attributes = storage.tree_attributes(
            type(self).__name__, settings, self._root_seed, self.diagnostics_
        )
        groups = {"/": xr.Dataset(attrs=attributes), "comparison": self.summary()}
        for name, fit in self.fits_.items():
            own = re.sub(r"[/%\0]|^\.", lambda mark: f"%{ord(mark[0]):02X}", name)
            for node in fit.to_datatree().subtree:
                groups[f"fits/{own}{node.path}".rstrip("/")] = node.to_dataset()
        return xr.DataTree.from_dict(groups)

    def save(self, path: FilePath) -> None:
        """Write ``to_datatree()`` to a NetCDF file, which ``abcel.load`` or xarray reads."""
        storage.save(self.to_datatree(), path)


@contextmanager
def _about(name: str, failed: dict[str, Exception]) -> Iterator[None]:
    """Name the model in an error, and pass over one whose simulations all fail."""
    try:
        yield
    except NoSuccessError as error:
        failed[name] = error
    except Exception as error:
        error.add_note(f"This concerns the model {name!r}.")
        raise


def _file(folder: FilePath | None, name: str) -> Path | None:
    """Return the path of a model's checkpoint, whose name suits any file system."""
    if folder is None:
        return None
    folder = anchored(folder)
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise StorageError(
            f"The checkpoint of a choice is a folder, and {folder} cannot be made one: "
            f"{error.strerror}. Give another path."
        ) from error
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return folder / f"{re.sub(r'[^A-Za-z0-9]+', '_', name)[:40]}-{digest}.checkpoint"


def _choice_seed(random_state: Seed, paths: Iterable[Path | None]) -> int:
    """Return the seed of a choice, which without an integer is that of its checkpoints."""
    seed = root_seed(random_state)
    for path in () if isinstance(random_state, Integral) else filter(None, paths):
        if _SEED in (settings := Checkpoint(path).header.get("settings", {})):
            return int(settings[_SEED])
    return seed


def _candidate(fit: RecycledABCel, order: list[int]) -> Candidate:
    run = fit._run
    return Candidate(
        fit._stage.uncorrected(),  # widening a likelihood would raise its evidence
        fit._simulations,
        order,
        run.draws.points[0],
        not isinstance(run.experiment.simulator.function, WithoutParameters),
        any(isinstance(warning, MisfitWarning) for warning in run.warnings),
    )
