"""The user's data files: a sample, a series, a table of positions, a graph or its covariates."""

from collections.abc import Iterable
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

from abcel import InputError

from .cells import Sheet, read_sheet
from .lines import Format
from .spelling import is_value
from .times import clock, even_times, time_columns

_EDGE_HEADERS = (["source", "target"], ["from", "to"])


def read_column(path: Path, columns: list[str] | None, layout: Format) -> tuple[Sheet, int]:
    """Read a file, and find the column that was named, or the only one that could be meant."""
    if columns is not None and len(columns) > 1:
        raise InputError(f"This model reads one column; got --column {len(columns)} times.")
    sheet = read_sheet(path, layout)
    if columns and not (columns[0].isdecimal() and 1 <= int(columns[0]) <= sheet.width):
        sheet = read_sheet(path, layout, [columns])
    sheet.refuse_total()
    if columns:
        return sheet, sheet.find(columns[0])
    found = _untimed(sheet)
    if len(found := [j for j in found if any(map(is_value, sheet.column(j)))] or found) > 1:
        commas = sheet.lines.separator == "," and sheet.header is None
        raise InputError(
            f"{path} has {sheet.width} columns, starting {sheet.first}. Choose one with --column"
            f"{', or pass --decimal , if the commas are decimal marks' * commas}."
        )
    return sheet, found[0]


def _untimed(sheet: Sheet) -> list[int]:
    return sorted({*range(sheet.width)} - {*time_columns(sheet)})


def read_sample(path: Path, columns: list[str] | None, layout: Format) -> pd.Series:
    """Read one column of numbers. The result's name says what they are."""
    sheet, position = read_column(path, columns, layout)
    return sheet.numbers(position).rename(f"values of {sheet.label(position)}")


def read_series(path: Path, columns: list[str] | None, layout: Format) -> pd.Series:
    """Read one column of evenly spaced values with gaps, labelled by any column of times."""
    sheet, position = read_column(path, columns, layout)
    table = _in_order(sheet, [position], clock(sheet, position))
    return table.iloc[:, 0].rename(f"values of {sheet.label(position)}")


def read_matrix(path: Path, layout: Format) -> pd.DataFrame:
    """Read a table with a row for each time, and gaps."""
    sheet = read_sheet(path, layout)
    sheet.refuse_total()
    return _in_order(sheet, _untimed(sheet), clock(sheet))


def _in_order(sheet: Sheet, positions: Iterable[int], time: int | None) -> pd.DataFrame:
    """Read columns in which a row's place is its time, so that no row may be lost."""
    table = pd.DataFrame({j: sheet.numbers(j, gaps=True) for j in positions})
    if time is not None:
        return table.set_axis(even_times(sheet, time))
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
