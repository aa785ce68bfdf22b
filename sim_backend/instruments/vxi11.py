"""An instrument's server for VXI-11."""

import struct
import time
from collections import deque
from dataclasses import dataclass, field

from sim_backend.instruments.server import Client, Respond, Response, TcpServer

MAX_RECV_BYTES = 1024

_LAST_FRAGMENT = 1 << 31
_LONGEST_CALL_BYTES = MAX_RECV_BYTES + 1024  # With room for a header and credentials.
_CORE_PROGRAM = 0x0607AF
_ACCEPTED, _NO_PROGRAM, _NO_PROCEDURE = 0, 1, 3
_CREATE_LINK, _WRITE, _READ, _CLEAR, _DESTROY_LINK = 10, 11, 12, 15, 23
_NO_ERROR, _INVALID_LINK, _PARAMETER_ERROR, _IO_TIMEOUT = 0, 4, 5, 15
_FLAG_END, _FLAG_TERM_CHAR = 8, 128
_REASON_COUNT, _REASON_TERM_CHAR, _REASON_END = 1, 2, 4
_LINK_ID = 1  # A connection has one link.


@dataclass
class _Link:
    """The message that is arriving, and the replies with the times at which they are ready."""

    message: bytearray = field(default_factory=bytearray)
    replies: deque[tuple[float, memoryview]] = field(default_factory=deque)


class _Call:
    """An RPC call's words, read in turn. Reading past its end raises ``struct.error``."""

    def __init__(self, data: bytes) -> None:
        self._data, self._position = data, 0

    def words(self, count: int) -> tuple[int, ...]:
        words = struct.unpack_from(f">{count}I", self._data, self._position)
        self._position += 4 * count
        return words

    def opaque(self) -> bytes:
        (count,) = self.words(1)
        data: bytes = struct.unpack_from(f"{count}s", self._data, self._position)[0]
        self._position += count + -count % 4
        return data


def _words(*words: int) -> bytes:
    return struct.pack(f">{len(words)}I", *words)


class Vxi11Server(TcpServer):
    """The core channel of VXI-11: ONC RPC calls on TCP, with every number a big-endian word.

    A flag marks the end of each message, so any byte may be inside one. Its address names the port,
    so it needs no portmapper. It is as awkward as an instrument may be: it moves little in one
    call, fails a call whose time-out is 0, and keeps unread replies for the next link until a
    device clear. It has no locks, abort channel or service requests.
    """

    def __init__(self, respond: Respond) -> None:
        self._links: dict[Client, _Link] = {}
        self._unread: deque[tuple[float, memoryview]] = deque()
        super().__init__(respond, "TCPIP::{host},{port}::INSTR")

    def _part(self, client: Client) -> None:
        if link := self._links.pop(client, None):
            self._unread += link.replies

    def _understand(self, client: Client) -> bool:
        while record := _take_record(client.received):
            call = _Call(record)
            try:
                xid, _, _, program, _, procedure = call.words(6)
                for _ in ("credentials", "verifier"):
                    call.words(1)
                    call.opaque()
                status, result = self._carry_out(client, program, procedure, call)
            except struct.error:
                return False
            if result.hangs_up:
                return False
            reply = _words(xid, 1, 0, 0, 0, status) + (result.reply or b"")
            client.outbox.post(
                Response(_words(_LAST_FRAGMENT | len(reply)) + reply, result.delay_s)
            )
        return len(client.received) <= _LONGEST_CALL_BYTES

    def _carry_out(
        self, client: Client, program: int, procedure: int, call: _Call
    ) -> tuple[int, Response]:
        if program != _CORE_PROGRAM:
            return _NO_PROGRAM, Response()
        if procedure == _CREATE_LINK:
            self._part(client)
            self._links[client], self._unread = _Link(replies=self._unread), deque()
            return _ACCEPTED, Response(_words(_NO_ERROR, _LINK_ID, 0, MAX_RECV_BYTES))
        if procedure not in (_WRITE, _READ, _CLEAR, _DESTROY_LINK):
            return _NO_PROCEDURE, Response()
        if call.words(1) != (_LINK_ID,) or client not in self._links:
            return _ACCEPTED, _failure(procedure, _INVALID_LINK)
        if procedure == _WRITE:
            return _ACCEPTED, self._write(self._links[client], call)
        if procedure == _READ:
            return _ACCEPTED, _read(self._links[client], call)
        if procedure == _CLEAR:
            self._links[client] = _Link()
        else:
            self._part(client)
        return _ACCEPTED, Response(_words(_NO_ERROR))

    def _write(self, link: _Link, call: _Call) -> Response:
        timeout_ms, _, flags = call.words(3)
        data = call.opaque()
        if len(data) > MAX_RECV_BYTES:
            return _failure(_WRITE, _PARAMETER_ERROR)
        if not timeout_ms:
            return _failure(_WRITE, _IO_TIMEOUT)
        link.message += data
        if flags & _FLAG_END:
            response = self._respond(bytes(link.message).removesuffix(b"\n"))
            link.message.clear()
            if response.hangs_up:
                return response
            if response.reply:
                ready_s = time.monotonic() + response.delay_s
                link.replies.append((ready_s, memoryview(response.reply)))
        return Response(_words(_NO_ERROR, len(data)))


def _read(link: _Link, call: _Call) -> Response:
    count, timeout_ms, _, flags, term_char = call.words(5)
    timeout_s, now_s = timeout_ms / 1e3, time.monotonic()
    if not link.replies or not timeout_ms or link.replies[0][0] > now_s + timeout_s:
        return _failure(_READ, _IO_TIMEOUT, timeout_s)
    ready_s, reply = link.replies.popleft()
    data, reason = bytes(reply[: min(count, MAX_RECV_BYTES)]), 0
    if flags & _FLAG_TERM_CHAR and (found := data.find(term_char & 0xFF)) >= 0:
        data, reason = data[: found + 1], _REASON_TERM_CHAR
    if len(data) == count:
        reason |= _REASON_COUNT
    if rest := reply[len(data) :]:
        link.replies.appendleft((ready_s, rest))
    else:
        reason |= _REASON_END
    padded = data + bytes(-len(data) % 4)
    return Response(_words(_NO_ERROR, reason, len(data)) + padded, max(ready_s - now_s, 0))


def _failure(procedure: int, error: int, delay_s: float = 0.0) -> Response:
    n_other_words = {_WRITE: 1, _READ: 2}.get(procedure, 0)
    return Response(_words(error) + bytes(4 * n_other_words), delay_s)


def _take_record(received: bytearray) -> bytes | None:
    """Remove the first call's fragments and join them, if they are all there."""
    record, position = b"", 0
    while position + 4 <= len(received):
        (mark,) = struct.unpack_from(">I", received, position)
        start, position = position + 4, position + 4 + mark % _LAST_FRAGMENT
        record += received[start:position]
        if mark & _LAST_FRAGMENT and position <= len(received):
            del received[:position]
            return record
    return None
