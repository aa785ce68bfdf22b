"""The Rigol DS1000Z, MSO5000, DHO800 and MHO900, which show an old ``STOP`` just after arming."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context

from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scene import Scene
from sim_backend.instruments.scopes.record import Converter, as_bytes
from sim_backend.instruments.scopes.scope import (
    ONE_TWO_FIVE,
    FrontEnd,
    Scope,
    State,
    nearest_step,
    step_below,
)
from sim_backend.instruments.scpi import Call, ScpiError, as_block


@dataclass(frozen=True)
class _Model:
    """One model's limits. The tuples are for one channel, two, and more."""

    firmware: str
    front: FrontEnd
    max_rates_hz: tuple[float, float, float]
    max_depths: tuple[int, int, int]


_MODELS = {
    "DS1054Z": _Model(
        "00.04.04.SP4",
        FrontEnd(converter=Converter(8, 25.0), offsets_v=((0.499, 2.0), (math.inf, 100.0))),
        (1e9, 500e6, 250e6),
        (24_000_000, 12_000_000, 6_000_000),
    ),
    "MSO5074": _Model(
        "00.01.03.00.03",
        FrontEnd(
            converter=Converter(8, 25.0), offsets_v=((0.05, 1.0), (0.26, 30.0), (math.inf, 100.0))
        ),
        (8e9, 4e9, 2e9),
        (25_000_000, 25_000_000, 25_000_000),
    ),
    "DHO814": _Model(
        "00.01.02",
        FrontEnd(
            converter=Converter(12, 468.75),
            offsets_v=((0.065, 1.0), (0.26, 8.0), (2.65, 20.0), (math.inf, 100.0)),
            scales_v=(500e-6, 10.0),
            trigger_div=4.5,
        ),
        (1.25e9, 625e6, 312.5e6),
        (25_000_000, 10_000_000, 1_000_000),
    ),
    "MHO934": _Model(
        "00.01.00",
        FrontEnd(
            converter=Converter(12, 468.75),
            offsets_v=((0.065, 1.0), (0.26, 8.0), (2.65, 20.0), (math.inf, 100.0)),
            trigger_div=4.5,
            has_50_ohm=True,
        ),
        (4e9, 2e9, 1e9),
        (25_000_000, 25_000_000, 25_000_000),
    ),
}
_DS_DEPTHS = (12_000, 120_000, 1_200_000, 12_000_000, 24_000_000)
_DEPTHS = {"1K": 10**3, "10K": 10**4, "100K": 10**5, "1M": 10**6, "10M": 10**7, "25M": 25 * 10**6}
_RATES = (1.0, 1.25, 2.0, 2.5, 5.0)
_DS_READ_BYTES = 250_000
_STATUS = {State.STOPPED: "STOP", State.ARMING: "STOP", State.READY: "WAIT", State.RUNNING: "AUTO"}


class RigolScope(Scope):
    number_format = ".6e"
    no_error = '0,"No error"'

    def __init__(self, model: str, rack: Rack, look: Callable[[], Scene]) -> None:
        self._model = _MODELS[model]
        identity = f"RIGOL TECHNOLOGIES,{model},VIRTUAL,{self._model.firmware}"
        super().__init__(model, rack, look, identity, self._model.front)
        self._is_ds, self._is_dho = model == "DS1054Z", model[1:3] == "HO"
        self._n_divisions = 12 if self._is_ds else 10
        self._screen_points = 100 * self._n_divisions
        self._depth = self.setting(0)  # 0 is automatic. A DS1000Z's is that of one channel alone.
        self._scale_s = self.setting(1e-6)
        self._n_last_read = self.setting(0)
        if self._is_dho:
            self.add("*OPC", lambda _: None, lambda _: "0")
        self._must_wait = False
        self.add("*WAI", self._wait)
        if self.front.has_50_ohm:
            self.add_impedance("CHANnel#:IMPedance", "FIFTy", "OMEG")
        self.add_channel_commands("CHANnel#")
        self.add_flag("CHANnel#:DISPlay", self.is_shown)
        self.add_probe("CHANnel#:PROBe")
        self.add_choice("CHANnel#:BWLimit", "OFF|20M")
        self._is_fine = self.add_flag("CHANnel#:VERNier")
        self.add("TIMebase[:MAIN]:SCALe", self._set_time_scale, lambda _: self._scale_s[1])
        self.add_number("TIMebase[:MAIN]:OFFSet", (-500, 500), 0.0)
        self.add_choice("TIMebase:MODE", "MAIN|XY|ROLL")
        self.add_running_choice("ACQuire:TYPE", "NORMal|AVERages|PEAK|HRESolution", "PEAK")
        self.add("ACQuire:MDEPth", self._set_depth, self._show_depth)
        self.add("ACQuire:SRATe", query=lambda _: self.timebase()[0])
        self.add_choice("TRIGger:MODE", "EDGE|PULSe|SLOPe|VIDeo")
        self.add_choice("TRIGger:SWEep", "AUTO|NORMal|SINGle")
        self.add_choice("TRIGger:EDGe:SLOPe", "POSitive|NEGative|RFALl")
        self.add_trigger_source("TRIGger:EDGe:SOURce", "CHANnel", "EXT")
        self.add_trigger_level("TRIGger:EDGe:LEVel")
        self.add("TRIGger:STATus", query=lambda _: _STATUS[self.poll()])
        self.add("TFORce", lambda _: self.force())
        self.add_run_commands()
        self.add_read_source("WAVeform:SOURce", "CHANnel")
        self._mode = self.setting("NORMal")
        self.add("WAVeform:MODE", self._set_mode, lambda _: self.spell(self._mode[1]))
        self._format = self.add_choice("WAVeform:FORMat", "BYTE|WORD")
        self._first, self._last = self.setting(1), self.setting(self._screen_points)
        self.add("WAVeform:STARt", self._set_first, lambda _: self._first[1])
        self.add("WAVeform:STOP", self._set_last, lambda _: self._last[1])
        self.add("WAVeform:PREamble", query=self._preamble)
        self.add("WAVeform:DATA", query=self._data)
        self.leave("CHAN1:COUP AC;:CHAN2:INV 1;:WAV:STAR 101;:TRIG:EDGE:SOUR CHAN4")

    @property
    def _crowding(self) -> int:
        """A DS1000Z also counts a trigger source that is switched off."""
        counted = {*self.shown, *[self.source[1]] * self._is_ds} - {None, "external"}
        return min(max(len(counted), 1), 3) - 1

    def arm(self) -> None:
        super().arm()
        self._must_wait = self._model is _MODELS["MSO5074"]

    def _wait(self, _: Call) -> None:
        self._must_wait = False

    def _set_first(self, call: Call) -> None:
        self._first[1] = int(self.within(call, (1, self._last[1])))

    def _set_last(self, call: Call) -> None:
        self._last[1] = int(self.within(call, (self._first[1], 25e6)))

    def timebase(self) -> tuple[float, int]:
        span_s, most = self._n_divisions * self._scale_s[1], self._model.max_depths[self._crowding]
        depth = self._depth[1] >> self._crowding if self._is_ds else min(self._depth[1], most)
        fits_hz = step_below((depth or most) / span_s, _RATES)
        rate_hz = min(self._model.max_rates_hz[self._crowding], fits_hz)
        return rate_hz, depth or max(round(rate_hz * span_s), 1)

    def round_scale(self, n: int, scale_v: float) -> float:
        if self._is_fine[n]:
            return super().round_scale(n, scale_v)
        return nearest_step(scale_v, ONE_TWO_FIVE)

    def _set_time_scale(self, call: Call) -> None:
        scale_s = self.within(call, (5e-9, 50.0))
        if not self._is_dho:
            self._scale_s[1] = nearest_step(scale_s, ONE_TWO_FIVE)
            return
        if self.state is State.STOPPED:  # It only zooms into what it has.
            scale_s = min(scale_s, self.record.n_points / self.record.rate_hz / self._n_divisions)
        self._scale_s[1] = float(Context(3, ROUND_DOWN).create_decimal(repr(scale_s)))

    def _set_depth(self, call: Call) -> None:
        word, depth = call.word().upper(), 0
        if word != "AUTO":
            depth = int(word) if word.isdecimal() else 0 if self._is_ds else _DEPTHS.get(word, 0)
            fits = depth <= self._model.max_depths[self._crowding]
            depth <<= self._crowding * self._is_ds
            if not fits or depth not in (_DS_DEPTHS if self._is_ds else _DEPTHS.values()):
                raise ScpiError(-224)
        if self.state is not State.STOPPED:
            self._depth[1] = int(self.faults.clamped(depth))

    def _show_depth(self, _: Call) -> str:
        if not self._depth[1]:
            return "AUTO"
        return format(self.timebase()[1], "d" if self._is_ds else ".4E")

    def _set_mode(self, call: Call) -> None:
        self._mode[1] = call.choice("NORMal|MAXimum|RAW")
        if self._mode[1] == "NORMal":
            self._n_last_read.clear()

    def _points(self) -> range:
        """Those on offer: none too soon after arming, and only the screen's unless it is raw."""
        n_points = self.record.n_points
        if self.state in (State.ARMING, State.READY) or self.read[1] not in self.record.views:
            return range(0)
        if self._mode[1] == "NORMal":
            return range(0, n_points, math.ceil(n_points / self._screen_points))
        return range(n_points if self.state is State.STOPPED else 0)

    @property
    def _n_bits(self) -> int:
        """The 8-bit models pad a word with a zero byte."""
        return 16 if self._is_dho and self._format[1] == "WORD" else 8

    def _preamble(self, _: Call) -> str:
        record, points, n = self.readable(), self._points(), self.read[1]
        head = f"{int(self._format[1] == 'WORD')},{0 if self._mode[1] == 'NORMal' else 2}"
        if not points:
            return f"{head},0,1,0.000000e+00,0.000000e+00,0,0.000000e+00,0,0"
        n_claimed = self._screen_points if self._is_ds else self._n_last_read[1] or len(points)
        view, step_v = record.views[n], record.step_v(n, self._n_bits)
        middle = 1 << (self._n_bits - 1)
        reference = middle - self._is_ds
        origin = middle - reference - round(view.centre_v * view.probe / step_v)
        return (
            f"{head},{n_claimed},1,{points.step / record.rate_hz:.6e},0.000000e+00,0,"
            f"{step_v:.6e},{origin},{reference}"
        )

    def _data(self, _: Call) -> bytes:
        record, width = self.readable(), 2 if self._format[1] == "WORD" else 1
        points = self._points()[int(self._first[1]) - 1 : int(self._last[1])]
        if self._is_ds and len(points) * width > _DS_READ_BYTES:
            self.queue(ScpiError(-222))
            points = range(0)
        if not points:
            return as_block(b"", n_digits=9)
        if self._must_wait:
            return as_block(b"", n_digits=9, count=len(points) * width)
        self._n_last_read[1] = len(points) * self._is_dho
        codes = record.codes(self.read[1], points, self._n_bits)
        if 8 * width > self._n_bits:
            return as_block(as_bytes(codes + 128, 16, signed=True), n_digits=9)
        return as_block(as_bytes(codes, self._n_bits, signed=False), n_digits=9)
