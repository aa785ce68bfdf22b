"""The Rigol DP832: three outputs, each with protections that stay tripped."""

from collections.abc import Callable
from dataclasses import replace

from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scpi import Call, ScpiError, ScpiInstrument
from sim_backend.instruments.supplies.supply import LEVEL, Output, Protection, Supply, in_range


class RigolDp800(ScpiInstrument, Supply):
    n_channels = 3
    flag_words = ("OFF", "ON")
    number_format = ".3f"
    no_error = '0,"No error"'

    def __init__(self, model: str, rack: Rack) -> None:
        super().__init__(model, rack, f"RIGOL TECHNOLOGIES,{model},DP8VIRTUAL,00.01.14")
        self.outputs = outputs = {1: Output(32.0, 3.2), 2: Output(32.0, 3.2), 3: Output(5.3, 3.2)}
        self.add("OUTPut[:STATe]", self._switch, lambda c: self.flag_words[self._named(c).is_on])
        self.add(f"[SOURce#:]VOLTage{LEVEL}", self._set_voltage, lambda c: outputs[c.n].voltage_v)
        self.add(f"[SOURce#:]CURRent{LEVEL}", self._set_current, lambda c: outputs[c.n].current_a)
        self.add(
            "MEASure[:VOLTage][:DC]", query=lambda c: f"{self._named(c).reading.voltage_v:.4f}"
        )
        self.add("MEASure:CURRent[:DC]", query=lambda c: f"{self._named(c).reading.current_a:.4f}")
        for spelling in ("OUTPut:CVCC", "OUTPut:MODE"):
            self.add(spelling, query=lambda c: ("CV", "CC")[self._named(c).reading.limits_current])
        self.add("OUTPut:TRACk", self._set_tracking, lambda _: "OFF")
        self._selected = self.add_number("INSTrument:NSELect", (1, 3), 1)
        self.add_flag("TIMEr[:STATe]")
        self.add_flag("DELAY[:STATe]")
        self._add_protection("VOLTage", lambda n: outputs[n].over_voltage, 0.01)
        self._add_protection("CURRent", lambda n: outputs[n].over_current, 0.001)
        self.leave()

    def reset(self) -> None:
        super().reset()
        for output in self.outputs.values():
            output.voltage_v, output.current_a = 0.0, 3.0
            output.is_on = output.over_voltage.is_on = output.over_current.is_on = False

    def _set_tracking(self, call: Call) -> None:
        call.choice("CH1|CH2")
        _require(not call.flag(1))

    def _add_protection(self, quantity: str, of: Callable[[int], Protection], least: float) -> None:
        most = {n: of(n).level for n in self.outputs}

        def set_level(call: Call) -> None:
            of(call.n).level = in_range(call, least, most[call.n])

        def switch(call: Call) -> None:
            of(call.n).is_on = call.flag()

        def clear(call: Call) -> None:
            of(call.n).has_tripped = False

        root = f"[SOURce#:]{quantity}:PROTection"
        self.add(f"{root}[:LEVel]", set_level, lambda call: of(call.n).level)
        self.add(f"{root}:STATe", switch, lambda call: self.flag_words[of(call.n).is_on])
        self.add(f"{root}:TRIPped", query=lambda call: ("NO", "YES")[of(call.n).has_tripped])
        self.add(f"{root}:CLEar", clear)

    def _named(self, call: Call) -> Output:
        return self.outputs[
            int(call.choice("CH1|CH2|CH3")[2]) if call.words else int(self._selected[1])
        ]

    def _switch(self, call: Call) -> None:
        *channel, _ = call.words or [""]
        output, on = self._named(replace(call, words=channel)), call.flag(len(channel))
        _require(not (on and (output.over_voltage.has_tripped or output.over_current.has_tripped)))
        output.is_on = on

    def _set_voltage(self, call: Call) -> None:
        self.outputs[call.n].voltage_v = in_range(call, 0.0, self.outputs[call.n].max_voltage_v)

    def _set_current(self, call: Call) -> None:
        self.outputs[call.n].current_a = in_range(call, 0.0, self.outputs[call.n].max_current_a)


def _require(is_possible: bool) -> None:
    if not is_possible:
        raise ScpiError(-221)
