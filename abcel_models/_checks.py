"""What a model asks of its size, its parameter values and the user's sample."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from abcel import InputError
from abcel.data.arrays import finite_copy
from abcel.data.observed import read_observed
from abcel.validation import check_integer

from .reading.files import read_series
from .reading.lines import Format


def check_size(n: Any, minimum: int) -> int:
    """Return the sample size as an int."""
    check_integer("n", n, minimum)
    return int(n)


def check_parameter(name: str, value: float, low: float, high: float = np.inf) -> None:
    """Refuse a parameter value outside [low, high], where the model is not defined."""
    if not low <= value <= high:
        raise InputError(
            f"{name} must lie in [{low:g}, {high:g}]; got {value}. Keep its prior in that range."
        )


def as_sample(data: Any, minimum: int) -> NDArray[np.float64]:
    """Return one column of at least ``minimum`` observed values as an array of shape (n,)."""
    values = finite_copy(data, "observed")
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(
            f"observed must have shape (n,) or (n, 1); got {values.shape}. Pass one column."
        )
    if len(values) < minimum:
        raise InputError(f"This model needs at least {minimum} observed values; got {len(values)}.")
    return values


def as_counts(data: Any, minimum: int) -> pd.Series:
    """Return a series of counts, or that of a file, with its labels and with NaN at its gaps."""
    if isinstance(data, str | PathLike):
        data = read_series(Path(data), None, Format())
    data = data.squeeze(axis=1) if isinstance(data, pd.DataFrame) else data
    values = np.squeeze(read_observed(data, gaps=True)).astype(float)
    as_sample(np.nan_to_num(values), minimum)
    series = pd.Series(np.asarray(values), data.index if isinstance(data, pd.Series) else None)
    if (wrong := series[(series < 0) | (series % 1 > 0)]).size:
        raise InputError(
            f"This model needs counts, but observed has {wrong.iloc[0]:g} at {wrong.index[0]}. "
            "Give whole numbers from zero, and NaN or NA for one that is missing."
        )
    return series
