"""A gain that changes within a frame, as when a hand moves through the beam.

It smears the data into the null space. The smooth curve w that, multiplied in, leaves the least
there is the gain's inverse: ``min |null(w y)|^2`` with ``sum(w y^2)`` held. That is linear, and
needs no decisions. The loop then follows what is left, in the decision-directed error.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from calibration.dsp.sysid import spline_basis
from drivers.base.arrays import Real
from testbed.phy.receiver.removers import TINY, Branch, NullSpace, Round, SlowCanceller

_VALUES_FOR_EACH_KNOT = 16  # Of the null space. The fit then takes a sixteenth of its noise.
_MOST_INTERVALS = 256  # In a frame. The fit's time grows with their square.
_SPLINE_DEGREE = 3  # A spline has so many more weights than intervals.
_CHUNK_VALUES = 1 << 21
_FALSE_ALARMS = 1e-5  # For each frame and length of span. A slight change is left to the loop.
_NOT_QUITE_WHITE = 1.6  # A path's roll-off makes neighbouring chips' evidence alike.
_PLAUSIBLE = 6.0  # A slow change shows in few of those dimensions, and so varies by chance.
_COST_OF_A_KNOT = 3.0  # In noise variances: what a knot must explain to be kept.


def acquire_gain(branch: Branch[NullSpace]) -> None:
    """Fit the inverse gain of each frame in which the gain is seen to move."""
    chips, view = branch.chips, replace(branch.null_space, gain=None).whitened(branch.chips)
    length, closing = view.frame.frame_chips, view.frame.preamble_length
    steps = np.diff(chips, prepend=0)  # Behind a slow LED, neighbouring chips are much alike.
    evidence = (steps * view.project(steps))[: len(chips) - closing].reshape(-1, length)
    moving = np.flatnonzero(_is_moving(evidence[:, view.frame.sync_chips :]))
    inverse = np.ones_like(chips)
    for start in moving * length:
        window = slice(start, start + length + closing)
        inverse[window] = _fit(chips[window], view)
    branch.null_space = replace(branch.null_space, gain=inverse if len(moving) else None)


class GainCanceller(SlowCanceller):
    """The slow part of ``error * signal / power``, times the signal. Its mean is left."""

    def estimate(self, error: Real, now: Round) -> Real | None:
        def power(one: Real, other: Real) -> Real:
            return np.asarray(np.einsum("fpmn,fpmn->fp", one, other))[..., None, None]

        # Whitened, since behind a slow LED both are slow, and so would their product be.
        signal, earlier = now.expected, np.roll(now.expected, 1, axis=2)
        alike = power(signal, earlier) / (power(signal, signal) + TINY)
        signal, error = signal - alike * earlier, error - alike * np.roll(error, 1, axis=2)
        n_chips = signal[0, 0].size
        shares = error * signal - power(error, signal) / n_chips
        shares *= n_chips / (power(signal, signal) + TINY)
        slow = self.slow_part(shares, now.frames)
        return None if slow is None else now.expected * slow


def _is_moving(payload: Real) -> NDArray[np.bool_]:
    """For each frame: whether the null space follows the signal over spans of any one length."""
    sums = payload[:, : payload.shape[1] // _MOST_INTERVALS * _MOST_INTERVALS]
    sums = sums.reshape(len(sums), _MOST_INTERVALS, -1).sum(axis=2) if sums.size else payload
    sums = sums - sums.mean(axis=1, keepdims=True)
    chance = _NOT_QUITE_WHITE * np.sum(np.square(payload), axis=1) + TINY
    moving = np.zeros(len(sums), dtype=bool)
    while sums.shape[1] >= 4:
        n_spans = sums.shape[1]
        moving |= np.sum(sums**2, axis=1) / chance > chdtri(n_spans, _FALSE_ALARMS) / n_spans
        sums = sums[:, : n_spans // 2 * 2].reshape(len(sums), -1, 2).sum(axis=2)
    return moving


def _fit(chips: Real, view: NullSpace) -> Real:
    """Of ever closer knots, the spacing that pays best.

    A gain of variance v leaves v of the signal's power in each of the null space's dimensions. A
    curve that swings much more than that explains nothing, and only hides from the noise. Wander
    and a slow LED's distortion lie low in the band, so a gain must pay in the chips' steps too.
    """

    def in_the_steps(curve: Real) -> float:
        return math.log(view.energy(np.diff(chips * curve, prepend=0)) + TINY) * len(left)

    frame, left = view.frame, view.values(chips)
    place = (np.arange(len(chips)) - frame.sync_chips) / (frame.frame_chips - frame.sync_chips)
    place = np.clip(place, 0, 1)
    best, least, n_intervals = np.ones_like(chips), math.log(left @ left + TINY) * len(left), 1
    widest = _PLAUSIBLE * float(left @ left) / view.demodulator.null_dimensions / np.var(chips)
    when_still = in_the_steps(best)
    most = min(len(left) // _VALUES_FOR_EACH_KNOT, _MOST_INTERVALS)
    if n_soundings := view.demodulator.pilot_blocks:
        most = min(most, n_soundings - _SPLINE_DEGREE)
    while n_intervals <= most:
        basis = spline_basis(place, n_intervals)
        step = max(_CHUNK_VALUES // len(chips), 1)
        parts = (basis[first : first + step].toarray() for first in range(0, basis.shape[0], step))
        seen = np.vstack([view.values(part * chips) for part in parts])
        gram = seen @ seen.T
        gram += 1e-9 * np.trace(gram) / len(gram) * np.eye(len(gram))
        weights = np.linalg.solve(gram, basis @ chips**2)
        weights *= (chips @ chips) / (weights @ (basis @ chips**2))
        knots, curve = _COST_OF_A_KNOT * (len(gram) - 1), weights @ basis
        cost = math.log(weights @ gram @ weights) * len(left) + knots
        if cost < least and np.var(curve) < widest and in_the_steps(curve) + knots < when_still:
            best, least = curve, cost
        n_intervals *= 2
    return best
