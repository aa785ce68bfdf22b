"""How every command talks: results on standard output, all else on standard error."""

import errno
import json
import logging
import os
import sys
import textwrap
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from functools import wraps
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import typer

from drivers.base.errors import InputError, VlcError
from drivers.files.atomic import check_writable
from drivers.instruments.connection import TRAFFIC
from drivers.interrupts import Terminated, endings_raised
from drivers.terminal import ask_at_terminal
from testbed.cli import options
from testbed.jobs.events import Event, Job, Progressed

if TYPE_CHECKING:
    from testbed.bench.model import Bench
    from testbed.report.look import Look

ON_A_BENCH = ("assignments", "seed", "via", "as_json")
WITH_DEVICES = (*ON_A_BENCH, "trace")
DRAWING = ("styles", "labels")
_LOGGERS = ("testbed", "sim_backend", "calibration", "drivers")
_WIDTH = 100


@dataclass(kw_only=True)
class Call:
    """One call of a command: its shared options, and the standard output for its one result."""

    assignments: options.Assignments = None
    seed: options.Seed = None
    via: options.Via = None
    trace: options.Trace = None
    styles: options.Styles = None
    labels: options.Labels = None
    as_json: options.AsJson = False
    debug: options.Debug = False

    def __post_init__(self) -> None:
        self.stdout = sys.stdout
        self._has_shown = False

    def bench(self, name: str) -> "Bench":
        """With ``--set`` applied."""
        from testbed.bench.load import load_bench

        return load_bench(name, options.overrides(self.assignments))

    def look(self, curves: Mapping[str, Any] | None = None) -> "Look":
        """From ``--style`` and ``--label``."""
        from testbed.report.look import Look

        if odd := [label for label in self.labels or () if "=" not in label[1:]]:
            raise InputError(f'--label {odd[0]} lacks its new words. Write --label "BER=Errors".')
        return Look(self.styles, dict(label.split("=", 1) for label in self.labels or ()), curves)

    def look_if(self, draws: object, advice: str) -> "Look | None":
        if not draws and (self.styles or self.labels):
            raise InputError(f"--style and --label are for a figure, and none is drawn. {advice}")
        return self.look() if draws else None

    def show(self, values: Mapping[str, Any], summary: str) -> None:
        """The command's one result, in the form that was asked for."""
        text = json.dumps(values, allow_nan=False) if self.as_json else summary
        print_line(text, self.stdout)
        self._has_shown = True

    def fail(self, message: str, status: int) -> typer.Exit:
        with suppress(VlcError):  # The status still tells.
            print_line(message, sys.stderr)
            if self.as_json and not self._has_shown:
                self.show({"error": message.removeprefix("Error: ")}, "")
        return typer.Exit(status)


def paragraph(text: str, heading: str = "") -> str:
    """Wrapped, with its further lines as far in as the ``heading`` is long."""
    indent = " " * len(heading)
    return textwrap.fill(
        text, _WIDTH, initial_indent=heading, subsequent_indent=indent, break_on_hyphens=False
    )


def print_line(text: str, stream: TextIO) -> bool:
    """False if the reader, such as `head`, has all that it wants and has gone."""
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        discard(stream)
        if error.errno in (errno.EPIPE, errno.EINVAL):  # The second is Windows' word for it.
            return False
        raise unwritten(error) from error
    return True


def discard(stream: TextIO) -> None:
    """Python would try to write the rest again as it exits, and complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def unwritten(error: OSError) -> VlcError:
    return VlcError(
        f"Could not write to standard output: {error.strerror}. Free some space, or send it "
        "elsewhere. Files that the command has written are kept."
    )


class _ToStandardError(logging.Handler):
    """Prints to ``sys.stderr`` as it is at that moment, since a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # A terminal that has gone must not stop the shutdown.
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def command(*shared: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add these of ``Call``'s options to a function's own. It takes the ``Call`` first."""

    def decorate(work: Callable[..., None]) -> Callable[..., None]:
        @wraps(work)
        def invoke(**given: Any) -> None:
            call = Call(**{name: given.pop(name) for name in (*shared, "debug")})
            with _reporting(call):
                work(call, **given)

        _, *own = signature(work).parameters.values()
        added = [signature(Call).parameters[name] for name in (*shared, "debug")]
        invoke.__signature__ = Signature([*own, *added])  # type: ignore[attr-defined]
        return invoke

    return decorate


@contextmanager
def _reporting(call: Call) -> Iterator[None]:
    """Turn whatever ends a command into one message and its exit status."""
    try:
        with ExitStack() as stack:
            stack.enter_context(endings_raised())
            stack.enter_context(redirect_stdout(sys.stderr))  # A print must not break the JSON.
            for name in _LOGGERS:
                stack.enter_context(_logging_to(name, _ToStandardError(), logging.INFO))
            if call.trace:
                handler = _trace_file(call.trace)
                stack.enter_context(_logging_to(TRAFFIC.name, handler, logging.DEBUG))
            yield
    except (Exception, KeyboardInterrupt, Terminated) as error:  # noqa: BLE001
        if call.debug:
            traceback.print_exc()
        raise call.fail(*_outcome(error)) from None


@contextmanager
def _logging_to(name: str, handler: logging.Handler, level: int) -> Iterator[None]:
    logger = logging.getLogger(name)
    earlier = logger.level
    logger.addHandler(handler)
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.setLevel(earlier)
        logger.removeHandler(handler)
        handler.close()


def _trace_file(path: Path) -> logging.Handler:
    """It is added to, so that a slip of the name destroys nothing."""
    check_writable(path)
    handler = logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    return handler


def _outcome(error: BaseException) -> tuple[str, int]:
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted.", 130
    if isinstance(error, Terminated):
        return str(error) or "Terminated.", 143
    if isinstance(error, VlcError):
        return f"Error: {error}", error.exit_status
    if isinstance(error, OSError) and error.errno in (errno.ENAMETOOLONG, errno.ELOOP):
        cause = f"Cannot use {error.filename}: {error.strerror}. Choose another name."
        return _outcome(InputError(cause))
    if isinstance(error, MemoryError):
        return "Error: Out of memory. Use a smaller frame, fewer channels or a lower rate.", 1
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"Error: {type(error).__name__}: {error} (in {place.filename}, line {place.lineno}). "
        "Run again with --debug to see the traceback."
    ), 1


@contextmanager
def progress_bar(title: str) -> Iterator[None]:
    """Run a job with a bar on standard error, if that is a terminal. It vanishes at the end."""
    from rich import console, progress

    terminal = console.Console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=terminal,
        transient=True,
        disable=not terminal.is_terminal,
    )
    task = bar.add_task(title, total=None)

    def on_event(event: Event) -> None:
        if isinstance(event, Progressed):
            bar.update(task, total=1, completed=event.share)

    def ask(question: str) -> None:
        bar.stop()  # It would draw over the question.
        ask_at_terminal(question)
        bar.start()

    with bar, Job(on_event, ask):
        yield
