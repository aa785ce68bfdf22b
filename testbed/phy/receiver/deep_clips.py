"""The one deep clip that spoils an OFDM block of high-order QAM.

It moves every symbol of the block by more than half the distance between two points. The decisions
then show nothing of it, so no round finds it. But it lies at one of the block's highest peaks, and
its depth is the one at which the symbols gather on their levels again.
"""

import math

import numpy as np
from scipy import fft

from drivers.base.arrays import Complex, Real
from testbed.phy.schemes.blocks import BlockScheme
from testbed.phy.schemes.ofdm import Ofdm

_SIGMAS = 4.5  # Of a block's gathering by chance.
_SPOILT = 0.5  # Of the gathering in the frame's other blocks.
_OVERSAMPLING = 8
_PLACES = 16  # The highest samples. They lie on a few peaks.
_DEPTHS = np.arange(0.3, 3, 0.15)  # As the shift of a typical symbol, in distances between points.


def without_deep_clips(symbols: Complex, scheme: BlockScheme) -> Complex:
    """``(frame, led, symbol)``."""
    if not isinstance(scheme, Ofdm) or scheme.is_spread or scheme.is_unipolar:
        return symbols
    cells, n_blocks, is_sent = scheme.data_cells, scheme.frame.n_doppler, scheme.amplitudes > 0
    spacings = np.resize(scheme.constellation.spacings, is_sent.shape)
    rows = (_gathering(symbols / spacings) * is_sent).reshape(-1, len(cells.blocks))
    sums = np.array([np.bincount(cells.blocks, row, n_blocks) for row in rows])
    usual = np.median(sums, axis=1, keepdims=True)
    by_chance = _SIGMAS * math.sqrt(len(cells.blocks) / n_blocks)
    is_spoilt = (sums < _SPOILT * usual) & (usual > by_chance)
    if not is_spoilt.any():
        return symbols

    symbols, blocks = symbols.copy(), scheme.to_blocks(symbols)
    for row, block in np.argwhere(is_spoilt):
        frame, led = divmod(row, len(is_sent))
        if not len(own := np.flatnonzero((cells.blocks == block) & is_sent[led])):
            continue
        shifts = _impulses(blocks[frame, led, :, block])[:, cells.subcarriers[own]]
        shifts /= scheme.amplitudes[led, own] * spacings[led, own]
        shifts = np.concatenate(_DEPTHS[:, None, None] * shifts / np.median(np.abs(shifts)))
        tried = symbols[frame, led, own] / spacings[led, own] + shifts
        gatherings = _gathering(tried).sum(axis=1)
        if gatherings.max() > max(_SPOILT * usual[row, 0], by_chance):
            symbols[frame, led, own] = tried[np.argmax(gatherings)] * spacings[led, own]
    return symbols


def _gathering(symbols: Complex) -> Real:
    """Of points that lie 1 apart: a cosine on each axis, which peaks on every level."""
    cosines = np.cos(symbols.astype(np.complex64, "C").view(np.float32) * np.float32(2 * np.pi))
    return np.asarray(-cosines[..., ::2] - cosines[..., 1::2])


def _impulses(block: Real) -> Complex:
    """``(place, subcarrier)``: an impulse that would raise each of the block's highest samples."""
    spectrum = fft.rfft(block)
    fine = fft.irfft(spectrum, _OVERSAMPLING * len(block))
    places = np.argpartition(-np.abs(fine), _PLACES)[:_PLACES, None]
    turns = places * np.arange(len(spectrum)) / len(fine)
    return np.asarray(np.sign(fine[places]) * np.exp(-2j * np.pi * turns))
