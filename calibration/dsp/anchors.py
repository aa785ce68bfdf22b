"""Finding known stretches of a signal in its record, at any level and polarity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.dsp.clock_track import MAX_CLOCK_OFFSET
from calibration.dsp.resampling import BandLimited
from calibration.dsp.spectrum import occupied_band
from calibration.dsp.timing import explained_share, prewhitened, sliding_dot
from drivers.base.arrays import Real

_ANCHOR_CYCLES = 1024  # Of the highest frequency, in an anchor that is cut from the signal.
_LONGEST_ANCHOR = 1 << 16
_PROMINENT, _UNIQUE = 2.0, 1.15  # A peak over the highest that is no copy of it.
_ALIKE = 0.2  # A squared correlation coefficient that needs no prominence.
_TONE_LIKE = -0.7  # An autocorrelation that dips so low has no one peak.
_SAME_TURN = 256  # Samples by which two anchors may disagree, whatever the clocks.


@dataclass(frozen=True)
class AnchorMatch:
    """Where an anchor was found in the record.

    Attributes:
        time: Of its first sample.
        prominence: Its correlation peak over the runner-up.
        explained: Its squared correlation coefficient there.
        others: In a loop, each further match: so many turns later, and its time.
    """

    anchor: slice
    time: int
    prominence: float
    explained: float
    others: tuple[tuple[int, int], ...]

    @property
    def is_unique(self) -> bool:
        return self.prominence >= _UNIQUE


def own_anchors(played: Real, within: slice) -> list[slice]:
    """The first and the last of the louder stretches."""
    part = played[:, within]
    wished = math.ceil(_ANCHOR_CYCLES / max(occupied_band(part, 0.9), 1e-9))
    length = min(wished, _LONGEST_ANCHOR, max(part.shape[1] // 2, 1))
    starts = np.unique(np.linspace(0, part.shape[1] - length, 64).astype(int))
    powers = np.array([part[:, start : start + length].var(axis=1).sum() for start in starts])
    loud = within.start + starts[(powers >= powers.max() / 2) & (powers > 0)]
    return [slice(start, start + length) for start in sorted({*loud[:1], *loud[-1:]})]


def search(
    record: BandLimited,
    ratio: float,
    duration: float,
    played: Real,
    anchors: Sequence[slice],
    loops: bool,
) -> list[AnchorMatch]:
    """Those that are found, the surest first. Flicker or a whistle may need prewhitening."""
    times = np.arange(math.floor(duration) + 1) * ratio
    matches: dict[int, AnchorMatch] = {}
    for prepare in (lambda same: same, prewhitened):
        to_find = [n for n in range(len(anchors)) if n not in matches]
        if not any(anchors[n].stop - anchors[n].start <= len(times) for n in to_find):
            break
        signal = prepare(record).at(times)
        for n in to_find:
            one = _match(signal, played, anchors[n], played.shape[1] if loops else 0)
            if one and (one.prominence >= _PROMINENT or one.explained >= _ALIKE):
                matches[n] = one
    surest = sorted(matches.values(), key=lambda one: -one.prominence)
    return [one for one in surest if one is surest[0] or one.is_unique]


def _match(signal: Real, played: Real, anchor: slice, period: int) -> AnchorMatch | None:
    references = played[:, anchor] - played[:, anchor].mean(axis=1, keepdims=True)
    references = references[np.ptp(references, axis=1) > 0]
    length = anchor.stop - anchor.start
    if not len(references) or length > signal.shape[1]:
        return None
    score = explained_share(signal, references)
    time = int(score.argmax())
    explained, others = float(score[time]), []
    turns = range(-(time // period) - 1, (len(score) - time) // period + 2) if period else [0]
    for turn in turns:
        middle, reach = time + turn * period, int(abs(turn) * period * MAX_CLOCK_OFFSET)
        reach += max(length // 8, 2)  # The peak's own lobes.
        start = max(middle - reach, 0)
        near = score[start : max(middle + reach, 0)]
        if turn and near.max(initial=0) > explained / 2:
            others.append((turn, start + int(near.argmax())))
        near[:] = 0
    prominence = explained / (float(score.max()) + 1e-12)
    others = others if prominence >= _UNIQUE else []
    return AnchorMatch(anchor, time, prominence, explained, tuple(others))


def unrolled(matches: Sequence[AnchorMatch], first: int, period: int) -> list[tuple[slice, int]]:
    """Each anchor that was seen, with the time of its first sample. The surest leads.

    Their samples count from ``first``, and on through the turns of a loop of ``period``.
    """
    best, found = matches[0], []
    for one in matches:
        start = one.anchor.start - first
        if period:
            expected = best.anchor.start - first + one.time - best.time
            if abs((expected - start + period / 2) % period - period / 2) > max(
                abs(one.time - best.time) * MAX_CLOCK_OFFSET, _SAME_TURN
            ):
                continue
            start += round((expected - start) / period) * period
        length = one.anchor.stop - one.anchor.start
        for turn, time in ((0, one.time), *one.others):
            found.append((slice(start + turn * period, start + turn * period + length), time))
    return found


def has_one_peak(signal: Real) -> bool:
    """In its autocorrelation, as a tone or a narrow band has not."""
    centred = signal - signal.mean(axis=1, keepdims=True, dtype=float)
    autocorrelation = sliding_dot(np.pad(centred, ((0, 0), (0, signal.shape[1]))), centred).sum(0)
    return bool(autocorrelation.min() > _TONE_LIKE * autocorrelation[0])
