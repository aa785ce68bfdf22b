"""Raw PCM through a pipe: interleaved samples with no header, to or from any other program."""

import errno
import io
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np

from drivers.backend import Backend, Plan, Request, check_sample_rate
from drivers.base.arrays import Samples
from drivers.base.errors import BackendError, InputError
from drivers.base.units import format_quantity
from drivers.files.audio import AUDIO_MARKS
from drivers.files.recording import Choices, deinterleaved, rails_of
from drivers.signals import MAX_CHANNELS, Capture, Waveform, check_rate

_ENCODINGS = {"u8": "<u1", "s16le": "<i2", "s24le": "<i3", "s32le": "<i4", "f32le": "<f4"}
_ALSA_NAMES = {"u8": "u8", "s16_le": "s16le", "s24_3le": "s24le", "s32_le": "s32le"}
_ALSA_NAMES |= {"float_le": "f32le"}
_HEADERS = (*AUDIO_MARKS, b"OggS", b".snd")
_HEADER_BYTES = 4
_READ_BYTES = 1 << 18
_POLL_S = 0.05
_MOST_BURST_SAMPLES = 1 << 30  # Of one frame with its lead-in. No receiver takes so many.
_LARGEST_FLOAT = 1e9  # Other formats, read as floats, pass it within a few samples.

_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class Pcm:
    """How raw samples are laid out. A pipe does not say, so both of its ends must be told.

    Attributes:
        format: ``u8``, ``s16le``, ``s24le``, ``s32le`` or ``f32le``, or ALSA's name for one.
        rate_hz: ``None`` is the rate of the bench's waveform files.
        channel_count: ``None`` is one for each LED, or for each photodiode.
    """

    format: str = "s16le"
    rate_hz: float | None = None
    channel_count: int | None = None

    def __post_init__(self) -> None:
        name = str(self.format).lower()
        object.__setattr__(self, "format", _ALSA_NAMES.get(name, name))
        if self.format not in _ENCODINGS:
            raise InputError(f"--pcm {name!r} is no format. Give one of {', '.join(_ENCODINGS)}.")
        if self.rate_hz is not None:
            check_rate(self.rate_hz, "--rate")
        if self.channel_count is not None and self.channel_count not in range(1, MAX_CHANNELS + 1):
            raise InputError(f"--channel-count is {self.channel_count}. Give 1 to {MAX_CHANNELS}.")


class PipeBackend(Backend):
    """One end of a pipe, which either plays or records. The other end sets the pace.

    Args:
        rate_hz: Serves if ``pcm`` names none.
        channels: Those to keep of a recording, from 1. Empty for all.
    """

    has_hardware = False

    def __init__(self, file: BinaryIO, pcm: Pcm, rate_hz: float, channels: Sequence[int] = ()):
        super().__init__()
        if isinstance(file, io.TextIOBase) or not hasattr(file, "isatty"):
            raise InputError(
                f"A pipe must be an open binary file, such as sys.stdin.buffer, not {file!r}."
            )
        if file.isatty():
            raise InputError("Raw samples need a pipe or a file, and this is a terminal. Add one.")
        if file.writable():
            file.flush()
        # Python cannot exit while a thread waits inside a buffered file.
        self._file: BinaryIO = file if file.seekable() else getattr(file, "raw", file)
        self._pcm, self._rate_hz = pcm, pcm.rate_hz or rate_hz
        self._encoding, self._choices = _ENCODINGS[pcm.format], Choices(channels=tuple(channels))

    def check(self, request: Request) -> None:
        check_sample_rate(self._rate_hz, request.bandwidth_hz, "the pipe (--rate)")
        if request.plays and request.min_duration_s * self._rate_hz > _MOST_BURST_SAMPLES:
            raise InputError(
                f"At {format_quantity(self._rate_hz, 'Sa/s')}, one frame takes over "
                f"{_MOST_BURST_SAMPLES:,} samples. Lower --rate."
            )
        key, needed = _needed(request)
        if (n_kept := len(self._kept(request))) < needed:
            raise InputError(
                f"The pipe has {n_kept} channel(s) in use, but {key} is {needed}. Raise "
                "--channel-count or lower that key."
            )

    def plan(self, request: Request) -> Plan:
        layout = (
            f"{self._n_channels(request)} channel(s) of {self._pcm.format} at "
            f"{format_quantity(self._rate_hz, 'Sa/s')}"
        )
        return Plan(
            request=request,
            sample_rate_hz=self._rate_hz,
            max_samples=1 << 24,
            description=f"{'Writing' if request.plays else 'Reading'} raw PCM: {layout}",
            has_fixed_rate=True,
            waits=True,
        )

    def play_and_record(self, plan: Plan, waveform: Waveform, seed: int) -> Capture:
        raise InputError("A pipe goes one way. To play and record through a program, use --via.")

    def off(self) -> None:
        """A stream leaves it at rest."""

    def stream_blocks(
        self, plan: Plan, waveforms: Iterator[Waveform], seed: int
    ) -> Generator[Capture | None, None, None]:
        try:
            if plan.request.plays:
                yield from self._written(waveforms, self._n_channels(plan.request))
            else:
                yield from self._read(plan.request)
        except OSError as error:
            # A reader that has gone has all that it wants. Windows calls its pipe invalid.
            if not (plan.request.plays and error.errno in (errno.EPIPE, errno.EINVAL)):
                raise BackendError(
                    f"The pipe failed: {error.strerror or error}. Check what is at its other end."
                ) from error

    def _n_channels(self, request: Request) -> int:
        least = max([_needed(request)[1], *self._choices.channels])
        return self._pcm.channel_count or min(least, MAX_CHANNELS)

    def _kept(self, request: Request) -> list[int]:
        return self._choices.pick(Path("the pipe"), self._n_channels(request))

    def _written(self, waveforms: Iterator[Waveform], n_channels: int) -> Iterator[None]:
        writing = None
        try:
            for waveform in waveforms:
                data = _interleaved(waveform.samples, self._encoding, n_channels)
                yield from _finished(writing := _started(partial(self._write, data)))
                yield None
        except GeneratorExit:  # A converter may hold its last sample, so that must be the bias.
            if writing and wait([writing], _POLL_S).done:
                rest = _interleaved(np.zeros((1, 1), np.float32), self._encoding, n_channels)
                wait([_started(partial(self._write, rest))], _POLL_S)
            raise

    def _write(self, data: bytes) -> None:
        left = memoryview(data)
        while left:
            left = left[self._file.write(left) or 0 :]
        self._file.flush()

    def _read(self, request: Request) -> Iterator[Capture | None]:
        n_channels, kept = self._n_channels(request), self._kept(request)
        frame_bytes, rails = n_channels * int(self._encoding[2]), rails_of(self._encoding)
        data, is_checked = b"", False
        while True:
            yield from _finished(reading := _started(partial(self._file.read, _READ_BYTES)))
            if (new := reading.result()) == b"":
                return
            if new is None:  # Whoever made the pipe has set it not to block.
                time.sleep(_POLL_S)
                yield None
                continue
            data += new
            if not is_checked and len(data) < _HEADER_BYTES:
                continue
            if not is_checked and data.startswith(_HEADERS):
                raise InputError(
                    "The input is a sound file with a header, and raw PCM has none. Give `receive` "
                    "the file's name, or ask the recorder for raw samples, as in `arecord -t raw`."
                )
            is_checked, size = True, len(data) - len(data) % frame_bytes
            whole, data = np.frombuffer(data, np.uint8, size), data[size:]
            samples = deinterleaved(whole, self._encoding, n_channels, kept)
            if not np.all(np.abs(samples) < _LARGEST_FLOAT):
                raise InputError(
                    f"The input holds values that are no {self._pcm.format} samples. Name its "
                    "format with --pcm."
                )
            yield Capture(samples=samples, sample_rate_hz=self._rate_hz, rails=rails)


def _needed(request: Request) -> tuple[str, int]:
    if request.plays:
        return "frame.n_leds", request.n_leds
    return "frame.n_photodiodes", request.n_photodiodes


def _interleaved(samples: Samples, encoding: str, n_channels: int) -> bytes:
    """Spare channels are silent.

    >>> _interleaved(np.array([[-1, 1]], np.float32), "<i3", 2).hex(" ", 3)
    '000080 000000 ffff7f 000000'
    """
    values = np.pad(samples.T.astype(float), ((0, 0), (0, n_channels - len(samples))))
    if encoding[1] == "f":
        return values.astype(encoding).tobytes()
    width = int(encoding[2])
    full = 1 << (8 * width - 1)
    codes = np.minimum(np.rint(values * full), full - 1) + full * (encoding[1] == "u")
    return bytes(codes.astype("<i4").reshape(-1, 1).view(np.uint8)[:, :width].tobytes())


def _started(work: Callable[[], _T]) -> Future[_T]:
    """In a thread that can be abandoned, because Windows cannot put a time limit on a pipe."""
    future: Future[_T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:  # noqa: BLE001
            future.set_exception(error)

    threading.Thread(target=run, name="pipe", daemon=True).start()
    return future


def _finished(future: Future[_T]) -> Iterator[None]:
    while not wait([future], _POLL_S).done:
        yield None
    future.result()
