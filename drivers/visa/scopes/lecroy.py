"""Teledyne LeCroy's MAUI and X-Stream scopes: HDO, MDA, WaveRunner, WavePro, WaveMaster and SDA.

Sources: the X-Stream Remote Control Manual, scopehal, PyMeasure and pyHegel. Only a TRC file's
descriptor has come from a real unit. Unconfirmed, and an error if wrong: that every model has the
Visual Basic properties, and an Ext/10 input that reaches 1 V.
"""

import re
from collections.abc import Sequence

from drivers.base.arrays import Integers
from drivers.base.units import significant
from drivers.files.wavedesc import WAVEDESC_BYTES, Wavedesc
from drivers.instruments.contracts import Timebase, TriggerSource
from drivers.visa import scpi
from drivers.visa.scopes.records import (
    ONE_TWO_FIVE,
    Preamble,
    TimebasePlan,
    allocate,
    fixed_rate_plans,
    steps,
)
from drivers.visa.scopes.scpi_scope import Phase, ScpiScope

_N_DIVISIONS = 10
_SPANS_S = steps(ONE_TWO_FIVE, 1e-7, 10)
_DEPTH = 10_000_000
_MAX_RATES_HZ = {r"^(WP|WAVEPRO|WM|WAVEMASTER|[SD]DA)": 10e9, r"^(WR|WAVERUNNER)": 5e9}
_MODEST_RATE_HZ = 2.5e9
_HAS_RECORD, _IS_ARMED = 0x0001, 0x2000  # In the register INR.
_TRUE = -1  # In Visual Basic.


class LecroyScope(ScpiScope):
    # The WaveAce, WaveJet and T3DSO have other dialects, and a WaveSurfer has no fixed rate.
    identity_pattern = r"^(TELEDYNE ?)?LECROY,\s*(HDO|[MSD]DA|W[RPM]\d|WAVE(RUNNER|PRO|MASTER))"
    _channel_header = "C{}"
    _scale_word, _offset_word = "VDIV", "OFST"
    _offset_sign = -1
    _force_command = "FRTR"
    _is_armed = False

    @property
    def has_50_ohm_inputs(self) -> bool:
        return True

    @property
    def n_channels(self) -> int:
        """The number ends in 8 on those with eight, and in anything on those with four."""
        if self._is_model(r"^(HDO8\d\d8|MDA|(WR|WAVERUNNER)8\d\d8HD)"):
            return 8
        return 2 if self._is_model(r"^(HDO4\d\d2|WR\d?\d2M?XI)") else 4

    def _plans(self, channels: Sequence[int]) -> list[TimebasePlan]:
        max_rate_hz = self._by_model(_MAX_RATES_HZ, _MODEST_RATE_HZ)
        return fixed_rate_plans(steps((1, 2.5, 5), 1e4, max_rate_hz), _SPANS_S, _DEPTH)

    def _bare(self, reply: str) -> str:
        return re.sub(r"(?<=\d) [VS]$", "", reply)  # Some replies keep their unit.

    def _drain_errors(self) -> list[str]:
        """It has no queue, but two registers with the last error's code. Reading clears them."""
        codes = {name: self.connection.query_number(f"{name}?") for name in ("CMR", "EXR")}
        return [f"error {code:g} in its register {name}" for name, code in codes.items() if code]

    def _assign(self, path: str, value: str | float) -> None:
        text = f'"{value}"' if isinstance(value, str) else scpi.number(value)
        self._write(f"VBS 'app.Acquisition.{path} = {text}'")

    def _set_property(self, path: str, value: str | float) -> None:
        """What has no command of its own goes through Visual Basic."""
        self._assign(path, value)
        self._compare(path, self.connection.query(_query_of(path)), value)

    def _prepare_acquisition(self) -> None:
        self._set("CHDR", "OFF")
        self._write("*CLS")
        self._write("CFMT DEF9,WORD,BIN")  # Each record's descriptor confirms these three.
        self._write("CORD LO")
        self._write("WFSU SP,0,NP,0,FP,0,SN,0")
        self._set_property("Horizontal.SampleMode", "RealTime")
        self._set_property("Horizontal.Maximize", "FixedSampleRate")

    def _switch_channel(self, channel: int, on: bool) -> None:
        self._set(f"C{channel}:TRA", scpi.on_off(on))

    def _prepare_channel(self, channel: int, is_50_ohm: bool) -> None:
        self._set(f"C{channel}:CPL", "D50" if is_50_ohm else "D1M")
        self._set(f"C{channel}:ATTN", 1)
        self._set_property(f"C{channel}.Invert", 0)
        self._set_property(f"C{channel}.BandwidthLimit", "Full")
        self._set_property(f"C{channel}.AverageSweeps", 1)
        self._set_property(f"C{channel}.EnhanceResType", "None")
        self._set_property(f"C{channel}.InterpolateType", "Linear")
        self._set_property(f"C{channel}.VerScaleVariable", _TRUE)

    def _set_edge(self, source: TriggerSource, level_v: float) -> float:
        """Undivided, the external input ends below a sync output's level."""
        name = "EX10" if source == "external" else f"C{source}"
        self._write(f"TRSE EDGE,SR,{name},HT,OFF")
        chosen = self.connection.query("TRSE?").split(",")[:3]
        self._compare("TRSE", ",".join(chosen), f"EDGE,SR,{name}")
        self._set(f"{name}:TRSL", "POS")
        return self._set_near(f"{name}:TRLV", level_v)

    def _apply(self, plan: TimebasePlan) -> Timebase:
        """Its memory lets either of the two limit the other, so the rate is set on both sides."""
        self._assign("Horizontal.SampleRate", plan.rate_hz)
        span_s = _N_DIVISIONS * self._set_near("TDIV", plan.span_s / _N_DIVISIONS)
        self._assign("Horizontal.SampleRate", plan.rate_hz)
        rate_hz = self.connection.query_number(_query_of("Horizontal.SamplingRate"))
        return Timebase(sample_rate_hz=rate_hz, n_points=round(rate_hz * span_s))

    def _arm(self) -> bool:
        self._write("TRMD STOP")
        self.connection.query("*OPC?")
        self.connection.query("INR?")  # Reading clears it.
        self._is_armed = False
        self._write("TRMD SINGLE")
        return True

    def _phase(self) -> Phase:
        events = int(self.connection.query_number("INR?"))
        self._is_armed |= bool(events & _IS_ARMED)
        return "stopped" if events & _HAS_RECORD else "ready" if self._is_armed else "busy"

    def _fetch(self, channel: int) -> tuple[Integers, Preamble]:
        link, room = self.connection, memoryview(bytearray(2 * WAVEDESC_BYTES))
        n_bytes = scpi.query_block_into(link, f"C{channel}:WF? DESC", room)
        if (found := Wavedesc.parse(room[:n_bytes].tobytes())) is None:
            raise link.error("sent a descriptor that is not of the template LECROY_2")
        if found.dtype != "<i2" or found.n_segments > 1:
            raise self._not_plain()
        if not (found.is_whole and found.valid and found.valid.start < found.n_points):
            raise link.error(f"offers only some of the points of channel {channel}'s record")
        codes = allocate(link, found.n_points, found.dtype)
        self._read_codes(f"C{channel}:WF? DAT1", codes)
        preamble = Preamble(
            # In single precision, an interval is a rate's reciprocal to only seven digits.
            interval_s=significant(found.interval_s, 6),
            step_v=found.gain,
            zero_v=-found.offset,
            rails=found.screen_codes,
        )
        return codes[found.valid.start : found.valid.stop], preamble


def _query_of(path: str) -> str:
    return f"VBS? 'return = app.Acquisition.{path}'"
