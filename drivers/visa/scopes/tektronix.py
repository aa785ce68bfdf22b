"""Tektronix 2, 4, 5 and 6 Series MSO; and the older dialect of the MDOs and the MSO/DPO4000.

A test checks every command against the maker's lists in tm_devices 3.7.0. Unconfirmed: the MDOs'
lengths and 1-2-4 scales, and that port 4000 needs the socket server on, with the protocol None.
"""

import math
from collections.abc import Sequence

from drivers.base.arrays import Integers
from drivers.instruments.contracts import Timebase, TriggerSource
from drivers.visa import scpi
from drivers.visa.scopes.records import Preamble, TimebasePlan, allocate, fixed_depth_plans, steps
from drivers.visa.scopes.scpi_scope import Phase, ScpiScope

_N_DIVISIONS = 10
_ERROR_BITS = 0b0011_1100  # Of *ESR?: command, execution, device and query errors.
_MSO_MAX_RATE_HZ = 1.25e9
_MSO_PLANS = [
    TimebasePlan(round(depth), depth / rate_hz, _MSO_MAX_RATE_HZ)
    for depth in steps((1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8), 1e3, 30e6)
    for rate_hz in steps((1.25, 2.5, 6.25), 1e4, _MSO_MAX_RATE_HZ)
    if depth / rate_hz <= 10
]
_MDO_PLANS = fixed_depth_plans(
    (10**3, 10**4, 10**5, 10**6, 5 * 10**6, 10**7),
    [_N_DIVISIONS * scale_s for scale_s in steps((1, 2, 4), 1e-6, 1)],
    max_rate_hz=2.5e9,
)


class TektronixScope(ScpiScope):
    identity_pattern = (
        r"^TEKTRONIX,\s*((MSO2[24]|MSO[456][468]|MDO3[24])(?!\d)|(MDO[34]|MSO4|DPO4)\d{3})"
    )
    _channel_header = "CH{}"
    _scale_word = "SCA"
    _force_command = "TRIG FORC"

    @property
    def _is_mso(self) -> bool:
        return self._is_model(r"MSO[2456]\d(?!\d)")

    @property
    def has_50_ohm_inputs(self) -> bool:
        return not self._is_model("MSO2")

    @property
    def has_trigger_input(self) -> bool:
        return self._is_model(r"MSO[246]\d(?!\d)|MSO58LP|MDO3(\d\d)?2(?!\d)|(MSO|DPO)4\d{3}")

    @property
    def _n_vertical_divisions(self) -> int:
        return 10 if self._is_mso else 8

    def _drain_errors(self) -> list[str]:
        if int(self.connection.query_number("*ESR?")) & _ERROR_BITS:
            return [self.connection.query("ALLEV?")]
        return []

    def _plans(self, channels: Sequence[int]) -> list[TimebasePlan]:
        most = 10e6 if self._is_model("MSO2") else 5e6 if self._is_model("B-L") else math.inf
        return [plan for plan in (_MSO_PLANS if self._is_mso else _MDO_PLANS) if plan.depth <= most]

    def _prepare_acquisition(self) -> None:
        self._write("*CLS")
        self._set("HEAD", 0)
        self._set("ACQ:MOD", "SAM")
        self._set("TRIG:A:MOD", "NORM")
        if self._is_mso:
            self._set("HOR:MODE", "MAN")

    def _switch_channel(self, channel: int, on: bool) -> None:
        self._set(f"SEL:CH{channel}", scpi.on_off(on))

    def _prepare_channel(self, channel: int, is_50_ohm: bool) -> None:
        self._set(f"CH{channel}:COUP", "DC")
        self._set(f"CH{channel}:TER", "50" if is_50_ohm else "1E6")
        self._set(f"CH{channel}:{'PROBEF:EXTA' if self._is_mso else 'PRO:GAIN'}", 1)
        self._set(f"CH{channel}:INV", "OFF")
        self._set(f"CH{channel}:POS", 0)
        self._write(f"CH{channel}:BAN FUL")  # The reply is in hertz, and depends on the options.

    def _set_edge(self, source: TriggerSource, level_v: float) -> float:
        name = "AUX" if source == "external" else f"CH{source}"
        self._set("TRIG:A:TYP", "EDGE")
        self._set("TRIG:A:EDGE:SOU", name)
        self._set("TRIG:A:EDGE:SLO", "RIS")
        is_mso_input = self._is_mso and source == "external"
        return self._set_near("TRIG:AUXL" if is_mso_input else f"TRIG:A:LEV:{name}", level_v)

    def _apply(self, plan: TimebasePlan) -> Timebase:
        if self._is_mso:  # Its rate may be another than asked for, so the length follows that.
            rate_hz = self._set_near("HOR:MODE:SAMPLER", plan.rate_hz)
            self._write(f"HOR:MODE:RECO {round(plan.span_s * rate_hz)}")
        else:
            self._write(f"HOR:RECO {plan.depth}")
            self._write(f"HOR:SCA {scpi.number(plan.span_s / _N_DIVISIONS)}")
        return Timebase(
            sample_rate_hz=self.connection.query_number("HOR:SAMPLER?"),
            n_points=round(self.connection.query_number("HOR:RECO?")),
        )

    def _arm(self) -> bool:
        self._set("ACQ:STATE", 0)
        self._set("ACQ:STOPA", "SEQ")
        self._write("ACQ:STATE 1")
        return False

    def _phase(self) -> Phase:
        """Not with *OPC?, which blocks until a trigger comes."""
        if not scpi.query_state(self.connection, "ACQ:STATE?"):
            return "stopped"
        is_ready = self._is_forced and self.connection.query("TRIG:STATE?").startswith("REA")
        return "ready" if is_ready else "busy"

    def _fetch(self, channel: int) -> tuple[Integers, Preamble]:
        codes = allocate(self.connection, self.connection.query_number("HOR:RECO?"), "<i2")
        self._set("DAT:SOU", f"CH{channel}")
        self._set("DAT:ENC", "SRI")
        self._set("WFMO:BYT_N", 2)
        self._set("DAT:STAR", 1)
        self._write(f"DAT:STOP {len(codes)}")  # It does not follow the record's length.
        # One by one: their order in WFMO? depends on the firmware.
        interval_s, step_v, offset, zero_v = (
            self.connection.query_number(f"WFMO:{name}?")
            for name in ("XINCR", "YMULT", "YOFF", "YZERO")
        )
        self._read_codes("CURV?", codes)
        zero_v -= offset * step_v
        return codes, Preamble(interval_s=interval_s, step_v=step_v, zero_v=zero_v)
