"""``receiver.added_noise_snr_db``: white noise on top of a capture, at an SNR measured in it."""

import hashlib
import math

import numpy as np

from drivers.base.arrays import Real, Samples
from drivers.signals import Capture
from testbed.phy.framing import sound
from testbed.phy.receiver.segments import find_frames, find_gaps
from testbed.phy.settings import FrameSettings

_BLOCK_SAMPLES = 1 << 16  # Each block of noise has a generator of its own.
# The window in which preambles are sought: so many chips or samples, and at least so many frames.
_WINDOW_CHIPS = 1 << 17
_WINDOW_SAMPLES = 1 << 23  # For all channels together.
_WINDOW_FRAMES = 4


class AddedNoise:
    """The noise for one capture, which can then serve at many SNRs.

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
    wanted = min(_WINDOW_CHIPS * samples_per_chip, _WINDOW_SAMPLES / n_channels)
    length = math.ceil(max(wanted, _WINDOW_FRAMES * frame.frame_chips * samples_per_chip))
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
