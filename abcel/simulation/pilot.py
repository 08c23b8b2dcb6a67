"""A few simulations before the fit, to catch what would otherwise go wrong silently."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

from abcel.exceptions import (
    BudgetError,
    InputError,
    SimulatorError,
    SimulatorWarning,
    SummaryError,
)
from abcel.prior import ParameterSpace, Prior
from abcel.randomness import stream
from abcel.simulation.alignment import conform, is_labelled, shape_error
from abcel.simulation.datasets import (
    arrays_of,
    clean,
    count_missing,
    count_text,
    is_finite,
    part_shapes,
    stack,
)
from abcel.simulation.experiment import Experiment
from abcel.simulation.simulator import Simulator
from abcel.summaries.reducer import make_reducer, needs_training
from abcel.validation import MAX_SUMMARIES, check_size

N_EXAMPLES = 8
MAX_TRIES = 300
N_TRAINING_PER_PARAMETER = 2500
_MAX_TRAINING_VALUES = 50_000_000
_MAX_BLOCK_VALUES = 2_000_000
_NOT_REPRODUCIBLE = (
    "The simulator gives different data for the same rng, so it draws from NumPy's global "
    "random state or a generator of its own, and the run is not reproducible. Use the rng "
    "argument, as in rng.normal(...) or dist.rvs(random_state=rng)."
)


@dataclass
class Pilot:
    """What the pilot learnt beside the experiment itself."""

    labelled: Any  # the observed data in their own container, in the simulator's order
    size: int  # the number of values in a data set
    signature: np.ndarray  # summaries at fixed seeds, which tell one model from another
    n_simulations: int
    warnings: list[str]  # already issued


class _Bench:
    """Counted simulations at a fixed list of prior draws."""

    def __init__(
        self, simulator: Simulator, space: ParameterSpace, seed: int, budget: int | None
    ) -> None:
        self.simulator, self.space, self.seed, self.budget = simulator, space, seed, budget
        self.values = space.values(space.sample(MAX_TRIES, stream(seed, "pilot prior")))
        self.n_simulations = 0

    def run(self, row: int, repeat: int = 0) -> Any:
        return self.at(self.values[row], stream(self.seed, "pilot", row, repeat))

    def at(self, values: np.ndarray, rng: np.random.Generator) -> Any:
        if self.budget is not None and self.n_simulations >= self.budget:
            raise BudgetError(
                f"max_simulations={self.budget} ran out in the pilot simulations. Raise it."
            )
        self.n_simulations += 1
        return self.simulator.one(self.space.arguments(values), rng)


def prepare_experiment(
    simulator: Callable[..., Any],
    observed: Any,
    prior: Prior,
    summaries: Any,
    *,
    seed: int,
    catch: Any = (),
    budget: int | None = None,
) -> tuple[Experiment, Pilot]:
    """Check the user's problem on a few simulations, and train the summaries that need it."""
    space = ParameterSpace(prior)
    bench = _Bench(Simulator(simulator, space.names, catch), space, seed, budget)
    observed = _clean_observed(observed)
    with np.errstate(all="ignore"):
        examples = _collect_examples(bench)
        reproducible = _check_randomness(bench, examples)
        datasets = list(examples.values())
        template = max(datasets, key=_size)
        if is_labelled(template):
            bench.simulator.template = template
        bench.simulator.returns_summaries = summaries is None
        observed, labelled = conform(observed, template)
        found = _check_shapes(observed, datasets, is_summaries=summaries is None)
        found += [] if reproducible else [_NOT_REPRODUCIBLE]
        for message in found:  # now, and not after a long run
            warnings.warn(message, SimulatorWarning, stacklevel=3)
        size = max(_size(observed), 1)
        if needs_training(summaries):
            training, values = _training_set(bench, size)
            reducer = make_reducer(summaries, training, values, space.labels, seed % 2**32)
        else:
            reducer = make_reducer(summaries, stack([copy.deepcopy(observed)]))
        names = reducer.names
        check_size("The number of summaries", len(names), MAX_SUMMARIES, "Use fewer summaries.")
        if summaries is None and isinstance(template, np.ndarray):
            names = _observed_names(labelled, names)
        observed_summaries = reducer(stack([copy.deepcopy(observed)]))[0].copy()
        _check_observed_summaries(observed_summaries, names)
        block_size = int(np.clip(_MAX_BLOCK_VALUES // size, 1, 250))
        experiment = Experiment(
            bench.simulator,
            space,
            reducer,
            names,
            observed_summaries,
            reproducible,
            block_size,
            template,
        )
        signature = experiment.summarise(stack(datasets))
    return experiment, Pilot(labelled, size, signature, bench.n_simulations, found)


def _size(dataset: Any) -> int:
    return sum(array.size for array in arrays_of(dataset))


def _clean_observed(observed: Any) -> Any:
    if observed is None or callable(observed):
        raise InputError(
            "observed must be a data set; the order is fit(simulator, observed, prior). "
            f"Got {observed!r}."
        )
    observed = clean(observed, simulated=False)
    if count := count_missing(observed):
        raise InputError(
            f"observed has {count} missing, NaN or infinite value(s). Drop or fill them, and "
            "have the simulator do the same."
        )
    return observed


def _collect_examples(bench: _Bench) -> dict[int, Any]:
    """Simulate at prior draws until a few succeed."""
    examples: dict[int, Any] = {}
    for row in range(MAX_TRIES):
        dataset = bench.run(row)
        if any(dataset is earlier for earlier in examples.values()):
            bench.simulator.reuses_output = True
            return _collect_examples(bench)  # once: from here on every data set is a copy
        if is_finite(dataset):
            examples[row] = dataset
        if len(examples) == N_EXAMPLES:
            break
    if not examples:
        raise SimulatorError(
            f"The simulator failed at all of {MAX_TRIES} draws from the prior: every data set "
            "had NaN or infinite values"
            + (" or raised an exception listed in catch" if bench.simulator.catch else "")
            + f". Call it yourself, for instance at {bench.space.arguments(bench.values[0])}."
        )
    return examples


def _same(first: Any, second: Any) -> bool:
    if sparse.issparse(first) and sparse.issparse(second):
        return first.shape == second.shape and not (first != second).nnz
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    arrays = arrays_of(first), arrays_of(second)
    if arrays[0] and not count_text(first):
        return len(arrays[0]) == len(arrays[1]) and all(map(np.array_equal, *arrays))
    if hasattr(first, "adj") and hasattr(second, "adj"):  # graphs
        return first.adj == second.adj and first.nodes == second.nodes
    return joblib.hash(first) == joblib.hash(second)


def _check_randomness(bench: _Bench, examples: dict[int, Any]) -> bool:
    """Require that ``rng`` matters, and tell whether nothing else does."""
    rows = [*examples, *range(max(examples) + 1, MAX_TRIES)]
    for row in rows:  # a model of rare events is constant at many values
        first = examples[row] if row in examples else bench.run(row)
        second = bench.run(row, repeat=1)
        if is_finite(first) and is_finite(second) and not _same(first, second):
            break
    else:
        raise SimulatorError(
            f"The replicates are identical at all of {len(rows)} draws from the prior, so the "
            "simulator is deterministic or seeds itself. Draw its noise from the rng argument; "
            "give a deterministic model an observation error."
        )
    repeated = {row: first} | dict(list(examples.items())[:2])
    return all(_same(dataset, bench.run(row)) for row, dataset in repeated.items())


def _check_shapes(observed: Any, datasets: list[Any], *, is_summaries: bool) -> list[str]:
    """Refuse shapes that cannot match, and return a warning where only the length differs."""
    examples = [part_shapes(dataset) for dataset in datasets]
    for key, shape in part_shapes(observed).items():
        shapes = {example.get(key) for example in examples}
        simulated = shapes.pop()
        if shapes or len(datasets) < 2 or shape is None or simulated is None:
            continue
        if shape == simulated or (key is not None and len(shape) != len(simulated)):
            continue
        if is_summaries or shape[1:] != simulated[1:] or not shape[0]:
            raise shape_error(shape, simulated)
        return [
            f"The simulated data sets have length {simulated[0]}, but observed has length "
            f"{shape[0]}. The posterior's width follows the simulated length, so simulate as many "
            "values as were observed."
        ]
    return []


def _training_set(bench: _Bench, size: int) -> tuple[Any, np.ndarray]:
    space = bench.space
    n = min(N_TRAINING_PER_PARAMETER * space.dimension, max(_MAX_TRAINING_VALUES // size, 100))
    rng = stream(bench.seed, "training")
    values = space.values(space.sample(n, rng))
    datasets = [bench.at(row, rng) for row in values]
    good = [row for row, dataset in enumerate(datasets) if is_finite(dataset)]
    if len(good) < N_EXAMPLES:
        raise SimulatorError(
            f"Only {len(good)} of {n} simulations from the prior succeeded, too few to train "
            "the summaries on. Narrow the prior to where the simulator works."
        )
    return stack([datasets[row] for row in good]), values[good]


def _observed_names(labelled: Any, default: list[str]) -> list[str]:
    """Name the summaries after the observed labels, where the simulator gives none."""
    if getattr(labelled, "ndim", 0) != 1 or not is_labelled(labelled):
        return default
    index = labelled.index if isinstance(labelled, pd.Series) else labelled.to_series().index
    return list(index) if index.inferred_type == "string" and index.is_unique else default


def _check_observed_summaries(summaries: np.ndarray, names: list[str]) -> None:
    if not names:
        raise SummaryError("There are no summaries. Give at least one.")
    if bad := [
        name for name, value in zip(names, summaries, strict=True) if not np.isfinite(value)
    ]:
        raise SummaryError(
            f"The observed summaries {bad} are NaN or infinite. Check that observed is long "
            "enough for them, or choose summaries that it defines."
        )
