"""Pickling a model for workers, so that no two of them repeat a random stream."""

import io
import os
import random
import socket
import sys
from typing import Any

import cloudpickle
import numpy as np

from abcel.exceptions import InputTypeError


class _ReseedingPickler(cloudpickle.Pickler):
    """Leaves out the state of generators, and notes the modules that may hold others."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.modules: set[str] = set()

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is np.random.Generator:
            return np.random.default_rng, ()
        if type(obj) in (np.random.RandomState, random.Random):
            return type(obj), ()
        if callable(obj) and isinstance(module := getattr(obj, "__module__", None), str):
            self.modules.add(module)
        return super().reducer_override(obj)


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def pack(model: Any, *, reseed: bool) -> bytes:
    """Pickle a model. With ``reseed``, each copy's generators start afresh."""
    buffer = io.BytesIO()
    pickler = _ReseedingPickler(buffer) if reseed else cloudpickle.Pickler(buffer)
    try:
        pickler.dump(model)
    except Exception as error:
        raise InputTypeError(
            f"The simulator, prior or summaries cannot be sent to workers: {error}. Open files, "
            "locks and connections inside the simulator, or use n_jobs=1 and no timeout."
        ) from error
    return cloudpickle.dumps((buffer.getvalue(), getattr(pickler, "modules", None), _process()))


def unpack(payload: bytes) -> Any:
    """Load a model. The global generators of the user's own process are left alone."""
    pickled, modules, origin = cloudpickle.loads(payload)
    model = cloudpickle.loads(pickled)
    if modules is not None and origin != _process():
        np.random.seed()  # noqa: NPY002
        random.seed()
        for name in modules & sys.modules.keys():
            for value in list(vars(sys.modules[name]).values()):
                if type(value) is np.random.Generator:
                    value.bit_generator.state = type(value.bit_generator)().state
                elif type(value) in (np.random.RandomState, random.Random):
                    value.seed()
    return model
