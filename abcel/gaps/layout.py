"""Where the cells of a flattened data set lie: in which series, and at what time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Layout:
    """The number of each cell's series, and its place along that."""

    series: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, shapes: Sequence[tuple[int, ...]]) -> "Layout":
        """Lay out arrays end to end, in C order. Time runs along the longest axis of each."""
        series, times, count = [], [], 0
        for shape in (own or (1,) for own in shapes):
            places = np.indices(shape).reshape(len(shape), -1)
            times.append(places[axis := int(np.argmax(shape))].copy())
            places[axis] = 0
            series.append(count + np.unique(np.ravel_multi_index(places, shape), False, True)[1])
            count += math.prod(shape) // shape[axis]
        return cls(np.concatenate(series), np.concatenate(times))

    def order(self, gaps: np.ndarray) -> np.ndarray:
        """List the gaps by time; at one time the least seen series first, as a likely cause."""
        seen = np.bincount(self.series, ~gaps) / np.bincount(self.series)
        order = np.lexsort((seen[self.series], self.times))
        return order[gaps[order]]
