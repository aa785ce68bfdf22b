"""Worker processes, which answer no Ctrl-C and end with this one; and a long capture on them."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, suppress
from functools import cache
from multiprocessing.connection import Connection
from typing import Any, Self

import loky
import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS can be limited only once it is loaded)
from loky.backend.context import get_context
from threadpoolctl import threadpool_limits

from drivers.base.errors import InputError
from drivers.interrupts import interrupts_held
from testbed.phy.receiver.pipeline import Receiver
from testbed.phy.receiver.stream import Decoded, SegmentTask

_log = logging.getLogger(__name__)

MAX_WORKERS = 61  # Windows' limit for a process pool.
_MOST_BY_DEFAULT = 16  # Each takes some 150 MB.
_CHIPS_FOR_A_PROCESS = 1 << 20  # They take about as long to decode as it takes to start.
_CODED_COST = 6  # Such frames are dense, and take more rounds and the decoder.
_LARGEST_KEPT_BYTES = 30 << 20
_QUEUED = 2  # For each worker, so that it need not wait while this process decodes.

_receiver: Receiver  # A worker's own.


def checked_count(count: int | None) -> int | None:
    if count is not None and count not in range(1, MAX_WORKERS + 1):
        raise InputError(f"--workers {count!r} is out of range. Give 1 to {MAX_WORKERS}.")
    return None if count is None else int(count)


def default_count() -> int:
    return min(int(loky.cpu_count()), _MOST_BY_DEFAULT)


def start_worker(method: str) -> tuple[loky.ProcessPoolExecutor, Future[int]]:
    """An executor of its own, since a death fails all of an executor's tasks; and its first task.

    Args:
        method: With "spawn" it imports the user's script, and with "loky" it does not.
    """
    executor = loky.ProcessPoolExecutor(
        1, context=get_context(method), initializer=_initialise, initargs=_lifeline()[:1]
    )
    with interrupts_held(), _ctrl_c_blocked():  # A half-started process prints a traceback.
        return executor, executor.submit(os.getpid)


@cache
def _lifeline() -> tuple[Connection, Connection]:
    """A pipe that nobody writes to. It closes when this process ends, however that happens."""
    return multiprocessing.Pipe(duplex=False)


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """A process that starts now inherits that, so that only this one answers Ctrl-C."""
    if sys.platform == "win32":
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _initialise(lifeline: Connection) -> None:
    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr  # A plug-in's print must not spoil --json.
    threading.Thread(target=end_with_parent, daemon=True).start()
    one_thread()


def one_thread() -> threadpool_limits:
    """The matrices are small, so more BLAS threads only wait on one another."""
    keep_freed_memory()
    return threadpool_limits(limits=1)


@cache
def keep_freed_memory() -> None:
    """Fresh pages for each temporary array cost a tenth of the decoding time.

    glibc keeps up to twice the largest block that was ever freed: see ``M_MMAP_THRESHOLD`` in
    mallopt(3). This block is never touched, so it costs nothing elsewhere.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)


class SegmentWorkers:
    """This process and some more. It decodes a segment itself whenever they are not ready for one.

    Args:
        count: With this one. Fewer start if ``n_chips``, of all photodiodes, do not repay them.
    """

    def __init__(self, receiver: Receiver, count: int | None, n_chips: float) -> None:
        work = n_chips * (1 if receiver.frame.code == "none" else _CODED_COST)
        count = checked_count(count) or min(default_count(), int(work / _CHIPS_FOR_A_PROCESS))
        if not receiver.is_built_in or multiprocessing.current_process().daemon:
            count = 1
        self._receiver, self._n_more = receiver, max(count - 1, 0)
        self.most_ahead = 2 * _QUEUED * self._n_more
        self._queues: dict[loky.ProcessPoolExecutor, list[Future[Any]]] = {}

    def __enter__(self) -> Self:
        try:
            for _ in range(self._n_more):
                executor = start_worker("loky")[0]
                self._queues[executor] = [executor.submit(_adopt, self._receiver)] * _QUEUED
        except OSError as error:
            _log.warning("A worker process could not start (%s), so decoding takes longer.", error)
        return self

    def __exit__(self, *_: object) -> None:
        while self._queues:
            self._queues.popitem()[0].shutdown(kill_workers=True)

    def submit(self, task: SegmentTask) -> Callable[[], Decoded]:
        for queue in self._queues.values():
            queue[:] = [future for future in queue if not future.done()]
        for executor, queue in sorted(self._queues.items(), key=lambda each: len(each[1])):
            with suppress(BrokenExecutor):
                if len(queue) < _QUEUED:
                    queue.append(future := executor.submit(_decode, task))
                    return lambda: self._result(future, task)
        decoded = task(self._receiver)
        return lambda: decoded

    def _result(self, future: Future[Decoded], task: SegmentTask) -> Decoded:
        try:
            return future.result()
        except BrokenExecutor:
            _log.warning("A worker process died, perhaps for lack of memory. Its part is redone.")
            return task(self._receiver)


def _adopt(receiver: Receiver) -> None:
    global _receiver
    _receiver = receiver


def _decode(task: SegmentTask) -> Decoded:
    return task(_receiver)
