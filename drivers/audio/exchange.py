"""Playing and recording, as it is done inside PortAudio's process."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple, TypedDict

SAMPLE_BYTES = 4  # interleaved float32, in the machine's byte order
_NOTICE_S = 0.02  # How soon the process notices a stop.
_STALL_S = 3.0  # Less than the parent waits for a reply, so that the cause reaches it.
_MOST_SURPLUS_S = 10.0  # By which the input may run ahead, before the clocks count as broken.
_MOST_UNREAD_BYTES = 1 << 26  # Kept for a parent that is suspended.


class Message(NamedTuple):
    """To or from the process. On the pipe it is a line of JSON, then any raw samples."""

    kind: str
    fields: Mapping[str, Any]
    samples: bytes = b""


class StreamFormat(TypedDict):
    """How to open one direction of a device.

    Attributes:
        is_jack_duplex: JACK runs a client after a device only if it reads from that. One that only
            plays races a software device for its buffer, which then repeats and skips periods.
    """

    device: int
    rate_hz: float
    n_channels: int
    exclusive: bool
    is_jack_duplex: bool


class StreamError(Exception):
    """A stream stopped, or does not keep time."""


def stream_options(sounddevice: Any, form: StreamFormat) -> dict[str, Any]:
    """The arguments that sounddevice's streams and format checks share."""
    return {
        "device": form["device"],
        "samplerate": form["rate_hz"],
        "channels": form["n_channels"],
        "dtype": "float32",
        "extra_settings": sounddevice.WasapiSettings(exclusive=True) if form["exclusive"] else None,
    }


class Exchange:
    """A recording, a playback, or the one with the other inside it.

    Each stream has its own device and clock. The callbacks only copy bytes. The samples to play
    come with the request, and with further messages for as long as each says ``more``. Without an
    output, it records until it is stopped.
    """

    def __init__(
        self, request: Message, later: queue.SimpleQueue[Message | None], stopping: threading.Event
    ) -> None:
        self._input: StreamFormat | None = request.fields["input"]
        self._output: StreamFormat | None = request.fields["output"]
        self._after_s: float = request.fields["record_after_s"]
        self._later, self._stopping = later, stopping
        self._unplayed: deque[memoryview] = deque()
        self._blocks: deque[bytes] = deque()
        self._counts = {"input": 0, "output": 0}
        self._progress: dict[str, tuple[int, float]] = {}
        self._dropouts: deque[int] = deque()
        self._given_bytes = self._played_bytes = 0
        self._has_more = self._is_dry = self._is_full = False
        self._queue(request)

    def run(self, sounddevice: Any) -> Iterator[Message]:
        """Yield the recording piece by piece, then a report."""
        with ExitStack() as stack:
            streams = {}
            for direction, form, kind, callback in (
                ("input", self._input, sounddevice.RawInputStream, self._record),
                ("output", self._output, sounddevice.RawOutputStream, self._play),
            ):
                if form:
                    options = stream_options(sounddevice, form)
                    stream = kind(**options, latency="high", dither_off=True, callback=callback)
                    stack.callback(stream.close)  # Closing discards what is still queued.
                    streams[direction] = stream
            if self._output and self._output["is_jack_duplex"] and not self._input:
                options = stream_options(sounddevice, self._output) | {"channels": 1}
                unread = sounddevice.RawInputStream(**options, callback=lambda *_: None)
                stack.callback(unread.close)
                unread.start()
            latencies = {f"{name}_latency_s": stream.latency for name, stream in streams.items()}
            self._after_s += sum(latencies.values())
            if recorder := streams.get("input"):
                recorder.start()
                yield from self._stream_until(
                    lambda: bool(self._output and self._counts["input"]), input=recorder
                )
            yield from self._playback(streams)
        yield self._report("done", latencies=latencies)

    def _playback(self, streams: dict[str, Any]) -> Iterator[Message]:
        assert self._output
        clock = "input" if self._input else "output"
        rate_hz, first = (self._input or self._output)["rate_hz"], self._counts[clock]
        streams["output"].start()
        yield from self._stream_until(lambda: not (self._has_more or self._unplayed), **streams)
        bytes_per_s = SAMPLE_BYTES * self._output["n_channels"] * self._output["rate_hz"]
        end = max(self._counts[clock], first + self._given_bytes / bytes_per_s * rate_hz)
        last = end + self._after_s * rate_hz
        yield from self._stream_until(lambda: self._counts[clock] >= last, **streams)

    def _queue(self, message: Message) -> None:
        if message.samples:
            self._unplayed.append(memoryview(message.samples))
        self._given_bytes += len(message.samples)
        self._has_more = message.fields["more"]

    def _record(self, block: Any, n_samples: int, _time: Any, status: Any) -> None:
        # Flags from before playback are a stream settling, and cost no signal.
        has_begun = self._counts["output" if self._output else "input"]
        was_full, self._is_full = self._is_full, len(self._blocks) * len(block) > _MOST_UNREAD_BYTES
        if self._is_full:
            return
        if was_full or ((status.input_overflow or status.input_underflow) and has_begun):
            self._dropouts.append(self._counts["input"])
        self._blocks.append(bytes(block))
        self._counts["input"] += n_samples

    def _play(self, block: Any, n_samples: int, _time: Any, status: Any) -> None:
        size, part = len(block), b""
        is_late = status.output_underflow and self._counts["output"] and self._unplayed
        while self._unplayed and len(part) < size and not self._stopping.is_set():
            oldest, room = self._unplayed[0], size - len(part)
            part += oldest[:room]
            if len(oldest) > room:
                self._unplayed[0] = oldest[room:]
            else:
                self._unplayed.popleft()
        block[:] = part.ljust(size, b"\0")
        was_dry, self._is_dry = self._is_dry, len(part) < size and self._has_more
        if is_late or (self._is_dry and not was_dry):
            self._dropouts.append(self._counts["input"])
        self._played_bytes += len(part)
        self._counts["output"] += n_samples

    def _report(self, kind: str, **fields: object) -> Message:
        """What is new since the last one."""
        dropouts = sorted(self._dropouts.popleft() for _ in range(len(self._dropouts)))
        recorded = b"".join(self._blocks.popleft() for _ in range(len(self._blocks)))
        fields |= {"dropouts": dropouts, "played_bytes": self._played_bytes}
        return Message(kind, fields, recorded)

    def _stream_until(self, done: Callable[[], bool], **streams: Any) -> Iterator[Message]:
        while not done():
            if self._stopping.wait(_NOTICE_S):
                raise StreamError("it was stopped")
            while self._has_more and not self._later.empty():
                if (message := self._later.get()) is None:
                    self._later.put(None)  # It is meant for the process's main loop.
                    break
                self._queue(message)
            # Reported before the streams close, because closing a dead one may never return.
            if fault := self._fault(streams):
                yield Message("failed", {"reason": fault})
                raise StreamError(fault)
            yield self._report("samples")

    def _fault(self, streams: dict[str, Any]) -> str | None:
        now = time.monotonic()
        for direction, stream in streams.items():
            count, since = self._progress.get(direction, (-1, now))
            if self._counts[direction] != count:
                self._progress[direction] = self._counts[direction], now
            elif not stream.active:
                return f"the {direction} stopped"
            elif now - since > _STALL_S:
                return f"the {direction} stalled for {_STALL_S:g} s"
        if self._input and self._output:
            played_s = self._counts["output"] / self._output["rate_hz"]
            surplus_s = self._counts["input"] / self._input["rate_hz"] - 1.1 * played_s
            if surplus_s > self._after_s + _MOST_SURPLUS_S:
                return "the input runs far faster than the output"
        return None
