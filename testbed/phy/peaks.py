"""The peak-to-average power ratio (PAPR) of the waveform that a frame's settings give."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from calibration.dsp.resampling import cosine_edge
from drivers.base.arrays import Real
from testbed.phy.air.drive import Correction
from testbed.phy.air.pre_emphasis import emphasise
from testbed.phy.air.prefix import serialise
from testbed.phy.bits.sequences import fixed_bits
from testbed.phy.schemes.registry import modulator_for
from testbed.phy.settings import FrameSettings

_OVERSAMPLING = 4
_PASSED_BY = 0.01  # Of the blocks.
_BLOCKS = 2048  # The figure is then good to about 0.1 dB.
_MOST_CHIPS = 1 << 22


def papr_db(frame: FrameSettings, correction: Correction) -> float:
    """The level that one block in a hundred passes, over the mean power, before the clip.

    It is of a fixed set of random frames, since a short run has too few blocks to show it.
    """
    taps = correction.taps
    return _papr_db(frame, None if taps is None else tuple(map(tuple, taps.tolist())))


@lru_cache(maxsize=32)
def _papr_db(frame: FrameSettings, taps: tuple[tuple[float, ...], ...] | None) -> float:
    modulator, block_chips = modulator_for(frame), frame.prefix_chips + frame.n_delay
    n_blocks = min(_BLOCKS, _MOST_CHIPS // block_chips)
    peaks, powers = [], []
    for number in range(math.ceil(n_blocks / (frame.n_leds * frame.n_doppler))):
        symbols = frame.constellation.modulate(fixed_bits(f"peaks {number}", frame.bits_per_frame))
        chips = serialise(modulator.modulate(symbols.reshape(frame.n_leds, -1)), frame.prefix_chips)
        for led in chips if taps is None else emphasise(chips, np.array(taps)):
            power = _shaped(led, frame.rolloff).reshape(frame.n_doppler, -1) ** 2
            peaks.append(power.max(axis=1))
            powers.append(power.mean())
    return 10 * math.log10(np.quantile(peaks, 1 - _PASSED_BY) / np.mean(powers))


def _shaped(chips: Real, rolloff: float) -> Real:
    """As one period, which takes a fraction of the time that ``shape`` does."""
    cycles = np.arange(len(chips)) / len(chips)
    pulse = cosine_edge(cycles, passband=(1 - rolloff) / 2, stopband=(1 + rolloff) / 2)
    fine: Real = fft.irfft(fft.fft(chips) * pulse, _OVERSAMPLING * len(chips))
    return fine
