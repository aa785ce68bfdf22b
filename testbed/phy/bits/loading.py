"""Bit and power loading: a given number of bits at the widest margin (Levin and Campello)."""

import numpy as np

from drivers.base.arrays import Integers, Real
from testbed.phy.bits.qam import MODULATIONS, Constellation


def best_loading(noise: Real, n_cells: Integers, n_bits: int) -> tuple[Integers, Real]:
    """Each subcarrier's bits, and the power that gives all the same distance between points.

    No further bit is cheaper than the one before it, so taking the cheapest first is optimal.

    Args:
        noise: Each subcarrier's error variance at unit power.
        n_cells: How many symbols each carries.
        n_bits: The least that all of them must carry together.

    Returns:
        The bits, and powers whose mean over all cells is 1.

    >>> best_loading(np.array([0.01, 0.04, 1.0]), np.array([1, 1, 1]), 6)
    (array([4, 2, 0]), array([1.66666667, 1.33333333, 0.        ]))
    """
    orders = range(1, len(MODULATIONS) + 1)
    energies = np.array([0, *(Constellation(bits).spacing ** -2 for bits in orders)])
    cheapest_first = np.argsort(np.outer(noise, np.diff(energies)), axis=None, kind="stable")
    subcarriers = cheapest_first // len(orders)
    n_steps = np.searchsorted(np.cumsum(n_cells[subcarriers]), n_bits) + 1
    bits = np.bincount(subcarriers[:n_steps], minlength=len(noise))
    powers = energies[bits] * noise
    return bits, powers / np.average(powers, weights=n_cells)
