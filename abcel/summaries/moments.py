"""Means, and central or raw moments."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from abcel.data.labels import cross
from abcel.exceptions import InputError
from abcel.summaries.machinery.base import Statistic
from abcel.summaries.machinery.observations import Observations
from abcel.validation import as_flag, as_integers

MAX_JOINT_MOMENTS = 100_000


class Moments(Statistic):
    """The mean and higher moments of each variable.

    Parameters
    ----------
    orders : int or sequence of int, default=(1, 2)
        Order 1 is the mean. Order k above it is ``mean((x - mean(x))**k)``: the divisor is n.
    central : bool, default=True
        False gives the raw moments ``mean(x**k)``.
    joint : bool, default=False
        After the moments of each order, add the mixed moments of that total order: the
        covariances for order 2. Data with one variable have none.

    Examples
    --------
    >>> moments = Moments(orders=(1, 2))
    >>> moments.fit_transform([[1, 2, 3, 6], [5, 7]])
    array([[3. , 3.5],
           [6. , 1. ]])
    >>> moments.get_feature_names_out().tolist()
    ['mean', 'variance']
    """

    def __init__(
        self, orders: int | Sequence[int] = (1, 2), *, central: bool = True, joint: bool = False
    ) -> None:
        self.orders = orders
        self.central = central
        self.joint = joint

    def _prepare(self, variables: list[str]) -> list[str]:
        self._orders = as_integers("orders", self.orders, 1)
        self._central = as_flag("central", self.central)
        joint = as_flag("joint", self.joint)
        self._mixed = {k: _mixed_terms(len(variables), k) if joint else [] for k in self._orders}
        names = []
        for order in self._orders:
            alone, mixed = self._titles(order)
            names += cross([alone], variables)
            names += [
                "_".join([mixed, *(variables[i] for i in term)]) for term in self._mixed[order]
            ]
        return names

    def _titles(self, order: int) -> tuple[str, str]:
        if order == 2 and self._central:
            return "variance", "covariance"
        title = f"moment{order}" if self._central else f"raw_moment{order}"
        return "mean" if order == 1 else title, title

    def _compute(self, observations: Observations) -> list[np.ndarray]:
        blocks = []
        for order in self._orders:
            if order == 1:
                blocks.append(observations.mean())
                continue
            values = observations.centred() if self._central else observations.values
            blocks.append(observations.average(_power(values, order)))
            for term in self._mixed[order]:
                product = np.multiply.reduce(values.take(term, -2), -2, keepdims=True)
                blocks.append(observations.average(product))
        return blocks


def _mixed_terms(n_variables: int, order: int) -> list[tuple[int, ...]]:
    count = comb(n_variables + order - 1, order)
    if count > MAX_JOINT_MOMENTS:
        raise InputError(
            f"{n_variables} variables have {count} joint moments of order {order}, above the limit "
            f"of {MAX_JOINT_MOMENTS}. Check that the first axis of a data set holds observations."
        )
    terms = combinations_with_replacement(range(n_variables), order)
    return [term for term in terms if term[0] != term[-1]]


def _power(values: np.ndarray, order: int) -> np.ndarray:
    """Raise to a power by squaring, which is many times faster than ``values ** order``."""
    if order == 1:
        return values
    result = np.square(_power(values, order // 2))
    if order % 2:
        result *= values
    return result
