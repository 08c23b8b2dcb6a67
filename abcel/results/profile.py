"""The noisy log-posterior on a grid."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from abcel.exceptions import InputError
from abcel.prior import ParameterSpace
from abcel.validation import MAX_HELD_VALUES, check_size


def log_posterior_grid(
    space: ParameterSpace,
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    grid: Any,
    centre: np.ndarray,
    n_repeats: int,
) -> xr.Dataset:
    """Evaluate on the product of the grid's axes, with other values held at ``centre``."""
    if not isinstance(grid, Mapping) and len(space.labels) == 1:
        grid = {space.labels[0]: grid}
    if not isinstance(grid, Mapping) or not grid or not set(grid) <= set(space.labels):
        got = list(grid) if isinstance(grid, Mapping) else type(grid).__name__
        raise InputError(f"grid must map some of {space.labels} to their values; got {got}.")
    given = {name: np.asarray(values, float) for name, values in grid.items()}
    if any(values.ndim > 1 or not values.size for values in given.values()):
        raise InputError("grid must hold a number, or a flat list of numbers, for each parameter.")
    axes = {name: values for name, values in given.items() if values.ndim}
    shape = (*(len(values) for values in axes.values()), n_repeats)
    check_size(
        "The grid times n_repeats", np.prod(shape, dtype=float), MAX_HELD_VALUES // 50, "Use fewer."
    )
    values = np.tile(centre, (int(np.prod(shape[:-1])), 1))
    for name, column in zip(given, np.meshgrid(*given.values(), indexing="ij"), strict=True):
        values[:, space.labels.index(name)] = column.ravel()
    points = np.repeat(space.points(values), n_repeats, axis=0)
    log_prior = space.log_prior(points)
    lp = (log_prior + evaluate(points, log_prior > -np.inf)).reshape(shape)
    dims = tuple(axes)
    return xr.Dataset(
        {
            "lp": ((*dims, "repeat"), lp),
            "log_posterior": (dims, special.logsumexp(lp, axis=-1) - np.log(n_repeats)),
            "feasible_share": (dims, np.isfinite(lp).mean(axis=-1)),
        },
        dict(zip(space.labels, values[0], strict=True)) | axes | {"repeat": np.arange(n_repeats)},
    )
