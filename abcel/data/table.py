"""Laying each data set out as one row of a table, with the same meaning in every row."""

from math import prod
from typing import Any

import numpy as np
import pandas as pd

from abcel.data.alignment import Alignment
from abcel.data.arrays import to_float
from abcel.data.columns import Columns
from abcel.data.containers import SCALARS, is_data_array, is_mapping, squeezed
from abcel.data.labels import Labels, unique
from abcel.exceptions import SummaryError

_VARYING = (
    "The summaries vary in number or layout: shape {expected} for one data set and {got} for "
    "another. Every data set must give the same summaries; end with a step of fixed size, such "
    "as Moments or Quantiles."
)


class RowLayout:
    """RowLayouts data sets of the example's shape and labels, and refuses all others."""

    def __init__(self, example: Any, labels: Labels, complaint: str = _VARYING) -> None:
        self.complaint = complaint
        example = _as_vector(example)
        self.alignment = Alignment(example, 0)
        self.parts: list[RowLayout] | None = None
        if is_mapping(example):
            self.parts = [RowLayout(example[key], Labels(str(key)), complaint) for key in example]
            names = [
                name
                for key, part in zip(example, self.parts, strict=True)
                for name in part.names_under(str(key))
            ]
            self.shape: tuple[int, ...] = (len(names),)
            self.is_labelled = True
        else:
            self.shape = to_float(example).shape
            own = self.alignment.names(self.shape)
            self.is_labelled = own is not None
            names = own or labels.flat(self.shape)
        self.names = unique(names)
        self.size = prod(self.shape)

    def names_under(self, key: str) -> list[str]:
        """The names, where the example is the value of ``key`` in a mapping."""
        return [f"{key}_{name}" for name in self.names] if self.is_labelled else self.names

    def table(self, data: Any) -> np.ndarray:
        """Lay out an array or a list of data sets, a row for each."""
        if isinstance(data, np.ndarray):
            self._check(data.shape[1:])
            return np.array(to_float(data), order="C").reshape(len(data), self.size)
        if isinstance(data, Columns):
            if self._has_parts(data):
                own = (to_float(data.parts[key]) for key in self.alignment.keys or ())
                return np.hstack([part.reshape(len(data), -1) for part in own])
            data = list(data)
        plain = self._plain(data)
        if plain is not None:
            return to_float(plain).reshape(len(data), self.size)
        table = np.empty((len(data), self.size))
        for i, item in enumerate(self.alignment([_as_vector(item) for item in data])):
            table[i] = self._row(item)
        return table

    def _has_parts(self, data: Columns) -> bool:
        """Tell whether columns have just the example's names and shapes."""
        keys = self.alignment.keys or []
        if self.parts is None and self.shape != (len(keys),):
            return False
        shapes = [part.shape for part in self.parts] if self.parts else [()] * len(keys)
        own = {key: part.shape[1:] for key, part in data.parts.items()}
        return len(own) == len(keys) and own == dict(zip(keys, shapes, strict=True))

    def _plain(self, data: list[Any]) -> np.ndarray | None:
        """All rows at once, in the usual case that they need no aligning; otherwise None."""
        kinds = set(map(type, data))
        if kinds == {dict} and all(list(item) == self.alignment.keys for item in data):
            data = [value for item in data for value in item.values()]
            if len(self.alignment.keys or ()) != self.size:
                return None
            kinds = set(map(type, data))
        elif kinds == {np.ndarray}:
            return np.array(data) if all(item.shape == self.shape for item in data) else None
        elif self.size != 1:
            return None
        return np.array(data) if all(issubclass(kind, SCALARS) for kind in kinds) else None

    def _row(self, item: Any) -> np.ndarray:
        if type(item) is not np.ndarray and is_mapping(item):
            item = self._join(list(item.values()))
        values = to_float(item)
        self._check(values.shape)
        return values.ravel()

    def _join(self, values: list[Any]) -> Any:
        if all(isinstance(value, SCALARS) for value in values):
            return values
        parts = self.parts
        if parts is None or len(parts) != len(values):
            parts = [RowLayout(value, Labels()) for value in values]
        return np.concatenate(
            [
                part._row(part.alignment.align(_as_vector(value)))
                for part, value in zip(parts, values, strict=True)
            ]
        )

    def _check(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape and squeezed(shape) != squeezed(self.shape):
            raise SummaryError(self.complaint.format(expected=self.shape, got=shape))


def _as_vector(item: Any) -> Any:
    """Reduce a labelled single row or column to one axis, so that it aligns with a dict."""
    if type(item) is np.ndarray or type(item) is dict:
        return item
    if isinstance(item, pd.DataFrame) and 1 in item.shape:
        return item.iloc[0] if len(item) == 1 else item.iloc[:, 0]
    return item.squeeze() if is_data_array(item) and item.size > 1 else item
