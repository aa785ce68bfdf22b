"""LeCroy's VICP: TCP, with eight bytes before each block of a message."""

import struct

from sim_backend.instruments.server import Client, Respond, Response, TcpServer

BLOCK_BYTES = 1 << 16

_DATA, _CLEAR, _END = 0x80, 0x10, 0x01
_LONGEST_MESSAGE_BYTES = 1 << 20


class VicpServer(TcpServer):
    """A long reply comes in several blocks, and the line feed that ends any in one of its own."""

    def __init__(self, respond: Respond) -> None:
        self._messages: dict[Client, bytes] = {}
        super().__init__(respond, "VICP::{host},{port}::INSTR")

    def _part(self, client: Client) -> None:
        self._messages.pop(client, None)

    def _understand(self, client: Client) -> bool:
        while len(client.received) >= 8:
            operation, version, sequence, _, n_bytes = struct.unpack_from(">4BI", client.received)
            if version != 1 or n_bytes > _LONGEST_MESSAGE_BYTES:
                return False
            if len(client.received) < 8 + n_bytes:
                break
            message = b"" if operation & _CLEAR else self._messages.get(client, b"")
            self._messages[client] = message + client.received[8 : 8 + n_bytes]
            del client.received[: 8 + n_bytes]
            if operation & _DATA and operation & _END:
                response = self._respond(self._messages.pop(client).removesuffix(b"\n"))
                if response.hangs_up:
                    return False
                if response.reply:
                    client.outbox.post(
                        Response(_framed(response.reply, sequence), response.delay_s)
                    )
        return True


def _framed(reply: bytes, sequence: int) -> bytes:
    last = len(reply) - 1
    blocks = [
        (_DATA, reply[start : min(start + BLOCK_BYTES, last)])
        for start in range(0, last, BLOCK_BYTES)
    ]
    return b"".join(
        struct.pack(">4BI", operation, 1, sequence, 0, len(data)) + data
        for operation, data in [*blocks, (_DATA | _END, reply[last:])]
    )
