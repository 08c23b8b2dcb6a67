"""Giving the observed data the form of the simulated data.

The summaries are written for what the simulator returns, so the observed data take its
container, its order of labels and its axes, and never the other way round.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abcel.exceptions import InputError
from abcel.simulation.datasets import count_text, refilled, shape_of

_ARRAYS = np.ndarray | pd.Series | pd.DataFrame | xr.DataArray


def is_labelled(dataset: Any) -> bool:
    """Tell whether a data set carries names for its parts."""
    return isinstance(dataset, pd.Series | pd.DataFrame | xr.DataArray | Mapping)


def align(dataset: Any, template: Any, who: tuple[str, str]) -> Any:
    """Put the labels of ``dataset`` in the order of ``template``; ``who`` names the two."""
    if isinstance(dataset, xr.Dataset) and isinstance(template, xr.Dataset):
        if dataset.keys() != template.keys():
            raise _mismatch("variables", dataset, template, who)
        parts = {key: align(dataset[key], template[key], who) for key in template}
        return xr.Dataset(parts, attrs=dataset.attrs)
    if isinstance(dataset, Mapping) and isinstance(template, Mapping):
        if dataset.keys() != template.keys():  # a tally may well lack some keys
            return dataset
        return refilled(dataset, {key: align(dataset[key], template[key], who) for key in template})
    if isinstance(dataset, xr.DataArray) and isinstance(template, xr.DataArray):
        if set(dataset.dims) == set(template.dims):
            dataset = dataset.transpose(*template.dims)
        elif dataset.ndim == template.ndim > 1:
            raise _mismatch("dimensions", dataset.dims, template.dims, who)
    own, wanted = _labels(dataset), _labels(template)
    if not isinstance(dataset, _ARRAYS) or len(own) != len(wanted):
        return dataset
    for axis, (labels, order) in enumerate(zip(own, wanted, strict=True)):
        if labels is None or order is None or labels.equals(order):
            continue
        if labels.is_unique and len(labels) == len(order) and set(labels) == set(order):
            positions = labels.get_indexer(order)
            if isinstance(dataset, xr.DataArray):
                dataset = dataset.isel({dataset.dims[axis]: positions})
            else:
                dataset = dataset.take(positions, axis=axis)
        elif labels.inferred_type == order.inferred_type == "string" and (
            axis or len(labels) == len(order)
        ):
            raise _mismatch("labels", labels, order, who)
    return dataset


def _labels(dataset: Any) -> list[pd.Index | None]:
    """List the labels of each axis. Row numbers in pandas are positions, not labels."""
    if isinstance(dataset, xr.DataArray):
        return [dataset.indexes.get(dim) for dim in dataset.dims]
    if isinstance(dataset, Mapping):
        return [pd.Index(list(dataset))]
    if isinstance(dataset, pd.Series | pd.DataFrame):
        return [None if dataset.index.dtype.kind in "iu" else dataset.index, *dataset.axes[1:]]
    return []


def _mismatch(what: str, own: Any, wanted: Any, who: tuple[str, str]) -> InputError:
    return InputError(
        f"The {what} of {who[0]} are {list(own)[:12]}, but those of {who[1]} are "
        f"{list(wanted)[:12]}. Give both the same names."
    )


def conform(observed: Any, simulated: Any) -> tuple[Any, Any]:
    """Return the observed data in the simulator's form, and aligned in their own container."""
    if count_text(observed) > count_text(simulated):
        raise InputError(
            "observed holds text where the simulator returns numbers. Convert it, as with "
            "pandas.to_numeric, and drop any column that the simulator does not return."
        )
    who = ("observed", "the simulated data")
    if isinstance(observed, Mapping) and isinstance(simulated, _ARRAYS):
        scalars = all(np.ndim(part) == 0 for part in observed.values())
        parts = {key: np.asarray(part)[()] for key, part in observed.items()}
        observed = pd.Series(parts) if scalars else pd.DataFrame(parts)
    if isinstance(observed, pd.DataFrame) and len(observed) == 1 and len(_labels(simulated)) == 1:
        observed = observed.iloc[0]  # one row of named values
    if isinstance(simulated, Mapping) and not isinstance(simulated, xr.Dataset):
        named = _as_mapping(observed, simulated, who)
        return named, named
    observed = align(observed, simulated, who)
    if not (isinstance(observed, _ARRAYS) and isinstance(simulated, _ARRAYS)):
        return observed, observed
    values = _match_type(_match_axes(np.asarray(observed), simulated.shape), np.asarray(simulated))
    same_kind = type(observed) is type(simulated) and values.shape == observed.shape
    if isinstance(simulated, np.ndarray):
        return values, observed
    if isinstance(simulated, xr.DataArray):
        return _as_data_array(values, observed, simulated), observed
    if (
        same_kind
        and [x is None for x in _labels(observed)] == [x is None for x in _labels(simulated)]
        and (observed.ndim == 1 or observed.columns.equals(simulated.columns))
    ):
        return observed, observed
    index = simulated.index if len(values) == len(simulated) else None
    if isinstance(simulated, pd.Series):
        return pd.Series(values, index, name=simulated.name), observed
    if values.shape[1] != simulated.shape[1]:
        raise shape_error(observed.shape, simulated.shape)
    return pd.DataFrame(values, index, simulated.columns), observed


def _as_data_array(values: np.ndarray, observed: Any, simulated: xr.DataArray) -> xr.DataArray:
    """Keep the observed coordinates, which may be data too, and borrow only those it lacks."""
    sizes = dict(zip(simulated.dims, values.shape, strict=True))
    coords = {
        name: coordinate.variable
        for name, coordinate in simulated.coords.items()
        if all(sizes[dim] == n for dim, n in coordinate.sizes.items())
    }
    if values.shape == np.shape(observed):
        if isinstance(observed, xr.DataArray) and observed.dims == simulated.dims:
            coords |= {name: coordinate.variable for name, coordinate in observed.coords.items()}
        else:
            for dim, labels in zip(simulated.dims, _labels(observed), strict=False):
                if labels is not None and not isinstance(labels, pd.RangeIndex):
                    coords[dim] = xr.Variable(dim, np.asarray(labels))
    return xr.DataArray(values, coords, simulated.dims, simulated.name, simulated.attrs)


def _as_mapping(observed: Any, simulated: Mapping[Any, Any], who: tuple[str, str]) -> Any:
    if isinstance(observed, xr.DataArray) and observed.ndim == 1:
        observed = observed.to_series()
    if isinstance(observed, pd.DataFrame) or (
        is_labelled(observed) and all(axis is not None for axis in _labels(observed))
    ):
        if not set(observed.keys()) & set(simulated):
            raise _mismatch("names", observed.keys(), simulated, who)
        if not isinstance(observed, Mapping):
            observed = {key: np.array(part) for key, part in observed.items()}
        return align(observed, simulated, who)
    if shape_of(observed) == (len(simulated),):
        return dict(zip(simulated, map(np.array, observed), strict=True))
    raise InputError(
        f"The simulator returns a mapping with the keys {list(simulated)[:12]}, but observed has "
        f"shape {shape_of(observed)}. Give observed as a mapping with the same keys."
    )


def _match_axes(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Add or drop axes of length one, so that ``values`` has as many axes as ``shape``."""
    own = [length for length in values.shape if length != 1]
    long = [axis for axis, length in enumerate(shape) if length != 1]
    if values.ndim == len(shape) and len(own) != len(long):
        return values
    if len(own) == len(long):
        lengths = dict(zip(long, own, strict=True))
        return values.reshape([lengths.get(axis, 1) for axis in range(len(shape))])
    if len(shape) == 1 and len(own) <= 1:
        return values.ravel()
    raise shape_error(values.shape, shape)


def _match_type(values: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Take the simulator's number type where that changes no value."""
    if values.dtype.kind not in "biuf" or simulated.dtype.kind not in "biuf":
        return values
    with np.errstate(invalid="ignore"):
        cast = values.astype(simulated.dtype)
    return cast if np.array_equal(cast, values) else values


def shape_error(observed: tuple[int, ...], simulated: tuple[int, ...]) -> InputError:
    """Describe shapes that cannot be the same kind of data."""
    return InputError(
        f"observed has shape {observed}, but the simulator returns data sets of shape "
        f"{simulated}. Reshape one to match the other. A simulator that returns several data "
        "sets at once must take n_replicates."
    )
