"""Spectra: the noise floor, and the steady lines and the slow part that stand above it.

Frequencies are in cycles a sample.
"""

import copy
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.special import chdtri

from calibration.dsp.long_fft import long_rfft, quick_length
from drivers.base.arrays import TINY, Complex, Integers, Real

FEWEST_CYCLES = 4  # In the record. Hann's main lobe about 0 Hz hides a slower line.

_PADDING = 2  # A parabola through three points then places a peak to a hundredth of a bin.
_FLOOR_BINS = 48  # Hann's main lobe fills 4, so a line or two leave the median alone.
_SIDELOBES = 1e-3  # Hann's first lies 31 dB down.
_SIDELOBE_BINS = 6  # Beyond these they are below -55 dB, and part of the floor.
_CG_STEPS = 12
_LOW_BANDS = 4  # Of each width. Slow things are sought in these alone.
_AT_THE_LOW_END = 0.002  # The false alarms of the lowest band, where slow things are expected.
_UNEVEN_FLOOR = 3.0  # A path's roll-off can lift the floor's low end by so much.
_FLOOR_COSINES = 96  # At least. Their median is then good to 1 dB.
_SUMMED_COSINES = 48
_MEDIAN_SQUARE = 0.455  # Of a unit Gaussian.


def phasors(frequencies: Real, n_steps: int) -> Complex:
    """``exp(2j pi f n)`` as ``(frequency, step)``, built as a coarse times a fine step.

    >>> phasors(np.array([0.25]), 3).round(6) + 0
    array([[ 1.+0.j,  0.+1.j, -1.+0.j]])
    """
    turns = 2j * np.pi * frequencies[:, None, None]
    steps = np.arange(math.isqrt(n_steps) + 1)
    products: Complex = np.exp(turns * len(steps) * steps[:, None]) * np.exp(turns * steps)
    return products.reshape(len(frequencies), len(steps) ** 2)[:, :n_steps]


class Periodogram:
    """A record's power spectrum through a Hann window. White noise gives its variance.

    Args:
        record: ``(..., sample)``, in the precision that is wanted. Of several, index one.
        mask: 1 where the record has samples, and 0 in its gaps.
        padding: With 1, it takes half the time, and a line between two bins is 1.4 dB weaker.

    >>> noise = np.random.default_rng(0).normal(size=4000)
    >>> Periodogram(noise + np.sin(0.2 * np.pi * np.arange(4000))).lines(1e-3).round(4)
    array([0.1])
    """

    def __init__(self, record: Real, mask: Real | float = 1.0, padding: int = _PADDING) -> None:
        self.n_samples = record.shape[-1]
        window = np.asarray(_hann(self.n_samples) * mask, record.dtype)
        n_fft = quick_length(padding * self.n_samples)
        centred = record - (record @ window / window.sum())[..., None]
        centred *= window / np.linalg.norm(window)
        sizes = np.abs(long_rfft(centred, n_fft))
        self.power: Real = np.square(sizes, dtype=float)
        self.bin_width = 1 / n_fft
        # The floor is the noise's mean power, from the medians of narrow bands.
        self._width = width = min(padding * _FLOOR_BINS, self.power.shape[-1])
        bands = sizes[..., : sizes.shape[-1] // width * width]
        medians = np.square(median(bands.reshape(*record.shape[:-1], -1, width)), dtype=float)
        # The highest of three, or the edge of a band of signal would stand out.
        self._floors = maximum_filter1d(medians, 3) / math.log(2) + TINY
        self._centres = (np.arange(medians.shape[-1]) + 0.5) * width / n_fft

    def __getitem__(self, place: tuple[int, ...]) -> Self:
        one = copy.copy(self)
        one.power, one._floors = self.power[place], self._floors[place]
        return one

    def floor_at(self, frequencies: Real) -> Real:
        return np.interp(frequencies, self._centres, self._floors)

    def power_at(self, frequencies: Real) -> Real:
        bins = np.clip(frequencies / self.bin_width, 0, len(self.power) - 1)
        below = np.minimum(bins.astype(np.intp), len(self.power) - 2)
        power: Real = self.power[below] + (bins - below) * (
            self.power[below + 1] - self.power[below]
        )
        return power

    def excess_at(self, frequencies: Real) -> Real:
        """The nearest bin's power over its band's floor."""
        bins = (frequencies * (1 / self.bin_width) + 0.5).astype(np.intp)
        floors = self._floors.take(bins // self._width, mode="clip")
        excess: Real = self.power.take(bins, mode="clip") / floors
        return excess

    def may_have_lines(self, false_alarms: float) -> NDArray[np.bool_]:
        """For each record: ``False`` where ``lines`` would surely find none."""
        n_bins, n_bands = self.power.shape[-1], len(self._centres)
        peaks = np.maximum.reduceat(self.power, np.arange(n_bands) * self._width, axis=-1)
        lowest = minimum_filter1d(self._floors, 3) * math.log(n_bins / false_alarms)
        return np.asarray(np.any(peaks > lowest, axis=-1))

    def lines(self, false_alarms: float, allowance: Callable[[Real], Real] = np.ones_like) -> Real:
        """The frequencies of the peaks that noise would not give, strongest first.

        A bin of noise is exponential, so one of n passes ``floor * ln(n / p)`` with a chance of p.

        Args:
            false_alarms: That chance, for the whole record.
            allowance: For any frequencies, a factor of 1 or more by which the floor may be higher.
        """
        power, factor = self.power, math.log(len(self.power) / false_alarms)
        first = math.ceil(FEWEST_CYCLES / self.n_samples / self.bin_width - 1e-9)
        above = first + np.flatnonzero(power[first:] > factor * self._floors.min())
        above = above[power[above] > factor * self.floor_at(above * self.bin_width)]
        if not len(above):
            return np.zeros(0)
        places = above * self.bin_width
        above = above[power[above] > factor * self.floor_at(places) * allowance(places)]
        mirrored = np.append(power, power[-2]) + TINY
        peaks = above[(power[above] > mirrored[above - 1]) & (power[above] >= mirrored[above + 1])]
        reach = round(_SIDELOBE_BINS / self.n_samples / self.bin_width)
        nearby = power.take(peaks[:, None] + np.arange(-reach, reach + 1), mode="clip")
        peaks = peaks[power[peaks] > 2 * _SIDELOBES * nearby.max(axis=1)]
        peaks = peaks[np.argsort(-power[peaks])]
        before, top, after = np.log(mirrored[peaks + np.array([[-1], [0], [1]])])
        bins: Real = peaks + (after - before) / (2 * (2 * top - before - after))
        return bins * self.bin_width


@lru_cache(maxsize=4)
def _hann(n_samples: int) -> Real:
    return np.hanning(n_samples)


def median(values: Real) -> Real:
    """Along the last axis. NumPy sorts short rows several times as fast as it finds their median.

    >>> median(np.array([[3.0, 1, 2, 9]]))
    array([2.5])
    """
    ordered, n_values = np.sort(values), values.shape[-1]
    middle: Real = (ordered[..., (n_values - 1) // 2] + ordered[..., n_values // 2]) / 2
    return middle


class LineModel:
    """Lines whose amplitude and phase drift: ``x[n] = Re sum(c[i, k] P_k(n) exp(2j pi f_i n))``.

    The ``P_k`` are orthogonal polynomials of mean square 1, and ``P_0 = 1``. No dictionary is
    built: with n as a coarse plus a fine step, both directions are two matrix products.

    Args:
        n_terms: How many polynomials each line has, if it has two cycles for each.

    Attributes:
        is_used: ``(line, term)``, as the coefficients are.

    >>> model = LineModel(np.array([0.1]), 1000, n_terms=2)
    >>> np.abs(model.fit(3 * np.cos(0.2 * np.pi * np.arange(1000)))).round(6)
    array([[3., 0.]])
    """

    def __init__(self, frequencies: Real, n_samples: int, n_terms: int) -> None:
        self.frequencies, self.n_samples = frequencies, n_samples
        n_fine = math.isqrt(n_samples)
        starts = np.arange(0, n_samples, n_fine)
        fine = phasors(frequencies, n_fine)
        self._fine = np.concatenate([fine.real, -fine.imag])
        self._coarse = phasors(frequencies * n_fine, len(starts))
        legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(starts)), n_terms - 1)
        orthonormal = np.linalg.qr(legendre)[0].T
        self._envelopes = orthonormal / orthonormal[0, 0]
        n_used = np.maximum(frequencies * n_samples / 2, 1)
        self.is_used = np.arange(len(orthonormal)) < n_used[:, None]

    def synthesise(self, coefficients: Complex) -> Real:
        coarse = (coefficients @ self._envelopes) * self._coarse
        record: Real = np.concatenate([coarse.real, coarse.imag]).T @ self._fine
        return record.ravel()[: self.n_samples]

    def correlate(self, record: Real) -> Complex:
        """The adjoint of ``synthesise``."""
        n_fine = self._fine.shape[1]
        rows, rest = np.split(record, [(self._coarse.shape[1] - 1) * n_fine])
        sums = np.vstack(
            [rows.reshape(-1, n_fine) @ self._fine.T, self._fine[:, : len(rest)] @ rest]
        )
        real, imaginary = np.split(sums.T, 2)
        correlations: Complex = ((real + 1j * imaginary) * self._coarse.conj()) @ self._envelopes.T
        return correlations * self.is_used

    def fit(
        self,
        record: Real,
        weigh: Callable[[Real], Real] = np.asarray,
        tolerance: float = 1e-12,
        gains: Real | float = 1.0,
    ) -> Complex:
        """Least squares, by conjugate gradients. Lines are all but orthogonal, so few steps do.

        In n samples of noise of variance v, each coefficient errs with a variance of ``4 v / n``.

        Args:
            weigh: A symmetric operator, such as a mask. The misfit e counts as ``e @ weigh(e)``.
            tolerance: The share of the lines' energy that may be left.
            gains: ``(line, 1)``: roughly what ``weigh`` does to each. They spare steps.
        """
        gradient = self.correlate(weigh(record))
        coefficients, direction = np.zeros_like(gradient), gradient / gains
        size = at_start = np.vdot(gradient, direction).real
        for _ in range(_CG_STEPS):
            if size <= tolerance * at_start:
                break
            curved = self.correlate(weigh(self.synthesise(direction)))
            step = size / np.vdot(direction, curved).real
            coefficients, gradient = coefficients + step * direction, gradient - step * curved
            earlier, size = size, np.vdot(gradient, gradient / gains).real
            direction = gradient / gains + size / earlier * direction
        return coefficients


def harmonics_of_lowest(frequencies: Real, tolerance: float) -> list[int]:
    """The indices of the lowest line and of its multiples, to within ``tolerance``, rising.

    A series has no long hole, or a slow line would claim all others by chance.

    >>> harmonics_of_lowest(np.array([3.0, 1, 2.5, 2, 20]), 0.01)
    [1, 3, 0]
    """
    lowest, *higher = np.argsort(frequencies).tolist()
    members, orders, fundamental = [lowest], [1], float(frequencies[lowest])
    for index in higher:
        order = round(frequencies[index] / fundamental)
        is_on_it = abs(frequencies[index] - order * fundamental) <= tolerance
        if is_on_it and orders[-1] <= order <= 2 * orders[-1] + 3:
            members.append(index)
            orders.append(order)
            fundamental = float(frequencies[members] @ orders / np.dot(orders, orders))
    return members


def power_error_db(n_values: float) -> float:
    """The standard deviation of the mean square of so many independent Gaussian values."""
    return 4.34 * math.sqrt(2 / n_values)


def cosines_of(record: Real) -> Real:
    """The cosine transform (DCT) along the last axis, mirrored on to a length that is quick."""
    n_samples = record.shape[-1]
    n_cosines = fft.next_fast_len(n_samples, real=True)
    padded = np.concatenate([record, record[..., : 2 * n_samples - n_cosines - 1 : -1]], axis=-1)
    cosines: Real = fft.dct(padded, norm="ortho")
    return cosines


def from_cosines(lowest: Real, n_samples: int) -> Real:
    """The record whose lowest cosines these are. A few are summed sooner than transformed."""
    n_cosines = fft.next_fast_len(n_samples, real=True)
    used = np.flatnonzero(lowest.reshape(-1, lowest.shape[-1]).any(axis=0))
    if len(used) > _SUMMED_COSINES:
        return np.asarray(fft.idct(lowest, n=n_cosines, norm="ortho"))[..., :n_samples]
    # Each is the real part of a coarse step's phasor times a fine step's.
    frequencies, n_fine = used / (2 * n_cosines), math.isqrt(n_samples)
    first = np.sqrt(np.where(used, 2, 1) / n_cosines) * np.exp(1j * np.pi * frequencies)
    coarse = (lowest[..., used] * first)[..., None, :] * phasors(
        frequencies * n_fine, -(-n_samples // n_fine)
    ).T
    fine = phasors(frequencies, n_fine)
    record = np.concatenate([coarse.real, -coarse.imag], -1) @ np.vstack([fine.real, fine.imag])
    return np.asarray(record).reshape(*lowest.shape[:-1], -1)[..., :n_samples]


def slow_shares(
    cosines: Real,
    band_share: float,
    false_alarms: float,
    allowance: Callable[[Integers], Real | float] = lambda _: 1.0,
) -> Real:
    """DCT shrinkage: of each cosine in the lowest ``band_share``, the share that is not the floor.

    It is a Wiener filter, ``1 - floor / power``, in those bands that noise would not give. The
    floor is the highest of the octaves from that share's top one up to an eighth of all, since a
    signal may have a hole at 0 Hz.

    Args:
        cosines: ``(..., cosine)``, all of them.
        band_share: An eighth at most.
        allowance: For the places of any cosines, a factor by which the floor may be higher.
        false_alarms: The chance, for each width of band, of taking noise for more.

    >>> noisy = np.random.default_rng(0).normal(size=4000) + 30 * (np.arange(4000) == 7)
    >>> np.flatnonzero(slow_shares(noisy, 1 / 8, 1e-4) > 0.9)
    array([6, 7])
    """
    n_all = cosines.shape[-1]
    cosines = cosines[..., : max(n_all // 8, _FLOOR_COSINES) + n_all // 16 + 1].astype(float)
    cosines /= np.sqrt(allowance(np.arange(cosines.shape[-1])))
    halvings = range(4, 2 - round(math.log2(band_share)))
    octaves = [
        cosines[..., n_all >> k : (n_all >> k) + max(n_all >> k, _FLOOR_COSINES)] ** 2
        for k in halvings
    ]
    floor = np.max([median(octave) for octave in octaves], axis=0)[..., None]
    power = cosines[..., : max(int(band_share * n_all), 2)] ** 2
    power /= floor / _MEDIAN_SQUARE + TINY
    kept = np.zeros_like(power)
    chances = np.array([_AT_THE_LOW_END, *[false_alarms / _LOW_BANDS] * (_LOW_BANDS - 1)])
    for width in (1 << doublings for doublings in range(1, power.shape[-1].bit_length() - 2)):
        bands, shares = (
            part[..., : _LOW_BANDS * width].reshape(*part.shape[:-1], _LOW_BANDS, width)
            for part in (power, kept)
        )
        excess = bands.mean(axis=-1)
        found = excess > np.maximum(chdtri(width, chances) / width, _UNEVEN_FLOOR)
        if found.any():
            shares[found] = np.maximum(shares[found], 1 - 1 / excess[found, None])
            bands[found] = 1  # So that a narrow band does not carry a wider one with it.
    return kept


def power_below(signals: Real) -> tuple[Real, Real]:
    """Frequencies, and the share of ``(channel, sample)``'s varying power up to each."""
    n_fft = fft.next_fast_len(max(signals.shape[1], 64), real=True)
    spectra = fft.rfft(signals - signals.mean(axis=1, keepdims=True), n_fft)
    sums = np.cumsum(np.sum(np.abs(spectra) ** 2, axis=0, dtype=float))
    return fft.rfftfreq(n_fft), sums / sums[-1] if sums[-1] else np.ones(len(sums))


def occupied_band(signals: Real, share: float) -> float:
    """The frequency below which this share of the power lies.

    >>> round(occupied_band(np.sin(0.2 * np.pi * np.arange(1000))[None], 0.99), 3)
    0.1
    """
    frequencies, shares = power_below(signals)
    return float(frequencies[np.searchsorted(shares, share)])
