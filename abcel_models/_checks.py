"""Checks of a model's options, its parameter values and the user's data."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abcel import InputError, InputTypeError


def check_size(n: Any, minimum: int) -> int:
    """Return the sample size as an int."""
    if isinstance(n, bool) or not isinstance(n, Integral):
        raise InputTypeError(f"n must be an integer; got {n!r}.")
    if int(n) < minimum:
        raise InputError(f"n must be at least {minimum} for this model; got {n}.")
    return int(n)


def check_choice(name: str, value: Any, allowed: Collection[str]) -> None:
    """Refuse an option that is not one of ``allowed``."""
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def check_parameter(name: str, value: float, low: float, high: float = np.inf) -> None:
    """Refuse a parameter value outside [low, high], where the model is not defined."""
    if not low <= value <= high:
        raise InputError(
            f"{name} must lie in [{low:g}, {high:g}]; got {value}. Keep its prior in that range."
        )


def as_numbers(data: Any, what: str) -> NDArray[np.float64]:
    """Return a copy of ``data`` as finite floats."""
    if np.ma.is_masked(data):
        raise InputError(f"{what} has masked values. Remove or fill them.")
    try:
        values = np.asarray(data)
        if values.dtype.kind not in "biufO":
            raise TypeError(f"its type is {values.dtype}")
        if values.dtype.kind == "O" and any(isinstance(value, str) for value in values.flat):
            raise TypeError("it holds text")
        values = values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputTypeError(
            f"{what} must be an array of real numbers with none missing, but {error}. "
            "Convert it first, for example with pandas.to_numeric."
        ) from None
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        raise InputError(
            f"{what} has {bad.size} missing or infinite values, the first at position "
            f"{bad[0]}. Remove or fill them."
        )
    return values


def as_sample(data: Any, minimum: int) -> NDArray[np.float64]:
    """Return one column of at least ``minimum`` observed values as an array of shape (n,)."""
    values = as_numbers(data, "observed")
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(
            f"observed must have shape (n,) or (n, 1); got {values.shape}. Pass one column."
        )
    if len(values) < minimum:
        raise InputError(f"This model needs at least {minimum} observed values; got {len(values)}.")
    return values
