"""Giving rows of cells the form and the labels of the data sets that they were flattened from."""

from typing import Any

import numpy as np
import xarray as xr

from abcel.data.containers import is_mapping
from abcel.data.observed import data_array, labelled_parts
from abcel.simulation import Experiment


class Parts:
    """The arrays of a data set with ``size`` cells, as ``like`` labels them, or the simulator."""

    def __init__(self, experiment: Experiment, like: xr.DataArray | None, size: int) -> None:
        coded = experiment.text(experiment.template) if experiment.text else experiment.template
        self._parts: dict[Any, Any] = {None: data_array(coded) if like is None else like}
        if like is None and is_mapping(coded):
            self._parts = labelled_parts(coded)
        if sum(getattr(own, "size", 0) for own in self._parts.values()) != size:
            self._parts = {}
        self._levels = experiment.text.levels if experiment.text else {}
        self.shapes = [own.shape for own in self._parts.values()] or [(size,)]

    def label(
        self, cells: np.ndarray, dims: tuple[str, ...], stem: str = "data"
    ) -> dict[str, xr.DataArray]:
        """Return a variable for each part, after the leading ``dims``. Data get back their text."""
        found, start = {}, 0
        for key, like in self._parts.items():
            own = cells[..., start : (start := start + like.size)]
            own = own.reshape(cells.shape[:-1] + like.shape)
            if stem == "data" and key in self._levels:
                words = np.array([*self._levels[key], "(other)", "(failed)"])
                own = words[np.nan_to_num(own, nan=len(words) - 1).astype(int)]
            name = str(like.name).replace("data", stem, 1)
            found[name] = xr.DataArray(own, like.coords, (*dims, *like.dims))
        return found
