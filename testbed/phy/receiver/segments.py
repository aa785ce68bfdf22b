"""Clock recovery: from a piece of a recording to unbroken segments of frames at the chip rate.

A frame counts as found only between two sync fields that one clock joins. One that lost samples is
therefore reported as lost, and never scored as bit errors. Times are in nominal chips.

Clock steps of up to 500 ppm are followed if two frames lie between them. One in a burst's first or
last frame costs that frame. Equal slips in three frames running pass for a step, and cause bit
errors, as do samples that were overwritten with anything but zeros.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from calibration.dsp.timing import common_period, prewhitened, smoothed_times, straight_runs
from drivers.base.arrays import Real, Samples
from testbed.phy.header import Header
from testbed.phy.settings import FrameSettings
from testbed.phy.sync import MAX_CLOCK_OFFSET, ChipReader, find_preambles, read_headers

_LEAST_TOLERANCE_CHIPS = 0.15  # Less than a sample, up to six samples a chip.
_CLOCK_WANDER = 2e-6  # How far a crystal may stray from its mean rate over a few frames.
_CLOCK_MEMORY_S = 1.0  # Crystals drift with their temperature, over many seconds.
_WIDEST_STEP = 500e-6  # Of the rate. A larger change is taken for lost samples.
_LEAST_JITTER_CHIPS = 1e-3  # Its error lies 55 dB down.
_FEWEST_FOR_SCATTER = 6  # Times, which give the median of four bends.
_SLIP_CHIPS = 1.0  # A preamble with so little missing from it is timed between its two halves.
_PULLED_CHIPS = 0.005  # How far the data beside a preamble may move it, beyond its jitter.
_SHORTEST_GAP_CHIPS = 4
_GAP_SAMPLES = 4  # So many a chip are enough to look for one in.
_SURELY_A_GAP_CHIPS = 64  # Shorter runs of zeros show how often chance gives one.
_GAP_FALSE_ALARMS = 1e-13  # At each chip, in a signal that is only a few steps high.


@dataclass(frozen=True)
class SyncField:
    """A preamble, by the time of its middle, and the header behind it."""

    time: float
    header: Header

    def leads_to(self, later: "SyncField") -> bool:
        """Anything may follow a closing one: a pause, another run, or a generator's seam."""
        return not self.header.closing and self.header.total == later.header.total


@dataclass(frozen=True, eq=False)
class Segment:
    """Consecutive frames with no sample lost.

    Attributes:
        headers: One for each frame.
        times: Of each frame's sync field and of the one after the last.
        chip_times: Of each chip, from the first preamble's start to the last one's end.
        phases: How much later than that each channel is best sampled.
    """

    headers: list[Header]
    times: Real
    chip_times: Real
    phases: Real
    reader: ChipReader

    def chips(self) -> Real:
        """``(channel, chip)``."""
        return self.reader.at(self.chip_times, self.phases)

    def between(self, channel: int) -> Real:
        """One channel's, half a chip later."""
        return np.asarray(self.reader.at(self.chip_times + 0.5, self.phases)[channel])


@dataclass(eq=False)
class Timeline:
    """All that synchronisation found in a piece.

    Attributes:
        period: The sync fields' usual spacing, and ``tolerance`` by how much one may miss it.
        fields: Those of frames as the settings describe them.
        foreign: Headers that were sent with other settings or by another version.
        dropouts, clock_steps: The time of the last sync field before each.
    """

    period: float = 0.0
    tolerance: float = 0.0
    fields: list[SyncField] = field(default_factory=list)
    foreign: list[Header] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)
    dropouts: list[float] = field(default_factory=list)
    clock_steps: list[float] = field(default_factory=list)

    def is_on_time(self, first: SyncField, second: SyncField) -> bool:
        n_frames = second.header.number - first.header.number
        return abs(second.time - first.time - n_frames * self.period) <= self.tolerance * n_frames


def find_frames(
    samples: Samples | Real, samples_per_chip: float, frame: FrameSettings, skip_last_chips: int = 0
) -> Timeline:
    """Search ``(channel, sample)``, at any level and polarity.

    Preambles in the last ``skip_last_chips`` are left for the next piece, which sees them whole.
    """
    reader = ChipReader.matched(samples, samples_per_chip, frame.rolloff)
    sync_reader = replace(reader, signal=prewhitened(reader.signal))
    n_chips = int(samples.shape[1] / samples_per_chip) - skip_last_chips
    preambles = find_preambles(sync_reader, n_chips, frame)
    if preambles is None:
        return Timeline()

    nominal = frame.frame_chips
    tolerance = max(_LEAST_TOLERANCE_CHIPS, 8 * preambles.jitter_chips) + _CLOCK_WANDER * nominal
    period = common_period(
        preambles.times, nominal=nominal, spread=MAX_CLOCK_OFFSET, tolerance=tolerance
    )
    timeline = Timeline(period or nominal, tolerance)
    headers = read_headers(sync_reader, preambles, timeline.period / nominal, frame)
    layout = frame.fingerprint
    timeline.foreign = [
        header
        for header in headers
        if header and not (header.is_supported and header.layout == layout)
    ]
    ours = [None if header in timeline.foreign else header for header in headers]
    timeline.fields = _numbered(preambles.times, ours, timeline)
    # A recorder's gap shows in all its channels, but a spare one may be silent or dithered anyway.
    step = max(int(samples_per_chip / _GAP_SAMPLES), 1)
    gaps = find_gaps(samples[np.argmax(preambles.strengths), ::step], samples_per_chip / step)
    for burst in _bursts(timeline, gaps):
        clock = _Clock(burst, timeline, preambles.jitter_chips, samples_per_chip, frame)
        timeline.segments += clock.segments(reader, preambles.phases)
    return timeline


def find_gaps(samples: Samples | Real, samples_per_chip: float) -> list[tuple[float, float]]:
    """Start and end, in chips, of each span that a recorder filled with zeros in one channel."""
    is_zero = samples == 0
    edges = np.flatnonzero(np.diff(is_zero, prepend=False, append=False))
    runs = edges.reshape(-1, 2) / samples_per_chip
    lengths = runs[:, 1] - runs[:, 0]
    short = lengths[lengths < _SURELY_A_GAP_CHIPS].sum()
    live = np.count_nonzero(~is_zero) / samples_per_chip
    chance = (short + 1) / (short + live + 2)
    shortest = max(_SHORTEST_GAP_CHIPS, math.log(_GAP_FALSE_ALARMS) / math.log(chance))
    return [(start, stop) for start, stop in runs[lengths >= shortest].tolist()]


def _numbered(times: Real, headers: Sequence[Header | None], timeline: Timeline) -> list[SyncField]:
    """Keep the preambles that have a header, or stand one period from one that does."""
    known = {index: header for index, header in enumerate(headers) if header is not None}
    for step in (1, -1):
        for index in range(len(times))[::step]:
            if index not in known or (step == 1 and known[index].closing):
                continue
            misses = np.abs(times - times[index] - step * timeline.period)
            neighbour, number = int(np.argmin(misses)), known[index].number + step
            if misses[neighbour] <= timeline.tolerance and 0 <= number <= known[index].total:
                closing = number == known[index].total
                known.setdefault(neighbour, replace(known[index], number=number, closing=closing))
    return [SyncField(float(times[index]), known[index]) for index in sorted(known)]


def _bursts(timeline: Timeline, gaps: Sequence[tuple[float, float]]) -> list[list[SyncField]]:
    """Sync fields that count upwards with no gap between them. Notes each gap as one dropout."""
    bursts, last_gap = [timeline.fields[:1]], None
    for first, second in pairwise(timeline.fields):
        gap = max((g for g in gaps if g[0] < second.time and g[1] > first.time), default=None)
        is_broken = gap is not None or second.header.number <= first.header.number
        if first.leads_to(second) and is_broken and (gap is None or gap != last_gap):
            timeline.dropouts.append(first.time)
        if is_broken or not first.leads_to(second):
            bursts.append([])
        bursts[-1].append(second)
        last_gap = gap
    return [burst for burst in bursts if len(burst) > 1]


class _Clock:
    """Fits straight runs to a burst's sync fields, and judges each place where two runs meet.

    Lines that cross there are a step of the clock's rate, as a sound server makes them, and the
    frame is read across the corner. Lines that miss each other are a slip: samples were lost.
    """

    def __init__(
        self,
        burst: list[SyncField],
        timeline: Timeline,
        most_jitter: float,
        samples_per_chip: float,
        frame: FrameSettings,
    ) -> None:
        self._burst, self._timeline, self._frame = burst, timeline, frame
        self._per_chip, self._widest = samples_per_chip, _WIDEST_STEP * frame.frame_chips
        self._numbers = numbers = np.array([each.header.number for each in burst], float)
        self._times = times = np.array([each.time for each in burst])
        jitter = most_jitter  # The correlator's own figure. The times' scatter may show less.
        if len(times) >= _FEWEST_FOR_SCATTER:  # The median bend is 1.65 standard deviations.
            jitter = min(jitter, np.median(np.abs(np.diff(np.diff(times) / np.diff(numbers)))))
        self._jitter = max(float(jitter), _LEAST_JITTER_CHIPS)
        runs = straight_runs(
            numbers, times, period=timeline.period, jitter=self._jitter, widest_step=self._widest
        )
        runs = list(self._without_false_steps(runs))
        memory = max(2.0, _CLOCK_MEMORY_S * frame.chip_rate_hz / frame.frame_chips)
        self._periods = np.empty(len(burst))
        for run, period in runs:
            times[run] = smoothed_times(numbers[run], times[run], period=period, memory=memory)
            self._periods[run] = period
        self._corners: list[tuple[float, float]] = []  # Each one's frame count and time.
        ends = [run.stop - 1 for run, _ in runs[:-1]]
        least_step = _CLOCK_WANDER * frame.frame_chips + most_jitter
        self._is_whole = self._judge_slips(self._misses(ends, least_step), ends)

    def segments(self, reader: ChipReader, phases: Real) -> Iterator[Segment]:
        frame, numbers, times = self._frame, self._numbers, self._times
        edges = np.flatnonzero(np.diff(self._is_whole, prepend=False, append=False))
        for first, last in edges.reshape(-1, 2).tolist():
            own = slice(first, last + 1)
            knots = [*zip(numbers[own], times[own], strict=True)]
            knots += [each for each in self._corners if numbers[first] < each[0] < numbers[last]]
            # One more frame at each end, for the outer halves of the first and the last preamble.
            for end, side in ((first, -1), (last, 1)):
                knots.append((numbers[end] + side, times[end] + side * self._periods[end]))
            chips = np.arange((last - first) * frame.frame_chips + frame.preamble_length)
            places = numbers[first] + (chips - frame.preamble_length // 2) / frame.frame_chips
            chip_times = np.interp(places, *np.transpose(sorted(knots)))
            headers = [each.header for each in self._burst[first:last]]
            yield Segment(headers, times[own], chip_times, phases, reader)

    def _without_false_steps(
        self, runs: list[tuple[slice, float]]
    ) -> Iterator[tuple[slice, float]]:
        """Any two fields lie on a line. Whole samples from a neighbour's, they are a slip."""
        usual = self._timeline.period
        for index, (run, period) in enumerate(runs):
            lateness = [self._late(run.stop - 1, r.stop - 1, p) for r, p in runs[:index][-1:]]
            lateness += [self._late(run.start, r.start, p) for r, p in runs[index + 1 :][:1]]
            is_pair = run.stop - run.start == 2 and period != usual
            if is_pair and any(map(self._is_whole_samples, lateness)):
                yield from ((slice(i, i + 1), usual) for i in (run.start, run.start + 1))
            else:
                yield run, period

    def _misses(self, ends: list[int], least_step: float) -> Real:
        """By how much the lines miss each other behind each field. Notes where they cross."""
        spans, steps = np.diff(self._numbers), np.diff(self._periods)
        misses = np.zeros(len(spans))
        for end in ends:
            late = self._late(end + 1, end, self._periods[end])
            past = float(np.clip(late / steps[end], 0, spans[end])) if steps[end] else 0.0
            misses[end] = abs(late - past * steps[end]) / spans[end]
            if misses[end] <= self._timeline.tolerance and abs(steps[end]) > least_step:
                self._timeline.clock_steps.append(self._burst[end].time)
                before = spans[end] - past
                time = self._times[end] + before * self._periods[end]
                self._corners.append((self._numbers[end] + before, time))
        return misses

    def _judge_slips(self, misses: Real, ends: list[int]) -> NDArray[np.bool_]:
        """Notes the dropouts, and returns whether a whole frame lies behind each field."""
        is_slip, is_dropout = (misses > self._timeline.tolerance for _ in range(2))
        for lone in set(ends) & {end + 1 for end in ends}:
            both = slice(lone - 1, lone + 1)  # A slip inside a preamble shows on both its sides.
            if is_slip[both].all() and misses[both].min() <= _SLIP_CHIPS:
                is_dropout[lone] = False
            elif is_slip[both].sum() == 1:  # It goes back on the line of its whole side.
                near = lone + 1 if is_slip[lone - 1] else lone - 1
                self._times[lone] -= self._late(lone, near, self._periods[near])
        # One field shows no rate. So a step in the first or last frame is told by its size alone.
        for end, inner in ((0, 1), (len(misses) - 1, len(misses) - 2)) * (len(misses) > 2):
            is_alone = is_dropout[end] and inner not in ends and misses[end] <= self._widest
            if is_alone and not self._is_whole_samples(misses[end]):
                is_dropout[end] = False
                self._timeline.clock_steps.append(self._burst[end].time)
        self._timeline.dropouts += [self._burst[end].time for end in np.flatnonzero(is_dropout)]
        return np.asarray((np.diff(self._numbers) == 1) & ~is_slip)

    def _late(self, field: int, anchor: int, period: float) -> float:
        """One field's time, less that of a line through another."""
        n_frames = self._numbers[field] - self._numbers[anchor]
        return float(self._times[field] - self._times[anchor] - n_frames * period)

    def _is_whole_samples(self, chips: float) -> bool:
        nearest = round(chips * self._per_chip) / self._per_chip
        return abs(chips - nearest) < _PULLED_CHIPS + 4 * self._jitter
