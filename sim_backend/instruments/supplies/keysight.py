"""The Keysight E36312A: three outputs, which may be coupled, may track, and may go off late."""

import re
import time
from collections.abc import Callable
from dataclasses import replace

from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scpi import Call, Query, ScpiError, ScpiInstrument, Write
from sim_backend.instruments.supplies.supply import LEVEL, Output, Supply, in_range

_CHANNEL_LIST = re.compile(r",?\(@([\d,]+)\)$")
_LEAST_CURRENT_A = {1: 0.002, 2: 0.001, 3: 0.001}


class KeysightE36300(ScpiInstrument, Supply):
    n_channels = 3
    number_format = "+.8E"

    def __init__(self, model: str, rack: Rack) -> None:
        super().__init__(model, rack, f"Keysight Technologies,{model},VIRTUAL,2.1.0-1.0.4-1.12")
        self.outputs = outputs = {
            1: Output(6.18, 5.15),
            2: Output(25.75, 1.03),
            3: Output(25.75, 1.03),
        }
        for output in outputs.values():
            output.current_a, output.over_voltage.is_on = 1.0, True
        self._off_at_s: dict[int, float] = {}
        self._selected = self.add_number("INSTrument:NSELect", (1, 3), 1)
        self._tracks = self.add_flag("OUTPut:TRACk[:STATe]")
        self.add_choice("OUTPut:PAIR", "OFF|PARallel|SERies")
        self._coupled: set[int] = set()
        self.add("OUTPut[:STATe]:COUPle:CHANnel", self._couple, self._coupling)
        self.add("STATus:QUEStionable:INSTrument:ISUMmary#:CONDition", query=self._condition)
        first_of_a_channel = len(self._entries)
        self._add_channel_commands()
        self._entries[first_of_a_channel:] = [
            replace(entry, write=self._writing(entry.write), query=self._asking(entry.query))
            for entry in self._entries[first_of_a_channel:]
        ]
        self.leave(
            "OUTP:COUP:CHAN ALL;:OUTP:TRAC ON;DEL:FALL 5,(@1,2,3);:CURR:PROT:STAT 1,(@1,2,3)"
        )

    def _add_channel_commands(self) -> None:
        outputs = self.outputs
        self.add("OUTPut[:STATe]", self._switch, lambda call: int(self._reads_on(call.n)))
        self.add(f"[SOURce:]VOLTage{LEVEL}", self._set_voltage, lambda c: outputs[c.n].voltage_v)
        self.add(f"[SOURce:]CURRent{LEVEL}", self._set_current, lambda c: outputs[c.n].current_a)
        self.add("MEASure[:SCALar]:VOLTage[:DC]", query=lambda c: outputs[c.n].reading.voltage_v)
        self.add("MEASure[:SCALar]:CURRent[:DC]", query=lambda c: outputs[c.n].reading.current_a)
        self._fall_s = self.add_number("OUTPut[:STATe]:DELay:FALL", (0, 3600), 0.0)
        self.add_number("OUTPut[:STATe]:DELay:RISE", (0, 3600), 0.0)
        for quantity in ("VOLTage", "CURRent"):
            self.add_choice(f"[SOURce:]{quantity}:MODE", "FIXed|STEP|LIST")
        self.add_choice("[SOURce:]VOLTage:SENSe[:SOURce]", "INTernal|EXTernal")
        self.add(
            "[SOURce:]CURRent:PROTection:STATe",
            lambda call: setattr(outputs[call.n], "trips_at_limit", call.flag()),
            lambda call: int(outputs[call.n].trips_at_limit),
        )
        self.add(
            "[SOURce:]VOLTage:PROTection[:LEVel]",
            lambda call: setattr(outputs[call.n].over_voltage, "level", in_range(call, 0.5, 27.5)),
            lambda call: outputs[call.n].over_voltage.level,
        )
        self.add("OUTPut:PROTection:CLEar", self._clear_trip)
        self.add("ABORt", lambda _: None)

    def _calls(self, call: Call) -> list[Call]:
        """One for each channel of the list that ends a command, or else for the selected one."""
        text = ",".join(call.words)
        found = _CHANNEL_LIST.search(text)
        channels = [int(n) for n in found[1].split(",") if n] if found else [int(self._selected[1])]
        if not {*channels} <= self.outputs.keys():
            raise ScpiError(-222)
        words = _CHANNEL_LIST.sub("", text).split(",")
        return [replace(call, n=n, words=words) for n in channels]

    def _writing(self, write: Write | None) -> Write | None:
        return write and (lambda call: [write(each) for each in self._calls(call)])

    def _asking(self, query: Query | None) -> Callable[[Call], str] | None:
        def text(reply: object) -> str:
            return format(reply, self.number_format if isinstance(reply, float) else "")

        return query and (lambda call: ",".join(text(query(each)) for each in self._calls(call)))

    def carry_out(self, command: bytes) -> bytes | None:
        for n in [n for n, off_at_s in self._off_at_s.items() if time.monotonic() >= off_at_s]:
            self.outputs[n].is_on = False
            del self._off_at_s[n]
        return super().carry_out(command)

    def reset(self) -> None:
        super().reset()
        self._coupled.clear()
        for output in self.outputs.values():
            output.voltage_v, output.current_a = 0.0, round(output.max_current_a / 1.03, 3)
            output.is_on = output.trips_at_limit = False

    def _couple(self, call: Call) -> None:
        choices = [call.choice("ALL|NONE|CH1|CH2|CH3", n) for n in range(len(call.words) or 1)]
        self._coupled = {n for n in self.outputs if "ALL" in choices or f"CH{n}" in choices}

    def _coupling(self, _: Call) -> str:
        names = ",".join(f"CH{n}" for n in sorted(self._coupled))
        return "ALL" if len(self._coupled) == len(self.outputs) else names or "NONE"

    def _reads_on(self, n: int) -> bool:
        return self.outputs[n].is_on and n not in self._off_at_s

    def _switch(self, call: Call) -> None:
        on = call.flag()
        for n in self._coupled if call.n in self._coupled else [call.n]:
            output = self.outputs[n]
            if on or not (output.is_on and self._fall_s[n]):
                self._off_at_s.pop(n, None)
                output.is_on = on and not output.over_voltage.has_tripped
            else:
                self._off_at_s.setdefault(n, time.monotonic() + self._fall_s[n])

    def _clear_trip(self, call: Call) -> None:
        """The output goes back to how it was before the trip: on."""
        output = self.outputs[call.n]
        output.is_on |= output.over_voltage.has_tripped
        output.over_voltage.has_tripped = False

    def _set_voltage(self, call: Call) -> None:
        voltage_v = in_range(call, 0.0, self.outputs[call.n].max_voltage_v)
        for n in (2, 3) if self._tracks[1] and call.n > 1 else [call.n]:
            self.outputs[n].voltage_v = voltage_v

    def _set_current(self, call: Call) -> None:
        output = self.outputs[call.n]
        output.current_a = in_range(call, _LEAST_CURRENT_A[call.n], output.max_current_a)

    def _condition(self, call: Call) -> str:
        output = self.outputs[call.n]
        return f"{output.is_on * (1 if output.reading.limits_current else 2):+d}"
