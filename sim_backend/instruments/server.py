"""The thread behind one instrument, on TCP or on a pseudo-terminal."""

import os
import select
import socket
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from drivers.base.errors import InputError

_HOST = "127.0.0.1"
_READ_BYTES = 1 << 18
_LOOK_S = 0.004  # A terminal does not say when bytes came, so looking often brackets the time.


@dataclass(frozen=True)
class Response:
    """What an instrument does about one message."""

    reply: bytes | None = None
    delay_s: float = 0.0
    hangs_up: bool = False


Respond: TypeAlias = Callable[[bytes], Response]


class Outbox:
    """Replies in their order, so a late one holds up those behind it."""

    def __init__(self) -> None:
        self._replies: deque[tuple[float, memoryview]] = deque()

    def post(self, response: Response) -> None:
        if response.reply:
            self._replies.append((time.monotonic() + response.delay_s, memoryview(response.reply)))

    def wait_s(self) -> float | None:
        """Until the first reply is due, if there is one."""
        return max(self._replies[0][0] - time.monotonic(), 0) if self._replies else None

    def flush(self, send: Callable[[memoryview], int]) -> None:
        while self.wait_s() == 0:
            due_s, data = self._replies[0]
            try:
                n_sent = send(data)
            except BlockingIOError:
                return
            if n_sent < len(data):
                self._replies[0] = due_s, data[n_sent:]
                return
            self._replies.popleft()


class Server(ABC):
    """One instrument's thread. It listens from when it is built until it is unplugged or closed."""

    address: str

    def __init__(self, respond: Respond) -> None:
        self.crash: BaseException | None = None
        self._respond = respond
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="virtual-instrument", daemon=True)

    def unplug(self) -> None:
        self._stopping = True
        self._wake()
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def close(self) -> None:
        self.unplug()
        self._release()

    def _run(self) -> None:
        try:
            while not self._stopping:
                self._serve()
        except BaseException as error:  # noqa: BLE001  The bench raises it when it closes.
            self.crash = error
        finally:
            self._disconnect()

    @abstractmethod
    def _serve(self) -> None:
        """Wait for something to do, and do it."""

    @abstractmethod
    def _wake(self) -> None: ...

    @abstractmethod
    def _disconnect(self) -> None: ...

    @abstractmethod
    def _release(self) -> None:
        """Free what is left, once the thread has ended."""


@dataclass(eq=False)
class Client:
    """One TCP connection: the bytes that are not yet understood, and those not yet sent."""

    received: bytearray = field(default_factory=bytearray)
    outbox: Outbox = field(default_factory=Outbox)


class TcpServer(Server):
    """One thread serves all connections, oldest first, so commands keep their order."""

    def __init__(self, respond: Respond, address_form: str) -> None:
        super().__init__(respond)
        self._clients: dict[socket.socket, Client] = {}
        self._listener = socket.create_server((_HOST, 0))
        self._listener.setblocking(False)
        self._bell, self._bell_push = socket.socketpair()
        self.address = address_form.format(host=_HOST, port=self._listener.getsockname()[1])
        self._thread.start()

    @abstractmethod
    def _understand(self, client: Client) -> bool:
        """Carry out what is whole of its bytes. Returns whether the connection lives on."""

    def _part(self, client: Client) -> None:
        """Its connection has ended."""

    def _serve(self) -> None:
        waits_s = {link: client.outbox.wait_s() for link, client in self._clients.items()}
        readable, _, _ = select.select(
            [self._bell, self._listener, *self._clients],
            [link for link, wait_s in waits_s.items() if wait_s == 0],
            [],
            min(filter(None, waits_s.values()), default=None),
        )
        for link, client in list(self._clients.items()):
            if not self._exchange(link, client):
                self._part(self._clients.pop(link))
                link.close()
        if self._listener in readable:
            self._accept()

    def _accept(self) -> None:
        try:
            link, _ = self._listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        self._clients[link] = Client()
        link.setblocking(False)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _exchange(self, link: socket.socket, client: Client) -> bool:
        """Carry out all that has arrived. Returns whether the connection lives on."""
        while not self._stopping:
            try:
                client.outbox.flush(link.send)
                data = link.recv(_READ_BYTES)
                _acknowledge(link)
            except BlockingIOError:
                return True
            except OSError:
                return False
            client.received += data
            if not data or not self._understand(client):
                return False
        return False

    def _wake(self) -> None:
        self._bell_push.close()

    def _disconnect(self) -> None:
        for link in (self._listener, *self._clients):
            link.close()

    def _release(self) -> None:
        self._bell.close()


class SocketServer(TcpServer):
    """Bare bytes, so only the instrument's dialect tells where a message ends."""

    def __init__(self, respond: Respond, message_end: Callable[[bytearray], int | None]) -> None:
        self._message_end = message_end
        super().__init__(respond, "TCPIP::{host}::{port}::SOCKET")

    def _understand(self, client: Client) -> bool:
        while (end := self._message_end(client.received)) is not None:
            message = bytes(client.received[:end])
            del client.received[: end + 1]
            response = self._respond(message)
            if response.hangs_up:
                return False
            client.outbox.post(response)
        return True


class TerminalServer(Server):
    """A serial instrument behind a pseudo-terminal.

    Args:
        hear: From bytes and the earliest and latest time of their arrival, to the commands heard.
    """

    _near: int
    _far: int

    def __init__(
        self, respond: Respond, hear: Callable[[bytes, float, float], list[bytes]]
    ) -> None:
        super().__init__(respond)
        self._hear = hear
        self._outbox = Outbox()
        self._looked_s = time.monotonic()
        if sys.platform == "win32":
            raise InputError(
                "A virtual serial supply needs a pseudo-terminal, and Windows has none. "
                "Use the virtual DP832 instead."
            )
        else:  # noqa: RET506  Type checkers skip a platform's branch only in this form.
            import tty

            self._near, self._far = os.openpty()
            tty.setraw(self._far)
            os.set_blocking(self._near, False)
            self.address = os.ttyname(self._far)
        self._thread.start()

    def _serve(self) -> None:
        select.select([self._near], [], [], _LOOK_S)
        earliest_s, self._looked_s = self._looked_s, time.monotonic()
        try:
            data = os.read(self._near, 4096)
        except BlockingIOError:
            data = b""
        for command in self._hear(data, earliest_s, time.monotonic()):
            self._outbox.post(self._respond(command))
        self._outbox.flush(lambda reply: os.write(self._near, reply))

    def _wake(self) -> None:
        """It never sleeps for long."""

    def _disconnect(self) -> None:
        os.close(self._near)

    def _release(self) -> None:
        # Held until now, so that an unplugged supply's path cannot pass to another terminal.
        os.close(self._far)


def _acknowledge(link: socket.socket) -> None:
    """A client with Nagle's algorithm on would wait 40 ms after each command that has no reply."""
    if (option := getattr(socket, "TCP_QUICKACK", None)) is not None:
        link.setsockopt(socket.IPPROTO_TCP, option, 1)
