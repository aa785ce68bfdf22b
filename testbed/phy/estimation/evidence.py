"""What known symbols say about the channel: the Gaussian posterior that the estimators share.

With ``G`` the Gram matrix and ``K`` the coefficients' prior covariance (block diagonal, one block
for each tap), everything follows from ``W = (sigma^2 G^-1 + K)^-1``. That form needs no inverse of
``K``, which turns singular as the hyperparameters die. It works on real and on complex arrays.
All of them may lead with an axis of frames.
"""

import copy
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from drivers.base.arrays import Complex, Real
from testbed.phy.small_matrices import small_product

_WORST_CONDITION = 1e6  # Past this, G is factored instead of inverted.
_NULL_SPACE = 1e-13


class Posterior(NamedTuple):
    """The result of one E-step. Gains are ``(photodiode, led, tap, Doppler point)``.

    Attributes:
        gamma: The prior variances that it started from.
        pull: For each gain, the data's demand for it: its mean over its ``gamma``.
        stiffness: For each gain, ``a^H W a`` of its atom.
        prior: ``K``, as ``(photodiode, led and tap, dimension, dimension)``.
        root: ``W = root root^H``, as ``(photodiode, coefficient, any)``.
    """

    gamma: Real
    pull: Complex
    stiffness: Real
    prior: Complex
    root: Complex

    @property
    def gains(self) -> Complex:
        return self.gamma * self.pull

    def next_gamma(self) -> Real:
        """The paper's M-step: each gain's variance plus its squared mean."""
        gamma = self.gamma
        pulled: Real = gamma * np.square(np.abs(self.pull))
        return gamma * (np.maximum(1 - gamma * self.stiffness, 0) + pulled)

    def covariance(self, weights: Real) -> Complex:
        """``K - K W K``, that of the coefficients, summed over the photodiodes with weights."""
        weights = weights[..., None, None, None]
        spread = _blocks_times(self.prior * np.sqrt(weights), self.root).swapaxes(-3, -2)
        covariance = -outer_square(spread.reshape(*spread.shape[:-2], -1))
        _diagonal_blocks(covariance, self.prior.shape[-1])[...] += np.sum(self.prior * weights, -4)
        return covariance


class Evidence:
    """The normal equations of one set of known symbols, factored once for all of EM's rounds.

    Args:
        atoms: ``(tap, dimension, Doppler point)``, as ``ChannelModel`` has them.
    """

    def __init__(
        self, atoms: Complex, gram: Complex, correlation: Complex, noise_variance: Real
    ) -> None:
        self._n_taps, self._rank, _ = atoms.shape
        self._atoms = atoms
        self._outer = (atoms[:, :, None] * atoms[:, None].conj()).reshape(
            self._n_taps, -1, atoms.shape[-1]
        )
        self._factor: Complex | None = None
        noise = noise_variance[..., None, None]
        inverse = _inverse_if_sound(gram)
        if inverse is not None:
            self._noise_covariance = noise * inverse[..., None, :, :]
            self._target = correlation @ inverse.swapaxes(-1, -2)
        else:
            strengths, vectors = np.linalg.eigh(gram)
            is_kept = strengths > _NULL_SPACE * strengths[..., -1:]
            kept = slice(-max(int(is_kept.sum(axis=-1).max()), 1), None)
            roots = np.sqrt(np.where(is_kept, strengths, 1))[..., None, kept]
            vectors = (vectors * is_kept[..., None, :])[..., kept]
            self._factor = (vectors * roots)[..., None, :, :]  # G = factor factor^H
            self._noise_covariance = noise * np.eye(roots.shape[-1])
            self._target = correlation @ vectors.conj() / roots
        self._is_plain = atoms[0].size == 1 and bool(np.all(atoms == 1))

    def __getitem__(self, frames: NDArray[np.bool_]) -> Self:
        some = copy.copy(self)
        some._noise_covariance, some._target = self._noise_covariance[frames], self._target[frames]
        if self._factor is not None and self._factor.ndim > 3:
            some._factor = self._factor[frames]
        return some

    def posterior(self, gamma: Real) -> Posterior:
        prior = self._prior(gamma)
        root = inverse_root(self._totals(prior))
        whitened = (self._target[..., None, :].conj() @ root).conj().swapaxes(-1, -2)
        if self._factor is not None:
            root = self._factor @ root
        if self._is_plain:  # Each gain is a coefficient, as on a still bench.
            parts = np.ascontiguousarray(root).view(np.float64)
            stiffness = (np.square(parts) @ np.ones(parts.shape[-1])).reshape(gamma.shape)
            return Posterior(gamma, (root @ whitened).reshape(gamma.shape), stiffness, prior, root)
        rows = root.reshape(*gamma.shape[:-1], self._rank, -1)
        blocks = rows.conj() @ rows.swapaxes(-1, -2)
        stiffness = (blocks.reshape(*gamma.shape[:-1], 1, -1) @ self._outer)[..., 0, :].real
        return Posterior(gamma, self._pull((root @ whitened)[..., 0]), stiffness, prior, root)

    def mean(self, gamma: Real) -> Complex:
        """``posterior(gamma).gains`` of one frame, at less than half the cost."""
        totals = self._totals(self._prior(gamma))
        solved = np.array([solve(*pair) for pair in zip(totals, self._target, strict=True)])
        return gamma * self._pull(solved if self._factor is None else solved @ self._factor[0].T)

    def _prior(self, gamma: Real) -> Complex:
        blocks = gamma if self._is_plain else self._outer @ gamma[..., None]
        return np.reshape(blocks, (*gamma.shape[:-3], -1, self._rank, self._rank))

    def _totals(self, prior: Complex) -> Complex:
        """The covariance of ``_target`` for each photodiode."""
        if self._factor is not None:
            spread = self._factor.conj().swapaxes(-1, -2) @ _blocks_times(prior, self._factor)
            return np.asarray(self._noise_covariance + spread)
        totals: Complex = self._noise_covariance.copy()
        _diagonal_blocks(totals, self._rank)[...] += prior
        return totals

    def _pull(self, weighted: Complex) -> Complex:
        by_tap = weighted.reshape(*weighted.shape[:-1], -1, self._n_taps, 1, self._rank)
        return np.asarray(by_tap @ self._atoms.conj())[..., 0, :]


def _inverse_if_sound(gram: Complex) -> Complex | None:
    try:
        root = inverse_root(gram.copy())
    except np.linalg.LinAlgError:
        return None
    inverse = outer_square(root)
    most, least = (np.abs(np.einsum("...ii->...i", x)).max(axis=-1) for x in (gram, inverse))
    return inverse if np.max(most * least) * gram.shape[-1] < _WORST_CONDITION else None


def _diagonal_blocks(matrices: Complex, size: int) -> Complex:
    """A writable view, ``(..., block, size, size)``."""
    n_blocks = matrices.shape[-1] // size
    split = matrices.reshape(*matrices.shape[:-2], n_blocks, size, n_blocks, size)
    blocks: Complex = np.einsum("...ibic->...ibc", split)
    return blocks


def _blocks_times(blocks: Complex, matrices: Complex) -> Complex:
    """A block-diagonal matrix times a full one, for each photodiode."""
    rows = matrices.reshape(*matrices.shape[:-2], *blocks.shape[-3:-1], -1)
    product = small_product(blocks, rows)
    return product.reshape(*product.shape[:-3], -1, matrices.shape[-1])


def _routine(name: str, array: Complex) -> Any:
    """Straight from LAPACK. At these sizes the general wrappers cost as much again."""
    return getattr(lapack, ("z" if array.dtype.kind == "c" else "d") + name)


def inverse_root(matrices: Complex) -> Complex:
    """A triangular ``R`` with ``R R^H`` the inverse of each matrix, which may be overwritten.

    >>> root = inverse_root(np.array([[2, 1j], [-1j, 1]]))
    >>> np.allclose(root @ root.conj().T, [[1, -1j], [1j, 2]])
    True
    """
    roots = np.ascontiguousarray(matrices, np.result_type(matrices, np.float64))
    factorise, invert = _routine("potrf", roots), _routine("trtri", roots)
    # A transpose is the conjugate, in the order that LAPACK works on in place.
    for matrix in roots.reshape(-1, *roots.shape[-2:]).swapaxes(1, 2):
        if factorise(matrix, lower=True, overwrite_a=True)[1]:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        invert(matrix, lower=True, overwrite_c=True)
    return roots


def solve(matrix: Complex, right_side: Complex) -> Complex:
    """``matrix^-1 right_side``."""
    _, solved, failure = _routine("posv", matrix)(matrix, right_side, lower=True)
    if failure:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return np.asarray(solved)


def outer_square(half: Complex) -> Complex:
    """``half half^H``, at half the cost of the product."""
    if half.ndim > 2:
        return np.asarray(half @ half.conj().swapaxes(-1, -2))
    square = blas.zherk if half.dtype.kind == "c" else blas.dsyrk
    triangle = square(1.0, half.T, trans=2).T
    whole = triangle + triangle.conj().T
    np.fill_diagonal(whole, triangle.diagonal())
    return np.asarray(whole)
