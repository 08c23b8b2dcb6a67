"""Data sets in their many containers: cleaning, stacking and finding what is missing."""

import copy
from collections.abc import Mapping
from numbers import Number
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from abcel.exceptions import InputError, SimulatorError

_WHOLE = nx.Graph | pd.DataFrame | xr.Dataset  # parts that would lose their meaning in an array


def widen(array: np.ndarray) -> np.ndarray:
    """Give floats and integers 64 bits, so that summaries neither round nor overflow."""
    kind = array.dtype.kind
    if kind not in "fiu":
        return array
    return array.astype(np.float64 if kind == "f" else np.int64, copy=False)


def clean(dataset: Any, *, simulated: bool) -> Any:
    """Copy a data set into plain 64-bit storage, with NaN for what is missing.

    Labelled containers stay what they are, sequences and numbers become arrays, and any other
    object, such as a graph, is passed on as it is.
    """
    if isinstance(dataset, float):
        return np.array(dataset)
    if np.ma.is_masked(dataset) if isinstance(dataset, np.ndarray) else False:
        count = np.ma.count_masked(dataset)
        if simulated:
            raise SimulatorError(
                f"The simulator returned {count} masked values. Drop them with .compressed(), "
                "or mark the data set as failed with .filled(np.nan)."
            )
        raise InputError(
            f"observed has {count} masked values. Drop them with .compressed(), and have the "
            "simulator leave out the same ones."
        )
    if isinstance(dataset, pd.DataFrame):
        if all(dtype in (np.float64, np.int64) for dtype in dataset.dtypes):
            return dataset.copy()
        result = dataset.copy()
        for position in range(dataset.shape[1]):
            result.isetitem(position, clean(dataset.iloc[:, position], simulated=simulated))
        return result
    if isinstance(dataset, pd.Series):
        values = _array(dataset.to_numpy())
        if values.dtype.kind not in "biuf":
            return dataset.copy()
        return pd.Series(values, dataset.index, name=dataset.name)
    if isinstance(dataset, xr.DataArray):
        return dataset.copy(data=_array(dataset.values))
    if isinstance(dataset, xr.Dataset):
        return dataset.copy(deep=True)
    if isinstance(dataset, Mapping):
        parts = {key: clean(value, simulated=simulated) for key, value in dataset.items()}
        return refilled(dataset, parts)
    if type(dataset) in (list, tuple) and any(isinstance(part, _WHOLE) for part in dataset[:8]):
        return [clean(part, simulated=simulated) for part in dataset]
    if isinstance(dataset, list | tuple | range | Number) or hasattr(dataset, "__array__"):
        if hasattr(dataset, "_fields"):  # a named tuple
            return copy.deepcopy(dataset)
        try:
            return _array(dataset)
        except ValueError:  # ragged
            return [clean(part, simulated=simulated) for part in dataset]
    return dataset


def refilled(mapping: Mapping[Any, Any], parts: dict[Any, Any]) -> Any:
    """Put ``parts`` in a dict of the kind of ``mapping``, so that a Counter still counts zeros."""
    if type(mapping) is dict or not isinstance(mapping, dict):
        return parts
    result = copy.copy(mapping)
    result.clear()
    result.update(parts)
    return result


def _array(values: Any) -> np.ndarray:
    array = np.array(values)
    if array.dtype == object:
        missing = np.asarray(pd.isna(array))
        if all(isinstance(value, Number | np.bool_) for value in array[~missing]):
            array[missing] = np.nan
            array = np.array(array.tolist())
            array = array.astype(float) if array.dtype == object else array
    return widen(array)


def stack(datasets: list[Any]) -> Any:
    """Join data sets into one array if they are arrays of one shape; else keep the list."""
    shape = getattr(datasets[0], "shape", None)
    if all(type(dataset) is np.ndarray and dataset.shape == shape for dataset in datasets):
        return np.array(datasets)
    return datasets


def arrays_of(dataset: Any) -> list[np.ndarray]:
    """List the arrays that hold a clean data set's values; none for an opaque object."""
    if isinstance(dataset, np.ndarray | pd.Series | xr.DataArray):
        return [np.asarray(getattr(dataset, "values", dataset))]
    if isinstance(dataset, pd.DataFrame):
        if (values := dataset.to_numpy()).dtype == np.float64:  # much quicker than its columns
            return list(values.T)
        return [column.to_numpy() for _, column in dataset.items()]
    if isinstance(dataset, Mapping | list):
        parts = dataset.values() if isinstance(dataset, Mapping) else dataset
        return [array for part in parts for array in arrays_of(part)]
    return [dataset.tocoo().data] if sparse.issparse(dataset) else []


def count_missing(dataset: Any) -> int:
    """Count the values that are NaN, infinite or missing."""
    flags = (~np.isfinite(x) if x.dtype.kind in "biufc" else pd.isna(x) for x in arrays_of(dataset))
    return int(sum(map(np.count_nonzero, flags)))


def is_finite(dataset: Any) -> bool:
    """Tell whether a simulation gave a data set with nothing missing."""
    if type(dataset) is np.ndarray and dataset.dtype == np.float64:
        return bool(np.isfinite(dataset).all())
    return dataset is not None and not count_missing(dataset)


def count_text(dataset: Any) -> int:
    """Count the arrays of a data set that hold text."""
    return isinstance(dataset, str | bytes) + sum(
        array.dtype.kind in "UST"
        or (array.dtype == object and any(isinstance(value, str | bytes) for value in array.flat))
        for array in arrays_of(dataset)
    )


def part_shapes(dataset: Any) -> dict[Any, tuple[int, ...] | None]:
    """Return the shape of each named part, or under None of the whole, as a graph's size."""
    if isinstance(dataset, Mapping):
        return {key: shape_of(part) for key, part in dataset.items()}
    return {None: (len(dataset),) if isinstance(dataset, nx.Graph) else shape_of(dataset)}


def shape_of(dataset: Any) -> tuple[int, ...] | None:
    """Return the shape of an array-like data set, and None for any other."""
    shape = getattr(dataset, "shape", None)
    return shape if isinstance(shape, tuple) else None
