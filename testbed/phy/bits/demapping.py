"""From soft symbols to soft bits."""

import numpy as np

from drivers.base.arrays import Complex, Real, Samples
from testbed.phy.bits.loaded_qam import LoadedConstellation
from testbed.phy.bits.qam import Constellation

SUREST = 24.0  # Real noise has longer tails than a Gaussian, so no bit is trusted beyond this.
_LEAST_VARIANCE = 1e-12
_LEAST_SOFT = 1e-6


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
    weights = constellation.spacing**2 / np.maximum(variances, _LEAST_VARIANCE).ravel()
    soft = np.empty((constellation.bits_per_symbol, symbols.size))
    levels = iter(soft)
    for values, n_bits in zip((symbols.real, symbols.imag), constellation.axis_bits, strict=True):
        place = values.ravel() * (2 / constellation.spacing)  # The levels are the odd numbers.
        for bits_left in range(n_bits, 0, -1):
            n_positive, distance = 1 << (bits_left - 1), np.abs(place)
            nearest = np.minimum(np.floor(distance / 2), n_positive - 1)
            sureness = np.clip((nearest + 1) * (distance - nearest) * weights, _LEAST_SOFT, SUREST)
            np.copysign(sureness, -place, out=next(levels))
            place = n_positive - distance
    return np.nan_to_num(soft.T.astype(np.float32, order="C"), copy=False).ravel()
