"""The Siglent SDG2000X and SDG6000X, which never report an error."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sim_backend.instruments.circuit import SINE, Table
from sim_backend.instruments.generators.generator import Generator, table_of
from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scpi import Call, ScpiError

_MODELS = {  # The highest rate, the clock, and the most points.
    "SDG2042X": (75e6, 300e6, 8 << 20),
    "SDG6052X": (300e6, 1.2e9, 20 << 20),
}
_UPLOAD = re.compile(rb"\s*:?C[12]:WVDT\s+(?:[ -~]*?,)?WVNM,(\w+),[ -~]*?WAVEDATA,", re.IGNORECASE)
_SHAPES = {"SINE": "SINusoid", "DC": "DC", "ARB": "ARB"}


class SiglentSdg(Generator):
    counts_blocks = False  # An upload has no length.
    reports_clamping = False
    inverts_offset = True
    default_load_ohm = math.inf
    flag_words = ("OFF", "ON")

    def __init__(self, model: str, rack: Rack) -> None:
        super().__init__(model, rack, f"Siglent Technologies,{model},VIRTUAL,2.01.01.23R7")
        self._max_rate_hz, self.clock_hz, self._max_points = _MODELS[model]
        self._memory: dict[str, Table] = {"old": SINE}
        self._name = self.setting("old")
        self._mode = self.setting("DDS")
        self._interpolation = self.setting("LINE")
        self._has_sync = self.setting(False)
        self.add("SYSTem:ERRor", query=lambda _: "+0, No error")
        self._add_fields("OUTP", "OUTPUT", self._set_output, self._output)
        self._add_fields("BSWV", "BASIC_WAVE", self._set_wave, self._wave)
        self._add_fields("ARWV", "ARBWAVE", self._choose, lambda n: f"NAME,{self._name[n]}.bin")
        self._add_fields("SRATE", "SAMPLERATE", self._set_rate, self._rate)
        self._add_fields("SYNC", "SYNC", self._set_sync, self._sync)
        self._locking = self.add_choice("MODE", "PHASELOCKED|PHASE-LOCKED|INDEPENDENT")
        self.add("EQPHASE", self.align)
        self.leave(
            "MODE INDEPENDENT",
            *(f"C{n}:OUTP LOAD,50,PLRT,INVT;:C{n}:BSWV AMP,5,OFST,-2" for n in (1, 2)),
        )

    def plays_every_point(self, n: int) -> bool:
        return self._mode[n] == "TARB" and self.shape[n] == "ARB"

    def sync_channel(self) -> int | None:
        return next((n for n in (1, 2) if self._has_sync[n]), None)

    def align(self, call: Call) -> None:
        if self._locking[1] != "INDEPENDENT":
            super().align(call)

    def carry_out(self, command: bytes) -> bytes | None:
        upload = _UPLOAD.match(command)
        if not upload:
            return super().carry_out(command)
        data = command[upload.end() :]
        codes = np.frombuffer(data + b"\n" * (len(data) % 2), "<i2")
        if 2 <= len(codes) <= self._max_points:
            self._memory[upload[1].decode()] = table_of(codes, -32768, 32767)
        return None

    def _add_fields(
        self, short: str, long: str, take: Callable[[str, Call], None], show: Callable[[int], str]
    ) -> None:
        """A command whose parameters are names, each but ``ON`` and ``OFF`` with a value."""

        def write(call: Call) -> None:
            words = iter(call.words)
            for word in words:
                name = word.upper()
                take(
                    name, replace(call, words=[name if name in ("ON", "OFF") else next(words, "")])
                )

        self.add(f"C#:(?:{short}|{long})", write, lambda c: f"C{c.n}:{short} {show(c.n)}")

    def _set_output(self, name: str, value: Call) -> None:
        if name == "LOAD":
            self.load_ohm[value.n] = math.inf if value.says("HZ") else self.within(value, (50, 1e5))
        elif name == "PLRT":
            self.polarity[value.n] = "NORMal" if value.choice("NOR|INVT") == "NOR" else "INVerted"
        elif name in self.flag_words:
            self.is_on[value.n] = value.flag()

    def _output(self, n: int) -> str:
        load = "HZ" if math.isinf(self.load_ohm[n]) else f"{self.load_ohm[n]:g}"
        polarity = "NOR" if self.polarity[n] == "NORMal" else "INVT"
        return f"{self.flag_words[self.is_on[n]]},LOAD,{load},PLRT,{polarity}"

    def _set_wave(self, name: str, value: Call) -> None:
        n = value.n
        if name == "AMP":
            self.set_amplitude(value)
        elif name == "OFST":
            self.set_offset(value)
        elif name == "WVTP":
            self.shape[n] = _SHAPES[value.choice("|".join(_SHAPES))]
        elif name == "FRQ":
            self.set_pace(self.frequency_hz, value, 20e6)
            if self.plays_every_point(n):
                wanted_hz = self.frequency_hz[n] * len(self.table[n].samples)
                self.rate_hz[n] = min(wanted_hz, self._max_rate_hz)

    def _wave(self, n: int) -> str:
        shape = next(word for word, shape in _SHAPES.items() if shape == self.shape[n])
        turn_hz = self.frequency_hz[n]
        if self.plays_every_point(n):
            turn_hz = self.rate_hz[n] / len(self.table[n].samples)
        vpp, offset_v = self.amplitude_vpp[n] * self.shown(n), self.offset_v[n] * self.shown(n)
        return (
            f"WVTP,{shape},FRQ,{turn_hz:.10g}HZ,PERI,{1 / turn_hz:g}S,AMP,{vpp:g}V,"
            f"OFST,{offset_v:g}V,HLEV,{offset_v + vpp / 2:g}V,LLEV,{offset_v - vpp / 2:g}V,PHSE,0"
        )

    def _choose(self, name: str, value: Call) -> None:
        if name != "NAME" or value.word() not in self._memory:
            raise ScpiError(785)
        self._name[value.n] = value.word()
        self.select(value.n, self._memory[value.word()], "ARB")

    def _set_rate(self, name: str, value: Call) -> None:
        if name == "MODE":
            self._mode[value.n] = value.choice("DDS|TARB")
        elif name == "VALUE" and self._mode[value.n] == "TARB":
            self.set_pace(self.rate_hz, value, self._max_rate_hz)
        elif name == "INTER":
            self._interpolation[value.n] = value.choice("LINE|HOLD|SINC")

    def _rate(self, n: int) -> str:
        if self._mode[n] == "DDS":
            return "MODE,DDS"
        interpolation = f",INTER,{self._interpolation[n]}" if self.model == "SDG6052X" else ""
        return f"MODE,TARB,VALUE,{self.rate_hz[n]:.12g}Sa/s{interpolation}"

    def _set_sync(self, name: str, value: Call) -> None:
        if name in self.flag_words:
            self._has_sync.clear()  # The channels share one connector.
            self._has_sync[value.n] = value.flag()

    def _sync(self, n: int) -> str:
        return f"{self.flag_words[self._has_sync[n]]},TYPE,CH{n}"
