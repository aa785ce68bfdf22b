"""From one cable's records to a few numbers for each of the scope's ranges. Pure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.staircase import LEVELS, Staircase, StaircaseReading, read
from drivers.base.arrays import Real
from drivers.lab.cable_backend import Cable, View
from drivers.lab.skew import Skew, measure_skews
from drivers.signals import Capture, Waveform

MIDDLE = float(LEVELS.max() + LEVELS.min()) / 2  # The sample that the generator's offset gives.
_DIVISIONS = 8  # Some screens have 10, which only makes a tolerance wider.
_CODES_PER_DIVISION = 25  # The coarsest of the 8-bit scopes.


@dataclass(frozen=True)
class Acquisitions:
    """One range's records: the staircase, then 0 V near the screen's bottom and near its top."""

    playing: View
    silent: tuple[View, View]


@dataclass(frozen=True, kw_only=True)
class Zero:
    """What the scope read while the generator was off."""

    centre_v: float
    found_v: float
    rails: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Range:
    """What one range of the scope showed.

    Attributes:
        screen_v: From the screen's bottom to its top.
        reading: ``None`` if the staircase was not found.
    """

    screen_v: float
    centre_v: float
    rails: tuple[float, float]
    zeros: tuple[Zero, ...]
    reading: StaircaseReading | None

    @property
    def division_v(self) -> float:
        return self.screen_v / _DIVISIONS

    @property
    def code_v(self) -> float:
        return self.division_v / _CODES_PER_DIVISION

    @property
    def shift_v(self) -> float:
        """By which the screen was moved between the two zeros."""
        return self.zeros[1].centre_v - self.zeros[0].centre_v

    @property
    def code_gain(self) -> float:
        """The volts that we take a code for, over those that the scope's own offset shows it to be.

        A reading is ``centre + code_gain * (input - centre)``, so only at 1 does it stay put when
        the screen moves. The generator plays no part in this.
        """
        drift_v = self.zeros[1].found_v - self.zeros[0].found_v
        return 1 - drift_v / self.shift_v if self.shift_v else 1.0

    @property
    def has_levels(self) -> bool:
        """Whether the staircase was found, with no step clipped."""
        if self.reading is None:
            return False
        low_v, high_v = self.rails
        margins_v = np.minimum(self.reading.levels_v - low_v, high_v - self.reading.levels_v)
        return bool(margins_v.min() > self.code_v)

    @property
    def levels_v(self) -> Real:
        """Above what the scope reads for 0 V with its screen in the same place."""
        assert self.reading is not None
        first = self.zeros[0]
        zero_v = first.found_v + (1 - self.code_gain) * (self.centre_v - first.centre_v)
        return self.reading.levels_v - zero_v

    @property
    def line(self) -> tuple[float, float]:
        """The volts for a sample of 1, and those at ``MIDDLE``, by least squares."""
        peak_v, offset_v = np.polyfit(LEVELS - MIDDLE, self.levels_v, 1)
        return float(peak_v), float(offset_v)


@dataclass(frozen=True, kw_only=True)
class CableMeasurement:
    """What came through one cable.

    Attributes:
        ranges: The finest first.
        is_scope_swapped: The scope's words made sense only with their bytes exchanged, and all
            else here is read that way.
        stray_output: Another generator output, whose staircase came in place of this one's.
    """

    cable: Cable
    staircase: Staircase
    ranges: tuple[Range, ...]
    is_scope_swapped: bool
    stray_output: str | None

    @property
    def best(self) -> Range | None:
        """The finest range that holds the staircase, or else the widest on which it was found."""
        whole = [each for each in self.ranges if each.has_levels]
        clipped = [each for each in reversed(self.ranges) if each.reading]
        return next(iter(whole + clipped), None)


def measure(
    cable: Cable, staircases: dict[str, Staircase], acquired: Sequence[Acquisitions]
) -> CableMeasurement:
    """``staircases`` are all that were played, by generator output."""
    flip = _swap_that_mends([view for each in acquired for view in each.silent])
    if flip is not None:
        acquired = [
            Acquisitions(_swapped(each.playing, flip), (_swapped(low, flip), _swapped(high, flip)))
            for each in acquired
            for low, high in [each.silent]
        ]
    staircase = staircases[cable.point.output]
    ranges = tuple(_range(staircase, each) for each in acquired)
    strays = (
        output
        for output, other in staircases.items()
        if other is not staircase and not any(each.reading for each in ranges)
        if _range(other, acquired[0]).reading
    )
    return CableMeasurement(
        cable=cable,
        staircase=staircase,
        ranges=ranges,
        is_scope_swapped=flip is not None,
        stray_output=next(strays, None),
    )


def skews_between(
    cables: Sequence[Cable],
    staircases: dict[str, Staircase],
    acquired: Sequence[Sequence[Acquisitions]],
) -> dict[int, Skew | None]:
    """Of each further generator, from the first acquisition. Empty if there is only one."""
    generators = [cable.point.led.generator for cable in cables]
    if len(set(generators)) == 1:
        return {}
    played, records = [*staircases.values()], [each[0].playing.record for each in acquired]
    rate_hz = played[0].rate_hz
    waveform = Waveform(samples=np.stack([s.samples for s in played]), sample_rate_hz=rate_hz)
    volts = np.stack([record.volts for record in records])
    capture = Capture(samples=volts, sample_rate_hz=records[0].sample_rate_hz)
    return measure_skews(waveform, capture, generators, rate_hz / 4)


def _range(staircase: Staircase, acquired: Acquisitions) -> Range:
    record, (low_v, high_v) = acquired.playing.record, acquired.playing.shown
    return Range(
        screen_v=high_v - low_v,
        centre_v=(low_v + high_v) / 2,
        rails=record.rails,
        zeros=tuple(
            Zero(
                centre_v=sum(view.shown) / 2,
                found_v=float(view.record.volts.mean(dtype=float)),
                rails=view.record.rails,
            )
            for view in acquired.silent
        ),
        reading=read(staircase, record.volts, record.sample_rate_hz),
    )


def _swap_that_mends(silent: Sequence[View]) -> int | None:
    """The ``flip`` with which records of 0 V read as that, if they do not as they are."""

    def error(views: Sequence[View]) -> float:
        """In screens."""
        return max(float(np.sqrt(np.mean(v.record.volts**2)) / np.ptp(v.shown)) for v in views)

    errors = {flip: error([_swapped(view, flip) for view in silent]) for flip in (0, 0x8000)}
    flip = min(errors, key=errors.__getitem__)
    # A true swap leaves only noise. Other misreadings can come within 0.07 screens by chance.
    return flip if errors[flip] < min(0.04, error(silent) / 3) else None


def _swapped(view: View, flip: int) -> View:
    """With the bytes of each word exchanged. ``flip`` is the sign bit, if the words have one.

    The span lies one top byte inside the ends of the codes, which gives the codes back.
    """
    low_v, high_v = view.record.code_span or view.record.rails
    step_v = (high_v - low_v) / (0x10000 - 2 * 0x100)
    codes = np.rint((view.record.volts - np.float64(low_v)) / step_v) + 0x100
    words = (codes.clip(0, 0xFFFF).astype(np.uint16) ^ flip).byteswap() ^ flip
    volts = (low_v + (words - 256.0) * step_v).astype(np.float32)
    return replace(view, record=replace(view.record, volts=volts))
