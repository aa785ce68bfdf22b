"""AC coupling, whose tail outlasts any prefix.

The inverse of up to three high-pass poles is ``1 + a / s + b / s^2 + c / s^3``: the chips plus
their running integrals. That is linear in ``a``, ``b`` and ``c``, so least squares on the residual
finds them. Like a Wiener inverse it must give up where only noise is left, so the slowest part is
taken out again: a cubic for the coupling's unknown state at the start of the stretch, and then
those slow cosines that stand far above the signal.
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
_TOOK_SIGNAL = 3.0  # A cut that raises the residual by so much is undone.
_MUCH_WANDER = 10.0  # In cosines. So much would have misled the first fit.
_STRONG_TONE = 0.98
_SHORT_CHIPS = 1 << 16
_PAST_THE_BEST = 1.3  # Once the residual has grown by this, a higher cut only eats more signal.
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
    whole = _with_integrals(chips)
    terms = without_spline(whole, len(chips))
    fit = _fit(terms, context)
    uncoupled, cut = _without_wander(fit.weights @ terms, context)
    # A fit that wander has misled may show little of it.
    if np.sum(cut) > _MUCH_WANDER or _cut(terms[0], context)[1].max() > _STRONG_TONE:
        fit = _despite_wander(terms, context)
        return _without_wander(fit.weights @ terms, context)[0]

    if len(chips) // context.frame.frame_chips <= max(_SHORT_CHIPS // context.frame.frame_chips, 2):
        # A cubic takes a little of the signal too, which tells over a short stretch. There the
        # residual can fit the unknown state instead.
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
    """Strong wander misleads the fit, so it is tried above ever higher cuts.

    A third pole would show only below them.
    """
    cosines = cosines_of(terms, _BAND_SHARE)
    fits: list[_Fit] = []
    for doublings in range(
        min(3, cosines.shape[1].bit_length() - 1), cosines.shape[1].bit_length()
    ):
        slow = from_cosines(cosines[:, : 1 << doublings], terms.shape[1])
        fits.append(_fit(terms - slow, context, most_poles=2))
        if fits[-1].within_blocks > _PAST_THE_BEST * min(fit.within_blocks for fit in fits):
            break
    return min(fits, key=lambda fit: fit.within_blocks)


def _without_wander(chips: Real, context: StageContext) -> tuple[Real, Real]:
    """Also gives the share of each slow cosine that was cut.

    The residual sees only a few shapes of wander, so it cannot find it. But it does show when a
    cut has taken signal that stood out by chance.
    """
    cosines, cut = _cut(chips, context)
    if not cut.any():
        return chips, cut
    steady = chips - from_cosines(cosines * cut, len(chips))
    before, after = (np.sum(context.residual(tried) ** 2) for tried in (chips, steady))
    return (chips, np.zeros_like(cut)) if after > _TOOK_SIGNAL * before else (steady, cut)


def _cut(chips: Real, context: StageContext) -> tuple[Real, Real]:
    """The slow cosines, and the share of each that stands far above the signal.

    Marks and pilots repeat, so the signal has lines of its own at multiples of the frame rate.
    """
    frame, cosines = context.frame, cosines_of(chips, _BAND_SHARE)
    spacing = 2 * transform_length(len(chips)) / frame.frame_chips
    distance = (np.arange(len(cosines)) + spacing / 2) % spacing - spacing / 2
    repeating = 2 * frame.n_pilots / frame.n_doppler + frame.mark_chips / frame.frame_chips
    by_the_frames = 1 + 2 * repeating * spacing / (1 + distance**2)
    shares = outstanding_shares(cosines / np.sqrt(by_the_frames), false_alarms=_FALSE_ALARMS)
    return cosines, np.where(shares > _WORTH_CUTTING, shares, 0)


def _fit(terms: Real, context: StageContext, most_poles: int = _N_POLES) -> _Fit:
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
    """Stable, and not sharply resonant. Any other fit is chasing echoes or a tone."""
    return a >= 0 and 0 <= b <= 2 * a * a and 0 <= c <= a * b


def _least(gram: Real, free: list[int]) -> Real:
    weights: Real = np.eye(len(gram))[0]
    if free:
        sizes = np.sqrt(np.diag(gram)[free]) + 1e-150
        scaled = gram[np.ix_(free, free)] / np.outer(sizes, sizes)
        weights[free] = np.linalg.lstsq(scaled, -gram[0, free] / sizes, rcond=1e-14)[0] / sizes
    return weights
