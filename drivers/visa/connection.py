"""A ``Connection`` on pyvisa, which is imported on first use, and the two ports it may use.

On a serial port or pyvisa-py's socket, ``lab.timeout_s`` is time without progress. Elsewhere it
holds for each read. After a time-out the connection is opened again, so that a late reply cannot
answer a later query. Ctrl-C waits for a write, since half a command would jam the instrument.
"""

import errno
import os
import re
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal, TypeAlias, TypeVar

from drivers.base.errors import BackendError, InputError
from drivers.instruments.connection import Connection
from drivers.visa.usbtmc import Usbtmc

VisaLibrary: TypeAlias = Literal["auto", "vendor", "py"]

_LONGEST_LINE_BYTES = 1 << 20
_SILENCE_S = 0.3  # Replies that already wait follow one another much sooner.
_LACKS_LIBRARY = re.compile(r"Please install|properly installed|library not found", re.I)
_EXAMPLES = (
    "TCPIP::192.168.1.20::INSTR, TCPIP::192.168.1.20::5025::SOCKET "
    "or USB0::0x0957::0x1796::MY12345678::INSTR"
)

_T = TypeVar("_T")

_SLICE_S = 0.1  # Windows delivers Ctrl-C only between two waits.
_GRACE_S = 0.5  # Lets the library report its own time-out first.
_TEXT_BYTES = 4096
_CHUNK_BYTES = 1 << 18
_STREAM_PIECE_BYTES = 1 << 14  # NI-VISA is reported to fail on a socket above 46,699 bytes.
_SLOWEST_BYTES_PER_S = 250e3
# A device clear hangs a DS1000Z there (python-ivi/python-usbtmc, pull request 62).
_RIGOL_ON_USB = re.compile(r"USB\d*::(0x1AB1|6833)::", re.IGNORECASE)


def check_address(address: str) -> None:
    """Raise ``InputError`` unless this is the VISA address of an instrument. No I/O."""
    from pyvisa import rname

    try:
        parsed = rname.parse_resource_name(address)
    except (ValueError, IndexError):
        parsed = None
    port = getattr(parsed, "port", "1")
    if (
        parsed is None
        or parsed.resource_class not in ("INSTR", "SOCKET")
        or not getattr(parsed, "host_address", True)
        or not (port.isdecimal() and 0 < int(port) < 65536)
        or address.split() != [address]
    ):
        raise InputError(f"{address!r} is not a VISA address. Write one like {_EXAMPLES}.")


def _resource_manager(library: VisaLibrary) -> Any:
    """pyvisa shares it in the whole process, so it is never closed."""
    import pyvisa

    if library != "py":
        try:
            return pyvisa.ResourceManager("@ivi")
        except (OSError, pyvisa.Error) as failure:
            if library == "vendor":
                raise BackendError(
                    "No vendor VISA library could be loaded. Install one (NI-VISA or Keysight IO "
                    'Libraries, for example), or choose the library "py", which needs none.'
                ) from failure
    return pyvisa.ResourceManager("@py")


def _missing_library(address: str, failure: OSError) -> InputError:
    others = "a vendor VISA (NI-VISA or Keysight IO Libraries), or a LAN address."
    if address.upper().startswith("USB"):
        return InputError(
            f"{address} needs pyusb and libusb, which come with the 'usb' extra, and they did not "
            f'load. Run `pip install ".[usb]"` in the clone of vlc-testbed. Or use {others}'
        )
    return InputError(f'For {address}, pyvisa-py says "{failure}". Or use {others}')


class VisaConnection(Connection):
    """A line to an instrument at a VISA address.

    Args:
        timeout_s: The longest time without progress.
        library: ``"auto"`` takes an installed vendor VISA, and failing that pyvisa-py.
    """

    def __init__(self, address: str, timeout_s: float, library: VisaLibrary = "auto") -> None:
        check_address(address)
        super().__init__(address, timeout_s)
        self.library = library
        self._session = LibraryPort(address, lambda: self.timeout_s)
        self._port: LibraryPort | SocketPort = self._session
        self._unread = bytearray()

    def _connect(self) -> None:
        try:
            resource = self._session.open(_resource_manager(self.library))
        except OSError as failure:
            if _LACKS_LIBRARY.search(str(failure)):  # No cable would mend that.
                raise _missing_library(self.address, failure) from failure
            raise
        if borrowed := borrow_socket(resource):
            self._port = SocketPort(borrowed, lambda: self.timeout_s)

    def _disconnect(self) -> None:
        self._port = self._session
        self._unread.clear()
        self._session.close()

    def _send(self, data: bytes) -> None:
        self._port.send(data)

    def _receive_line(self) -> bytes:
        while (end := self._unread.find(b"\n")) < 0:
            if len(self._unread) > _LONGEST_LINE_BYTES:
                raise OSError("its reply has no end")
            self._unread += self._port.receive_text()
        line = bytes(self._unread[:end])
        del self._unread[: end + 1]
        return line

    def _receive_surplus(self) -> bytes:
        timeout_s, self.timeout_s = self.timeout_s, min(self.timeout_s, _SILENCE_S)
        deadline_s, room = time.monotonic() + timeout_s, memoryview(bytearray(1 << 16))
        surplus, self._unread = self._unread, bytearray()
        try:
            while time.monotonic() < deadline_s:
                rest = bytearray()
                surplus += room[: self._port.receive_into(room, rest)].tobytes() + rest
                del surplus[_LONGEST_LINE_BYTES:]
        except TimeoutError:
            return bytes(surplus)
        finally:
            self.timeout_s = timeout_s
        raise OSError("it never stops sending")

    def _receive_into(self, buffer: memoryview) -> None:
        rest = buffer.cast("B")
        while rest:
            if self._unread:
                count = min(len(rest), len(self._unread))
                rest[:count] = self._unread[:count]
                del self._unread[:count]
            else:
                count = self._port.receive_into(rest, self._unread)
            rest = rest[count:]


def _py_session(resource: Any) -> Any:
    """pyvisa-py's own object behind a resource; ``None`` under a vendor VISA."""
    sessions = getattr(resource.visalib, "sessions", None)
    return sessions.get(resource.session) if isinstance(sessions, dict) else None


def borrow_socket(resource: Any) -> socket.socket | None:
    """The socket inside a pyvisa-py SOCKET session; ``None`` if it is not where it used to be."""
    found = getattr(_py_session(resource), "interface", None)
    return found if isinstance(found, socket.socket) else None


class SocketPort:
    """pyvisa-py's socket, used directly.

    Its own methods copy 4096 bytes at a time, spin on a closed peer and write with no time-out.
    """

    def __init__(self, borrowed: socket.socket, timeout_s: Callable[[], float]) -> None:
        self._socket, self._timeout_s = borrowed, timeout_s
        # pyvisa-py takes a refused connection for an open one.
        if code := borrowed.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        borrowed.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        borrowed.settimeout(_SLICE_S)

    def send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._move(self._socket.send, rest[:_CHUNK_BYTES]) :]

    def receive_text(self) -> bytes:
        buffer = bytearray(_TEXT_BYTES)
        return bytes(buffer[: self.receive_into(memoryview(buffer), bytearray())])

    def receive_into(self, buffer: memoryview, surplus: bytearray) -> int:
        return self._move(self._socket.recv_into, buffer)

    def _move(self, transfer: Callable[[memoryview], int], buffer: memoryview) -> int:
        deadline_s = time.monotonic() + self._timeout_s()
        while time.monotonic() < deadline_s:
            with suppress(TimeoutError):
                if count := transfer(buffer):
                    return count
                raise ConnectionResetError("it closed the connection")
        raise TimeoutError


class _WatchfulSocket(socket.socket):
    """For pyvisa-py's VXI-11, which would spin on a closed peer until its time-out."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if data := super().recv(size, flags):
            return data
        raise ConnectionResetError("it closed the connection")


class _Visa:
    """The VISA library's write, read and device clear."""

    def __init__(self, resource: Any) -> None:
        self._resource = resource

    def write(self, message: bytes, timeout_s: float) -> None:
        self._resource.timeout = 1e3 * timeout_s
        self._resource.write_raw(message)

    def read(self, count: int, timeout_s: float, *, is_text: bool) -> tuple[bytes, bool]:
        """At most ``count`` bytes, and whether they end the message."""
        from pyvisa.constants import StatusCode

        resource = self._resource
        resource.timeout = 1e3 * timeout_s
        resource.read_termination = "\n" if is_text else None  # Or each 0x0A would cost a read.
        # Within one read on VXI-11, pyvisa-py takes all the time so far off the time-out at each
        # call to the instrument, and soon asks with none. So each read is one such call.
        count = min(count, getattr(_py_session(resource), "max_recv_size", count))
        with resource.ignore_warning(StatusCode.success_max_count_read):
            data, status = resource.visalib.read(resource.session, count)
        return bytes(data), status == StatusCode.success

    def clear(self, timeout_s: float) -> None:
        self._resource.timeout = 1e3 * timeout_s
        self._resource.clear()


class LibraryPort:
    """A session's messages, through the VISA library or, on pyvisa-py's USB, its endpoints.

    Each call runs in a thread, because neither Ctrl-C nor our time-out can end a call into C.
    """

    def __init__(self, address: str, timeout_s: Callable[[], float]) -> None:
        self._address, self._timeout_s = address, timeout_s
        # These mark no end of a message, so a read must ask for no more than will come.
        self._is_stream = address.upper().endswith("SOCKET") or address.upper().startswith("ASRL")
        self._wants_clear = not (self._is_stream or _RIGOL_ON_USB.match(address))
        self._resource: Any = None
        self._messages: _Visa | Usbtmc = _Visa(None)
        self._last_call_ended = threading.Event()
        self._last_call_ended.set()

    def open(self, manager: Any) -> Any:
        """Connect, and send a device clear: replies may outlive the session that asked."""
        self._connect(manager)
        if self._wants_clear:
            try:
                self._call(partial(self._messages.clear, self._timeout_s()), self._timeout_s())
            except OSError:  # Not all instruments take one, and it may have spoilt the session.
                self._wants_clear = False
                self.close()
                self._connect(manager)
        return self._resource

    def _connect(self, manager: Any) -> None:
        from pyvisa import constants

        def connect() -> Any:
            resource = manager.open_resource(
                self._address, open_timeout=max(1, round(1e3 * self._timeout_s()))
            )
            with suppress(Exception):  # Only some transports have it.
                resource.set_visa_attribute(constants.VI_ATTR_TCPIP_NODELAY, constants.VI_TRUE)
            return resource

        # USB can be opened only once, so let an abandoned call end, and close its session.
        if not self._address.upper().startswith("TCPIP"):
            _wait_for(self._last_call_ended, self._timeout_s())
        self._resource = resource = self._call(connect, self._timeout_s())
        interface: Any = getattr(_py_session(resource), "interface", None)
        if hasattr(interface, "create_link"):
            interface.sock = _WatchfulSocket(fileno=interface.sock.detach())
        self._messages = Usbtmc(interface) if hasattr(interface, "usb_send_ep") else _Visa(resource)

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is None:
            return
        earlier_call_ended = self._last_call_ended

        def finish() -> None:
            earlier_call_ended.wait(self._timeout_s() + _GRACE_S)
            resource.close()

        with suppress(OSError):
            self._call(finish, 0)

    def send(self, data: bytes) -> None:
        # A message must go in one call, which shows no progress: allow for its length instead.
        step = _STREAM_PIECE_BYTES if self._is_stream else max(1, len(data))
        limit_s = self._timeout_s() + (0 if self._is_stream else len(data) / _SLOWEST_BYTES_PER_S)
        for start in range(0, len(data), step):
            self._call(partial(self._messages.write, data[start : start + step], limit_s), limit_s)

    def receive_text(self) -> bytes:
        text, has_ended = self._read(1, _TEXT_BYTES, is_text=True)
        return text + b"\n" if has_ended and not text.endswith(b"\n") else text

    def receive_into(self, buffer: memoryview, surplus: bytearray) -> int:
        """Fill the start of ``buffer``, and append to ``surplus`` what did not fit."""
        least = min(len(buffer), _CHUNK_BYTES)
        data, _ = self._read(least, least if self._is_stream else _CHUNK_BYTES, is_text=False)
        if not data:
            raise OSError("its reply ended early")
        count = min(len(data), len(buffer))
        buffer[:count] = data[:count]
        surplus += data[count:]
        return count

    def _read(self, least: int, most: int, *, is_text: bool) -> tuple[bytes, bool]:
        """``least`` bytes or more if they come in time, and whether they end the message."""
        messages, timeout_s = self._messages, self._timeout_s()

        def read() -> tuple[bytes, bool]:
            data, has_ended = bytearray(), False
            deadline_s = time.monotonic() + _SLICE_S  # So that a slow reply is not cut off.
            while len(data) < least and not has_ended:
                part, has_ended = messages.read(most - len(data), timeout_s, is_text=is_text)
                data += part
                if time.monotonic() > deadline_s:
                    break
            if not data and not has_ended:
                raise TimeoutError
            return bytes(data), has_ended and not self._is_stream

        return self._call(read, timeout_s)

    def _call(self, function: Callable[[], _T], limit_s: float) -> _T:
        results: list[_T] = []
        failures: list[Exception] = []
        ended = threading.Event()

        def work() -> None:
            try:
                results.append(function())
            except Exception as failure:  # noqa: BLE001  pyvisa-py raises bare ones, too.
                failures.append(failure)
            ended.set()

        threading.Thread(target=work, daemon=True).start()
        self._last_call_ended = ended
        _wait_for(ended, limit_s)
        if failures:
            raise _as_os_error(failures[0])
        if not results:
            raise TimeoutError
        return results[0]


def _wait_for(event: threading.Event, limit_s: float) -> None:
    deadline_s = time.monotonic() + limit_s + _GRACE_S
    while not event.is_set() and time.monotonic() < deadline_s:
        event.wait(_SLICE_S)


def _as_os_error(failure: Exception) -> OSError:
    from pyvisa.constants import StatusCode

    if getattr(failure, "error_code", None) == StatusCode.error_timeout:
        return TimeoutError()
    if isinstance(failure, OSError):  # pyusb's time-out is no TimeoutError.
        return TimeoutError() if failure.errno == errno.ETIMEDOUT else failure
    return OSError(" ".join(str(failure).split()) or type(failure).__name__)
