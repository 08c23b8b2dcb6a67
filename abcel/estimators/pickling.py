"""What the pickle of an estimator holds: a record of plain data, and a cache.

The record has a ``format``, and every later release reads it. The cache has the estimator's very
objects, and only the code that wrote it reads it. It shares the record's arrays.
"""

import hashlib
import io
import pickle
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
from sklearn.base import BaseEstimator

from abcel import former
from abcel.exceptions import StorageError

FORMAT = 1

State = dict[str, Any]


@cache
def code_digest() -> str:
    """Tell this code from any other, even of the same version."""
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(root.rglob("*.py")) or sorted(root.rglob("*.pyc")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class HoldsFunctions(BaseEstimator):
    """An estimator that pickles even where its simulator is a lambda or a closure."""

    def _to_record(self, state: State) -> State:
        """Put plain data in the place of internal objects."""
        return state

    def _from_record(self, record: State) -> State:
        """Invert ``_to_record``."""
        return record

    def _former_record(self, state: State) -> State:
        """Make a record from what ``former.read`` gives of a release up to 0.3."""
        return state

    def __getstate__(self) -> State:
        state, buffer = dict(super().__getstate__()), io.BytesIO()
        pickler = cloudpickle.Pickler(buffer)
        pickler.dump(self._to_record(dict(state)))
        pickler.dump(state)
        return {"format": FORMAT, "code": code_digest(), "record_and_cache": buffer.getvalue()}

    def __setstate__(self, state: State) -> None:
        if "format" not in state:
            record = self._former_record(former.read(state["state"]))
            kept = {k: own for k, own in record.items() if not isinstance(own, former.Remains)}
            state = self._from_record(kept)
        elif state["format"] > FORMAT:
            raise StorageError(
                f"This {type(self).__name__} was pickled by a later release of abcel, in format "
                f"{state['format']}; this one reads up to format {FORMAT}. Upgrade abcel."
            )
        else:
            reader = pickle.Unpickler(io.BytesIO(state["record_and_cache"]))
            record = reader.load()
            state = reader.load() if state["code"] == code_digest() else self._from_record(record)
        super().__setstate__(state)
