"""Independent tasks on local processes or a Dask cluster, whose number changes no result.

Every worker keeps to one BLAS thread: more would compete, and could round differently.
"""

import logging
import time
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import loky
import scipy.linalg  # noqa: F401  (its BLAS can be limited only once it is loaded)
from threadpoolctl import threadpool_limits

from drivers.base.errors import InputError, VlcError
from drivers.base.plugins import import_extra, is_object
from drivers.files.atomic import durably, sync_folder
from testbed.jobs.events import current_job
from testbed.jobs.points import PointTask, cause_of
from testbed.jobs.staging import StagedTask, check_versions
from testbed.link.workers import checked_count, default_count, start_worker
from testbed.store.schema import explained
from testbed.store.snapshots import versions

_log = logging.getLogger(__name__)

Item = TypeVar("Item")
Done = TypeVar("Done")

DASK_TIMEOUT_S = 10.0
_MOST_ON_A_CLUSTER = 128
_POLL_S = 0.25


class WorkerLostError(VlcError):
    """A worker died with its task."""


@dataclass(frozen=True)
class Finished(Generic[Done]):
    """A task that has its outcome already, and so takes no worker."""

    outcome: Done

    def __call__(self) -> Done:
        return self.outcome


@dataclass(eq=False)
class _Entry:
    """An item, from when its task is made until its outcome is handed over."""

    item: Any
    task: Callable[[], Any]
    n_attempts: int = 0


class WorkerPool(ABC):
    """Workers with one task each. One more is made ahead, so that none waits for the caller."""

    _n_attempts = 1

    def __init__(self, size: int | None) -> None:
        self._size = checked_count(size)

    def run(
        self,
        items: Sequence[Item],
        prepare: Callable[[Item], Callable[[], Done] | None],
        finish: Callable[[Item, Done | WorkerLostError], None],
        *,
        in_order: bool = False,
    ) -> None:
        """Run each item's task. An error, or cancelling the job, ends the workers.

        Args:
            prepare: Makes an item's task, while earlier ones run. With ``None``, this item and
                the rest are left out, and those under way are finished.
            finish: Takes each outcome. Both are called in this thread.
            in_order: Hold an outcome back until the earlier items are finished.
        """
        if n_workers := self.start(len(items)):
            try:
                self._run_on(n_workers, deque(items), prepare, finish, in_order)
            except BaseException:
                self.shutdown()  # Now, while the caller still holds the folder that they write to.
                raise
            return
        with threadpool_limits(limits=1):
            for item in items:
                current_job().check_cancelled()
                if (task := prepare(item)) is None:
                    return
                finish(item, task())

    def _run_on(
        self,
        n_workers: int,
        waiting: deque[Item],
        prepare: Callable[[Item], Callable[[], Done] | None],
        finish: Callable[[Item, Done | WorkerLostError], None],
        in_order: bool,
    ) -> None:
        free = list(range(n_workers))
        under_way: list[_Entry] = []
        running: dict[Future[Any], tuple[int, _Entry]] = {}
        while waiting or under_way:
            current_job().check_cancelled()
            for future in [future for future in running if future.done()]:
                slot, entry = running.pop(future)
                free.append(slot)
                outcome = self._outcome(slot, entry.task, future)
                if isinstance(outcome, WorkerLostError) and entry.n_attempts < self._n_attempts:
                    _log.warning("A worker died. Its task is tried once more.")
                else:
                    entry.task = Finished(outcome)
            busy = {entry for _, entry in running.values()}
            for entry in under_way:
                if free and entry not in busy and not isinstance(entry.task, Finished):
                    slot, entry.n_attempts = free.pop(), entry.n_attempts + 1
                    running[self._submit(slot, entry.task)] = slot, entry
            due = under_way[:1] if in_order else under_way
            if done := next((each for each in due if isinstance(each.task, Finished)), None):
                under_way.remove(done)
                finish(done.item, done.task())
            elif not waiting or len(under_way) > n_workers:
                self._wait(running)
            elif (task := prepare(waiting[0])) is not None:
                under_way.append(_Entry(waiting.popleft(), task))
            else:
                waiting.clear()

    @abstractmethod
    def start(self, n_tasks: int) -> int:
        """How many workers so many tasks get. With none, they run in this process."""

    @abstractmethod
    def shutdown(self) -> None: ...

    @abstractmethod
    def _submit(self, slot: int, task: Any) -> Future[Any]: ...

    @abstractmethod
    def _outcome(self, slot: int, task: Any, future: Future[Any]) -> Any:
        """The task's result, or a ``WorkerLostError``. The task's own error is raised."""

    def _wait(self, futures: Iterable[Future[Any]]) -> bool:
        """Whether one is done by now. It is short, since Ctrl-C ends no wait on Windows."""
        return bool(wait(futures, _POLL_S, FIRST_COMPLETED).done)


@contextmanager
def open_pool(
    workers: int | None,
    scheduler: str | None = None,
    plugins: Iterable[str] = (),
    *,
    beside_devices: bool = False,
) -> Iterator[WorkerPool]:
    """``workers=None`` is one for each core, or for each thread of the cluster.

    If an object is among the tasks' ``plugins``, they all run in this process.

    Args:
        beside_devices: This process drives devices meanwhile, so by default it keeps a core.
    """
    if (name := next(filter(is_object, plugins), None)) and (workers != 1 or scheduler):
        _log.warning(
            "%s is an object, which workers cannot have, so all runs in this process. To use "
            "them, save it in a file and name it as module:name.",
            name,
        )
        workers, scheduler = 1, None
    pool = (
        ProcessPool(workers, beside_devices) if scheduler is None else DaskPool(scheduler, workers)
    )
    try:
        yield pool
    finally:
        pool.shutdown()


class ProcessPool(WorkerPool):
    """Spawned processes, each an executor of its own: a death fails all of an executor's tasks."""

    _n_attempts = 2

    def __init__(self, size: int | None, beside_devices: bool = False) -> None:
        super().__init__(size)
        self._n_kept_cores = int(beside_devices and size is None)
        self._executors: dict[int, loky.ProcessPoolExecutor] = {}
        self._started: dict[int, Future[int]] = {}
        self._n_false_starts = 0

    def start(self, n_tasks: int) -> int:
        size = min(self._size or default_count(), n_tasks)
        return size - self._n_kept_cores if size > 1 else 0

    def shutdown(self) -> None:
        while self._executors:
            self._executors.popitem()[1].shutdown(kill_workers=True)

    def _submit(self, slot: int, task: Any) -> Future[Any]:
        with suppress(KeyError, BrokenExecutor):  # No process yet, or it has died.
            return cast(Future[Any], self._executors[slot].submit(_call, task))
        # With "spawn", a plug-in may be a function of the user's script.
        self._executors[slot], self._started[slot] = start_worker("spawn")
        return self._submit(slot, task)

    def _outcome(self, slot: int, task: Any, future: Future[Any]) -> Any:
        if not isinstance(future.exception(), BrokenExecutor):
            return future.result()
        self._n_false_starts += self._started[slot].exception() is not None
        if self._n_false_starts > 2:
            raise VlcError(
                "Worker processes die as they start. Use one worker. In a script, put the call "
                'under `if __name__ == "__main__":`.'
            )
        return WorkerLostError(
            "A worker process died, perhaps for lack of memory. Try fewer --workers."
        )


def _call(task: Callable[[], Done]) -> Done:
    try:
        return task()
    except (VlcError, MemoryError):
        raise
    except (Exception, SystemExit) as error:  # A plug-in's own class may not unpickle.
        raise VlcError(f"{type(error).__name__}: {error}") from error


class DaskPool(WorkerPool):
    """A Dask cluster, for ``PointTask``s. Dask places them, and moves them when a worker dies."""

    def __init__(self, address: str, size: int | None) -> None:
        super().__init__(size)
        if not address.strip():
            raise InputError("--scheduler is empty. Give an address such as tcp://host:8786.")
        self._address, self._dask = address, import_extra("distributed", "cluster")
        self._client: Any = None

    def start(self, n_tasks: int) -> int:
        if not n_tasks:
            return 0
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # We say what went wrong.
        n_threads = self._await_threads()
        with self._explained():
            self._client.run(check_versions, versions())
        return min(n_threads, self._size or _MOST_ON_A_CLUSTER, n_tasks)

    def shutdown(self) -> None:
        if self._client is not None:
            with suppress(Exception):  # The scheduler may have gone.
                self._client.close(timeout=2)

    def _submit(self, slot: int, task: PointTask) -> Future[Any]:
        staged = StagedTask.of(task)
        with self._explained(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return cast(Future[Any], self._client.get_executor(pure=False).submit(staged.run))

    def _outcome(self, slot: int, task: PointTask, future: Future[Any]) -> Any:
        with self._explained():
            if isinstance(future.exception(), self._dask.KilledWorker):
                return WorkerLostError("Its Dask workers died, perhaps for lack of memory.")
            result, files = future.result()
        for name, content in files.items():
            with explained(task.folder), durably(task.folder / Path(name).name) as file:
                file.write(content)
        sync_folder(task.folder)
        return result

    def _wait(self, futures: Iterable[Future[Any]]) -> bool:
        if not (is_done := super()._wait(futures)):
            self._await_threads()  # Dask would wait for ever for workers that have all gone.
        return is_done

    def _await_threads(self) -> int:
        end_s = time.monotonic() + DASK_TIMEOUT_S
        while time.monotonic() < end_s:
            current_job().check_cancelled()
            try:
                self._client = self._client or self._dask.Client(
                    self._address, timeout=DASK_TIMEOUT_S / 2, set_as_default=False
                )
                if threads := self._client.nthreads(callback_timeout=DASK_TIMEOUT_S):
                    return int(sum(threads.values()))
            except Exception as error:
                raise VlcError(
                    f"The Dask scheduler at {self._address} does not answer "
                    f"({cause_of(error):.200}). Check the address that `dask scheduler` printed, "
                    "or leave out --scheduler."
                ) from error
            time.sleep(_POLL_S)
        raise VlcError(
            f"The Dask scheduler at {self._address} has no workers. Start some with "
            f"`dask worker {self._address}`, then run the same command again."
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except VlcError:
            raise
        except Exception as error:
            self._await_threads()
            raise VlcError(
                f"A Dask worker failed: {cause_of(error):.300}. It needs free disk space, and it "
                "and the scheduler need the same vlc-testbed and Dask as here."
            ) from error
