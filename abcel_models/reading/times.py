"""The column of a table that tells the time of each row."""

import numpy as np
import pandas as pd

from abcel import InputError

from .cells import Sheet
from .spelling import folded

_CALENDAR = ("date", "day", "week", "month", "year")
_FIRST = (*_CALENDAR, "", "days", "time", "t", "generation")  # further on, T may be a temperature
_FORMATS = [
    order.format(year)
    for order in ("%d-%m-{}", "%m-%d-{}", "%d-%b-{}", "%b-%d-{}", "%d-%B-{}", "%B-%d-{}")
    for year in ("%Y", "%y")
]


def time_columns(sheet: Sheet) -> list[int]:
    """List the columns that are named as times are, and a first one that holds dates."""
    names = [*map(folded, sheet.header or ())]
    found = [j for j, name in enumerate(names) if name in (_CALENDAR if j else _FIRST)]
    if 0 not in found and _dates(sheet.cells[0]):
        found.insert(0, 0)
    return found[: sheet.width - 1]


def clock(sheet: Sheet, besides: int | None = None) -> int | None:
    """Choose the column that orders the rows. Of a year and a month, neither does alone."""
    found = [j for j in time_columns(sheet) if j != besides]
    found = [j for j in found if sheet.first[j]] or found  # rather than a program's row numbers
    if len(found) > 1:
        dated = [j for j in found if _dates(sheet.cells[j])]
        found = dated or found[:1] * sheet.cells[found[0]].is_unique
    return found[0] if found else None


def _dates(cells: pd.Series) -> list[pd.Series]:
    """List the ways to read cells as dates, since 01/02/2024 has two."""
    if not cells.str.match(r"\w+[-/., ]+\w+[-/., ]+\d|(19|20)\d{6}$|\d{4}-\d\d$").all():
        return []
    plain = cells.str.replace(r"[ T]0?0:00(:00)?$", "", regex=True)
    plain = plain.str.replace(r"[-/., ]+", "-", regex=True)
    ways = [pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)]
    if ways[0].hasnans:
        ways = [pd.to_datetime(plain, format=form, errors="coerce") for form in _FORMATS]
    return [dates for dates in ways if not dates.hasnans]


def _readings(sheet: Sheet, position: int) -> list[pd.Series]:
    """List the ways to read a column as dates or numbers. Without any, tell the user so."""
    cells = sheet.cells[position]
    if ways := _dates(cells):
        return ways
    if cells.str.fullmatch(r"[-+]?\d+([.,]\d+)?").all():
        return [pd.to_numeric(sheet.numbers(position), downcast="integer")]
    sheet.note(f"is taken in the order of its rows, without regard to {sheet.label(position)}")
    return []


def _steps(times: pd.Series) -> pd.Series:
    """Measure each step, in months where the dates are monthly."""
    if times.dtype.kind != "M":
        return times.astype(float).diff().iloc[1:]
    dates = times.dt
    monthly = dates.day.nunique() == 1 or dates.is_month_end.all()
    if monthly and (months := 12 * dates.year + dates.month).is_unique:
        return months.diff().iloc[1:]
    return times.diff().iloc[1:].dt.total_seconds()


def even_times(sheet: Sheet, position: int) -> pd.Index:
    """Read times that rise evenly. Other text, or dates in doubt, only number the rows."""
    even, faults = [], []
    for times in _readings(sheet, position):
        steps = _steps(times)
        usual = steps.median() if len(steps) else 0
        if len(lines := steps.index[~np.isclose(steps, usual, 0.01) | ~(steps > 0)]):
            faults.append(lines)
        else:
            even.append(pd.Index(times, name=(sheet.header and sheet.header[position]) or None))
    if faults and not even:
        line = min(faults, key=len)[0]
        raise InputError(
            f"The times in {sheet.path} must rise evenly, but line {line} has "
            f"{sheet.cells[position][line]!r}. Sort the rows, and give a time that was missed a "
            "row with NA."
        )
    return even[0] if even and all(map(even[0].equals, even)) else pd.RangeIndex(len(sheet.cells))


def oldest_first(sheet: Sheet, position: int, values: pd.Series) -> pd.Series:
    """Order values, indexed by their lines, by times that rise or fall throughout."""
    faults = []
    for times in _readings(sheet, position):  # only their order is used, so any reading will do
        steps = _steps(times[values.index])
        if (steps > 0).all():
            return values
        if (steps < 0).all():
            sheet.note("has its latest date first, and is read from the last line up")
            return values.iloc[::-1]
        faults.append(steps.index[steps * np.sign(steps.median()) <= 0])
    if faults:
        line = min(faults, key=len)[0]
        raise InputError(
            f"Line {line} of {sheet.path} has the date {sheet.cells[position][line]!r}, which is "
            "repeated or out of order. Sort the rows, and keep one for each date."
        )
    return values
