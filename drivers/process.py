"""Child processes: an outside program that may have to be stopped, or a server of our own."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import IO

_CLEAN_UP_S = 3.0
_TERMINATE_S = 1.0
_POLL_S = 0.05
_STANDARD_HANDLES = (-10, -11)  # Windows' STD_INPUT_HANDLE and STD_OUTPUT_HANDLE
_KEPT_BYTES = 4096
_SHOWN_LINES = 6
_SHOWN_COLUMNS = 200
_PYTHON_TRACEBACK = re.compile(
    r"^Traceback \(most recent call last\):\n|^  File \".*\n(?:    .*\n)*", re.M
)
_UNPRINTABLE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Outcome:
    """How a program ended.

    Attributes:
        status: Its exit status, minus the signal that ended it, or ``None`` after a time-out.
        last_lines: The end of what it printed, on either stream.
    """

    status: int | None
    last_lines: tuple[str, ...]

    def quote(self) -> str:
        """The last lines, to end an error message with."""
        return "\n  ".join(("\nIt last printed:", *self.last_lines)) if self.last_lines else ""


class OutputTail:
    """Drains a pipe, so that its writer never blocks, and keeps only the end."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._kept = b""
        self._thread = threading.Thread(target=self._drain, args=(pipe,), daemon=True)
        self._thread.start()

    def _drain(self, pipe: IO[bytes]) -> None:
        with pipe:
            while block := os.read(pipe.fileno(), 1 << 16):
                self._kept = (self._kept + block)[-_KEPT_BYTES:]

    def last_lines(self) -> tuple[str, ...]:
        """The last lines, safe to print. Call it once the writer has ended."""
        self._thread.join(0.5)  # A child that it left behind may hold the pipe for ever.
        text = _UNPRINTABLE.sub("", self._kept.decode(errors="replace"))
        # Of a Python script's traceback only the error counts, and not the one that we caused.
        text = _PYTHON_TRACEBACK.sub("", text.replace("\r\n", "\n")).removesuffix(
            "KeyboardInterrupt\n"
        )
        lines = [line.rstrip()[:_SHOWN_COLUMNS] for line in text.splitlines() if line.strip()]
        return tuple(lines[-_SHOWN_LINES:])


def start_server(
    module: str, *, cwd: str | None = None, stderr: int | None = None
) -> subprocess.Popen[bytes]:
    """Run a module's ``serve()``, with a pipe each way. It begins with ``take_pipes``.

    It is out of the terminal's reach: Ctrl-C, or a closed window, comes to us alone.
    """
    code = f"import sys; sys.path[:] = sys.argv[1:]; from {module} import serve; serve()"
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW
    return subprocess.Popen(
        [sys.executable, "-P", "-c", code, *map(str, sys.path)],
        cwd=cwd,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        start_new_session=sys.platform != "win32",
        creationflags=flags,
    )


def take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Move the requests and replies off the standard streams, where no library or child finds them.

    On Windows, any call on a pipe waits behind a read that blocks on it, and many DLLs query the
    standard handles as they load. Sound drivers load as late as the opening of a stream.
    """
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What a driver prints must not land among the replies.
    if sys.platform == "win32":  # dup2 moves the handles only in a console program, not pythonw.
        import ctypes
        import msvcrt

        for descriptor, name in enumerate(_STANDARD_HANDLES):
            handle = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))
            ctypes.windll.kernel32.SetStdHandle(name, handle)
    return pipes


def run_program(argv: Sequence[str], timeout_s: float) -> Outcome:
    """Run a program without a shell or a terminal. ``OSError`` means that it did not start."""
    process = subprocess.Popen(
        argv,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=sys.platform != "win32",
    )
    ended = False
    try:
        assert process.stdout is not None
        tail = OutputTail(process.stdout)
        ended = _wait_until(lambda: process.poll() is not None, timeout_s)
    finally:
        if not ended:
            _stop(process)
    return Outcome(process.returncode if ended else None, tail.last_lines())


def _wait_until(done: Callable[[], bool], timeout_s: float) -> bool:
    # Polled, because on Windows Ctrl-C does not interrupt a wait for a process.
    deadline = time.monotonic() + timeout_s
    while not done():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_S)
    return True


def _stop(process: subprocess.Popen[bytes]) -> None:
    """Let the program clean up, then end it and its children. A second Ctrl-C skips the wait."""
    try:
        if sys.platform == "win32":
            _stop_on_windows(process)
        else:
            _stop_group(process)
    finally:
        with suppress(subprocess.TimeoutExpired):
            process.wait(_TERMINATE_S)


def _stop_on_windows(process: subprocess.Popen[bytes]) -> None:
    # Windows cannot aim Ctrl-C at one program. It shares our console, so the user's reaches it.
    try:
        _wait_until(lambda: process.poll() is not None, _CLEAN_UP_S)
    finally:
        if process.poll() is None:
            with suppress(OSError, subprocess.TimeoutExpired):
                tree = ["taskkill", "/F", "/T", "/PID", str(process.pid)]
                subprocess.run(tree, capture_output=True, timeout=10, check=False)
            process.kill()


if sys.platform != "win32":

    def _stop_group(process: subprocess.Popen[bytes]) -> None:
        def reached(number: int) -> bool:
            process.poll()  # Until it is reaped, it counts as a member.
            try:
                os.killpg(process.pid, number)
            except (ProcessLookupError, PermissionError):
                return False
            return True

        try:
            for number, wait_s in (signal.SIGINT, _CLEAN_UP_S), (signal.SIGTERM, _TERMINATE_S):
                if not reached(number) or _wait_until(lambda: not reached(0), wait_s):
                    break
        finally:
            reached(signal.SIGKILL)
