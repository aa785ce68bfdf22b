"""Step two: read a capture through the receiver, with white noise on top if that is asked for."""

import math
from collections.abc import Iterator
from typing import Protocol

from calibration.dsp.levels import Levels, measure_levels
from drivers.backend import check_sample_rate
from drivers.base.errors import InputError
from drivers.base.progress import OnProgress
from drivers.signals import Capture
from testbed.link.added_noise import AddedNoise
from testbed.phy.receiver.pipeline import DecodedFrame, Receiver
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

    def frames(self, progress: OnProgress = lambda _: None) -> Iterator[DecodedFrame]:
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
