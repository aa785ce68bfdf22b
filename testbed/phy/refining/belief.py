"""What the constellation adds to the detector's symbols."""

import math
from dataclasses import dataclass

import numpy as np

from drivers.base.arrays import Complex, Real
from testbed.phy.bits.qam import Constellation
from testbed.phy.estimation.contract import SoftSymbols

_TINY = 1e-12
_SIGMAS = 2.0
_CERTAIN = 72.0  # Six standard deviations to the nearest boundary.


@dataclass(frozen=True, eq=False)
class Belief:
    """Attributes:
    heard: The detector's symbols, with variances that agree with their scatter.
    expected: Their mean variance as the detector gave it, which counts on an exact channel.
    means: The best guess at each symbol, ``(led, symbol)``.
    news: The same with the detector's own say divided out, so that it can be fed back to the
        detector without being counted twice. That is expectation propagation.
    """

    heard: SoftSymbols
    expected: float
    means: Complex
    news: SoftSymbols

    @property
    def noise(self) -> float:
        return float(self.heard.variances.mean())


def believe(symbols: SoftSymbols, constellation: Constellation) -> Belief:
    values, variances = symbols.values, _as_scattered(symbols, constellation)
    left: Real
    if constellation.spacing**2 > _CERTAIN * variances.max():
        means, left = constellation.decide(values), np.zeros(1)
    else:
        means, left = constellation.posterior(values, variances)
    heard = variances.mean(axis=1, keepdims=True)
    # How far the guess follows the detector. No constellation knows less than a Gaussian does.
    following = np.minimum(np.mean(left / variances, axis=1, keepdims=True), 1 / (1 + heard))
    news = SoftSymbols(
        (means - following * values) / (1 - following),
        np.broadcast_to(np.maximum(heard * following / (1 - following), _TINY), means.shape),
    )
    return Belief(SoftSymbols(values, variances), float(symbols.variances.mean()), means, news)


def _as_scattered(symbols: SoftSymbols, constellation: Constellation) -> Real:
    """The detector's variances, moved into the range that the symbols themselves allow.

    It knows only the noise that the residual shows. The mean of a cosine that peaks on every level
    falls with the true noise in a known way, whichever points were sent.
    """
    variances = np.maximum(symbols.variances, _TINY)
    axes = zip((symbols.values.real, symbols.values.imag), constellation.axis_bits, strict=True)
    levels = np.hstack([values for values, n_bits in axes if n_bits]) / constellation.spacing
    peaks = -np.cos((2 * np.pi * (levels - np.floor(levels))).astype(np.float32)).astype(float)
    doubt = _SIGMAS * peaks.std(axis=1) / math.sqrt(peaks.shape[1])
    lowest, highest = (
        -np.log(np.clip(np.maximum(peaks.mean(axis=1), 0) + side * doubt, 1e-300, 1))
        * (constellation.spacing / np.pi) ** 2
        for side in (1, -1)
    )
    assumed = variances.mean(axis=1)
    is_sharp = peaks.mean(axis=1) > 2 * doubt
    # Where the noise blurs the levels, it shows in the symbols' power instead.
    powers = np.abs(symbols.values) ** 2
    surplus = (
        powers.mean(axis=1) - 1 - 2 * _SIGMAS * powers.std(axis=1) / math.sqrt(powers.shape[1])
    )
    measured = np.maximum(np.clip(assumed, lowest, np.where(is_sharp, highest, np.inf)), surplus)
    scaled: Real = variances * (np.maximum(measured, _TINY) / assumed)[:, None]
    return scaled
