"""Keysight (Agilent) Infiniium: the 9000, 90000, S, V and Z Series, and the EXR, MXR and UXR.

Sources: the 9000 and 90000 Series Programmer's References, Keysight's Python example, QCoDeS,
python-ivi and scopehal. Unconfirmed: that every model completes ``:SING`` on the automatic sweep,
and which have the commands that are written but never asked for.
"""

import math
from collections.abc import Sequence

from drivers.base.arrays import Integers
from drivers.instruments.contracts import Timebase, TriggerSource
from drivers.visa import scpi
from drivers.visa.scopes.records import Preamble, TimebasePlan, allocate, fixed_rate_plans, steps
from drivers.visa.scopes.scpi_scope import Phase, ScpiScope

_SPANS_S = steps((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), 1e-7, 10)
_DEPTH = 10_000_000  # The least that any of them has on every channel.
_ONLY_50_OHM = r"^(DS[OA]|MSO)-?(X? ?9\d{4}|[VZ]\d)|^UXR"
_MAX_RATES_HZ = {_ONLY_50_OHM: 20e9, r"9\d{3}H": 1e9, r"9064A": 5e9, r"9\d{3}A|S\d{3}|XR": 10e9}
_MODEST_RATE_HZ = 1e9
_WORD_FORMAT, _RAW_TYPE, _INTERPOLATED_TYPE = 2, 1, 6
_LAST_VALID_CODE = 30_720  # Higher ones may stand for a hole or for clipping.


class KeysightInfiniium(ScpiScope):
    identity_pattern = (
        r"^(AGILENT|KEYSIGHT)[^,]*,\s*((DSO|DSA|MSO)-?(X? ?9\d{3,4}|[SVZ]\d{3})|[EMU]XR\d{3,4})"
    )

    @property
    def has_50_ohm_inputs(self) -> bool:
        return True

    @property
    def has_1_megohm_inputs(self) -> bool:
        return not self._is_model(_ONLY_50_OHM)

    def _plans(self, channels: Sequence[int]) -> list[TimebasePlan]:
        max_rate_hz = self._by_model(_MAX_RATES_HZ, _MODEST_RATE_HZ)
        return fixed_rate_plans(steps((1, 2, 2.5, 5), 1e4, max_rate_hz), _SPANS_S, _DEPTH)

    def _bare(self, reply: str) -> str:
        return reply.removesuffix(",RAT")  # Of a probe's factor.

    def _drain_errors(self) -> list[str]:
        return scpi.drain_errors(self.connection, ":SYST:ERR? STR")

    def _set_if_known(self, command: str) -> None:
        """Not every model or firmware has it, and a query that it lacks would never be answered."""
        self._write(command)
        self._drain_errors()

    def _prepare_acquisition(self) -> None:
        self._write("*CLS")
        self._set(":SYST:HEAD", 0)
        self._set(":SYST:LONG", 0)
        self._set(":ACQ:MODE", "RTIM")
        self._set(":ACQ:AVER", 0)
        self._set(":ACQ:INT", 0)  # It would send up to 16 points for each sample.
        self._set(":WAV:FORM", "WORD")
        self._set(":WAV:BYT", "LSBF")
        self._set(":WAV:STR", 1)
        self._set_if_known(":TIM:ROLL:ENAB 0")
        self._set_if_known(":ACQ:BAND AUTO")

    def _prepare_channel(self, channel: int, is_50_ohm: bool) -> None:
        self._set(f":CHAN{channel}:INP", "DC50" if is_50_ohm else "DC")
        self._set(f":CHAN{channel}:PROB", 1)
        self._set_if_known(f":CHAN{channel}:INV 0")
        self._set_if_known(f":CHAN{channel}:BWL 0")

    def _set_edge(self, source: TriggerSource, level_v: float) -> float:
        name = "AUX" if source == "external" else f"CHAN{source}"
        self._set(":TRIG:MODE", "EDGE")
        self._set(":TRIG:EDGE:SOUR", name)
        self._set(":TRIG:EDGE:SLOP", "POS")
        self._write(f":TRIG:LEV {name},{scpi.number(level_v)}")
        return self.connection.query_number(f":TRIG:LEV? {name}")

    def _apply(self, plan: TimebasePlan) -> Timebase:
        """It rounds a rate up to one of its own, so the depth follows the rate read back."""
        self._set_near(":TIM:RANG", plan.span_s)
        rate_hz = self._set_near(":ACQ:SRAT", plan.rate_hz)
        n_points = self._set_near(":ACQ:POIN", math.ceil(rate_hz * plan.span_s * (1 - 1e-9)))
        return Timebase(sample_rate_hz=rate_hz, n_points=round(n_points))

    def _arm(self) -> bool:
        """Not with :DIG, which blocks until a device clear if nothing triggers."""
        self._write(":STOP")
        self._set(":TRIG:SWE", "AUTO" if self._is_forced else "TRIG")
        self.connection.query("*OPC?")
        self.connection.query(":ADER?")  # Reading clears it.
        self._write(":SING")
        return True

    def _phase(self) -> Phase:
        """Never ready: the automatic sweep stands in for a forced trigger."""
        return "stopped" if self.connection.query_number(":ADER?") else "busy"

    def _fetch(self, channel: int) -> tuple[Integers, Preamble]:
        self._set(":WAV:SOUR", f"CHAN{channel}")
        self._set(":WAV:VIEW", "ALL")
        form, kind, n_points, _, interval_s, _, _, step_v, origin_v, _ = self._text_preamble()
        if form != _WORD_FORMAT or kind not in (_RAW_TYPE, _INTERPOLATED_TYPE):
            raise self._not_plain()
        codes = allocate(self.connection, n_points, "<i2")
        self._read_codes(":WAV:DATA?", codes, may_stream=True)
        rails = -_LAST_VALID_CODE, _LAST_VALID_CODE
        return codes, Preamble(interval_s=interval_s, step_v=step_v, zero_v=origin_v, rails=rails)
