"""Checks of the transformers' settings, made in ``fit``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from abcel.exceptions import InputError


def refusal(name: str, allowed: str, value: Any) -> InputError:
    """The error for a setting that is not allowed."""
    return InputError(f"{name} must be {allowed}, got {value!r}.")


def as_numbers(name: str, value: Any, allowed: str) -> np.ndarray:
    """A setting as a float64 array of any shape, free of NaN."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise refusal(name, allowed, value) from None
    if array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise refusal(name, allowed, value)
    return array.astype(np.float64)


def as_integers(name: str, value: Any, minimum: int) -> tuple[int, ...]:
    """One integer or a non-empty sequence of them."""
    allowed = f"one or more integers, each at least {minimum}"
    array = np.atleast_1d(as_numbers(name, value, allowed))
    whole = np.isfinite(array) & (array == np.floor(array)) & (array >= minimum)
    if array.ndim != 1 or not array.size or not whole.all():
        raise refusal(name, allowed, value)
    return tuple(int(entry) for entry in array)


def as_number(name: str, value: Any, low: float, high: float) -> float:
    """One number in a closed interval."""
    allowed = f"a number from {low:g} to {high:g}"
    array = as_numbers(name, value, allowed)
    if array.ndim or not low <= array <= high:
        raise refusal(name, allowed, value)
    return float(array)


def as_flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise refusal(name, "True or False", value)
    return bool(value)


def as_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise refusal(name, "one of " + ", ".join(map(repr, choices)), value)
    return value
