"""Checks on the arrays that the likelihoods are given."""

import numpy as np
from numpy.typing import ArrayLike

from abcel.exceptions import InputError, InputTypeError
from abcel.likelihoods.compilation import Array


def check_replicates(replicates: ArrayLike) -> Array:
    """Return a finite copy of shape (m, r). A vector is m values of one summary."""
    values = _finite_copy(replicates, "replicates")
    if values.ndim not in (1, 2) or len(values) < 2 or values.size == 0:
        raise InputError(
            f"replicates must have shape (m, r) with m >= 2 and r >= 1, got {values.shape}. "
            "Give a row for each simulated data set and a column for each summary."
        )
    return values.reshape(len(values), -1)


def check_observed(observed: ArrayLike) -> Array:
    """Return a finite copy of shape (r,)."""
    values = _finite_copy(observed, "observed")
    if values.ndim > 1 or values.size == 0:
        raise InputError(
            f"observed must have shape (r,) with r >= 1, got {values.shape}. "
            "Give one value for each summary."
        )
    return values.reshape(-1)


def shape_error(replicates: Array, observed: Array, m: int | str = "m") -> InputError:
    """Describe replicates that do not go with the observed summaries."""
    return InputError(
        f"replicates must have shape ({m}, {len(observed)}) to go with observed of shape "
        f"{observed.shape}, got {replicates.shape}. Give a row for each simulated data set "
        "and a column for each summary."
    )


def _finite_copy(values: ArrayLike, name: str) -> Array:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Remove or fill them.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths. Give a full array.") from error
    wrong_kind = InputTypeError(
        f"{name} must hold real numbers, got dtype {array.dtype}. Convert it to floats."
    )
    has_text = array.dtype.kind == "O" and any(isinstance(x, str | bytes) for x in array.flat)
    if array.dtype.kind not in "biufO" or has_text:
        raise wrong_kind
    try:
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise wrong_kind from error
    if count := np.count_nonzero(~np.isfinite(array)):
        raise InputError(
            f"{name} must be finite, got {count} NaN or infinite value(s). Remove or replace them."
        )
    return array
