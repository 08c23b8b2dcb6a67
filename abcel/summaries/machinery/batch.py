"""A batch of data sets on its way from one step to the next."""

from math import prod
from typing import Any

import numpy as np

from abcel.data.alignment import Alignment
from abcel.data.arrays import FLOAT, numbers, to_float
from abcel.data.containers import squeezed
from abcel.data.labels import Labels, numbered_variables
from abcel.data.table import RowLayout
from abcel.exceptions import SummaryError
from abcel.summaries.machinery.observations import Observations, Ragged, Stacked, stacked


class Batch:
    """Data sets as the user holds them, as ``Observations``, or both.

    Each form is made from the other on first use. Every branch of a pipeline gets the same
    batch, which is how they share one conversion, one sort and one centring.
    """

    __slots__ = ("_data", "observations")

    def __init__(self, data: Any, observations: Observations | None = None) -> None:
        self._data = data
        self.observations = observations

    @property
    def data(self) -> Any:
        """An array whose first axis runs over the data sets, or a list of them."""
        if self._data is None and self.observations is not None:
            self._data = self.observations.datasets()
        return self._data


class Flatten(RowLayout):
    """A step that makes a table of a batch."""

    def __call__(self, batch: Batch) -> Batch:
        return Batch(self.table(batch.data))


class Variables:
    """The variables seen in a fit: their shape, order and names. The length is left free."""

    def __init__(self, batch: Batch, labels: Labels) -> None:
        example = next((d for d in batch.data if len(numbers(d))), batch.data[0])
        self.example_shape = numbers(example).shape
        self.shape = self.example_shape[1:]
        self.count = prod(self.shape)
        self.alignment = Alignment(example, 1)
        self.names = list(
            self.alignment.names(self.shape) or labels.variables or numbered_variables(self.shape)
        )

    def read(self, batch: Batch) -> Observations:
        """The observations of a batch, which must have these variables."""
        if batch.observations is None:
            data = batch.data
            if type(data) is np.ndarray and data.ndim == 2 and self.count == 1 and data.size:
                values = np.ascontiguousarray(data if data.dtype is FLOAT else to_float(data))
                batch.observations = Stacked(values[:, None], self.shape)
            elif isinstance(data, np.ndarray):
                batch.observations = self._from_array(to_float(data))
            else:
                batch.observations = self._from_list(data)
        return batch.observations

    def _from_array(self, data: np.ndarray) -> Observations:
        data = data[:, None] if data.ndim == 1 else data
        self._check(data.shape[1:])
        values = data.reshape(*data.shape[:2], self.count).transpose(0, 2, 1)
        return stacked(np.ascontiguousarray(values), self.shape)

    def _from_list(self, data: list[Any]) -> Observations:
        arrays = [numbers(dataset) for dataset in self.alignment(data)]
        for i, array in enumerate(arrays):
            if array.shape[1:] != self.shape:
                self._check(array.shape)
                arrays[i] = array.reshape(len(array), *self.shape)
        sizes = [len(array) for array in arrays]
        joined = np.concatenate(arrays)
        if min(sizes) == max(sizes):
            return self._from_array(joined.reshape(len(sizes), sizes[0], *self.shape))
        values = np.ascontiguousarray(joined.reshape(len(joined), self.count).T)
        return Ragged(values, np.array(sizes), self.shape)

    def _check(self, shape: tuple[int, ...]) -> None:
        if shape[0] and squeezed(shape[1:]) != squeezed(self.shape):
            raise SummaryError(
                f"Data sets of shapes {self.example_shape} and {shape} cannot be compared: the "
                "first axis runs over observations and may vary, but the others hold the "
                "variables and must agree. Transpose or reshape one of them."
            )
