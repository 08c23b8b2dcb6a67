"""The names that travel from step to step during a fit, and end as feature names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod


@dataclass(frozen=True)
class Labels:
    """What is known about the entries of the data sets that a step gives.

    Attributes
    ----------
    stem : str
        Unnamed entries are called ``stem_0``, ``stem_1`` and so on.
    rows : sequence of str, optional
        Names along the first axis of a data set.
    variables : sequence of str, optional
        Names along the remaining axes, flattened.
    is_table : bool
        The step always gives a new C-contiguous float64 array with a column for each of ``rows``.
    """

    stem: str = "summary"
    rows: Sequence[str] | None = None
    variables: Sequence[str] | None = None
    is_table: bool = False

    def flat(self, shape: tuple[int, ...]) -> list[str]:
        """Name every entry of a data set of this shape, in C order."""
        length = shape[0] if shape else 1
        if self.rows is not None and len(self.rows) == length:
            rows = self.rows
        else:
            rows = [self.stem] if length == 1 else [f"{self.stem}_{i}" for i in range(length)]
        return cross(rows, self.variables or numbered_variables(shape[1:]))


def table_labels(names: Iterable[str]) -> Labels:
    """Labels of a finished table of summaries."""
    return Labels(rows=unique(names), is_table=True)


def numbered_variables(shape: tuple[int, ...]) -> list[str]:
    """Names for unlabelled variables; a lone variable needs none."""
    if prod(shape) == 1:
        return [""]
    return ["x" + "_".join(map(str, index)) for index in product(*map(range, shape))]


def cross(statistics: Iterable[str], variables: Sequence[str]) -> list[str]:
    """Name each statistic of each variable, the variable changing fastest."""
    return [f"{s}_{v}" if v else s for s in statistics for v in variables]


def unique(names: Iterable[str]) -> list[str]:
    """Tell repeated names apart by ``#2``, ``#3`` and so on."""
    seen: dict[str, int] = {}
    for name in names:
        candidate = name
        while candidate in seen:
            seen[name] += 1
            candidate = f"{name}#{seen[name]}"
        seen[candidate] = 1
    return list(seen)


def number(value: float) -> str:
    """A number as it appears in a name."""
    return f"{value:.6g}"
