"""The user's data files: a sample, a series, a table of positions, a graph or its covariates."""

from collections.abc import Iterable
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

from abcel import InputError

from .cells import Sheet, read_sheet
from .lines import Format
from .spelling import folded

_EDGE_HEADERS = (["source", "target"], ["from", "to"])
_TIMES = ("", "day", "days", "date", "time", "t", "week")  # names of a column that orders the rows


def sheet_for_column(path: Path, columns: list[str] | None, layout: Format) -> Sheet:
    """Read a file, of which one column is wanted."""
    if columns is not None and len(columns) > 1:
        raise InputError(f"This model reads one column; got --column {len(columns)} times.")
    sheet = read_sheet(path, layout)
    if columns and not (columns[0].isdecimal() and 1 <= int(columns[0]) <= sheet.width):
        sheet = read_sheet(path, layout, [columns])
    sheet.refuse_total()
    return sheet


def only_column(sheet: Sheet, candidates: range) -> int:
    """Return the one column that could be meant."""
    if len(candidates) > 1:
        raise InputError(
            f"{sheet.path} has {sheet.width} columns, starting {sheet.first}. Choose one with "
            "--column, or pass --decimal , if the commas are decimal marks."
        )
    return candidates[0]


def read_sample(
    path: Path, columns: list[str] | None, layout: Format, log_returns: bool = False
) -> pd.Series:
    """Read one column of numbers. The result's name says what they are."""
    sheet = sheet_for_column(path, columns, layout)
    position = sheet.find(columns[0]) if columns else only_column(sheet, range(sheet.width))
    values, label = sheet.numbers(position), sheet.label(position)
    if not log_returns:
        return values.rename(f"values of {label}")
    return log_returns_of(values, sheet, label)


def log_returns_of(values: pd.Series, sheet: Sheet, label: str) -> pd.Series:
    """Turn prices, indexed by their lines, into log returns in percent."""
    if (values <= 0).any():
        line = (values <= 0).idxmax()
        raise InputError(
            f"Log returns need positive values, but line {line} of {sheet.path} has "
            f"{values[line]:g}. Correct or remove it."
        )
    return (100 * np.log(values).diff().iloc[1:]).rename(f"log returns (× 100) of {label}")


def read_series(path: Path, columns: list[str] | None, layout: Format) -> pd.Series:
    """Read one column of evenly spaced values with gaps, labelled by any first column of times."""
    sheet = sheet_for_column(path, columns, layout)
    timed = is_timed(sheet)
    position = sheet.find(columns[0]) if columns else only_column(sheet, range(timed, sheet.width))
    table = _in_order(sheet, [position], timed and position > 0)
    return table.iloc[:, 0].rename(f"values of {sheet.label(position)}")


def read_matrix(path: Path, layout: Format) -> pd.DataFrame:
    """Read a table with a row for each time, and gaps."""
    sheet = read_sheet(path, layout)
    sheet.refuse_total()
    timed = is_timed(sheet)
    return _in_order(sheet, range(timed, sheet.width), timed)


def is_timed(sheet: Sheet) -> bool:
    """Tell whether the first column is named as times are."""
    return sheet.width > 1 and sheet.header is not None and folded(sheet.header[0]) in _TIMES


def _in_order(sheet: Sheet, positions: Iterable[int], timed: bool) -> pd.DataFrame:
    """Read columns in which a row's place is its time, so that no row may be lost."""
    table = pd.DataFrame({j: sheet.numbers(j, gaps=True) for j in positions})
    if timed:
        return table.set_axis(_times(sheet))
    lines = table.index
    empty = [line for line in sheet.empty if lines[0] < line < lines[-1]]
    spelt = sheet.cells[table.columns].to_numpy()[table.isna()]
    spaced = len(empty) == len(lines) - 1 and (np.diff(lines) == 2).all()
    if empty and not spaced and (not len(spelt) or (spelt == "").any()):
        if not len(spelt):
            raise InputError(
                f"Line {empty[0]} of {sheet.path} is empty, which could mean a gap or nothing. "
                "Write NA in it for a gap, or remove it."
            )
        table = table.reindex(sorted([*lines, *empty]))
    return table.reset_index(drop=True)


def _times(sheet: Sheet) -> pd.Index:
    """Read the first column as evenly rising numbers or ISO dates; other text only numbers rows."""
    cells, name = sheet.cells[0], (sheet.header or [""])[0] or None
    if cells.str.fullmatch(r"\d{4}-\d\d-\d\d([ T]00:00(:00)?)?").all():
        times = pd.DatetimeIndex(pd.to_datetime(cells.str[:10], errors="coerce"), name=name)
        steps = np.diff(times) / pd.Timedelta(days=1)
    elif cells.str.fullmatch(r"[-+]?\d+([.,]\d+)?").all():
        times = pd.Index(pd.to_numeric(sheet.numbers(0), downcast="integer"), name=name)
        steps = np.diff(times.astype(float))
    else:
        return pd.RangeIndex(len(cells))
    if len(steps) and (uneven := ~np.isclose(steps, np.median(steps), 0.01) | ~(steps > 0)).any():
        line = cells.index[uneven.argmax() + 1]
        raise InputError(
            f"The times in {sheet.path} must rise evenly, but line {line} has {cells[line]!r}. "
            "Sort the rows, and give a time that was missed a row with NA."
        )
    return times


def read_covariates(path: Path, layout: Format) -> pd.DataFrame:
    """Read a table with a node in its first column and covariates in the others."""
    sheet = read_sheet(path, layout)
    if sheet.width < 2:
        raise InputError(f"{path} must have a column of nodes, then one for each covariate.")
    nodes = sheet.cells[0]
    bad = nodes.duplicated() | (nodes == "")
    if bad.any():
        raise InputError(
            f"Line {bad.idxmax()} of {path} has the empty or repeated node "
            f"{nodes[bad.idxmax()]!r}. Give each node one line."
        )
    return pd.DataFrame({j: sheet.numbers(j) for j in range(1, sheet.width)}).set_axis(list(nodes))


def read_graph(
    path: Path,
    columns: list[str] | None,
    layout: Format,
    nodes: Iterable[str] | None = None,
    n: int | None = None,
) -> nx.Graph:
    """Read a list of edges. ``nodes`` or ``n`` supplies the nodes that have none."""
    names = [column for column in columns or () if not column.isdecimal()]
    sheet = read_sheet(path, layout, [names, *_EDGE_HEADERS], words=True)
    if (sheet.width if columns is None else len(columns)) != 2:
        raise InputError(
            f"A graph is read from two columns, with an edge on each line; {path} has "
            f"{sheet.width}. Give --column twice to choose the two ends."
        )
    edges = sheet.cells[[sheet.find(column) for column in columns or ("1", "2")]]
    first = list(edges.iloc[0])
    known = sheet.header or all(map(str.isdigit, first))
    if not known and not edges.iloc[1:].isin(first).any(axis=None):
        raise InputError(
            f"Line {edges.index[0]} of {path}, {first}, could be a header or an edge. "
            "Name the two columns with --column, or head them source,target."
        )
    empty = (edges == "").any(axis=1)
    if empty.any():
        raise InputError(f"Line {empty.idxmax()} of {path} lacks a node. Give each edge two ends.")
    graph = nx.Graph(list(edges.itertuples(index=False, name=None)))
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    if nodes is not None:
        unknown = sorted(set(graph) - set(nodes))
        if unknown:
            raise InputError(f"Node {unknown[0]!r} of {path} has no covariates. Add its line.")
        graph.add_nodes_from(nodes)
    elif n is not None:
        if n < len(graph):
            raise InputError(f"--n is {n}, but {path} names {len(graph)} nodes. Raise --n.")
        graph.add_nodes_from(range(n - len(graph)))  # integers, so no clash with the file's text
    return graph
