"""A few simulations before the fit, to catch what would otherwise go wrong silently."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from abcel.data.conforming import check_shapes
from abcel.data.containers import (
    is_finite,
    is_labelled,
    same,
    size_of,
    stack,
)
from abcel.data.observed import Observed, read_observed
from abcel.exceptions import (
    ABCelWarning,
    BudgetError,
    SimulatorError,
    SimulatorWarning,
    SummaryError,
)
from abcel.prior import ParameterSpace, Prior
from abcel.randomness import stream
from abcel.simulation.experiment import Experiment
from abcel.simulation.simulator import Simulator
from abcel.summaries.machinery.reducer import make_reducer
from abcel.summaries.machinery.steps import needs_training
from abcel.validation import MAX_SUMMARIES, check_size

N_EXAMPLES = 8  # enough to tell a fixed shape from one that varies
MAX_TRIES = 300  # finds a model that works on 1% of its prior 19 times in 20
N_TRAINING_PER_PARAMETER = 2500  # some tens of rows for each of a hundred features
_MAX_TRAINING_VALUES = 50_000_000  # 400 MB
_MIN_TRAINING = 100  # data sets, however large they are
_MAX_BLOCK_VALUES = 2_000_000  # 16 MB of data sets at a time
_MAX_BLOCK = 250  # data sets; larger blocks are summarised no faster
_NOT_REPRODUCIBLE = (
    "The simulator gives different data for the same rng, so it draws from NumPy's global "
    "random state or a generator of its own, and the run is not reproducible. Use the rng "
    "argument, as in rng.normal(...) or dist.rvs(random_state=rng)."
)


@dataclass
class Problem:
    """The user's problem, checked, with what the pilot learnt of it."""

    experiment: Experiment
    seed: int
    observed: Observed
    signature: np.ndarray  # summaries at fixed seeds, which tell one model from another
    n_simulations: int
    warnings: list[ABCelWarning]  # already issued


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


def prepare_problem(
    simulator: Callable[..., Any],
    observed: Any,
    prior: Prior,
    summaries: Any,
    *,
    seed: int,
    catch: Any = (),
    budget: int | None = None,
) -> Problem:
    """Check the user's problem on a few simulations, and train the summaries that need it."""
    space = ParameterSpace(prior)
    bench = _Bench(Simulator(simulator, space.names, catch), space, seed, budget)
    observed = read_observed(observed)
    with np.errstate(all="ignore"):
        examples = _collect_examples(bench)
        reproducible = _check_randomness(bench, examples)
        datasets = list(examples.values())
        template = max(datasets, key=size_of)
        if is_labelled(template):
            bench.simulator.template = template
        bench.simulator.returns_summaries = summaries is None
        data = Observed.like(template, observed)
        found = check_shapes(data.dataset, datasets, is_summaries=summaries is None)
        found += [] if reproducible else [_NOT_REPRODUCIBLE]
        doubts: list[ABCelWarning] = [SimulatorWarning(message) for message in found]
        for doubt in doubts:  # now, and not after a long run
            warnings.warn(doubt, stacklevel=4)
        if needs_training(summaries):
            training, values = _training_set(bench, data.size)
            reducer = make_reducer(summaries, training, values, space.labels, seed % 2**32)
        else:
            reducer = make_reducer(summaries, stack([copy.deepcopy(data.dataset)]))
        names = reducer.names
        check_size("The number of summaries", len(names), MAX_SUMMARIES, "Use fewer summaries.")
        if summaries is None:
            names = data.names or names
        observed_summaries = reducer(stack([copy.deepcopy(data.dataset)]))[0].copy()
        _check_observed_summaries(observed_summaries, names)
        block_size = int(np.clip(_MAX_BLOCK_VALUES // data.size, 1, _MAX_BLOCK))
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
    return Problem(experiment, seed, data, signature, bench.n_simulations, doubts)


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


def _check_randomness(bench: _Bench, examples: dict[int, Any]) -> bool:
    """Require that ``rng`` matters, and tell whether nothing else does."""
    rows = [*examples, *range(max(examples) + 1, MAX_TRIES)]
    for row in rows:  # a model of rare events is constant at many values
        first = examples[row] if row in examples else bench.run(row)
        second = bench.run(row, repeat=1)
        if is_finite(first) and is_finite(second) and not same(first, second):
            break
    else:
        raise SimulatorError(
            f"The replicates are identical at all of {len(rows)} draws from the prior, so the "
            "simulator is deterministic or seeds itself. Draw its noise from the rng argument; "
            "give a deterministic model an observation error."
        )
    repeated = {row: first} | dict(list(examples.items())[:2])
    return all(same(dataset, bench.run(row)) for row, dataset in repeated.items())


def _training_set(bench: _Bench, size: int) -> tuple[Any, np.ndarray]:
    space = bench.space
    n = min(
        N_TRAINING_PER_PARAMETER * space.dimension, max(_MAX_TRAINING_VALUES // size, _MIN_TRAINING)
    )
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
