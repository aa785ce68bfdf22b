"""Least squares, for filters and for trends: ``y = X h + noise``, so that ``X'X h = X'y``.

For a filter, the columns of X are delayed copies of its input (Stanford Exploration Project,
"Unknown filter", reproducibility.org/RSF/book/gee/lsq/paper_html/node13.html). A trend is the slow
part of a record, fitted with no assumption about what lay beyond its ends.
"""

import math
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import fft
from scipy.linalg import (
    cho_factor,
    cho_solve,
    cholesky,
    solve_toeplitz,
    solve_triangular,
    solveh_banded,
    toeplitz,
)
from scipy.sparse import csr_array
from scipy.special import fdtri

from drivers.base.arrays import Integers, Real

_ROUNDS = 6  # A needless weight shrinks by a constant factor in each.
_FALSE_ALARMS = 1e-4  # Of the F-test in ``sparse_fit``.
_RIDGE = 1e-12  # Of each column's energy: some thousand roundings.
_FIR_RIDGE = 1e-6  # Bounds the taps at frequencies where the input has no power.
TAP_PRICE = 2.5  # In noise variances. A needless tap explains 1, and a run of them seldom 2.5.
# (power, knot): the four cubic B-splines that overlap one interval.
_PIECES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_STIFFNESSES = 10.0 ** np.arange(-2, 10)  # From following each value to one parabola through all.
_LEAST_GAIN = 25.0  # In variances. One needless degree of freedom gains so much 6 times in 10^7.


def solve_normal(gram: Real, moments: Real) -> Real:
    """``h`` from ``X'X`` and ``X'y``, also where columns are empty or depend on each other."""
    ridge = np.diag(_RIDGE * np.diag(gram) + np.finfo(float).tiny)
    weights: Real = cho_solve(cho_factor(gram + ridge), moments)
    return weights


class FirFit:
    """The Wiener filter from each of several inputs to one output: ``R h = p``.

    R is an input's autocorrelation and p its cross-correlation with the output (SEG wiki, "Normal
    equations"). Inputs are taken as uncorrelated, and R as Toeplitz. Fitting the residual again
    removes the error of both.

    Args:
        inputs: ``(input, sample)``, under the same window as the outputs to come.
        weights: For each bin of their transform.
        lags: Consecutive.

    >>> x = np.random.default_rng(0).normal(size=4000)
    >>> FirFit(x[None], np.ones(2001), np.arange(-1, 3)).solve(2 * np.roll(x, 1)).round(3) + 0
    array([[0., 0., 2., 0.]])
    """

    def __init__(self, inputs: Real, weights: Real, lags: Integers) -> None:
        self._n, self._lags = inputs.shape[1], lags
        spectra = fft.rfft(inputs)
        self._matched = spectra.conj() * weights
        self._autocorrelations = fft.irfft(self._matched * spectra, self._n)[:, : len(lags)]
        self._autocorrelations[:, 0] *= 1 + _FIR_RIDGE

    def solve(self, output: Real) -> Real:
        """``(input, tap)``, by Levinson's recursion."""
        crossed = fft.irfft(fft.rfft(output) * self._matched, self._n)[:, self._lags]
        return np.array(list(map(solve_toeplitz, self._autocorrelations, crossed)))

    def select(self, residual: Real, taps: Real, window: Real) -> tuple[Real, Real, Integers]:
        """Better ``taps``, but only as many around lag 0 as stand out of the noise.

        With ``R = L L'``, the entries of ``inv(L) p`` are what each further tap explains, and in
        noise they are independent. So a weak response takes in little noise.

        Returns:
            The taps; and for each input what they explain, in noise variances, and their number.
            For noise alone, the one is chi-squared with the other as its degrees of freedom.
        """
        products = fft.rfft(residual) * self._matched
        crossed = fft.irfft(products, self._n)
        # Every lag of this correlation has the variance of a moment, spread thin by the window.
        variances = np.sum(crossed**2, axis=1) * np.sum(window**4) / np.sum(window**2) ** 2
        order = np.argsort(np.abs(self._lags), kind="stable")
        kept = np.zeros_like(taps)
        explained, counts = np.zeros(len(taps)), np.zeros(len(taps), dtype=np.intp)
        for index, autocorrelation in enumerate(self._autocorrelations):
            gram = toeplitz(autocorrelation)
            lower = cholesky(gram[np.ix_(order, order)], lower=True)
            moments = crossed[index, self._lags] + gram @ taps[index]
            parts = solve_triangular(lower, moments[order], lower=True)
            sums = np.cumsum(parts**2) * autocorrelation[0] / variances[index]
            n = int(np.argmax(sums - TAP_PRICE * np.arange(len(sums)))) + 1
            kept[index, order[:n]] = solve_triangular(lower[:n, :n].T, parts[:n])
            explained[index], counts[index] = sums[n - 1], n
        return kept, explained, counts


def half_power_corners(frequencies: Real, sizes: Real) -> tuple[float | None, float | None, float]:
    """Where a response first falls 3 dB below its peak on each side, and its slope at the upper.

    >>> np.round(half_power_corners(np.arange(4.0), np.array([0, 1, 0.75, 0.5])), 2)
    array([1.  , 2.17, 0.25])
    """
    peak = int(np.argmax(sizes))
    half = sizes[peak] / math.sqrt(2)
    below = np.flatnonzero(sizes < half)
    low = float(frequencies[below[below < peak][-1] + 1]) if (below < peak).any() else None
    if not (below > peak).any():
        return low, None, 0.0
    after = below[below > peak][0]
    slope = (sizes[after - 1] - sizes[after]) / (frequencies[after] - frequencies[after - 1])
    return low, float(frequencies[after] - (half - sizes[after]) / slope), float(slope)


def forward_selection(
    gram: Real, moments: Real, chosen: list[Real], groups: list[list[Real]], least_gain: float
) -> tuple[Real, Real]:
    """Fit with few shapes, each a mixture of X's columns. Returns ``h`` and ``cov(h) / var(y)``.

    To those ``chosen``, each group in turn adds its best while that lowers the squared error by
    more than ``least_gain``.

    >>> units = list(np.eye(3))
    >>> forward_selection(np.eye(3), np.array([1.0, 2, 5]), units[:1], [units[1:]], 9)[0]
    array([1., 0., 5.])
    """

    def inverse(shapes: list[Real]) -> Real:
        basis = np.array(shapes)
        within: Real = basis.T @ np.linalg.pinv(basis @ gram @ basis.T, hermitian=True) @ basis
        return within

    for group in map(list, groups):
        while group:
            explained = [moments @ inverse([*chosen, shape]) @ moments for shape in group]
            if max(explained) - moments @ inverse(chosen) @ moments <= least_gain:
                break
            chosen = [*chosen, group.pop(int(np.argmax(explained)))]
    return inverse(chosen) @ moments, inverse(chosen)


@dataclass(frozen=True, eq=False)
class SparseRegression:
    """The normal equations of a fit in which few terms matter. Those of several records add.

    Attributes:
        n_dimensions: That the noise fills: fewer than the values, if those are a fit's residual.

    >>> rng = np.random.default_rng(0)
    >>> design, noise = rng.normal(size=(3, 500)), rng.normal(size=500)
    >>> SparseRegression.of(design, 2 * design[0] + noise, 500).sparse_fit().round(0) + 0
    array([2., 0., 0.])
    >>> SparseRegression.of(design, noise, 500).sparse_fit()
    """

    gram: Real
    correlations: Real
    energy: float
    n_dimensions: int

    @classmethod
    def of(cls, design: Real, target: Real, n_dimensions: int) -> Self:
        """``design`` is ``(term, value)``."""
        return cls(design @ design.T, design @ target, float(target @ target), n_dimensions)

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def left_by(self, weights: Real | None) -> float:
        """The energy that they leave."""
        if weights is None:
            return self.energy
        return float(self.energy + weights @ (self.gram @ weights - 2 * self.correlations))

    def sparse_fit(self) -> Real | None:
        """The weights, or ``None`` if noise alone would fit as well.

        Automatic relevance determination: each weight's prior variance is learnt by the fixed
        point ``v = h^2 / (1 - var(h) / v)``, so that needless terms fade away.
        """
        sizes = np.sqrt(np.diag(self.gram))
        used = sizes > 1e-9 * sizes.max()
        n_used, n_spare = int(used.sum()), self.n_dimensions - int(used.sum())
        if not (n_used and self.energy and n_spare > n_used):
            return None
        gram, identity = self.gram[np.ix_(used, used)], np.eye(n_used)
        gram /= np.outer(sizes[used], sizes[used])
        correlations = self.correlations[used] / sizes[used]
        explained = correlations @ np.linalg.solve(gram + 1e-9 * identity, correlations)
        noise = max(self.energy - explained, 1e-9 * self.energy) / n_spare
        if explained / noise < n_used * fdtri(n_used, n_spare, 1 - _FALSE_ALARMS):
            return None
        variances = np.full(n_used, explained)
        for _ in range(_ROUNDS):
            scale = np.sqrt(np.outer(variances, variances))
            inverse = np.linalg.inv(gram * scale + noise * identity)
            fitted = (inverse * scale) @ correlations
            variances = fitted**2 / np.maximum(1 - noise * np.diag(inverse), 1e-9)
        weights = np.zeros(len(used))
        weights[used] = fitted / sizes[used]
        return weights


def spline_basis(places: Real, n_intervals: int) -> csr_array:
    """``(knot, place)``: the cubic B-splines on equal intervals from 0 to 1. They sum to 1."""
    interval = np.minimum((places * n_intervals).astype(np.intp), n_intervals - 1)
    values = np.vander(places * n_intervals - interval, 4, True) @ _PIECES
    knots = (interval[:, None] + np.arange(4)).ravel()
    starts = np.arange(0, values.size + 1, 4)
    return csr_array((values.ravel(), knots, starts), (len(places), n_intervals + 3)).T.tocsr()


def coarser_splines(n_intervals: int) -> Real:
    """Those on so many intervals, as sums of those on twice as many: the two-scale relation.

    >>> coarse, fine = (spline_basis(np.linspace(0, 1, 9), n).toarray() for n in (2, 4))
    >>> np.allclose(coarser_splines(2) @ fine, coarse)
    True
    """
    apart = np.arange(2 * n_intervals + 3) - 2 * np.arange(n_intervals + 3)[:, None] + 1
    return np.asarray(np.take([6 / 8, 4 / 8, 1 / 8, 0], np.abs(apart), mode="clip"))


@lru_cache(maxsize=2)
def polynomials(n_samples: int, degree: int) -> Real:
    """``(degree, sample)``: orthonormal over those samples, by Gram's recurrence.

    >>> np.allclose(polynomials(50, 3) @ polynomials(50, 3).T, np.eye(4))
    True
    """
    places, basis = np.arange(n_samples) - (n_samples - 1) / 2, np.empty((degree + 1, n_samples))
    basis[0], earlier = n_samples**-0.5, 0.0
    for k in range(1, degree + 1):
        size = k / 2 * math.sqrt((n_samples**2 - k**2) / (4 * k**2 - 1))
        basis[k] = (places * basis[k - 1] - earlier * basis[max(k - 2, 0)]) / size
        earlier = size
    basis.flags.writeable = False
    return basis


def smooth_track(values: Real, precisions: Real) -> Real | None:
    """Whittaker's smoother: least squares with a penalty on third differences.

    Cross-validation chooses the penalty: even values are fitted, and odd ones judge. ``None`` if a
    constant serves as well.

    Args:
        precisions: One over each value's variance; 0 where there is no value.
    """
    if np.count_nonzero(precisions[::2]) < 8:
        return None
    n, difference = len(values), np.array([1.0, -3, 3, -1])
    weights, is_odd = precisions / precisions.mean(), np.arange(n) % 2 == 1
    penalty = np.zeros((4, n))
    for apart in range(4):
        products = difference[apart:] * difference[: 4 - apart]
        penalty[apart, : n - apart] = np.convolve(np.ones(n - 3), products)

    def track(weights: Real, stiffness: float) -> Real:
        bands = stiffness * penalty
        bands[0] += weights + 1e-4  # Across a long gap, the track returns to 0.
        solved: Real = solveh_banded(bands, weights * values, lower=True)
        return solved

    def miss(fitted: Real | float) -> float:
        return float(np.sum((precisions * (values - fitted) ** 2)[is_odd]))

    misses = [miss(track(weights * ~is_odd, stiffness)) for stiffness in _STIFFNESSES]
    gained = miss(float(np.average(values, weights=precisions))) - min(misses)
    if gained < _LEAST_GAIN * max(min(misses) / is_odd.sum(), 1):
        return None
    return track(weights, _STIFFNESSES[np.argmin(misses)])
