"""Checks of settings, and the limits beyond which a fit is refused."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from abcel.exceptions import InputError, InputTypeError

MAX_REPLICATES = 100_000
MAX_SUMMARIES = 1_000
MAX_CLOUD_VALUES = 2_000_000  # m times r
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
        raise InputError(f"{name} must be {allowed}; got {value!r}.")


def check_jobs(n_jobs: Any) -> None:
    """Require a number of workers that joblib takes."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or not n_jobs):
        raise InputError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got {n_jobs!r}."
        )


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Require one of ``choices``."""
    if not (value is None or isinstance(value, str | bool | np.bool_)) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_share(name: str, value: Any, *, whole: bool = False) -> None:
    """Require a number between 0 and 1, where 1 itself passes only with ``whole``."""
    if not isinstance(value, Real) or not (0 < float(value) < 1 or (whole and value == 1)):
        raise InputError(f"{name} must be a number between 0 and 1; got {value!r}.")


def check_size(what: str, size: float, limit: int, remedy: str) -> None:
    """Refuse a request that would exhaust memory."""
    if size > limit:
        raise InputError(
            f"{what} is {int(size):,}, too large for memory: the limit is {limit:,}. {remedy}"
        )
