"""Keysight E36300. It is never reset, since its other channels may power the rest of the bench.

Sources: PyMeasure's E36312A, others' notes from the Programming Guide, and the E364xA's guide.
Unconfirmed, and an error if wrong: a least current of 2 mA at most, and that bit 0 of a channel's
condition is constant current. On an E36311A or EDU36311A, modes are cleared and not read back.
"""

import re

from drivers.instruments.contracts import SupplyLimits, SupplyReading
from drivers.visa import scpi
from drivers.visa.supplies.common import ERRORS, ScpiSupply, Setting

_RATINGS = {  # Volts and amperes by channel.
    "E36311A": [(6, 5), (25, 1)],  # The third channel is negative.
    "E36312A": [(6, 5), (25, 1), (25, 1)],
    "E36313A": [(6, 10), (25, 2), (25, 2)],
    "EDU36311A": [(6, 5), (30, 1), (30, 1)],
}
_MODEST_RATINGS = [(6, 1)]
_FULL_MODELS = ("E36312A", "E36313A")  # These are known to have every command below.
_STEP = 0.001  # Of both volts and amperes.
_LEAST_CURRENT_A = 0.002  # No channel's lowest setting is above it, and none takes 0.
_CONSTANT_VOLTAGE = 2


def _of_channel(header: str) -> Setting:
    return Setting(f"{header} {{value}},(@{{n}})", f"{header}? (@{{n}})")


_OFF_DELAY = _of_channel(":OUTP:DEL:FALL")  # During it, an output is on and reads as off.
_PLAIN = {
    _OFF_DELAY: "0",
    _of_channel(":OUTP:DEL:RISE"): "0",
    _of_channel(":VOLT:MODE"): "FIX",
    _of_channel(":CURR:MODE"): "FIX",
    _of_channel(":VOLT:SENS"): "INT",
    _of_channel(":CURR:PROT:STAT"): "OFF",  # It has no level: it trips on regulating the current.
}
_TRACKING = Setting(":OUTP:TRAC {value}", ":OUTP:TRAC?")
_COUPLING = Setting(":OUTP:COUP:CHAN {value}", ":OUTP:COUP:CHAN?")


class KeysightE36300(ScpiSupply):
    """An E36311A, E36312A, E36313A or EDU36311A."""

    identity_pattern = r"^KEYSIGHT[^,]*,\s*E(DU)?3631[123]A"
    _voltage, _current, _output = map(_of_channel, (":VOLT", ":CURR", ":OUTP"))

    def limits(self, channel: int) -> SupplyLimits:
        ratings = _RATINGS.get(self._model, _MODEST_RATINGS)
        self._check_channel(channel, len(ratings))
        max_voltage_v, max_current_a = ratings[channel - 1]
        return SupplyLimits(
            max_voltage_v=max_voltage_v,
            max_current_a=max_current_a,
            voltage_step_v=_STEP,
            current_step_a=_STEP,
        )

    def prepare(self, channel: int) -> None:
        """The over-voltage limit stays as the user set it: it can only cut the output."""
        self.limits(channel)
        link = self.connection
        self._cancel_off_delay(channel)
        self._write(self._output, channel, "OFF")
        link.write(f":ABOR (@{channel})")  # A list may be running.
        scpi.drain_errors(link, ERRORS)
        plain = _PLAIN | ({_TRACKING: "OFF"} if channel > 1 else {})
        if self._model in _FULL_MODELS:
            self._set_apart(channel)
            for setting, value in plain.items():
                self._set(setting, channel, value)
        else:  # A query that it lacks would never be answered.
            for setting, value in (plain | {_COUPLING: "NONE"}).items():
                self._write(setting, channel, value)
            scpi.drain_errors(link, ERRORS)
        self.set_voltage(channel, 0)
        self.set_current(channel, 0)
        link.write(f":OUTP:PROT:CLE (@{channel})")  # Only now, as it may switch the output on.
        self.switch(channel, False)
        scpi.raise_queued_errors(link, ERRORS)

    def switch(self, channel: int, on: bool) -> None:
        if not on:  # `off` comes here without ``prepare``.
            self._cancel_off_delay(channel)
        super().switch(channel, on)

    def measure(self, channel: int) -> SupplyReading:
        link = self.connection
        is_on = self._is_on(channel)
        condition = int(link.query_number(f":STAT:QUES:INST:ISUM{channel}:COND?")) & 3
        if condition == 3:
            raise link.error(f"reports a failure of output {channel}", "Restart it, and test it.")
        return SupplyReading(
            is_on=is_on,
            regulation="cv" if condition == _CONSTANT_VOLTAGE else "cc",  # Or short of its voltage.
            voltage_v=link.query_number(f":MEAS:VOLT? (@{channel})"),
            current_a=link.query_number(f":MEAS:CURR? (@{channel})"),
        )

    @property
    def _model(self) -> str:
        match = re.search(r"E(DU)?3631\dA", self.identity.upper())
        return match[0] if match else ""

    def _cancel_off_delay(self, channel: int) -> None:
        if self._model in _FULL_MODELS:
            self._write(_OFF_DELAY, channel, "0")

    def _set_apart(self, channel: int) -> None:
        """Outputs that are coupled come on together, whatever the others are set to."""
        link = self.connection
        if channel > 1 and (pairing := link.query(":OUTP:PAIR?").upper()) != "OFF":
            raise link.error(
                f"has outputs 2 and 3 joined ({pairing[:20]})",
                "Make them independent on its front panel, or use supply_channel = 1.",
            )
        if re.search(f"ALL|{channel}", link.query(_COUPLING.query).upper()):
            self._set(_COUPLING, channel, "NONE")

    def _set_level(
        self, quantity: str, setting: Setting, channel: int, value: float, step: float
    ) -> float:
        if setting is not self._current or value >= _LEAST_CURRENT_A:
            return super()._set_level(quantity, setting, channel, value, step)
        self._write(setting, channel, "MIN")
        name, found_a = f"the current of channel {channel}", self._read_back(setting, channel)
        return self.confirm(name, wanted=0, found=found_a, tolerance=_LEAST_CURRENT_A + step / 2)
