"""Simulations in and out: the user's table of parameters and data, and ``simulations_``."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abcel.data.arrays import clean, finite_copy
from abcel.data.containers import rows_of
from abcel.exceptions import InputError, InputTypeError
from abcel.prior import ParameterSpace
from abcel.recycling.store import CRASHED, FAILED, GIVEN, SUCCEEDED, TIMED_OUT, Simulations
from abcel.results.storage import plain
from abcel.simulation import Experiment

_OWN = ("simulation", "summaries", "wave", "failed", "timed_out", "crashed")
_NUDGE = 1e-9  # of the way to the prior's middle, which takes a row on a bound inside it


def own_names(taken: Any) -> dict[str, str]:
    """Name what a Dataset holds beside the parameters; with an underscore if one has that name."""
    return {name: name + "_" * (name in taken) for name in _OWN}


def simulations_dataset(
    simulations: Simulations, experiment: Experiment, identity: dict[str, Any]
) -> xr.Dataset:
    """Label simulations. ``identity`` is what tells their summaries from others."""
    space, outcomes = experiment.space, simulations.outcomes
    names = own_names(space.names)
    dim = names["simulation"]
    variables = {p.name: ((dim, *p.dims), p.take(simulations.values)) for p in space.parameters} | {
        names["summaries"]: ((dim, "summary"), simulations.summaries),
        names["wave"]: ((dim,), simulations.waves),
        names["failed"]: ((dim,), outcomes > SUCCEEDED),
        names["timed_out"]: ((dim,), outcomes == TIMED_OUT),
        names["crashed"]: ((dim,), outcomes == CRASHED),
    }
    attrs = {"fixed": json.dumps(plain(space.fixed)), "identity": json.dumps(identity)}
    return xr.Dataset(
        variables, {dim: np.arange(len(simulations)), "summary": experiment.names}, attrs
    )


def parameter_frame(space: ParameterSpace, points: np.ndarray) -> pd.DataFrame:
    """Put points on their natural scales, with a column for each label."""
    values = space.values(points)
    return pd.DataFrame(
        {
            label: column
            for p in space.parameters
            for label, column in zip(
                p.labels, p.take(values).reshape(len(values), -1).T, strict=True
            )
        }
    )


@dataclass
class Table:
    """The rows of a user's table that lie in the prior.

    It has either ``datasets``, with None for a failure, or ``summaries`` and their ``identity``.
    """

    points: np.ndarray
    values: np.ndarray
    outcomes: np.ndarray
    n_outside: int
    datasets: list[Any] | None = None
    summaries: xr.DataArray | None = None
    identity: dict[str, Any] | None = None

    def simulations(self, experiment: Experiment, summaries: np.ndarray) -> Simulations:
        """Join the rows with their summaries. A row that was entered twice counts once."""
        both = np.nan_to_num(np.column_stack([self.values, summaries]))
        rows = np.arange(len(both))
        keys = both @ np.sqrt(np.arange(2, both.shape[1] + 2))
        first = np.sort(np.unique(keys, return_index=True)[1])
        # Counts and shares repeat by chance; then their values repeat at other points too.
        own = np.nan_to_num(summaries[first])[self.outcomes[first] == SUCCEEDED]
        own = own[np.isfinite(summaries[first][self.outcomes[first] == SUCCEEDED]).any(axis=1)]
        distinct = len(np.unique(own @ np.sqrt(np.arange(2, own.shape[1] + 2))))
        if distinct == len(own) and (own != np.rint(own)).any():
            rows = np.union1d(first, rows[~np.isfinite(summaries).any(axis=1)])
        return Simulations.of(
            experiment,
            self.points[rows],
            summaries[rows],
            GIVEN,
            self.outcomes[rows],
            False,
            self.values[rows],
        )


def read_table(simulations: Any, space: ParameterSpace) -> Table:
    """Read what was passed as ``simulations``."""
    if isinstance(simulations, xr.DataTree):
        simulations = simulations.children.get("simulations", simulations).to_dataset()
    if isinstance(simulations, xr.Dataset):
        return _read_dataset(simulations, space)
    if not isinstance(simulations, tuple | list) or len(simulations) != 2:
        raise InputTypeError(
            "simulations must be the simulations_ of a fit, or a pair (parameters, data); got "
            f"{type(simulations).__name__}."
        )
    parameters, data = simulations
    values, kept = _values(_columns(parameters), space, {})
    datasets = _datasets(data, parameters, len(values))
    return _inside(space, values, kept, np.zeros(len(values), int), datasets)


def _read_dataset(dataset: xr.Dataset, space: ParameterSpace) -> Table:
    names = own_names(
        {
            name.removesuffix("_")
            for name in map(str, [*dataset.variables, *dataset.dims])
            if name.endswith("_")
        }
        & set(space.names)
    )
    summaries = dataset.get(names["summaries"])
    if summaries is None or summaries.ndim != 2 or "summary" not in summaries.dims:
        raise InputError(
            "A Dataset in simulations must be the simulations_ of a RecycledABCel, with summaries "
            "along (simulation, summary). Pass any other table as a pair (parameters, data)."
        )
    summaries = summaries.transpose(..., "summary")
    columns = _columns(dataset.drop_vars(list(names.values()), errors="ignore"))
    values, kept = _values(columns, space, json.loads(dataset.attrs.get("fixed", "{}")))
    outcomes = np.zeros(len(values), int)
    for flag, outcome in (("failed", FAILED), ("timed_out", TIMED_OUT), ("crashed", CRASHED)):
        if names[flag] in dataset:
            outcomes[dataset[names[flag]].values.astype(bool)] = outcome
    table = _inside(space, values, kept, outcomes, list(range(len(values))))
    table.summaries, table.datasets = summaries[table.datasets], None
    table.identity = json.loads(dataset.attrs.get("identity", "{}"))
    return table


def _columns(parameters: Any) -> dict[Any, Any]:
    if isinstance(parameters, pd.Series) and parameters.name is not None:
        parameters = parameters.to_frame()
    if isinstance(parameters, pd.DataFrame) and not parameters.columns.is_unique:
        repeated = parameters.columns[parameters.columns.duplicated()][0]
        raise InputError(f"The table of parameters has two columns named {repeated!r}. Drop one.")
    if isinstance(parameters, xr.Dataset) and {"chain", "draw"} <= set(parameters.dims):
        parameters = parameters.stack(row=("chain", "draw")).transpose("row", ...)
    if not isinstance(parameters, pd.DataFrame | Mapping):
        raise InputTypeError(
            "The parameters in simulations must be a DataFrame, a dict or a Dataset, so that they "
            f"can be matched by name; got {type(parameters).__name__}."
        )
    return {name: np.asarray(column) for name, column in parameters.items()}


def _values(
    columns: dict[Any, np.ndarray], space: ParameterSpace, fixed: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a column for each label, and which rows have the prior's fixed values."""
    columns, parts = dict(columns), []
    for p in space.parameters:
        names = [p.name] if p.name in columns else p.labels
        if not set(names) <= set(columns):
            held = f", which they held fixed at {fixed[p.name]}" if p.name in fixed else ""
            raise InputError(
                f"The simulations lack the parameter {p.name!r}{held}; they have {list(columns)}. "
                f"Give a column for each of {space.labels}."
            )
        own = [
            finite_copy(columns.pop(name), f"The simulations' column {name!r}") for name in names
        ]
        parts += [part.reshape(len(np.atleast_1d(part)), -1) for part in own]
    if len({len(part) for part in parts}) > 1 or sum(p.shape[1] for p in parts) != len(
        space.labels
    ):
        raise InputError(
            f"The parameters in simulations have shapes {[part.shape for part in parts]}. Give "
            f"each of {space.labels} one value for each simulation."
        )
    values = np.hstack(parts)
    kept = np.ones(len(values), bool)
    for name, value in space.fixed.items():
        if name in columns:
            column = columns.pop(name)
            numeric = column.dtype.kind in "biuf" and np.asarray(value).dtype.kind in "biuf"
            hits = np.isclose(column, value, 1e-6, 0) if numeric else column == value
            kept &= np.reshape(hits, (len(values), -1)).all(axis=1)
        if fixed.get(name, plain(value)) != plain(value) or not kept.any():
            raise InputError(
                f"The prior fixes {name!r} at {value!r}, but the simulations were not made with "
                "that value. Give it a distribution, or use simulations that were."
            )
    for name, column in columns.items():
        # A constant does no harm, and neither does a number or a label for each run.
        n_distinct = len(pd.unique(column.ravel()))
        if n_distinct > 1 and not (n_distinct == column.size and column.dtype.kind != "f"):
            raise InputError(
                f"The simulations have a column {name!r} that varies, but the prior has no such "
                "parameter. Give it a prior if the simulator used it, and else drop the column."
            )
    return values, kept


def _datasets(data: Any, parameters: Any, n: int) -> list[Any]:
    if isinstance(data, pd.Series | pd.DataFrame) and isinstance(parameters, pd.DataFrame):
        own, wanted = data.index, parameters.index
        if (
            own.is_unique
            and wanted.is_unique
            and len(own) == len(wanted)
            and own.isin(wanted).all()
        ):
            data = data.loc[wanted]
    if isinstance(data, Mapping):  # a column, or a block of columns, for each named part
        parts = [data[name] for name in data]
        data = [
            dict(zip(data, row, strict=True)) for row in zip(*map(rows_of, parts), strict=False)
        ]
    if not hasattr(data, "__len__") or len(data) != n or not n:
        raise InputError(
            f"simulations has {n} rows of parameters, but "
            f"{len(data) if hasattr(data, '__len__') else 'no'} "
            "data sets. Give one data set for each row, with NaN or None for a failed one."
        )
    if isinstance(data, pd.DataFrame):
        data = clean(data, simulated=False)
    return [
        None if row is None else clean(row, simulated=False, unmask=True) for row in rows_of(data)
    ]


def _inside(
    space: ParameterSpace,
    values: np.ndarray,
    kept: np.ndarray,
    outcomes: np.ndarray,
    rows: list[Any],
) -> Table:
    points = space.points(space.rounded(values))
    on_bound = ~np.isfinite(space.log_density(points))
    with np.errstate(all="ignore"):
        nudged = space.rounded(values + _NUDGE * (np.median(values, axis=0) - values))
        points[on_bound] = space.points(nudged[on_bound])
    kept = kept & np.isfinite(space.log_density(points))
    if not kept.any():
        example = dict(zip(space.labels, values[0].tolist(), strict=True))
        raise InputError(
            f"None of the {len(values):,} simulations lies inside the prior; the first is at "
            f"{example}. Check the parameters' units and the prior's bounds."
        )
    chosen = [rows[i] for i in kept.nonzero()[0]]
    return Table(
        points[kept], space.rounded(values)[kept], outcomes[kept], int((~kept).sum()), chosen
    )
