"""Checks of the arrays that a likelihood is given."""

from typing import Any

import numpy as np

from abcel.data.arrays import finite_copy
from abcel.exceptions import InputError


def check_replicates(replicates: Any) -> np.ndarray:
    """Return a finite copy of shape (m, r). A vector is m values of one summary."""
    values = finite_copy(replicates, "replicates")
    if values.ndim not in (1, 2) or len(values) < 2 or values.size == 0:
        raise InputError(
            f"replicates must have shape (m, r) with m >= 2 and r >= 1, got {values.shape}. "
            "Give a row for each simulated data set and a column for each summary."
        )
    return values.reshape(len(values), -1)


def check_observed(observed: Any) -> np.ndarray:
    """Return a finite copy of shape (r,)."""
    values = finite_copy(observed, "observed")
    if values.ndim > 1 or values.size == 0:
        raise InputError(
            f"observed must have shape (r,) with r >= 1, got {values.shape}. "
            "Give one value for each summary."
        )
    return values.reshape(-1)


def cloud_shape_error(
    replicates: np.ndarray, observed: np.ndarray, m: int | str = "m"
) -> InputError:
    """Describe replicates that do not go with the observed summaries."""
    return InputError(
        f"replicates must have shape ({m}, {len(observed)}) to go with observed of shape "
        f"{observed.shape}, got {replicates.shape}. Give a row for each simulated data set "
        "and a column for each summary."
    )
