"""Fitting one estimator to many data sets."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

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
from abcel.simulation.simulator import Simulator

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
        names = "ABCel, SyntheticLikelihood or RejectionABC"
        check_estimator(self.estimator, PosteriorEstimator, names)
        self.estimator = clone(self.estimator)
        self.space = ParameterSpace(self.prior)
        self.source = Simulator(self.simulator, self.space.names, self.estimator.catch)

    def fit(self, observed: Any, seed: int) -> PosteriorEstimator | ABCelError:
        """Fit a clone quietly. An error that other data might not raise is returned."""
        estimator = clone(self.estimator).set_params(random_state=seed, progress=False, n_jobs=None)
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
        try:
            # Threads that fit side by side could otherwise leave their filters in place.
            with warnings.catch_warnings(), Workers(self, n_jobs, reseed=True) as workers:
                size = 1 if workers.count == 1 else _FITS_PER_WORKER * workers.count
                for start in range(0, len(tasks), size):
                    results += workers.map(function, tasks[start : start + size])
                    bar.advance(len(results) - start)
        finally:
            bar.close()
        return results
