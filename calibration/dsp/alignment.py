"""A record brought onto the clock of the known signal that caused it.

1. Find two anchors: markers, or else stretches of the signal itself.
2. Fit the clock: a straight line, or straight pieces where those explain the record better.
3. Put lag 0 at the peak of the cross-correlation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import fft

from calibration.dsp.anchors import has_one_peak, own_anchors, search, unrolled
from calibration.dsp.clock_track import (
    MAX_CLOCK_OFFSET,
    ClockTrack,
    Reader,
    correlation_peaks,
    follow,
    median_offset,
    piecewise,
    time_of_block,
)
from calibration.dsp.resampling import BandLimited, anti_aliased
from calibration.dsp.transfer import TransferFit
from drivers.base.arrays import TINY, Integers, Real

_Steps: TypeAlias = tuple[tuple[int | None, float], ...]

TOLERANCE = 0.1  # Samples.

_LAG_REACH = 64
_LAG_BLOCK = 1 << 13
_KNOT_COST = 20.0  # In log-likelihood. A needless knot gains about 1.
_MARKER_SLACK = 8  # Samples. A marker's first, rough time may lie on another lobe.
_WILDEST_OFFSET = 0.06
_FADED = 0.5  # Of the usual gain.
_N_PARTS = 16
_EDGE = 256  # A record's ends ring when it is resampled.


@dataclass(frozen=True, kw_only=True, eq=False)
class Alignment:
    """A record resampled onto the known signal's clock, and how far its timing can be trusted.

    Places and errors count the samples that were asked for.

    Attributes:
        samples: ``(channel, sample)``. Where the record has none, they hold its mean.
        clock_offset: By what share the recorder's clock is faster.
        is_inverted: For each channel.
        by_markers: Lag 0 is the peak of the markers' correlation, and not of the signal's.
        is_ambiguous: The signal fits the record as well at another delay.
        error: How far the timing may be off, in wanted samples.
        wander: How far it left a straight line, if that was followed.
        steps: Where samples were lost or added, if that is known, and how many were added.
        joined_at: From here on, the samples come from the turn before.
        n_missing: Those outside the record.
        faded_share: Of the signal, in which the record has under half its usual gain.
        sndr: The worst channel's, with the markers, as a ratio.
    """

    samples: Real
    clock_offset: float
    is_inverted: tuple[bool, ...]
    by_markers: bool
    is_ambiguous: bool
    error: float
    wander: float
    steps: _Steps
    joined_at: int | None
    n_missing: int
    faded_share: float
    sndr: float


@dataclass(frozen=True)
class _Peak:
    """A cross-correlation's peak: its lag, the lag's standard deviation, each channel's sign."""

    lag: float
    deviation: float
    is_inverted: tuple[bool, ...]


def align(
    recorded: Real,
    played: Real,
    *,
    ratio: float,
    loops: bool,
    span: slice,
    stride: float = 1.0,
    n_wanted: int | None = None,
    markers: Sequence[slice] = (),
    distinct: slice | None = None,
) -> Alignment | None:
    """``None`` if the record does not hold the signal.

    Args:
        recorded, played: ``(channel, sample)``.
        ratio: The recorder's nominal rate over the player's.
        loops: The player repeats, and the record may begin anywhere.
        span: The part of ``played`` that is wanted, as ``n_wanted`` samples ``stride`` apart.
        distinct: Without markers: the part of ``played`` from which to cut anchors.
    """
    level = recorded.mean(axis=1, keepdims=True, dtype=float)
    band = min(0.55 / ratio / min(stride, 1), 0.5)
    record = BandLimited.from_samples(recorded - level, bandwidth=band, padding=_EDGE)
    duration, period = (recorded.shape[1] - 1) / ratio, played.shape[1]
    seen = anti_aliased(record, ratio)

    def read(times: Real) -> Real:
        inside: Real = seen.at(times * ratio) * ((times >= 0) & (times <= duration))
        return inside

    anchors = list(markers) or own_anchors(played, distinct or span)
    matches = search(seen, ratio, duration, played, anchors, loops)
    if not matches:
        return None
    # From here on, samples count in `known`: all that played while the recorder ran.
    best = matches[0]
    slack = math.ceil(2 * MAX_CLOCK_OFFSET * duration) + _EDGE
    first = best.anchor.start - best.time - slack if loops else 0
    n_known = math.ceil(duration) + 2 * slack if loops else period
    known = played.take(np.arange(first, first + n_known), axis=1, mode="wrap").astype(float)
    found = unrolled(matches, first, period if loops else 0)
    track, wander, fit = _clock(read, known, found, duration)

    covered = _covered(track, n_known, duration)
    wanted = span.start + stride * np.arange(n_wanted or span.stop - span.start, dtype=float)
    wanted, joined_at = _in_one_turn(wanted - first, period, covered) if loops else (wanted, None)
    own = np.arange(span.start, span.stop) - first
    own = _in_one_turn(own * 1.0, period, covered)[0].astype(np.intp) if loops else own
    parts: list[Integers] = [np.arange(anchor.start, anchor.stop) for anchor, _ in found]
    peak = _correlation_peak(read, track, known, parts, fit)
    peak = peak or _Peak(0.0, math.inf, (False,) * len(recorded))
    track, by_markers = track.moved(peak.lag), bool(markers)
    if not markers or has_one_peak(played[:, span]):
        parts = np.split(own, np.flatnonzero(np.diff(own) < 0) + 1)
        better = _correlation_peak(read, track, known, parts, fit)
        if better and better.deviation < max(peak.deviation, TOLERANCE / 4):
            track, peak, by_markers = track.moved(better.lag), better, False

    times = track(wanted)
    is_inside = (times >= -1) & (times <= duration + 1)
    final = seen if stride == 1 else anti_aliased(record, ratio * stride)
    error, faded_share = _error_and_fading(fit, covered.start, wanted, peak.deviation)
    steps = _steps(track, wanted, stride) or _hidden_steps(track, found if markers else [], stride)
    unfollowed = sum(abs(size) for place, size in steps if place is None)
    are_sharp = (has_one_peak(played[:, one.anchor]) for one in matches)
    is_ambiguous = not (best.is_unique and (bool(markers) or all(are_sharp)))
    if is_ambiguous:  # A loop's seam, met at the wrong delay, looks like lost samples.
        error, steps = math.inf, ()
    return Alignment(
        samples=final.at(times * ratio) * is_inside + level,
        clock_offset=track.offset,
        is_inverted=peak.is_inverted,
        by_markers=by_markers,
        is_ambiguous=is_ambiguous,
        error=max(error / stride, unfollowed),
        wander=wander / stride,
        steps=steps,
        joined_at=joined_at,
        n_missing=int(np.count_nonzero(~is_inside)),
        faded_share=faded_share,
        sndr=float(fit.sndr().min()) if fit else 0.0,
    )


def _clock(
    read: Reader, known: Real, anchors: Sequence[tuple[slice, int]], duration: float
) -> tuple[ClockTrack, float, TransferFit | None]:
    """The track, how far it leaves a straight line, and the path's fit along it."""
    anchor, time = anchors[0]
    there = read(time + np.arange(anchor.stop - anchor.start, dtype=float))
    centred = known[:, anchor] - known[:, anchor].mean(axis=1, keepdims=True)
    like = np.linalg.lstsq(centred.T, there.T, rcond=1e-3)[0].T @ known
    middles = np.array([(each.start + each.stop - 1) / 2 for each, _ in anchors])
    times = middles + [time - each.start for each, time in anchors]
    is_spread = np.ptp(middles) > known.shape[1] / 4
    offset = 0.0
    for _ in range(2):  # The second time, the anchors are read on the right clock.
        pairs = zip(anchors, times, strict=True)
        timed = [time_of_block(read, like[:, each], time, offset) for (each, _), time in pairs]
        times, coefficients = np.array(timed).T
        offset = (median_offset(middles, times) or 0.0) * is_spread
        if abs(offset) > _WILDEST_OFFSET:
            offset, is_spread = 0.0, False
    line = ClockTrack.straight(middles[0], times[0], offset)
    is_plausible = abs(offset) < MAX_CLOCK_OFFSET / 2  # Or else samples were lost between them.
    start = line if is_plausible else ClockTrack.straight(middles[0], times[0], 0.0)
    samples, followed = follow(read, like, start, middles[0], coefficients[0] / 3)
    if not is_spread:
        offset = median_offset(np.append(samples, middles), np.append(followed, times)) or 0.0
        line = ClockTrack.straight(middles[0], times[0], offset * (abs(offset) < _WILDEST_OFFSET))
    line, fit = _refined_rate(read, known, line, duration)

    pieces = piecewise(read, like, samples, followed)
    if pieces is None or np.ptp(pieces(samples) - line(samples)) < TOLERANCE / 2:
        return line, 0.0, fit
    pieces, other = _refined_rate(read, known, pieces, duration)
    if not (fit and other):
        return line, 0.0, fit
    gain = fit.cost() / len(fit.centres) - other.cost() / len(other.centres)
    if gain * len(fit.centres) < _KNOT_COST * len(pieces.knots):
        return line, 0.0, fit
    smooth = pieces(samples) - (1 + pieces.offset) * samples
    for place, size in pieces.steps:
        smooth -= size * (samples > place)
    return pieces, float(np.ptp(smooth)), other


def _steps(track: ClockTrack, wanted: Real, stride: float) -> _Steps:
    return tuple(
        (int(np.argmin(np.abs(wanted - place))), size / stride)
        for place, size in track.steps
        if wanted.min() <= place <= wanted.max()
    )


def _hidden_steps(track: ClockTrack, markers: Sequence[tuple[slice, int]], stride: float) -> _Steps:
    """Where the signal is silent or periodic, only the markers show that samples were lost."""
    places = np.array(sorted((each.start, time) for each, time in markers), float).reshape(-1, 2)
    jumps = np.diff(places[:, 1] - track(places[:, 0]))
    return tuple((None, jump / stride) for jump in jumps.tolist() if abs(jump) > _MARKER_SLACK)


def _covered(track: ClockTrack, n_known: int, duration: float) -> slice:
    """The samples that the record holds."""
    samples = np.arange(0, n_known + 16, 16, dtype=float)
    times = track(samples)
    inside = samples[(times >= 0) & (times <= duration)]
    return slice(int(inside.min(initial=n_known)), min(int(inside.max(initial=0)), n_known))


def _refined_rate(
    read: Reader, known: Real, track: ClockTrack, duration: float
) -> tuple[ClockTrack, TransferFit | None]:
    """Gauss-Newton steps on the clock's rate. A path's own dispersion does not pull them."""
    covered, fit = _covered(track, known.shape[1], duration), None
    samples = np.arange(covered.start, covered.stop, dtype=float)
    for _ in range(4):
        if (fit := TransferFit.of(known[:, covered], read(track(samples)))) is None:
            break
        delays, precisions = fit.delays()
        middle, spread = _centre_and_spread(fit.centres, precisions)
        slope = float(precisions @ (delays * (fit.centres - middle))) / spread
        is_needless = abs(slope) * len(samples) < TOLERANCE / 20 or slope**2 * spread < 4
        if is_needless or abs(slope) > MAX_CLOCK_OFFSET:
            break
        track = track.moved(-slope * (covered.start + middle), slope)
    return track, fit


def _centre_and_spread(places: Real, precisions: Real) -> tuple[float, float]:
    """Of a straight line's fit: where it is surest, and one over its slope's variance."""
    middle = float(precisions @ places) / (float(precisions.sum()) or 1)
    return middle, float(precisions @ (places - middle) ** 2) + 1e-30


def _in_one_turn(samples: Real, period: int, covered: slice) -> tuple[Real, int | None]:
    """In the first turn that begins in the record. What that lacks is in the turn before."""
    margin = min(max((covered.stop - covered.start - period) // 2, 0), _EDGE)
    samples = samples - (samples[0] - covered.start - margin) // period * period
    is_late = samples > covered.stop - margin
    joined_at = int(is_late.argmax())
    return samples - period * is_late, joined_at or None


def _correlation_peak(
    read: Reader, track: ClockTrack, known: Real, parts: Sequence[Integers], fit: TransferFit | None
) -> _Peak | None:
    """Of the squared cross-correlation, summed over all pairs of channels. ``None`` if it lies out
    of reach. Each part is consecutive samples."""
    n_fft, cross, power = _LAG_BLOCK + 2 * _LAG_REACH, np.zeros(1, complex), np.zeros(1)
    for part in parts:
        reference = known[:, part[0] : part[-1] + 1]
        reference = reference - reference.mean(axis=1, keepdims=True)
        record = read(track(np.arange(part[0] - _LAG_REACH, part[-1] + 1.0 + _LAG_REACH)))
        for start in range(0, len(part), _LAG_BLOCK):
            ours = fft.rfft(reference[:, start : start + _LAG_BLOCK], n_fft).conj()
            cross = cross + fft.rfft(record[:, start : start + n_fft], n_fft)[:, None] * ours
            power = power + np.abs(ours) ** 2
    frequencies, noise = fft.rfftfreq(n_fft), np.zeros_like(cross[:, 0].real)
    if fit and fit.passes.any():  # Where nothing passes, noise would only roughen the peak.
        bins = np.rint(2 * frequencies * (len(fit.noise) - 1)).astype(np.intp)
        cross, noise = cross * fit.passes[bins].T[:, None], (fit.noise * fit.passes)[bins].T
    fine = fft.irfft(cross, 4 * n_fft)[..., : 8 * _LAG_REACH]
    top = int(np.argmax(np.sum(fine**2, axis=(0, 1))))
    gains = fine[..., top]
    combined = np.einsum("rl,rlf->f", gains, cross)
    lags, _ = correlation_peaks(combined, 2 * _LAG_REACH)
    if not len(near := lags[np.abs(lags - top / 4) < 0.5]):
        return None
    # The noise in the correlation's slope, over the correlation's curvature.
    turns = 2 * np.pi * frequencies
    variance = n_fft / 2 * np.einsum("rl,rf,lf->f", gains**2, noise, power) @ turns**2
    curvature = abs((combined * np.exp(1j * turns * near[0])).real @ turns**2)
    strongest = gains[np.arange(len(gains)), np.abs(gains).argmax(axis=1)]
    deviation = math.sqrt(variance) / (curvature or TINY)
    return _Peak(float(near[0]) - _LAG_REACH, deviation, tuple((strongest < 0).tolist()))


def _error_and_fading(
    fit: TransferFit | None, start: int, wanted: Real, deviation: float
) -> tuple[float, float]:
    """Three deviations of the timing, or what some part plainly misses it by; and the share of
    the signal that has faded."""
    if fit is None:
        return 0.0, 0.0
    places, (delays, precisions) = start + fit.centres, fit.delays()
    if not precisions.any():
        return math.inf, 0.0
    middle, spread = _centre_and_spread(places, precisions)
    farthest = max(wanted.max() - middle, middle - wanted.min())
    error = 3 * math.sqrt(deviation**2 + farthest**2 / spread)
    for part in np.array_split(np.arange(len(places)), _N_PARTS):
        if (precision := precisions[part].sum()) > 0:
            miss = abs(precisions[part] @ delays[part]) / precision
            error = max(error, miss - 5 / math.sqrt(precision))
    gains, precisions = fit.gains()
    is_inside = (places > wanted.min()) & (places < wanted.max())
    gains = gains[is_inside & (precisions > (6 / _FADED) ** 2)]
    usual = np.quantile(gains, 0.75) if len(gains) else 0.0
    return error, float(np.count_nonzero(gains < _FADED * usual) / max(len(gains), 1))
