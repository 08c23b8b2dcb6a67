"""Simulating data from each model's prior, and judging them as the observed data were."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from abcel.choice.classifier import Sample
from abcel.data.containers import count_missing
from abcel.data.gaps import with_gaps
from abcel.data.observed import Independent
from abcel.exceptions import ABCelWarning, SimulatorError, SummaryError
from abcel.execution.progress import Progress
from abcel.execution.workers import Workers
from abcel.randomness import stream
from abcel.simulation import Experiment
from abcel.simulation.simulator import Simulator
from abcel.simulation.sweep import sweep


def prior_sample(workers: Workers, n: int, seed: int, name: str, progress: Progress) -> Sample:
    """Simulate once at each of ``n`` draws from the prior of the workers' experiment."""
    space = workers.model.space
    points = space.sample(n, stream(seed, "confusion", name))
    summaries = np.empty((n, len(workers.model.names)))
    for rows, results in sweep(workers, space.values(points), seed, ("confusion", name)):
        summaries[rows] = results.summaries
        progress.advance(len(rows))
    return Sample(space.regressors(points), summaries)


@dataclass
class Refitter:
    """A choice with its models, to be fitted anew to data that one of them simulates."""

    estimator: Any
    models: dict[str, Any]
    experiment: Experiment
    observed: list[Any]  # whose number and gaps the new data get
    independent: bool

    @property
    def source(self) -> Simulator:
        """The simulator, for the workers."""
        return self.experiment.simulator

    def logs(self, seed: int, name: str, number: int) -> np.ndarray:
        """Return each model's log Bayes factor for one new data set; NaN if there is none."""
        rng, space = stream(seed, "refit", name, number), self.experiment.space
        point = space.sample(1, rng)
        datasets = self.experiment.datasets(point.repeat(len(self.observed), axis=0), rng)
        if any(dataset is None for dataset in datasets):
            return np.full(len(self.models), np.nan)
        datasets = [*map(with_gaps, datasets, self.observed)]
        if [*map(count_missing, datasets)] != [*map(count_missing, self.observed)]:
            return np.full(len(self.models), np.nan)
        estimator = clone(self.estimator).set_params(random_state=rng, progress=False, n_jobs=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ABCelWarning)
            try:
                estimator.fit(
                    self.models, Independent(datasets) if self.independent else datasets[0]
                )
            except (SimulatorError, SummaryError):
                return np.full(len(self.models), np.nan)
        return estimator.summary()["log_bayes_factor"].values
