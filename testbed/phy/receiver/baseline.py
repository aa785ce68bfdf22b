"""Baseline wander: what AC coupling, whose tail outlasts any prefix, does to a frame.

The inverse of up to three high-pass poles is ``1 + a / s + b / s^2 + c / s^3``: the chips plus
their running integrals. That is linear in ``a``, ``b`` and ``c``, so least squares in the null
space finds them. Like a Wiener inverse it must give up where only noise is left, so the slowest
part is taken out again: a cubic for the coupling's unknown state at the start of the segment, and
then those slow cosines that stand far above the signal. The loop restores it from its decisions.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calibration.dsp.spectrum import cosines_of, from_cosines, slow_shares
from calibration.dsp.trends import polynomials
from drivers.base.arrays import ROOT_OF_TINY, Integers, Real
from testbed.phy.receiver.removers import Branch, Residual, Round, SlowCanceller, wander_top
from testbed.phy.settings import FrameSettings

_N_POLES = 3  # The player's coupling, the photodiode's and the recorder's.
_POLE_COST = 9.0  # In noise variances. A pole that is not there is kept 3 times in 1000.
_BAND_SHARE = 1 / 32  # Wander lies below this.
_FALSE_ALARMS = 1e-6  # For each width of band.
_WORTH_CUTTING = 0.85  # Pilots and data alone can reach a few times the floor.
_SHORT_CHIPS = 1 << 16  # Over more, a cubic takes less than -42 dB of the signal.
_PAST_THE_BEST = 1.05  # Once what is left has grown by this, a higher cut only eats more signal.
_WEIGHTING_ROUNDS = 4  # Of reweighted least squares.


@dataclass(frozen=True, eq=False)
class _Fit:
    """Weights for the terms, the first of them 1, and the energy that they leave in the null space.

    Attributes:
        within_blocks: The part of it that no offsets of whole blocks could explain.
    """

    weights: Real
    left: float
    within_blocks: float


def undo_coupling(branch: Branch[Residual]) -> None:
    chips, view = branch.recorded - branch.lines, branch.null_space
    if branch.carried and not _is_short(chips, view):
        branch.weights = weights = branch.carried.weights
        terms = _with_integrals(chips, int(np.flatnonzero(weights)[-1]))
        branch.chips = _without_wander(_without_cubic(weights[: len(terms)] @ terms), view.frame)[0]
    else:
        branch.chips, branch.weights = _uncoupled(chips, view)
        branch.carried, branch.may_carry = None, not _is_short(chips, view)
    branch.coupling_left = view.energy(branch.chips)


def _uncoupled(chips: Real, view: Residual) -> tuple[Real, Real]:
    """The inverse that leaves the least, cut where it brings more wander than signal."""
    whole = _with_integrals(chips, _N_POLES)
    terms = _without_cubic(whole)
    fit = _fit(terms, view)
    uncoupled, cut = _without_wander(fit.weights @ terms, view.frame)
    if cut.any():
        if (better := _despite_wander(terms, view, fit)) is not fit:
            return _without_wander(better.weights @ terms, view.frame)[0], better.weights
    elif _is_short(chips, view):
        # A cubic takes a little of the signal too, which tells over a short segment. There the
        # null space can fit the unknown state instead.
        with_state = np.vstack([whole, polynomials(len(chips), _N_POLES)[1:]])
        other = _fit(with_state, view)
        if other.left < fit.left:
            settled, cut = _without_wander(other.weights @ with_state, view.frame)
            uncoupled = uncoupled if cut.any() else settled
    return uncoupled, fit.weights


def _without_cubic(signals: Real) -> Real:
    cubics, left = polynomials(signals.shape[-1], _N_POLES), signals.copy()
    for row in np.atleast_2d(left):
        row -= (cubics @ row) @ cubics
    return left


def _is_short(chips: Real, view: Residual) -> bool:
    return len(chips) // view.frame.frame_chips <= max(_SHORT_CHIPS // view.frame.frame_chips, 2)


def _with_integrals(chips: Real, n_integrals: int) -> Real:
    """``(term, chip)``: the chips and their repeated integrals, each about its mean."""
    terms = np.empty((n_integrals + 1, len(chips)))
    terms[0] = chips - chips.mean()
    for earlier, integral in pairwise(terms):
        np.cumsum(earlier, out=integral)
        integral -= earlier / 2 + integral.mean()
    return terms


def _despite_wander(terms: Real, view: Residual, best: _Fit) -> _Fit:
    """Strong wander misleads the fit, so it is tried above ever higher cuts.

    A third pole would show only below them.
    """
    cosines = cosines_of(terms)[:, : max(int(_BAND_SHARE * terms.shape[1]), 2)]
    n_doublings = cosines.shape[1].bit_length()
    for doublings in range(min(3, n_doublings - 1), n_doublings):
        slow = from_cosines(cosines[:, : 1 << doublings], terms.shape[1])
        fit = _fit(terms - slow, view, most_poles=2)
        if fit.within_blocks > _PAST_THE_BEST * best.within_blocks:
            break
        best = min(best, fit, key=lambda each: each.within_blocks)
    return best


def _without_wander(chips: Real, frame: FrameSettings) -> tuple[Real, Real]:
    """Less the slow cosines that stand far above the signal, and the share of each that was cut.

    The null space sees only a few shapes of wander, so it cannot find it. Preambles and pilots
    repeat, so the signal has lines of its own at multiples of the frame rate.
    """
    cosines = cosines_of(chips.astype(np.float32))
    spacing = 2 * len(cosines) / frame.frame_chips
    repeating = frame.modem.pilot_share + frame.sync_chips / frame.frame_chips

    def by_the_frames(places: Integers) -> Real:
        distance = places - spacing * np.round(places / spacing)
        return np.asarray(1 + 2 * repeating * spacing / (1 + distance**2))

    shares = slow_shares(cosines, _BAND_SHARE, _FALSE_ALARMS, by_the_frames)
    cut = np.where(shares > _WORTH_CUTTING, shares, 0)
    return chips - from_cosines(cosines[: len(cut)] * cut, len(chips)) if cut.any() else chips, cut


def _fit(terms: Real, view: Residual, most_poles: int = _N_POLES) -> _Fit:
    """Three kinds of evidence, each weighted by its own noise.

    Within blocks the null space holds plain noise. The blocks' offsets say far more, but they also
    hold the wander that is left. And a short segment's is blind to some mixtures, so the
    whole signal's energy counts too, as weakly as the noise is below the signal.
    """
    offsets, rest = view.split(terms)
    between, within = offsets @ offsets.T, rest @ rest.T
    whole = terms @ terms.T / (np.var(terms[0]) + ROOT_OF_TINY)
    n_offsets, n_within = offsets.shape[1], max(rest.shape[1] - offsets.shape[1], 1)

    weights = _least(within, list(range(1, len(terms))))
    for _ in range(_WEIGHTING_ROUNDS):
        noise = float(np.sum((weights @ rest) ** 2)) / n_within + ROOT_OF_TINY
        wander = max(float(np.sum((weights @ offsets) ** 2)) / n_offsets, noise)
        weights = _fewest_poles(
            within + between * (noise / wander) + whole * noise, noise, most_poles
        )
    inside = float(np.sum((weights @ rest) ** 2))
    return _Fit(weights, inside + float(np.sum((weights @ offsets) ** 2)), inside)


def _fewest_poles(gram: Real, noise_variance: float, most_poles: int) -> Real:
    """A pole that is not there only adds wander."""
    others = list(range(_N_POLES + 1, len(gram)))
    best: Real = np.zeros(0)
    least = math.inf
    for n_poles in range(most_poles + 1):
        weights = _least(gram, [*range(1, n_poles + 1), *others])
        cost = float(weights @ gram @ weights) + _POLE_COST * n_poles * noise_variance
        if cost < least and _is_a_coupling(*weights[1 : _N_POLES + 1]):
            best, least = weights, cost
    return best


def _is_a_coupling(a: float, b: float, c: float) -> bool:
    """Stable, and not sharply resonant. Any other fit is chasing echoes or a tone.

    Three poles may be as sharp as Butterworth's, for which ``b^2 = 2 a c``.
    """
    return a >= 0 and 0 <= b <= 2 * a * a and 0 <= c <= b * b / (2 * a + ROOT_OF_TINY)


def _least(gram: Real, free: list[int]) -> Real:
    weights: Real = np.eye(len(gram))[0]
    if free:
        sizes = np.sqrt(np.diag(gram)[free]) + ROOT_OF_TINY
        scaled = gram[np.ix_(free, free)] / np.outer(sizes, sizes)
        weights[free] = np.linalg.lstsq(scaled, -gram[0, free] / sizes, rcond=1e-14)[0] / sizes
    return weights


class WanderCanceller(SlowCanceller):
    """Decision-directed baseline restoration: the slow part of the error."""

    def estimate(self, error: Real, now: Round) -> Real | None:
        # Where no decision can be wrong, a spread scheme's error holds only noise and wander.
        is_safe = now.is_certain & self.frame.modem.is_spread
        return self.slow_part(error, now.frames, np.where(is_safe, 0.5, wander_top(self.frame)))
