"""Gray-coded QAM of unit power, from BPSK to 4096-QAM."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from drivers.base.arrays import Bits, Complex, Integers, Real

MODULATIONS = ("bpsk", "qpsk", *(f"{2**bits}qam" for bits in range(3, 13)))
_SIGMAS = 4.0


@dataclass(frozen=True)
class Constellation:
    """A rectangular grid. A symbol's first bits choose its real part, which gets any odd bit.

    >>> qpsk = Constellation.named("qpsk")
    >>> qpsk.modulate(np.array([0, 1], dtype=np.uint8)) * 2**0.5
    array([-1.+1.j])
    """

    bits_per_symbol: int

    @classmethod
    def named(cls, modulation: str) -> Self:
        return cls(MODULATIONS.index(modulation) + 1)

    @property
    def axis_bits(self) -> tuple[int, int]:
        """The bits on the real and on the imaginary axis."""
        return (self.bits_per_symbol + 1) // 2, self.bits_per_symbol // 2

    @property
    def spacing(self) -> float:
        """The distance between neighbouring points."""
        return math.sqrt(12 / sum(4**n_bits - 1 for n_bits in self.axis_bits))

    def levels(self, n_bits: int) -> Real:
        """The values, ascending, of an axis that carries ``n_bits``."""
        n_levels = 1 << n_bits
        return (np.arange(n_levels) - (n_levels - 1) / 2) * self.spacing

    def modulate(self, bits: Bits) -> Complex:
        """One symbol for each ``bits_per_symbol`` bits."""
        groups = np.split(bits.reshape(-1, self.bits_per_symbol), self.axis_bits[:1], axis=1)
        real, imaginary = (
            self.levels(n_bits)[np.bitwise_xor.accumulate(group, axis=1) @ _place_values(n_bits)]
            for group, n_bits in zip(groups, self.axis_bits, strict=True)
        )
        return real + 1j * imaginary

    def decide(self, symbols: Complex) -> Complex:
        """The nearest point to each unbiased symbol."""
        real, imaginary = (
            self.levels(n_bits)[index]
            for index, n_bits in zip(self._nearest(symbols), self.axis_bits, strict=True)
        )
        return real + 1j * imaginary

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
                steps, outermost = values / self.spacing, 2 ** (n_bits - 1) - 1
                margins = np.minimum(
                    margins, np.abs(steps - np.clip(steps.round(), -outermost, outermost))
                )
        return margins * self.spacing

    def posterior(self, symbols: Complex, variances: Real) -> tuple[Complex, Real]:
        """The mean and variance of each point, given its value in Gaussian noise."""
        (real, real_left), (imaginary, imaginary_left) = (
            self.axis_posterior(values, variances / 2, n_bits)
            for values, n_bits in zip((symbols.real, symbols.imag), self.axis_bits, strict=True)
        )
        return real + 1j * imaginary, real_left + imaginary_left

    def axis_posterior(self, values: Real, variances: Real, n_bits: int) -> tuple[Real, Real]:
        """The mean and variance of one axis's level, given its value in Gaussian noise."""
        n_levels = 1 << n_bits
        reach = math.ceil(_SIGMAS * math.sqrt(np.max(variances)) / self.spacing + 1e-9)
        width = min(2 * reach, n_levels)  # Levels beyond those have no say.
        place = values / self.spacing + (n_levels - 1) / 2
        lowest = np.clip(np.floor(place) - reach + 1, 0, n_levels - width)
        steps = np.arange(width, dtype=float)
        distances = np.square(place - lowest - steps.reshape(-1, *[1] * values.ndim))
        distances -= distances.min(axis=0)
        distances *= self.spacing**2 / (-2 * variances)
        odds = np.exp(np.maximum(distances, -60, out=distances), out=distances)
        total, first, second = np.tensordot(np.vander(steps, 3, True).T, odds, 1)
        means = first / total
        spread = np.maximum(second / total - means**2, 0)
        return (lowest + means - (n_levels - 1) / 2) * self.spacing, spread * self.spacing**2

    def _nearest(self, symbols: Complex) -> list[Integers]:
        return [
            np.clip(values / self.spacing + 2**n_bits / 2, 0, 2**n_bits - 1).astype(np.intp)
            for values, n_bits in zip((symbols.real, symbols.imag), self.axis_bits, strict=True)
        ]


def _place_values(n_bits: int) -> Integers:
    return 1 << np.arange(n_bits - 1, -1, -1)
