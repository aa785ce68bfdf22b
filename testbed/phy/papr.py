"""The peak-to-average power ratio (PAPR) of a scheme's blocks, before the clip."""

from functools import lru_cache

import numpy as np

from drivers.base.arrays import Real
from testbed.phy.drive import OVERSAMPLING, Correction, shaped_period
from testbed.phy.emphasis import emphasise
from testbed.phy.settings import FrameSettings

_PASSED_BY = 0.01  # Of the blocks.
_BLOCKS = 2048  # The figure is then good to about 0.1 dB.
_MOST_CHIPS = 1 << 22


def papr_db(frame: FrameSettings, correction: Correction) -> float:
    """The level that one block in a hundred passes."""
    return float(papr_levels_db(frame, correction, np.array([_PASSED_BY]))[0])


def papr_levels_db(frame: FrameSettings, correction: Correction, shares: Real) -> Real:
    """The levels that these shares of the blocks pass, over the mean power, before the clip.

    They are of a fixed set of random frames, since a short run has too few blocks to show them.
    """
    taps = correction.taps
    peaks = _block_peaks(frame, None if taps is None else tuple(map(tuple, taps.tolist())))
    return np.asarray(10 * np.log10(np.maximum(np.quantile(peaks, 1 - shares), 1e-30)))


@lru_cache(maxsize=32)
def _block_peaks(frame: FrameSettings, taps: tuple[tuple[float, ...], ...] | None) -> Real:
    modem, block_chips = frame.modem, frame.prefix_chips + frame.n_delay
    peaks, powers = [], []
    for chips in modem.random_chips(min(_BLOCKS * block_chips, _MOST_CHIPS)):
        for led in chips if taps is None else emphasise(chips, np.array(taps)):
            power = shaped_period(led, frame.rolloff).clip(0 if modem.is_unipolar else -np.inf) ** 2
            starts = np.arange(0, len(power), OVERSAMPLING * block_chips)
            peaks.append(np.maximum.reduceat(power, starts))
            powers.append(power.mean())
    return np.asarray(np.ravel(peaks) / np.mean(powers))
