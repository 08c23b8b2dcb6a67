"""Turning whatever holds numbers into NumPy arrays, and refusing what does not."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from abcel.exceptions import InputError, InputTypeError, SummaryError

FLOAT = np.dtype(np.float64)
SCALARS = (float, int, np.number, np.bool_)


def is_data_array(item: Any) -> bool:
    """Recognise an ``xarray.DataArray`` without importing xarray."""
    kind = type(item)
    return hasattr(kind, "dims") and hasattr(kind, "coords") and not isinstance(item, Mapping)


def is_graph(item: Any) -> bool:
    """Recognise a networkx graph without importing networkx."""
    return hasattr(type(item), "is_multigraph")


def is_sparse(item: Any) -> bool:
    """Recognise a SciPy sparse array or matrix."""
    return hasattr(type(item), "tocoo")


def to_float(item: Any) -> np.ndarray:
    """Return the numbers in ``item`` as float64, without a copy where none is needed."""
    if type(item) is np.ndarray and item.dtype is FLOAT:
        return item
    refuse_masked(item)
    if is_sparse(item) or is_graph(item):
        raise InputTypeError(
            f"Expected dense numbers, got a graph or sparse array ({type(item).__name__}). "
            "Summarise it with GraphCounts or a function."
        )
    try:
        values = np.asarray(item)
    except ValueError as error:
        raise SummaryError(
            f"Expected a rectangular array of numbers, got a {type(item).__name__} whose parts "
            "differ in shape. Use a function that joins the parts, or a dict that names them."
        ) from error
    kind = values.dtype.kind
    if kind == "c":
        raise InputError("Complex data not supported. Take np.abs, np.real or np.imag first.")
    if kind in "UST" or (kind == "O" and any(isinstance(v, str | bytes) for v in values.flat)):
        raise InputError(
            "The values are held as text. Convert them to numbers, such as with pandas.to_numeric."
        )
    if kind == "O":
        if any(value is None for value in values.flat):
            raise InputError(
                "Expected a number, got None. Remove missing values, and check that every "
                "summary function returns its result."
            )
        values = np.where(pd.isna(values), np.nan, values)
    elif kind not in "biuf":
        raise InputTypeError(f"Expected numbers, got dtype {values.dtype}. Convert them first.")
    try:
        return np.asarray(values, dtype=FLOAT)
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"Expected numbers: {error}. Convert them first.") from error


def refuse_masked(item: Any) -> None:
    """Raise if ``item`` has masked entries, whose hidden values NumPy would otherwise use."""
    if isinstance(item, np.ma.MaskedArray) and np.ma.is_masked(item):
        raise InputError("The data have masked values. Remove them, such as with .compressed().")


def refuse_missing(item: Any) -> None:
    """Raise if an array or a pandas or xarray object holds a masked, NaN or infinite value."""
    refuse_masked(item)
    if isinstance(item, np.ndarray | pd.Series | pd.DataFrame) or is_data_array(item):
        values = np.asarray(item)
        if (values.dtype.kind == "f" and not np.isfinite(values).all()) or (
            values.dtype.kind == "O" and pd.isna(values).any()
        ):
            raise InputError(
                "X contains missing (NaN) or infinite values. Remove them: the data sets in a "
                "list may differ in length."
            )


def private_copy(item: Any) -> Any:
    """Copy ``item`` for code that may change it in place.

    Narrow integers and floats are widened to 64 bits, so that they neither wrap round nor lose
    digits, and a list of numbers becomes an array.
    """
    if isinstance(item, np.ndarray) or is_data_array(item):
        return item.astype(_wide(item.dtype))
    if isinstance(item, SCALARS) or (
        isinstance(item, tuple) and all(isinstance(value, SCALARS) for value in item)
    ):
        return item
    if isinstance(item, pd.Series):
        return item.astype(_wide(item.dtype)).copy()
    if isinstance(item, pd.DataFrame):
        wider = {name: _wide(t) for name, t in item.dtypes.items() if _wide(t) != t}
        return (item.astype(wider) if wider else item).copy()
    if type(item) is dict:
        return {key: private_copy(value) for key, value in item.items()}
    if type(item) is list:
        if all(isinstance(value, SCALARS) for value in item):
            return private_copy(np.array(item))
        return [private_copy(value) for value in item]
    return item.copy() if is_graph(item) else deepcopy(item)


def _wide(dtype: Any) -> Any:
    if isinstance(dtype, np.dtype) and dtype.itemsize < 8 and dtype.kind in "iuf":
        return FLOAT if dtype.kind == "f" else np.dtype(np.int64)
    return dtype


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Drop the axes of length one, which change neither the values nor their order."""
    return tuple(size for size in shape if size != 1)
