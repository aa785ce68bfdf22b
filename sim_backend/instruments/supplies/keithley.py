"""The Keithley 2400: a source of volts or amperes, held back by its compliance and by its ranges.

The circuit takes no negative bias, so a negative level gives none.
"""

from typing import TypeAlias

from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scpi import Call, ScpiError, ScpiInstrument, Write
from sim_backend.instruments.supplies.supply import LEVEL, Output, Supply, in_range

_Range: TypeAlias = dict[int, float | None]  # ``None`` is automatic.

_VOLTAGE, _CURRENT = "VOLTage", "CURRent"
_RANGES = {  # Each reaches 5% beyond its name.
    _VOLTAGE: (0.21, 2.1, 21.0, 210.0),
    _CURRENT: tuple(1.05 * 10.0**power for power in range(-6, 1)),
}
_ELEMENTS = "VOLTage|CURRent|RESistance|TIME|STATus"
_WIRED = "REAR"  # The terminals that lead to the LED. A reset chooses the others.
_NOT_MEASURED = 9.91e37
_IN_COMPLIANCE, _IN_RANGE_COMPLIANCE = 1 << 3, 1 << 16


def _range_for(quantity: str, value: float) -> float:
    return next(top for top in _RANGES[quantity] if abs(value) <= top * (1 + 1e-9))


class Keithley2400(ScpiInstrument, Supply):
    n_channels = 1
    number_format = "+.6E"
    no_error = '0,"No error"'

    def __init__(self, model: str, rack: Rack) -> None:
        super().__init__(model, rack, f"KEITHLEY INSTRUMENTS INC.,MODEL {model},VIRTUAL,C32")
        self._output = Output(210.0, 1.05)
        self.outputs = {1: self._output}
        self._function = self.add_choice("SOURce#:FUNCtion[:MODE]", f"{_VOLTAGE}|{_CURRENT}")
        self._levels: dict[str, dict[int, float]] = {}
        self._compliances: dict[str, dict[int, float]] = {}
        self._sense_ranges: dict[str, _Range] = {}
        self._add_quantity(_VOLTAGE, 21.0)
        self._add_quantity(_CURRENT, 105e-6)
        self._is_on = self.add_flag("OUTPut#[:STATe]")
        self._off_state = self.add_choice("OUTPut#:SMODe", "NORMal|HIMPedance|ZERO|GUARd")
        self._switches_itself = self.add_flag("SOURce#:CLEar:AUTO")
        self.add_flag("SYSTem:RSENse")
        self._terminals = self.setting("FRONt")
        self.add("ROUTe:TERMinals", self._route, lambda _: self.spell(self._terminals[1]))
        self._measured = self.setting(frozenset([_CURRENT]))
        self.add("[SENSe#:]FUNCtion[:ON]", self._measure_also)
        self._elements = self.setting(_ELEMENTS.split("|"))
        self.add("FORMat:ELEMents[:SENSe#]", self._choose_elements)
        self.add("READ", query=self._read)
        self.add("MEASure[:VOLTage][:CURRent][:DC]", query=self._switch_on_and_read)
        self.leave(
            ":ROUT:TERM REAR;:OUTP:SMOD ZERO;:SOUR:CLE:AUTO 1;:SOUR:VOLT 12;CURR:RANG 1e-4",
            ":SENS:CURR:PROT 1;:SENS:VOLT:RANG 0.2;:SYST:RSEN 1",
        )

    def _add_quantity(self, quantity: str, default_compliance: float) -> None:
        top = _RANGES[quantity][-1]
        source, sense = f"SOURce#:{quantity}", f"[SENSe#:]{quantity}[:DC]"
        level = self._levels[quantity] = self.setting(0.0)
        compliance = self._compliances[quantity] = self.setting(default_compliance)
        source_range: _Range = self.setting(None)
        sense_range: _Range = self.setting(None)
        self._sense_ranges[quantity] = sense_range

        def set_level(call: Call) -> None:
            reach = source_range[1] or top
            level[1] = in_range(call, -reach, reach, n_decimals=9)

        def set_source_range(call: Call) -> None:
            source_range[1] = reach = _range_for(quantity, in_range(call, -top, top, n_decimals=9))
            level[1] = min(max(level[1], -reach), reach)

        def set_compliance(call: Call) -> None:
            """A fixed measuring range follows it down, and never up."""
            value = abs(in_range(call, -top, top, n_decimals=9))
            if value < 1e-3 * (sense_range[1] or 0):
                raise ScpiError(-222)
            compliance[1] = value
            sense_range[1] = sense_range[1] and min(sense_range[1], _range_for(quantity, value))

        def set_sense_range(call: Call) -> None:
            reach = _range_for(quantity, in_range(call, -top, top, n_decimals=9))
            if reach > _range_for(quantity, compliance[1]):
                raise ScpiError(824)
            sense_range[1] = reach

        self.add(f"{source}{LEVEL}", set_level, lambda _: level[1])
        self.add_choice(f"{source}:MODE", "FIXed|LIST|SWEep")
        self.add(f"{sense}:PROTection[:LEVel]", set_compliance, lambda _: compliance[1])
        self.add(
            f"{sense}:PROTection:TRIPped",
            query=lambda _: int(self._function[1] != quantity and self._status() == _IN_COMPLIANCE),
        )
        self._add_range(f"{source}:RANGe", quantity, set_source_range, source_range, level)
        self._add_range(f"{sense}:RANGe", quantity, set_sense_range, sense_range, compliance)

    def _add_range(
        self, root: str, quantity: str, write: Write, fixed: _Range, follows: dict[int, float]
    ) -> None:
        def present(_: Call) -> float:
            return fixed[1] or _range_for(quantity, follows[1])

        self.add(f"{root}[:UPPer]", write, present)
        self.add(
            f"{root}:AUTO",
            lambda call: fixed.update({1: None if call.flag() else present(call)}),
            lambda _: int(fixed[1] is None),
        )

    def carry_out(self, command: bytes) -> bytes | None:
        reply = super().carry_out(command)
        sourced = self._function[1]
        limits = {
            quantity: min(self._compliances[quantity][1], self._sense_ranges[quantity][1] or 1e3)
            for quantity in _RANGES
        } | {sourced: max(self._levels[sourced][1], 0.0)}
        self._output.voltage_v, self._output.current_a = limits[_VOLTAGE], limits[_CURRENT]
        self._output.is_on = self._is_on[1] and self._terminals[1] == _WIRED
        return reply

    def _route(self, call: Call) -> None:
        terminals = call.choice("FRONt|REAR")
        self._is_on[1] &= terminals == self._terminals[1]
        self._terminals[1] = terminals

    def _measure_also(self, call: Call) -> None:
        spellings = "VOLTage[:DC]|CURRent[:DC]"
        chosen = {call.choice(spellings, n)[:7] for n in range(len(call.words) or 1)}
        self._measured[1] |= chosen

    def _choose_elements(self, call: Call) -> None:
        chosen = {call.choice(_ELEMENTS, n) for n in range(len(call.words) or 1)}
        self._elements[1] = [each for each in _ELEMENTS.split("|") if each in chosen]

    def _status(self) -> int:
        """Which of the two holds the source back, if either does."""
        sources_current = self._function[1] == _CURRENT
        if not self._is_on[1] or self._output.reading.limits_current == sources_current:
            return 0
        limited = _VOLTAGE if sources_current else _CURRENT
        is_by_range = (self._sense_ranges[limited][1] or 1e3) < self._compliances[limited][1]
        return _IN_RANGE_COMPLIANCE if is_by_range else _IN_COMPLIANCE

    def _read(self, _: Call) -> str:
        """What is sourced and not measured reads as it was programmed."""
        if not (self._is_on[1] or self._switches_itself[1] or self._off_state[1] == "ZERO"):
            raise ScpiError(803)
        reading, sourced = self._output.reading, self._function[1]
        found = {_VOLTAGE: reading.voltage_v, _CURRENT: reading.current_a}
        values = {sourced: self._levels[sourced][1], "TIME": 0.0, "STATus": self._status()}
        values |= {quantity: found[quantity] for quantity in self._measured[1]}
        self._is_on[1] &= not self._switches_itself[1]
        return ",".join(f"{values.get(each, _NOT_MEASURED):+.6E}" for each in self._elements[1])

    def _switch_on_and_read(self, call: Call) -> str:
        self._is_on[1] = True
        return self._read(call)
