"""Running tasks on one core, many cores or a cluster, through joblib.

The model is pickled once. A worker keeps it under a token, and asks for it only when it has
not seen that token: at the start, or when it replaces a lost worker.
"""

import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import Any, Self

import cloudpickle
import joblib
import numpy as np

from abcel.exceptions import InputTypeError
from abcel.execution.shipping import pack, unpack

_WORTH_SENDING = 0.02  # seconds of work; a round trip through joblib takes about half that
_GROUP_SECONDS = 0.1  # ten round trips, so that little is lost to them
_MAX_GROUPS_PER_WORKER = 4  # evens out slow tasks
_held = threading.local()  # a copy for each thread, as a simulator may reuse its buffers


class Workers:
    """Applies ``function(model, *task)`` to tasks, in order. Use it as a context manager.

    With ``reseed``, every random generator inside the model, and the global ones, start afresh
    on each worker. Copies of a simulator that ignores ``rng`` would otherwise repeat one stream.
    """

    def __init__(self, model: Any, n_jobs: int | None, *, reseed: bool = False) -> None:
        self.model = model
        self.count = joblib.effective_n_jobs(n_jobs)
        self._n_jobs = n_jobs
        self._reseed = reseed
        self._token = uuid.uuid4().hex
        self._payload: bytes | None = None
        self._seconds: dict[Callable[..., Any], float] = {}  # for one unit of work
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        if self.count > 1:
            parallel = joblib.Parallel(self._n_jobs, batch_size=1, max_nbytes=None)
            self._parallel = self._stack.enter_context(parallel)
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def worth_sending(self, function: Callable[..., Any], units: int) -> bool:
        """Tell whether that many units of ``function`` are done sooner on the workers."""
        return self.count > 1 and self._seconds.get(function, np.inf) * units > _WORTH_SENDING

    def is_slow(self, *functions: Callable[..., Any]) -> bool:
        """Tell whether one unit of the first function ever timed is worth a trip to a worker."""
        timed = [self._seconds[function] for function in functions if function in self._seconds]
        return bool(timed) and timed[0] > _WORTH_SENDING

    def map(
        self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], units: int = 1
    ) -> list[Any]:
        """Run the tasks, each of which is about ``units`` units of work."""
        if not tasks:
            return []
        if self.worth_sending(function, len(tasks) * units):
            results, seconds = self._send(function, tasks, units)
        else:
            results, seconds = _run(self.model, function, tasks)
        self._seconds[function] = seconds / (len(tasks) * units)
        return results

    def _send(
        self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], units: int
    ) -> tuple[list[Any], float]:
        share = self._seconds.get(function, 0) * len(tasks) * units / self.count
        n_groups = self.count * int(np.clip(share / _GROUP_SECONDS, 1, _MAX_GROUPS_PER_WORKER))
        edges = np.linspace(0, len(tasks), min(n_groups, len(tasks)) + 1).astype(int)
        groups = [tasks[start:stop] for start, stop in pairwise(edges)]
        replies: list[Any] = [_NO_MODEL] * len(groups)
        for with_model in (False, True)[self._payload is None :]:
            payload = self._pickled() if with_model else None
            waiting = [i for i, reply in enumerate(replies) if reply == _NO_MODEL]
            if waiting:
                serve = joblib.delayed(_serve)
                calls = (serve(self._token, payload, function, groups[i]) for i in waiting)
                for i, reply in zip(waiting, self._parallel(calls), strict=True):
                    replies[i] = reply
        for i, reply in enumerate(replies):
            if reply == _CANNOT_SEND_ERROR:  # the same streams raise it again here
                replies[i] = _run(self.model, function, groups[i])
        return [result for reply in replies for result in reply[0]], sum(r[1] for r in replies)

    def _pickled(self) -> bytes:
        if self._payload is None:
            try:
                self._payload = pack(self.model, reseed=self._reseed)
            except Exception as error:
                raise InputTypeError(
                    f"The simulator, prior or summaries cannot be sent to workers: {error}. Open "
                    "files, locks and connections inside the simulator, or use n_jobs=1."
                ) from error
        return self._payload


_NO_MODEL = "no model"
_CANNOT_SEND_ERROR = "cannot send error"


def _run(
    model: Any, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
) -> tuple[list[Any], float]:
    start = time.perf_counter()
    with np.errstate(all="ignore"):  # NaN and overflow are counted as failed replicates
        return [function(model, *task) for task in tasks], time.perf_counter() - start


def _serve(
    token: str, payload: bytes | None, function: Callable[..., Any], tasks: Sequence[Any]
) -> Any:
    if getattr(_held, "token", None) != token:
        if payload is None:
            return _NO_MODEL
        _held.model, _held.token = unpack(payload), token
    try:
        return _run(_held.model, function, tasks)
    except Exception as error:
        try:
            intact = (
                cloudpickle.loads(cloudpickle.dumps(error)).__dict__.keys() == vars(error).keys()
            )
        except Exception:
            intact = False
        if intact:
            raise
        return _CANNOT_SEND_ERROR
