"""Calling a simulator in another process, so that a call can be stopped, and a crash survived."""

import contextlib
import json
import math
import os
import pickle
import subprocess
import sys
import threading
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cloudpickle

from abcel.exceptions import SimulatorError
from abcel.execution import state, supervisor
from abcel.execution.reach import Reach
from abcel.execution.shipping import pack
from abcel.randomness import get_state, set_state

_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from abcel.execution.supervisor import serve; serve()"
)
_CLOSING_SECONDS = 10.0  # for a supervisor to kill its child and end
_SPARE_SECONDS = 2.0  # for a busy machine
_UNKNOWN_SECONDS = 600.0  # allowed for a call where all so far were made on a cluster

# The supervisors of this process, by the token of their guard. Each thread takes an idle one.
_lock = threading.Lock()
_running: dict[str, list[subprocess.Popen[bytes]]] = defaultdict(list)
_idle: dict[str, list[subprocess.Popen[bytes]]] = defaultdict(list)
_depth: Counter[str] = Counter()
_longest: dict[str, float] = defaultdict(float)  # seconds of a call that gave data


class Guard:
    """Stands for the processes of one simulator. Copies of it in other threads share them.

    Attributes
    ----------
    limits : mapping
        Environment variables that limit the threads of each process.
    """

    limits: Mapping[str, str] = {}

    def __init__(self, timeout: float | None) -> None:
        self.timeout = timeout
        self.token = uuid.uuid4().hex

    @property
    def patience(self) -> float:
        """Ample seconds for any of the calls that have given data."""
        return 1.5 * _longest.get(self.token, _UNKNOWN_SECONDS) + _SPARE_SECONDS

    def call(
        self, function: Callable[..., Any], catch: tuple[type, ...], arguments: dict[str, Any]
    ) -> tuple[str, Any]:
        """Return how the call ended, and its result or its error; None for one in ``catch``."""
        message = cloudpickle.dumps(arguments)
        for _ in range(2):  # an idle supervisor may have ended
            with _lock:
                process = _idle[self.token].pop() if _idle[self.token] else None
            process = process or self._start(function, catch, arguments)
            began = time.perf_counter()
            try:
                outcome, result, rng = pickle.loads(_exchange(process, message))
            except (EOFError, OSError):
                if process.stdin is not None and process.stdin.closed:
                    raise InterruptedError("The fit has ended.") from None
                continue
            with _lock:
                _idle[self.token].append(process)
                if outcome == supervisor.DONE:
                    _longest[self.token] = max(_longest[self.token], time.perf_counter() - began)
            if rng is not None:  # the next call may go on with the same stream
                set_state(arguments["rng"], get_state(rng))
            else:
                arguments["rng"].bit_generator.advance(2**64)
            return outcome, result
        return supervisor.CRASHED, None

    def _start(
        self, function: Callable[..., Any], catch: tuple[type, ...], arguments: dict[str, Any]
    ) -> Any:
        given = [value for name, value in arguments.items() if name != "rng"]  # may hold code
        payload = pack(function, (function, catch, given), reseed=True)
        held = pickle.dumps(state.capture(Reach(function, given)))
        process = subprocess.Popen(
            [sys.executable, "-c", _START, json.dumps([str(path) for path in sys.path])],
            bufsize=0,
            env={**os.environ, **self.limits},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the fit to handle
        )
        with _lock:
            _running[self.token].append(process)
        try:
            _exchange(process, pickle.dumps((self.timeout or math.inf, (payload, held))))
        except (EOFError, OSError):
            raise SimulatorError(
                "The simulator could not be loaded in a process of its own, which timeout needs; "
                "the cause is printed above. Put it in a module that Python can import."
            ) from None
        return process

    @contextlib.contextmanager
    def kept(self) -> Iterator[bool]:
        """Keep the processes for the block, and end them after the outermost such block.

        It yields whether this is that block.
        """
        with _lock:
            _depth[self.token] += 1
            outermost = _depth[self.token] == 1
        try:
            yield outermost
        finally:
            with _lock:
                _depth[self.token] -= 1
                last = not _depth[self.token] and _depth.pop(self.token) is not None
            if last:
                close(self.token)


def _exchange(process: Any, message: bytes) -> bytes:
    try:
        supervisor.send(process.stdin, message)
        return supervisor.receive(process.stdout)
    except ValueError:  # another thread has closed it
        raise EOFError from None


def close(token: str) -> None:
    """End a guard's processes here."""
    with _lock:
        processes = _running.pop(token, [])
        _idle.pop(token, None)
        _longest.pop(token, None)
    for process in processes:
        process.stdin.close()  # type: ignore[union-attr]
    for process in processes:
        try:
            process.wait(_CLOSING_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
        process.stdout.close()  # type: ignore[union-attr]
