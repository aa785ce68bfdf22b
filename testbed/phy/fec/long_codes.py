"""Long irregular repeat-accumulate LDPC codes, of any rate and length.

This file defines a format on the air, and a test pins its bits. So it uses whole numbers alone.

A word of w bits has about ``max((1 - R) w, 5 √w)`` parity bits, in a base matrix of 24 to 31 rows
with 802.11's parity part. Draws from the sequence ``long code`` break ties.
"""

import itertools
import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from drivers.base.arrays import Integers
from testbed.phy.fec.ldpc import with_parity
from testbed.phy.sequences import fixed_bits

LONGEST_WORD_BITS = 1 << 16
_ROWS = range(24, 32)
HEAVIEST = 12  # By EXIT charts, heavier columns gain under 0.003 of NGMI for 15% more work.
_PARITY_PER_ROOT = 5  # Fewer checks than 5 √n leave too few pairs of them to avoid 4-cycles.


def long_sizes(per_mille: int, n_bits: int) -> tuple[int, int, int, int]:
    """A frame's words, the bits of each, and their base matrix's rows and lift.

    >>> long_sizes(900, 100_000)
    (2, 50000, 25, 200)
    """
    shortest = (1000 * _PARITY_PER_ROOT) ** 2 // (1000 - per_mille) ** 2
    count = max(min(-(-n_bits // LONGEST_WORD_BITS), n_bits // shortest), 1)
    word_bits = n_bits // count
    n_parity = max(
        word_bits * (1000 - per_mille) // 1000, math.isqrt(_PARITY_PER_ROOT**2 * word_bits)
    )
    n_rows = min(_ROWS, key=lambda rows: n_parity % rows)
    return count, word_bits, n_rows, n_parity // n_rows


def column_degrees(word_bits: int, n_rows: int, lift: int) -> list[int]:
    """Of the message's columns: some heavy for the threshold, and the rest as light as is safe.

    >>> column_degrees(36_000, 24, 1000)
    [12, 12, 12, 12, 3, 3, 3, 3, 3, 3, 3, 3]
    """
    n_parity = n_rows * lift
    n_columns = -(-word_bits // lift) - n_rows
    n_heavy = (n_columns * (15 * word_bits + 28 * n_parity) + 50 * word_bits) // (100 * word_bits)
    # Four bits of degree 3 can make a codeword, and about 54 n⁴ / m⁶ such sets do.
    n_light = min(n_columns - n_heavy, math.isqrt(n_parity**3) // (4 * lift))
    rest = [4] * (n_columns - n_heavy - n_light) + [3] * n_light
    spare_pairs = n_parity**2 // (4 * lift) - sum(degree * (degree - 1) for degree in rest)
    fitting = (d for d in range(HEAVIEST, 4, -1) if n_heavy * d * (d - 1) <= spare_pairs)
    return [next(fitting, 4)] * n_heavy + rest


@lru_cache(maxsize=32)
def long_matrix(word_bits: int, n_rows: int, lift: int) -> Integers:
    """Progressive edge growth: each block goes to the emptiest row, with its cheapest shift."""
    degrees = column_degrees(word_bits, n_rows, lift)
    base = with_parity(np.full((n_rows, len(degrees)), -1))
    graph = _Graph(n_rows, lift)
    for column in base.T[len(degrees) :]:
        graph.add(column)
    draws = np.packbits(fixed_bits("long code", 32 * base.size)).view(">u4").astype(np.int64)
    for column, degree, own in zip(base.T, degrees, draws.reshape(-1, n_rows), strict=False):
        for _ in range(degree):
            for row in np.lexsort((own, graph.row_degrees)):
                if column[row] < 0 and len(shifts := graph.best_shifts(column, row, degree)):
                    column[row] = shifts[own[row] % len(shifts)]
                    break
        graph.add(column)
    return base


class _Graph:
    """The paths between checks, as ``(row, other row, difference of the shifts)``.

    A new column closes a cycle with each path that has the difference of its own two shifts. Short
    cycles through bits of degree 2 and 3 make the trapping sets and the light codewords.
    """

    def __init__(self, n_rows: int, lift: int) -> None:
        self.row_degrees, self._lift = np.zeros(n_rows, np.int64), lift
        self._is_joined = np.zeros((n_rows, n_rows, lift), bool)  # By any one bit.
        self._light = np.zeros((n_rows, n_rows, lift), np.int64)  # By one of degree 3.
        self._near = np.zeros_like(self._light)  # By that and the accumulator's bits, weighted.
        steps = np.abs(np.arange(n_rows) - np.arange(n_rows)[:, None])
        self._along = 3 ** (4 - np.minimum(steps, 4))  # Each step along the accumulator is a third.

    def add(self, column: Integers) -> None:
        rows = np.flatnonzero(column >= 0)
        self.row_degrees[rows] += 1
        self._is_joined[rows[:, None], rows, (column[rows] - column[rows, None]) % self._lift] = 1
        if len(rows) == 3:
            for start, end in itertools.permutations(rows, 2):
                difference = (column[end] - column[start]) % self._lift
                self._light[start, end, difference] += 1
                self._near[..., difference] += np.outer(self._along[start], self._along[end])

    def best_shifts(self, column: Integers, row: int, degree: int) -> Integers:
        """Those of a further block in that row which close no 4-cycle and cost the least."""
        placed = np.flatnonzero(column >= 0)
        differences = (np.arange(self._lift) - column[placed, None]) % self._lift
        free = np.flatnonzero(~self._is_joined[placed[:, None], row, differences].any(axis=0))
        if degree > 4 or not len(free):
            return free
        costs = np.zeros(len(free), np.int64)
        for start, own in zip(placed.tolist(), differences[:, free], strict=True):
            costs += self._costs(start, row, degree)[own]
        best: Integers = free[costs == costs.min()]
        return best

    def _costs(self, start: int, end: int, degree: int) -> Integers:
        """For each difference, the weighted paths through no, one and two bits of degree 3."""
        costs: Integers = 27 * self._near[start, end]
        costs[0] += 1 << 40
        if degree == 3:
            first = 2 * self._light[start] + self._light[max(start - 1, 0) : start + 2].sum(axis=0)
            middles, gone = np.nonzero(first)
            turned = sliding_window_view(np.tile(self._near[:, end], 2), self._lift, axis=1)
            costs += first[middles, gone] @ turned[middles, self._lift - gone]
        return costs
