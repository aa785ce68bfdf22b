"""Least squares from ``X'X``, ``X'y`` and ``y'y`` alone, choosing its own terms, size or ridge."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, eigh, solve_triangular
from scipy.special import fdtri

from drivers.base.arrays import ROOT_OF_TINY, TINY, Integers, Real, RealOrComplex

_ROUNDS = 6  # A needless weight shrinks by a constant factor in each.
_FALSE_ALARMS = 1e-4  # Of the F-test in ``sparse_fit``.
_RIDGE = 1e-12  # Of each column's energy: some thousand roundings.
TAP_PRICE = 2.5  # In noise variances. A needless tap explains 1, and a run of them seldom 2.5.

# Of each column's energy. The least bounds the weights in a band that holds nothing.
_RIDGES = 10.0 ** np.arange(-7, 0.1, 0.5)
_LEAST_ERROR = 1e-9  # Of the target's energy: below it, all sizes fit alike.


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The sums of ``y = X h + noise``, for several targets y over the same columns.

    Attributes:
        gram: ``(column, column)``.
        moments: ``(column, target)``.
        energies: Of each target.
    """

    gram: Real
    moments: Real
    energies: Real
    n_rows: int

    def of(self, columns: Integers) -> "NormalEquations":
        gram = self.gram[np.ix_(columns, columns)]
        return NormalEquations(gram, self.moments[columns], self.energies, self.n_rows)

    def best_sizes(self, groups: Sequence[Integers], choices: Sequence[Integers]) -> list[int]:
        """How many of each group's first columns to keep, by Akaike's corrected criterion.

        With ``X'X = L L'``, the entries of ``inv(L) X'y`` are what each further column explains.
        So one factorisation, with a group put last, judges all of that group's sizes. Each group
        is judged in turn against what the others keep, twice over.

        Args:
            choices: The sizes that each group may have, ascending.

        >>> x = np.random.default_rng(0).normal(size=(900, 7))
        >>> y = x[:, :1] + x[:, 2:3] + x[:, 6:]
        >>> sums = NormalEquations(x[:, :6].T @ x[:, :6], x[:, :6].T @ y, (y**2).sum(0), 900)
        >>> sums.best_sizes([np.arange(6)], [np.arange(7)])
        [3]
        """
        sizes = [int(allowed[-1]) for allowed in choices]
        gram, moments, _ = self._scaled()
        gram[np.diag_indices_from(gram)] += _RIDGES[0]
        judged_at: dict[int, list[int]] = {}
        for index in [index for index, allowed in enumerate(choices) if len(allowed) > 1] * 2:
            if judged_at.get(index) == sizes:
                continue
            others = [group[: sizes[n]] for n, group in enumerate(groups) if n != index]
            order = np.concatenate([*others, groups[index]])
            ordered = gram[order].take(order, axis=1).T  # LAPACK's layout, so it is not copied.
            lower = cholesky(ordered, lower=True, overwrite_a=True, check_finite=False)
            parts = solve_triangular(lower, moments[order], lower=True, check_finite=False)
            explained = np.cumsum(np.pad(parts**2, ((1, 0), (0, 0))), axis=0)
            counts = sum(map(len, others)) + choices[index]
            errors = np.maximum(1 - explained[counts] / self.energies, _LEAST_ERROR)
            prices = TAP_PRICE * counts / np.maximum(self.n_rows - counts - 1, 1e-9)
            sizes[index] = int(choices[index][np.argmin(np.log(errors).mean(axis=1) + prices)])
            judged_at[index] = sizes.copy()
        return sizes

    def ridge_fit(self, penalties: Real | float = 0.0) -> tuple[Real, float]:
        """``h`` as ``(target, column)``, and its degrees of freedom.

        Generalised cross-validation chooses the ridge: the least ``error / (n - degrees)^2``.

        Args:
            penalties: A further ridge for each column, as a share of its energy.
        """
        gram, moments, sizes = self._scaled()
        powers, directions = eigh(gram + penalties * np.eye(len(gram)), check_finite=False)
        powers, along = np.maximum(powers, 0), directions.T @ moments
        inverses = 1 / (powers + _RIDGES[:, None])
        errors = 1 - (inverses * (2 - powers * inverses)) @ along**2 / self.energies
        degrees = inverses @ powers
        scores = np.log(np.maximum(errors, _LEAST_ERROR)).mean(axis=1)
        best = np.argmin(scores - 2 * np.log(np.maximum(self.n_rows - degrees, 1e-9)))
        return (along.T * inverses[best]) @ directions.T / sizes, float(degrees[best])

    def _scaled(self) -> tuple[Real, Real, Real]:
        """With columns of unit energy, and the sizes that they had."""
        sizes = np.sqrt(np.diag(self.gram)) + ROOT_OF_TINY
        return self.gram / np.outer(sizes, sizes), self.moments / sizes[:, None], sizes


def solve_normal(gram: Real, moments: Real) -> Real:
    """``h`` from ``X'X`` and ``X'y``, also where columns are empty or depend on each other."""
    ridge = np.diag(_RIDGE * np.diag(gram) + np.float64(TINY))
    weights: Real = cho_solve(cho_factor(gram + ridge), moments)
    return weights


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


def garrote(coefficients: RealOrComplex, variances: Real | float) -> RealOrComplex:
    """The non-negative garrote of PyWavelets' manual, ``c max(1 - 2 v / |c|^2, 0)``.

    >>> garrote(np.array([0.0, 1, 4]), 1)
    array([0. , 0. , 3.5])
    """
    kept: Real = np.maximum(1 - 2 * variances / (np.abs(coefficients) ** 2 + ROOT_OF_TINY), 0)
    return coefficients * kept
