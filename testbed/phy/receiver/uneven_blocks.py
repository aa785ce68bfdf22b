"""OFDM blocks that are noisier than the others, as when the light dips or one peak is clipped deep.

Each shows by how well its symbols gather on their levels: ``exp(-k v)`` for an error variance v.
That corrects the equaliser's variances, which are the same in all blocks.

A deep clip can move every symbol of high-order QAM by over half the distance between two points.
The decisions then show nothing of it, so no round finds it. But it lies at one of the block's
highest peaks, and its depth is the one at which the symbols gather again.
"""

import numpy as np
from scipy import fft

from drivers.base.arrays import Complex, Real
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.schemes.blocks import BlockScheme
from testbed.phy.schemes.ofdm import Ofdm

_UNEVEN_SIGMAS, _SHARP_SIGMAS = 3.0, 4.5  # Of a block's gathering by chance.
_GATHERING_RANGE = (0.005, 0.999)
_SPOILT = 0.5  # Of the gathering in the frame's other blocks.
_OVERSAMPLING = 8
_PLACES = 16  # The highest samples. They lie on a few peaks.
_DEPTHS = np.arange(0.3, 3, 0.15)  # As the shift of a typical symbol, in distances between points.


def by_block(symbols: SoftSymbols, scheme: BlockScheme, *, seeks_clips: bool) -> SoftSymbols:
    """``(frame, led, symbol)``. Each LED's worst block in a frame is searched for a clip."""
    if not isinstance(scheme, Ofdm) or scheme.is_spread or scheme.is_unipolar:
        return symbols
    blocks, n_blocks = scheme.data_cells.blocks, scheme.frame.n_doppler
    is_sent = scheme.amplitudes > 0

    def sums(cells: Real) -> Real:
        rows = [np.bincount(blocks, row, n_blocks) for row in cells.reshape(-1, len(blocks))]
        return np.reshape(rows, (*cells.shape[:-1], n_blocks))

    spacings = np.resize(scheme.constellation.spacings, is_sent.shape)
    counts = sums(is_sent * 1.0)
    sigmas = 0.5 / np.sqrt(counts + 1e-9)
    gatherings = sums(_gathering(symbols.values / spacings) * is_sent) / np.maximum(counts, 1)
    usual = np.median(gatherings, axis=-1, keepdims=True)
    is_uneven = np.abs(gatherings - usual) > _UNEVEN_SIGMAS * sigmas
    is_uneven &= usual > _SHARP_SIGMAS * sigmas
    if not is_uneven.any():
        return symbols

    values = symbols.values.copy()
    for frame, led in np.argwhere(is_uneven.any(axis=-1) & seeks_clips):
        block = np.argmin(np.where(is_uneven[frame, led], gatherings[frame, led], np.inf))
        if gatherings[frame, led, block] < (least := _SPOILT * usual[frame, led, 0]):
            own = np.flatnonzero((blocks == block) & is_sent[led])
            shifts = _impulses(scheme.to_blocks(values[frame])[led, :, block])
            shifts = shifts[:, scheme.data_cells.subcarriers[own]] / scheme.amplitudes[led, own]
            found, gathering = _best_of(values[frame, led, own], shifts, spacings[led, own])
            if gathering > max(least, _SHARP_SIGMAS * sigmas[led, block]):
                values[frame, led, own], gatherings[frame, led, block] = found, gathering
    own_noise, usual_noise = (np.log(each.clip(*_GATHERING_RANGE)) for each in (gatherings, usual))
    factors = np.where(is_uneven, own_noise / usual_noise, 1)
    return SoftSymbols(values, symbols.variances * factors[..., blocks])


def _best_of(values: Complex, shifts: Complex, spacings: Real) -> tuple[Complex, float]:
    """One block's symbols, moved by the shift and depth at which they gather best."""
    steps = shifts / spacings
    steps = np.concatenate(_DEPTHS[:, None, None] * (steps / np.median(np.abs(steps))))
    tried = values / spacings + steps
    gatherings = _gathering(tried).mean(axis=1)
    return tried[np.argmax(gatherings)] * spacings, float(gatherings.max())


def _gathering(symbols: Complex) -> Real:
    """Of points that lie 1 apart: both axes' mean of a cosine that is 1 on every level."""
    cosines = np.cos(symbols.astype(np.complex64, "C").view(np.float32) * np.float32(2 * np.pi))
    return np.asarray((cosines[..., ::2] + cosines[..., 1::2]) * -0.5)


def _impulses(block: Real) -> Complex:
    """``(place, subcarrier)``: an impulse that would raise each of the block's highest samples."""
    spectrum = fft.rfft(block)
    fine = fft.irfft(spectrum, _OVERSAMPLING * len(block))
    places = np.argpartition(-np.abs(fine), _PLACES)[:_PLACES, None]
    turns = places * np.arange(len(spectrum)) / len(fine)
    return np.asarray(np.sign(fine[places]) * np.exp(-2j * np.pi * turns))
