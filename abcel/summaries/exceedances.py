"""Shares of observations beyond thresholds or inside intervals."""

from typing import Any

import numpy as np

from abcel.data.labels import number
from abcel.exceptions import InputError
from abcel.summaries.machinery.base import Statistic
from abcel.summaries.machinery.observations import Observations
from abcel.validation import as_flag, as_numbers, refusal


class Exceedances(Statistic):
    """The share of each variable above or below thresholds, or inside intervals.

    The output holds ``above``, then ``below``, then ``between``.

    Parameters
    ----------
    above, below : float or sequence of float, default=()
        Thresholds. An array of shape (thresholds, variables) gives each variable its own.
    between : pair or sequence of pairs, default=()
        Intervals ``(low, high)``. An array of shape (intervals, 2, variables) gives each
        variable its own.
    closed : bool or {"left", "right"}, default=False
        Which ends count as inside: neither, both, the lower or the upper. ``above`` is an
        interval with only a lower end, and ``below`` one with only an upper end.
    joint : bool, default=False
        After the shares for each condition, add the share of observations in which all
        variables meet it at once. Data with one variable get nothing more.

    Examples
    --------
    >>> shares = Exceedances(above=3, between=(1, 3), closed="right")
    >>> shares.fit_transform([[1, 2, 3, 4]])
    array([[0.25, 0.5 ]])
    >>> shares.get_feature_names_out().tolist()
    ['above_3', 'between_1_3']
    """

    def __init__(
        self,
        *,
        above: Any = (),
        below: Any = (),
        between: Any = (),
        closed: bool | str = False,
        joint: bool = False,
    ) -> None:
        self.above = above
        self.below = below
        self.between = between
        self.closed = closed
        self.joint = joint

    def _prepare(self, variables: list[str]) -> list[str]:
        count = len(variables)
        left, right = self._closed_ends()
        over: np.ufunc = np.greater_equal if left else np.greater
        under: np.ufunc = np.less_equal if right else np.less
        conditions = [("above", [(over, t)]) for t in _thresholds("above", self.above, count)]
        conditions += [("below", [(under, t)]) for t in _thresholds("below", self.below, count)]
        conditions += [
            ("between", [(over, low), (under, high)])
            for low, high in _intervals(self.between, count)
        ]
        if not conditions:
            raise InputError("Exceedances needs at least one of above, below and between.")
        self._conditions = [tests for _, tests in conditions]
        self._joint = as_flag("joint", self.joint) and count > 1
        names = []
        for title, tests in conditions:
            stems = [
                "_".join([title, *(number(bound[i, 0]) for _, bound in tests)])
                for i in range(count)
            ]
            names += [f"{s}_{v}" if v else s for s, v in zip(stems, variables, strict=True)]
            if self._joint:
                names.append("_".join([*dict.fromkeys(stems), "joint"]))
        return names

    def _closed_ends(self) -> tuple[bool, bool]:
        if isinstance(self.closed, bool | np.bool_):
            return bool(self.closed), bool(self.closed)
        if isinstance(self.closed, str) and self.closed in ("left", "right"):
            return self.closed == "left", self.closed == "right"
        raise refusal("closed", "True, False, 'left' or 'right'", self.closed)

    def _compute(self, observations: Observations) -> list[np.ndarray]:
        undefined = observations.undefined()
        blocks = []
        for (compare, bound), *others in self._conditions:
            inside = compare(observations.values, bound)
            for compare, bound in others:
                inside &= compare(observations.values, bound)
            blocks.append(observations.average(inside))
            if undefined is not None:
                blocks[-1][undefined] = np.nan
            if self._joint:
                blocks.append(observations.average(inside.all(-2, keepdims=True)))
                if undefined is not None:
                    blocks[-1][undefined.any(1)] = np.nan
        return blocks


def _thresholds(name: str, value: Any, n_variables: int) -> np.ndarray:
    """Thresholds in shape (thresholds, variables, 1)."""
    allowed = f"a number, a sequence of numbers or an array of shape (thresholds, {n_variables})"
    array = as_numbers(name, value, allowed)
    if array.ndim < 2:
        return array.reshape(-1, 1, 1).repeat(n_variables, 1)
    if array.shape[1:] != (n_variables,):
        raise refusal(name, allowed, value)
    return array[..., None]


def _intervals(value: Any, n_variables: int) -> np.ndarray:
    """Intervals in shape (intervals, 2, variables, 1)."""
    allowed = (
        "a pair (low, high) with low <= high, a sequence of pairs or an array of shape "
        f"(intervals, 2, {n_variables})"
    )
    array = as_numbers("between", value, allowed)
    if not array.size or (array.ndim in (1, 2) and array.shape[-1] == 2):
        array = array.reshape(-1, 2, 1).repeat(n_variables, 2)
    if array.shape[1:] != (2, n_variables) or (array[:, 0] > array[:, 1]).any():
        raise refusal("between", allowed, value)
    return array[..., None]
