"""Parameter values together with a data set simulated at each."""

from typing import Any

import numpy as np

from abcel.data.containers import is_finite
from abcel.exceptions import SimulatorError
from abcel.prior import ParameterSpace
from abcel.randomness import stream
from abcel.simulation.experiment import MAX_TRIES_WITHOUT_SUCCESS
from abcel.simulation.independence import check_rows
from abcel.simulation.simulator import Simulator


def simulate_pair(
    simulator: Simulator,
    space: ParameterSpace,
    rng: np.random.Generator,
    values: np.ndarray | None = None,
) -> tuple[Any, np.ndarray]:
    """Return a data set and its row of values, drawn from the prior unless given.

    After a failure both are drawn again, which is the model that a fit assumes.
    """
    for _ in range(MAX_TRIES_WITHOUT_SUCCESS):
        row = space.values(space.sample(1, rng))[0] if values is None else values
        with np.errstate(all="ignore"):
            dataset = simulator.one(space.arguments(row), rng)
        if is_finite(dataset):
            return dataset, row
    raise SimulatorError(
        f"The simulator failed {MAX_TRIES_WITHOUT_SUCCESS} times in a row, with NaN or infinite "
        f"values or a caught exception. Call it yourself, for instance at {space.arguments(row)}."
    )


def _pairs_in_batches(
    simulator: Simulator, space: ParameterSpace, n: int, seed: int
) -> list[tuple[Any, np.ndarray]]:
    """As ``simulate_pair``, ``n`` times, for a vectorised simulator."""
    rng, pairs = stream(seed, "pairs"), list[tuple[Any, np.ndarray]]()
    (example, first), (_, second) = (simulate_pair(simulator, space, rng) for _ in range(2))
    simulator.fit_batches_to(example)
    with np.errstate(all="ignore"):
        check_rows(simulator, space, np.array([first, second]), example, seed)
        while len(pairs) < n:  # each pass adds at least one
            values = space.values(space.sample(min(n, simulator.batch_size), rng))
            made = zip(simulator.each(space, values, rng), values, strict=True)
            good = [pair for pair in made if is_finite(pair[0])]
            pairs += good or [simulate_pair(simulator, space, rng)]
    return pairs[:n]


def simulate_pairs(
    simulator: Simulator, space: ParameterSpace, n: int, seed: int
) -> list[tuple[Any, np.ndarray]]:
    """Return ``n`` data sets from the prior, each with its row of values."""
    simulator.reuses_output = True
    if simulator.batch_size:
        return _pairs_in_batches(simulator, space, n, seed)
    return [simulate_pair(simulator, space, stream(seed, "pair", i)) for i in range(n)]
