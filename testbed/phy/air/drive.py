"""From chips to the drive's samples: pre-emphasis, shaping, the clip and predistortion."""

import math
from dataclasses import dataclass

import numpy as np

from calibration.dsp.resampling import BandLimited, cosine_edge
from drivers.base.arrays import Real, Samples
from testbed.phy.air.clipping import bias_and_clip
from testbed.phy.air.pre_emphasis import emphasise
from testbed.phy.air.predistortion import predistort
from testbed.phy.air.shaping import shape
from testbed.phy.settings import FrameSettings, WaveformSettings

_CLEAN_SAMPLES_PER_CYCLE = 6  # No product up to the fifth order then folds into the band.
_FILTER_REACH_SAMPLES = 64
_WIDEST_PASSBAND = 0.45  # Of the sample rate.


@dataclass(frozen=True, kw_only=True, eq=False)
class Correction:
    """What a calibration does to the signal. Each part may be missing.

    Attributes:
        taps: ``(led, tap)`` of pre-emphasis.
        tables: ``(led, level)`` of predistortion.
    """

    taps: Real | None = None
    tables: Real | None = None

    @property
    def reach_chips(self) -> int:
        """How much further than the pulse it reads. A sample lasts a chip at most."""
        emphasis = 0 if self.taps is None else self.taps.shape[1]
        return emphasis + (0 if self.tables is None else _FILTER_REACH_SAMPLES)


NO_CORRECTION = Correction()


def drive_at(
    chips: Real,
    positions: Real,
    sample_rate_hz: float,
    frame: FrameSettings,
    settings: WaveformSettings,
    correction: Correction,
) -> tuple[Samples, int]:
    """The drive of ``(led, chip)`` at consecutive samples, and how many of them are clipped."""
    rolloff, chips_per_sample = frame.rolloff, frame.chip_rate_hz / sample_rate_hz
    if correction.taps is not None:
        chips = emphasise(chips, correction.taps)
    if correction.tables is None:
        return bias_and_clip(shape(chips, positions, rolloff), settings)

    # Bending widens the band. At few samples a chip, what lies past half the rate would fold back
    # as new distortion, so the bend is made at a higher rate and that part is left out.
    bandwidth = frame.bandwidth_hz / sample_rate_hz
    factor = math.ceil(_CLEAN_SAMPLES_PER_CYCLE * bandwidth)
    reach = _FILTER_REACH_SAMPLES
    steps = np.arange(-reach * factor, (len(positions) + reach) * factor) / factor
    signal = shape(chips, positions[0] + steps * chips_per_sample, rolloff)
    clipped = bias_and_clip(signal, settings)[0].astype(float)
    bend = predistort(clipped, correction.tables) - clipped
    if factor > 1:
        bend = _below_half_the_rate(bend, factor, min(bandwidth, _WIDEST_PASSBAND))
    own = slice(reach * factor, -reach * factor, factor)
    drive = np.clip(clipped[:, own] + bend[:, own], *settings.clip_levels)
    low, high = settings.clip_levels
    wanted = signal[:, own] * settings.rms
    is_clipped = (np.minimum(wanted, drive) <= low) | (np.maximum(wanted, drive) >= high)
    return drive.astype(np.float32), int(np.count_nonzero(is_clipped))


def _below_half_the_rate(fine: Real, factor: int, passband: float) -> Real:
    signal = BandLimited.from_samples(fine, bandwidth=0.5 / factor, padding=0)
    edge = cosine_edge(signal.frequencies * factor, passband=passband, stopband=0.5) ** 2
    filtered: Real = np.fft.irfft(signal.spectrum * edge, signal.period)[:, : fine.shape[1]]
    return filtered
