"""Rigol DS1000Z, MSO5000, DHO and MHO900.

Sources: the DHO800/DHO900 Programming Guide, the DS1000Z User's Guide and PyMeasure.
Unconfirmed, and an error if wrong: the MHO900's depths.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from drivers.base.arrays import Integers
from drivers.instruments.contracts import Timebase, TriggerSource
from drivers.visa.scopes.records import (
    ONE_TWO_FIVE,
    Preamble,
    TimebasePlan,
    allocate,
    depth_name,
    fixed_depth_plans,
    steps,
)
from drivers.visa.scopes.scpi_scope import Phase, ScpiScope
from drivers.visa.scpi import query_block_into

_PHASES: dict[str, Phase] = {
    "STOP": "stopped",
    "WAIT": "ready",
    "RUN": "busy",
    "AUTO": "busy",
    "TD": "busy",
}
_DECADES = (10**3, 10**4, 10**5, 10**6, 10**7, 25 * 10**6)


@dataclass(frozen=True, kw_only=True)
class _Series:
    """A series' depths and rates, for one, two, and more channels. A slower scale would roll."""

    depths: tuple[Sequence[int], ...]
    max_rates_hz: tuple[float, ...]
    slowest_scale_s: float = 0.1
    n_divisions: int = 10
    dtype: str = "u1"
    page_points: int = max(_DECADES)


_DS1000Z = _Series(
    depths=tuple([first * 10**power for power in range(4)] for first in (12_000, 6000, 3000)),
    max_rates_hz=(1e9, 500e6, 250e6),
    n_divisions=12,
    page_points=250_000,
)
_MSO5000 = _Series(depths=(_DECADES,) * 3, max_rates_hz=(2e9,) * 3)
_DHO = _Series(
    depths=(_DECADES, _DECADES[:-1], _DECADES[:-2]),
    max_rates_hz=(1.25e9, 625e6, 312.5e6),
    slowest_scale_s=0.02,
    dtype="<u2",
)
_MHO900 = replace(_DHO, depths=(_DECADES, _DECADES, _DECADES[:-1]), max_rates_hz=(4e9, 2e9, 1e9))
_SERIES = {"DHO": _DHO, "MHO9": _MHO900, "MSO5": _MSO5000}


class RigolScope(ScpiScope):
    identity_pattern = r"^RIGOL[^,]*,\s*((DS|MSO)1\d{3}Z|MSO5\d{3}|DHO\d{3}|MHO9\d)"
    _offset_sign = -1
    _stale_stop_s = 0.5
    _force_command = ":TFOR"

    @property
    def _series(self) -> _Series:
        return self._by_model(_SERIES, _DS1000Z)

    @property
    def has_50_ohm_inputs(self) -> bool:
        return self._is_model(r"DHO4\d{3}|MHO9")

    @property
    def has_trigger_input(self) -> bool:
        return self._is_model(r"Z-E|DHO8\d2|DHO[14]\d{3}")

    def _plans(self, channels: Sequence[int]) -> list[TimebasePlan]:
        series, sharing = self._series, min(max(len(set(channels)), 1), 3) - 1
        scales_s = steps(ONE_TWO_FIVE, 1e-7, series.slowest_scale_s)
        spans_s = [series.n_divisions * scale_s for scale_s in scales_s]
        return fixed_depth_plans(series.depths[sharing], spans_s, series.max_rates_hz[sharing])

    def _prepare_acquisition(self) -> None:
        self._write("*CLS")
        self._set(":TIM:MODE", "MAIN")
        self._run()
        self._set(":ACQ:TYPE", "NORM")

    def _run(self) -> None:
        """While stopped it keeps its depth and its acquisition type, and limits its timebase."""
        self._set(":TRIG:SWE", "NORM")  # A single sweep would stop again.
        self._write(":RUN")
        self._wait_until(lambda: self._phase() != "stopped", "did not start")

    def _synchronise(self) -> None:
        """Otherwise an MSO5000 may send a block's header and no data."""
        if self._series is _MSO5000:
            self._write("*WAI")

    def _prepare_channel(self, channel: int, is_50_ohm: bool) -> None:
        self._set(f":CHAN{channel}:COUP", "DC")
        if self.has_50_ohm_inputs:
            self._set(f":CHAN{channel}:IMP", "FIFT" if is_50_ohm else "OMEG")
        self._set(f":CHAN{channel}:PROB", 1)
        self._set(f":CHAN{channel}:INV", 0)
        self._set(f":CHAN{channel}:BWL", "OFF")
        self._set(f":CHAN{channel}:VERN", 1)  # Otherwise its scales go 1-2-5.

    def _set_edge(self, source: TriggerSource, level_v: float) -> float:
        self._set(":TRIG:MODE", "EDGE")
        self._set(":TRIG:EDGE:SOUR", "EXT" if source == "external" else f"CHAN{source}")
        self._set(":TRIG:EDGE:SLOP", "POS")
        return self._set_near(":TRIG:EDGE:LEV", level_v)

    def _apply(self, plan: TimebasePlan) -> Timebase:
        self._run()
        if self._is_forced and self._terminations_ohm:  # A source that is off may take memory too.
            self._set(":TRIG:EDGE:SOUR", f"CHAN{min(self._terminations_ohm)}")
        is_plain = self._series is _DS1000Z
        self._write(f":ACQ:MDEP {plan.depth if is_plain else depth_name(plan.depth)}")
        self._set(":TIM:SCAL", plan.span_s / self._series.n_divisions)
        return Timebase(
            n_points=round(self.connection.query_number(":ACQ:MDEP?")),
            sample_rate_hz=self.connection.query_number(":ACQ:SRAT?"),
        )

    def _arm(self) -> bool:
        self._write(":STOP")
        # Otherwise the end of the run before would pass for the new one.
        self._wait_until(lambda: self._phase() == "stopped", "did not stop")
        self._write(":SING")
        self._synchronise()
        return False

    def _phase(self) -> Phase:
        return self._query_choice(":TRIG:STAT?", _PHASES)

    def _fetch(self, channel: int) -> tuple[Integers, Preamble]:
        self._synchronise()
        self._set(":WAV:SOUR", f"CHAN{channel}")
        if self._series in (_DHO, _MHO900):
            self._write(":WAV:MODE NORM")  # Refreshes the preamble.
        self._set(":WAV:MODE", "RAW")
        self._set(":WAV:FORM", "BYTE" if self._series.dtype == "u1" else "WORD")
        *_, interval_s, _, _, step_v, origin, reference = self._text_preamble()
        # The preamble's own count may be the screen's, or the last window's.
        depth = self.connection.query_number(":ACQ:MDEP?")
        codes = allocate(self.connection, depth, self._series.dtype)
        for start in range(0, len(codes), self._series.page_points):
            self._read_page(codes[start : start + self._series.page_points], start)
        zero_v = -(origin + reference) * step_v
        return codes, Preamble(interval_s=interval_s, step_v=step_v, zero_v=zero_v)

    def _read_page(self, page: Integers, start: int) -> None:
        """The window's start never passes its stop. The block's length reads it back."""
        ends = [f":WAV:STAR {start + 1}", f":WAV:STOP {start + len(page)}"]
        for command in reversed(ends) if start else ends:
            self._write(command)
        for _ in self._polls(self.connection.timeout_s):  # Too soon, the block is empty.
            if n_bytes := query_block_into(self.connection, ":WAV:DATA?", page.data.cast("B")):
                break
        self._check_whole(page, n_bytes)
