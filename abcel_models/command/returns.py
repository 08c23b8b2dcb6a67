"""A file of prices or of returns, with a row for each day of trading."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from abcel import InputError

from .cells import Sheet, lines_named
from .files import is_timed, log_returns_of, only_column, sheet_for_column
from .lines import Format
from .spelling import is_missing

MINIMUM_SIZE = 20  # so many returns have one sign by a chance of two in a million
_PERSISTENT = 0.5  # prices have a higher lag-1 correlation, and ratios or absolute returns a lower
_NO_DATA = "ND"  # the Federal Reserve's mark for a holiday
_DATES = ["ISO8601"] + [
    order.format(year)
    for order in ("%d-%m-{}", "%m-%d-{}", "%d-%b-{}", "%b-%d-{}", "%d-%B-{}", "%B-%d-{}")
    for year in ("%Y", "%y")
]


def read_returns(
    path: Path, columns: list[str] | None, layout: Format, log_returns: bool = False
) -> pd.Series:
    """Read one column as returns, oldest first. Prices are turned into log returns in percent.

    The result's name says what it holds. ``log_returns`` says that the column has prices.
    """
    sheet = sheet_for_column(path, columns, layout)
    dates = _dates(sheet) if sheet.width > 1 else []
    timed = bool(dates) or is_timed(sheet)
    position = sheet.find(columns[0]) if columns else only_column(sheet, range(timed, sheet.width))
    values, label = _traded(sheet, position), sheet.label(position)
    if len(values) <= MINIMUM_SIZE:
        raise InputError(
            f"This model needs over {MINIMUM_SIZE} values, but {label} of {path} has {len(values)}."
        )
    if dates and position:
        values = _oldest_first(sheet, values, dates)
    elif timed:
        sheet.note(f"is taken in the order of its rows, without regard to {sheet.label(0)}")
    if not log_returns:
        if not _are_prices(sheet, values, label):
            return values.rename(f"returns in {label}")
        sheet.note(f"has prices in {label}, so 100 times the changes in their logarithm are fitted")
    return log_returns_of(values, sheet, label)


def _traded(sheet: Sheet, position: int) -> pd.Series:
    """Read a column, less the days on which the market was shut."""
    cells = sheet.cells[position]
    shut = np.array([cell == _NO_DATA or bool(is_missing(cell)) for cell in cells])
    if shut.any():
        sheet.note(f"has no value in {lines_named(list(cells.index[shut]))}, skipped as holidays")
    return replace(sheet, cells=sheet.cells[~shut]).numbers(position)


def _dates(sheet: Sheet) -> list[pd.Series]:
    """List the ways to read the first column as dates, since 01/02/2024 has two."""
    cells = sheet.cells[0]
    if cells.str.fullmatch(r"[-+−]?\d*[.,]?\d*").all() and not cells.str.fullmatch(r"\d{8}").all():
        return []
    plain = cells.str.replace(r"[ T]0?0:00(:00)?$", "", regex=True)
    plain = plain.map(lambda cell: re.sub(r"[-/., ]+", "-", cell))
    ways = (
        pd.to_datetime(cells if form == "ISO8601" else plain, format=form, errors="coerce", utc=True)
        for form in _DATES
    )
    return [dates for dates in ways if not dates.hasnans]


def _oldest_first(sheet: Sheet, values: pd.Series, ways: list[pd.Series]) -> pd.Series:
    """Take dates that rise or fall throughout. Only their order is used, so any reading will do."""
    faults = []
    for dates in ways:
        steps = dates[values.index].diff().iloc[1:].dt.total_seconds()
        if (steps > 0).all():
            return values
        if (steps < 0).all():
            sheet.note("has its latest date first, and is read from the last line up")
            return values.iloc[::-1]
        faults.append(steps.index[steps * np.sign(steps.median()) <= 0])
    line = min(faults, key=len)[0]
    raise InputError(
        f"Line {line} of {sheet.path} has the date {sheet.cells[0][line]!r}, which is repeated or "
        "out of order. Sort the rows, and keep one for each date."
    )


def _are_prices(sheet: Sheet, values: pd.Series, label: str) -> bool:
    """Tell prices from returns, of which about half are negative."""
    if np.ptp(values) == 0:
        raise InputError(f"Every value in {label} of {sheet.path} is {values.iloc[0]:g}.")
    positive = values[values > 0]
    persistent = positive.nunique() > 2 and positive.autocorr() > _PERSISTENT
    # A price of 0 or -999 stands for a missing one, and must not make returns of the others.
    if persistent and len(positive) > 0.9 * len(values):
        return True
    if values.min() < 0 < values.max():
        return False
    raise InputError(
        f"The values in {label} of {sheet.path} have one sign, unlike returns, and do not follow "
        "each other as prices do. Give returns in percent, or pass --log-returns for prices."
    )
