"""Supplies of the Korad KA3005P type, also sold by Tenma, Velleman, RND and Stamos.

They acknowledge nothing and have no error queue, so only a read-back tells. The connection adds
the terminator that a clone wants, and keeps commands apart.

Source: libsigrok. Unconfirmed: that OVP cuts the output at the set value, as OCP does.
"""

import re

from drivers.base.errors import InputError
from drivers.instruments.contracts import Supply, SupplyLimits, SupplyReading
from drivers.interrupts import interrupts_held
from drivers.visa import scpi

_IS_CV, _HAS_OCP, _IS_ON = 1 << 0, 1 << 5, 1 << 6
_RATINGS = {  # Volts and amperes, by a pattern of the model.
    r"K[AD]3005P|PS3005D|72-2540|72-2710|S-LS-31": (31, 5.1),
    r"K[AD]6005P": (61, 5.1),
    r"72-2535|72-2705": (31, 3.1),
    r"72-2550": (61, 3.1),
}
_MODEST_RATING = (30, 2.0)
_SLOW_MODEL = r"VELLEMAN\s*PS3005D\s*V1\.3"
_SLOW_MODEL_PAUSE_S = 0.53
_READING = re.compile(r"\d\d\.\d\d|\d\.\d\d\d")  # What follows these five is a stray byte.


class KoradSupply(Supply):
    """A one-channel supply of the Korad type."""

    identity_pattern = r"K[AD][36]00\dP|PS3005D|TENMA\s*72-(25\d\d|2705|2710)|S-LS-31"
    lookalike_pattern = r"QJE?[- ]?3005|PS3005DN"
    """These ignore ``OUT0``, and give a status in digits that would read as off."""

    def limits(self, channel: int) -> SupplyLimits:
        if channel != 1:
            raise InputError(
                f"The supply at {self.connection.address} has no channel {channel}. Choose 1."
            )
        ratings = (rating for model, rating in _RATINGS.items() if self._is_model(model))
        max_voltage_v, max_current_a = next(ratings, _MODEST_RATING)
        return SupplyLimits(
            max_voltage_v=max_voltage_v,
            max_current_a=max_current_a,
            voltage_step_v=0.01,
            current_step_a=0.001,
        )

    def prepare(self, channel: int) -> None:
        self.switch(channel, False)
        # Both protections trip at the set values, where the supply should regulate.
        self._command("OCP0")
        self._command("OVP0")
        self.set_voltage(channel, 0)
        self.set_current(channel, 0)
        if self._status() & _HAS_OCP:
            raise self.connection.error(
                "left its OCP on, which cuts the output at the set current",
                "Switch OCP off by hand.",
            )

    def set_voltage(self, channel: int, voltage_v: float) -> float:
        limits = self.limits(channel)
        step_v = limits.voltage_step_v
        voltage_v = scpi.setpoint(voltage_v, step=step_v, maximum=limits.max_voltage_v, unit="V")
        self._command(f"VSET1:{voltage_v:05.2f}")
        found_v = self._reading("VSET1?")
        return self.confirm("the voltage", wanted=voltage_v, found=found_v, tolerance=step_v / 2)

    def set_current(self, channel: int, current_a: float) -> float:
        limits = self.limits(channel)
        step_a = limits.current_step_a
        current_a = scpi.setpoint(current_a, step=step_a, maximum=limits.max_current_a, unit="A")
        self._command(f"ISET1:{current_a:05.3f}")
        found_a = self._reading("ISET1?")
        return self.confirm("the current", wanted=current_a, found=found_a, tolerance=step_a / 2)

    def switch(self, channel: int, on: bool) -> None:
        self.limits(channel)
        for _ in range(1 if on else 2):  # A busy unit drops commands, and off must get through.
            self._command(f"OUT{on:d}")
            is_on = bool(self._status() & _IS_ON)
            if is_on == on:
                break
        scpi.confirm_output(self.connection, channel, wanted=on, found=is_on)

    def measure(self, channel: int) -> SupplyReading:
        self.limits(channel)
        status = self._status()
        return SupplyReading(
            is_on=bool(status & _IS_ON),
            regulation="cv" if status & _IS_CV else "cc",
            voltage_v=self._reading("VOUT1?"),
            current_a=self._reading("IOUT1?"),
        )

    def _is_model(self, pattern: str) -> bool:
        return re.search(pattern, self.identity, re.IGNORECASE) is not None

    def _command(self, command: str) -> None:
        with interrupts_held():  # An off sent before the pause is over would be lost.
            self.connection.write(command)
            if self._is_model(_SLOW_MODEL):
                self.connection.pause(_SLOW_MODEL_PAUSE_S)

    def _status(self) -> int:
        with interrupts_held():
            self._command("STATUS?")
            status = self.connection.read_bytes(1)  # Not text: it can be a space or a line feed.
            if status.isdigit() and (rest := self.connection.read_surplus())[:1].isdigit():
                raise self.connection.error(
                    f"answered STATUS? with {status + rest!r}, and a Korad answers with one byte",
                    "It is of another type, so switch it off by hand.",
                )
            return status[0]

    def _reading(self, query: str) -> float:
        reply = self.connection.query(query)
        if not (match := _READING.match(reply)):
            raise self.connection.error(f"answered {query} with {reply[:60]!r}, not with a number")
        return float(match[0])
