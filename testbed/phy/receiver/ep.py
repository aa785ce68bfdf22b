"""Expectation propagation (EP): what the constellation adds to the equaliser's symbols.

The equaliser gives ``y = x + e`` with a variance v. The constellation makes of it a posterior with
mean m and variance ``a v``. Fed back as it is, m would count y twice. So the equaliser's say is
divided out, which leaves the extrinsic message ``(m - a y) / (1 - a)`` with a variance of
``a v / (1 - a)``. With one ``a`` for many symbols this is the VAMP of Rangan, Schniter and Fletcher
(arXiv:1610.03082), and the orthogonal AMP of Ma and Ping (IEEE Access, 2017).

Symbols are ``(frame, led, symbol)``.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Complex, Integers, Real, Samples
from testbed.phy.constellations import (
    Constellation,
    LoadedConstellation,
    parts_of,
    soft_bits,
    soft_symbols,
)
from testbed.phy.estimation.contract import SoftSymbols

_LEAST_VARIANCE = 1e-12
_SIGMAS = 2.0  # The scatter overrules the equaliser's variance wrongly one time in twenty.
_CERTAIN = 72.0  # Six standard deviations to the nearest boundary.
_MOST_GAIN = 1.0  # Of a soft bit. From 0.5 to 2, the GMI passes both detectors' own.
_SHARP = 0.1  # Of the symbols' gathering. An estimate from wrong decisions gives up to half that.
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
        variances = self.equalised.variances.reshape(len(self.means), -1)
        return np.asarray(_CERTAIN * np.max(variances / constellation.spacings**2, axis=1) < 1)

    @cached_property
    def noise(self) -> Real:
        """The variance at which equal symbols would carry as much, so weak ones hide no others."""
        variances = self.equalised.variances
        is_sent = variances > _LEAST_VARIANCE  # Loading leaves some silent.
        bits = np.log1p((1 / np.maximum(variances, _LEAST_VARIANCE)).astype(np.float32))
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
    return SoftSymbols(values, _as_scattered(assumed, constellation))


def posterior_of(symbols: SoftSymbols, constellation: Constellation) -> SymbolPosterior:
    variances = np.maximum(symbols.variances, _LEAST_VARIANCE)
    is_even = np.all(variances.max(axis=-1) < _ALIKE * variances.min(axis=-1))
    if is_even and not isinstance(constellation, LoadedConstellation):
        return _of_alike(SoftSymbols(symbols.values, variances), constellation)
    means, extrinsic = np.zeros((2, *variances.shape), complex)
    scattered, spreads = np.full((2, *variances.shape), _LEAST_VARIANCE)
    for frame, (values, own) in enumerate(zip(symbols.values, variances, strict=True)):
        for places, part in _groups(own, constellation):
            found = _of_alike(SoftSymbols(values.take(places), own.take(places)), part)
            means[frame].put(places, found.means)
            scattered[frame].put(places, found.equalised.variances)
            extrinsic[frame].put(places, found.extrinsic.values)
            spreads[frame].put(places, found.extrinsic.variances)
    return SymbolPosterior(
        SoftSymbols(symbols.values, scattered), means, SoftSymbols(extrinsic, spreads)
    )


def decoded_posterior(
    symbols: SoftSymbols, constellation: Constellation, soft: Samples
) -> SymbolPosterior:
    """One frame's, from the decoder's posterior of each of its bits."""
    means, left = (each.reshape(symbols.values.shape) for each in soft_symbols(constellation, soft))
    variances = np.maximum(symbols.variances, _LEAST_VARIANCE)
    return _divided(SoftSymbols(symbols.values, variances), means, left)


def _groups(
    variances: Real, constellation: Constellation
) -> Iterator[tuple[Integers, Constellation]]:
    """The flat places of one frame's symbols that share LED, constellation and rough variance."""
    capped = np.minimum(variances, 1 / _LEAST_VARIANCE)
    steps = np.log(capped / capped.min(axis=1, keepdims=True)) / math.log(_ALIKE)
    keys = steps.astype(np.intp) * len(variances) + np.arange(len(variances))[:, None]
    for places, part in parts_of(constellation, variances.size):
        own = keys.take(places)
        yield from ((places[own == key], part) for key in np.unique(own))


def _of_alike(symbols: SoftSymbols, constellation: Constellation) -> SymbolPosterior:
    values, variances = symbols.values, _as_scattered(symbols, constellation)
    left: Real
    if constellation.spacing**2 > _CERTAIN * variances.max():
        means, left = constellation.decide(values), np.zeros(1)
    else:
        means, left = constellation.posterior(values, variances)
    return _divided(SoftSymbols(values, variances), means, left)


def _divided(symbols: SoftSymbols, means: Complex, left: Real) -> SymbolPosterior:
    """With the equaliser's say divided out of a posterior whose variances are ``left``."""
    values, variances = symbols.values, symbols.variances
    mean = pooled_variance(variances)[..., None]
    # No constellation knows less than a Gaussian does.
    slope = np.minimum(np.mean(left / variances, axis=-1, keepdims=True), 1 / (1 + mean))
    extrinsic = SoftSymbols(
        (means - slope * values) * (1 / (1 - slope)) if slope.any() else means,
        np.broadcast_to(np.maximum(mean * slope / (1 - slope), _LEAST_VARIANCE), means.shape),
    )
    return SymbolPosterior(SoftSymbols(values, variances), means, extrinsic)


def _as_scattered(symbols: SoftSymbols, constellation: Constellation) -> Real:
    """The equaliser's variances, moved into the range that the symbols themselves allow.

    It knows only the noise that the null space shows. The mean of a cosine that peaks on every
    level is ``exp(-v (pi / spacing)^2)``, whichever points were sent.
    """
    values, variances = symbols.values, symbols.variances
    if variances.shape[-1] < _FEWEST_TO_JUDGE:
        return variances
    axes = zip((values.real, values.imag), constellation.axis_bits, strict=True)
    levels = np.concatenate([axis for axis, n_bits in axes if n_bits], -1) / constellation.spacing
    # One less the cosine, as a squared cosine of half the angle, which keeps a clean path's digits.
    misses = np.cos((levels - np.floor(levels)).astype(np.float32) * np.float32(np.pi)) ** 2
    mean = 1 - 2 * misses.mean(axis=-1).astype(float)
    reach = 2 * _SIGMAS * misses.std(axis=-1).astype(float) / math.sqrt(misses.shape[-1])
    lowest, highest = (
        -np.log(np.clip(np.maximum(mean, 0) + side * reach, _LEAST_VARIANCE, 1))
        * (constellation.spacing / np.pi) ** 2
        / (2 * constellation.axis_share)
        for side in (1, -1)
    )
    assumed = variances.mean(axis=-1)
    is_sharp = mean > np.maximum(2 * reach, _SHARP)
    allowed = np.clip(assumed, lowest, np.where(is_sharp, highest, np.inf))
    # Where the noise blurs the levels, it shows in the symbols' power instead.
    powers = np.abs(values) ** 2
    by_chance = 2 * _SIGMAS * powers.std(axis=-1) / math.sqrt(powers.shape[-1])
    measured = np.maximum(
        np.maximum(allowed, powers.mean(axis=-1) - 1 - by_chance), _LEAST_VARIANCE
    )
    scaled: Real = variances * (measured / assumed)[..., None]
    return scaled
