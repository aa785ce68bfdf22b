"""The Keysight Infiniium, which heads its replies, interpolates, and may stream its records."""

import math
from collections.abc import Callable

from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scene import Input, Scene
from sim_backend.instruments.scopes.record import ByteOrder, Converter, as_bytes
from sim_backend.instruments.scopes.scope import HIGH_OHM, FrontEnd, Scope, State
from sim_backend.instruments.scpi import Call, as_block, short_form

_RATES_HZ = [m * 10.0**e for e in range(10) for m in (1, 2, 2.5, 4, 5)] + [10e9, 20e9]
_DEPTH = 20_000_000  # Of a converter that one channel has to itself.
_INTERPOLATION, _MOST_INTERPOLATED = 16, 1_000_000
_COMPLETION = State.READY, State.STOPPED
_FORMATS = "ASCii|BYTE|WORD"
_SOURCES: dict[str, Input] = {**{f"CHANnel{n}": n for n in range(1, 5)}, "AUX": "external"}


class Infiniium(Scope):
    offset_sign = 1
    number_format = ".5E"

    def __init__(self, model: str, rack: Rack, look: Callable[[], Scene]) -> None:
        front = FrontEnd(
            converter=Converter(8, 30.0),
            offsets_v=(
                (0.0099, 2.0),
                (0.0199, 5.0),
                (0.099, 10.0),
                (0.99, 20.0),
                (math.inf, 100.0),
            ),
            scales_v=(1e-3, 5.0),
            has_50_ohm=True,
            has_trigger_input=True,
        )
        super().__init__(model, rack, look, f"KEYSIGHT TECHNOLOGIES,{model},VIRTUAL,06.20", front)
        self._is_done = True
        self._has_headers = self.add_flag("SYSTem:HEADer")
        self._is_long = self.add_flag("SYSTem:LONGform")
        self.add("SYSTem:ERRor", query=self._error)
        self.add_channel_commands("CHANnel#")
        self.add("CHANnel#:COUPling")  # It is part of INPut here.
        self.add("CHANnel#:INPut", self._set_input, self._input)
        self.add_flag("CHANnel#:DISPlay", self.is_shown)
        self.add_flag("CHANnel#:BWLimit")
        self.add(
            "CHANnel#:PROBe",
            lambda call: self.probe.update({call.n: self.within(call, (1e-4, 1e3))}),
            lambda call: f"{self.probe[call.n]:.5E},{self.spell('RATio')}",
        )
        self._add_acquisition_commands()
        self._add_trigger_commands()
        self._add_waveform_commands()
        self.leave(":CHAN1:INP AC;:CHAN2:INV 1;:ACQ:MODE PDET;:SYST:HEAD 1;LONG 1")

    def _add_acquisition_commands(self) -> None:
        self._range_s = self.add_number("TIMebase:RANGe", (5e-11, 200.0), 1e-6)
        self.add_flag("TIMebase:ROLL:ENABle")
        self._mode = self.add_choice("ACQuire:MODE", "RTIMe|ETIMe|PDETect|HRESolution|SEGMented")
        self._averages = self.add_flag("ACQuire:AVERage")
        self._interpolates = self.add_flag("ACQuire:INTerpolate", self.setting(True))
        self.add_choice("ACQuire:BANDwidth", "AUTO|MAX")
        self._wanted_hz, self._wanted_points = self.setting(10e9), self.setting(10_000)
        self.add(
            "ACQuire:SRATe[:ANALog]",
            lambda call: self._wanted_hz.update({1: call.bounded(1.0, _RATES_HZ[-1])}),
            lambda _: self._sampling()[0],
        )
        self.add(
            "ACQuire:POINts[:ANALog]",
            lambda call: self._wanted_points.update({1: int(self.within(call, (16, _DEPTH)))}),
            lambda _: self._sampling()[1],
        )

    def _add_trigger_commands(self) -> None:
        self.add_choice("TRIGger:MODE", "EDGE|GLITch|ADVanced")
        self._sweep = self.add_choice("TRIGger:SWEep", "AUTO|TRIGgered|SINGle")
        self.add_choice("TRIGger:EDGE:SLOPe", "POSitive|NEGative|EITHer")
        self.add(
            "TRIGger:EDGE:SOURce",
            lambda call: self.source.update({1: _source(call)}),
            lambda _: (
                "AUX" if (n := self.source[1]) == "external" else f"{self.spell('CHANnel')}{n}"
            ),
        )
        self._levels_v: dict[Input | None, float] = {}
        self.add(
            "TRIGger:LEVel",
            lambda call: self._levels_v.update({_source(call): self.within(call, (-5, 5), 1)}),
            lambda call: float(self._levels_v.get(_source(call), 0)),
        )
        self.add_run_commands()
        self.add("ADER", query=self._read_done)

    def _add_waveform_commands(self) -> None:
        self.add_read_source("WAVeform:SOURce", "CHANnel")
        self._format = self.add_choice("WAVeform:FORMat", _FORMATS)
        self._byte_order = self.add_choice("WAVeform:BYTeorder", "MSBFirst|LSBFirst")
        self._streams = self.add_flag("WAVeform:STReaming")
        self._view_of = self.add_choice("WAVeform:VIEW", "MAIN|ALL")
        self.add("WAVeform:POINts", query=lambda _: len(self._points()))
        self.add("WAVeform:PREamble", query=self._preamble)
        self.add("WAVeform:DATA", query=self._data)

    def spell(self, word: str) -> str:
        return word.upper() if self._is_long[1] else short_form(word)

    def label(self, spelling: str, n: int) -> str:
        if spelling.startswith("*") or not self._has_headers[1]:
            return ""
        parts = spelling.partition("[")[0].split(":")
        return "".join(f":{self.spell(p.rstrip('#'))}{str(n) * ('#' in p)}" for p in parts) + " "

    def _error(self, call: Call) -> str:
        """The bare number, unless the text is asked for."""
        error = self.errors.pop(0) if self.errors else None
        code = error.code if error else 0
        return (
            f'{code},"{error or "No error"}"' if call.words and call.says("STRing") else f"{code}"
        )

    def _set_input(self, call: Call) -> None:
        choice = call.choice("DC|DC50|DCFifty|AC")
        self.coupling[call.n] = choice[:2]
        self.terminate(call.n, len(choice) > 2)

    def _input(self, call: Call) -> str:
        return self.coupling[call.n] + "50" * (self.load_ohm[call.n] != HIGH_OHM)

    def _sampling(self) -> tuple[float, int]:
        """A rate goes up to the next that it has."""
        n_sharing = 1 + self.shares_a_converter
        wanted_hz = min(self._wanted_hz[1], _RATES_HZ[-1] / n_sharing)
        rate_hz = next(hz for hz in _RATES_HZ if hz >= wanted_hz * (1 - 1e-9))
        return rate_hz, min(self._wanted_points[1], _DEPTH // n_sharing)

    def timebase(self) -> tuple[float, int]:
        rate_hz, n_points = self._sampling()
        is_interpolated = self._interpolates[1] and n_points <= _MOST_INTERPOLATED
        factor = _INTERPOLATION if is_interpolated else 1
        return factor * rate_hz, factor * n_points

    def triggers_itself(self) -> bool:
        return self._sweep[1] == "AUTO"

    def trigger_level_v(self) -> float:
        return self._levels_v.get(self.source[1], 0.0)

    def poll(self) -> State:
        before = super().poll()
        self._is_done |= before is State.RUNNING or (before, self.state) == _COMPLETION
        return before

    def _read_done(self, _: Call) -> str:
        is_done, self._is_done = self._is_done, False
        self.poll()
        return f"{is_done:+d}"

    def _points(self) -> range:
        on_screen = round(self._range_s[1] * self.record.rate_hz)
        return range(self.record.n_points)[: on_screen if self._view_of[1] == "MAIN" else None]

    @property
    def _n_bits(self) -> int:
        return 8 if self._format[1] == "BYTE" else 16

    def _preamble(self, _: Call) -> str:
        record, n = self.readable(), self.read_channel()
        view, is_interpolated = record.views[n], record.rate_hz > self._sampling()[0]
        kind = 10 if self._mode[1] == "PDETect" else 2 if self._averages[1] else 1
        centre_v, height_v = view.centre_v * view.probe, 8 * view.scale_v * view.probe
        return (
            f"{_FORMATS.split('|').index(self._format[1])},{6 if is_interpolated else kind},"
            f"{len(self._points())},1,{1 / record.rate_hz:.14E},0.0E+00,0,"
            f"{record.step_v(n, self._n_bits):.14E},{centre_v:.14E},0,1,"
            f"{self._range_s[1]:.5E},0.0E+00,{height_v:.5E},{centre_v:.5E},"
            f'"1 JAN 2020","12:00:00:00","{self.model}:VIRTUAL",0,100,2,1,4.0E+09,0.0E+00'
        )

    def _data(self, _: Call) -> bytes:
        record, n, n_bits = self.readable(), self.read_channel(), self._n_bits
        codes = record.codes(n, self._points(), n_bits)
        if self._format[1] == "ASCii":
            view = record.views[n]
            volts = codes * record.step_v(n, n_bits) + view.centre_v * view.probe
            return "".join(f"{value:.5E}," for value in volts).encode()
        order: ByteOrder = "<" if self._byte_order[1] == "LSBFirst" else ">"
        data = as_bytes(codes, n_bits, signed=True, order=order)
        return b"#0" + data if self._streams[1] else as_block(data)


def _source(call: Call) -> Input:
    return _SOURCES[call.choice("|".join(_SOURCES))]
