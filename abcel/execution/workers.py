"""Running tasks on one core, many cores or a cluster, through joblib.

The model is pickled once. A worker keeps it under a token, and asks for it only when it has
not seen that token: at the start, or when it replaces a lost worker.
"""

import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from itertools import pairwise
from typing import Any, Self

import cloudpickle
import joblib
import numpy as np

from abcel.exceptions import ABCelWarning, SimulatorError
from abcel.execution import agreement, guard
from abcel.execution.shipping import pack, unpack

_WORTH_SENDING = 0.02  # seconds of work; a round trip through joblib takes about half that
_GROUP_SECONDS = 0.1  # ten round trips, so that little is lost to them, or to a kill
_STREAM_SECONDS = 0.5  # of a group in a stream: Dask spends 15 ms on each, and a kill may lose it
_MAX_GROUPS_PER_WORKER = 4  # evens out slow tasks
_NO_MODEL = "no model"
_CANNOT_SEND_ERROR = "cannot send error"
_held = threading.local()  # a copy for each thread, as a simulator may reuse its buffers

Task = tuple[Any, ...]


class Workers:
    """Applies ``function(model, *task)`` to tasks. Use it as a context manager.

    The model is a ``Simulator``, or has one as its ``source``. Unless that is reproducible, every
    random generator in the model, and the global ones, start afresh on each worker, where they
    would otherwise repeat one stream. With ``check``, a worker must first repeat its references.
    With ``survive``, a worker's crash gives it a guard, and the tasks that were lost are run again.
    """

    def __init__(
        self, model: Any, n_jobs: int | None, *, check: bool = True, survive: bool = True
    ) -> None:
        self.model, self.simulator = model, getattr(model, "source", model)
        self.count = 1 if _is_worker() else joblib.effective_n_jobs(n_jobs)
        self.warnings: list[ABCelWarning] = []
        self._n_jobs, self._survive = n_jobs, survive
        self._seconds: dict[Callable[..., Any], float] = {}  # for one unit of work
        self._stack = ExitStack()
        self._checked = not (check and self.simulator.references)

    def __enter__(self) -> Self:
        self._open()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def _open(self) -> None:
        self._token = uuid.uuid4().hex
        self._payload: bytes | None = None
        self._pools: dict[str, joblib.Parallel] = {}
        self._backend = None
        if (own := self.simulator.guard) is not None:
            client = getattr(joblib.parallel.get_active_backend()[0], "client", None)
            if client is None:  # the guard's processes are the workers, and threads drive them
                self._backend = "threading"
            elif self.count > 1:
                self._stack.callback(client.run, guard.close, own.token, on_error="ignore")
            self._stack.enter_context(own.kept())

    def _pool(self, kind: str) -> joblib.Parallel:
        if kind not in self._pools:
            pool = joblib.Parallel(
                self.count if self._backend else self._n_jobs,
                self._backend,
                kind,
                batch_size=1,
                max_nbytes=None,
            )
            # One that streams is not kept open, since joblib's cannot be left midway then.
            self._pools[kind] = self._stack.enter_context(pool) if kind == "list" else pool
        return self._pools[kind]

    def worth_sending(self, function: Callable[..., Any], units: int) -> bool:
        """Tell whether that many units of ``function`` are done sooner on the workers."""
        return self.count > 1 and self._seconds.get(function, np.inf) * units > _WORTH_SENDING

    def is_slow(self, *functions: Callable[..., Any]) -> bool:
        """Tell whether one unit of the first function ever timed is worth a trip to a worker."""
        timed = [self._seconds[function] for function in functions if function in self._seconds]
        return bool(timed) and timed[0] > _WORTH_SENDING

    def check(self) -> None:
        """Make sure, once, that a worker simulates what this process does."""
        if not self._checked:
            self._checked = True
            (found,) = self.send(agreement.repeat, [(self.simulator.references,)])
            self.warnings += agreement.compare(self.simulator, found)

    def map(self, function: Callable[..., Any], tasks: Sequence[Task], units: int = 1) -> list[Any]:
        """Run the tasks, each of which is about ``units`` units of work, and keep their order."""
        if not tasks:
            return []
        if self.worth_sending(function, len(tasks) * units):
            self.check()
            return self.send(function, tasks, units)
        results, seconds = _run(self.model, function, tasks)
        self._seconds[function] = seconds / (len(tasks) * units)
        return results

    def send(
        self, function: Callable[..., Any], tasks: Sequence[Task], units: int = 1
    ) -> list[Any]:
        """As ``map``, but on the workers however quick the tasks are."""
        share = self._seconds.get(function, 0) * len(tasks) * units / self.count
        n_groups = self.count * int(np.clip(share / _GROUP_SECONDS, 1, _MAX_GROUPS_PER_WORKER))
        edges = np.linspace(0, len(tasks), min(n_groups, len(tasks)) + 1).astype(int).tolist()
        results: dict[int, Any] = {}
        waiting = list(range(len(tasks)))

        def groups(rows: list[int]) -> Iterator[list[int]]:
            return (own for a, b in pairwise(edges) if (own := rows[a:b]))

        for done in self._spread(function, tasks, waiting, groups, "list", units):
            results |= done
        return [results[i] for i in range(len(tasks))]

    def stream(
        self, function: Callable[..., Any], tasks: Sequence[Task]
    ) -> Iterator[dict[int, Any]]:
        """Yield the results by their position, as they come. A free worker takes the next tasks."""
        if not self.worth_sending(function, len(tasks)):
            yield from self._stream_here(function, tasks)
            return
        self.check()

        def groups(rows: list[int]) -> Iterator[list[int]]:
            start = 0
            while start < len(rows):
                fitting = _STREAM_SECONDS / self._seconds.get(function, np.inf)
                size = max(int(min(fitting, (len(rows) - start) / 2 / self.count)), 1)
                yield rows[start : start + size]
                start += size

        waiting = list(range(len(tasks)))
        yield from self._spread(function, tasks, waiting, groups, "generator_unordered", 1)

    def _stream_here(
        self, function: Callable[..., Any], tasks: Sequence[Task]
    ) -> Iterator[dict[int, Any]]:
        done: dict[int, Any] = {}
        began = time.perf_counter()
        for i, task in enumerate(tasks):
            try:
                with np.errstate(all="ignore"):
                    done[i] = function(self.model, *task)
            except BaseException:
                yield done
                raise
            if (seconds := time.perf_counter() - began) > _GROUP_SECONDS or i == len(tasks) - 1:
                self._seconds[function] = seconds / len(done)
                yield done
                done, began = {}, time.perf_counter()

    def _spread(
        self,
        function: Callable[..., Any],
        tasks: Sequence[Task],
        waiting: list[int],
        groups: Callable[[list[int]], Iterator[list[int]]],
        kind: str,
        units: int,
    ) -> Iterator[dict[int, Any]]:
        """Run the tasks in groups; again those that met a new worker, or one that crashed."""
        left, with_model = set(waiting), self._payload is None
        for _ in range(3):
            if self._payload is None:
                self._payload = pack(self.model, reseed=not self.simulator.reproducible)
            payload, serve = self._payload if with_model else None, joblib.delayed(_serve)
            calls = (
                serve(self._token, payload, function, {i: tasks[i] for i in rows})
                for rows in groups(sorted(left))
            )
            replies: Any = ()
            try:
                for rows, reply in (replies := self._pool(kind)(calls)):
                    if reply == _CANNOT_SEND_ERROR:  # the same streams raise it again here
                        reply = _run(self.model, function, [tasks[i] for i in rows])
                    if reply != _NO_MODEL:
                        left -= set(rows)
                        self._time(function, reply[1] / (len(rows) * units))
                        yield dict(zip(rows, reply[0], strict=True))
            except Exception as error:
                self._recover(error)
            finally:
                with warnings.catch_warnings():  # that unfinished tasks were cancelled
                    warnings.simplefilter("ignore")
                    getattr(replies, "close", tuple)()
            if not left:
                return
            with_model = True
        raise SimulatorError("The workers keep dying. Check their memory, or use n_jobs=1.")

    def _time(self, function: Callable[..., Any], seconds: float) -> None:
        """Follow the time of a unit, without being thrown by one slow or quick task."""
        old = self._seconds.get(function, seconds)
        self._seconds[function] = max(old + (seconds - old) / 4, 1e-9)

    def _recover(self, error: Exception) -> None:
        """After a crash, give the simulator a guard, so that the next costs one simulation."""
        killed = getattr(sys.modules.get("distributed"), "KilledWorker", BrokenExecutor)
        if not isinstance(error, (BrokenExecutor, killed)):
            raise error
        if not self._survive:
            raise SimulatorError(
                "A worker process died, perhaps in the simulator. Use RecycledABCel with a "
                "timeout, which counts a crash as a failed simulation."
            ) from error
        self.simulator.guard = self.simulator.guard or guard.Guard(None)
        self._stack.close()
        self._open()


def _is_worker() -> bool:
    """Tell whether this is itself a worker's task, which must not wait for other workers."""
    distributed = sys.modules.get("distributed.worker")
    in_dask = hasattr(getattr(distributed, "thread_state", None), "execution_state")
    return in_dask or getattr(_held, "busy", False)


def _run(
    model: Any, function: Callable[..., Any], tasks: Sequence[Task]
) -> tuple[list[Any], float]:
    start = time.perf_counter()
    with np.errstate(all="ignore"):  # NaN and overflow are counted as failed replicates
        return [function(model, *task) for task in tasks], time.perf_counter() - start


def _serve(
    token: str, payload: bytes | None, function: Callable[..., Any], tasks: dict[int, Task]
) -> tuple[list[int], Any]:
    rows = list(tasks)
    if getattr(_held, "token", None) != token:
        if payload is None:
            return rows, _NO_MODEL
        _held.model, _held.token = unpack(payload), token
    _held.busy = True
    try:
        return rows, _run(_held.model, function, list(tasks.values()))
    except Exception as error:
        try:
            intact = (
                cloudpickle.loads(cloudpickle.dumps(error)).__dict__.keys() == vars(error).keys()
            )
        except Exception:
            intact = False
        if intact:
            raise
        return rows, _CANNOT_SEND_ERROR
    finally:
        _held.busy = False
