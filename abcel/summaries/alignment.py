"""Putting labelled values into the order seen in the fit."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from abcel.exceptions import SummaryError
from abcel.summaries.arrays import is_data_array


def axis_labels(item: Any, first_axis: int = 0) -> list[pd.Index | None]:
    """The labels along each axis from ``first_axis`` on; empty for an unlabelled container.

    The keys of a mapping count as the labels of ``first_axis``.
    """
    if isinstance(item, pd.Series | pd.DataFrame):
        return list(item.axes[first_axis:])
    if isinstance(item, Mapping):
        return [pd.Index(list(item), tupleize_cols=False)]
    if is_data_array(item):
        return [item.indexes.get(dim) for dim in item.dims[first_axis:]]
    return []


def _is_default(index: pd.Index | None) -> bool:
    return index is None or index.equals(pd.RangeIndex(len(index)))


def _text(label: Any) -> str:
    return "_".join(map(str, label)) if isinstance(label, tuple) else str(label)


class Alignment:
    """The order of the labels in one example, to which others are brought.

    Parameters
    ----------
    example : object
        A mapping or a pandas or xarray object. Anything else has no labels, and labelled values
        are matched with unlabelled ones by position.
    first_axis : int
        0 for summaries; 1 for data, whose first axis runs over the observations.
    strict : bool
        Raise where the labels differ in more than order, or else leave the item as it is.
    """

    def __init__(self, example: Any, first_axis: int, *, strict: bool = True) -> None:
        self.first_axis = first_axis
        self.strict = strict
        self.axes = axis_labels(example, first_axis)
        self.dims = example.dims if is_data_array(example) else None
        self.keys = list(self.axes[0]) if self.axes and self.axes[0] is not None else None

    def names(self, shape: tuple[int, ...]) -> list[str] | None:
        """Names of the flattened entries of the aligned axes, if the example had any."""
        if len(shape) != len(self.axes) or all(map(_is_default, self.axes)):
            return None
        labels = [range(n) if ax is None else ax for ax, n in zip(self.axes, shape, strict=True)]
        return ["_".join(map(_text, parts)) for parts in product(*labels)]

    def __call__(self, items: list[Any]) -> list[Any]:
        """Align a batch; with an unlabelled example, align the items with the first of them."""
        order = self
        if not self.axes and self.dims is None and type(items[0]) is not np.ndarray:
            order = Alignment(items[0], self.first_axis, strict=self.strict)
        return [item if type(item) is np.ndarray else order.align(item) for item in items]

    def align(self, item: Any) -> Any:
        """Return ``item`` with its dimensions and labels in the example's order."""
        if self.dims is not None and is_data_array(item) and set(item.dims) == set(self.dims):
            item = item if item.dims == self.dims else item.transpose(*self.dims)
        if not self.axes or (type(item) is dict and list(item) == self.keys):
            return item
        pairs = zip(self.axes, axis_labels(item, self.first_axis), strict=False)
        for axis, (expected, got) in enumerate(pairs, self.first_axis):
            order = self._order(expected, got)
            if order is None:
                continue
            if is_data_array(item):
                item = item.isel({item.dims[axis]: order})
            elif isinstance(item, Mapping):
                keys = [list(item)[position] for position in order]
                item = item[keys] if hasattr(item, "data_vars") else {k: item[k] for k in keys}
            else:
                item = item.take(order, axis=axis)
        return item

    def _order(self, expected: pd.Index | None, got: pd.Index | None) -> np.ndarray | None:
        if expected is None or got is None or got.equals(expected):
            return None
        if len(got) == len(expected) and got.is_unique and expected.is_unique:
            order = got.get_indexer(expected)
            if (order >= 0).all():
                return order
        if not self.strict or _is_default(expected) or _is_default(got):
            return None
        raise SummaryError(
            f"The labels differ between data sets: {list(expected[:12])}, shape {expected.shape}, "
            f"in one and {list(got[:12])}, shape {got.shape}, in another. Use the same labels "
            "throughout, or plain arrays to match the values by position."
        )
