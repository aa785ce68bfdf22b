"""Signals that end the program, turned into exceptions and held back where they would do harm."""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_ENDINGS = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
    if hasattr(signal, name)
]
_ECHO_S = 1.0
_CONSOLE_CLOSES = (2, 5, 6)  # Windows: the window is closed, the user logs off, the system stops.

_reasons: list[str] = []  # For the next ``Terminated``. A signal cannot carry one.


class Terminated(BaseException):
    """SIGTERM, SIGQUIT, a lost terminal, Ctrl-Break or ``off``, raised so that every ``finally``
    runs. It has a message if the cause is known."""


@contextmanager
def _handling(
    numbers: list[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    """Only the main thread can set handlers, and only there do they run."""
    is_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


@contextmanager
def endings_raised() -> Iterator[None]:
    """Raise ``Terminated`` on a signal that would otherwise kill the program on the spot.

    A closing terminal sends two signals, and so does an impatient user. The second would abort
    the clean-up before it could shield itself, so one that follows at once is dropped.
    """
    last_raised_s = -math.inf

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal last_raised_s
        if time.monotonic() - last_raised_s > _ECHO_S:
            last_raised_s = time.monotonic()
            if number == signal.SIGINT:
                raise KeyboardInterrupt
            raise Terminated(_reasons.pop() if _reasons else "")

    defaults = (signal.SIG_DFL, signal.default_int_handler)
    with _handling(
        [n for n in (signal.SIGINT, *_ENDINGS) if signal.getsignal(n) in defaults], handle
    ):
        yield


@contextmanager
def ending_deferred(on_ending: Callable[[], None]) -> Iterator[None]:
    """Tell the block of Ctrl-C or an ending, and raise it once the block has wound up.

    A second one is raised on the spot. ``on_ending`` runs in a signal handler, so it takes no lock.
    """
    deferred: list[BaseException] = []

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            earlier[number](number, frame)
        except (KeyboardInterrupt, Terminated) as ending:
            if deferred:
                raise
            deferred.append(ending)
            on_ending()

    with endings_raised():
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, *_ENDINGS)}
        earlier = {number: handler for number, handler in handlers.items() if callable(handler)}
        with _handling(list(earlier), handle):
            yield
    if deferred:
        raise deferred[0]


def terminate_main_thread(reason: str) -> None:
    """From another thread, if SIGTERM has a handler. On POSIX it also ends a wait for input."""
    if not callable(signal.getsignal(signal.SIGTERM)):
        return
    _reasons[:] = [reason]
    signal_main_thread(signal.SIGTERM)


def signal_main_thread(number: int) -> None:
    """On POSIX a signal ends a blocking call only in the thread that it is sent to."""
    if sys.platform == "win32":
        signal.raise_signal(number)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, number)


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Finish the block first, and only then act on Ctrl-C or an ending."""
    caught: list[int] = []
    numbers = [
        n for n in (signal.SIGINT, *_ENDINGS) if signal.getsignal(n) not in (None, signal.SIG_IGN)
    ]
    with _handling(numbers, lambda number, _: caught.append(number)):
        yield  # An error in the block ends the work anyway, and says more than the signal would.
    if caught:
        signal.raise_signal(caught[0])


@contextmanager
def on_console_close(finished: threading.Event) -> Iterator[None]:
    """Windows kills a program as soon as its close handler returns, and raises no signal.

    So the handler interrupts the main thread, and waits until that has cleaned up.
    """
    if sys.platform != "win32":
        yield
        return
    import ctypes

    handler: Any = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(
        lambda event: wait_for_clean_up(event, finished)
    )
    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        finished.set()  # Removing a handler waits for it to return.
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)


def wait_for_clean_up(event: int, finished: threading.Event) -> bool:
    """The console handler's work. It returns whether the event was one for it."""
    if event not in _CONSOLE_CLOSES:
        return False
    signal.raise_signal(signal.SIGTERM)
    finished.wait(20)
    return True
