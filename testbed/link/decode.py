"""Step two: read a capture through the receiver, with white noise on top if that is asked for."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from calibration.dsp.levels import Levels, measure_levels
from drivers.backend import check_sample_rate
from drivers.base.arrays import Real, Samples
from drivers.base.errors import InputError
from drivers.signals import Capture
from testbed.phy.framing import sound
from testbed.phy.receiver.pipeline import DecodedFrame, Receiver
from testbed.phy.receiver.segments import find_frames, find_gaps
from testbed.phy.receiver.stream import (
    FEWEST_FRAMES,
    Observed,
    ReferenceTap,
    Stream,
    Workers,
    piece_samples,
)
from testbed.phy.settings import FrameSettings

_MAX_PIECE_SAMPLES = 1 << 28  # For all channels together.
_MAX_SHORT_SAMPLES = 1 << 21  # Of a frame, up to which a capture without room for one is searched.
_READ_SAMPLES = 1 << 18  # So many stay in the cache while they are converted and checked.
_BLOCK_SAMPLES = 1 << 16
_LOOK_CHIPS = 1 << 17
_LOOK_SAMPLES = 1 << 23  # For all channels together.
_LOOK_FRAMES = 4


class Recorded(Protocol):
    """What a ``Decoding`` or a ``LiveDecoding`` has seen, besides the frames."""

    receiver: Receiver
    levels: Levels
    observed: Observed
    duration_s: float
    device_dropouts: int


class Decoding:
    """One capture on its way through the receiver.

    Attributes:
        device_dropouts: Those that the device itself reported, harmless ones too.
        observed: Whole once ``frames`` has ended.
    """

    def __init__(
        self,
        capture: Capture,
        receiver: Receiver,
        noise_seed: int = 0,
        on_references: ReferenceTap | None = None,
        workers: Workers | None = None,
    ) -> None:
        frame, snr_db = receiver.frame, receiver.settings.added_noise_snr_db
        self._capture, self.receiver = capture, receiver
        self._piece = checked_piece(capture, frame)
        # Less than a frame shows at most another bench's header, and filters grow with the rate.
        n_wanted = frame.frame_chips * capture.sample_rate_hz / frame.chip_rate_hz
        is_short = capture.shape[1] < n_wanted
        self._is_skipped = is_short and n_wanted * capture.shape[0] > _MAX_SHORT_SAMPLES
        snr_db = None if self._is_skipped else snr_db
        self._noise = None if snr_db is None else AddedNoise(capture, frame, snr_db, noise_seed)
        self._stream = Stream(
            receiver, capture.sample_rate_hz, capture.shape[0], on_references, workers
        )
        self.levels = measure_levels(capture, math.inf if is_short else 2 * frame.bandwidth_hz)
        self.observed = self._stream.observed
        self.duration_s = capture.shape[1] / capture.sample_rate_hz
        self.device_dropouts = len(capture.dropouts)

    def frames(self, progress: Callable[[float], None] = lambda _: None) -> Iterator[DecodedFrame]:
        """``progress`` is told the share done."""
        n_samples = self._capture.shape[1]
        for decoded in () if self._is_skipped else self._decoded():
            yield decoded
            progress(min(self._stream.done_samples / n_samples, 1))
        progress(1)

    def _decoded(self) -> Iterator[DecodedFrame]:
        step = self._piece if self._noise else _READ_SAMPLES
        for start in range(0, self._capture.shape[1], step):
            samples = self._capture.read(start, start + step)
            yield from self._stream.push(
                self._noise.added(samples, start) if self._noise else samples
            )
        yield from self._stream.close()


def checked_piece(capture: Capture, frame: FrameSettings, *, is_endless: bool = False) -> int:
    """The samples that are decoded at once. Refuses a recording that cannot hold the frames."""
    n_channels, n_samples = capture.shape
    if n_channels < frame.n_photodiodes:
        raise InputError(
            f"The recording has {n_channels} channel(s), but frame.n_photodiodes is "
            f"{frame.n_photodiodes}. Record more channels or lower that key."
        )
    check_sample_rate(capture.sample_rate_hz, frame.bandwidth_hz, "the recording")
    piece = piece_samples(frame, capture.sample_rate_hz / frame.chip_rate_hz, n_channels)
    if n_channels * (piece if is_endless else min(n_samples, piece)) > _MAX_PIECE_SAMPLES:
        raise InputError(
            f"{FEWEST_FRAMES} frames of this recording pass {_MAX_PIECE_SAMPLES} samples. "
            "Record at a lower rate, or use a shorter frame."
        )
    return piece


class AddedNoise:
    """White noise on top of a capture, so that one capture serves at many SNRs.

    A sample's noise depends on its place alone, so the capture may be read in any pieces.

    Args:
        seed: Tells apart captures whose samples are equal, as those of a digital loop are.
    """

    def __init__(self, capture: Capture, frame: FrameSettings, snr_db: float, seed: int) -> None:
        self._per_chip = capture.sample_rate_hz / frame.chip_rate_hz
        power, samples = _signal_power(capture, frame)
        self._rms = np.sqrt(power * self._per_chip * 10 ** (-snr_db / 10))[:, None]
        self._seed = [seed, int.from_bytes(hashlib.sha256(samples).digest()[:16])]

    def added(self, samples: Samples, start: int) -> Real:
        """It does not hide a gap that the recorder left."""
        noisy = samples + self.read(start, samples.shape[1])
        for channel, own in enumerate(samples):
            for gap in find_gaps(own, self._per_chip):
                noisy[channel, slice(*(round(edge * self._per_chip) for edge in gap))] = 0
        return noisy

    def read(self, start: int, n_samples: int) -> Real:
        first, skipped = divmod(start, _BLOCK_SAMPLES)
        blocks = [
            np.random.default_rng([*self._seed, block]).standard_normal(
                (len(self._rms), _BLOCK_SAMPLES)
            )
            for block in range(first, (start + n_samples) // _BLOCK_SAMPLES + 1)
        ]
        noise: Real = np.hstack(blocks)[:, skipped : skipped + n_samples] * self._rms
        return noise


def _signal_power(capture: Capture, frame: FrameSettings) -> tuple[Real, bytes]:
    """Of a chip in each channel, and the samples in which it was measured.

    It comes from the first preambles, which are the same for every scheme and receiver. So
    silence, flicker and the capture's own noise do not count as signal.
    """
    n_channels, n_samples = capture.shape
    samples_per_chip = capture.sample_rate_hz / frame.chip_rate_hz
    wanted = min(_LOOK_CHIPS * samples_per_chip, _LOOK_SAMPLES / n_channels)
    length = math.ceil(max(wanted, _LOOK_FRAMES * frame.frame_chips * samples_per_chip))
    for start in range(0, n_samples, length // 2):
        samples = capture.read(start, start + length)
        preambles = {  # A looping generator repeats some.
            header.number: chips[:, index * frame.frame_chips :][:, : frame.preamble_length]
            for segment in find_frames(samples, samples_per_chip, frame).segments
            for chips in [segment.chips()]
            for index, header in enumerate(segment.headers)
        }
        if preambles:
            sounding = sound(np.stack(list(preambles.values()), axis=1), frame)
            power = np.sum(sounding.taps**2 - sounding.tap_variance, axis=(2, 3)).mean(axis=1)
            power *= frame.modem.ac_power / frame.modem.sync_amplitude**2
            return np.maximum(power, 0), samples.astype("<f4").tobytes()
    return np.zeros(n_channels), b""
