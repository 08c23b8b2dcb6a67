"""Fitting one estimator to many data sets."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from sklearn.base import clone

from abcel.estimators.base import PosteriorEstimator
from abcel.exceptions import (
    ABCelError,
    ABCelWarning,
    BudgetError,
    InputTypeError,
    SimulatorError,
    SummaryError,
    SupportError,
)
from abcel.execution.progress import Progress
from abcel.execution.workers import Workers
from abcel.prior import ParameterSpace, Prior
from abcel.randomness import stream
from abcel.simulation.simulator import Reference, Simulator

_FITS_PER_WORKER = 4  # between updates of the progress bar


def check_estimator(estimator: Any, kind: Any, names: str) -> None:
    """Require an instance of ``kind``, called ``names``, with valid settings."""
    if not isinstance(estimator, kind):
        raise InputTypeError(f"estimator must be an instance of {names}; got {estimator!r}.")
    estimator._check_settings()


@dataclass
class Repeater:
    """An estimator with its problem, less the data."""

    estimator: PosteriorEstimator
    simulator: Callable[..., Any]
    prior: Prior

    def __post_init__(self) -> None:
        names = "ABCel, RecycledABCel, SyntheticLikelihood or RejectionABC"
        check_estimator(self.estimator, PosteriorEstimator, names)
        self.estimator = clone(self.estimator)
        self.space = ParameterSpace(self.prior)
        self.source = Simulator(
            self.simulator, self.space.names, self.estimator.catch, fixed=self.space.fixed
        )

    @contextmanager
    def guarded(self) -> Iterator[Simulator]:
        """Yield the simulator under the estimator's timeout, if it has one."""
        timeout = getattr(self.estimator, "timeout", None)
        source = Simulator(
            self.simulator, self.space.names, self.estimator.catch, timeout, fixed=self.space.fixed
        )
        with source.kept():
            yield source

    def _take_references(self) -> None:
        """Keep two simulations for the workers to repeat, if this process can repeat them."""
        self.source.reproducible = False  # there is no pilot to tell, and reseeding does no harm
        references = []
        with self.guarded() as source, np.errstate(all="ignore"), suppress(Exception):
            for i, row in enumerate(
                self.space.values(self.space.sample(2, stream(0, "reference")))
            ):
                own = Reference(self.space.arguments(row), 0, ("reference", i), None)
                own = own._replace(dataset=source.repeat(own))
                references += [own] * (own.dataset is not None and own.agrees(source.repeat(own)))
        self.source.references = references if len(references) == 2 else ()

    def fit(self, observed: Any, seed: int) -> PosteriorEstimator | ABCelError:
        """Fit a clone quietly. An error that other data might not raise is returned."""
        estimator = clone(self.estimator).set_params(random_state=seed, progress=False, n_jobs=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ABCelWarning)  # they are kept in diagnostics_
            try:
                return estimator.fit(self.simulator, observed, self.prior)
            except (SupportError, SummaryError, SimulatorError, BudgetError) as error:
                return error

    def map(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        n_jobs: int | None,
        progress: bool | str,
    ) -> list[Any]:
        """Run ``function(self, *task)`` for each task, a whole fit to a worker."""
        bar, results = Progress(progress), []
        bar.stage("fitting", len(tasks), "fits")
        n_jobs = self.estimator.n_jobs if n_jobs is None else n_jobs
        if joblib.effective_n_jobs(n_jobs) > 1:
            self._take_references()
        try:
            # Threads that fit side by side could otherwise leave their filters in place.
            with warnings.catch_warnings(), Workers(self, n_jobs, survive=False) as workers:
                size = 1 if workers.count == 1 else _FITS_PER_WORKER * workers.count
                for start in range(0, len(tasks), size):
                    results += workers.map(function, tasks[start : start + size])
                    bar.advance(len(results) - start)
        finally:
            bar.close()
        for warning in workers.warnings:
            warnings.warn(warning, stacklevel=3)
        return results
