"""Lines of JSON over two pipes, between the server and the job's process.

Each pipe has a thread: Windows cannot poll one, and an interrupt must not cut a line in two.
"""

import json
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

Message = dict[str, Any]


class Wire:
    """One process's end of the two pipes."""

    def __init__(self, inward: IO[bytes], outward: IO[bytes]) -> None:
        self._inward = inward
        self._lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        threading.Thread(target=self._write, args=(outward,), daemon=True).start()

    def listen(self, on_message: Callable[[Message | None], object]) -> None:
        """It is called in the reading thread, and with ``None`` once the other end is gone.

        The system closes a dead process's pipes, so that also tells of SIGKILL.
        """
        threading.Thread(target=self._read, args=(self._inward, on_message), daemon=True).start()

    @property
    def backlog(self) -> int:
        return self._lines.qsize()

    def send(self, kind: str, **fields: Any) -> None:
        self._lines.put(json.dumps({"kind": kind, **fields}).encode() + b"\n")

    def close(self) -> None:
        self._lines.put(None)

    def _write(self, pipe: IO[bytes]) -> None:
        with suppress(OSError), pipe:
            while line := self._lines.get():
                pipe.write(line)
                pipe.flush()

    def _read(self, pipe: IO[bytes], on_message: Callable[[Message | None], object]) -> None:
        try:
            with suppress(OSError), pipe:
                for line in pipe:
                    if line.endswith(b"\n"):  # A browser's JSON has no NaN.
                        on_message(json.loads(line, parse_constant=lambda _: None))
        finally:
            on_message(None)
