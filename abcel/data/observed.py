"""The observed data, read once. What comes out of here is all that a fit knows of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abcel.data.arrays import clean
from abcel.data.conforming import conform
from abcel.data.containers import ARRAYS, count_missing, is_labelled, size_of
from abcel.exceptions import InputError

_RESERVED = {"chain", "draw", "summary", "summaries", "data"}  # the names in a fit's own groups


@dataclass(frozen=True)
class Observed:
    """The observed data.

    Attributes
    ----------
    dataset : object
        In the simulator's form, for the summaries.
    labelled : xarray.DataArray or None
        With the user's own labels, for the results; None unless they are an array of numbers.
    names : list of str or None
        The user's name for each value, where the simulator gives none.
    size : int
        The number of values, or one for an opaque object.
    """

    dataset: Any
    labelled: xr.DataArray | None
    names: list[str] | None
    size: int

    @classmethod
    def like(cls, template: Any, observed: Any) -> "Observed":
        """Give what ``read_observed`` returned the form of a simulated data set."""
        dataset, own = conform(observed, template)
        names = _names(own) if isinstance(template, np.ndarray) else None
        return cls(dataset, data_array(own), names, max(size_of(dataset), 1))


def read_observed(observed: Any) -> Any:
    """Copy the user's data, and refuse what no model could explain, before any simulation."""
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


def _names(dataset: Any) -> list[str] | None:
    if getattr(dataset, "ndim", 0) != 1 or not is_labelled(dataset):
        return None
    index = dataset.index if isinstance(dataset, pd.Series) else dataset.to_series().index
    return list(index) if index.inferred_type == "string" and index.is_unique else None


def data_array(dataset: Any) -> xr.DataArray | None:
    """Express a numeric data set in xarray, keeping its labels; None for anything else."""
    if not isinstance(dataset, ARRAYS):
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
    taken = _RESERVED & {*array.dims, *array.coords}
    return array.rename({name: f"data_{name}" for name in taken}).rename("data")


def _coordinate(index: pd.Index) -> np.ndarray:
    values = np.asarray(index)
    return values if values.dtype.kind in "biufMm" else np.array([str(label) for label in index])
