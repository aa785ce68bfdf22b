"""The Keysight InfiniiVision, whose rate follows its timebase."""

import math
import time
from collections.abc import Callable

from sim_backend.instruments.instrument import Rack
from sim_backend.instruments.scene import Scene
from sim_backend.instruments.scopes.record import ByteOrder, Converter, as_bytes
from sim_backend.instruments.scopes.scope import FrontEnd, Scope, State, step_below
from sim_backend.instruments.scpi import Call, as_block

_MODELS = {  # The identity, and the rate and depth of a converter that one channel has to itself.
    "DSOX2024A": ("AGILENT TECHNOLOGIES,DSO-X 2024A,VIRTUAL,02.65.2021030741", 2e9, 100_000),
    "DSOX3034T": ("KEYSIGHT TECHNOLOGIES,DSO-X 3034T,VIRTUAL,07.50.2021102830", 5e9, 4_000_000),
}
_RATES = (1.0, 1.25, 2.0, 2.5, 4.0, 5.0, 6.25)
_MEASUREMENT_POINTS = 62_500
_TYPES = "NORMal|PEAK|AVERage|HRESolution"
_RUN_BIT = 8
_HALTING_POLL_S = 0.02


class InfiniiVision(Scope):
    offset_sign = 1
    number_format = "+.8E"

    def __init__(self, model: str, rack: Rack, look: Callable[[], Scene]) -> None:
        identity, self._max_rate_hz, self._depth = _MODELS[model]
        front = FrontEnd(
            converter=Converter(8, 25.0),
            offsets_v=((0.2, 2.0), (math.inf, 50.0)),
            scales_v=(1e-3, 5.0),
            trigger_div=6.0,
            has_50_ohm=model == "DSOX3034T",
            has_trigger_input=True,
        )
        super().__init__(model, rack, look, identity, front)
        self._was_armed = True
        self._fumbles_preamble = self._minds_polling = identity.startswith("AGILENT")
        self._last_command, self._last_command_s = b"", 0.0
        self.add_channel_commands("CHANnel#")
        self.add_flag("CHANnel#:DISPlay", self.is_shown)
        self.add_flag("CHANnel#:BWLimit")
        self.add_probe("CHANnel#:PROBe")
        self.add_impedance("CHANnel#:IMPedance", "FIFTy", "ONEMeg")
        self._range_s = self.setting(1e-6)
        self._add_span("TIMebase:RANGe", 1)
        self._add_span("TIMebase:SCALe", 10)
        self.add_choice("TIMebase:MODE", "MAIN|WINDow|XY|ROLL")
        self.add_choice("TIMebase:REFerence", "CENTer|LEFT|RIGHt")
        self.add_number("TIMebase:POSition", (-500, 500), 0.0)
        self._type = self.add_choice("ACQuire:TYPE", _TYPES)
        self.add_choice("ACQuire:MODE", "RTIMe|SEGMented")
        self.add("ACQuire:SRATe", query=lambda _: self.acquired()[0])
        self.add("ACQuire:POINts", query=lambda _: self.acquired()[1])
        self._add_trigger_commands()
        self._add_waveform_commands()
        self.leave("CHAN1:COUP AC;:CHAN2:INV 1;:ACQ:TYPE PEAK")

    def _add_span(self, spelling: str, n_parts: int) -> None:
        def write(call: Call) -> None:
            self._range_s[1] = n_parts * self.within(call, (2e-8 / n_parts, 500 / n_parts))

        self.add(spelling, write, lambda _: self._range_s[1] / n_parts)

    def _add_trigger_commands(self) -> None:
        self.add_choice("TRIGger:MODE", "EDGE|GLITch|PATTern|TV")
        self.add_choice("TRIGger:SWEep", "AUTO|NORMal")
        self.add_choice("TRIGger[:EDGE]:SLOPe", "POSitive|NEGative|EITHer")
        self.add_trigger_source("TRIGger[:EDGE]:SOURce", "CHANnel", "EXTernal")
        self.add_trigger_level("TRIGger[:EDGE]:LEVel")
        self.add("TRIGger:FORCe", lambda _: self.force())
        self.add_run_commands()
        self.add("AER", query=self._read_armed)
        self.add("OPERegister:CONDition", query=self._condition)

    def _add_waveform_commands(self) -> None:
        self.add_read_source("WAVeform:SOURce", "CHANnel")
        self._format = self.add_choice("WAVeform:FORMat", "BYTE|WORD")
        self._byte_order = self.add_choice("WAVeform:BYTeorder", "MSBFirst|LSBFirst")
        self._is_unsigned = self.add_flag("WAVeform:UNSigned", self.setting(True))
        self._points_mode = self.add_choice("WAVeform:POINts:MODE", "NORMal|MAXimum|RAW")
        self._max_points = self.setting(1000)
        self.add(
            "WAVeform:POINts",
            lambda call: self._max_points.update({1: int(self.within(call, (100, 8e6)))}),
            lambda _: f"{len(self._points()):+d}",
        )
        self.add("WAVeform:PREamble", query=self._preamble)
        self.add("WAVeform:DATA", query=self._data)

    def timebase(self) -> tuple[float, int]:
        n_sharing, range_s = 1 + self.shares_a_converter, self._range_s[1]
        fits_hz = step_below(self._depth / n_sharing / range_s, _RATES)
        rate_hz = min(self._max_rate_hz / n_sharing, fits_hz)
        return rate_hz, round(rate_hz * range_s)

    def carry_out(self, command: bytes) -> bytes | None:
        """With Agilent's firmware, an acquisition that is polled too fast never ends."""
        now_s = time.monotonic()
        is_hasty = command == self._last_command and now_s - self._last_command_s < _HALTING_POLL_S
        self._never_triggers |= self._minds_polling and is_hasty
        self._last_command, self._last_command_s = command, now_s
        return super().carry_out(command)

    def become_ready(self) -> None:
        super().become_ready()
        self._was_armed = True

    def _read_armed(self, _: Call) -> str:
        was_armed, self._was_armed = self._was_armed, False
        if self.state is State.ARMING:
            self.poll()
        return f"{was_armed:+d}"

    def _condition(self, _: Call) -> str:
        return f"{_RUN_BIT * (self.poll() in (State.RUNNING, State.READY)):+d}"

    def _points(self) -> range:
        limit = self._max_points[1]
        if self._points_mode[1] == "NORMal" or self.state is not State.STOPPED:
            limit = min(limit, _MEASUREMENT_POINTS)
        return range(0, self.record.n_points, math.ceil(self.record.n_points / limit))

    @property
    def _n_bits(self) -> int:
        return 16 if self._format[1] == "WORD" else 8

    def _preamble(self, _: Call) -> str:
        if self._fumbles_preamble:
            self._fumbles_preamble = False
            return "+0"
        record, n, points = self.readable(), self.read_channel(), self._points()
        view, kind = record.views[n], _TYPES.split("|").index(self._type[1])
        return (
            f"{self._n_bits // 16:+d},{kind:+d},{len(points):+d},+1,"
            f"{points.step / record.rate_hz:+.8E},+0.00000000E+00,+0,"
            f"{record.step_v(n, self._n_bits):+.8E},{view.centre_v * view.probe:+.8E},"
            f"{self._is_unsigned[1] << (self._n_bits - 1):+d}"
        )

    def _data(self, _: Call) -> bytes:
        record, n_bits = self.readable(), self._n_bits
        codes = record.codes(self.read_channel(), self._points(), n_bits)
        top, level = 1 << (n_bits - 1), 1 << (n_bits - 8)
        codes[codes <= level - top] = 1 - top  # The lowest code of all is kept for "no data".
        codes[codes >= top - level] = top - 1
        order: ByteOrder = "<" if self._byte_order[1] == "LSBFirst" else ">"
        data = as_bytes(codes, n_bits, signed=not self._is_unsigned[1], order=order)
        return as_block(data, n_digits=8)
