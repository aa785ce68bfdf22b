"""Tektronix AWG70000, on its direct output: half a volt into 50 ohms, and no offset.

Unconfirmed: the least amplitude, which is 0.25 V in QCoDeS and 0.125 V in tm_devices; and that it
answers ``OUTP:PATH?`` without option AC.
"""

import re
from dataclasses import replace

from drivers.instruments.contracts import GeneratorLimits
from drivers.visa.generators.tektronix_awg import MOST_POINTS, TektronixAwg


class TektronixAwg70000(TektronixAwg):
    identity_pattern = r"Tektronix[^,]*,\s*AWG7000[12][AB]"
    path = "DIR"
    n_bits = 10

    def _model_limits(self) -> GeneratorLimits:
        return GeneratorLimits(
            n_channels=2 if "AWG70002" in self.identity.upper() else 1,
            max_rate_hz=8e9,
            min_points=1,
            max_points=MOST_POINTS,
            min_amplitude_vpp=0.25,
            max_amplitude_vpp=0.5,
            max_level_v=0.25,
            max_offset_v=0,
        )

    def _with_options(self, limits: GeneratorLimits, options: list[str]) -> GeneratorLimits:
        """Option 225 is two channels at 25 GSa/s."""
        rates = [int(each[1:]) for each in options if re.fullmatch("150|2(08|16|25)", each)]
        return replace(limits, max_rate_hz=1e9 * max(rates, default=8))
