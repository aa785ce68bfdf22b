"""Rigol DG1000Z.

Sources: its Programming Guide, pages 2-173, 2-174 and 2-178; tjjlemaire/instrulink and QCoDeS.
Unconfirmed: that a table above 16384 points arrives whole, and how the data sheet's lower
amplitude above 10 MHz applies in sample-rate mode.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

from drivers.base.arrays import Samples
from drivers.instruments.contracts import GeneratorLimits
from drivers.visa import scpi
from drivers.visa.generators.common import ScpiGenerator, to_codes

_MIN_PACKET_POINTS = 8
_PACKET_POINTS = 8192  # Half of what the manual allows, and what working programs send.


def packet_edges(n_points: int) -> list[int]:
    """Where packets start and end. A tail that is too short borrows from the packet before it.

    >>> packet_edges(8192), packet_edges(8195), packet_edges(8200)
    ([0, 8192], [0, 8187, 8195], [0, 8192, 8200])
    """
    starts = range(_PACKET_POINTS, n_points, _PACKET_POINTS)
    return [0, *(min(start, n_points - _MIN_PACKET_POINTS) for start in starts), n_points]


class RigolDg1000z(ScpiGenerator):
    identity_pattern = r"Rigol[^,]*,\s*DG10\d\dZ"
    output_command = ":OUTP{n}"
    high_impedance_command = ":OUTP{n}:LOAD INF"
    amplitude_command = ":SOUR{n}:VOLT"
    offset_command = ":SOUR{n}:VOLT:OFFS"
    error_query = ":SYST:ERR?"

    def _model_limits(self) -> GeneratorLimits:
        is_deep = re.search(r"DG10[36]2Z", self.identity, re.IGNORECASE)
        return GeneratorLimits(
            n_channels=2,
            max_rate_hz=60e6,
            min_points=_MIN_PACKET_POINTS,
            max_points=8_000_000 if is_deep else 2_000_000,
            min_amplitude_vpp=0.02,
            max_amplitude_vpp=20,
            max_level_v=10,
        )

    def align(self, channels: Sequence[int]) -> None:
        self.connection.write(f":OUTP{min(channels)}:SYNC ON")
        if len(channels) > 1:
            self.connection.write(":SOUR1:PHAS:SYNC")
        self._take_errors()

    def lock_to_reference(self) -> None:
        self._select_reference(":ROSC:SOUR", ":ROSC:SOUR:CURR?")

    def arm(self, channels: Sequence[int]) -> None:
        """Each channel has its own trigger input, which is also its sync output."""
        for n in channels:
            burst = f":SOUR{n}:BURS"
            self.connection.write(f":OUTP{n}:SYNC OFF")
            self._arm_bursts(n, burst, f"{burst}:TRIG:SOUR EXT", f"{burst}:MODE INF")

    def _play(self, channel: int, samples: Samples, rate_hz: float) -> float:
        link, source = self.connection, f":SOUR{channel}"
        codes = to_codes(samples, 0, 16383).astype("<u2")
        link.write(f"{source}:FUNC:ARB:MODE SRATE")  # First: the other mode stretches short tables.
        for start, end in pairwise(packet_edges(len(codes))):
            header = f"{source}:TRAC:DATA:DAC16 VOLATILE,{'END' if end == len(codes) else 'CON'},"
            link.write_raw(header.encode() + scpi.block(codes[start:end].tobytes()) + b"\n")
            self._wait_until_done()
        link.write(f"{source}:FUNC:ARB:SRAT {scpi.number(rate_hz, 12)}")
        self._take_errors()
        self._confirm_reply("its function", f"{source}:FUNC?", "USER", "ARB")
        self._confirm_reply("its playback", f"{source}:FUNC:ARB:MODE?", "SRATE", "SRAT")
        # Nothing gives the table's length: DATA:POIN? counts the editor's points, 16384 at most.
        return link.query_number(f"{source}:FUNC:ARB:SRAT?")
