"""A line to one instrument. Every byte that passes is logged, for ``--trace``."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

from drivers.base.errors import InstrumentError
from drivers.interrupts import interrupts_held

TRAFFIC = logging.getLogger("vlc_testbed.traffic")
_LOGGED_BYTES = 120


class Connection(ABC):
    """A line to one instrument, on any transport.

    A transport writes the methods that start with an underscore. They raise ``OSError``
    (``TimeoutError`` among them), which comes out of the others as ``InstrumentError``.

    Attributes:
        is_sound: False until opened, and once a transfer has failed or was interrupted. A late
            reply may then answer the next query, so nothing passes until ``open`` is called again.
    """

    def __init__(self, address: str, timeout_s: float) -> None:
        self.address = address
        self.timeout_s = timeout_s
        self.is_sound = False
        self._last_sent = b""

    @abstractmethod
    def _connect(self) -> None: ...

    @abstractmethod
    def _disconnect(self) -> None:
        """Never raises, connected or not."""

    @abstractmethod
    def _send(self, data: bytes) -> None: ...

    @abstractmethod
    def _receive_line(self) -> bytes:
        """One reply: up to its line feed, or until silence where the protocol has none."""

    @abstractmethod
    def _receive_into(self, buffer: memoryview) -> None:
        """Fill the buffer exactly, whatever the bytes are."""

    def _receive_surplus(self) -> bytes:
        """A transport that cannot wait for silence gives nothing."""
        return b""

    def open(self) -> None:
        """Connect afresh, dropping any old connection and what it still held."""
        self.close()
        TRAFFIC.debug("%s open", self.address)
        self.is_sound, self._last_sent = True, b""
        with self._transfer():
            self._connect()

    def close(self) -> None:
        self.is_sound = False
        self._disconnect()

    def write_raw(self, data: bytes) -> None:
        """Send exactly these bytes. Ctrl-C waits, since half a command would jam the instrument."""
        with interrupts_held(), self._transfer():
            self._last_sent = data[:_LOGGED_BYTES]
            self._log(">", data)
            self._send(data)

    def write(self, command: str) -> None:
        """Send one command and a line feed."""
        self.write_raw(command.encode("ascii") + b"\n")

    def read_line(self) -> str:
        with self._transfer():
            line = self._receive_line()
        self._log("<", line)
        return line.decode("latin-1").strip()

    def read_into(self, buffer: memoryview) -> None:
        with self._transfer():
            self._receive_into(buffer)
        self._log("<", buffer)

    def read_bytes(self, count: int) -> bytes:
        buffer = bytearray(count)
        self.read_into(memoryview(buffer))
        return bytes(buffer)

    def query(self, command: str) -> str:
        try:
            self.write(command)
            return self.read_line()
        except BaseException:
            self.is_sound = False  # Even between the two: the reply is on its way.
            raise

    def identify(self) -> str:
        return self.query("*IDN?").removeprefix("*IDN ")  # A LeCroy's header, until it is off.

    def read_surplus(self) -> bytes:
        """Whatever else comes before a short silence. Mostly that is nothing."""
        with self._transfer():
            surplus = self._receive_surplus()
        if surplus:
            self._log("< surplus", surplus)
        return surplus

    def query_number(self, command: str) -> float:
        return self.as_number(command, self.query(command))

    def as_number(self, command: str, reply: str) -> float:
        try:
            number = float(reply)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self.error(f"answered {command} with {reply[:60]!r}, which is not a number")
        return number

    def pause(self, duration_s: float) -> None:
        """Drivers wait through this, so that a transcript test need not."""
        time.sleep(duration_s)

    def error(self, what_it_did: str, advice: str = "") -> InstrumentError:
        """An error to raise, as in ``raise connection.error("sent an empty record")``."""
        advice = advice or "If it happens again, attach the file of --trace to a report."
        return InstrumentError(f"The instrument at {self.address} {what_it_did}. {advice}")

    @contextmanager
    def _transfer(self) -> Iterator[None]:
        if not self.is_sound:
            raise self.error("is not connected")
        self.is_sound = False
        try:
            yield
        except OSError as failure:
            TRAFFIC.debug("%s failed: %r", self.address, failure)
            command = self._last_sent.partition(b"#")[0][:40].decode("latin-1").strip()
            when = f" at {command!a}" if command else ""
            what = (
                f"did not answer within {self.timeout_s:g} s{when}"
                if isinstance(failure, TimeoutError)
                else f"cannot be reached{when} ({failure.strerror or failure})"
            )
            raise self.error(what, "Check its address, its cable and its power.") from failure
        self.is_sound = True

    def _log(self, direction: str, data: bytes | memoryview) -> None:
        if TRAFFIC.isEnabledFor(logging.DEBUG):
            more = f" ... {len(data)} bytes" if len(data) > _LOGGED_BYTES else ""
            TRAFFIC.debug("%s %s %r%s", self.address, direction, bytes(data[:_LOGGED_BYTES]), more)
