"""Asymmetrically clipped optical OFDM (ACO-OFDM): no bias, and half of DCO-OFDM's symbols.

Only odd subcarriers are used, so a block's second half is the negative of its first. Cutting off
all that is negative gives ``(x + |x|) / 2``, and ``|x|`` lies on the even subcarriers alone. The
cut is made behind the pulse shaping, where it leaves the odd ones clean between the chips too.

At under 3.75 samples a symbol period the cut may be filtered, so that it cannot fold back. It then
dips below dark, and if the lower clip cuts that off, the SNR stays under about 27 dB.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drivers.base.arrays import Integers
from drivers.base.errors import InputError
from testbed.phy.schemes.ofdm import Ofdm, evenly
from testbed.phy.schemes.ofdm_demodulator import OfdmDemodulator
from testbed.phy.settings import FrameSettings, ReceiverSettings


class AcoOfdm(Ofdm):
    """DCO-OFDM's frame on the odd subcarriers, with half its symbols and pilots' energy."""

    name = "ACO-OFDM"
    is_adjustable = False
    is_unipolar = True

    def _check(self, frame: FrameSettings) -> None:
        super()._check(frame)
        if frame.n_delay % 4:
            raise ValueError(
                f"ACO-OFDM needs a frame.n_delay that 4 divides. Use {-(-frame.n_delay // 4) * 4}."
            )

    def _cell_counts(self) -> tuple[Integers, Integers]:
        frame, counts = self.frame, np.zeros((2, self.n_subcarriers), int)
        n_odd = frame.n_delay // 4
        counts[1, ::2] = evenly(frame.n_delay * self.n_data // 2, n_odd)
        counts[0, ::2] = frame.n_doppler - counts[1, ::2]
        return counts[0], counts[1]

    @property
    def pilot_energy(self) -> float:
        return super().pilot_energy / 2

    @property
    def bit_grid(self) -> tuple[int, int, int]:
        n_rows, n_columns, n_levels = super().bit_grid
        return n_rows // 2, n_columns, n_levels

    def demodulator(
        self, receiver: ReceiverSettings, options: Mapping[str, Any]
    ) -> OfdmDemodulator:
        if (n_taps := receiver.taps_for(self.frame)) > self.frame.n_delay // 2:
            raise InputError(
                f"ACO-OFDM's pilots tell at most {self.frame.n_delay // 2} taps apart, and "
                f"{n_taps} are asked for. Raise frame.n_delay, or lower receiver.n_taps."
            )
        return super().demodulator(receiver, options)
