"""Attaching names and dimensions to plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abcel.prior import ParameterSpace
from abcel.samplers.target import Draws

CHAIN_DRAW = ("chain", "draw")


def numbered(dataset: xr.Dataset) -> xr.Dataset:
    """Give every dimension without coordinates the positions 0, 1, 2 and so on."""
    bare = {dim: np.arange(n) for dim, n in dataset.sizes.items() if dim not in dataset.coords}
    return dataset.assign_coords(bare)


def parameter_dataset(
    space: ParameterSpace, points: np.ndarray, dims: Sequence[str] = CHAIN_DRAW
) -> xr.Dataset:
    """Turn points, with a leading axis for each of ``dims``, into a variable for each parameter."""
    values = space.values(points.reshape(-1, space.dimension)).reshape(*points.shape[:-1], -1)
    return numbered(
        xr.Dataset({p.name: ((*dims, *p.dims), p.take(values)) for p in space.parameters})
    )


def stats_dataset(stats: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Label the sampler's statistics of each draw."""
    variables = {name: (CHAIN_DRAW, array.copy()) for name, array in stats.items()}
    return numbered(xr.Dataset(variables))


def weighted_dataset(space: ParameterSpace, points: np.ndarray, weights: np.ndarray) -> xr.Dataset:
    """Label weighted points. The weights are a coordinate, so every variable is a parameter."""
    return parameter_dataset(space, points, ("draw",)).assign_coords(draw_weight=("draw", weights))


def summary_dataset(space: ParameterSpace, draws: Draws, level: float) -> xr.Dataset:
    """Tabulate each parameter's posterior, with the equal-tailed interval at ``level``."""
    values = space.values(np.concatenate(draws.points))
    lower, median, upper = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    columns = {
        "mean": values.mean(axis=0),
        "sd": values.std(axis=0, ddof=min(len(values) - 1, 1)),
        "lower": lower,
        "median": median,
        "upper": upper,
        "ess": draws.ess,
        "r_hat": draws.r_hat,
        "mcse": draws.mcse,
    }
    variables = {name: ("parameter", column.copy()) for name, column in columns.items()}
    return xr.Dataset(variables, {"parameter": space.labels}, {"level": level})


def data_array(dataset: Any) -> xr.DataArray | None:
    """Express a numeric data set in xarray, keeping its labels; None for anything else."""
    if not isinstance(dataset, np.ndarray | pd.Series | pd.DataFrame | xr.DataArray):
        return None
    values = np.asarray(dataset)
    if values.dtype.kind not in "biuf":
        return None
    default = [f"data_dim_{axis}" for axis in range(values.ndim)]
    if isinstance(dataset, xr.DataArray):
        array = dataset
    elif isinstance(dataset, np.ndarray):
        array = xr.DataArray(values, dims=default)
    else:
        pairs = list(zip(dataset.axes, default, strict=True))
        dims = [axis.name if isinstance(axis.name, str) else name for axis, name in pairs]
        dims = dims if len(set(dims)) == len(dims) else default
        coords = {dim: _coordinate(axis) for dim, axis in zip(dims, dataset.axes, strict=True)}
        array = xr.DataArray(values, coords, dims)
    taken = {*CHAIN_DRAW, "summary", "summaries", "data"} & {*array.dims, *array.coords}
    return array.rename({name: f"data_{name}" for name in taken}).rename("data")


def _coordinate(index: pd.Index) -> np.ndarray:
    values = np.asarray(index)
    return values if values.dtype.kind in "biufMm" else np.array([str(label) for label in index])
