"""Pickling a model for workers, so that no two of them repeat a random stream."""

import contextlib
import io
import os
import random
import socket
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from abcel.exceptions import InputTypeError
from abcel.execution.reach import GENERATORS, Reach


class ReseedingPickler(cloudpickle.Pickler):
    """Leaves out the state of generators."""

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is np.random.Generator:
            return np.random.default_rng, ()
        if type(obj) in GENERATORS:
            return type(obj), ()
        return super().reducer_override(obj)


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def pack(function: Any, model: Any, *, reseed: bool) -> bytes:
    """Pickle a model that holds a simulator. With ``reseed``, a copy's generators start afresh."""
    buffer = io.BytesIO()
    try:
        (ReseedingPickler if reseed else cloudpickle.Pickler)(buffer).dump((function, model))
    except Exception as error:
        raise InputTypeError(
            f"The simulator, prior or summaries cannot be sent to workers: {error}. Open files, "
            "locks and connections inside the simulator, or use n_jobs=1 and no timeout."
        ) from error
    deferred = sorted(Reach(function, model).deferred) if reseed else None
    return cloudpickle.dumps((buffer.getvalue(), deferred, _process()))


def unpack(payload: bytes, imported: Callable[[], None] | None = None) -> Any:
    """Load a model, and call ``imported`` once its modules are there.

    The generators in the modules of the user's own process are left alone.
    """
    pickled, deferred, origin = cloudpickle.loads(payload)
    function, model = cloudpickle.loads(pickled)
    if deferred is not None and origin != _process():
        for name in deferred:
            with contextlib.suppress(Exception):  # the simulator will say so, if it needs it
                import_module(name)
        if imported is not None:
            imported()
        _reseed(Reach(function, model).generators)
    return model


def _reseed(generators: Iterable[Any]) -> None:
    np.random.seed()  # noqa: NPY002
    random.seed()
    for generator in generators:
        if type(generator) is np.random.Generator:
            generator.bit_generator.state = type(generator.bit_generator)().state
        else:
            with contextlib.suppress(TypeError):  # a RandomState around another bit generator
                generator.seed()
