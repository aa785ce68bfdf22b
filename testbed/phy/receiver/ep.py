"""Expectation propagation (EP): what the constellation adds to the equaliser's symbols.

The equaliser gives ``y = x + e`` with a variance v. The constellation makes of it a posterior with
mean m and variance ``a v``. Fed back as it is, m would count y twice. So the equaliser's say is
divided out, which leaves the extrinsic message ``(m - a y) / (1 - a)`` with a variance of
``a v / (1 - a)``. With one ``a`` for many symbols this is the VAMP of Rangan, Schniter and Fletcher
(arXiv:1610.03082), and the orthogonal AMP of Ma and Ping (IEEE Access, 2017).

Symbols are ``(frame, led, symbol)``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Complex, Integers, Real, Samples
from testbed.phy.constellations import Constellation, soft_bits, soft_symbols
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.receiver.level_phase import level_phases
from testbed.phy.symbol_sets import SymbolSets

_LEAST_VARIANCE = 1e-12
_UNHEARD = 1e30
_SIGMAS = 2.0  # The scatter overrules the equaliser's variance wrongly one time in twenty.
_CERTAIN = 72.0  # Six standard deviations to the nearest boundary.
_MOST_GAIN = 1.0  # Of a soft bit. From 0.5 to 2, the GMI passes both detectors' own.
_SHARP = 0.1  # Of the resultant. An estimate from wrong decisions gives up to half that.
_ALIKE = 3.0  # Variances within this ratio are judged together.
_FEWEST_TO_JUDGE = 16  # The scatter of so many is known to 1 dB.


@dataclass(frozen=True, eq=False)
class SymbolPosterior:
    """One round's messages about the symbols.

    Attributes:
        equalised: The equaliser's, with variances that agree with their scatter.
        means: The best guess at each symbol.
    """

    equalised: SoftSymbols
    means: Complex
    extrinsic: SoftSymbols

    def __getitem__(self, frames: int | Integers) -> "SymbolPosterior":
        return SymbolPosterior(self.equalised[frames], self.means[frames], self.extrinsic[frames])

    @property
    def soft_decisions(self) -> SoftSymbols:
        equalised, extrinsic = self.equalised.variances, self.extrinsic.variances
        return SoftSymbols(self.means, equalised * extrinsic / (equalised + extrinsic))

    def is_certain(self, constellation: Constellation) -> NDArray[np.bool_]:
        """For each frame: whether no decision can be wrong."""
        return _are_certain(self.equalised.variances, constellation)

    @cached_property
    def noise(self) -> Real:
        """The variance at which equal symbols would carry as much, so weak ones hide no others."""
        variances = self.equalised.variances
        is_sent = variances > _LEAST_VARIANCE  # Loading leaves some silent.
        bits = np.log1p((1 / variances.clip(_LEAST_VARIANCE, _UNHEARD)).astype(np.float32))
        is_sent |= ~is_sent.any(axis=(-2, -1), keepdims=True)
        return np.asarray(1 / np.expm1(bits.mean(axis=(-2, -1), dtype=float, where=is_sent)))


def pooled_variance(variances: Real, weights: Real | Integers | None = None) -> Real:
    """Along the last axis: what LMMSE would leave in symbols that were spread over all of these.

    Small variances give their mean, but a symbol that is lost counts as lost, not as infinite.

    >>> pooled_variance(np.array([[0.1, 0.1], [0, 1e9]])).round(3)
    array([0.1, 1. ])
    """
    kept = (1 if weights is None else weights) / (1 + variances)
    pooled: Real = (variances * kept).sum(axis=-1) / kept.sum(axis=-1)
    return pooled


def damped(new: SoftSymbols, old: SoftSymbols, steps: Real) -> SoftSymbols:
    """Only each frame's share ``steps`` of the way. The two err alike, so deviations add."""
    if np.all(steps == 1):
        return new
    share = steps[:, None, None]
    deviations = share * np.sqrt(new.variances) + (1 - share) * np.sqrt(old.variances)
    return SoftSymbols(share * new.values + (1 - share) * old.values, deviations**2)


def tempered_soft_bits(
    symbols: SoftSymbols, linear: SoftSymbols | None, constellation: Constellation
) -> Samples:
    """One frame's, each no surer than the linear detector's by more than a limit.

    Under crosstalk, two wrong decisions confirm each other, and EP is sure of both. A code suffers
    more from those than it gains from the rest.
    """
    soft = soft_bits(constellation, symbols.values, symbols.variances)
    if linear is None:
        return soft
    support = np.sign(soft) * soft_bits(constellation, linear.values, linear.variances)
    limit = np.maximum(support, 0) + np.float32(_MOST_GAIN)
    return np.clip(soft, -limit, limit)


def with_variances(values: Complex, constellation: Constellation) -> SoftSymbols:
    """One frame's ``(led, symbol)``, with the variance that each LED's scatter shows."""
    errors = np.mean(np.abs(values - constellation.decide(values)) ** 2, axis=-1, keepdims=True)
    assumed = SoftSymbols(values, np.broadcast_to(errors + _LEAST_VARIANCE, values.shape))
    return SoftSymbols(values, _as_scattered(assumed, constellation, SymbolSets(values.shape)))


def posterior_of(symbols: SoftSymbols, constellation: Constellation) -> SymbolPosterior:
    values, variances = symbols.values, np.maximum(symbols.variances, _LEAST_VARIANCE)
    groups = SymbolSets.of(variances, constellation, _ALIKE)
    variances = _as_scattered(SoftSymbols(values, variances), constellation, groups)
    if _are_certain(variances, constellation).all():
        means = constellation.decide(values)
        extrinsic = SoftSymbols(means, np.broadcast_to(_LEAST_VARIANCE, means.shape))
        return SymbolPosterior(SoftSymbols(values, variances), means, extrinsic)
    means, left = constellation.posterior(values, variances)
    return _divided(SoftSymbols(values, variances), means, left, groups)


def decoded_posterior(
    symbols: SoftSymbols, constellation: Constellation, soft: Samples
) -> SymbolPosterior:
    """One frame's, from the decoder's posterior of each of its bits."""
    means, left = (each.reshape(symbols.values.shape) for each in soft_symbols(constellation, soft))
    variances = np.maximum(symbols.variances, _LEAST_VARIANCE)
    return _divided(SoftSymbols(symbols.values, variances), means, left, SymbolSets(means.shape))


def _are_certain(variances: Real, constellation: Constellation) -> NDArray[np.bool_]:
    relative = variances.reshape(len(variances), -1) / constellation.spacings**2
    return np.asarray(_CERTAIN * relative.max(axis=1) < 1)


def _divided(
    symbols: SoftSymbols, means: Complex, left: Real, groups: SymbolSets
) -> SymbolPosterior:
    """With the equaliser's say divided out of a posterior whose variances are ``left``."""
    values, variances = symbols.values, symbols.variances
    kept = 1 / (1 + variances)
    mean = groups.mean(variances * kept) / groups.mean(kept)  # As ``pooled_variance``.
    # No constellation knows less than a Gaussian does.
    slope = np.minimum(groups.mean(left / variances), 1 / (1 + mean))
    extrinsic = SoftSymbols(
        means + (means - values) * groups.each(slope / (1 - slope)),
        groups.each(np.maximum(mean * slope / (1 - slope), _LEAST_VARIANCE)),
    )
    return SymbolPosterior(SoftSymbols(values, variances), means, extrinsic)


def _as_scattered(symbols: SoftSymbols, constellation: Constellation, groups: SymbolSets) -> Real:
    """The equaliser's variances, moved into the range that the symbols themselves allow.

    It knows only the noise that the null space shows. The level phases' resultant shows it all.
    """
    values, variances = symbols.values, symbols.variances
    spacings, *counts = (
        np.reshape(each, values.shape[-2:]) if np.ndim(each) else each
        for each in (constellation.spacings, *constellation.level_counts)
    )
    # One less the cosine is twice a squared sine of half the angle, which keeps its digits.
    n_axes: Any = 0
    misses = squares = np.float32(0)
    for axis, n_levels in zip((values.real, values.imag), counts, strict=True):
        own, is_used = np.sin(level_phases(axis * (1 / spacings)) * 0.5) ** 2, n_levels > 1
        own *= is_used
        n_axes, misses, squares = n_axes + is_used, misses + own, squares + own**2
    n_axes = np.maximum(groups.shared(n_axes), 1)
    missed = groups.mean(misses) / n_axes
    scatter = np.maximum(groups.mean(squares) / n_axes - missed**2, 0)
    mean, reach = 1 - 2 * missed, 2 * _SIGMAS * np.sqrt(scatter / (n_axes * groups.sizes))
    lowest, highest = (
        -np.log(np.minimum(np.maximum(np.maximum(mean, 0) + side * reach, _LEAST_VARIANCE), 1))
        * (groups.shared(spacings) / np.pi) ** 2
        / (2 * constellation.axis_share)
        for side in (1, -1)
    )
    assumed = groups.mean(variances)
    is_sharp = mean > np.maximum(2 * reach, _SHARP)
    allowed = np.minimum(np.maximum(assumed, lowest), np.where(is_sharp, highest, np.inf))
    # Where the noise blurs the levels, it shows in the symbols' power instead.
    powers = np.abs(values) ** 2
    power = groups.mean(powers)
    by_chance = (
        2 * _SIGMAS * np.sqrt(np.maximum(groups.mean(powers**2) - power**2, 0) / groups.sizes)
    )
    measured = np.maximum(np.maximum(allowed, power - 1 - by_chance), _LEAST_VARIANCE)
    is_judged = (groups.sizes >= _FEWEST_TO_JUDGE) & groups.shared(counts[0] > 1)
    return variances * groups.each(np.where(is_judged, measured / assumed, 1))
