"""The server's hold on the job's process."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import psutil

from drivers.process import start_server
from testbed.panel.wire import Message, Wire


class JobProcess:
    """It starts ahead of any job, so that Start waits for no imports.

    ``on_message`` is called in the event loop, and with ``None`` once the process has ended.
    """

    def __init__(self, folder: str, on_message: Callable[[Message | None], None]) -> None:
        loop = asyncio.get_running_loop()
        self._process = process = start_server("testbed.panel.worker", cwd=folder)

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
