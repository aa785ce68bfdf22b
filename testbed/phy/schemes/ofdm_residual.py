"""The part of a DCO-OFDM frame that holds no data, and what it says about the noise."""

import math
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import chdtri

from drivers.base.arrays import Complex, Real
from testbed.phy.schemes.ofdm_grid import OfdmGrid

_LEAST_NOISE = 1e-10  # Of the signal's power. It keeps a noiseless path's matrices invertible.
_SMOOTHED_VALUES = 32  # The kernel's standard deviation, in values of the residual.
_FALSE_LINES = 1e-3
_LINE_ROUNDS = 3


class OfdmResidual:
    """Its values are the pilots less their best fit, the Nyquist subcarrier, and then DC.

    All are scaled so that white noise has a chip's variance in each.
    """

    def __init__(self, grid: OfdmGrid, n_taps: int) -> None:
        self._grid, self._n_taps = grid, n_taps
        self._n_pilot_values = 2 * len(grid.pilot_cells.blocks)
        self._edges = [0] if grid.n_chips % 2 else [grid.n_chips // 2, 0]

    @property
    def dimensions(self) -> int:
        n_unfitted = self._n_pilot_values - int(self._span.shape[1])
        return n_unfitted + len(self._edges) * self._n_blocks - 1

    @cached_property
    def offset_span(self) -> Real:
        centring = np.eye(self._n_blocks) - 1 / self._n_blocks
        rows = np.linalg.eigh(centring)[1].T[1:]
        n_others = self._n_pilot_values + (len(self._edges) - 1) * self._n_blocks
        return np.pad(rows, ((0, 0), (n_others, 0)))

    def of(self, spectra: Complex) -> Real:
        """``(..., subcarrier, block)`` as ``(..., value)``."""
        edges = [spectra[..., edge, :].real for edge in self._edges]
        edges[-1] = edges[-1] - edges[-1].mean(axis=-1, keepdims=True)
        return np.concatenate([self._unfitted(spectra), *edges], axis=-1)

    def isolate(self, spectra: Complex) -> Complex:
        """The pilots' part alone, in its cells. They cover all frequencies alike."""
        cells, isolated = self._grid.pilot_cells, np.zeros_like(spectra)
        unfitted = self._unfitted(spectra) / math.sqrt(2)
        isolated[..., cells.subcarriers, cells.blocks] = unfitted.view(np.complex128)
        return isolated

    def noise_variance(self, blocks: Real) -> Real:
        """DC stays out while anything else is left, since wander there harms no symbol."""
        values, n_values = self.of(self._grid.to_spectra(blocks)), self.dimensions
        if n_values >= self._n_blocks:
            values, n_values = values[:, : -self._n_blocks], n_values - self._n_blocks + 1
        power = np.var(blocks, axis=(1, 2))
        least = _LEAST_NOISE * np.where(power > 0, power, 1) / self._grid.chip_power
        floored: Real = np.maximum(np.sum(values**2, axis=-1) / n_values, least)
        return floored

    def colour(self, spectra: Complex, noise_variance: Real) -> Real:
        """Each subcarrier's noise over the mean: a smooth floor, and lines that stand out of it."""
        squares = np.mean(self._unfitted(spectra) ** 2 / noise_variance[:, None], axis=0)
        # A trace of the mean keeps a subcarrier without evidence, or without noise, finite.
        energies, counts = self._by_subcarrier(squares), self._free_values
        own = (energies + 1e-3) / (counts + 1e-3)
        width = _SMOOTHED_VALUES / max(float(counts.mean()), _SMOOTHED_VALUES / len(counts))
        floor = np.full(len(counts), np.median(own))
        for _ in range(_LINE_ROUNDS):
            is_line = own > floor * self._by_chance
            kept = gaussian_filter1d(np.stack([energies, counts]) * ~is_line, width)
            floor = (kept[0] + 1e-3 * floor) / (kept[1] + 1e-3)
        return np.where(is_line, own, floor)

    @property
    def _n_blocks(self) -> int:
        return self._grid.n_blocks

    def _unfitted(self, spectra: Complex) -> Real:
        pilots = np.ascontiguousarray(self._grid.pilot_cells.of(spectra), np.complex128)
        values = pilots.view(np.float64).reshape(-1, self._n_pilot_values) * math.sqrt(2)
        values -= (values @ self._span) @ self._span.T
        return values.reshape(*pilots.shape[:-1], -1)

    def _by_subcarrier(self, values: Real) -> Real:
        subcarriers = np.repeat(self._grid.pilot_cells.subcarriers, 2)
        return np.bincount(subcarriers, values, len(self._grid.loading)).astype(float)

    @cached_property
    def _free_values(self) -> Real:
        """How many of each subcarrier's values the fit leaves."""
        return self._by_subcarrier(np.maximum(1 - np.sum(self._span**2, axis=1), 0))

    @cached_property
    def _by_chance(self) -> Real:
        counts = np.maximum(self._free_values, 1)
        return np.asarray(chdtri(counts, _FALSE_LINES) / counts)

    @cached_property
    def _span(self) -> Real:
        """Orthonormal columns: all that real taps can make of the pilots."""
        grid = self._grid
        turns = np.outer(np.arange(self._n_taps), grid.pilot_cells.subcarriers) / grid.n_chips
        responses = grid.pilots[:, None] * np.exp(-2j * np.pi * turns)
        values = responses.view(np.float64).reshape(-1, self._n_pilot_values)
        vectors, strengths, _ = np.linalg.svd(values.T, full_matrices=False)
        span: Real = vectors[:, strengths > 1e-9 * strengths[0]]
        return span
