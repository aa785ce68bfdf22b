"""A serial line at 9600 8N1 on which silence, not a terminator, ends a message."""

import re
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from drivers.base.errors import InputError
from drivers.instruments.connection import Connection

if TYPE_CHECKING:
    import serial

_BAUD = 9600
_BYTE_S = 10 / _BAUD
_SILENCE_S = 0.05  # Longer than a USB adapter holds bytes back.
_COMMAND_GAP_S = 0.09  # A supply needs 80 ms, or it runs two commands together.
_PROBE_S = 1.0
# Each is tried twice, as the first try may only flush the earlier ones. A QJE3005P wants the two
# letters, and a Keithley 2400 a carriage return.
_TERMINATORS = (b"", b"\n", b"\n", b"\\n", b"\\n", b"\r", b"\r")


def port_of(address: str) -> str | None:
    """The serial port that an address names, as the system spells it; ``None`` if it names none.

    >>> port_of("COM3"), port_of("ASRL/dev/ttyACM0::INSTR"), port_of("GPIB0::7::INSTR")
    ('COM3', '/dev/ttyACM0', None)
    """
    visa = re.fullmatch(r"ASRL(.+?)(::INSTR)?", address, re.IGNORECASE)
    port = visa[1] if visa else address
    if visa and port.isdecimal():
        if sys.platform != "win32":
            raise InputError(
                f"{address} numbers a serial port, and here they have paths. "
                "Give one such as /dev/ttyACM0."
            )
        port = f"COM{int(port)}"
    return None if "::" in port else port


class SerialConnection(Connection):
    """A line to a supply on a serial port.

    ``write`` and ``query`` add the terminator that ``identify`` found, and keep commands apart.

    Args:
        address: A port's name, such as ``COM3`` or ``/dev/ttyACM0``.
    """

    def __init__(self, address: str, timeout_s: float) -> None:
        if "://" in address or not address.isprintable() or not address:
            raise InputError(
                f"{address!r} is not the name of a serial port. "
                "Give one such as COM3 or /dev/ttyACM0."
            )
        super().__init__(address, timeout_s)
        self._port: serial.Serial | None = None
        self._terminator: bytes | None = None
        self._ready_at_s = 0.0

    def identify(self) -> str:
        """Ask ``*IDN?``. The first call also finds out which terminator the unit wants."""
        reply = self._probe() if self._terminator is None else self.query("*IDN?")
        return "".join(letter for letter in reply if " " <= letter <= "~").strip()

    def write(self, command: str) -> None:
        self.write_raw(command.encode("ascii") + (self._terminator or b""))

    def _probe(self) -> str:
        for terminator in _TERMINATORS:
            self.write_raw(b"*IDN?" + terminator)
            with self._transfer():
                reply = self._read_until_silence(min(self.timeout_s, _PROBE_S))
            if reply:
                self._log("<", reply)
                self._terminator = terminator
                return reply.decode("latin-1")
        self.is_sound = False
        raise self.error(
            "did not answer *IDN?, with or without a terminator",
            f"Check the port's name, the cable and the power, and that it is set to {_BAUD} baud.",
        )

    def _connect(self) -> None:
        import serial

        self._port = serial.Serial(
            self.address, _BAUD, timeout=_SILENCE_S, write_timeout=self.timeout_s, exclusive=True
        )
        # Another program may have sent a command just now.
        self._ready_at_s = time.monotonic() + _COMMAND_GAP_S

    def _disconnect(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()

    def _send(self, data: bytes) -> None:
        port = self._open_port()
        self.pause(max(0.0, self._ready_at_s - time.monotonic()))
        if stray := port.read(port.in_waiting):  # It would be taken for the next reply.
            self._log("< stray", stray)
        port.write(data)
        self._ready_at_s = time.monotonic() + len(data) * _BYTE_S + _COMMAND_GAP_S

    def _receive_line(self) -> bytes:
        if reply := self._read_until_silence(self.timeout_s):
            return reply
        raise TimeoutError

    def _receive_into(self, buffer: memoryview) -> None:
        port, data = self._open_port(), b""
        deadline_s = time.monotonic() + self.timeout_s
        while len(data) < len(buffer):
            if time.monotonic() > deadline_s:
                raise TimeoutError
            data += port.read(len(buffer) - len(data))
        buffer[:] = data

    def _receive_surplus(self) -> bytes:
        return self._read_until_silence(_SILENCE_S)

    def _read_until_silence(self, patience_s: float) -> bytes:
        """Empty if no reply has begun in time."""
        port, reply = self._open_port(), b""
        deadline_s = time.monotonic() + patience_s
        while not reply and time.monotonic() < deadline_s:
            reply = port.read(1)
        deadline_s = time.monotonic() + self.timeout_s
        while reply and (more := port.read(max(1, port.in_waiting))):
            if time.monotonic() > deadline_s:
                raise OSError("it never stops sending, so it may be another kind of device")
            reply += more
        return reply

    def _open_port(self) -> "serial.Serial":
        if self._port is None:
            raise OSError("the port is closed")
        return self._port
