"""A file of prices or of returns, with a row for each day of trading."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from abcel import InputError

from .cells import Sheet, lines_named
from .files import read_column
from .lines import Format
from .spelling import is_missing
from .times import clock, oldest_first

MINIMUM_SIZE = 20  # so many returns have one sign by a chance of two in a million
_PERSISTENT = 0.5  # prices have a higher lag-1 correlation, and ratios or absolute returns a lower
_NO_DATA = "ND"  # the Federal Reserve's mark for a holiday
_UNIT = r"^[$€£¥]\s*|\s*[$€£¥%]$"


def read_returns(
    path: Path, columns: list[str] | None, layout: Format, log_returns: bool = False
) -> pd.Series:
    """Read one column as returns, oldest first. Prices are turned into log returns in percent.

    The result's name says what it holds. ``log_returns`` says that the column has prices.
    """
    sheet, position = read_column(path, columns, layout)
    values, label = _traded(sheet, position), sheet.label(position)
    # Row numbers without a name may fall because the user has already reversed the rows.
    if (time := clock(sheet, position)) is not None and sheet.first[time]:
        values = oldest_first(sheet, time, values)
    if not log_returns:
        if not _are_prices(sheet, values, label):
            return values.rename(f"returns in {label}")
        sheet.note(f"has prices in {label}, so 100 times the changes in their logarithm are fitted")
    if (values <= 0).any():
        line = (values <= 0).idxmax()
        raise InputError(
            f"Log returns need positive values, but line {line} of {path} has {values[line]:g}. "
            "Correct or remove it."
        )
    return (100 * np.log(values).diff().iloc[1:]).rename(f"log returns (× 100) of {label}")


def _traded(sheet: Sheet, position: int) -> pd.Series:
    """Read a column, less any sign of its unit, and the days on which the market was shut."""
    table = sheet.cells.copy()
    cells = table[position]
    shut = np.array([cell == _NO_DATA or bool(is_missing(cell)) for cell in cells])
    if shut.all():
        raise InputError(f"{sheet.path} has no values in {sheet.label(position)}.")
    if shut.any():
        sheet.note(f"has no value in {lines_named(list(cells.index[shut]))}, skipped as holidays")
    table[position] = cells.str.replace(_UNIT, "", regex=True)
    return replace(sheet, cells=table[~shut]).numbers(position)


def _are_prices(sheet: Sheet, values: pd.Series, label: str) -> bool:
    """Tell prices from returns, of which about half are negative."""
    where = f"{label} of {sheet.path}"
    if len(values) < MINIMUM_SIZE:
        raise InputError(
            f"This model needs at least {MINIMUM_SIZE} returns, but {where} has {len(values)} "
            "values. Give a longer series."
        )
    positive = values[values > 0]
    # A price of 0 or -999 stands for a missing one, and must not make returns of the others.
    if len(positive) > 0.9 * len(values) and _persistence(positive) > _PERSISTENT:
        return True
    if not values.min() < 0 < values.max():
        raise InputError(
            f"The values in {where} have one sign, unlike returns, and do not follow each other "
            "as prices do. Give returns in percent, or pass --log-returns for prices."
        )
    if _persistence(values.rank()) > 0.9:
        raise InputError(
            f"The values in {where} have both signs, unlike prices, and follow each other too "
            "closely for returns. If they are logarithms of prices, give the prices themselves."
        )
    return False


def _persistence(values: pd.Series) -> float:
    """Return the lag-1 autocorrelation, or 0 for a constant."""
    centred = values.to_numpy() - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred)) if np.ptp(centred) else 0.0
