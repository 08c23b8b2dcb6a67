"""Simulations that were made elsewhere: a file of parameters, one of outputs, and the data."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from abcel import InputError

from .cells import Format, Sheet, folded, matching, read_sheet

_KEYS = ("", "id", "index", "run", "run_id", "run_number", "sim", "sim_id", "simulation", "job")
_MAX_LISTED = 12  # names in a message


def read_simulations(
    files: tuple[Path, Path, Path], names: Iterable[str], layout: Format
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Return the parameters with these ``names``, the outputs row by row, and the observed ones."""
    names = list(names)
    inputs, outputs = read_sheet(files[0], layout, [names]), read_sheet(files[1], layout)
    if inputs.header is None:
        raise InputError(f"{files[0]} needs a header with the name of each parameter.")
    inputs.refuse_total()
    outputs.refuse_total()
    used = {name: inputs.find(name) for name in names}
    keys = _key(inputs, used.values()), _key(outputs)
    _refuse_others(inputs, {*used.values(), keys[0]})
    parameters = pd.DataFrame({name: inputs.numbers(j) for name, j in used.items()})
    header = outputs.header or [f"output_{j + 1}" for j in range(outputs.width)]
    columns = [j for j in range(outputs.width) if j != keys[1]]
    observed = _observed(files[2], layout, [header[j] for j in columns], outputs.header is not None)
    data = pd.DataFrame(
        {name: outputs.numbers(header.index(name), gaps=True) for name in observed.index}
    )
    data = _aligned(data, inputs, outputs, keys)
    return parameters.reset_index(drop=True), data.reset_index(drop=True), observed


def _key(sheet: Sheet, used: Iterable[int] = ()) -> int | None:
    """Find a column that labels the runs; one with a name comes before bare row numbers."""
    names = [folded(name) for name in sheet.header or ()]
    found = [j for j, name in enumerate(names) if name in _KEYS and j not in used]
    return max(found, key=lambda j: bool(names[j]), default=None)


def _refuse_others(sheet: Sheet, known: set[int | None]) -> None:
    """Refuse a parameter that varies and has no prior, and suggest one."""
    flags = []
    for j, name in enumerate(sheet.header or ()):
        if j in known or folded(name) in (*_KEYS, "seed") or sheet.cells[j].nunique() == 1:
            continue
        try:
            values = sheet.numbers(j)
            ends = f"{values.min():.3g},{values.max():.3g}"
        except InputError:
            ends = "LOW,HIGH"
        flags.append(f"--prior {re.sub(r'[^0-9A-Za-z]+', '_', name).strip('_') or name}={ends}")
    if flags:
        raise InputError(
            f"Each column of {sheet.path} that varies needs a prior, or else must be removed. For "
            f"one that spans the table, add: {' '.join(flags)}"
        )


def _observed(path: Path, layout: Format, names: list[str], named: bool) -> pd.Series:
    """Read the observed outputs, from one row or one column, and match them to ``names``."""
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"The outputs have two columns named {repeated!r}. Rename one.")
    sheet = read_sheet(path, layout)
    if len(sheet.cells) == 1:
        kept = [j for j in range(sheet.width) if j != _key(sheet)]
        labels = sheet.header and [sheet.header[j] for j in kept]
        values = [sheet.numbers(j, gaps=True).item() for j in kept]
    elif sheet.width <= 2:
        values = sheet.numbers(sheet.width - 1, gaps=True).tolist()
        labels = sheet.cells[0].tolist() if sheet.width == 2 else None
        labels = labels if any(matching(label, names) for label in labels or ()) else None
    else:
        raise InputError(
            f"{path} has {len(sheet.cells)} rows of {sheet.width} values. Give the observed "
            "outputs as one row under the header of the outputs, or as one column."
        )
    if labels and named:
        found = [matching(label, names) for label in labels]
        for label, own in zip(labels, found, strict=True):
            if len(own) != 1 or found.count(own) > 1:
                raise InputError(
                    f"{path} has {label!r}, which must name exactly one of the outputs "
                    f"{names[:_MAX_LISTED]}, once."
                )
        return pd.Series(values, [names[j] for (j,) in found])
    if len(values) != len(names):
        raise InputError(
            f"{path} has {len(values)} values, but there are {len(names)} outputs, starting "
            f"{names[:_MAX_LISTED]}. Give one for each, or head both files with their names."
        )
    return pd.Series(values, names)


def _aligned(
    data: pd.DataFrame, inputs: Sheet, outputs: Sheet, keys: tuple[int | None, int | None]
) -> pd.DataFrame:
    """Give each row of parameters its outputs: by the runs' labels if both have them."""
    n = len(inputs.cells)
    if keys[0] is not None and keys[1] is not None:
        wanted, own = inputs.cells[keys[0]], outputs.cells[keys[1]]
        if list(wanted) == list(own):
            return data
        for sheet, labels, others in ((inputs, wanted, own), (outputs, own, wanted)):
            if (bad := labels.duplicated() | ~labels.isin(others)).any():
                raise InputError(
                    f"Line {bad.idxmax()} of {sheet.path} has the run {labels[bad.idxmax()]!r}, "
                    "which is repeated or is not in the other file. Give each run one line in "
                    "each file, with NA for the outputs of one that failed."
                )
        return data.set_axis(own).loc[wanted]
    if len(data) == n:
        return data
    lines = np.union1d(data.index, outputs.empty)  # an empty row is then a run that failed
    if len(lines) < n or lines[n - 1] < data.index[-1]:
        raise InputError(
            f"{inputs.path} has {n:,} rows, but {outputs.path} has {len(data):,}. Give each run "
            "one line in each file, with NA for the outputs of one that failed."
        )
    return data.reindex(lines[:n])
