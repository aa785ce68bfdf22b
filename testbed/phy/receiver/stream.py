"""A recording that arrives in parts of any size. Memory does not grow with its length."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Protocol

import numpy as np

from drivers.base.arrays import Complex, Real, Samples
from testbed.phy.drive import pulse_reach_chips
from testbed.phy.framing import is_reference_frame
from testbed.phy.header import HEADER_CHIPS, Header
from testbed.phy.receiver.led_memory import LedMemory
from testbed.phy.receiver.lines import Interferer, strongest
from testbed.phy.receiver.pipeline import Cleaned, DecodedFrame, Learnt, Receiver
from testbed.phy.receiver.segments import Segment, SyncField, Timeline, find_frames
from testbed.phy.settings import FrameSettings
from testbed.phy.sync import MAX_CLOCK_OFFSET

FEWEST_FRAMES = 4  # In a piece.
_PIECE_CHIPS = 1 << 17  # A line's fit then takes -48 dB of the signal for each term.
_PIECE_SAMPLES = 1 << 23  # For all channels together.
_CONTEXT_CHIPS = 1 << 14  # Before the frames of a ``flush``, unless ...
_CONTEXT_FRAMES = 2  # ... these are more. With one, a long frame may lose 3 dB.
_DOUBTED_FRAMES = 3.5  # By then two more sync fields have told a clock's step from a slip.
_TEACHING_FRAMES = 4  # At least so many add to what is learnt. Later ones each get a copy of it.
_OVERLAP_SHARE = 20  # Of a piece's frames, at each end. The clock needs neighbours on both sides.

ReferenceTap = Callable[[Cleaned, float, dict[int, Complex]], None]
"""Is shown a segment, the chip at which its times begin, and its decoded frames' first gains."""


@dataclass(eq=False)
class Observed:
    """What a recording has held besides its frames.

    Attributes:
        channels: Those that serve as photodiodes, from 0.
        total: The largest count of frames that a header announced; 0 without a header.
        foreign: A header from other settings or another version, if there was one.
    """

    channels: tuple[int, ...] = ()
    dropouts: int = 0
    clock_steps: int = 0
    total: int = 0
    foreign: Header | None = None
    interferers: list[Interferer] = field(default_factory=list)


Decoded = tuple[list[DecodedFrame], list[Interferer]]


@dataclass(frozen=True, eq=False)
class SegmentTask:
    """Some of a segment's frames. It depends on no other task, so any process can do it."""

    segment: Segment
    indices: list[int]
    learnt: Learnt

    def __call__(self, receiver: Receiver) -> Decoded:
        cleaned = receiver.clean(self.segment, self.learnt)
        return list(receiver.decode(cleaned, self.indices, self.learnt)), cleaned.interferers


class Workers(Protocol):
    """A pool of processes. Up to ``most_ahead`` tasks may wait to be asked for their result."""

    most_ahead: int

    def submit(self, task: SegmentTask) -> Callable[[], Decoded]: ...


def piece_samples(frame: FrameSettings, samples_per_chip: float, n_channels: int) -> int:
    """How much of each channel is synchronised and cleaned at once."""
    wanted = min(_PIECE_CHIPS * samples_per_chip, _PIECE_SAMPLES / n_channels)
    least_chips = FEWEST_FRAMES * (frame.frame_chips + _margin_chips(frame))
    return math.ceil(max(wanted, least_chips * samples_per_chip))


class Stream:
    """The receiver on a recording that arrives in parts.

    ``push`` samples, and then ``close``. Both yield the frames that are ready, in order.

    How the samples are cut makes no difference to the result, unless ``flush`` is called.

    Attributes:
        done_samples: Where the last frame that was yielded ends.

    Args:
        on_references: If given, reference frames are not decoded, and this is shown each segment.
        workers: They change no result, but hold frames back until a later call.
    """

    def __init__(
        self,
        receiver: Receiver,
        sample_rate_hz: float,
        n_channels: int,
        on_references: ReferenceTap | None = None,
        workers: Workers | None = None,
    ) -> None:
        self.observed, self.done_samples = Observed(), 0.0
        self._receiver, self._on_references = receiver, on_references
        self._samples_per_chip = sample_rate_hz / receiver.frame.chip_rate_hz
        self._length = piece_samples(receiver.frame, self._samples_per_chip, n_channels)
        self._learnt, self._n_taught = Learnt(LedMemory(receiver.settings.cancel_curve)), 0
        self._workers = None if on_references else workers
        self._under_way: deque[tuple[Real, Callable[[], Decoded]]] = deque()
        self._held: list[Samples | Real] = []
        self._held_from = self._held_to = self._start = 0  # In samples.
        self._last: SyncField | None = None  # Where the frames end that are done.

    def push(self, samples: Samples | Real) -> Iterator[DecodedFrame]:
        """``(channel, sample)``. They are copied at once, so their buffer may be used again."""
        self._held.append(samples.copy())
        self._held_to += samples.shape[1]
        return self._whole_pieces()

    @property
    def is_due(self) -> bool:
        """Whether another frame may be whole. Until then ``flush`` costs nothing."""
        least_chips = self._receiver.frame.frame_chips + HEADER_CHIPS
        since = self._last.time if self._last else 0
        return self._held_to / self._samples_per_chip >= since + least_chips

    def flush(self) -> Iterator[DecodedFrame]:
        """Every frame that is whole by now. Its piece is short, which costs more time."""
        yield from self._whole_pieces()
        frame, per_chip = self._receiver.frame, self._samples_per_chip
        end = self._held_to / per_chip
        if not self.is_due:
            return
        yield from self._piece(self._start, is_last=False, is_early=True)
        if self._last and end - self._last.time < (_DOUBTED_FRAMES + 1) * frame.frame_chips:
            end = self._last.time
        context = max(_CONTEXT_CHIPS, _CONTEXT_FRAMES * frame.frame_chips)
        resume = end - context - 2 * _margin_chips(frame)
        self._start = max(self._start, int(resume * per_chip))

    def close(self) -> Iterator[DecodedFrame]:
        """The last piece reaches back, since the clock and the stages do better on a long one."""
        yield from self._whole_pieces()
        if self._held_to:
            start = max(self._held_to - self._length, self._held_from)
            yield from self._piece(start, is_last=True)
        yield from self._collected(0)

    def _whole_pieces(self) -> Iterator[DecodedFrame]:
        while self._start + self._length < self._held_to:
            yield from self._piece(self._start, is_last=False)

    def _piece(
        self, start: int, *, is_last: bool, is_early: bool = False
    ) -> Iterator[DecodedFrame]:
        frame, per_chip = self._receiver.frame, self._samples_per_chip
        held = self._held[0] if len(self._held) == 1 else np.hstack(self._held)
        self._held, self._held_from = [held := held[:, start - self._held_from :]], start
        origin, margin = start / per_chip, _margin_chips(frame)
        skipped = HEADER_CHIPS + frame.reach_chips if is_early else 0 if is_last else margin
        timeline = find_frames(held[:, : self._length], per_chip, frame, skipped)

        # It answers for the frames from the last piece's end to its own.
        n_shared = round(self._length / per_chip / frame.frame_chips / _OVERLAP_SHARE)
        shared_chips, half = n_shared * frame.frame_chips, frame.preamble_length / 2
        latest = self._length / per_chip - margin - shared_chips
        if is_early:
            latest = _first_doubt(timeline, held.shape[1] / per_chip, frame) + half
        ends = [each for each in timeline.fields if is_last or each.time < latest]
        since = self._last.time - origin - half if self._last else -math.inf
        until = max(ends[-1].time - half if ends else since, since)
        self._observe(timeline, origin, since, until)
        yield from self._decode(timeline, origin, since, until)

        if ends and ends[-1].time > since:
            self._last = SyncField(origin + ends[-1].time, ends[-1].header)
        if is_early:
            return
        resume = until + half - margin - shared_chips
        if resume * per_chip < self._length / FEWEST_FRAMES:  # The frames have ended.
            resume = latest - margin
        self._start = start + int(resume * per_chip)

    def _observe(self, timeline: Timeline, origin: float, since: float, until: float) -> None:
        seen = self.observed
        seen.dropouts += sum(since <= time < until for time in timeline.dropouts)
        seen.clock_steps += sum(since <= time < until for time in timeline.clock_steps)
        seen.total = max([seen.total, *(each.header.total for each in timeline.fields)])
        seen.foreign = next(iter(timeline.foreign), seen.foreign)
        if self._last and self._last.time < origin and timeline.segments:
            # Samples may have been lost in a silence that was too long for any one piece to span.
            last, first = SyncField(self._last.time - origin, self._last.header), timeline.fields[0]
            seen.dropouts += last.leads_to(first) and not timeline.is_on_time(last, first)

    def _decode(
        self, timeline: Timeline, origin: float, since: float, until: float
    ) -> Iterator[DecodedFrame]:
        seen = self.observed
        for segment in timeline.segments:
            new = np.flatnonzero((since <= segment.times[:-1]) & (segment.times[:-1] < until))
            if not len(new):
                continue
            ends = (origin + segment.times[1:]) * self._samples_per_chip
            teaches, indices = self._n_taught < _TEACHING_FRAMES, new.tolist()
            learnt = self._learnt if teaches else copy.deepcopy(self._learnt)
            if self._workers and not teaches and (most := self._workers.most_ahead):
                result = self._workers.submit(SegmentTask(segment, indices, learnt))
                self._under_way.append((ends[new], result))
                yield from self._collected(most)
                continue
            cleaned, gains = self._receiver.clean(segment, learnt), {}
            seen.channels = cleaned.channels
            seen.interferers = strongest([*seen.interferers, *cleaned.interferers])
            if self._on_references:
                indices = [i for i in indices if not is_reference_frame(segment.headers[i])]
            self._n_taught += len(indices)
            for index, decoded in zip(
                indices, self._receiver.decode(cleaned, indices, learnt), strict=True
            ):
                gains[index], self.done_samples = decoded.detection.first_gains, ends[index]
                yield decoded
            if self._on_references:
                self._on_references(cleaned, origin, gains)

    def _collected(self, most_left: int) -> Iterator[DecodedFrame]:
        while len(self._under_way) > most_left:
            ends, result = self._under_way.popleft()
            frames, interferers = result()
            self.observed.interferers = strongest([*self.observed.interferers, *interferers])
            for self.done_samples, decoded in zip(ends.tolist(), frames, strict=True):
                yield decoded


def _first_doubt(timeline: Timeline, end: float, frame: FrameSettings) -> float:
    """The start of a recent frame that is not whole, but may prove to be."""
    whole = {header for segment in timeline.segments for header in segment.headers}
    doubts = (
        first.time
        for first, second in pairwise(timeline.fields)
        if first.time > end - _DOUBTED_FRAMES * frame.frame_chips
        and first.header not in whole
        and abs((second.time - first.time) / frame.frame_chips - 1) < MAX_CLOCK_OFFSET
    )
    return next(doubts, math.inf)


def _margin_chips(frame: FrameSettings) -> int:
    return frame.sync_chips + 2 * pulse_reach_chips(frame.rolloff)
