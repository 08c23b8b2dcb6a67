"""Simulating from the posterior."""

import numpy as np
import xarray as xr

from abcel.data.containers import is_finite, shape_of, stack
from abcel.execution.workers import Workers
from abcel.randomness import stream
from abcel.results.assembly import CHAIN_DRAW
from abcel.simulation import Experiment

_BLOCK = 20  # simulations that share a random stream


def thinned_draws(n_chains: int, n_draws: int, wanted: int) -> np.ndarray:
    """Choose evenly spaced draws, at most ``wanted`` over all chains but one from each."""
    return np.linspace(0, n_draws - 1, min(max(wanted // n_chains, 1), n_draws)).astype(int)


def _predict_block(
    experiment: Experiment, points: np.ndarray, seed: int, block: int, keep_data: bool
) -> tuple[np.ndarray, list[np.ndarray | None]]:
    rng = stream(seed, "predict", block)
    if not keep_data:
        return experiment.summaries_at(points, rng), []
    datasets = experiment.datasets(points, rng)
    arrays = [np.asarray(d) if shape_of(d) is not None and is_finite(d) else None for d in datasets]
    return experiment.summarise(stack(datasets)), arrays


def simulate_predictive(
    workers: Workers, points: np.ndarray, draws: np.ndarray, seed: int, like: xr.DataArray | None
) -> xr.Dataset:
    """Simulate once at ``points[:, draws]``, keeping the data where they are like ``like``."""
    experiment, shape = workers.model, (len(points), len(draws))
    rows = np.concatenate(points[:, draws])
    starts = range(0, len(rows), _BLOCK)
    tasks = [(rows[i : i + _BLOCK], seed, i, like is not None) for i in starts]
    summaries, blocks = zip(*workers.map(_predict_block, tasks), strict=True)
    result = xr.Dataset(
        {"summaries": ((*CHAIN_DRAW, "summary"), np.concatenate(summaries).reshape(*shape, -1))},
        {"chain": np.arange(shape[0]), "draw": draws, "summary": experiment.names},
    )
    arrays = [array for block in blocks for array in block]
    shapes = {array.shape for array in arrays if array is not None}
    if like is None or len(shapes) != 1:
        return result
    (own,) = shapes
    data = np.array([np.full(own, np.nan) if array is None else array for array in arrays])
    if [n for n in own if n != 1] == [n for n in like.shape if n != 1]:
        result["data"] = xr.DataArray(
            data.reshape(shape + like.shape), like.coords, (*CHAIN_DRAW, *like.dims)
        )
    else:
        dims = [f"simulated_dim_{axis}" for axis in range(len(own))]
        result["data"] = (*CHAIN_DRAW, *dims), data.reshape(shape + own)
    return result
