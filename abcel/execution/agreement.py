"""Does the simulator do in another process, or thread, what it does here?

A worker imports the simulator's module afresh, so it misses whatever was set there after import.
Threads share that module, and so any array that the simulator writes to.
"""

import contextlib
import inspect
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

from abcel.exceptions import ABCelWarning, SimulatorError, SimulatorWarning

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, tuple, list, dict)
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame)
_MAX_MODULES = 30  # of the user's, that are looked into
_MAX_VALUES = 1_000_000  # in one array that is compared; a larger one is taken for fixed data
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def _namespaces(function: Any) -> Iterator[dict[str, Any]]:
    """Yield the globals of a function, and of the user's own modules that they lead to."""
    function = inspect.unwrap(getattr(function, "func", function))
    function = function if inspect.isroutine(function) else type(function).__call__
    found = [getattr(inspect.unwrap(function), "__globals__", {})]
    for namespace in found:
        yield namespace
        for value in list(namespace.values()):
            owner = sys.modules.get(value.__module__) if inspect.isfunction(value) else value
            file = vars(owner).get("__file__") if isinstance(owner, ModuleType) else None
            ours = (
                getattr(owner, "__name__", "").partition(".")[0] in ("abcel", "abcel_models")
                if file
                else True
            )
            own = file and not ours and not file.startswith(_LIBRARIES)
            if own and len(found) < _MAX_MODULES and not any(vars(owner) is x for x in found):
                found.append(vars(owner))


def _globals(function: Any, kinds: tuple[type, ...]) -> Iterator[tuple[str, str, Any]]:
    for namespace in _namespaces(function):
        for name, value in list(namespace.items()):
            small = isinstance(value, kinds) and getattr(value, "size", 0) <= _MAX_VALUES
            if small and not name.startswith("_" if namespace.get("_ih") else "__"):  # a notebook
                yield str(namespace.get("__name__")), name, value


def module_state(function: Any, kinds: tuple[type, ...] = _PLAIN + _ARRAYS) -> dict[str, str]:
    """Return a hash of each global of these kinds that the function may read."""
    state = {}
    for module, name, value in _globals(function, kinds):
        with contextlib.suppress(Exception):  # it holds something that cannot be pickled
            state[f"{module}.{name}"] = joblib.hash(value)
    return state


def export_globals(function: Any) -> list[tuple[str, str, bytes]]:
    """Pickle the plain globals that another process would otherwise get from a fresh import."""
    exported = []
    for module, name, value in _globals(function, _PLAIN + _ARRAYS):
        with contextlib.suppress(Exception):
            exported += [(module, name, pickle.dumps(value))] * (module != "__main__")
    return exported


def import_globals(exported: list[tuple[str, str, bytes]]) -> None:
    """Set what ``export_globals`` gave, where it differs."""
    for module, name, pickled in exported:
        with contextlib.suppress(Exception):  # the module is not in use here
            if pickle.dumps(getattr(sys.modules[module], name, ...)) != pickled:
                setattr(sys.modules[module], name, pickle.loads(pickled))


def module_arrays(function: Any) -> dict[str, str]:
    """As ``module_state``, for the arrays alone."""
    return module_state(function, _ARRAYS)


def repeat(model: Any, references: list[Any]) -> tuple[list[Any], dict[str, str]]:
    """Make reference simulations with a model's ``source``, and say what its modules hold."""
    simulator = getattr(model, "source", model)
    state = module_state(simulator.function)
    return [simulator.repeat(reference) for reference in references], state


def compare(simulator: Any, found: tuple[list[Any], dict[str, str]]) -> list[ABCelWarning]:
    """Object if what ``repeat`` gave on a worker is not what this process gives."""
    datasets, state = found
    for reference, dataset in zip(simulator.references, datasets, strict=True):
        # The simulator may have been changed here too since the reference was made.
        if reference.agrees(dataset):
            continue
        if not reference._replace(dataset=simulator.repeat(reference)).agrees(dataset):
            return disagree(simulator.function, state)
    return []


def disagree(function: Any, theirs: dict[str, str]) -> list[ABCelWarning]:
    """Refuse a simulator whose globals differ on a worker; warn where the cause is unknown."""
    names = [name for name, own in module_state(function).items() if theirs.get(name, own) != own]
    start = "A worker process gives other data than this one, for the same parameters and rng."
    remedy = (
        "A worker imports the simulator's module afresh, and misses whatever was set or edited "
        "after import. Pass such settings as arguments, with functools.partial or as fixed values "
        "of the prior, or use n_jobs=1."
    )
    if names:
        raise SimulatorError(f"{start} The globals {names[:8]} differ there. {remedy}")
    return [SimulatorWarning(f"{start} The posterior may be that of another model. {remedy}")]
