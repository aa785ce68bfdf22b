"""The job's process. It runs one job at a time in its main thread, where signals reach it.

When the server's pipe closes, for whatever reason, the job is cancelled and the process ends.
"""

import logging
import queue
import signal
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from drivers.base.errors import VlcError
from drivers.base.plugins import OUR_PACKAGES
from drivers.interrupts import Terminated, endings_raised
from drivers.process import take_pipes
from testbed.jobs.events import BenchClosed, BenchOpening, Event, Job, Planned, Progressed
from testbed.jobs.live_view.job import ChangeJudged, Controls, live
from testbed.jobs.live_view.picture import LivePicture
from testbed.jobs.progress import PointStored
from testbed.panel.actions import ACTIONS, Block, Sweep
from testbed.panel.confinement import Confinement
from testbed.panel.draft import Draft
from testbed.panel.runs import curves_of
from testbed.panel.wire import Message, Wire
from testbed.report.names import link_and_size

_MOST_BACKLOG = 20  # Lines that a suspended server has not read. Past that, pictures are dropped.
_CURVES_SHARE = 0.1  # Of a sweep's time, at most.


def serve() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's & would have it ignored.
    worker = _Worker(Wire(*take_pipes()))
    worker.wire.listen(worker.on_message)
    for name in OUR_PACKAGES:
        logging.getLogger(name).addHandler(worker)
        logging.getLogger(name).setLevel(logging.INFO)
    worker.wire.send("ready")
    while task := worker.tasks.get():
        task.run()


class _Worker(logging.Handler):
    def __init__(self, wire: Wire) -> None:
        super().__init__()
        self.wire = wire
        self.tasks: queue.SimpleQueue[_Task | None] = queue.SimpleQueue()
        self._task: _Task | None = None

    def emit(self, record: logging.LogRecord) -> None:
        self.wire.send("note", text=record.getMessage(), warns=record.levelno >= logging.WARNING)

    def on_message(self, message: Message | None) -> None:
        if message is None:
            self.tasks.put(None)
            if self._task:
                self._task.is_orphan = True
                self._task.job.cancel()
        elif message["kind"] == "start":
            self._task = _Task(message, self.wire)
            self.tasks.put(self._task)
        elif self._task:
            self._task.take(message)


class _Task:
    """One job, and its front."""

    def __init__(self, order: Message, wire: Wire) -> None:
        self._order, self._wire, self._controls = order, wire, Controls()
        self._answers: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._draft = _draft(order["draft"])
        self._folder: Path | None = None
        self._curves_due_s = 0.0
        self.job, self.is_orphan = Job(self._on_event, self._ask), False

    def take(self, message: Message) -> None:
        """In the pipe's thread."""
        match message["kind"]:
            case "cancel":
                self.job.cancel()
            case "answer":
                self._answers.put(None)
            case "forget-best":
                self._controls.forget_best.set()
            case "change":
                try:
                    self._controls.changes.put(_draft(message["draft"]).bench)
                except VlcError as error:
                    self._wire.send("judged", refusal=str(error))

    def run(self) -> None:
        blocks, text = [], ""
        try:
            with endings_raised(), self.job:
                self.job.check_cancelled()
                status, blocks = "done", self._work()
        except KeyboardInterrupt:
            status = "cancelled"
        except Terminated as error:
            status, text = "cancelled", str(error)
        except VlcError as error:
            status, text = "failed", str(error)
        except Exception as error:  # noqa: BLE001
            traceback.print_exc()
            status, text = "failed", f"{type(error).__name__}: {error}. See the panel's terminal."
        if self.is_orphan and text:  # Nobody else is left to say that an LED may be on.
            print(f"Error: {text}", file=sys.stderr)
        elif self._folder:
            self._send_curves(self._folder)
        self._wire.send("ended", status=status, text=text, blocks=blocks)

    def _work(self) -> list[Block]:
        draft = self._draft
        if self._order["action"] == "live":
            live(draft.bench, self._controls, draft.via)
            return []
        action = ACTIONS[self._order["action"]].from_texts(self._order["options"])
        action.check(draft)  # Again, since the files may have changed.
        if isinstance(action, Sweep):
            self._folder = Path(action.out)
        return action.run(draft)

    def _on_event(self, event: Event) -> None:
        wire = self._wire
        match event:
            case BenchOpening():
                edits = self._draft.rewiring(event.bench) if event.bench else {}
                wire.send("opening", has_hardware=event.has_hardware, rewiring=edits)
            case Planned():
                wire.send("planned")
            case BenchClosed():
                wire.send("closed", is_off=event.is_off, is_read_back=event.is_read_back)
            case ChangeJudged():
                wire.send("judged", refusal=event.refusal)
            case Progressed() if wire.backlog < _MOST_BACKLOG:
                wire.send("progress", share=float(event.share))
            case LivePicture() if wire.backlog < _MOST_BACKLOG:
                picture = {key: value for key, value in vars(event).items() if key != "frame"}
                wire.send("picture", picture=picture | {"title": link_and_size(event.frame)})
            case PointStored() if self._folder and time.monotonic() >= self._curves_due_s:
                self._send_curves(self._folder)

    def _send_curves(self, folder: Path) -> None:
        start_s = time.monotonic()
        with suppress(VlcError):  # Nothing is stored yet.
            if (curves := curves_of(folder))["n_points"]:
                self._wire.send("curves", curves=curves)
        if self._curves_due_s:  # The first time also loads the report's code.
            start_s += (time.monotonic() - start_s) / _CURVES_SHARE
        self._curves_due_s = start_s

    def _ask(self, question: str) -> None:
        if self._folder:
            self._send_curves(self._folder)
        self._wire.send("question", text=question)
        while True:
            with suppress(queue.Empty):  # On Windows no signal ends a wait without a limit.
                return self._answers.get(timeout=0.1)


def _draft(values: dict[str, Any]) -> Draft:
    return Draft(Confinement(**values.pop("confinement")), **values)
