"""Saved fits: NetCDF files in ArviZ's groups, with no pickle."""

import json
import warnings
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from abcel.exceptions import StorageError
from abcel.files import FilePath, replacing

FORMAT = "abcel fit"
FORMAT_VERSION = 1
_DECODED = ("scale_factor", "add_offset", "missing_value", "calendar", "coordinates", "dtype")
_RESERVED = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "bounds")
_TIME = "numpy_time_type"
_LIBRARIES = ("abcel", "numpy", "scipy", "scikit-learn", "numba", "xarray", "emcee", "arviz-stats")


@cache
def library_versions() -> dict[str, str]:
    """Return the versions of the libraries that the draws depend on."""
    versions = {}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # run from a checkout
            versions[name] = "unknown"
    return versions


def plain(value: Any) -> Any:
    """Reduce a setting to what JSON holds. Functions and classes leave only their names."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Integral | Real):
        return value if isinstance(value, int) else float(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if hasattr(value, "get_params") and not isinstance(value, type):
        return {type(value).__name__: plain(value.get_params(deep=False))}
    return getattr(value, "__name__", type(value).__name__)


def as_json(value: Any) -> str:
    """Write strict JSON, in which a number that is not finite becomes null."""
    return json.dumps(json.loads(json.dumps(plain(value)), parse_constant=lambda _: None))


def tree_attributes(
    estimator: str, settings: Mapping[str, Any], seed: int, diagnostics: Mapping[str, Any]
) -> dict[str, Any]:
    """Describe a fit in the only types that NetCDF attributes take: strings and small numbers."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "inference_library": "abcel",
        "inference_library_version": library_versions()["abcel"],
        "estimator": estimator,
        "seed": str(seed),
        "settings": as_json(settings),
        "diagnostics": as_json(diagnostics),
        "versions": as_json(library_versions()),
    }


def _inert(key: str, value: Any) -> str:
    """Rename an attribute that would otherwise change how the values are read back."""
    decoded = key in _DECODED or key.startswith("_") or (key == "units" and _is_time_unit(value))
    return f"original_{key}".replace("/", "_") if decoded or key in _RESERVED or not key else key


def _is_time_unit(value: Any) -> bool:
    return "since" in str(value) or str(value).endswith(("days", "hours", "minutes", "seconds"))


def _is_plain(value: Any) -> bool:
    """Tell whether HDF5 holds a value as it is."""
    return type(value) is float or (
        type(value) is str
        and "\0" not in value
        and value == value.encode(errors="replace").decode()
    )


def _as_numbers(variable: xr.Variable) -> xr.Variable:
    """Store times that nanoseconds cannot reach as counts of their own unit, and name that unit."""
    values = variable.values
    with np.errstate(all="ignore"):
        try:
            back = values.astype(f"{values.dtype.kind}8[ns]").astype(values.dtype)
            if np.array_equal(back, values, equal_nan=True):
                return variable
        except OverflowError:
            pass
    return xr.Variable(
        variable.dims, values.view(np.int64), variable.attrs | {_TIME: values.dtype.name}
    )


def _with_times(dataset: xr.Dataset) -> xr.Dataset:
    """Invert ``_as_numbers``."""
    for name, own in dataset.coords.items():
        if _TIME in own.attrs:
            attrs = {key: value for key, value in own.attrs.items() if key != _TIME}
            dataset = dataset.assign_coords(
                {name: (own.dims, own.values.view(own.attrs[_TIME]), attrs)}
            )
    return dataset


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """Put the labels and attributes that came with the user's data into NetCDF's types."""
    dataset = dataset.drop_encoding()
    multiple = [
        dim for dim, index in dataset.indexes.items() if index.nlevels > 1 and dim in dataset.dims
    ]
    dataset = dataset.reset_index(multiple) if multiple else dataset
    dataset = dataset.rename(
        {
            n: str(n).replace("/", "_")
            for n in {*dataset.dims, *dataset.coords}
            if "/" in str(n) or not isinstance(n, str)
        }
    )
    for name, coordinate in dataset.coords.items():
        if not isinstance(coordinate.dtype, np.dtype) or coordinate.dtype.kind not in "biufMmU":
            labels = np.array([str(label) for label in np.ravel(coordinate.values)])
            dataset = dataset.assign_coords(
                {name: (coordinate.dims, labels.reshape(coordinate.shape))}
            )
    times = {n: _as_numbers(c.variable) for n, c in dataset.coords.items() if c.dtype.kind in "Mm"}
    dataset = dataset.assign_coords(times)
    for variable in dataset.variables.values():
        variable.attrs = {
            _inert(str(key), value): value if _is_plain(value) else as_json(value)
            for key, value in variable.attrs.items()
        }
    return dataset


def save(tree: xr.DataTree, path: FilePath) -> None:
    """Write a fit's tree, leaving any old file whole if that fails."""
    if not Path(path).expanduser().parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist. Create it.")
    groups = {node.path: _storable(node.to_dataset()) for node in tree.subtree}
    # With checksums, a damaged file fails to load instead of giving wrong numbers.
    encoding = {
        group: {
            name: {"fletcher32": True}
            for name, variable in dataset.variables.items()
            if variable.ndim and variable.size and variable.dtype.kind in "biufMm"
        }
        for group, dataset in groups.items()
    }
    with replacing(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def load(path: FilePath) -> xr.DataTree:
    """Read a fit that was written by an estimator's ``save``.

    Parameters
    ----------
    path : str or path
        A NetCDF file. It is read whole, and closed.

    Returns
    -------
    xarray.DataTree
        What ``to_datatree()`` gave. The attributes ``settings``, ``diagnostics`` and
        ``versions`` are JSON, and ``seed`` is a decimal string.

    Raises
    ------
    StorageError
        If the file is damaged, is not a fit, or has a newer format than this release reads.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about foreign HDF5, refused below
            with xr.open_datatree(file, engine="h5netcdf") as opened:
                ours = str(opened.attrs.get("format")) == FORMAT
                version = int(opened.attrs["format_version"]) if ours else 0
                tree = opened.load() if ours and version <= FORMAT_VERSION else opened
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise StorageError(
            f"{path} is truncated, damaged or not a NetCDF-4 file ({error}). Copy it again, or "
            "save the fit anew. A checkpoint is resumed with fit(..., checkpoint=path), not loaded."
        ) from error
    if version > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade abcel."
        )
    if not ours or not ("posterior" in tree or "comparison" in tree):
        raise StorageError(
            f"{path} is not a fit saved by abcel. Open it with xarray.open_datatree."
        )
    return tree.map_over_datasets(_with_times)
