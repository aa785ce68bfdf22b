"""The server's hold on the job's process."""

import asyncio
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

import psutil

from testbed.panel.wire import Message, Wire

_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from testbed.panel.worker import serve; serve()"


class JobProcess:
    """It starts ahead of any job, so that Start waits for no imports.

    ``on_message`` is called in the event loop, and with ``None`` once the process has ended.
    """

    def __init__(self, folder: str, on_message: Callable[[Message | None], None]) -> None:
        flags, loop = 0, asyncio.get_running_loop()
        if sys.platform == "win32":
            flags = subprocess.CREATE_NO_WINDOW
        # Away from the terminal: its Ctrl-C, or its closing, must reach the server alone.
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE, *map(str, sys.path)],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=sys.platform != "win32",
            creationflags=flags,
        )

        def relay(message: Message | None) -> None:
            if message is None:
                self.kill()
                process.wait()  # Only then are its locks and connections free.
                self.wire.close()
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(on_message, message)

        assert process.stdin
        assert process.stdout
        self.wire = Wire(process.stdout, process.stdin)
        self.wire.listen(relay)

    def kill(self) -> None:
        """With all that it has started, since a --via program would play on."""
        children = []
        if self._process.poll() is None:  # Else its id may be another's by now.
            with suppress(psutil.Error):
                children = psutil.Process(self._process.pid).children(recursive=True)
        self._process.kill()
        for child in children:
            with suppress(psutil.Error):
                child.kill()
