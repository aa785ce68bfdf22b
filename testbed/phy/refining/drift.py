"""What the stages left of wander, flicker and a moving gain, found in what the data do not explain.

All three are slow or narrow, so they fill only a few cosines of a frame.
"""

import numpy as np

from calibration.dsp.outstanding import cosines_of, from_cosines, outstanding_shares
from drivers.base.arrays import Real

_BAND_SHARE = 1 / 8


class Drift:
    """Follows one slow quantity through the rounds, for each photodiode."""

    def __init__(self, shape: tuple[int, ...], prefix_chips: int) -> None:
        n_photodiodes, n_delay, n_blocks = shape
        self._prefix_chips = prefix_chips
        self._course = np.zeros((n_photodiodes, n_blocks, prefix_chips + n_delay))

    def follow(self, noisy: Real) -> Real:
        """Its course in ``(photodiode, chip, block)``. The last one bridges the prefixes."""
        self._course[..., self._prefix_chips :] = noisy.swapaxes(1, 2)
        for in_time in self._course.reshape(len(noisy), -1):
            cosines = cosines_of(in_time, _BAND_SHARE)
            kept = cosines * outstanding_shares(cosines)
            in_time[:] = from_cosines(kept, len(in_time)) if kept.any() else 0
        return self._course[..., self._prefix_chips :].swapaxes(1, 2).copy()
