"""Checks of arguments, and the limits beyond which a fit is refused."""

from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from abcel.exceptions import InputError, InputTypeError

MAX_REPLICATES = 100_000  # the neighbour search takes m² steps
MAX_SUMMARIES = 1_000  # whitening takes m r² steps
MAX_CLOUD_VALUES = 2_000_000  # m times r: the search holds some hundreds of clouds
MAX_HELD_VALUES = 250_000_000  # in one batch of data sets, or in the draws: 2 GB


def check_integer(
    name: str, value: Any, minimum: int = 1, *, also: Collection[str | None] = ()
) -> None:
    """Require an integer of at least ``minimum``, or one of the words in ``also``."""
    if (value is None or isinstance(value, str)) and value in also:
        return
    allowed = " or ".join([f"an integer of at least {minimum}", *map(repr, also)])
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be {allowed}; got {value!r}.")
    if int(value) < minimum:
        raise refusal(name, allowed, value)


def check_jobs(n_jobs: Any) -> None:
    """Require a number of workers that joblib takes."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or not n_jobs):
        raise refusal("n_jobs", "None, a number of workers, or -1 for all cores", n_jobs)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Require one of ``choices``."""
    if not (value is None or isinstance(value, str | bool | np.bool_)) or value not in choices:
        raise refusal(name, f"one of {', '.join(map(repr, choices))}", value)


def check_share(name: str, value: Any, *, whole: bool = False) -> None:
    """Require a number between 0 and 1, where 1 itself passes only with ``whole``."""
    if not isinstance(value, Real) or not (0 < float(value) < 1 or (whole and value == 1)):
        raise refusal(name, "a number between 0 and 1", value)


def check_size(what: str, size: float, limit: int, remedy: str) -> None:
    """Refuse a request that would exhaust memory."""
    if size > limit:
        raise InputError(
            f"{what} is {int(size):,}, too large for memory: the limit is {limit:,}. {remedy}"
        )


def refusal(name: str, allowed: str, value: Any) -> InputError:
    """The error for a setting that is not allowed."""
    return InputError(f"{name} must be {allowed}; got {value!r}.")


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


def some_of(names: Sequence[Any] | np.ndarray, most: int) -> str:
    """List the first names for a message, and count the rest."""
    first, more = names[:most], len(names) - most
    shown = first.tolist() if isinstance(first, np.ndarray) else list(first)
    return f"{shown}" + f" and {more:,} more" * (more > 0)
