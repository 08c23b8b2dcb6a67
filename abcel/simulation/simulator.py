"""Calling the user's simulator."""

import copy
import inspect
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from abcel.data.alignment import align
from abcel.data.arrays import clean, widen
from abcel.data.containers import is_finite, is_labelled, shape_of, stack
from abcel.exceptions import InputError, InputTypeError, SimulatorError

Batch = np.ndarray | list[Any]


class Simulator:
    """A plain or batched simulator behind one interface.

    Attributes
    ----------
    template : object
        A labelled data set whose order of labels every later one is given, or None.
    reuses_output : bool
        Whether an object that ``clean`` does not copy is overwritten by the next call.
    returns_summaries : bool
        Whether each data set is its own summaries.
    """

    def __init__(
        self, function: Callable[..., Any], names: Collection[str], catch: Any = ()
    ) -> None:
        self.function = function
        self.batched = _check_signature(function, names)
        self.catch = tuple(catch) if isinstance(catch, tuple | list) else (catch,)
        if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in self.catch):
            raise InputTypeError(
                f"catch must be an exception class or a tuple of them; got {catch!r}."
            )
        self.template: Any = None
        self.reuses_output = False
        self.returns_summaries = False

    def one(self, arguments: dict[str, Any], rng: np.random.Generator) -> Any:
        """Simulate one data set that the caller owns; None stands for a caught exception."""
        try:
            if self.batched:
                return self._own(_datasets(self._call_batched(arguments, 1, rng))[0])
            return self._own(self._call(arguments, rng=rng))
        except _Caught:
            return None

    def many(self, arguments: dict[str, Any], n: int, rng: np.random.Generator) -> Batch:
        """Simulate ``n`` data sets, which are valid until the next call."""
        # An exception would take a whole batch with it, and hide how many replicates failed.
        if not self.batched or self.catch:
            return stack([self.one(arguments, rng) for _ in range(n)])
        batch = self._call_batched(arguments, n, rng)
        if type(batch) is np.ndarray and batch.dtype.kind in "biuf":
            return widen(batch)
        if self._is_summary_table(batch):
            return batch.to_numpy(float)
        return stack([self._own(dataset) for dataset in _datasets(batch)])

    def _is_summary_table(self, batch: Any) -> bool:
        """Tell whether a batch's rows are the summaries, in order, and so need no labels."""
        return (
            self.returns_summaries
            and isinstance(batch, pd.DataFrame)
            and batch.columns.equals(getattr(self.template, "index", None))
            and batch.to_numpy().dtype.kind in "biuf"
        )

    def _own(self, dataset: Any) -> Any:
        if type(dataset) is np.ndarray and dataset.dtype == np.float64:
            return dataset.copy()
        if dataset is None:
            raise SimulatorError("The simulator returned None. It must return a data set.")
        dataset = clean(copy.deepcopy(dataset) if self.reuses_output else dataset, simulated=True)
        if self.template is None or not is_labelled(dataset):
            return dataset
        try:
            return align(dataset, self.template, ("one simulated data set", "another"))
        except InputError:
            if is_finite(dataset):
                raise
            return dataset  # a failed simulation may have any labels

    def _call(self, arguments: dict[str, Any], **extra: Any) -> Any:
        given = arguments
        if np.ndarray in map(type, arguments.values()):  # the simulator may change them in place
            given = {name: copy.copy(value) for name, value in arguments.items()}
        try:
            return self.function(**given, **extra)
        except self.catch:
            raise _Caught from None
        except Exception as error:
            values = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
            error.add_note(
                f"The simulator raised this at {values}. To count it as a failed replicate, "
                f"pass catch={type(error).__name__} to the estimator."
            )
            raise

    def _call_batched(self, arguments: dict[str, Any], n: int, rng: np.random.Generator) -> Any:
        batch = self._call(arguments, rng=rng, n_replicates=n)
        shape = (len(batch),) if isinstance(batch, list | tuple) else shape_of(batch) or ()
        if shape[:1] != (n,):
            raise SimulatorError(
                f"Asked for n_replicates={n}, the simulator returned shape {shape} "
                f"({type(batch).__name__}); expected shape ({n}, ...). Return the data sets "
                "along the first axis, or as a list."
            )
        return batch.to_numpy() if isinstance(batch, pd.Series) else batch


def _datasets(batch: Any) -> Any:
    if isinstance(batch, pd.DataFrame):
        return [row.rename(None) for _, row in batch.iterrows()]
    return batch


class _Caught(Exception):
    """Stands for an exception that the user asked to count as a failed replicate."""


def _check_signature(function: Any, names: Collection[str]) -> bool:
    """Check that ``function`` takes ``names`` and ``rng``, and tell whether it is batched."""
    if not callable(function):
        raise InputTypeError(
            "simulator must be a function; the order is fit(simulator, observed, prior). "
            f"Got {type(function).__name__}."
        )
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled code may not say
        return False
    batched = "n_replicates" in signature.parameters
    passed = [*names, "rng", *["n_replicates"] * batched]
    try:
        signature.bind(**dict.fromkeys(passed))
    except TypeError as error:
        raise InputTypeError(
            f"The simulator takes ({', '.join(signature.parameters)}) but is called with the "
            f"keywords ({', '.join(passed)}): {error}. It must take each parameter of the prior "
            "by name, and rng, a NumPy Generator; any other argument needs a default."
        ) from None
    return batched
