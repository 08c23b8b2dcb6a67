"""The size of a data set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abcel.data.arrays import numbers, refuse_masked
from abcel.data.containers import is_graph, is_sparse
from abcel.data.labels import Labels, table_labels
from abcel.summaries.machinery.base import Summary, Targets
from abcel.summaries.machinery.batch import Batch


class Length(Summary):
    """The number of observations: the length of a data set's first axis, or a graph's nodes.

    Examples
    --------
    >>> Length().fit_transform([[5.1, 7.3], [], [6.0]])
    array([[2.],
           [0.],
           [1.]])
    """

    def _learn(self, batch: Batch, labels: Labels, targets: Targets) -> Labels:
        return table_labels(["length"])

    def _apply(self, batch: Batch) -> Batch:
        if batch.observations is not None:
            count, lengths = len(batch.observations), batch.observations.lengths
        elif isinstance(batch.data, np.ndarray):
            count, lengths = (*batch.data.shape, 1)[:2]
        else:
            count, lengths = len(batch.data), [[_length(dataset)] for dataset in batch.data]
        return Batch(np.full((count, 1), lengths, np.float64))


def _length(dataset: Any) -> int:
    if is_sparse(dataset):
        return int(dataset.shape[0])
    if is_graph(dataset) or isinstance(dataset, list | tuple):
        return len(dataset)
    refuse_masked(dataset)
    shape = numbers(dataset).shape if isinstance(dataset, Mapping) else np.shape(dataset)
    return shape[0] if shape else 1
