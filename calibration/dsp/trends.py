"""Trends: the slow part of a record, fitted with no assumption about what lay beyond its ends."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import solveh_banded
from scipy.sparse import csr_array

from drivers.base.arrays import Real

# (power, knot): the four cubic B-splines that overlap one interval.
_PIECES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_STIFFNESSES = 10.0 ** np.arange(-2, 10)  # From following each value to one parabola through all.
_LEAST_GAIN = 25.0  # In variances. One needless degree of freedom gains so much 6 times in 10^7.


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
