"""AC coupling, whose tail outlasts any prefix.

The inverse of up to three high-pass poles is ``1 + a / s + b / s^2 + c / s^3``: the chips plus
their running integrals. That is linear in ``a``, ``b`` and ``c``, so least squares on the residual
finds them. Like a Wiener inverse it must give up where only noise is left, so the slowest part is
taken out again. Doing that with a spline, not a filter, also takes out the coupling's unknown
state at the start of the stretch, and any slow drift.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calibration.dsp.outstanding import (
    cosines_of,
    from_cosines,
    outstanding_shares,
    transform_length,
)
from calibration.dsp.trend import without_spline
from drivers.base.arrays import Real
from testbed.phy.stages.contract import StageContext

_N_POLES = 3
_POLE_COST = 9.0  # In noise variances: what a pole must explain to be kept.
_BAND_SHARE = 1 / 32  # Wander lies below this.
_FALSE_ALARMS = 1e-6
_WORTH_CUTTING = 0.85  # Pilots and data alone can reach a few times the floor.
_MUCH_WANDER = 10.0  # In cosines. So much would have misled the first fit.
_STRONG_TONE = 0.98
_CLOSEST_KNOTS = 64
_TRIAL_CHIPS = 1 << 16  # Wander is searched for in this much.
_PAST_THE_BEST = 1.3  # Once the residual has grown by this, closer knots only eat more signal.
_WEIGHTING_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class _Fit:
    """Weights for the terms, the first of them 1, and the residual energy that they leave.

    Attributes:
        within_blocks: The part of it that no offsets of whole blocks could explain.
    """

    weights: Real
    left: float
    within_blocks: float


def undo_highpass(chips: Real, context: StageContext) -> Real:
    """The inverse that leaves the least residual, cut where it brings more wander than signal."""
    n_frames, closing_chips = divmod(len(chips), context.frame.frame_chips)
    n_tried = min(max(_TRIAL_CHIPS // context.frame.frame_chips, 2), n_frames)
    whole = _with_integrals(chips)
    terms = without_spline(whole, len(chips))
    fit = _fit(terms, context)
    uncoupled, cut = _without_wander(fit.weights @ terms, context)
    # A fit can also hide one strong tone, by placing a notch on it.
    if np.sum(cut) > _MUCH_WANDER or _without_wander(terms[0], context)[1].max() > _STRONG_TONE:
        trial = terms[:, : n_tried * context.frame.frame_chips + closing_chips]
        cut = _without_wander(_despite_wander(trial, context).weights @ terms, context)[1]
        terms -= from_cosines(cosines_of(terms, _BAND_SHARE) * cut, len(chips))
        fit = _fit(terms, context)
        uncoupled = fit.weights @ terms

    if n_tried == n_frames:
        # A spline takes a little of the signal too, which tells over a short stretch. There the
        # unknown state is all that needs removing: a polynomial, which the residual can fit.
        slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(chips)), _N_POLES).T[1:]
        with_state = np.vstack([whole, slow])
        other = _fit(with_state, context)
        if other.left < fit.left:
            settled, cut = _without_wander(other.weights @ with_state, context)
            return uncoupled if cut.any() else settled
    return uncoupled


def _with_integrals(chips: Real) -> Real:
    """``(term, chip)``: the chips and their repeated integrals, each about its mean."""
    terms = np.empty((_N_POLES + 1, len(chips)))
    terms[0] = chips - chips.mean()
    for earlier, integral in pairwise(terms):
        np.cumsum(earlier, out=integral)
        integral -= earlier / 2
        integral -= integral.mean()
    return terms


def _despite_wander(terms: Real, context: StageContext) -> _Fit:
    """Strong wander misleads the fit, so ever closer knots are tried."""
    best = None
    for halvings in range(0, (terms.shape[1] // _CLOSEST_KNOTS).bit_length() or 1, 2):
        fit = _fit(without_spline(terms, terms.shape[1] >> halvings), context)
        if best is None or fit.within_blocks < best.within_blocks:
            best = fit
        elif fit.within_blocks > _PAST_THE_BEST * best.within_blocks:
            break
    assert best is not None
    return best


def _without_wander(chips: Real, context: StageContext) -> tuple[Real, Real]:
    """Also gives the share of each slow cosine that was cut, for standing far above the signal.

    The residual cannot judge this, since it sees only a few of their shapes. Marks and
    pilots repeat, so the signal has lines of its own at multiples of the frame rate.
    """
    frame, cosines = context.frame, cosines_of(chips, _BAND_SHARE)
    spacing = 2 * transform_length(len(chips)) / frame.frame_chips
    distance = (np.arange(len(cosines)) + spacing / 2) % spacing - spacing / 2
    repeating = 2 * frame.n_pilots / frame.n_doppler + frame.mark_chips / frame.frame_chips
    by_the_frames = 1 + 2 * repeating * spacing / (1 + distance**2)
    shares = outstanding_shares(cosines / np.sqrt(by_the_frames), false_alarms=_FALSE_ALARMS)
    cut = np.where(shares > _WORTH_CUTTING, shares, 0)
    return (chips - from_cosines(cosines * cut, len(chips)) if cut.any() else chips), cut


def _fit(terms: Real, context: StageContext) -> _Fit:
    """Three kinds of evidence, each weighted by its own noise.

    The residual within blocks holds plain noise. The blocks' offsets say far more, but they also
    hold the wander that is left. And a short stretch's residual is blind to some mixtures, so the
    whole signal's energy counts too, as weakly as the noise is below the signal.
    """
    offsets, rest = context.split_residual(terms)
    between, within = offsets @ offsets.T, rest @ rest.T
    whole = terms @ terms.T / (np.var(terms[0]) + 1e-300)
    n_offsets, n_within = offsets.shape[1], max(rest.shape[1] - offsets.shape[1], 1)

    weights = _least(within, list(range(1, len(terms))))
    for _ in range(_WEIGHTING_ROUNDS):
        noise = float(np.sum((weights @ rest) ** 2)) / n_within + 1e-300
        wander = max(float(np.sum((weights @ offsets) ** 2)) / n_offsets, noise)
        weights = _fewest_poles(within + between * (noise / wander) + whole * noise, noise)
    inside = float(np.sum((weights @ rest) ** 2))
    return _Fit(weights, inside + float(np.sum((weights @ offsets) ** 2)), inside)


def _fewest_poles(gram: Real, noise_variance: float) -> Real:
    """A pole that is not there only adds wander."""
    others = list(range(_N_POLES + 1, len(gram)))
    best: Real = np.zeros(0)
    least = math.inf
    for n_poles in range(_N_POLES + 1):
        weights = _least(gram, [*range(1, n_poles + 1), *others])
        cost = float(weights @ gram @ weights) + _POLE_COST * n_poles * noise_variance
        if cost < least:
            best, least = weights, cost
    return best


def _least(gram: Real, free: list[int]) -> Real:
    weights: Real = np.eye(len(gram))[0]
    if free:
        sizes = np.sqrt(np.diag(gram)[free]) + 1e-150
        scaled = gram[np.ix_(free, free)] / np.outer(sizes, sizes)
        weights[free] = np.linalg.lstsq(scaled, -gram[0, free] / sizes, rcond=1e-14)[0] / sizes
    return weights
