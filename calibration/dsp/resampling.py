"""A sampled signal as the continuous one behind it: filter it, then read it anywhere."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from scipy import fft

from calibration.dsp.long_fft import long_irfft, long_rfft, quick_length
from drivers.base.arrays import Complex, Integers, Real, RealOrComplex, Samples

_KNOTS_PER_CYCLE = 5.5  # A quintic spline's images are then 78 dB down at the band's very edge.
_READ_CHUNK = 16384  # Keeps the temporaries in cache.
_KEPT_PER_CYCLE = 5.0  # Samples, by ``decimated``. With fewer, its filter grows long.
_FILTER_STEPS = 12  # Its length in kept samples, for 100 dB against aliases.
_KAISER_BETA = 10.5
_RESAMPLING_REACH = 1024

CURVE_SAMPLES_PER_CYCLE = 6.4  # So that a curve's harmonics do not fold back into the band.
_PLAYER_EDGE, _ALIAS_EDGE = 0.02, 0.002  # Half the width of each filter's edge, of the rate.
_SETTLING = 12  # Time constants, after which a tail is 100 dB down.


def _quintic_pieces() -> Real:
    """``(power, knot)``: the weight of the six nearest knots, as polynomials in the fraction."""
    pieces = np.zeros((6, 6))
    for knot in range(6):
        for step in range(6 - knot):
            shifted = np.polynomial.Polynomial([5 - knot - step, 1]) ** 5
            pieces[:, knot] += (-1) ** step * math.comb(6, step) * shifted.coef / 120
    return pieces


_PIECES = _quintic_pieces()


@dataclass(frozen=True, eq=False)
class BandLimited:
    """A real signal held as its spectrum. Time is in samples, frequency in cycles per sample.

    Attributes:
        spectrum: ``(channel, bin)``, from 0 up to the bandwidth.
        period: The length of the zero-padded record, after which the signal repeats.

    >>> tone = np.cos(0.3 * np.arange(2000))[None]
    >>> signal = BandLimited.from_samples(tone, bandwidth=0.4, padding=100)
    >>> bool(abs(signal.at(np.array([1000.5]))[0, 0] - np.cos(0.3 * 1000.5)) < 1e-3)
    True
    """

    spectrum: Complex
    period: int

    @classmethod
    def from_samples(
        cls, samples: Real, *, bandwidth: float, padding: int, dtype: type[Any] = np.float64
    ) -> Self:
        """Keep what ``(channel, sample)`` holds below ``bandwidth``.

        ``padding`` zeros follow the record, for the tails of the filters to come. With a ``dtype``
        of single precision, all that follows is twice as fast, and errs 120 dB down.
        """
        period = fft.next_fast_len(samples.shape[-1] + padding, real=True)
        n_bins = min(int(bandwidth * period), (period - 1) // 2) + 1
        return cls(long_rfft(np.asarray(samples, dtype), period)[:, :n_bins].copy(), period)

    @property
    def frequencies(self) -> Real:
        return np.arange(self.spectrum.shape[-1]) / self.period

    def filtered(self, response: RealOrComplex) -> Self:
        """The signal after a filter, given at ``frequencies``."""
        return replace(self, spectrum=self.spectrum * np.asarray(response, self.spectrum.dtype))

    def at(self, positions: Real, channels: slice = slice(None)) -> Real:
        """The signal at any positions, as ``(channel, *positions.shape)``."""
        knots = self._knots[channels]
        n_knots, pieces = knots.shape[1] - len(_PIECES), _PIECES.T.astype(knots.dtype)
        scaled = positions.reshape(-1) * (n_knots / self.period)
        values = np.empty((len(knots), len(scaled)))
        for start in range(0, len(scaled), _READ_CHUNK):
            chunk = slice(start, start + _READ_CHUNK)
            whole = np.floor(scaled[chunk])
            weights = pieces @ _powers((scaled[chunk] - whole).astype(knots.dtype))
            first = whole.astype(np.intp)
            if first.min() < 0 or first.max() >= n_knots:
                first %= n_knots
            neighbours = np.empty_like(weights)
            for row, own in zip(values, knots, strict=True):
                for step, neighbour in enumerate(neighbours):
                    own[step:].take(first, out=neighbour, mode="clip")
                row[chunk] = np.einsum("kn,kn->n", neighbours, weights)
        return values.reshape(len(knots), *positions.shape)

    def roughly(self, spacing: float, n_positions: int) -> Real:
        """At multiples of ``spacing`` within the record, to a tenth of a cycle: for a search."""
        step = spacing * (self._knots.shape[1] - len(_PIECES)) / self.period
        return self._knots.take(_nearest_knots(step, n_positions), axis=1, mode="clip")

    @cached_property
    def _knots(self) -> Real:
        """``(channel, knot)``: the spline's coefficients, from two before time 0."""
        n_bins = self.spectrum.shape[-1]
        n_knots = quick_length(math.ceil(_KNOTS_PER_CYCLE * n_bins))
        lift = _against_droop(n_bins, n_knots, self.spectrum.real.dtype)
        knots = long_irfft(self.spectrum * lift * (n_knots / self.period), n_knots)
        return np.pad(knots, ((0, 0), (2, len(_PIECES) - 2)), mode="wrap")


# A recording's pieces are all of one length, so these are asked for again and again.
@lru_cache(maxsize=1)
def _against_droop(n_bins: int, n_knots: int, dtype: np.dtype[Any]) -> Real:
    return (np.square(np.sinc(np.arange(n_bins) / n_knots)) ** -3).astype(dtype)


@lru_cache(maxsize=1)
def _nearest_knots(step: float, n_positions: int) -> Integers:
    return (np.arange(n_positions) * step + 2.5).astype(np.intp)


def _powers(fraction: Real) -> Real:
    powers = np.ones((6, len(fraction)), fraction.dtype)
    for power in range(1, 6):
        np.multiply(powers[power - 1], fraction, out=powers[power])
    return powers


def decimated(samples: Samples | Real, bandwidth: float) -> tuple[Samples, int]:
    """Every so many of ``(channel, sample)`` about their mean, and how many.

    All below ``bandwidth`` is unharmed. A scope may take thirty samples a cycle, and a matrix
    product is much quicker than their FFT.

    >>> kept, step = decimated(3 + np.cos(np.pi / 40 * np.arange(4000))[None], 0.02)
    >>> step, bool(abs(kept[0, 100] - np.cos(np.pi * 25)) < 1e-4)
    (10, True)
    """
    step, (n_channels, n_samples) = int(1 / (_KEPT_PER_CYCLE * bandwidth)), samples.shape
    means = samples.mean(axis=1, keepdims=True)
    if step < 2 or n_samples < step:
        return np.asarray(samples - means, np.float32), 1
    offsets = np.arange(_FILTER_STEPS * step) - _FILTER_STEPS * step // 2
    taps = np.sinc(offsets / step) * np.kaiser(len(offsets) + 1, _KAISER_BETA)[:-1]
    phases = (taps / taps.sum()).reshape(_FILTER_STEPS, step).astype(np.float32)
    n_kept = n_samples // step
    kept = np.zeros((n_channels, n_kept + _FILTER_STEPS), np.float32)
    for row, channel, mean in zip(kept, samples, means, strict=True):
        rows = channel[: n_kept * step].reshape(n_kept, step)
        for start in range(0, n_kept, _READ_CHUNK):
            centred = np.asarray(rows[start : start + _READ_CHUNK] - mean, np.float32)
            for lag, part in enumerate(phases @ centred.T):
                row[start + _FILTER_STEPS - lag :][: len(part)] += part
    return kept[:, _FILTER_STEPS // 2 :][:, :n_kept], step


def cosine_edge(frequencies: Real, *, passband: float, stopband: float) -> Real:
    """A low-pass that falls from 1 to 0 along a quarter of a cosine: a root raised cosine.

    >>> cosine_edge(np.array([0.1, 0.5, 0.7]), passband=0.4, stopband=0.6).round(3)
    array([1.   , 0.707, 0.   ])
    """
    to_go: Real = np.clip((stopband - frequencies) / (stopband - passband), 0, 1)
    response: Real = np.sin(np.pi / 2 * to_go)
    return response


def high_pass(frequencies: Real, corner: float) -> Complex:
    """An RC coupling, ``H(f) = j f / (j f + f_c)``. A corner of 0 passes everything."""
    if not corner:
        return np.ones(len(frequencies))
    response: Complex = frequencies / (frequencies - 1j * corner)
    return response


def settling_time(corner: float) -> float:
    """How long a first-order filter remembers, in the reciprocal of its corner's unit."""
    return _SETTLING / (2 * math.pi * corner)


def oversampling(band: float) -> int:
    """How much faster to sample a signal, of so many cycles a sample, to pass it through a curve.

    >>> oversampling(20 / 48), oversampling(1 / 6.4)
    (3, 1)
    """
    return max(math.ceil(CURVE_SAMPLES_PER_CYCLE * band - 1e-6), 1)


def oversampled(spectrum: Complex, n_samples: int, factor: int, cutoff: float | None) -> Real:
    """What reaches a curve, behind the player's own filter if that halves it at ``cutoff``."""
    if cutoff:
        edges = {"passband": cutoff - _PLAYER_EDGE, "stopband": cutoff + _PLAYER_EDGE}
        spectrum = spectrum * cosine_edge(fft.rfftfreq(n_samples), **edges) ** 2
    signal: Real = fft.irfft(spectrum, factor * n_samples) * factor
    return signal


def anti_aliased(signal: BandLimited, spacing: float) -> BandLimited:
    """Without what would alias if it were read so many samples apart.

    The filter is a raised cosine about half that rate. It therefore leaves a signal that was made
    from samples at that rate with those same samples.
    """
    if spacing <= 1:
        return signal
    edges = {"passband": 0.5 - _ALIAS_EDGE, "stopband": 0.5 + _ALIAS_EDGE}
    return signal.filtered(cosine_edge(signal.frequencies * spacing, **edges) ** 2)


def resample(samples: Real, spacing: float, n_samples: int) -> Real:
    """``(channel, sample)`` read so many samples apart. It rests at its mean beyond its ends."""
    mean = samples.mean(axis=1, keepdims=True)
    padding = math.ceil(_RESAMPLING_REACH * max(spacing, 1))
    signal = BandLimited.from_samples(samples - mean, bandwidth=0.5, padding=padding)
    resampled: Real = anti_aliased(signal, spacing).at(np.arange(n_samples) * spacing) + mean
    return resampled


def below_half_the_rate(fine: Real, factor: int, passband: float) -> Real:
    """Of samples ``factor`` times too dense. ``passband`` is in cycles a coarse sample."""
    signal = BandLimited.from_samples(fine, bandwidth=0.5 / factor, padding=0)
    edge = cosine_edge(signal.frequencies * factor, passband=passband, stopband=0.5) ** 2
    filtered: Real = np.fft.irfft(signal.spectrum * edge, signal.period)[:, : fine.shape[1]]
    return filtered
