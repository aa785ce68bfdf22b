"""Timing: finding known sequences at any level and polarity, and two clocks from their times."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from calibration.dsp.resampling import BandLimited
from drivers.base.arrays import TINY, Complex, Integers, Real, Samples

_WHITENING_BANDS = 160
_ALLOWED_EXCESS = 3.0  # A band may stand this far above the median power before it is turned down.
_HARMLESS_TO_FIND = 0.1  # Of the power. A weaker excess hides no sequence, ...
_HARMLESS_TO_TIME = 1e-4  # ... and one with so little of the slopes' power moves none.
_BLOCK_REFERENCES = 8  # Overlap-save: many short transforms are quicker than a long one.
_FEWEST_FOR_A_SLOPE = 4
_RUN_COST = 40.0  # In jitter variances. Chance splits a run of a hundred times once in 10^7.
_SLOPE_COST = 36.0  # Just less, so that two times are one run at a rate of their own, and not two.
_SILENCE = 1e-6  # Of the mean energy: below it a window holds only rounding and filter tails.


def prewhitened(signal: BandLimited) -> BandLimited:
    """Turn down the bands that stand out, so that flicker or a whistle cannot hide a sequence."""
    n_bins = signal.spectrum.shape[-1]
    edges = np.unique(np.linspace(0, n_bins, _WHITENING_BANDS + 1).astype(int))
    squares = np.square(np.abs(signal.spectrum), dtype=float)
    power = np.add.reduceat(squares, edges[:-1], axis=-1) / np.diff(edges)
    ceiling = _ALLOWED_EXCESS * np.median(power, axis=-1, keepdims=True) + TINY
    centres = (edges[:-1] + edges[1:]) / 2
    excess, slopes = np.maximum(power - ceiling, 0), centres**2
    if np.all(excess.sum(axis=1) <= _HARMLESS_TO_FIND * power.sum(axis=1)) and np.all(
        excess @ slopes <= _HARMLESS_TO_TIME * power @ slopes
    ):
        return signal
    log_gain = np.log(ceiling / np.maximum(power, ceiling)) / 2
    # A line may lie anywhere in its band, so the cut reaches the centres of both neighbours.
    padded = np.pad(log_gain, ((0, 0), (1, 1)), mode="edge")
    log_gain = np.minimum(log_gain, np.minimum(padded[:, :-2], padded[:, 2:]))
    bins = np.arange(n_bins, dtype=float)
    logs = np.array([np.interp(bins, centres, row) for row in log_gain], signal.spectrum.real.dtype)
    return signal.filtered(np.exp(logs))


def sliding_dot(signal: Real, reference: Real) -> Real:
    """``sum(signal[n + k] * reference[k])`` at every full overlap, along the last axis.

    >>> sliding_dot(np.array([1.0, 2.0, 4.0]), np.array([1.0, -1.0])).round(6)
    array([-1., -2.])
    """
    length = reference.shape[-1]
    n_sums = signal.shape[-1] - length + 1
    n_fft = fft.next_fast_len(min(signal.shape[-1], _BLOCK_REFERENCES * length), real=True)
    hop = n_fft - length + 1
    padded = np.zeros((*signal.shape[:-1], (n_sums - 1) // hop * hop + n_fft), signal.dtype)
    padded[..., : signal.shape[-1]] = signal
    blocks = sliding_window_view(padded, n_fft, axis=-1)[..., ::hop, :]
    product = fft.rfft(blocks) * fft.rfft(reference, n_fft).conj()[..., None, :]
    sums: Real = fft.irfft(product, n_fft, overwrite_x=True)[..., :hop]
    return sums.reshape(*sums.shape[:-2], -1)[..., :n_sums]


def explained_share(signal: Real, references: Real) -> Real:
    """The squared correlation coefficient at each position, summed over channels and references.

    Args:
        signal: ``(channel, sample)``.
        references: ``(reference, sample)``, all of one length.
    """
    length = references.shape[-1]
    unit = (references / np.linalg.norm(references, axis=-1, keepdims=True)).astype(np.float32)
    total = np.zeros(signal.shape[-1] - length + 1, np.float32)
    for channel in signal:
        peak = max(channel.max(), -channel.min())
        if not peak:
            continue
        scaled = (channel / peak).astype(np.float32, copy=False)
        energy = uniform_filter1d(scaled * scaled, length, origin=-(length // 2))[: len(total)]
        np.maximum(energy, _SILENCE * energy.mean(), out=energy)
        for sums in sliding_dot(scaled, unit / np.float32(length**0.5)):
            total += np.square(sums) / energy
    return total


def strongest_peaks(score: Real, *, threshold: float, spacing: int, limit: int) -> Integers:
    """Up to ``limit`` positions above ``threshold``, at least ``spacing`` apart, highest first.

    >>> strongest_peaks(np.array([0, 5, 6, 0, 0, 9, 1.0]), threshold=2, spacing=2, limit=9)
    array([5, 2])
    """
    above = np.flatnonzero(score > threshold)
    taken = np.zeros(len(score), dtype=bool)
    peaks: list[int] = []
    for position in above[np.argsort(-score[above], kind="stable")].tolist():
        if not taken[position]:
            peaks.append(position)
            taken[max(position - spacing + 1, 0) : position + spacing] = True
            if len(peaks) == limit:
                break
    return np.array(peaks, dtype=np.intp)


def common_period(times: Real, *, nominal: float, spread: float, tolerance: float) -> float | None:
    """The spacing that most pairs of times agree on, within ``spread`` (a share) of ``nominal``.

    Stray times and jumps do not pull it. A tie goes to the spacing nearest to nominal.

    >>> common_period(np.array([0, 100.2, 200.4, 233, 300.1]), nominal=100, spread=0.01,
    ...               tolerance=0.1)
    100.2
    """
    spacings = np.subtract.outer(times, times).ravel()
    spacings = spacings[np.abs(spacings / nominal - 1) <= spread]
    if not len(spacings):
        return None
    spacings = spacings[np.argsort(np.abs(spacings - nominal))]
    agree = np.abs(np.subtract.outer(spacings, spacings)) <= tolerance / 2
    return float(spacings[agree[np.argmax(agree.sum(axis=1))]].mean())


def straight_runs(
    counts: Real, times: Real, *, period: float, jitter: float, widest_step: float
) -> list[tuple[slice, float]]:
    """Split the times of numbered events where their clock steps in phase or in rate.

    Optimal partitioning, ``F(t) = min(F(s) + C(s, t) + cost)``, as the ruptures package's guide
    gives it for PELT. C is a straight line's squared misses over ``jitter^2``. A run pays more for
    a slope other than ``period``, and may have none that is further from it than ``widest_step``.

    Returns:
        Each run, with its period.

    >>> times = np.array([0, 10, 20, 30, 40.5, 51, 61.5, 80, 90])
    >>> straight_runs(np.arange(9.0), times, period=10, jitter=0.001, widest_step=1)[1:]
    [(slice(4, 7, None), 10.5), (slice(7, 9, None), 10.0)]
    """
    best: list[tuple[float, list[tuple[slice, float]]]] = [(0.0, [])]
    excess = (times - counts * period) / jitter
    if len(times) > 2:  # As a rule one line serves, so well that no second run could pay.
        x, y = counts - counts.mean(), excess - excess.mean()
        slope = float(x @ y / (x @ x))
        gain = max(slope * float(x @ y) - _SLOPE_COST, 0) * (abs(slope) * jitter <= widest_step)
        if y @ y - gain < _RUN_COST:
            return [(slice(0, len(times)), period + round(slope * jitter, 12) * bool(gain))]
    for stop in range(1, len(times) + 1):
        # The sums over each run that ends here, about its last point.
        x, y = (values[stop - 1 :: -1] - values[stop - 1] for values in (counts, excess))
        n, sx, sy, sxx, sxy, syy = np.cumsum([x**0, x, y, x * x, x * y, y * y], axis=1)[:, ::-1]
        spread, along = sxx - sx * sx / n, sxy - sx * sy / n
        slopes = along / np.maximum(spread, 1e-9)
        saved = np.where(np.abs(slopes) * jitter <= widest_step, slopes * along - _SLOPE_COST, 0)
        costs = [cost for cost, _ in best] + syy - sy * sy / n - np.maximum(saved, 0) + _RUN_COST
        start = stop - 1 - int(np.argmin(costs[::-1].round(6)))  # A tie goes to the earlier run.
        own = period + round(float(slopes[start]) * jitter, 12) * bool(saved[start] > 0)
        best.append((float(costs[start]), [*best[start][1], (slice(start, stop), float(own))]))
    return best[-1][1]


def smoothed_times(counts: Real, times: Real, *, period: float, memory: float) -> Real:
    """Local linear regression of the times of numbered events, for a clock that wanders.

    Each time comes from a straight line through its neighbours, weighted over about ``memory``
    counts to each side. Too few for a slope of their own take ``period``.
    """
    excess = times - counts * period
    if len(times) < _FEWEST_FOR_A_SLOPE:
        return counts * period + float(excess.mean())
    distance = np.subtract.outer(counts, counts)
    weights = np.exp(-0.5 * (distance / memory) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    centre = np.sum(weights * distance, axis=1)
    centred = distance - centre[:, None]
    slope = (weights * centred) @ excess / (np.sum(weights * centred**2, axis=1) + 1e-9)
    smoothed: Real = counts * period + weights @ excess - slope * centre
    return smoothed


def ambiguity_peak(signal: Real, replicas: Samples) -> tuple[int, int]:
    """The clock and the lag at the peak of the cross-ambiguity function, even far below the noise.

    ``A[clock, lag] = sum over channels and sequences of (sum_k y[lag + k] x_clock[k]) ** 2``, as a
    spread-spectrum receiver acquires its code (US 2007/0177699, "Background"). Noise peaks too.

    Args:
        signal: ``(channel, sample)``. Each channel counts alike, whatever its level.
        replicas: ``(clock, sequence, sample)``: the sequences as each clock would record them.
    """
    n_lags = signal.shape[1] - replicas.shape[2] + 1
    n_fft = fft.next_fast_len(signal.shape[1], real=True)
    scaled = signal / (signal.std(axis=1, keepdims=True) + np.float64(TINY))
    spectra = fft.rfft(scaled.astype(np.float32), n_fft)
    peaks = []
    for clock, replica in enumerate(replicas):
        score = np.zeros(n_lags, dtype=np.float32)
        for sequence in fft.rfft(replica, n_fft).conj():
            score += np.sum(fft.irfft(spectra * sequence, n_fft)[:, :n_lags] ** 2, axis=0)
        peaks.append((score.max(), clock, int(score.argmax())))
    return max(peaks)[1:]


def correlation_delays(cross_spectra: Complex, *, reach: int, fineness: int) -> Real:
    """The lag within ``reach`` samples at which each correlation is largest in size.

    Args:
        cross_spectra: ``(..., bin)`` of a real transform of even length.
        fineness: The steps in a sample, by band-limited interpolation.

    >>> late = np.exp(-2j * np.pi * 1.25 * fft.rfftfreq(64))
    >>> correlation_delays(late[None], reach=8, fineness=4)
    array([1.25])
    """
    lags = np.arange(-reach * fineness, reach * fineness)
    correlations = fft.irfft(cross_spectra, 2 * fineness * (cross_spectra.shape[-1] - 1))
    delays: Real = lags[np.argmax(np.abs(correlations[..., lags]), axis=-1)] / fineness
    return delays
