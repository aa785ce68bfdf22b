"""A scope's record: the rates and depths on offer, and its codes' conversion to volts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from drivers.base.arrays import Integers, Samples
from drivers.base.units import significant
from drivers.instruments.connection import Connection
from drivers.instruments.contracts import Record

ONE_TWO_FIVE = (1, 2, 5)
_WIDEST_RATE_STEP = 2.5
_ROUNDING = 1e-6
_FEWEST_POINTS = 100
_MOST_POINTS = 250_000_000
_FINGERPRINT_POINTS = 4096


def at_least(found: float, wanted: float) -> bool:
    """Whether ``found >= wanted``, but for the rounding in an instrument's reply."""
    return found >= wanted * (1 - _ROUNDING)


def steps(mantissas: Sequence[float], low: float, high: float) -> list[float]:
    """A knob's steps: each mantissa in each decade, from ``low`` to ``high``.

    >>> steps(ONE_TWO_FIVE, 0.02, 1)
    [0.02, 0.05, 0.1, 0.2, 0.5, 1.0]
    """
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    values = (float(f"{mantissa}e{decade}") for decade in decades for mantissa in mantissas)
    return [value for value in values if low <= value <= high]


@dataclass(frozen=True)
class TimebasePlan:
    """A setting of the timebase: ``depth`` points across a screen of ``span_s``."""

    depth: int
    span_s: float
    max_rate_hz: float

    @property
    def rate_hz(self) -> float:
        """The most that it can give."""
        return min(self.depth / self.span_s, self.max_rate_hz)

    @property
    def sure_rate_hz(self) -> float:
        """The least that it gives: a scope rounds down to a rate that its clock divides to."""
        if at_least(self.rate_hz, self.max_rate_hz):
            return self.max_rate_hz
        return self.rate_hz / _WIDEST_RATE_STEP


def fixed_depth_plans(
    depths: Iterable[int], spans_s: Sequence[float], max_rate_hz: float
) -> list[TimebasePlan]:
    """Every depth on every screen that it fills."""
    return [
        TimebasePlan(depth, span_s, max_rate_hz)
        for depth in depths
        for span_s in spans_s
        if not at_least(depth / span_s, 2 * max_rate_hz)
    ]


def fixed_rate_plans(
    rates_hz: Iterable[float], spans_s: Sequence[float], depth: int
) -> list[TimebasePlan]:
    """For a scope that is told its rate: every rate on every screen that its memory holds."""
    return [
        TimebasePlan(round(rate_hz * span_s), span_s, rate_hz)
        for rate_hz in rates_hz
        for span_s in spans_s
        if _FEWEST_POINTS <= round(rate_hz * span_s) <= depth
    ]


def has_full_pair(channels: Iterable[int]) -> bool:
    """Whether two channels share a converter and its memory: 1 with 2, or 3 with 4."""
    pairs = [(channel - 1) // 2 for channel in set(channels)]
    return len(set(pairs)) < len(pairs)


def depth_name(depth: int) -> str:
    """
    >>> depth_name(10_000), depth_name(1_250_000)
    ('10k', '1.25M')
    """
    return f"{depth / 1e6:g}M" if depth >= 10**6 else f"{depth / 1e3:g}k"


def allocate(connection: Connection, n_points: float, dtype: str) -> Integers:
    """Room for a record whose length the scope has named."""
    if not 1 <= n_points <= _MOST_POINTS:
        raise connection.error(f"says that its record has {n_points:g} points")
    return np.empty(round(n_points), dtype)


@dataclass(frozen=True, kw_only=True)
class Preamble:
    """A record's scaling: ``volts = code * step_v + zero_v``.

    Attributes:
        rails: The codes at which a sample is clipped, if not the ends of their type.
    """

    interval_s: float
    step_v: float
    zero_v: float
    rails: tuple[float, float] | None = None

    @property
    def is_usable(self) -> bool:
        is_finite = math.isfinite(self.interval_s + self.step_v + self.zero_v)
        return is_finite and self.interval_s > 0 and self.step_v > 0

    def volts(self, codes: Integers) -> Samples:
        volts: Samples = np.multiply(codes, self.step_v, dtype=np.float32)
        volts += np.float32(self.zero_v)
        return volts

    def record(self, codes: Integers) -> Record:
        # A word may hold only 8 bits, and the lowest code may be kept for "no data".
        limits = np.iinfo(codes.dtype)
        step = 256 ** (codes.itemsize - 1)
        rails = ends = np.array([limits.min + step, limits.max + 1 - step])
        if self.rails and self.rails[0] < 0 < self.rails[1]:
            rails = np.clip(self.rails, ends[0], ends[1]).round().astype(int)
        return Record(
            volts=self.volts(codes),
            sample_rate_hz=significant(1 / self.interval_s, 12),
            rails=self._span_v(rails),
            code_span=self._span_v(ends),
        )

    def _span_v(self, codes: Integers) -> tuple[float, float]:
        low_v, high_v = self.volts(codes)
        return float(low_v), float(high_v)


def fingerprint(codes: Integers) -> bytes | None:
    """Tells one record from another; ``None`` for a flat one, which may well come twice."""
    some = codes[:: max(1, len(codes) // _FINGERPRINT_POINTS)]
    return some.tobytes() if some.min() < some.max() else None
