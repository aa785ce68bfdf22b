"""Keysight (Agilent) 33500B and 33600A.

It never uses ``APPL``, which switches the output on. The normal filter can overshoot a clipped
peak. Sources: the 33500 Series Operating and Service Guide, and thread 22573 of Keysight's forum.
Unconfirmed, and an error if wrong: the standard memory sizes, any length being allowed, the 10 V
peak, port 5025, an amplitude for a table of zeros, and a 335x9B or 335x0B without options. That
a 33600A's amplitude spans the data, as a 33500B's does, matters only below the least amplitude.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

from drivers.backend import SWING_KEYS
from drivers.base.arrays import Samples
from drivers.instruments.contracts import GeneratorLimits
from drivers.visa import scpi
from drivers.visa.generators.common import ScpiGenerator, to_codes

_log = logging.getLogger(__name__)

_TOP_CODE = 32767
_FULL_SPAN = 0.99  # Its amplitude is the data's own peak-to-peak, so a smaller table is enlarged.


class Keysight33000(ScpiGenerator):
    identity_pattern = (
        r"(Agilent|Keysight)[^,]*,\s*(335(09|1[0129]|2[012])B|3352[12]A|336[12][12]A)"
    )

    def _model_limits(self) -> GeneratorLimits:
        match = re.search(r",\s*(33[56]\d\d)[AB]", self.identity, re.IGNORECASE)
        model = int(match[1]) if match else 33511
        is_33600, is_fast = model >= 33600, model % 100 >= 19
        slow_hz, fast_hz = (660e6, 1e9) if is_33600 else (160e6, 250e6)
        return GeneratorLimits(
            n_channels=1 if model % 2 else 2,
            max_rate_hz=fast_hz if is_fast else slow_hz,
            min_points=32 if is_33600 else 8,
            max_points=4_000_000 if is_33600 else 1_000_000,
            min_amplitude_vpp=0.02,
            max_amplitude_vpp=20,
            max_level_v=10,
        )

    def limits(self) -> GeneratorLimits:
        """More free memory than the standard shows an option. Less is only an old waveform,
        which ``load`` clears before it asks again."""
        limits = self._model_limits()
        free = min(self._free_points(n) for n in range(1, limits.n_channels + 1))
        return replace(limits, max_points=max(free, limits.max_points))

    def align(self, channels: Sequence[int]) -> None:
        self.connection.write("OUTP:SYNC ON")
        if self._model_limits().n_channels > 1:
            self.connection.write(f"OUTP:SYNC:SOUR CH{min(channels)}")
        if len(channels) > 1:
            self.connection.write("SOUR1:FUNC:ARB:SYNC")
        self._take_errors()

    def lock_to_reference(self) -> None:
        self._select_reference("ROSC:SOUR", "ROSC:SOUR:CURR?")

    def arm(self, channels: Sequence[int]) -> None:
        for n in channels:  # The source first: an endless burst conflicts with the internal one.
            burst = f"SOUR{n}:BURS"
            settings = f"TRIG{n}:SOUR EXT", f"{burst}:MODE TRIG", f"{burst}:NCYC INF"
            self._arm_bursts(n, f"{burst}:STAT", *settings)

    def _set_up(self, channels: Sequence[int]) -> None:
        self.connection.write("FORM:BORD SWAP")

    def _play(self, channel: int, samples: Samples, rate_hz: float) -> float:
        link, source, name = self.connection, f"SOUR{channel}", f"VLC{channel}"
        codes = to_codes(samples, -_TOP_CODE, _TOP_CODE)
        data = scpi.block(codes.astype("<i2").tobytes())
        if 0 < (span := float(codes.max() - codes.min()) / (2 * _TOP_CODE)) < _FULL_SPAN:
            _log.warning(
                "The signal on channel %d is below the generator's least amplitude, and may play "
                f"%.3g times too large. Raise {SWING_KEYS}, or fit an attenuator.",
                channel,
                1 / span,
            )
        link.write(f"{source}:DATA:VOL:CLE")  # A name that is still in memory is refused.
        if (free := self._free_points(channel)) < len(samples):
            raise link.error(
                f"has room for {free} points on channel {channel}, not for {len(samples)}",
                "Use a shorter waveform.",
            )
        link.write_raw(f"{source}:DATA:ARB:DAC {name},".encode() + data + b"\n")
        self._wait_until_done()
        link.write(f"{source}:FUNC:ARB {name}")
        link.write(f"{source}:FUNC ARB")
        link.write(f"{source}:FUNC:ARB:FILT NORM")  # With none, the rate is capped.
        link.write(f"{source}:FUNC:ARB:SRAT {scpi.number(rate_hz, 12)}")
        self._take_errors()
        self._confirm_reply("its function", f"{source}:FUNC?", "ARB")
        self._confirm_reply("its waveform", f"{source}:FUNC:ARB?", name)
        n_points = link.query_number(f"{source}:DATA:ATTR:POIN? {name}")
        self._confirm_points(channel, len(samples), n_points)
        return link.query_number(f"{source}:FUNC:ARB:SRAT?")

    def _free_points(self, channel: int) -> int:
        return int(self.connection.query_number(f"SOUR{channel}:DATA:VOL:FREE?"))
