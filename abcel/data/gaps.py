"""Gaps: the cells of the observed data that hold NaN."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abcel.data.containers import ARRAYS, arrays_of, refilled
from abcel.exceptions import SimulatorError

NO_GAPS = (
    "conditional=True draws the gaps in observed, and it has none. For a forecast, append NaN to "
    "observed and simulate that far; for a hidden state, have the simulator return it, and give "
    "NaN in its place. Then fit again, with RecycledABCel."
)


def gap_pattern(dataset: Any) -> bytes:
    """Return something that is equal for data sets with the same gaps."""
    return b"".join(np.packbits(pd.isna(array)).tobytes() for array in arrays_of(dataset))


def with_gaps(dataset: Any, observed: Any) -> Any:
    """Return a clean data set with NaN wherever ``observed``, in the same form, has it."""
    if isinstance(dataset, xr.Dataset):
        return dataset.assign({key: with_gaps(dataset[key], observed[key]) for key in dataset})
    if isinstance(dataset, Mapping):
        parts = {key: with_gaps(part, observed.get(key)) for key, part in dataset.items()}
        return refilled(dataset, parts)
    if isinstance(dataset, list) and isinstance(observed, list) and len(dataset) == len(observed):
        return [*map(with_gaps, dataset, observed)]
    if not isinstance(observed, ARRAYS) or not (gaps := np.asarray(pd.isna(observed))).any():
        return dataset
    if np.shape(dataset) != gaps.shape:
        raise SimulatorError(
            f"observed has gaps and shape {gaps.shape}, but a simulated data set has shape "
            f"{np.shape(dataset)}. Simulate one fixed shape, or drop the gaps from observed."
        )
    if isinstance(dataset, pd.Series | pd.DataFrame):
        return dataset.mask(gaps)
    values = np.where(gaps, np.nan, dataset)
    return dataset.copy(deep=False, data=values) if isinstance(dataset, xr.DataArray) else values
