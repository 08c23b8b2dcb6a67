"""One simulation at each of many rows of values, shared among the workers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from abcel.data.columns import NUMERIC, gathered
from abcel.data.containers import stack
from abcel.execution import supervisor
from abcel.execution.workers import Workers
from abcel.randomness import Key, stream
from abcel.simulation.experiment import Experiment
from abcel.simulation.simulator import Batch

# How a simulation ended. A failure had NaN or infinite values, or raised what catch names.
SUCCEEDED, FAILED, TIMED_OUT, CRASHED = range(4)
_OUTCOMES = {supervisor.TIMED_OUT: TIMED_OUT, supervisor.CRASHED: CRASHED}


class Results(NamedTuple):
    """What is kept of some simulations, with a row for each."""

    outcomes: np.ndarray
    summaries: np.ndarray
    features: np.ndarray  # what learned summaries were made from; NaN unless asked for
    holes: np.ndarray

    @classmethod
    def joined(cls, parts: list["Results"]) -> "Results":
        """Put several end to end."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, rows: Any) -> "Results":
        """Select some rows."""
        return Results(*(own[rows] for own in self))


def _read(
    experiment: Experiment, batch: Batch, values: np.ndarray, features: bool, outcome: str = ""
) -> Results:
    """Reduce a batch to what is kept of it."""
    summaries, n = experiment.summarise_at(batch, values), len(batch)
    holes = np.full((n, 2), np.nan)
    if experiment.holes is not None:
        is_plain = experiment.only_lays_out and experiment.text is None
        full = np.isfinite(summaries).all(axis=1) & is_plain
        holes[full] = 0
        for row in (~full).nonzero()[0]:
            holes[row] = experiment.holes(
                batch[row, ...] if type(batch) is np.ndarray else batch[row]
            )
    return Results(
        np.full(n, _OUTCOMES.get(outcome, SUCCEEDED)),
        summaries,
        experiment.features(batch, summaries) if features else np.empty((n, 0)),
        holes,
    )


def simulate_one(
    experiment: Experiment, values: np.ndarray, seed: int, key: Key, features: bool
) -> Results:
    """Simulate at one row of values, with the random stream of this key.

    The data set is summarised alone: in a batch, rounding could depend on how the work was shared.
    """
    arguments = experiment.space.arguments(values)
    dataset, outcome = experiment.simulator.attempt(arguments, stream(seed, *key))
    return _read(experiment, stack([dataset]), values, features, outcome)


def _simulate_whole(experiment: Experiment, values: np.ndarray, seed: int, key: Key) -> Any:
    """As ``simulate_one``, but hand over a data set that can be laid out along with others."""
    arguments = experiment.space.arguments(values)
    dataset, outcome = experiment.simulator.attempt(arguments, stream(seed, *key))
    if type(dataset) is dict or (type(dataset) is np.ndarray and dataset.dtype.kind in NUMERIC):
        return dataset
    return _read(experiment, stack([dataset]), values, False, outcome)


def sweep(
    workers: Workers,
    values: np.ndarray,
    seed: int,
    key: Key,
    wanted: np.ndarray | None = None,
    features: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, Results]]:
    """Yield the numbers of some rows with their results, as they come.

    ``wanted`` marks the rows to simulate, and ``features`` those whose features are needed. A
    result does not depend on which other rows are wanted.
    """
    experiment: Experiment = workers.model
    todo = np.arange(len(values)) if wanted is None else wanted.nonzero()[0]
    asked = np.zeros(len(values), bool) if features is None else features
    tasks: list[tuple[Any, ...]]
    if experiment.only_lays_out:
        tasks = [(values[i], seed, (*key, i)) for i in todo.tolist()]
        groups = workers.stream(_simulate_whole, tasks)
    else:
        tasks = [(values[i], seed, (*key, i), bool(asked[i])) for i in todo.tolist()]
        groups = workers.stream(simulate_one, tasks)
    width = len(experiment.feature_names) if asked.any() else 0
    for group in filter(None, groups):
        read = {task: own for task, own in group.items() if type(own) is Results}
        unread = [task for task in group if task not in read]
        parts = [_widened(own, width) for own in read.values()]
        if unread:
            batch = gathered([group[task] for task in unread])
            with np.errstate(all="ignore"):
                parts.append(_read(experiment, batch, values[todo[unread]], False))
        yield todo[[*read, *unread]], Results.joined(parts)


def _widened(results: Results, width: int) -> Results:
    if results.features.shape[1] == width:
        return results
    return results._replace(features=np.full((len(results.outcomes), width), np.nan))
