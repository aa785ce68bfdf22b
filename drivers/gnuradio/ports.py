"""Our ends of a flowgraph's two ZMQ ports. The other ends are in ``flowgraphs/``."""

import json
import math
import time
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, Field

from drivers.base.arrays import Samples
from drivers.base.errors import BackendError
from drivers.base.plugins import import_extra
from drivers.base.units import format_quantity
from drivers.gnuradio.settings import GnuRadioSettings
from drivers.interrupts import interrupts_held
from drivers.safety.device_keys import address_keys
from drivers.signals import MAX_CHANNELS

FORMAT = 1
_POLL_MS = 20
_MOST_BYTES = 1 << 26  # Of one message from the flowgraph.
_NO_STOCK_BLOCKS = (
    "GNU Radio's stock ZMQ blocks will not do: put player.py in the place of your ZMQ Source, and "
    "recorder.py in that of your ZMQ Sink, as docs/instruments.md shows."
)


class Header(BaseModel):
    """What either block says of itself in every message."""

    device: str = Field(max_length=200)
    rate_hz: float
    channels: int = Field(ge=1, le=MAX_CHANNELS)


class Status(Header):
    """The Player's reply to any request.

    Attributes:
        turn: New after each request to rest. Samples that name another are not played.
        queued: Samples that wait to be played.
        gaps: How often in this turn the output ran dry and went on.
        rested_s: How long ago the signal gave way to zeros. ``None`` if it has not.
    """

    is_model: bool
    turn: str
    queued: int
    gaps: int
    rested_s: float | None
    refusal: str


class BlockHeader(Header):
    """Before each block of the Recorder's samples.

    Attributes:
        run: New each time that the flowgraph starts.
        first: How many samples it has recorded before these.
        overflows: Places in this block before which its device lost samples.
    """

    run: str
    first: int
    overflows: list[int]


_Header = TypeVar("_Header", bound=Header)


class FlowgraphSilentError(BackendError):
    """It is not there, or has stopped."""


def lock_keys(address: str) -> set[str]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return address_keys(f"TCPIP::{host}::{port}::SOCKET")


class _Port:
    """A ZMQ socket to one block, with the errors that both ports give."""

    def __init__(self, settings: GnuRadioSettings, key: str, block: str, kind: str) -> None:
        self._zmq = import_extra("zmq", "gnuradio")
        self._settings, self._key, self._block = settings, key, block
        self._address: str = getattr(settings, key)
        self._socket = self._zmq.Context.instance().socket(getattr(self._zmq, kind))
        self._socket.linger, self._socket.maxmsgsize = 0, _MOST_BYTES
        self._has_answered = False

    def close(self) -> None:
        self._socket.close()

    def _silence(self, waited_s: float) -> FlowgraphSilentError:
        if self._has_answered:
            return FlowgraphSilentError(
                f"The flowgraph stopped in mid-run: nothing came from {self._address} for "
                f"{waited_s:g} s. See what it printed, and start it again."
            )
        return FlowgraphSilentError(
            f"No flowgraph's {self._block} answered at {self._address} within {waited_s:g} s. "
            f"Start one, or correct gnuradio.{self._key}. `vlc-testbed flowgraphs FOLDER` writes "
            "usrp.py, and channel_model.py, which needs no hardware; run either with GNU Radio's "
            f"Python. {_NO_STOCK_BLOCKS}"
        )

    def _parsed(self, kind: type[_Header], message: bytes) -> _Header:
        try:
            fields = json.loads(message)
            if fields["format"] != FORMAT:
                raise BackendError(
                    f"The {self._block} at {self._address} has format {fields['format']!r:.20}, "
                    f"and this vlc-testbed needs {FORMAT}. Take the block from "
                    "`vlc-testbed flowgraphs FOLDER` again."
                )
            header = kind.model_validate(fields)
        except (ValueError, LookupError, TypeError) as error:
            raise self._stranger() from error
        self._has_answered = True
        return header

    def _stranger(self) -> BackendError:
        return BackendError(
            f"What answers at {self._address} is not vlc-testbed's {self._block} block. Correct "
            f"gnuradio.{self._key}, or take the block from `vlc-testbed flowgraphs FOLDER`. "
            f"{_NO_STOCK_BLOCKS}"
        )

    def check(self, header: Header, n_channels: int, key: str) -> None:
        """Refuse another rate than the bench's, or fewer channels than its ``key`` asks for."""
        if not math.isclose(header.rate_hz, self._settings.sample_rate_hz, rel_tol=1e-6):
            wanted = format_quantity(self._settings.sample_rate_hz, "Sa/s")
            raise BackendError(
                f"The flowgraph's {self._block} runs at {header.rate_hz:.9g} Sa/s, and the bench "
                f"at {wanted}. Start it at that rate, or set "
                f"gnuradio.sample_rate_hz={header.rate_hz:.9g}."
            )
        if header.channels < n_channels:
            raise BackendError(
                f"The flowgraph's {self._block} has {header.channels} channel(s), and the bench "
                f"needs {n_channels}. Start it with more, or lower {key}."
            )


class PlayerPort(_Port):
    """Asks the Player block, one request at a time."""

    def __init__(self, settings: GnuRadioSettings) -> None:
        super().__init__(settings, "play_address", "Player", "REQ")
        # After Ctrl-C, a request to rest must not wait for the last reply, nor be answered by it.
        self._socket.req_relaxed = self._socket.req_correlate = 1
        self._socket.connect(self._address)

    def status(self) -> Status:
        return self._ask({"do": "status"})

    def play(self, turn: str, blocks: Sequence[Samples]) -> Status:
        """Queue blocks of ``(sample, channel)``. They arrive all together, or not at all."""
        return self._ask({"do": "play", "turn": turn}, blocks)

    def rest(self, patience_s: float | None = None) -> Status:
        """Drop what is queued, and wait until zeros have followed the signal."""
        patience_s = patience_s or self._settings.timeout_s
        status, end_s = self._ask({"do": "rest"}, (), patience_s), time.monotonic() + patience_s
        while status.rested_s is None:
            if time.monotonic() > end_s:
                raise BackendError(f"The Player at {self._address} did not come to rest.")
            status = self._ask({"do": "status"}, (), patience_s)
        return status

    def _ask(
        self, request: dict[str, Any], blocks: Sequence[Samples] = (), patience_s: float = 0.0
    ) -> Status:
        patience_s = patience_s or self._settings.timeout_s
        self._socket.sndtimeo = self._socket.rcvtimeo = math.ceil(1000 * patience_s)
        try:
            with interrupts_held():  # The next request would join one that was sent in part.
                self._socket.send_multipart([json.dumps(request).encode(), *blocks], copy=False)
            end_s = time.monotonic() + patience_s
            while not self._socket.poll(_POLL_MS):  # In steps, since Ctrl-C ends none on Windows.
                if time.monotonic() > end_s and not self._socket.poll(0):
                    raise self._silence(patience_s)
            status = self._parsed(Status, self._socket.recv_multipart()[0])
        except self._zmq.Again:
            raise self._silence(patience_s) from None
        if status.refusal:
            raise BackendError(f"The flowgraph's Player refused: {status.refusal!r:.200}.")
        return status


class RecorderPort(_Port):
    """One recording, which begins now: the Recorder block keeps nothing for a new subscriber.

    Attributes:
        header: Of the latest block.
    """

    def __init__(self, settings: GnuRadioSettings, *, was_running: bool = False) -> None:
        super().__init__(settings, "record_address", "Recorder", "SUB")
        self._has_answered = was_running
        self._socket.subscribe(b"")
        self._socket.connect(self._address)
        self._heard_s = time.monotonic()
        try:
            while not self._has_block(_POLL_MS):
                pass
            self.header, samples = self._block_received()
        except BaseException:
            self.close()
            raise
        self._next = self.header.first + len(samples)

    def read(self, most: int) -> tuple[Samples, list[int]]:
        """All that has come, as ``(channel, sample)``, and the places in it where some are lost.

        It waits briefly if nothing has, and ends early once it has ``most`` samples.
        """
        blocks, losses, count = [np.empty((0, self.header.channels), np.float32)], [], 0
        while count < most and self._has_block(0 if count else _POLL_MS):
            header, samples = self._block_received()
            if (header.run, header.rate_hz) != (self.header.run, self.header.rate_hz):
                raise BackendError(
                    "The flowgraph was restarted or changed in mid-run. Run again, and leave it be."
                )
            dropped = [0] if header.first != self._next else []
            losses += [count + place for place in (*dropped, *header.overflows)]
            blocks.append(samples)
            self.header, self._next = header, header.first + len(samples)
            count += len(samples)
        return np.concatenate(blocks).T, losses

    def _has_block(self, wait_ms: int) -> bool:
        if self._socket.poll(wait_ms):
            self._heard_s = time.monotonic()
            return True
        if wait_ms and time.monotonic() - self._heard_s > self._settings.timeout_s:
            raise self._silence(self._settings.timeout_s)
        return False

    def _block_received(self) -> tuple[BlockHeader, Samples]:
        first, *rest = self._socket.recv_multipart()
        header = self._parsed(BlockHeader, first)
        if len(rest) != 1 or not rest[0] or len(rest[0]) % (4 * header.channels):
            raise self._stranger()
        return header, np.frombuffer(rest[0], "<f4").reshape(-1, header.channels)
