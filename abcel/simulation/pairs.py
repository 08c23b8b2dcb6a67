"""Parameter values together with a data set simulated at each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from abcel.data.containers import is_finite, stack
from abcel.exceptions import SimulatorError
from abcel.prior import ParameterSpace, Prior
from abcel.randomness import Seed, root_seed, stream
from abcel.simulation.experiment import MAX_TRIES_WITHOUT_SUCCESS
from abcel.simulation.independence import check_rows
from abcel.simulation.simulator import Simulator
from abcel.validation import check_integer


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


def make_datasets(
    simulator: Callable[..., Any],
    prior: Prior,
    n_samples: int = 100,
    *,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    random_state: Seed = None,
) -> tuple[Any, np.ndarray]:
    """Draw parameters from the prior, and simulate a data set at each.

    Parameters
    ----------
    simulator, prior, catch
        As in ``ABCel``. A failed simulation is replaced, along with its parameters.
    n_samples : int, default=100
    random_state : int, Generator or None, default=None

    Returns
    -------
    X : ndarray of shape (n_samples, ...), or list
        A list unless the data sets are arrays of one shape.
    y : ndarray of shape (n_samples, n_parameters), or (n_samples,) for one
        The free parameters in the prior's order, with a column for each element of a vector.

    Examples
    --------
    >>> from scipy import stats
    >>> from abcel import make_datasets
    >>> X, y = make_datasets(lambda mu, rng: rng.normal(mu, 1, 30), {"mu": stats.norm()}, 5)
    >>> X.shape, y.shape
    ((5, 30), (5,))
    """
    check_integer("n_samples", n_samples)
    space, seed = ParameterSpace(prior), root_seed(random_state)
    source = Simulator(simulator, space.names, catch, fixed=space.fixed)
    source.reuses_output = True
    if source.batch_size:
        pairs = _pairs_in_batches(source, space, n_samples, seed)
    else:
        pairs = [simulate_pair(source, space, stream(seed, "pair", i)) for i in range(n_samples)]
    y = np.array([row for _, row in pairs])
    return stack([dataset for dataset, _ in pairs]), y[:, 0] if y.shape[1] == 1 else y
