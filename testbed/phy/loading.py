"""Bit and power loading: sharing a number of bits out among subcarriers by their noise."""

import numpy as np

from drivers.base.arrays import Integers, Real
from testbed.phy.constellations import MODULATIONS, Constellation


def best_loading(noise: Real, n_cells: Integers, n_bits: int) -> tuple[Integers, Real]:
    """Each subcarrier's bits, and the power that gives all the same distance between points.

    No further bit is cheaper than the one before it, so taking the cheapest first is optimal.
    Each LED has its own power, so the next bit goes to the one that has then spent the least.

    Args:
        noise: The error variance at unit power, ``(subcarrier)`` or ``(led, subcarrier)``.
        n_cells: How many symbols each carries.
        n_bits: The least that all of them must carry together.

    Returns:
        The bits, and powers whose mean over each LED's cells is 1.

    >>> best_loading(np.array([0.01, 0.04, 1.0]), np.array([1, 1, 1]), 6)
    (array([4, 2, 0]), array([1.66666667, 1.33333333, 0.        ]))
    """
    orders = range(1, len(MODULATIONS) + 1)
    energies = np.array([0, *(Constellation(bits).spacing ** -2 for bits in orders)])
    rows = np.atleast_2d(noise)
    costs = (rows[..., None] * np.diff(energies)).reshape(len(rows), -1)
    cheapest_first = np.argsort(costs, axis=1, kind="stable")
    subcarriers = cheapest_first // len(orders)
    spent = np.cumsum(np.take_along_axis(costs, cheapest_first, 1) * n_cells[subcarriers], axis=1)
    spent[:, 0] = 0  # No LED is left without a bit.
    places = subcarriers + len(n_cells) * np.arange(len(rows))[:, None]
    places = places.take(np.argsort(spent, axis=None, kind="stable"))
    n_steps = int(np.searchsorted(np.cumsum(n_cells[places % len(n_cells)]), n_bits)) + 1
    bits = np.bincount(places[: max(n_steps, len(rows))], minlength=noise.size).reshape(noise.shape)
    powers = energies[bits] * noise
    return bits, powers / np.average(powers, axis=-1, weights=n_cells, keepdims=True)
