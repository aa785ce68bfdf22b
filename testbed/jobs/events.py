"""How a job talks to its front, be that the terminal, a browser or a script.

A job calls ``emit`` and ``ask_user``, and logs its notes and warnings. The front runs it inside
``with Job(on_event, ask)``. Outside any, events go nowhere and questions go to the terminal.
"""

import logging
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self, TypeAlias

from drivers.base.progress import OnProgress
from drivers.interrupts import signal_main_thread
from drivers.terminal import ask_at_terminal

if TYPE_CHECKING:
    from drivers.backend import Plan
    from testbed.bench.model import Bench
    from testbed.link.score import ScoredFrame

_log = logging.getLogger(__name__)

Ask: TypeAlias = Callable[[str], object]
"""Is given a request, and returns once it is met. Raises ``EOFError`` if nobody can answer."""


class Event:
    """Something that happened in a job. Each kind is a frozen dataclass, which holds no device."""


@dataclass(frozen=True)
class Progressed(Event):
    """The share of the work that is done, from 0 to 1."""

    share: float


@dataclass(frozen=True)
class Planned(Event):
    """The devices are connected, and about to play."""

    plan: "Plan"


@dataclass(frozen=True)
class FrameScored(Event):
    """One frame was decoded and compared with what was sent."""

    frame: "ScoredFrame"


@dataclass(frozen=True)
class BenchOpening(Event):
    """The devices are about to be opened. An LED may be on from now until ``BenchClosed``."""

    has_hardware: bool
    bench: "Bench | None" = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class BenchClosed(Event):
    """The devices are released.

    Attributes:
        is_off: Switching off succeeded without a warning.
        is_read_back: Moreover, every source of every LED was reached, and said that it is off.
    """

    is_off: bool
    is_read_back: bool = field(default=False, compare=False)


@dataclass(eq=False)
class Job:
    """A front's hold on the work that runs inside its ``with`` block, in that thread."""

    on_event: Callable[[Event], object] = lambda _: None
    ask: Ask = ask_at_terminal
    _cancelled: threading.Event = field(default_factory=threading.Event)

    def __post_init__(self) -> None:
        self._is_in_main_thread = False
        self._lock = threading.Lock()  # So that no interrupt is sent once the block has ended.

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        self._is_in_main_thread = threading.current_thread() is threading.main_thread()
        return self

    def __exit__(self, *error: object) -> None:
        try:
            with self._lock:
                self._is_in_main_thread = False
        finally:
            _current.reset(self._token)

    def cancel(self) -> None:
        """End the work as Ctrl-C does, with ``KeyboardInterrupt``. Any thread may call it.

        Work in the main thread is interrupted where it stands, and any other at its next event.
        """
        with self._lock:
            is_first = not self._cancelled.is_set()  # A second would interrupt the clean-up.
            self._cancelled.set()
            if is_first and self._is_in_main_thread:
                signal_main_thread(signal.SIGINT)

    @property
    def is_cancelled(self) -> bool:
        return self._cancelled.is_set()

    def check_cancelled(self) -> None:
        if self.is_cancelled:
            raise KeyboardInterrupt

    def emit(self, event: Event) -> None:
        self.on_event(event)
        self.check_cancelled()


_current: ContextVar[Job] = ContextVar("job")


def current_job() -> Job:
    """A thread that a job starts does not inherit it, so hand this over."""
    return _current.get(None) or Job()


def emit(event: Event) -> None:
    current_job().emit(event)


def report_progress(share: float) -> None:
    emit(Progressed(share))


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        _log.warning("%s", warning)


def ask_user(question: str) -> None:
    """Wait until the user has done something by hand. Switch the outputs off first."""
    job = current_job()
    job.check_cancelled()
    job.ask(question)
    job.check_cancelled()


@contextmanager
def callbacks(progress: OnProgress | None = None, ask: Ask = ask_user) -> Iterator[None]:
    """Serve a public function's ``progress=`` and ``ask=``, inside whatever job is running."""
    outer = current_job()

    def on_event(event: Event) -> None:
        outer.on_event(event)
        if progress and isinstance(event, Progressed):
            progress(event.share)

    with replace(outer, on_event=on_event, ask=outer.ask if ask is ask_user else ask):
        yield


@contextmanager
def step(start: float, end: float) -> Iterator[None]:
    """The block's own progress from 0 to 1 is the job's from ``start`` to ``end``."""
    outer = current_job()

    def on_event(event: Event) -> None:
        if isinstance(event, Progressed):
            event = Progressed(start + event.share * (end - start))
        outer.on_event(event)

    with replace(outer, on_event=on_event):
        yield
