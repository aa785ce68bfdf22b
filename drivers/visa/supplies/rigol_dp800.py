"""Rigol DP800. It is never reset, since its other channels may power the rest of the bench.

Sources: its Programming Guide, pages 2-8 and 2-68, and its Performance Verification Manual.
Unconfirmed, and an error if wrong: the 10 mA steps, and the DP811's channel names. RS-232 wants
CR LF, which this driver does not send.
"""

import re

from drivers.instruments.contracts import SupplyLimits, SupplyReading
from drivers.visa import scpi
from drivers.visa.supplies.common import ERRORS, ScpiSupply, Setting

_RATINGS = {  # Volts and amperes by channel.
    "DP811": [(20, 5)],  # What both of its ranges give.
    "DP821": [(60, 1), (8, 10)],
    "DP831": [(8, 5), (30, 2)],  # The third channel is negative.
    "DP832": [(30, 3), (30, 3), (5, 3)],
}
_MODEST_RATINGS = [(8, 1)]
_CAN_TRACK = {("DP831", 2), ("DP832", 1), ("DP832", 2)}
_COARSE_CURRENT = {("DP811", 1), ("DP821", 2)}


class RigolDp800(ScpiSupply):
    """A DP811, DP821, DP831 or DP832, with or without an A."""

    identity_pattern = r"Rigol[^,]*,\s*DP8\d\d"
    _voltage = Setting(":SOUR{n}:VOLT {value}", ":SOUR{n}:VOLT?")
    _current = Setting(":SOUR{n}:CURR {value}", ":SOUR{n}:CURR?")
    _output = Setting(":OUTP CH{n},{value}", ":OUTP? CH{n}")

    def limits(self, channel: int) -> SupplyLimits:
        ratings = _RATINGS.get(self._model, _MODEST_RATINGS)
        self._check_channel(channel, len(ratings))
        is_fine = self._model in _RATINGS and f"{self._model}A" in self.identity.upper()
        is_coarse = (self._model, channel) in _COARSE_CURRENT and not is_fine
        max_voltage_v, max_current_a = ratings[channel - 1]
        return SupplyLimits(
            max_voltage_v=max_voltage_v,
            max_current_a=max_current_a,
            voltage_step_v=0.001 if is_fine else 0.01,
            current_step_a=0.01 if is_coarse else 0.001,
        )

    def prepare(self, channel: int) -> None:
        """Protection limits stay as the user set them: they can only cut the output."""
        self.limits(channel)
        link = self.connection
        self._write(self._output, channel, "OFF")
        scpi.drain_errors(link, ERRORS)
        if self._model != "DP811":
            link.write(f":INST:NSEL {channel}")  # Timer and delayer commands name none.
        link.write(":TIME OFF")
        if (self._model, channel) in _CAN_TRACK:
            link.write(f":OUTP:TRAC CH{channel},OFF")
        self.set_voltage(channel, 0)
        self.set_current(channel, 0)
        # Only now, at 0 V: stopping the delayer or clearing a trip may switch the output on.
        link.write(":DELAY OFF")
        for protection in (f":SOUR{channel}:CURR:PROT", f":SOUR{channel}:VOLT:PROT"):
            if link.query(f"{protection}:TRIP?").upper() == "YES":
                link.write(f"{protection}:CLE")
        self.switch(channel, False)
        scpi.raise_queued_errors(link, ERRORS)

    def measure(self, channel: int) -> SupplyReading:
        link = self.connection
        is_on = self._is_on(channel)
        mode = link.query(f":OUTP:CVCC? CH{channel}").upper()
        if mode not in ("CV", "CC", "UR"):
            raise link.error(f"gave {mode[:60]!r} as its regulation, not CV or CC")
        return SupplyReading(
            is_on=is_on,
            regulation="cv" if mode == "CV" else "cc",  # Unregulated, it is short of its voltage.
            voltage_v=link.query_number(f":MEAS:VOLT? CH{channel}"),
            current_a=link.query_number(f":MEAS:CURR? CH{channel}"),
        )

    @property
    def _model(self) -> str:
        match = re.search(r"DP8\d\d", self.identity.upper())
        return match[0] if match else ""
