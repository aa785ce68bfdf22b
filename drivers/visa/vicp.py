"""VICP, which a LeCroy speaks on its LAN port unless it is set to VXI-11.

It is TCP, with a header before each block of a message. pyvisa-py needs one more package for it,
and then mistakes a port in the address for part of the host's name.
"""

import re
import socket
import struct
from collections.abc import Callable

from drivers.base.errors import InputError
from drivers.visa.connection import SocketPort, VisaConnection

_PORT = 1861
_ADDRESS = re.compile(
    rf"VICP::([^:,]+)(?:,(\d+))?(?:::INSTR)?|TCPIP\d*::([^:]+)::{_PORT}::SOCKET", re.IGNORECASE
)
_HEADER = struct.Struct(">BBBxI")  # Operation, version, sequence number and length.
_DATA, _SERVICE_REQUEST, _END = 0x80, 0x08, 0x01
_VERSION = 1


def is_vicp(address: str) -> bool:
    """
    >>> [is_vicp(a) for a in ("VICP::lab::INSTR", "TCPIP::lab::1861::SOCKET", "TCPIP::lab::INSTR")]
    [True, True, False]
    """
    return address.upper().startswith("VICP") or bool(_ADDRESS.fullmatch(address))


class VicpConnection(VisaConnection):
    """A line to a LeCroy. No VISA library takes part."""

    def __init__(self, address: str, timeout_s: float) -> None:
        found = _ADDRESS.fullmatch(address)
        if not (found and 0 < int(found[2] or _PORT) < 65536):
            raise InputError(
                f"{address!r} is not a VICP address. Write one like VICP::192.168.1.20::INSTR."
            )
        super().__init__(address, timeout_s)
        self._place = found[1] or found[3], int(found[2] or _PORT)
        self._socket: socket.socket | None = None

    def _connect(self) -> None:
        try:
            self._socket = socket.create_connection(self._place, self.timeout_s)
        except UnicodeError as error:
            raise OSError("that is no host's name") from error
        self._port = _VicpPort(self._socket, lambda: self.timeout_s)

    def _disconnect(self) -> None:
        super()._disconnect()
        if self._socket is not None:
            self._socket.close()


class _VicpPort(SocketPort):
    """The blocks' data as one stream, which may be read across their ends."""

    def __init__(self, link: socket.socket, timeout_s: Callable[[], float]) -> None:
        super().__init__(link, timeout_s)
        self._sequence = self._n_left = 0

    def send(self, data: bytes) -> None:
        self._sequence = self._sequence % 255 + 1  # Never 0.
        super().send(_HEADER.pack(_DATA | _END, _VERSION, self._sequence, len(data)) + data)

    def receive_into(self, buffer: memoryview, surplus: bytearray) -> int:
        while not self._n_left:
            operation, version, _, n_bytes = _HEADER.unpack(self._exactly(_HEADER.size))
            if version != _VERSION:
                raise OSError("its reply is not VICP")
            if operation & _DATA and not operation & _SERVICE_REQUEST:
                self._n_left = n_bytes
            else:  # A service request, whose one byte is no part of a reply.
                self._exactly(min(n_bytes, _HEADER.size))
        count = super().receive_into(buffer[: self._n_left], surplus)
        self._n_left -= count
        return count

    def _exactly(self, n_bytes: int) -> bytearray:
        rest = memoryview(data := bytearray(n_bytes))
        while rest:
            rest = rest[super().receive_into(rest, bytearray()) :]
        return data
