"""The LeCroy HDO, which has registers for an error queue, and half its settings in Visual Basic."""

import math
import re
import struct
from collections.abc import Callable
from dataclasses import replace

from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scene import Input, Scene
from sim_backend.instruments.scopes.record import ByteOrder, Converter, as_bytes
from sim_backend.instruments.scopes.scope import (
    HIGH_OHM,
    ONE_TWO_FIVE,
    FrontEnd,
    Scope,
    State,
    nearest_step,
    step_below,
)
from sim_backend.instruments.scpi import Call, Query, ScpiError, Write, as_block

_MAX_RATE_HZ, _DEPTH = 2.5e9, 50_000_000
_N_BEYOND_SCREEN = 2
_SOURCES: dict[str, Input | None] = {f"C{n}": n for n in range(1, 5)}
_SOURCES |= {"EX": "external", "EX10": "external", "LINE": None}
_EXTERNAL_REACH_V = {"EX": 0.4, "EX10": 4.0}
_CHOICES = {  # Each property's values, of which the first is its default.
    "samplemode": ("RealTime", "Sequence", "RIS", "Roll"),
    "maximize": ("SetMaximumMemory", "FixedSampleRate"),
    "bandwidthlimit": ("Full", "20MHz", "200MHz"),
    "enhancerestype": ("None", "0.5bits", "1bits", "1.5bits", "2bits", "2.5bits", "3bits"),
    "interpolatetype": ("Linear", "Sinxx"),
}
_PROPERTY = re.compile(
    r"(?:return\s*=\s*)?app\.acquisition\.(?:horizontal|c([1-4]))\.(\w+)\s*(?:=\s*(.*))?", re.I
)
_NEW_RECORD, _ARMED = 0x0001, 0x2000
_N_SEGMENTS = 10


class LecroyHdo(Scope):
    reports_clamping = False
    flag_words = ("OFF", "ON")
    number_format = ".4E"

    def __init__(self, model: str, rack: Rack, look: Callable[[], Scene]) -> None:
        front = FrontEnd(
            converter=Converter(12, 500.0),
            offsets_v=((0.00495, 1.6), (0.0099, 4.0), (0.0198, 8.0), (0.1, 16.0), (math.inf, 80.0)),
            trigger_div=4.1,
            has_50_ohm=True,
            has_trigger_input=True,
        )
        self._headers: dict[str, str] = {}
        super().__init__(model, rack, look, f"LECROY,{model},LCRYVIRTUAL,9.9.0", front)
        self.add("SYSTem:ERRor[:NEXT]")
        self._heading = self.add_choice(self._spelt("CHDR COMM_HEADER"), "SHORT|LONG|OFF")
        self._add("CMR", query=lambda _: self._take_error(is_of_command=True))
        self._add("EXR", query=lambda _: self._take_error(is_of_command=False))
        self._add_channel_commands()
        self._add_properties()
        self._add_trigger_commands()
        self._add_waveform_commands()
        self.leave(
            "C1:CPL A1M;WFSU SP,10,NP,1000",
            "VBS 'app.Acquisition.C2.Invert = True'",
            "VBS 'app.Acquisition.C1.InterpolateType = \"Sinxx\"'",
            "VBS 'app.Acquisition.Horizontal.SampleMode = \"Sequence\"'",
        )

    def _spelt(self, names: str, path: str = "") -> str:
        """A short header is no abbreviation of the long one, and one without a path ignores any."""
        path += ":" * bool(path)
        spelling = f"{path or '(?:.+:)?'}(?:{'|'.join(names.split())})"
        self._headers[spelling] = f"{path}{names.split()[0]} "
        return spelling

    def _add(
        self, names: str, write: Write | None = None, query: Query | None = None, path: str = ""
    ) -> None:
        self.add(self._spelt(names, path), write, query)

    def label(self, spelling: str, n: int) -> str:
        header = self._headers.get(spelling, f"{spelling} ").replace("#", str(n))
        return "" if self._heading[1] == "OFF" else header

    def _take_error(self, *, is_of_command: bool) -> int:
        """The last one's code: an unknown header, or a parameter that cannot be used."""
        kept = [error for error in self.errors if (-200 < error.code < 0) != is_of_command]
        has_erred, self.errors[:] = len(kept) < len(self.errors), kept
        return has_erred * (1 if is_of_command else 25)

    def _with_unit(self, value: float, unit: str) -> str:
        return f"{value:.4E}" + f" {unit}" * (self._heading[1] != "OFF")

    def _add_channel_commands(self) -> None:
        def volts(values_v: dict[int, float]) -> Query:
            return lambda call: self._with_unit(values_v[call.n] * self.probe[call.n], "V")

        self._add("VDIV VOLT_DIV", self._set_scale, volts(self.scale_v), "C#")
        self._add("OFST OFFSET", self._set_offset, volts(self.offset_v), "C#")
        self._add("CPL COUPLING", self._set_coupling, self._coupling, "C#")
        self.add_flag(self._spelt("TRA TRACE", "C#"), self.is_shown)
        self.add_probe(self._spelt("ATTN ATTENUATION", "C#"))
        self._division_s = self.setting(1e-7)
        self._add(
            "TDIV TIME_DIV",
            lambda call: self._division_s.update(
                {1: nearest_step(self.within(call, (2e-10, 5e3)), ONE_TWO_FIVE)}
            ),
            lambda _: self._with_unit(self._division_s[1], "S"),
        )

    def _set_coupling(self, call: Call) -> None:
        choice = call.choice("D1M|D50|A1M|GND")
        self.coupling[call.n] = {"D": "DC", "A": "AC", "G": "GND"}[choice[0]]
        self.terminate(call.n, choice == "D50")

    def _coupling(self, call: Call) -> str:
        if self.load_ohm[call.n] != HIGH_OHM:
            return "D50"
        return {"DC": "D1M", "AC": "A1M", "GND": "GND"}[self.coupling[call.n]]

    def round_scale(self, n: int, scale_v: float) -> float:
        if self._flags["verscalevariable"][n]:
            return super().round_scale(n, scale_v)
        return nearest_step(scale_v, ONE_TWO_FIVE)

    def _add_properties(self) -> None:
        self._choices = {name: self.setting(values[0]) for name, values in _CHOICES.items()}
        self._flags = {"invert": self.inverts, "verscalevariable": self.setting(False)}
        self._numbers = {"samplerate": self.setting(2.5e9), "averagesweeps": self.setting(1.0)}
        self._add("VBS", self._assign, self._evaluate)

    def _assign(self, call: Call) -> None:
        """A mistake in a script is in neither register."""
        if not (found := _PROPERTY.fullmatch(call.word().strip())) or not found[3]:
            return
        n, name, text = int(found[1] or 1), found[2].lower(), found[3].strip('" ').lower()
        for value in _CHOICES.get(name, ()):
            if value.lower() == text:
                self._choices[name][n] = value
        if name in self._flags:
            self._flags[name][n] = text not in ("0", "false")
        elif name in self._numbers:
            self._numbers[name][n] = max(replace(call, words=[text]).number(), 1.0)

    def _evaluate(self, call: Call) -> str:
        found = _PROPERTY.fullmatch(call.word().strip())
        n, name = (int(found[1] or 1), found[2].lower()) if found else (1, "")
        if name in ("samplerate", "samplingrate"):
            return f"{self._rate_hz():.0f}"
        if name in self._numbers:
            return f"{self._numbers[name][n]:g}"
        if name in self._flags:
            return str(-self._flags[name][n])
        if name in self._choices:
            return self._choices[name][n]
        return "Object doesn't support this property or method"

    def _rate_hz(self) -> float:
        """It goes down to a step without a word."""
        wanted_hz = self._numbers["samplerate"][1]
        if self._choices["maximize"][1] == "SetMaximumMemory":
            wanted_hz = 100_000 / (10 * self._division_s[1])
        return step_below(min(wanted_hz, _MAX_RATE_HZ), (1.0, 2.5, 5.0))

    def timebase(self) -> tuple[float, int]:
        is_interpolated = any(self._choices["interpolatetype"][n] == "Sinxx" for n in self.shown)
        rate_hz = self._rate_hz() * (10 if is_interpolated else 1)
        return rate_hz, min(round(10 * self._division_s[1] * rate_hz), _DEPTH) + _N_BEYOND_SCREEN

    def _add_trigger_commands(self) -> None:
        self._changes, self._source_name = _NEW_RECORD | _ARMED, "C1"
        self._levels_v = dict.fromkeys(_SOURCES, 0.0)
        self._add("TRSE TRIG_SELECT", self._select, lambda _: f"EDGE,SR,{self._source_name},HT,OFF")
        for name in _SOURCES:
            self._add_source(name)
        self._add("TRMD TRIG_MODE", self._set_mode, self._mode)
        self._add("ARM ARM_ACQUISITION", lambda _: self.arm())
        self._add("STOP", lambda _: self.stop())
        self._add("FRTR FORCE_TRIGGER", lambda _: self.force())
        self._add("INR", query=self._read_changes)

    def _add_source(self, name: str) -> None:
        def set_level(call: Call) -> None:
            reach_v, centre_v = _EXTERNAL_REACH_V.get(name, 0.0), 0.0
            if isinstance(n := _SOURCES[name], int):
                reach_v = self.front.trigger_div * self.scale_v[n] * self.probe[n]
                centre_v = -self.offset_v[n] * self.probe[n]
            self._levels_v[name] = self.within(call, (centre_v - reach_v, centre_v + reach_v))

        # This one keeps its unit with the headers off.
        self._add("TRLV TRIG_LEVEL", set_level, lambda _: f"{self._levels_v[name]:.4E} V", name)
        self.add_choice(self._spelt("TRSL TRIG_SLOPE", name), "POS|NEG")

    def _select(self, call: Call) -> None:
        call.choice("EDGE")
        call.choice("SR", 1)
        self._source_name = call.choice("|".join(_SOURCES), 2)
        self.source[1] = _SOURCES[self._source_name]

    def trigger_level_v(self) -> float:
        return self._levels_v[self._source_name]

    def _set_mode(self, call: Call) -> None:
        actions = {"SINGLE": self.arm, "STOP": self.stop, "AUTO": self.run, "NORM": self.run}
        actions[call.choice("|".join(actions))]()

    def _mode(self, _: Call) -> str:
        return {State.STOPPED: "STOP", State.RUNNING: "AUTO"}.get(self.poll(), "SINGLE")

    def poll(self) -> State:
        before = super().poll()
        if before is State.RUNNING or before is not self.state:
            self._changes |= _ARMED if self.state is State.READY else _NEW_RECORD
        return before

    def _read_changes(self, _: Call) -> int:
        changes, self._changes = self._changes, 0
        self.poll()
        return changes

    def _add_waveform_commands(self) -> None:
        self._n_bits, self._setup = 8, {"SP": 0, "NP": 0, "FP": 0, "SN": 0}
        self._order = self.add_choice(self._spelt("CORD COMM_ORDER"), "HI|LO")
        self._add(
            "CFMT COMM_FORMAT",
            self._set_format,
            lambda _: f"DEF9,{'WORD' if self._n_bits == 16 else 'BYTE'},BIN",
        )
        self._add(
            "WFSU WAVEFORM_SETUP",
            self._set_up,
            lambda _: ",".join(f"{key},{value}" for key, value in self._setup.items()),
        )
        self._add("WF WAVEFORM", query=self._waveform, path="C#")

    def _set_format(self, call: Call) -> None:
        call.choice("DEF9")
        self._n_bits = 16 if call.choice("BYTE|WORD", 1) == "WORD" else 8

    def _set_up(self, call: Call) -> None:
        for index in range(0, len(call.words), 2):
            self._setup[call.choice("SP|NP|FP|SN", index)] = max(int(call.number(index + 1)), 0)

    def _waveform(self, call: Call) -> bytes:
        record, part = self.readable(), call.choice("DESC|DAT1|ALL") if call.words else "ALL"
        if call.n not in record.views:
            raise ScpiError(-230)
        points = range(self._setup["FP"], record.n_points, self._setup["SP"] or 1)
        points = points[: self._setup["NP"] or None]
        order: ByteOrder = "<" if self._order[1] == "LO" else ">"
        data = b"" if part == "DAT1" else self._descriptor(call.n, points, order)
        if part != "DESC":
            codes = record.codes(call.n, points, self._n_bits)
            data += as_bytes(codes, self._n_bits, signed=True, order=order)
        return f"{part},".encode() + as_block(data, n_digits=9)

    def _descriptor(self, n: int, points: range, order: ByteOrder) -> bytes:
        """Its interval is the acquisition's, however thinly the points are sent."""
        record, view, n_bits = self.record, self.record.views[n], self._n_bits
        n_segments = _N_SEGMENTS if self._choices["samplemode"][1] == "Sequence" else 1
        edge = 4 * record.codes_per_div(n_bits)
        fields: list[tuple[int, str, tuple[float | bytes, ...]]] = [
            (0, "16s16s", (b"WAVEDESC", b"LECROY_2_3")),
            (32, "hhi", (n_bits == 16, order == "<", 346)),
            (60, "i", (len(points) * n_bits // 8,)),
            (76, "16s", (f"LECROY{self.model}".encode(),)),
            (116, "2i", (len(points), record.n_points - _N_BEYOND_SCREEN)),
            (124, "4i", (0, len(points) - 1, points.start, points.step)),
            (144, "2i", (n_segments, 1)),
            (156, "4f", (record.step_v(n, n_bits), -view.centre_v * view.probe, edge - 1, -edge)),
            (172, "hhf", (self.front.converter.n_bits, n_segments, 1 / record.rate_hz)),
            (196, "48s48s", (b"V", b"S")),
            (328, "f", (view.probe,)),
            (344, "h", (n - 1,)),
        ]
        descriptor = bytearray(346)
        for place, form, values in fields:
            struct.pack_into(order + form, descriptor, place, *values)
        return bytes(descriptor)
