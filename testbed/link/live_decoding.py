"""A recording without end on its way through the receiver, and the frames that are missing in it.

Nothing here grows with its length.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from calibration.dsp.levels import joined_levels, measure_levels
from drivers.base.arrays import Samples
from drivers.signals import Capture
from testbed.bench.model import Bench
from testbed.phy.header import Header
from testbed.phy.receiver.pipeline import DecodedFrame, Receiver
from testbed.phy.receiver.stream import Stream
from testbed.phy.transmitter import burst_chips

_LEVEL_SAMPLES = 1 << 16  # In fewer, the flat tops of an overload may not show.
_MOST_SPLICES = 64  # Each follows a piece of samples or more, so none older is still held.
_LOOP_CHIPS = 8  # How far a round of a loop may be from its nominal length, by rounding.
_CLOCK_TOLERANCE = 50e-6


class LiveDecoding:
    """A stream's decoder. It yields frames, each with the time of its end since the stream began.

    Attributes:
        duration_s: So far, with ``dropped_s``.
        has_searched: The last ``flush`` had work to do.
        levels: Up to the last ``measure_levels``.
    """

    def __init__(self, receiver: Receiver, first: Capture) -> None:
        self.receiver, self._rate_hz, self._latest = receiver, first.sample_rate_hz, first
        self._stream = Stream(receiver, self._rate_hz, first.shape[0])
        self.observed = self._stream.observed
        self.levels = measure_levels(replace(first, samples=first.read(0, 0)))
        self.duration_s = self.dropped_s = 0.0
        self.device_dropouts = self._n_pushed = self._n_flushed = self._n_measured = 0
        self.has_searched = False
        self._unmeasured: list[Samples] = []
        self._splices = deque([(0, 0.0)], _MOST_SPLICES)  # Each place, and ``dropped_s`` behind it.

    def push(self, capture: Capture, n_dropped: int) -> Iterator[tuple[DecodedFrame, float]]:
        """The receiver finds the place of the dropped samples as it does any dropout."""
        if n_dropped:
            self.dropped_s += n_dropped / self._rate_hz
            self._splices.append((self._n_pushed, self.dropped_s))
        samples, self._latest = capture.read(0, capture.shape[1]), capture
        self._n_pushed += samples.shape[1]
        self.duration_s = self._n_pushed / self._rate_hz + self.dropped_s
        self.device_dropouts += len(capture.dropouts)
        self._unmeasured.append(samples)
        if self._n_pushed - self._n_measured >= _LEVEL_SAMPLES:
            self.measure_levels()
        return self._timed(self._stream.push(samples))

    def flush(self) -> Iterator[tuple[DecodedFrame, float]]:
        is_new, self._n_flushed = self._n_pushed > self._n_flushed, self._n_pushed
        self.has_searched = is_new and self._stream.is_due
        return self._timed(self._stream.flush() if self.has_searched else iter(()))

    def close(self) -> Iterator[tuple[DecodedFrame, float]]:
        return self._timed(self._stream.close())

    def _timed(self, frames: Iterator[DecodedFrame]) -> Iterator[tuple[DecodedFrame, float]]:
        half_frame = self.receiver.frame.frame_chips / self.receiver.frame.chip_rate_hz / 2
        for decoded in frames:
            end_s = self._stream.done_samples / self._rate_hz
            middle = (end_s - half_frame) * self._rate_hz
            yield decoded, end_s + max((s for at, s in self._splices if at <= middle), default=0)

    def measure_levels(self) -> None:
        if n_new := self._n_pushed - self._n_measured:
            new = measure_levels(replace(self._latest, samples=np.hstack(self._unmeasured)))
            self.levels = joined_levels(self.levels, new, n_new / self._n_pushed)
        self._unmeasured, self._n_measured = [], self._n_pushed


@dataclass(frozen=True)
class _Arrival:
    header: Header
    end_s: float


class Losses:
    """Counts the frames that headers announced, that were due while it listened, and never came.

    A sender's count starts again with each round of a loop, and when it is restarted. The time
    between two frames tells these apart, and how many whole rounds lie between.
    """

    def __init__(self, bench: Bench) -> None:
        frame, self._n_lost = bench.frame, 0
        self._chip_s = 1 / frame.chip_rate_hz
        self._frame_s = frame.frame_chips * self._chip_s
        self._sync_s = frame.sync_chips * self._chip_s
        # That of ``--repeat``, and that of a waveform file which some player loops.
        least = bench.waveform.model_copy(update={"lead_in_s": 0.0, "tail_s": 0.0})
        self._seams_s = [burst_chips(frame, w, 0) * self._chip_s for w in (least, bench.waveform)]
        self._last: _Arrival | None = None

    def note(self, header: Header, end_s: float, clock_ppm: float) -> None:
        arrival = _Arrival(header, end_s)
        if self._last is None:
            self._n_lost += self._due(header.number, end_s - self._frame_s - self._sync_s)
        else:
            self._n_lost += self._between(self._last, arrival, 1 + clock_ppm * 1e-6)
        self._last = arrival

    def count(self, now_s: float = 0.0) -> int:
        """With those that were due by ``now_s``. A sender that was stopped looks like a shadow."""
        if self._last is None:
            return 0
        spare_s = now_s - self._last.end_s - self._sync_s
        return self._n_lost + self._due(_frames_after(self._last.header), spare_s)

    def _between(self, first: _Arrival, second: _Arrival, clock_ratio: float) -> int:
        passed_s, total = (second.end_s - first.end_s) / clock_ratio, second.header.total
        step = second.header.number - first.header.number
        if total == first.header.total:
            beyond_s = passed_s - step * self._frame_s
            for round_s in (total * self._frame_s + seam_s for seam_s in self._seams_s):
                n_rounds = round(beyond_s / round_s)
                tolerance_s = n_rounds * _LOOP_CHIPS * self._chip_s + _CLOCK_TOLERANCE * passed_s
                if n_rounds > 0 and abs(beyond_s - n_rounds * round_s) <= tolerance_s:
                    return n_rounds * total + step - 1
            if step > 0:
                return step - 1
        announced = _frames_after(first.header) + second.header.number
        return self._due(announced, passed_s - self._frame_s)

    def _due(self, n_announced: int, spare_s: float) -> int:
        return max(min(n_announced, math.floor(spare_s / self._frame_s)), 0)


def _frames_after(header: Header) -> int:
    return header.total - 1 - header.number
