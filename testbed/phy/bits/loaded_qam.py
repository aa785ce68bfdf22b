"""QAM whose order differs from symbol to symbol, as bit loading needs it."""

from collections.abc import Sequence

import numpy as np

from drivers.base.arrays import Bits, Complex, Integers, Real
from testbed.phy.bits.qam import Constellation


class LoadedConstellation(Constellation):
    """Its methods take all the symbols at once, in any shape. One without bits is zero.

    ``bits_per_symbol``, ``spacing`` and ``levels`` are those of the nominal constellation.

    >>> loaded = LoadedConstellation(Constellation(2), np.array([1, 0, 2]))
    >>> loaded.modulate(np.array([0, 1, 1], dtype=np.uint8)).round(2)
    array([-1.  +0.j  ,  0.  +0.j  ,  0.71+0.71j])
    """

    def __init__(self, nominal: Constellation, bit_counts: Integers) -> None:
        super().__init__(nominal.bits_per_symbol)
        self._counts = counts = bit_counts.ravel()
        self._parts = [
            (np.flatnonzero(counts == count), Constellation(count))
            for count in np.unique(counts[counts > 0]).tolist()
        ]
        self._starts = np.cumsum(counts) - counts

    @property
    def parts(self) -> Sequence[tuple[Integers, Constellation]]:
        return self._parts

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
        points = np.zeros(symbols.shape, complex)
        for places, part in self.parts:
            points.put(places, part.decide(symbols.take(places)))
        return points

    def margins(self, symbols: Complex) -> Real:
        margins: Real = np.full(symbols.shape, np.inf)
        for places, part in self.parts:
            margins.put(places, part.margins(symbols.take(places)))
        return margins

    def posterior(self, symbols: Complex, variances: Real) -> tuple[Complex, Real]:
        means, left = np.zeros(symbols.shape, complex), np.zeros(symbols.shape)
        variances = np.broadcast_to(variances, symbols.shape).ravel()
        for places, part in self.parts:
            own_means, own_left = part.posterior(symbols.take(places), variances[places])
            means.put(places, own_means)
            left.put(places, own_left)
        return means, left


def parts_of(
    constellation: Constellation, n_symbols: int
) -> Sequence[tuple[Integers, Constellation]]:
    """Each plain constellation, with its places among the flattened symbols."""
    if isinstance(constellation, LoadedConstellation):
        return constellation.parts
    return [(np.arange(n_symbols), constellation)]
