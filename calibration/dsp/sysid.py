"""A filter by least squares: ``y = X h + noise``, so that ``X'X h = X'y``.

The columns of X are delayed copies of its input (Stanford Exploration Project,
"Unknown filter", reproducibility.org/RSF/book/gee/lsq/paper_html/node13.html).
"""

import math

import numpy as np
from scipy import fft
from scipy.linalg import cholesky, solve_toeplitz, solve_triangular, toeplitz

from calibration.dsp.regression import TAP_PRICE
from drivers.base.arrays import Integers, Real

_FIR_RIDGE = 1e-6  # Bounds the taps at frequencies where the input has no power.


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
