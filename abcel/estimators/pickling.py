"""Pickling estimators that hold the user's functions."""

from typing import Any

import cloudpickle
from sklearn.base import BaseEstimator


class HoldsFunctions(BaseEstimator):
    """An estimator that pickles even where its simulator is a lambda or a closure."""

    def __getstate__(self) -> dict[str, Any]:
        return {"state": cloudpickle.dumps(super().__getstate__())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(cloudpickle.loads(state["state"]))
