"""Marking a simulator that takes many parameter values at once."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

from abcel.exceptions import InputTypeError
from abcel.validation import check_integer

_MAX_WRAPPERS = 20


class Vectorised:
    """A simulator that makes a data set at each of many parameter values in one call.

    Every estimator takes it in place of a plain simulator. It may be used as a decorator.

    Parameters
    ----------
    simulator : callable
        Gets each free parameter and each condition as an array of shape (n, ...), fixed values as
        they are, and ``rng``. Returns n independent data sets: an array or an xarray object with
        them along its first axis, a dict of such arrays, a DataFrame with a row for each, or a
        list.
    max_batch : int, default=4096
        The largest n. Lower it if a call needs much more memory than the data that it returns.

    Examples
    --------
    >>> from scipy import stats
    >>> from abcel import Vectorised, make_datasets
    >>> @Vectorised
    ... def simulator(mu, rng):
    ...     return rng.normal(mu[:, None], 1, (len(mu), 30))
    >>> make_datasets(simulator, {"mu": stats.norm()}, 5)[0].shape
    (5, 30)
    """

    def __init__(self, simulator: Callable[..., Any], *, max_batch: int = 4096) -> None:
        if not callable(simulator):
            raise InputTypeError(f"Vectorised takes a function; got {type(simulator).__name__}.")
        check_integer("max_batch", max_batch)
        self.simulator, self.max_batch = simulator, int(max_batch)
        functools.update_wrapper(self, simulator, updated=())

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self.simulator(*arguments, **keywords)

    def __repr__(self) -> str:
        return f"Vectorised({getattr(self, '__name__', self.simulator)})"

    def __reduce__(self) -> Any:
        """Go by name where, as a decorator, this has taken the function's place in a module."""
        name, module = getattr(self, "__qualname__", ""), self.__module__
        if module != "__main__" and getattr(sys.modules.get(module), name, None) is self:
            return name
        return functools.partial(Vectorised, max_batch=self.max_batch), (self.simulator,)


def max_batch_of(function: Any) -> int:
    """Return that of a ``Vectorised`` behind any wrappers, and zero for another simulator."""
    for _ in range(_MAX_WRAPPERS):
        if isinstance(function, Vectorised):
            return function.max_batch
        if isinstance(function, functools.partial):
            function = function.func
        elif inspect.getattr_static(function, "__wrapped__", None) is not None:
            function = function.__wrapped__
    return 0
