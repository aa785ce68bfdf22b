"""Where each sample of a known signal lies in its record, on a clock that may step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self, TypeAlias

import numpy as np
from scipy import fft

from calibration.dsp.timing import straight_runs
from drivers.base.arrays import Complex, Real

Reader: TypeAlias = Callable[[Real], Real]
"""Gives a record at any times, as ``(channel, time)``. Time counts the player's nominal samples."""

MAX_CLOCK_OFFSET = 2e-3
_BLOCK = 2048

_FINENESS = 8  # A parabola through so fine a grid is good to a thousandth of a sample.
_REACH, _WIDEST_REACH = 256, 1 << 14
_RIVAL = 0.8  # Of the highest peak. Among such peaks, the one nearest to the forecast is taken.
_FAINT = 0.02  # Of the mean energy in a block.
_CHANCE = 6 / _BLOCK**0.5  # Six deviations of the correlation with white noise.
_FALSE_LOCK = 0.5  # Of the correlation coefficient in the blocks before.
_LEAST_JITTER = 0.004
_FAR = 1e9


@dataclass(frozen=True, eq=False)
class ClockTrack:
    """The time of each sample, as straight pieces.

    Attributes:
        knots, excess: Samples, and by how much their times pass their own numbers.
        offset: By what share the recorder's clock is faster, over all pieces.
        steps: Where samples were lost or added, and how many were added.
    """

    knots: Real
    excess: Real
    offset: float
    steps: tuple[tuple[float, float], ...] = ()

    @classmethod
    def straight(cls, sample: float, time: float, offset: float) -> Self:
        reach = np.array([-_FAR, 0, _FAR])
        return cls(sample + reach, time - sample + offset * reach, offset)

    def __call__(self, samples: Real) -> Real:
        times: Real = samples + np.interp(samples, self.knots, self.excess)
        return times

    def moved(self, delay: float, slope: float = 0.0) -> Self:
        """Later by ``delay + slope * sample``."""
        excess = self.excess + delay + slope * self.knots
        return replace(self, excess=excess, offset=self.offset + slope)


def correlation_peaks(cross_spectrum: Complex, n_lags: int) -> tuple[Real, Real]:
    """The lags and heights of a correlation's maxima, between its samples too.

    >>> late = np.exp(-2j * np.pi * 5.3 * fft.rfftfreq(64))
    >>> lags, heights = correlation_peaks(late, 16)
    >>> round(float(lags[heights.argmax()]), 2)
    5.3
    """
    fine = fft.irfft(cross_spectrum, 2 * _FINENESS * (len(cross_spectrum) - 1)) * _FINENESS
    before, here, after = (fine[n : n + _FINENESS * n_lags] for n in range(3))
    tops = np.flatnonzero((here > before) & (here >= after))
    before, here, after = before[tops], here[tops], after[tops]
    return (tops + 1 + (after - before) / (4 * here - 2 * (before + after))) / _FINENESS, here


def time_of_block(
    read: Reader, block: Real, forecast: float, offset: float, reach: int = _REACH
) -> tuple[float, float]:
    """When the middle of ``(channel, sample)`` came, and its correlation coefficient there."""
    length = block.shape[1]
    window = np.hanning(length + 2)[1:-1]
    centred = block - (block @ window / window.sum())[:, None]
    record = read(forecast + (np.arange(-reach, length + reach) - (length - 1) / 2) * (1 + offset))
    record -= record.mean(axis=1, keepdims=True)
    n_fft = 2 * fft.next_fast_len(record.shape[1] // 2 + 1, real=True)
    cross = np.sum(fft.rfft(record, n_fft) * fft.rfft(centred * window, n_fft).conj(), axis=0)
    lags, heights = correlation_peaks(cross, 2 * reach)
    if not len(lags) or heights.max() <= 0:
        return forecast, 0.0
    best = np.argmin(np.where(heights >= _RIVAL * heights.max(), np.abs(lags - reach), np.inf))
    there = record[:, round(lags[best]) :][:, :length]
    energies = np.sum(centred**2 @ window) * np.sum(there**2 @ window[: there.shape[1]])
    time = forecast + (lags[best] - reach) * (1 + offset)
    return float(time), float(heights[best] / (np.sqrt(energies) or np.inf))


def follow(read: Reader, known: Real, start: ClockTrack, origin: float, least: float) -> Real:
    """Time block after block, outward from the sample ``origin``, where ``start`` is right.

    Each forecast comes from the block before, so that a periodic signal slips no period.

    Args:
        known: ``(channel, sample)``: what each channel should resemble.
        least: The correlation coefficient from which a block counts as found.

    Returns:
        ``(2, block)``: the middles of the blocks that were found, and their times.
    """
    n_blocks = known.shape[1] // _BLOCK
    blocks = known[:, : n_blocks * _BLOCK].reshape(len(known), n_blocks, _BLOCK)
    energies, middles = blocks.var(axis=2).sum(axis=0), (np.arange(n_blocks) + 0.5) * _BLOCK - 0.5
    is_loud = energies > _FAINT * energies.sum() / max(n_blocks, 1)
    found: list[tuple[float, float]] = []
    slopes: list[float] = []
    coefficients: list[float] = []
    for side in (
        np.flatnonzero(is_loud & (middles >= origin)),
        np.flatnonzero(is_loud & (middles < origin))[::-1],
    ):
        last, last_time, reach = origin, float(start(np.array(origin))), _REACH
        for index in side:
            offset = float(np.median(slopes[-31:])) if slopes[2:] else start.offset
            span = middles[index] - last
            forecast = last_time + span * (1 + offset)
            wide = min(reach + int(MAX_CLOCK_OFFSET * abs(span)), _WIDEST_REACH)
            time, coefficient = time_of_block(read, blocks[:, index], forecast, offset, wide)
            usual = float(np.median(coefficients[-9:])) if coefficients[2:] else 0.0
            if coefficient < max(least, _CHANCE, _FALSE_LOCK * usual):
                reach = 4 * reach if reach < _WIDEST_REACH else _REACH
                continue
            if last != origin and abs(slope := (time - last_time) / span - 1) < MAX_CLOCK_OFFSET:
                slopes.append(slope)
            last, last_time, reach = middles[index], time, _REACH
            found.append((last, time))
            coefficients.append(coefficient)
    return np.array(sorted(found)).reshape(-1, 2).T


def median_offset(samples: Real, times: Real) -> float | None:
    """The median slope between points that are far apart, which stray ones do not pull."""
    some = slice(None, None, len(samples) // 200 + 1)
    spans = np.subtract.outer(samples[some], samples[some])
    far = (spans > 0) & (spans >= spans.max(initial=0) / 2)
    if not far.any():
        return None
    return float(np.median(np.subtract.outer(times[some], times[some])[far] / spans[far])) - 1


def piecewise(read: Reader, known: Real, samples: Real, times: Real) -> ClockTrack | None:
    """Straight pieces through what ``follow`` found. ``None`` if that is too little."""
    if len(samples) < 4 or abs(median_offset(samples, times) or 0) > 0.1:
        return None
    slopes = np.diff(times) / np.diff(samples)
    usual = float(np.median(slopes))
    # The median difference of two Gaussian values is 0.95 deviations.
    jitter = max(float(np.median(np.abs(slopes - usual) * np.diff(samples))), _LEAST_JITTER)
    runs = straight_runs(
        samples / _BLOCK,
        times,
        period=usual * _BLOCK,
        jitter=jitter,
        widest_step=MAX_CLOCK_OFFSET * _BLOCK,
    )
    pieces = [
        (
            samples[run],
            ClockTrack.straight(samples[run].mean(), times[run].mean(), each / _BLOCK - 1),
        )
        for run, each in runs
        if run.stop - run.start > 1
    ]
    return _joined(read, known, pieces, 4 * jitter) if pieces else None


def _joined(
    read: Reader, known: Real, pieces: Sequence[tuple[Real, ClockTrack]], tolerance: float
) -> ClockTrack:
    knots, tracks, steps = [-_FAR], [pieces[0][1]], []
    for (before, early), (after, late) in pairwise(pieces):
        ends = np.array([before[-1], after[0]])
        jumps = late(ends) - early(ends)
        if jumps[0] * jumps[1] > 0 and np.abs(jumps).min() > max(tolerance, 0.5):
            between = np.arange(max(int(ends[0]) - _BLOCK // 2, int(knots[-1]) + 1), int(ends[1]))
            between = np.append(between, between[-1] + np.arange(1, _BLOCK // 2))
            part = known[:, between] - known[:, between].mean(axis=1, keepdims=True)
            lead = np.sum(part * (read(early(between * 1.0)) - read(late(between * 1.0))), axis=0)
            ends = between[np.argmax(np.cumsum(lead))] + np.array([0.499, 0.501])
            steps.append((float(ends[0]), float((late(ends) - early(ends))[0])))
        knots += ends.tolist()
        tracks += [early, late]
    places = np.maximum.accumulate([*knots, _FAR])
    tracks.append(pieces[-1][1])
    excess = np.array([track(n) - n for track, n in zip(tracks, places, strict=True)])
    offsets, sizes = zip(*((track.offset, len(run)) for run, track in pieces), strict=True)
    return ClockTrack(places, excess, float(np.average(offsets, weights=sizes)), tuple(steps))
