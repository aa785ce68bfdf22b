"""The Tektronix MSOs and MDOs, which label their replies until told not to."""

import math
import re
from collections.abc import Callable
from functools import partial

from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scene import Scene
from sim_backend.instruments.scopes.record import ByteOrder, Converter, as_bytes
from sim_backend.instruments.scopes.scope import FrontEnd, Scope, State, nearest_step
from sim_backend.instruments.scpi import Call, ScpiError, as_block, short_form

_ENCODINGS = "RIBinary|RPBinary|SRIbinary|SRPbinary"
_STATUS = {
    State.STOPPED: "SAVe",
    State.ARMING: "ARMed",
    State.READY: "REAdy",
    State.RUNNING: "AUTO",
}


class _Tektronix(Scope):
    any_length = True
    reports_clamping = False
    offset_sign = 1
    number_format = ".4E"

    def __init__(self, model: str, rack: Rack, look: Callable[[], Scene], front: FrontEnd) -> None:
        super().__init__(model, rack, look, f"TEKTRONIX,{model},VIRTUAL,CF:91.1CT FV:v1.24", front)
        self.n_points = self.setting(10_000)
        self.external_level_v = self.setting(1.4)
        self._has_headers = self.add_flag("HEADer", self.setting(True))
        self._is_verbose = self.add_flag("VERBose", self.setting(True))
        self.add("SYSTem:ERRor[:NEXT]")
        self.add("ALLEv", query=self._all_events)
        self.add("*OPC", lambda _: None, lambda _: "1" if self.finish() else None)
        self.add_channel_commands("CH#", scale="SCAle")
        self.add_flag("SELect:CH#", self.is_shown)
        self.position_div = self.add_number("CH#:POSition", (-5, 5), 0.0)
        self.add("CH#:TERmination", self._set_termination, lambda call: self.load_ohm[call.n])
        self.add("CH#:BANdwidth", lambda c: c.says("FULl") or c.number(), lambda _: 100e6)
        self.add_choice("ACQuire:MODe", "SAMple|PEAKdetect|HIRes|AVErage|ENVelope")
        self._stop_after = self.add_choice("ACQuire:STOPAfter", "RUNSTop|SEQuence")
        self.add("ACQuire:STATE", self._set_state, lambda _: int(self.poll() is not State.STOPPED))
        self.add("HORizontal:SAMPLERate", query=lambda _: self.timebase()[0])
        self.add_number("HORizontal:POSition", (0, 100), 50.0)
        self.add_choice("TRIGger:A:TYPe", "EDGe|LOGIc|PULSe")
        self.add_choice("TRIGger:A:EDGE:SLOpe", "RISe|FALL|EITHer")
        self.add_trigger_source("TRIGger:A:EDGE:SOUrce", "CH", "AUXiliary")
        self._sweep = self.add_choice("TRIGger:A:MODe", "AUTO|NORMal")
        self.level_v = self.add_number("TRIGger:A:LEVel:CH#", (-50, 50), 0.0)
        self.add("TRIGger:STATE", query=lambda _: self.spell(_STATUS[self.poll()]))
        self.add("TRIGger", self._force)
        self.add_read_source("DATa:SOUrce", "CH")
        self._encoding = self.add_choice("DATa:ENCdg", _ENCODINGS)
        self._first = self.add_number("DATa:STARt", (1, 1e9), 1)
        self._last = self.add_number("DATa:STOP", (1, 1e9), 500)
        self._width = self.add_number("WFMOutpre:BYT_Nr", (1, 2), 1)
        for name in ("NR_Pt", "XINcr", "XZEro", "PT_Off", "YMUlt", "YOFf", "YZEro"):
            self.add(f"WFMOutpre:{name}", query=partial(self._describe, name))
        self.add("CURVe", query=self._curve)
        self.leave("CH1:COUP AC;POS -2;:CH2:INV 1;:DAT:STAR 101")

    def spell(self, word: str) -> str:
        return word.upper() if self._is_verbose[1] else short_form(word)

    def label(self, spelling: str, n: int) -> str:
        if spelling.startswith("*") or not self._has_headers[1]:
            return ""
        words = re.sub(r"\[.*?]", "", spelling).replace("#", str(n)).split(":")
        return f":{':'.join(map(self.spell, words))} "

    def triggers_itself(self) -> bool:
        return self._sweep[1] == "AUTO"

    def trigger_level_v(self) -> float:
        source = self.source[1]
        return self.level_v[source] if isinstance(source, int) else self.external_level_v[1]

    def _all_events(self, _: Call) -> str:
        events = ",".join(f'{abs(error.code)},"{error}"' for error in self.errors)
        self.errors.clear()
        return events or '0,"No events to report - queue empty"'

    def _force(self, call: Call) -> None:
        call.choice("FORCe")
        self.force()

    def _set_termination(self, call: Call) -> None:
        self.terminate(call.n, call.says("FIFty") or (not call.says("MEG") and call.number() < 1e3))

    def _set_state(self, call: Call) -> None:
        if call.choice("OFF|STOP|0|ON|RUN|1") in ("OFF", "STOP", "0"):
            self.stop()
        elif self._stop_after[1] == "SEQuence":
            self.arm()
        else:
            self.run()

    def _points(self) -> range:
        if self.state in (State.ARMING, State.READY) or self.read[1] not in self.record.views:
            raise ScpiError(-230)
        first, last = sorted((int(self._first[1]), int(self._last[1])))
        return range(min(first, self.record.n_points) - 1, min(last, self.record.n_points))

    def _describe(self, name: str, _: Call) -> str | int:
        record, points, n = self.readable(), self._points(), self.read[1]
        view, n_bits = record.views[n], 8 * int(self._width[1])
        middle = 1 << (n_bits - 1) if "RP" in self._encoding[1] else 0
        if name in ("NR_Pt", "PT_Off"):
            return len(points) if name == "NR_Pt" else 0
        value = {
            "XINcr": 1 / record.rate_hz,
            "XZEro": points.start / record.rate_hz,
            "YMUlt": record.step_v(n, n_bits),
            "YOFf": middle + view.position_div * record.codes_per_div(n_bits),
            "YZEro": (view.centre_v + view.position_div * view.scale_v) * view.probe,
        }[name]
        return f"{value:.6E}"

    def _curve(self, _: Call) -> bytes:
        encoding, n_bits = self._encoding[1], 8 * int(self._width[1])
        codes = self.readable().codes(self.read[1], self._points(), n_bits)
        order: ByteOrder = "<" if encoding.startswith("S") else ">"
        return as_block(as_bytes(codes, n_bits, signed="RI" in encoding, order=order))


class TektronixMso(_Tektronix):
    def __init__(self, model: str, rack: Rack, look: Callable[[], Scene]) -> None:
        is_mso2 = model.startswith("MSO2")
        front = FrontEnd(
            converter=Converter(8, 25.0) if is_mso2 else Converter(12, 400.0),
            offsets_v=((0.063, 1.0), (0.999, 10.0), (math.inf, 100.0)),
            scales_v=(500e-6, 10.0),
            has_50_ohm=not is_mso2,
            has_trigger_input=True,
        )
        super().__init__(model, rack, look, front)
        self._rate_hz = self.setting(1.25e9)
        self._max_rate_hz, self._max_points = (1.25e9, 10e6) if is_mso2 else (6.25e9, 31.25e6)
        self._mode = self.add_choice("HORizontal:MODe", "AUTO|MANual")
        self.add("HORizontal[:MODe]:SAMPLERate", self._set_rate, lambda _: self._rate_hz[1])
        self.add("HORizontal[:MODe]:RECOrdlength", self._set_length, lambda _: self.n_points[1])
        self.add_probe("CH#:PROBEFunc:EXTAtten")
        self.external_level_v = self.add_number("TRIGger:AUXLevel", (-5, 5), 1.4)

    def timebase(self) -> tuple[float, int]:
        return self._rate_hz[1], self.n_points[1]

    def _set_rate(self, call: Call) -> None:
        if self._mode[1] == "MANual":
            rate_hz = self.within(call, (1.25, self._max_rate_hz))
            self._rate_hz[1] = nearest_step(rate_hz, (1.25, 2.5, 3.125, 6.25))

    def _set_length(self, call: Call) -> None:
        if self._mode[1] == "MANual":
            self.n_points[1] = int(self.within(call, (1000, self._max_points)))


class TektronixMdo(_Tektronix):
    def __init__(self, model: str, rack: Rack, look: Callable[[], Scene]) -> None:
        front = FrontEnd(
            converter=Converter(8, 25.0),
            offsets_v=((0.05, 1.0), (0.0995, 0.5), (0.5, 10.0), (0.995, 5.0), (math.inf, 100.0)),
            has_50_ohm=True,
        )
        super().__init__(model, rack, look, front)
        self._scale_s = self.setting(4e-6)
        self.add("HORizontal:SCAle", self._set_time_scale, lambda _: self._scale_s[1])
        self.add("HORizontal:RECOrdlength", self._set_length, lambda _: self.n_points[1])
        self.add("CH#:PRObe:GAIN", self._set_gain, lambda call: 1 / self.probe[call.n])

    def timebase(self) -> tuple[float, int]:
        return min(self.n_points[1] / (10 * self._scale_s[1]), 2.5e9), self.n_points[1]

    def _set_time_scale(self, call: Call) -> None:
        self._scale_s[1] = nearest_step(self.within(call, (1e-9, 1e3)), (1.0, 2.0, 4.0))

    def _set_length(self, call: Call) -> None:
        wanted = call.number()
        lengths = (1000, 10_000, 100_000, 1_000_000, 5_000_000, 10_000_000)
        self.n_points[1] = min(lengths, key=lambda length: abs(length - wanted))

    def _set_gain(self, call: Call) -> None:
        self.probe[call.n] = 1 / self.within(call, (1e-3, 1e3))
