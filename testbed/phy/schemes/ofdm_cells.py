"""Which cells of a DCO-OFDM frame carry pilots. A cell is one subcarrier of one block."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Integers

_GOLDEN_STEP, _TURN = 987, 1597  # Fibonacci numbers: an even scatter, without any rounding.


def subcarrier_count(n_chips: int) -> int:
    """Those between DC and half the chip rate.

    >>> subcarrier_count(64), subcarrier_count(65)
    (31, 32)
    """
    return (n_chips - 1) // 2


@lru_cache(maxsize=8)
def pilot_cells(n_subcarriers: int, n_blocks: int, n_data_cells: int) -> NDArray[np.bool_]:
    """``(subcarrier, block)``: all that the data leave, spread evenly over both axes.

    >>> pilot_cells(3, 6, 12).astype(int)
    array([[1, 0, 0, 1, 0, 0],
           [0, 1, 0, 0, 1, 0],
           [1, 0, 0, 1, 0, 0]])
    """
    n_pilots = n_subcarriers * n_blocks - n_data_cells
    counts = np.diff(-(-np.arange(n_subcarriers + 1) * n_pilots // n_subcarriers))
    rows, turns = np.nonzero(np.arange(n_blocks) < counts[:, None])
    places = turns * _TURN + rows * _GOLDEN_STEP % _TURN
    cells = np.zeros((n_subcarriers, n_blocks), bool)
    cells[rows, places * n_blocks // (counts[rows] * _TURN)] = True
    cells.flags.writeable = False
    return cells


def data_counts(n_subcarriers: int, n_blocks: int, n_data_cells: int) -> Integers:
    """How many data cells each subcarrier has."""
    counts: Integers = n_blocks - pilot_cells(n_subcarriers, n_blocks, n_data_cells).sum(axis=1)
    return counts
