"""OFDM blocks that are noisier than the others, as when the light dips or one peak is clipped deep.

Each shows by the resultant of its symbols' level phases. That corrects the equaliser's variances,
which are the same in all blocks. It serves one LED alone, since under crosstalk EP pulls wrong
decisions onto the levels too.

A deep clip can move every symbol of high-order QAM by over half the distance between two points.
The decisions then show nothing of it, so no round finds it. But it lies at one of the block's
highest peaks, and its depth is the one at which the symbols fall on their levels again.
"""

import numpy as np
from scipy import fft

from drivers.base.arrays import Complex, Real
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.receiver.level_phase import level_phases
from testbed.phy.schemes.blocks import BlockScheme
from testbed.phy.schemes.ofdm import Ofdm

_UNEVEN_SIGMAS, _SHARP_SIGMAS = 3.0, 4.5  # Of a block's resultant by chance.
_FOUND_SIGMAS = 6.0  # Hundreds of shifts are tried in each round, and a false one costs the frame.
_RESULTANT_RANGE = (0.005, 0.999)
_SPOILT = 0.5  # Of the resultant in the frame's other blocks.
_OVERSAMPLING = 8
_PLACES = 16  # The highest samples. They lie on a few peaks.
_DEPTHS = np.arange(0.3, 3, 0.15)  # As the shift of a typical symbol, in distances between points.


def by_block(symbols: SoftSymbols, scheme: BlockScheme, *, seeks_clips: bool) -> SoftSymbols:
    """``(frame, 1, symbol)``. Each frame's worst block is searched for a clip."""
    if not isinstance(scheme, Ofdm) or scheme.has_interference or scheme.is_unipolar:
        return symbols
    cells, n_blocks = scheme.data_cells, scheme.frame.n_doppler
    spacings = np.resize(scheme.constellation.spacings, scheme.n_symbols)
    is_qam = np.resize(scheme.constellation.level_counts[1] > 1, scheme.n_symbols)
    counts = np.bincount(cells.blocks, is_qam, n_blocks) + 1e-9
    each_cell = _cosines(symbols.values[:, 0] / spacings) * is_qam
    resultants = np.array([np.bincount(cells.blocks, own, n_blocks) for own in each_cell]) / counts
    usual, sigmas = np.median(resultants, axis=1, keepdims=True), 0.5 / np.sqrt(counts)
    is_uneven = np.abs(resultants - usual) > _UNEVEN_SIGMAS * sigmas
    is_uneven &= usual > _SHARP_SIGMAS * sigmas
    if not is_uneven.any():
        return symbols

    values, is_spoilt = symbols.values.copy(), is_uneven & (resultants < _SPOILT * usual)
    for frame in np.flatnonzero(is_spoilt.any(axis=1) & seeks_clips):
        block = np.argmin(np.where(is_spoilt[frame], resultants[frame], np.inf))
        own = np.flatnonzero(cells.blocks == block)
        shifts = _impulses(scheme.to_blocks(values[frame])[0, :, block])[:, cells.subcarriers[own]]
        shifts /= scheme.amplitudes[0, own] * spacings[own]
        shifts = np.concatenate(_DEPTHS[:, None, None] * (shifts / np.median(np.abs(shifts))))
        tried = values[frame, 0, own] / spacings[own] + shifts
        found = _cosines(tried[:, is_qam[own]]).mean(axis=1)
        if found.max() > max(_SPOILT * usual[frame, 0], _FOUND_SIGMAS * sigmas[block]):
            values[frame, 0, own] = tried[np.argmax(found)] * spacings[own]
            resultants[frame, block] = found.max()
    own_noise, usual_noise = (np.log(each.clip(*_RESULTANT_RANGE)) for each in (resultants, usual))
    factors = np.where(is_uneven, own_noise / usual_noise, 1)
    return SoftSymbols(values, symbols.variances * factors[:, None, cells.blocks])


def _cosines(symbols: Complex) -> Real:
    """Of the level phases of QAM points that lie 1 apart: the mean of both axes'."""
    cosines = np.cos(level_phases(symbols.astype(np.complex64, "C").view(np.float32)))
    return np.asarray((cosines[..., ::2] + cosines[..., 1::2]) * 0.5)


def _impulses(block: Real) -> Complex:
    """``(place, subcarrier)``: an impulse that would raise each of the block's highest samples."""
    spectrum = fft.rfft(block)
    fine = fft.irfft(spectrum, _OVERSAMPLING * len(block))
    places = np.argpartition(-np.abs(fine), _PLACES)[:_PLACES, None]
    turns = places * np.arange(len(spectrum)) / len(fine)
    return np.asarray(np.sign(fine[places]) * np.exp(-2j * np.pi * turns))
