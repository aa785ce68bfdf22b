"""A gain that changes within a frame, as when a hand moves through the beam.

It smears the data into the part of the frame that holds none. The smooth curve that, multiplied
in, leaves the least there is the gain's inverse. That is linear, and needs no decisions.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from calibration.dsp.trend import spline_basis
from drivers.base.arrays import Real
from testbed.phy.stages.contract import StageContext

_VALUES_FOR_EACH_KNOT = 16
_MOST_INTERVALS = 256
_CHUNK_VALUES = 1 << 21
_FALSE_ALARMS = 1e-5  # A slight movement is left to the refining rounds.
_NOT_QUITE_WHITE = 1.6
_COST_OF_A_KNOT = 3.0  # In noise variances: what a knot must explain to be kept.


def inverse_gain(chips: Real, context: StageContext) -> Real | None:
    """What to multiply one photodiode's chips by; ``None`` if its gain is steady."""
    length, closing = context.frame.frame_chips, context.frame.preamble_length
    evidence = (chips * context.isolate(chips))[: len(chips) - closing].reshape(-1, length)
    moving = np.flatnonzero(_is_moving(evidence, context))
    if not len(moving):
        return None
    inverse = np.ones_like(chips)
    for start in moving * length:
        window = slice(start, start + length + closing)
        inverse[window] = _fit(chips[window], context)
    return inverse


def _is_moving(evidence: Real, context: StageContext) -> NDArray[np.bool_]:
    """For each frame: whether the residual follows the signal over spans of any one length."""
    payload = evidence[:, context.frame.mark_chips :]
    sums = payload[:, : payload.shape[1] // _MOST_INTERVALS * _MOST_INTERVALS]
    sums = sums.reshape(len(sums), _MOST_INTERVALS, -1).sum(axis=2) if sums.size else payload
    sums = sums - sums.mean(axis=1, keepdims=True)
    chance = _NOT_QUITE_WHITE * np.sum(np.square(payload), axis=1) + 1e-300
    moving = np.zeros(len(sums), dtype=bool)
    while sums.shape[1] >= 4:
        n_spans = sums.shape[1]
        moving |= np.sum(sums**2, axis=1) / chance > chdtri(n_spans, _FALSE_ALARMS) / n_spans
        sums = sums[:, : n_spans // 2 * 2].reshape(len(sums), -1, 2).sum(axis=2)
    return moving


def _fit(chips: Real, context: StageContext) -> Real:
    """Of ever closer knots, the spacing that pays best."""
    frame, left = context.frame, context.residual(chips)
    place = (np.arange(len(chips)) - frame.mark_chips) / (frame.frame_chips - frame.mark_chips)
    place = np.clip(place, 0, 1)
    best, least, n_intervals = np.ones_like(chips), math.log(left @ left + 1e-300) * len(left), 1
    while n_intervals <= min(len(left) // _VALUES_FOR_EACH_KNOT, _MOST_INTERVALS):
        basis = spline_basis(place, n_intervals)
        step = max(_CHUNK_VALUES // len(chips), 1)
        parts = (basis[first : first + step].toarray() for first in range(0, basis.shape[0], step))
        residuals = np.vstack([context.residual(part * chips) for part in parts])
        gram = residuals @ residuals.T
        gram += 1e-9 * np.trace(gram) / len(gram) * np.eye(len(gram))
        weights = np.linalg.solve(gram, basis @ chips**2)
        weights *= (chips @ chips) / (weights @ (basis @ chips**2))
        cost = math.log(weights @ gram @ weights) * len(left) + _COST_OF_A_KNOT * (len(gram) - 1)
        if cost < least:
            best, least = weights @ basis, cost
        n_intervals *= 2
    return best
