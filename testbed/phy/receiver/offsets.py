"""The offset that baseline wander gives to each column of equalised symbols.

It can pass the distance between two points. Small steps would then settle on the neighbour, so it
is found in one: its fraction from the mean level phase, and its whole steps from the symbols that
would lie outside the constellation. Axes are ``(axis, row, column)``, on levels that are 1 apart.

With fewer than about eight rows for each level of an axis, a column can end up one level off.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from drivers.base.arrays import Complex, Integers, Real
from testbed.phy.constellations import Constellation
from testbed.phy.receiver.level_phase import level_phases

_WHOLE_STEPS = np.arange(-3, 4)
_FEWEST_ROWS = 16  # With fewer, chance gives as long a resultant.
_SHARP = 6.0  # The squared resultant, over its mean by chance.
_SCATTERED = 3.0  # The offsets' variance, over what noise gives.
_WORTH_MENDING = 0.2  # Their variance, over the noise's: 0.8 dB.
_OUTLIER_COST = 8.0  # No single symbol counts for more, since a peak may have been clipped.
_BEND_ROWS = 24  # The smoothing along a column: half again the fewest.
_BEND_STEP = 6  # Rows that are summed first.
_SHARP_BEND = 0.1  # The least squared resultant along a column. Below it the count may slip.
_WORTH_STRAIGHTENING = 0.7  # The whole column's strength, over that of its parts.


def without_offsets(symbols: Complex, n_rows: int, constellation: Constellation) -> Complex:
    """``(..., symbol)``, whose columns have ``n_rows`` rows."""
    if n_rows < _FEWEST_ROWS:
        return symbols
    grid = symbols.reshape(-1, n_rows, symbols.shape[-1] // n_rows)
    for unit, part, n_bits in zip(
        (1, 1j), (grid.real, grid.imag), constellation.axis_bits, strict=True
    ):
        if n_bits and (shifts := _shifts(part / constellation.spacing, 2**n_bits)) is not None:
            grid = grid - shifts * (unit * constellation.spacing)
    return grid.reshape(symbols.shape)


def _shifts(axes: Real, n_levels: int) -> Real | None:
    phasors, shifts = _phasors(axes), None
    if (bends := _bends(phasors)) is not None:
        shifts, phasors = bends, _phasors(axes := axes - bends)
    n_rows = axes.shape[1]
    cosine, sine = np.full(n_rows, 1 / n_rows, np.float32) @ phasors
    strength = np.clip(np.mean(cosine**2 + sine**2, axis=1, dtype=float), 1e-9, 1)
    fractions = np.arctan2(sine, cosine) / (2 * np.pi)
    noise = np.maximum(-np.log(strength) / (2 * np.pi) ** 2, 1e-7)
    by_noise = (1 - strength**2 + 1e-7) / (2 * strength * n_rows * (2 * np.pi) ** 2)
    spread = np.mean(fractions**2, axis=1)
    is_sharp = strength * n_rows >= _SHARP
    is_scattered = is_sharp & (spread > np.maximum(_SCATTERED * by_noise, _WORTH_MENDING * noise))

    offsets, centred = fractions * is_scattered[:, None], axes - fractions[:, None]
    for i in np.flatnonzero(is_sharp & (np.abs(centred).max(axis=(1, 2)) >= n_levels / 2)):
        offsets[i] += _whole_steps(centred[i], fractions[i], n_levels, noise[i], spread[i])
    if not offsets.any():
        return shifts
    return np.asarray(offsets[:, None] + (0 if shifts is None else shifts))


def _phasors(axes: Real) -> Real:
    """The cosine and the sine of each level phase."""
    phases = level_phases(axes)
    return np.stack([np.cos(phases), np.sin(phases)])


def _bends(phasors: Real) -> Real | None:
    """Fast wander changes along a column, and would leave a part of it on the next level."""
    n_rows = phasors.shape[2]
    if n_rows < 4 * _BEND_ROWS:
        return None
    rows = np.arange(n_rows // _BEND_STEP * _BEND_STEP).reshape(-1, _BEND_STEP)
    smooth = sum(phasors[:, :, first : rows.size : _BEND_STEP] for first in range(_BEND_STEP))
    for origin in (0, -1):
        smooth = uniform_filter1d(smooth, _BEND_ROWS // _BEND_STEP, axis=2, origin=origin)
    cosine, sine = np.asarray(smooth) / _BEND_STEP
    strengths = cosine**2 + sine**2
    whole = cosine.mean(axis=1) ** 2 + sine.mean(axis=1) ** 2
    is_bent = whole < _WORTH_STRAIGHTENING * strengths.mean(axis=1)
    bent = np.argwhere(is_bent & (strengths.min(axis=1) > _SHARP_BEND))
    if not len(bent):
        return None
    bends = np.zeros(phasors.shape[1:])
    for axis, column in bent:
        course = np.unwrap(np.arctan2(sine[axis, :, column], cosine[axis, :, column])) / (2 * np.pi)
        course -= np.round(np.median(course))
        bends[axis, :, column] = np.interp(np.arange(n_rows), rows.mean(axis=1), course)
    return bends


def _whole_steps(
    centred: Real, fractions: Real, n_levels: int, noise: float, spread: float
) -> Integers:
    """For each column of one axis: those that leave the fewest symbols outside the levels."""
    outermost = (n_levels - 1) / 2
    rows, places = np.nonzero(np.abs(centred) > outermost - _WHOLE_STEPS[-1])
    outside = np.abs(centred[rows, places] - _WHOLE_STEPS[:, None]) - outermost
    costs = np.minimum(np.maximum(outside, 0) ** 2 / (2 * noise), _OUTLIER_COST)
    totals = np.stack([np.bincount(places, cost, len(fractions)) for cost in costs])
    sizes = np.abs(fractions + _WHOLE_STEPS[:, None])
    unlikely = np.minimum(sizes / math.sqrt(2 * spread + 1e-12), 2 * _OUTLIER_COST)
    steps: Integers = _WHOLE_STEPS[np.argmin(totals + unlikely + sizes, axis=0)]
    return steps
