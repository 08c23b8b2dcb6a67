"""A function of one data set, as a step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from abcel.data.alignment import Alignment
from abcel.data.arrays import private_copy, to_float
from abcel.data.columns import Columns
from abcel.data.containers import is_graph, is_sparse
from abcel.data.labels import Labels
from abcel.data.text import TextCoder
from abcel.summaries.machinery.batch import Batch


def function_name(function: Any) -> str:
    """A name for the output of a function, a ``functools.partial`` or a callable object."""
    name = getattr(getattr(function, "func", function), "__name__", "")
    return name if isinstance(name, str) and name.isidentifier() else "summary"


class FunctionStep:
    """Call a function on a private copy of each data set.

    A NumPy ufunc such as ``np.abs`` acts on each value alone, so it gets the whole batch at once.
    """

    def __init__(self, function: Callable[[Any], Any], example: Any) -> None:
        self.function = function
        self.alignment = Alignment(example, 1, strict=False)
        self.is_elementwise = (
            isinstance(function, np.ufunc)
            and (function.nin, function.nout) == (1, 1)
            and function.signature is None
            and "d->d" in function.types
        )

    def labels(self, labels: Labels) -> Labels:
        """The labels of the output, given those of the input."""
        name = function_name(self.function)
        if not self.is_elementwise:
            return Labels(name)
        rows = None if labels.rows is None else [f"{name}_{row}" for row in labels.rows]
        return Labels(name, rows, labels.variables)

    def __call__(self, batch: Batch) -> Batch:
        function, data = self.function, batch.data
        if isinstance(data, Columns) and isinstance(function, TextCoder):
            return Batch(function.batch(data))
        if isinstance(data, np.ndarray):
            if self.is_elementwise:
                return Batch(self._elementwise(data))
            datasets: Any = private_copy(data)
        elif self.is_elementwise:
            return Batch([self._elementwise(dataset) for dataset in data])
        else:
            datasets = map(private_copy, self.alignment(data))
        return Batch([_keep(function(dataset)) for dataset in datasets])

    def _elementwise(self, data: Any) -> Any:
        if not isinstance(data, np.ndarray | list):
            return self.function(private_copy(data))
        return self.function(data if np.iscomplexobj(data) else to_float(data))


def _keep(result: Any) -> Any:
    """Copy a result at once, in case the function fills the same buffer on its next call."""
    if isinstance(result, float) or is_graph(result) or is_sparse(result):
        return result
    return private_copy(result)
