"""A gain that changes within a frame, as when a hand moves through the beam.

It smears the data into the null space. The smooth curve w that, multiplied in, leaves the least
there is the gain's inverse: ``min |null(w y)|^2`` with ``sum(w y^2)`` held. That is linear, and
needs no decisions. The loop then follows what is left, in the decision-directed error.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import chdtri

from calibration.dsp.trends import coarser_splines, spline_basis
from drivers.base.arrays import ROOT_OF_TINY, Integers, Real
from testbed.phy.receiver.removers import Branch, NullSpace, Round, SlowCanceller, payloads_of
from testbed.phy.schemes.blocks import drop_prefixes
from testbed.phy.settings import FrameSettings

_VALUES_FOR_EACH_KNOT = 16  # Of the null space. The fit then takes a sixteenth of its noise.
_MOST_INTERVALS = 256  # In a frame. The fit's time grows with their square.
_SPLINE_DEGREE = 3  # A spline has so many more weights than intervals.
_FALSE_ALARMS = 1e-5  # For each frame and length of span. A slight change is left to the loop.
_NOT_QUITE_WHITE = 1.6  # A path's roll-off makes neighbouring chips' evidence alike.
_PLAUSIBLE = 6.0  # A slow change shows in few of those dimensions, and so varies by chance.
_LEAST_INVERSE = 0.1  # A curve that dips lower has only hidden the pilots' blocks, noise and all.
_FAINTEST = 1e-9  # Of the signal, once it is whitened.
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
    """Decision-directed automatic gain control (AGC).

    It takes out the slow part of ``error * signal / power``, times the signal. Its mean is left.
    """

    def estimate(self, error: Real, now: Round) -> Real | None:
        def power(one: Real, other: Real) -> Real:
            return np.asarray(one.reshape(*flat, 1, -1) @ other.reshape(*flat, -1, 1))

        # Whitened, since behind a slow LED both are slow, and so would their product be.
        flat, n_chips = error.shape[:2], error[0, 0].size
        scale = 1 / np.sqrt(power(now.expected, now.expected) + ROOT_OF_TINY)
        signal, error = ((each * scale).astype(np.float32) for each in (now.expected, error))
        earlier = np.roll(signal, 1, axis=2)
        alike = power(signal, earlier)
        signal -= alike * earlier
        error -= alike * np.roll(error, 1, axis=2)
        shares = error * signal - power(error, signal) / n_chips
        shares *= n_chips / (power(signal, signal) + _FAINTEST)
        slow = self.slow_part(shares, now.frames)
        return None if slow is None else now.expected * slow


def _is_moving(payload: Real) -> NDArray[np.bool_]:
    """For each frame: whether the null space follows the signal over spans of any one length."""
    sums = payload[:, : payload.shape[1] // _MOST_INTERVALS * _MOST_INTERVALS]
    sums = sums.reshape(len(sums), _MOST_INTERVALS, -1).sum(axis=2) if sums.size else payload
    sums = sums - sums.mean(axis=1, keepdims=True)
    chance = _NOT_QUITE_WHITE * np.sum(np.square(payload), axis=1) + ROOT_OF_TINY
    moving = np.zeros(len(sums), dtype=bool)
    while sums.shape[1] >= 4:
        n_spans = sums.shape[1]
        moving |= np.sum(sums**2, axis=1) / chance > chdtri(n_spans, _FALSE_ALARMS) / n_spans
        sums = sums[:, : n_spans // 2 * 2].reshape(len(sums), -1, 2).sum(axis=2)
    return moving


def _fit(chips: Real, view: NullSpace) -> Real:
    """Of ever wider knots, the spacing that pays best.

    A gain of variance v leaves v of the signal's power in each of the null space's dimensions. A
    curve that swings much more than that explains nothing, and only hides from the noise. Wander
    and a slow LED's distortion lie low in the band, so a gain must pay in the chips' steps too.
    """

    def in_the_steps(curve: Real | float) -> float:
        return math.log(view.energy(np.diff(chips * curve, prepend=0)) + ROOT_OF_TINY) * len(left)

    frame, left = view.frame, view.values(chips)
    most = min(len(left) // _VALUES_FOR_EACH_KNOT, _MOST_INTERVALS)
    if n_soundings := view.demodulator.pilot_blocks:
        most = min(most, n_soundings - _SPLINE_DEGREE)
    if most < 1:
        return np.ones_like(chips)
    n_intervals = 1 << (most.bit_length() - 1)
    basis, windows, first_blocks = _splines(frame, view.first_tap, n_intervals)
    seen = view.through_windows(chips, windows, first_blocks)
    gram, powers = seen @ seen.T, basis @ chips**2

    fits, finest = [], np.eye(len(gram))
    while n_intervals:
        own, held = finest @ gram @ finest.T, finest @ powers
        own += 1e-9 * np.trace(own) / len(own) * np.eye(len(own))
        weights = np.linalg.solve(own, held)
        weights *= powers.sum() / (weights @ held)
        knots = _COST_OF_A_KNOT * (len(own) - 1)
        fits.append(
            (math.log(weights @ own @ weights) * len(left) + knots, knots, weights @ finest)
        )
        n_intervals //= 2
        finest = coarser_splines(n_intervals) @ finest if n_intervals else finest

    widest = _PLAUSIBLE * float(left @ left) / view.demodulator.null_dimensions / np.var(chips)
    plain, when_still = math.log(left @ left + ROOT_OF_TINY) * len(left), in_the_steps(1.0)
    for cost, knots, weights in sorted(fits, key=lambda fit: fit[0]):
        if cost >= plain:
            break
        curve: Real = weights @ basis
        is_plausible = np.var(curve) < widest and curve.min() > _LEAST_INVERSE
        if is_plausible and in_the_steps(curve) + knots < when_still:
            return curve
    return np.ones_like(chips)


@lru_cache(maxsize=2)
def _splines(
    frame: FrameSettings, first_tap: int, n_intervals: int
) -> tuple[csr_array, Real, Integers]:
    """Over a frame and the next preamble. Then each over its few blocks, and the first of those."""
    chips = np.arange(frame.frame_chips + frame.preamble_length)
    places = np.clip((chips - frame.sync_chips) / (frame.frame_chips - frame.sync_chips), 0, 1)
    basis = spline_basis(places, n_intervals)
    payload = payloads_of(chips.astype(float), frame, first_tap)[0]
    in_blocks = drop_prefixes(payload, frame).astype(np.intp)
    width = min(
        math.ceil((_SPLINE_DEGREE + 1) * frame.n_doppler / n_intervals) + 2, frame.n_doppler
    )
    first_chips = basis.indices[basis.indptr[:-1]]
    first_blocks = np.minimum(np.searchsorted(in_blocks[-1], first_chips), frame.n_doppler - width)
    windows = [
        basis[[knot]].toarray()[0, in_blocks[:, first : first + width]]
        for knot, first in enumerate(first_blocks)
    ]
    return basis, np.array(windows), first_blocks
