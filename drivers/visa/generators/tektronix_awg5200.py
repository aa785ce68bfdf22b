"""Tektronix AWG5200, on its DC high-bandwidth output."""

import re
from dataclasses import replace

from drivers.instruments.contracts import GeneratorLimits
from drivers.visa.generators.tektronix_awg import MOST_POINTS, TektronixAwg

_MOST_OFFSET_V = 2.0


class TektronixAwg5200(TektronixAwg):
    identity_pattern = r"Tektronix[^,]*,\s*AWG520[248]"
    path = "DCHB"
    n_bits = 16

    def _model_limits(self) -> GeneratorLimits:
        model = re.search(r"AWG520([248])", self.identity, re.IGNORECASE)
        return GeneratorLimits(
            n_channels=int(model[1]) if model else 2,
            max_rate_hz=2.5e9,
            min_points=1,
            max_points=MOST_POINTS,
            min_amplitude_vpp=0.025,
            max_amplitude_vpp=0.75,
            max_level_v=_MOST_OFFSET_V + 0.75 / 2,
            max_offset_v=_MOST_OFFSET_V,
        )

    def _with_options(self, limits: GeneratorLimits, options: list[str]) -> GeneratorLimits:
        """An option's name may start with the number of channels."""
        names = {re.sub(r"^[248](?=50|DC)", "", option) for option in options}
        most_vpp = 1.5 if "DC" in names else limits.max_amplitude_vpp
        return replace(
            limits,
            max_rate_hz=5e9 if "50" in names else limits.max_rate_hz,
            max_amplitude_vpp=most_vpp,
            max_level_v=_MOST_OFFSET_V + most_vpp / 2,
        )
