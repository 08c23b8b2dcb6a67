"""A delimited text file as cells, however it was saved. Whatever is ambiguous is refused."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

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
_MISSING = r"(nan?|#?n/a|<na>|null|none|missing|[-.?]|)"
# A cell that starts like a number, or spells a missing one, is data and not a name.
_VALUE = re.compile(rf"['$€£(<>]?[-+−]?[.,]?\d|(?=.)({_MISSING}|[-+]?inf)$", re.IGNORECASE)
_WORDY = re.compile(r"\d+ +[^\W\d_]{2,} +\S")  # as in the title "1978 influenza counts"
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_THOUSANDS = {mark: rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+" for mark in ".,"}
_TOTAL = r"((grand|sub) ?)?(totals?|sum|mean|average):?"
_MAX_HEADING = 30  # lines of title, header and units
_VOTERS = 200  # lines, that decide the separator and the decimal mark


class Format(NamedTuple):
    """What the user has said about the files."""

    encoding: str | None = None
    decimal: str | None = None
    skip_rows: int = 0


def folded(name: str) -> str:
    """Spell a name without regard to case, or to spaces for underscores."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip()).casefold()


def matching(name: str, names: Sequence[str]) -> list[int]:
    """List the positions of a name, by the strictest spelling that finds it."""
    for spell in (str, str.casefold, folded):
        if found := [i for i, other in enumerate(names) if spell(other) == spell(name)]:
            return found
    return []


def is_value(cell: str) -> bool:
    """Tell whether a cell is meant as data."""
    return bool(_VALUE.match(cell)) and not _WORDY.match(cell)


@dataclass
class Sheet:
    """A table below its title.

    Attributes
    ----------
    header : list of str or None
    cells : DataFrame
        Trimmed text, indexed by line number, with numbered columns and no empty rows.
    empty : list of int
        The lines below the header that have only separators, or in a single column nothing.
    """

    path: Path
    layout: Format
    header: list[str] | None
    cells: pd.DataFrame
    empty: list[int]

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.cells.shape[1]

    @property
    def first(self) -> list[str]:
        """The header, or else the first row."""
        return self.header or list(self.cells.iloc[0])

    def find(self, column: str) -> int:
        """Return the position of a column, given by its name or its number from one."""
        if column.isdecimal() and 1 <= int(column) <= self.width:
            return int(column) - 1
        if len(found := matching(column, self.header or ())) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} columns named {column!r}; it starts with "
                f"{self.first}. Give a name, or a number from 1 to {self.width}."
            )
        return found[0]

    def label(self, position: int) -> str:
        """Name a column in a message."""
        name = self.header[position] if self.header else ""
        return f"column {name!r}" if name else f"column {position + 1}"

    def missing(self, position: int) -> pd.Series:
        """Tell which cells of a column are empty or spell a missing value."""
        return self.cells[position].str.fullmatch(_MISSING, case=False)

    def refuse_total(self) -> None:
        """Refuse a last row that sums up the others."""
        if self.cells.iloc[-1].str.fullmatch(_TOTAL, case=False).any():
            line = self.cells.index[-1]
            raise InputError(f"Line {line} of {self.path} is a total, not a value. Remove it.")

    def numbers(self, position: int, gaps: bool = False) -> pd.Series:
        """Read a column. With ``gaps``, a missing or infinite value is NaN."""
        column = self.cells[position]
        text = column.str.replace("−", "-")
        if gaps:
            text = text[~text.str.fullmatch(rf"{_MISSING}|[-+]?inf(inity)?", case=False)]
        mark = self.layout.decimal or self._decimal_mark(text)
        other = "." if mark == "," else ","
        if text.str.contains(other, regex=False).any():
            grouped = _THOUSANDS[other] + rf"({re.escape(mark)}\d+)"
            if text.str.fullmatch(grouped).any():  # such as 1,234.5, which leaves no doubt
                text = text.mask(text.str.fullmatch(grouped + "?"), text.str.replace(other, ""))
            text = text.str.replace(other, "?")
        text = text.str.replace(",", ".")
        if (bad := ~text.str.fullmatch(_NUMBER)).any():
            line = bad.idxmax()
            cell, remedy = column[line], "Correct or remove it."
            if "?" in text[line] and "?" not in cell:
                remedy = (
                    f"Pass --decimal {other} if that is its decimal mark; use one mark throughout, "
                    "and no thousands separators."
                )
            raise InputError(
                f"Line {line} of {self.path} has {repr(cell) if cell else 'nothing'} where a "
                f"number should be ({bad.sum()} such lines). {remedy}"
            )
        return text.astype(float).reindex(column.index)

    def _decimal_mark(self, text: pd.Series) -> str:
        """Take a comma where the column shows one, or else the table, that parts no thousands."""
        if not text.str.contains(",", regex=False).any() and not _only_thousands(text, "."):
            return "."
        for cells in (text, self.cells.iloc[:_VOTERS].stack().str.replace("−", "-")):
            commas = cells[cells.str.fullmatch(r"[-+]?[\d.]*,\d+([eE][-+]?\d+)?")]
            if len(commas) and not _only_thousands(commas, ","):
                return ","
        return "."


def _only_thousands(text: pd.Series, mark: str) -> bool:
    marked = text[text.str.contains(mark, regex=False)]
    return bool(len(marked) and marked.str.fullmatch(_THOUSANDS[mark]).all())


def read_sheet(
    path: Path, layout: Format, headers: Sequence[Sequence[str]] = (), *, words: bool = False
) -> Sheet:
    """Read a file. A line that has all the names of one of ``headers`` is its header.

    Otherwise the header is the first line of the table's width above the numbers. With ``words``
    the data may be text too, so no other header is sought.
    """
    rows, blank = _rows(path, layout)
    filled = {line: row for line, row in rows.items() if any(row)}
    if not filled:
        raise InputError(f"{path} holds no data.")
    lines = list(filled)
    start, named = _start(list(filled.values()), headers, words)
    header = filled[lines[start]] if named else None
    body = lines[start + named :]
    if named and not words and body and _is_units(filled[body[0]], [filled[i] for i in body[1:2]]):
        body = body[1:]
    if not body:
        raise InputError(f"{path} holds no data below its header, {header}.")
    top = header or filled[body[0]]
    width = max(len(top), _used(filled[body[0]]) if _lacks_corner(top, filled[body[0]]) else 0)
    for line in body:
        if _used(filled[line]) > width:
            raise InputError(
                f"{path} is not a regular table: line {line}, {filled[line]}, has more fields than "
                "the first. Pass --decimal , for decimal commas, or --skip-rows for a title."
            )
    cells = pd.DataFrame([(filled[i] + [""] * width)[:width] for i in body], body, dtype=object)
    kept = (cells != "").any(axis=0).to_numpy(copy=True)
    if header is not None:
        header = [""] * (width - len(header)) + header
        kept |= np.array(header) != ""
        header = [name for name, own in zip(header, kept, strict=True) if own]
    cells = cells.loc[:, kept].set_axis(range(kept.sum()), axis=1)
    empty = [i for i in rows if i not in filled] + blank * (cells.shape[1] == 1)
    return Sheet(path, layout, header, cells, sorted(i for i in empty if i > lines[start]))


def _used(row: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def _lacks_corner(header: list[str], row: list[str]) -> bool:
    """Tell whether the rows have names that the header leaves out, as in R's write.table."""
    return len(row) == len(header) + 1 > 2 and row[0] == "1"


def _is_units(row: list[str], below: list[list[str]]) -> bool:
    """Tell whether the line under a header gives units, such as (mm) or [days]."""
    return bool(below) and all(re.fullmatch(r"(\(\D.*\)|\[.*\])?", cell) for cell in row)


def _start(
    rows: list[list[str]], headers: Sequence[Sequence[str]], words: bool
) -> tuple[int, bool]:
    """Return the row at which the table starts, and whether that is its header."""
    top = rows[:_MAX_HEADING]
    width = max(sum(map(bool, row)) for row in rows[len(top) // 2 :][:_VOTERS])
    for number, row in enumerate(top):
        wide = sum(map(bool, row)) > 1 or width == 1
        if wide and any(own and all(matching(name, row) for name in own) for own in headers):
            return number, True
    if words:
        return next((i for i, row in enumerate(top) if sum(map(bool, row)) > 1), 0), False

    def is_data(row: list[str]) -> bool:
        # A line such as "Year,2019" is a part of the title where the table is wider.
        return any(map(is_value, row)) and (len(row) >= width or all(map(is_value, row)))

    first = next((i for i, row in enumerate(top) if is_data(row)), min(len(rows), 1))
    names = [i for i in range(first) if sum(map(bool, top[i])) >= max(width - 1, min(width, 2))]
    names = [i for i in names if not _is_units(top[i], rows)]
    if names:
        return names[-1], True
    # One name over two columns of digits is a column of numbers with decimal commas.
    split = width == 2 and all(re.fullmatch(r"[-+−]?\d+,?\d*", ",".join(r)) for r in rows[first:])
    return (first - 1, True) if first and split else (first, False)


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


def _rows(path: Path, layout: Format) -> tuple[dict[int, list[str]], list[int]]:
    """Return the trimmed cells by line number, without comments, and the blank lines."""
    lines = dict(enumerate(_text(path, layout.encoding).removesuffix("\n").split("\n"), start=1))
    lines = {
        number: line
        for number, line in lines.items()
        if number > layout.skip_rows
        and not re.match(r"# |#$|sep=.\s*$", line)  # a comment, or a spreadsheet's hint
    }
    kept = {number: line for number, line in lines.items() if line.strip(" ")}
    separator = _separator([line for line in kept.values() if line.strip()], layout.decimal)
    texts = [re.sub(r"\t", " ", t).strip() if separator == " " else t for t in kept.values()]
    reader = csv.reader((f"{t}\n" for t in texts), delimiter=separator, skipinitialspace=True)
    rows, numbers, start = {}, list(kept), 0
    try:
        for row in reader:  # a quoted cell may span lines
            if row and row[-1].endswith("\n") and reader.line_num == len(numbers):
                raise csv.Error
            rows[numbers[start]] = [cell.strip().strip("\ufeff\u200b") for cell in row]
            start = reader.line_num
    except csv.Error:
        raise InputError(
            f"{path} is not a regular table: a quotation mark on line {numbers[start]} is not "
            "closed. Close or remove it."
        ) from None
    return rows, [number for number in lines if number not in kept]


def _separator(lines: list[str], decimal: str | None) -> str:
    """Choose by the later lines, since a title has separators of its own or none."""
    lines = lines[min((len(lines) - 1) // 2, _MAX_HEADING) :][:_VOTERS]
    unquoted = [re.sub(r'"[^"]*"', "_", line).strip(" ") for line in lines]
    for mark in "\t;|" if decimal == "," else "\t;|,":
        if 2 * sum(mark in line for line in unquoted) > len(unquoted):
            return mark
    if decimal == "," and any(re.search(r'\d,\d+",|,"[-+−]?\d+,\d', line) for line in lines):
        return ","  # the decimal commas are inside quotation marks
    if 2 * sum(" " in line for line in unquoted) > len(unquoted):
        return " "
    return "\t"  # one column
