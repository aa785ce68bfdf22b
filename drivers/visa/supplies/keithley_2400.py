"""Keithley 2400 SourceMeters, as a current source whose compliance is the supply's voltage.

Source: the Series 2400 User's Manual, sections 13 and 18. Unconfirmed, and an error if wrong: that
``:SENS:VOLT:PROT:TRIP?`` follows the last reading, and which line end it takes on RS-232.
"""

import math

from drivers.instruments.contracts import SupplyLimits, SupplyReading
from drivers.visa import scpi
from drivers.visa.supplies.common import ERRORS, ScpiSupply, Setting

# What every model gives at once. 1 A is had only up to the 20 V range, in steps of 50 microamperes.
_LIMITS = SupplyLimits(
    max_voltage_v=21, max_current_a=1.05, voltage_step_v=0.01, current_step_a=5e-5
)
_LEAST_COMPLIANCE_V = 0.03  # It refuses one under 0.1% of the measuring range.
_OVERFLOW = 9e37


def _plain(header: str) -> Setting:
    return Setting(f"{header} {{value}}", f"{header}?")


_TERMINALS, _RANGE = _plain(":ROUT:TERM"), _plain(":SENS:VOLT:RANG")
_CURRENT_SOURCE = {
    _plain(":SOUR:FUNC"): "CURR",
    _plain(":SOUR:CURR:MODE"): "FIX",
    _plain(":SOUR:CURR:RANG:AUTO"): "ON",
    _plain(":SOUR:CLE:AUTO"): "OFF",  # Or a reading would switch the output on, and then off.
    _plain(":OUTP:SMOD"): "NORM",  # Off is 0 V, and spares the output's relay.
    _plain(":SYST:RSEN"): "OFF",  # Open sense leads would hide the voltage from the compliance.
}


class Keithley2400(ScpiSupply):
    """A 2400, 2401, 2410, 2420 or 2425."""

    identity_pattern = r"^KEITHLEY[^,]*,\s*MODEL 24(00|01|10|20|25)(?!\d)"
    _voltage, _current, _output = map(_plain, (":SENS:VOLT:PROT", ":SOUR:CURR", ":OUTP"))

    def limits(self, channel: int) -> SupplyLimits:
        self._check_channel(channel, 1)
        return _LIMITS

    def prepare(self, channel: int) -> None:
        """The front or the rear terminals stay in use, though a reset chooses the front."""
        self.limits(channel)
        link = self.connection
        self._write(self._output, channel, "OFF")
        terminals = link.query(_TERMINALS.query).upper()
        if terminals not in ("FRON", "REAR"):
            raise link.error(f"gave {terminals[:60]!r} as its terminals, not FRON or REAR")
        link.write("*RST")
        scpi.drain_errors(link, ERRORS)
        for setting, value in ({_TERMINALS: terminals} | _CURRENT_SOURCE).items():
            self._set(setting, channel, value)
        link.write(':SENS:FUNC "VOLT","CURR"')
        link.write(":FORM:ELEM VOLT,CURR")
        self.set_current(channel, 0)
        self.set_voltage(channel, 0)
        self.switch(channel, False)

    def set_voltage(self, channel: int, voltage_v: float) -> float:
        """The measuring range limits the output too, and only ever follows the compliance down."""
        if 0 <= voltage_v < _LEAST_COMPLIANCE_V:
            voltage_v = _LEAST_COMPLIANCE_V
        found_v = super().set_voltage(channel, voltage_v)
        self._write(_RANGE, channel, scpi.number(found_v))
        if not 1.05 * (range_v := self._read_back(_RANGE, channel)) >= found_v:
            raise self.connection.error(f"stays on its {range_v:g} V range, below {found_v:g} V")
        return found_v

    def measure(self, channel: int) -> SupplyReading:
        link = self.connection
        if not self._is_on(channel):  # :READ? would get no answer, and :MEAS? would switch it on.
            return SupplyReading(is_on=False, regulation="cv", voltage_v=0, current_a=0)
        reply = link.query(":READ?")
        try:
            voltage_v, current_a = map(float, reply.split(","))
        except ValueError:
            voltage_v = current_a = math.nan
        if not abs(voltage_v) + abs(current_a) < _OVERFLOW:
            raise link.error(f"answered :READ? with {reply[:60]!r}, not with volts and amperes")
        is_limited = scpi.query_state(link, ":SENS:VOLT:PROT:TRIP?")
        return SupplyReading(
            is_on=True,
            regulation="cv" if is_limited else "cc",
            voltage_v=voltage_v,
            current_a=current_a,
        )
