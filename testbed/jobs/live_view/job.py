"""The live view from end to end: one open bench, a picture after another, and changes between."""

import queue
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any, Self

from drivers.base.errors import BackendError, InputError, led_may_be_on
from drivers.safety.hold import one_hold
from testbed.bench.assemble import backend_identity
from testbed.bench.load import resolve
from testbed.bench.model import Bench
from testbed.jobs.events import Event, emit
from testbed.jobs.live_view.feeds import AHEAD_S, Feed, StreamFeed
from testbed.jobs.live_view.picture import LivePicture, Painter
from testbed.jobs.session import Session, announced
from testbed.link.preparation import checked_receiver, said_once

_INTERVAL_S = 0.3  # Between pictures, at the least, so that they leave the browser some time.


@dataclass(frozen=True)
class ChangeJudged(Event):
    """The link now runs on the bench that was asked for, or else goes on as it was, and why."""

    refusal: str | None


class Controls:
    """How any thread reaches a live view. Each change gets one ``ChangeJudged``, in order."""

    def __init__(self) -> None:
        self.changes: queue.SimpleQueue[Bench] = queue.SimpleQueue()
        self.forget_best = threading.Event()


@one_hold()
@said_once()
def live(bench: Bench, controls: Controls, via: str | None = None) -> None:
    """Emit a ``LivePicture`` a few times a second, until the job is cancelled."""
    painter = Painter()
    with _RunningLink(painter, via) as link:
        emit(link.start(bench))
        due_s = 0.0
        while True:
            if controls.forget_best.is_set():
                controls.forget_best.clear()
                painter.forget_best()
            if (wanted := _change_before(due_s, controls)) is None:
                due_s = time.monotonic() + _INTERVAL_S
                emit(link.picture())
                continue
            try:
                picture, refusal = link.start(wanted), None
                bench = wanted
            except InputError as error:
                if led_may_be_on(error):
                    raise
                picture, refusal = link.start(bench), str(error)
            emit(ChangeJudged(refusal))
            emit(picture)


def _change_before(due_s: float, controls: Controls) -> Bench | None:
    try:
        return controls.changes.get(timeout=max(due_s - time.monotonic(), 0))
    except queue.Empty:
        return None


class _RunningLink:
    """The open bench. It stays open through a change, unless that needs other devices."""

    def __init__(self, painter: Painter, via: str | None) -> None:
        self._painter, self._via = painter, via
        self._bench_open, self._playing = ExitStack(), ExitStack()
        self._open: tuple[str, Session] | None = None
        self._devices = ""
        self._feed: Feed | None = None
        self._pictures: Iterator[LivePicture | None] = iter(())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._open = None
        try:
            self._playing.close()
        finally:
            self._bench_open.__exit__(*error)

    def start(self, bench: Bench) -> LivePicture:
        """Play this bench from now on. Some of its limits show only with the first waveform."""
        bench = resolve(bench, reference=False)
        session, receiver = Session.checked(bench, self._via), checked_receiver(bench)
        identity = backend_identity(bench, self._via)
        is_open = self._open is not None and self._open[0] == identity
        if not (is_open and self._feed and self._feed.follows(bench, session.request)):
            self._restart(session, identity)
        self._pictures = (self._painter.picture(each, receiver) for each in self._snapshots)
        self._painter.note_change()
        try:
            return self.picture()
        except InputError:
            self._feed = None  # Its snapshots may have ended with the error.
            raise

    def _restart(self, session: Session, identity: str) -> None:
        self._feed = None
        self._playing.close()
        if self._open is None or self._open[0] != identity:
            self.__exit__(None, None, None)
            self._bench_open.enter_context(session.open())
            self._open = identity, session
        backend = self._open[1].backend
        plan = backend.plan(replace(session.request, ahead_s=AHEAD_S))
        if plan.description != self._devices:
            self._devices = announced(plan).description
        self._feed = (StreamFeed if backend.can_stream else Feed)(session.bench, backend, plan)
        self._snapshots = self._playing.enter_context(closing(self._feed.snapshots()))

    def picture(self) -> LivePicture:
        if picture := next(filter(None, self._pictures), None):
            return picture
        raise BackendError("The stream has ended. Check the device, and start again.")
