"""Reading the user's tables for the command line. Whatever is ambiguous is refused."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from abcel import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# A first line that starts like a number, or spells a missing one, is data and not a header.
_VALUE = re.compile(r"['$€£(<>]?[-+−]?[.,]?\d|(nan?|#?n/a|null|[-+]?inf)$", re.IGNORECASE)
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_TOTAL = r"((grand|sub) ?)?(totals?|sum|mean|average):?"
_EDGE_HEADERS = (["source", "target"], ["from", "to"])


class Format(NamedTuple):
    """What the user has said about the files."""

    encoding: str | None = None
    decimal: str | None = None
    skip_rows: int = 0


def read_sample(
    path: Path, columns: list[str] | None, layout: Format, log_returns: bool = False
) -> pd.Series:
    """Read one column of numbers. The result's name says what they are."""
    if columns is not None and len(columns) > 1:
        raise InputError(f"This model reads one column; got --column {len(columns)} times.")
    cells = _cells(path, layout)
    if columns is None and cells.shape[1] > 1:
        raise InputError(
            f"{path} has {cells.shape[1]} columns, starting {list(cells.iloc[0])}. Choose one "
            "with --column, or pass --decimal , if the commas are decimal marks."
        )
    position, named = _find(path, cells, columns[0] if columns else "1")
    column = cells.iloc[:, position]
    label = f"column {position + 1}"
    if named or (column.iloc[0] and not _VALUE.match(column.iloc[0])):
        label, column = f"column {column.iloc[0]!r}", column.iloc[1:]
    if cells.iloc[-1].str.fullmatch(_TOTAL, case=False).any():
        raise InputError(f"Line {cells.index[-1]} of {path} is a total, not a value. Remove it.")
    values = _numbers(path, column, layout)
    if not log_returns:
        return values.rename(f"values of {label}")
    if (values <= 0).any():
        line = (values <= 0).idxmax()
        raise InputError(
            f"--log-returns needs positive values, but line {line} of {path} has {values[line]:g}."
        )
    return (100 * np.log(values).diff().iloc[1:]).rename(f"log returns (× 100) of {label}")


def read_covariates(path: Path, layout: Format) -> pd.DataFrame:
    """Read a table with a node in its first column and covariates in the others."""
    cells = _cells(path, layout)
    if cells.shape[1] < 2:
        raise InputError(f"{path} must have a column of nodes, then one for each covariate.")
    if not any(cell == "" or _VALUE.match(cell) for cell in cells.iloc[0, 1:]):
        cells = cells.iloc[1:]
    nodes = cells.iloc[:, 0]
    bad = nodes.duplicated() | (nodes == "")
    if bad.any():
        raise InputError(
            f"Line {bad.idxmax()} of {path} has the empty or repeated node "
            f"{nodes[bad.idxmax()]!r}. Give each node one line."
        )
    table = pd.DataFrame({name: _numbers(path, cells[name], layout) for name in cells.columns[1:]})
    return table.set_axis(list(nodes))


def read_graph(
    path: Path,
    columns: list[str] | None,
    layout: Format,
    nodes: Iterable[str] | None = None,
    n: int | None = None,
) -> nx.Graph:
    """Read a list of edges. ``nodes`` or ``n`` supplies the nodes that have none."""
    cells = _cells(path, layout)
    if (cells.shape[1] if columns is None else len(columns)) != 2:
        raise InputError(
            f"A graph is read from two columns, with an edge on each line; {path} has "
            f"{cells.shape[1]}. Give --column twice to choose the two ends."
        )
    found = [_find(path, cells, column) for column in columns or ("1", "2")]
    edges = cells.iloc[:, [position for position, _ in found]]
    first = list(edges.iloc[0])
    if any(named for _, named in found) or [cell.lower() for cell in first] in _EDGE_HEADERS:
        edges = edges.iloc[1:]
    elif not (all(map(str.isdigit, first)) or edges.iloc[1:].isin(first).any(axis=None)):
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


def _text(path: Path, encoding: str | None) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its name.") from None
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or encoding or "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(
            f"{path} is not {encoding} text. Save it as CSV in UTF-8, or name its encoding, "
            "as in --encoding cp1252."
        )
    return re.sub(r"\r\n?", "\n", text).rstrip("\x1a")


def _cells(path: Path, layout: Format) -> pd.DataFrame:
    """Return the table as trimmed text, indexed by line number, without comments or empty rows."""
    lines = dict(enumerate(_text(path, layout.encoding).split("\n"), start=1))
    kept = {
        number: line
        for number, line in lines.items()
        if number > layout.skip_rows
        and line.strip()
        and not re.match(r"# |#$|sep=.\s*$", line)  # a comment, or a spreadsheet's hint
    }
    if not kept:
        raise InputError(f"{path} holds no data.")
    separator = _separator(list(kept.values()), layout.decimal)
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(kept.values())),
            sep=separator,
            header=None,
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except (pd.errors.ParserError, csv.Error) as error:
        where = re.search(r"line (\d+)", str(error))
        cause = "a quotation mark is not closed"
        if where and int(where[1]) <= len(kept):
            number = list(kept)[int(where[1]) - 1]
            cause = f"line {number}, {kept[number]!r}, has more fields than the first"
        raise InputError(
            f"{path} is not a regular table: {cause}. Pass --skip-rows for a title above the "
            "table, or --decimal , for decimal commas."
        ) from None
    # A quoted cell may span lines; the rows after it are numbered accordingly.
    spans = 1 + sum(cells[name].str.count("\n") for name in cells)
    cells.index = np.array(list(kept))[np.cumsum(spans) - spans]
    cells = cells.apply(lambda column: column.str.strip().str.strip("\ufeff\u200b"))
    filled = cells != ""
    if not filled.any(axis=None):
        raise InputError(f"{path} holds no data.")
    return cells.loc[filled.any(axis=1), filled.any(axis=0)]


def _separator(lines: list[str], decimal: str | None) -> str:
    unquoted = [re.sub(r'"[^"]*"', "_", line).strip(" ") for line in lines[:200]]
    for mark in "\t;|" if decimal == "," else "\t;|,":
        if 2 * sum(mark in line for line in unquoted) > len(unquoted):
            return mark
    if decimal == "," and "," in unquoted[0] and any(re.search(r'\d,\d+"', line) for line in lines):
        return ","  # the decimal commas are inside quotation marks
    if 2 * sum(" " in line for line in unquoted) > len(unquoted):
        return r"\s+"
    return "\t"  # one column


def _find(path: Path, cells: pd.DataFrame, column: str) -> tuple[int, bool]:
    """Return the position of a column, and whether it was found by its name in a header."""
    header = list(cells.iloc[0])
    if column.isdecimal() and 1 <= int(column) <= len(header):
        return int(column) - 1, False
    matches = [i for i, name in enumerate(header) if name == column] or [
        i for i, name in enumerate(header) if name.casefold() == column.casefold()
    ]
    if len(matches) != 1:
        raise InputError(
            f"{path} has {len(matches) or 'no'} columns named {column!r}; line {cells.index[0]} is "
            f"{header}. Give a name or a number from 1 to {len(header)}, and --skip-rows for a "
            "title above the table."
        )
    return matches[0], True


def _numbers(path: Path, column: pd.Series, layout: Format) -> pd.Series:
    text = column.str.replace("−", "-")
    if layout.decimal == ",":
        # A point could then be a thousands separator, so it is made unreadable.
        text = text.str.replace(".", "?").str.replace(",", ".")
    bad = ~text.str.fullmatch(_NUMBER)
    if bad.any():
        line = bad.idxmax()
        cell = column[line]
        remedy = "Correct or remove it; --skip-rows passes over a title above the table."
        if "," in cell and layout.decimal != ",":
            remedy = "Pass --decimal , if that is a decimal comma; remove thousands separators."
        raise InputError(
            f"Line {line} of {path} has {repr(cell) if cell else 'nothing'} where a number "
            f"should be ({bad.sum()} such lines). {remedy}"
        )
    return text.astype(float)
