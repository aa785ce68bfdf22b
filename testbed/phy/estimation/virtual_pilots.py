"""Soft decisions made fit to serve as pilots.

A soft decision shares the noise that it would be compared with, and so confirms itself. Taking
away the part that follows that noise linearly (Stein's lemma) leaves an honest stand-in: close to
the symbol where decisions are sure, and close to nothing where they are guesses.
"""

import numpy as np

from drivers.base.arrays import Complex, Integers, Real
from testbed.phy.bits.loaded_qam import parts_of
from testbed.phy.bits.qam import Constellation


def virtual_pilots(
    values: Complex, variances: Real, constellation: Constellation
) -> tuple[Complex, Real]:
    """From unbiased ``(led, delay, column)`` of unit power and their errors' variances.

    Returns:
        The stand-ins, and for each the power of the symbol that it leaves unexplained.
    """
    groups = _groups(variances)
    stand_ins, unexplained = np.zeros(values.shape, complex), np.zeros(values.shape)
    for places, part in parts_of(constellation, values.size):
        own = _of_one_kind(values.take(places), variances.take(places), groups.take(places), part)
        stand_ins.flat[places], unexplained.flat[places] = own
    return stand_ins, unexplained


def _of_one_kind(
    values: Complex, variances: Real, groups: Integers, constellation: Constellation
) -> tuple[Complex, Real]:
    sizes = np.maximum(np.bincount(groups), 1)

    def among_its_like(samples: Real) -> Real:
        means: Real = np.bincount(groups, samples) / sizes
        return means[groups]

    noise = variances / 2 + 1e-12
    if constellation.bits_per_symbol == 1:  # BPSK's echoes and crosstalk fall on the real axis.
        noise = np.maximum(noise, variances - among_its_like(values.imag**2))
    axes, unexplained = [], np.zeros(values.shape)
    for value, n_bits in zip((values.real, values.imag), constellation.axis_bits, strict=True):
        mean, variance = constellation.axis_posterior(value, noise, n_bits)
        honest = mean - among_its_like(variance / noise) * value
        honest *= np.maximum(among_its_like(mean * honest), 0) / (
            among_its_like(honest**2) + 1e-300
        )
        axes.append(honest)
        unexplained += among_its_like((mean - honest) ** 2 + variance)
    return axes[0] + 1j * axes[1], unexplained


def _groups(variances: Real) -> Integers:
    """Symbols of one LED whose variances lie within 3 dB. A window makes several such groups."""
    octaves = np.log2(variances + 1e-12)
    octaves = (octaves - octaves.min(axis=(1, 2), keepdims=True)).astype(np.intp)
    groups: Integers = octaves * len(variances) + np.arange(len(variances))[:, None, None]
    return groups
