"""Gray-coded QAM and PAM of unit power: bits to symbols, and back to soft bits."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from drivers.base.arrays import Bits, Complex, Integers, Real, Samples

MODULATIONS = ("bpsk", "qpsk", *(f"{2**bits}qam" for bits in range(3, 17)))
PAM_MODULATIONS = ("ook", "4pam", "8pam", "16pam")
_SIGMAS = 4.0  # A level further off has under 0.04% of the nearest one's likelihood.
_FEW = 0.25  # So small a share of the symbols is picked out, and not worked on among all.

SUREST = 24.0  # Real noise has longer tails than a Gaussian, so no bit is trusted beyond this.
_LEAST_VARIANCE = 1e-12
_LEAST_SOFT = 1e-6  # So that a bit on a boundary keeps its sign.


def modulation_named(spellings: Sequence[str]) -> str:
    """The one name of all LEDs' modulation, or else each LED's between slashes.

    >>> modulation_named(["QAM-64", "4qam"]), modulation_named(["qpsk", "QPSK"])
    ('64qam/qpsk', 'qpsk')
    """
    names, known = [], MODULATIONS + PAM_MODULATIONS
    for spelling in spellings:
        name = re.sub(r"^([pq]am)(\d+)$", r"\2\1", re.sub(r"[-_ ]", "", spelling.lower()))
        names.append({"4qam": "qpsk", "2pam": "ook"}.get(name, name))
    if not names or set(names) - set(known):
        raise ValueError(f"choose from {', '.join(known)}")
    return names[0] if len(set(names)) == 1 else "/".join(names)


@dataclass(frozen=True)
class Constellation:
    """Gray-coded QAM or PAM of unit power, on a rectangular grid.

    A symbol's first bits choose its real part, which gets any odd bit.

    Attributes:
        is_real: It is PAM. All of an error's variance then lies on the real axis, where BPSK's
            has half of it.

    >>> qpsk = Constellation.named("qpsk")
    >>> qpsk.modulate(np.array([0, 1], dtype=np.uint8)) * 2**0.5
    array([-1.+1.j])
    """

    bits_per_symbol: int
    is_real: bool = False

    @classmethod
    def named(cls, modulation: str) -> Self:
        is_real = modulation in PAM_MODULATIONS
        return cls((PAM_MODULATIONS if is_real else MODULATIONS).index(modulation) + 1, is_real)

    def with_bits(self, bits_per_symbol: int) -> "Constellation":
        """A constellation of the same kind, QAM or PAM, without loading."""
        return Constellation(bits_per_symbol, self.is_real)

    @property
    def axis_share(self) -> float:
        """The share of an error's variance that lies on each axis."""
        return 1.0 if self.is_real else 0.5

    @cached_property
    def axis_bits(self) -> tuple[int, int]:
        """The bits on the real and on the imaginary axis."""
        imaginary = 0 if self.is_real else self.bits_per_symbol // 2
        return self.bits_per_symbol - imaginary, imaginary

    @cached_property
    def spacing(self) -> float:
        """The distance between neighbouring points."""
        return math.sqrt(12 / sum(4**n_bits - 1 for n_bits in self.axis_bits))

    @property
    def spacings(self) -> Real | float:
        """Each symbol's ``spacing``."""
        return self.spacing

    @property
    def bit_counts(self) -> Integers:
        """Each symbol's bits."""
        return np.array(self.bits_per_symbol)

    @cached_property
    def level_counts(self) -> Integers:
        """Each symbol's levels on the real and on the imaginary axis."""
        return np.array([1 << n_bits for n_bits in self.axis_bits])

    def levels(self, n_bits: int) -> Real:
        """The values, ascending, of an axis that carries ``n_bits``."""
        n_levels = 1 << n_bits
        return (np.arange(n_levels) - (n_levels - 1) / 2) * self.spacing

    def modulate(self, bits: Bits) -> Complex:
        """One symbol for each ``bits_per_symbol`` bits."""
        places = _place_values(self.bits_per_symbol).astype(np.float32)
        return self._points.take((bits.reshape(-1, self.bits_per_symbol) @ places).astype(np.intp))

    @cached_property
    def _points(self) -> Complex:
        """By their bits, read as a number."""
        real, imaginary = (
            self.levels(n_bits)[np.argsort(np.arange(1 << n_bits) ^ np.arange(1 << n_bits) >> 1)]
            for n_bits in self.axis_bits
        )
        return np.ravel(np.add.outer(real, 1j * imaginary))

    def decide(self, symbols: Complex) -> Complex:
        """The nearest point to each unbiased symbol."""
        points = np.zeros(symbols.shape, complex)
        for axis, values, n_bits in zip(
            (points.real, points.imag), (symbols.real, symbols.imag), self.axis_bits, strict=True
        ):
            if n_bits:
                steps, half = np.floor(values * (1 / self.spacing)), 1 << (n_bits - 1)
                axis[...] = (np.minimum(np.maximum(steps, -half), half - 1) + 0.5) * self.spacing
        return points

    def demodulate(self, symbols: Complex) -> Bits:
        """The bits of the nearest points, in one row."""
        axes = [
            ((index ^ (index >> 1))[:, None] & _place_values(n_bits)) > 0
            for index, n_bits in zip(self._nearest(symbols.ravel()), self.axis_bits, strict=True)
        ]
        return np.concatenate(axes, axis=1).astype(np.uint8).ravel()

    def margins(self, symbols: Complex) -> Real:
        """Each symbol's distance from the nearest boundary between two points."""
        margins: Real = np.full(symbols.shape, np.inf)
        for values, n_bits in zip((symbols.real, symbols.imag), self.axis_bits, strict=True):
            if n_bits:
                steps = np.abs(values * (1 / self.spacing))
                steps -= np.minimum(np.rint(steps), 2 ** (n_bits - 1) - 1)
                np.minimum(margins, np.abs(steps, out=steps), out=margins)
        return margins * self.spacing

    def posterior(self, symbols: Complex, variances: Real) -> tuple[Complex, Real]:
        """The mean and variance of each point, given its value in Gaussian noise."""
        (real, real_left), (imaginary, imaginary_left) = (
            self.posterior_along(axis, values, variances * self.axis_share)
            for axis, values in enumerate((symbols.real, symbols.imag))
        )
        return real + 1j * imaginary, real_left + imaginary_left

    def posterior_along(self, axis: int, values: Real, variances: Real) -> tuple[Real, Real]:
        """The same for the level on the real axis, 0, or on the imaginary one."""
        return _axis_posterior(values, variances, self.spacings, self.level_counts[axis])

    def axis_posterior(self, values: Real, variances: Real, n_bits: int) -> tuple[Real, Real]:
        """The same among ``levels(n_bits)``. Plug-in estimators reach it by their observation."""
        return _axis_posterior(values, variances, self.spacing, np.array(1 << n_bits))

    def _nearest(self, symbols: Complex) -> list[Integers]:
        return [
            np.clip(values / self.spacing + 2**n_bits / 2, 0, 2**n_bits - 1).astype(np.intp)
            for values, n_bits in zip((symbols.real, symbols.imag), self.axis_bits, strict=True)
        ]


def _axis_posterior(
    values: Real, variances: Real, spacings: Real | float, n_levels: Integers
) -> tuple[Real, Real]:
    by_symbol = (-1, np.size(spacings)) if np.ndim(spacings) else (-1,)
    middle, shape = (n_levels - 1) / 2, values.shape
    means, left = _level_posterior(
        values.reshape(by_symbol) / spacings + middle,
        np.broadcast_to(variances, shape).reshape(by_symbol) / spacings**2,
        n_levels,
    )
    return ((means - middle) * spacings).reshape(shape), (left * spacings**2).reshape(shape)


def _level_posterior(places: Real, variances: Real, n_levels: Integers) -> tuple[Real, Real]:
    """The mean and variance of the level, from 0 to ``n_levels - 1``, that was heard at a place."""
    # Single precision serves, since all is counted from the nearest level.
    nearest = np.minimum(np.maximum(np.rint(places), 0), n_levels - 1)
    twice = (2 * (places - nearest)).astype(np.float32)
    sharpness = (-0.5 / np.maximum(variances, _LEAST_VARIANCE)).astype(np.float32)
    rooms = nearest.astype(np.float32), (n_levels - 1 - nearest).astype(np.float32)
    reaches = np.minimum(_SIGMAS * np.sqrt(-0.5 / sharpness) + 0.5, np.maximum(*rooms))
    sums = np.zeros((3, places.size), np.float32)  # Likelihoods times 1, the step, its square.
    sums[0] = 1
    twice, sharpness, below, above, reaches = map(np.ravel, (twice, sharpness, *rooms, reaches))
    some: slice | Integers = slice(None)
    for step in range(1, max(int(np.nanmax(reaches, initial=0)), 1) + 1):
        if step > 1 and np.mean(is_reached := reaches >= step) < _FEW:
            some = np.flatnonzero(is_reached)
        lower, upper = (
            np.exp(
                np.maximum(np.maximum(step + side * twice[some], 0) * (step * sharpness[some]), -60)
            )
            * (room[some] >= step)
            for side, room in ((1, below), (-1, above))
        )
        both = lower + upper
        for total, part in zip(sums, (both, (upper - lower) * step, both * step**2), strict=True):
            total[some] += part
    means, squares = (sums[1:] / sums[0]).reshape(2, *places.shape)
    return nearest + means, np.maximum(squares - means**2, 0).astype(float)


def _place_values(n_bits: int) -> Integers:
    return 1 << np.arange(n_bits - 1, -1, -1)


class LoadedConstellation(Constellation):
    """Bit loading: each symbol of a frame has a constellation of its own.

    Its methods take all the symbols at once, in any shape. One without bits is zero.

    ``bits_per_symbol``, ``spacing`` and ``levels`` are those of the nominal constellation.

    >>> loaded = LoadedConstellation(Constellation(2), np.array([1, 0, 2]))
    >>> loaded.modulate(np.array([0, 1, 1], dtype=np.uint8)).round(2)
    array([-1.  +0.j  ,  0.  +0.j  ,  0.71+0.71j])
    """

    def __init__(self, nominal: Constellation, bit_counts: Integers) -> None:
        super().__init__(nominal.bits_per_symbol, nominal.is_real)
        self._counts = counts = bit_counts.ravel()
        self._parts = [
            (np.flatnonzero(counts == count), nominal.with_bits(count))
            for count in np.unique(counts[counts > 0]).tolist()
        ]
        self._starts = np.cumsum(counts) - counts

    @property
    def parts(self) -> Sequence[tuple[Integers, Constellation]]:
        return self._parts

    @cached_property
    def spacings(self) -> Real:
        """A symbol without bits has 1."""
        spacings = np.ones(self.n_symbols)
        for places, part in self.parts:
            spacings[places] = part.spacing
        return spacings

    @cached_property
    def level_counts(self) -> Integers:
        imaginary = self._counts // 2 * (not self.is_real)
        return 1 << np.stack([self._counts - imaginary, imaginary])

    @property
    def bit_counts(self) -> Integers:
        return self._counts

    @property
    def n_symbols(self) -> int:
        return len(self._counts)

    @property
    def n_bits(self) -> int:
        return int(self._counts.sum())

    def bit_places(self, symbols: Integers, part: Constellation) -> Integers:
        """Where the bits of one part's symbols stand among all the bits."""
        return (self._starts[symbols, None] + np.arange(part.bits_per_symbol)).ravel()

    def modulate(self, bits: Bits) -> Complex:
        symbols = np.zeros(len(self._counts), complex)
        for places, part in self.parts:
            symbols[places] = part.modulate(bits[self.bit_places(places, part)])
        return symbols

    def demodulate(self, symbols: Complex) -> Bits:
        bits = np.empty(self.n_bits, np.uint8)
        for places, part in self.parts:
            bits[self.bit_places(places, part)] = part.demodulate(symbols.take(places))
        return bits

    def decide(self, symbols: Complex) -> Complex:
        frames = symbols.reshape(-1, self.n_symbols)
        points = np.zeros(frames.shape, complex)
        for places, part in self.parts:
            points[:, places] = part.decide(frames.take(places, axis=1))
        return points.reshape(symbols.shape)

    def margins(self, symbols: Complex) -> Real:
        frames = symbols.reshape(-1, self.n_symbols)
        margins: Real = np.full(frames.shape, np.inf)
        for places, part in self.parts:
            margins[:, places] = part.margins(frames.take(places, axis=1))
        return margins.reshape(symbols.shape)


def soft_bits(constellation: Constellation, symbols: Complex, variances: Real) -> Samples:
    """Each bit's ``log(P(0) / P(1))`` by the max-log rule, in the order of ``modulate``.

    Folding a Gray-coded axis at its middle gives the axis of the remaining bits. So each bit is
    the first of some axis, where the nearest level of the other sign is always the innermost.

    >>> soft_bits(Constellation.named("bpsk"), np.array([-0.5 + 0j]), np.array([1.0]))
    array([2.], dtype=float32)
    """
    if isinstance(constellation, LoadedConstellation):
        joined = np.empty(constellation.n_bits, np.float32)
        for places, part in constellation.parts:
            own = soft_bits(part, symbols.take(places), variances.take(places))
            joined[constellation.bit_places(places, part)] = own
        return joined
    doubled = 2 * constellation.axis_share * np.maximum(variances, _LEAST_VARIANCE).ravel()
    weights = (constellation.spacing**2 / doubled).astype(np.float32)
    soft = np.empty((constellation.bits_per_symbol, symbols.size), np.float32)
    levels = iter(soft)
    for values, n_bits in zip((symbols.real, symbols.imag), constellation.axis_bits, strict=True):
        # The levels are the odd numbers.
        place = (values.ravel() * (2 / constellation.spacing)).astype(np.float32)
        for bits_left in range(n_bits, 0, -1):
            n_positive, distance = 1 << (bits_left - 1), np.abs(place)
            nearest = np.minimum(np.floor(distance / 2), n_positive - 1)
            magnitudes = (nearest + 1) * (distance - nearest) * weights
            magnitudes = np.minimum(np.maximum(magnitudes, _LEAST_SOFT), SUREST)
            np.copysign(magnitudes, -place, out=next(levels))
            place = n_positive - distance
    soft[np.isnan(soft)] = 0
    return soft.T.ravel()


def soft_symbols(constellation: Constellation, soft: Samples) -> tuple[Complex, Real]:
    """The way back: each symbol's mean and variance, if its bits are independent.

    >>> soft_symbols(Constellation.named("bpsk"), np.array([0.0, -40.0]))
    (array([0.+0.j, 1.+0.j]), array([1., 0.]))
    """
    if isinstance(constellation, LoadedConstellation):
        means, left = np.zeros(constellation.n_symbols, complex), np.zeros(constellation.n_symbols)
        for places, part in constellation.parts:
            means[places], left[places] = soft_symbols(
                part, soft[constellation.bit_places(places, part)]
            )
        return means, left
    signs = -np.tanh(soft.reshape(-1, constellation.bits_per_symbol).T / 2, dtype=float)
    axes = []
    for axis in np.split(signs, constellation.axis_bits[:1]):
        mean = variance = np.zeros(signs.shape[1])
        for n_unfolded, sign in enumerate(axis[::-1]):
            distance = (1 << n_unfolded) - mean
            mean, variance = sign * distance, variance + (1 - sign**2) * distance**2
        axes.append((mean, variance))
    (real, real_left), (imaginary, imaginary_left) = axes
    unit = constellation.spacing / 2
    return (real + 1j * imaginary) * unit, (real_left + imaginary_left) * unit**2
