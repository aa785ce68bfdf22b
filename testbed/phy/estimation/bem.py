"""A basis expansion model (BEM): a channel whose every tap takes its own course through the frame.

``h[tap, t] = sum(w[tap, q] u_q(t))``, where the ``u_q`` are a constant and Slepian's sequences
(DPSS), as in arXiv:2504.13762. The weights' prior variance is a tap's power times a shape's share.
Both are learnt, so that the taps and the speeds that are not there cost little.
"""

import math

import numpy as np
from scipy import fft
from scipy.linalg import eigh_tridiagonal

from drivers.base.arrays import TINY, Complex, Real
from testbed.phy.estimation.evidence import inverse_root

_SPARE_SHAPES = 3  # Beyond two for each cycle. Only the very fastest paths would need more.
_STEPS = 2048
_LEARNING_ROUNDS = 2


def n_shapes_for(max_cycles: float) -> int:
    return math.ceil(2 * max_cycles) + _SPARE_SHAPES + 1


def slow_shapes(times: Real, max_cycles: float) -> Real:
    """``(shape, *times)``: a constant, and Slepian's sequences, orthonormal over these times.

    Args:
        times: From 0 at the frame's first block to 1 at the end of its last.
    """
    steps = np.arange(_STEPS)
    diagonal = (steps - steps.mean()) ** 2 * math.cos(2 * math.pi * max_cycles / _STEPS)
    slowest = (_STEPS - n_shapes_for(max_cycles) + 1, _STEPS - 1)
    _, slepians = eigh_tridiagonal(
        diagonal, steps[1:] * steps[:0:-1] / 2, select="i", select_range=slowest
    )
    sampled = [np.interp(times.ravel() * steps[-1], steps, each) for each in slepians.T[::-1]]
    columns, _ = np.linalg.qr(np.array([np.ones(times.size), *sampled]).T)
    shapes: Real = columns.T.reshape(-1, *times.shape) * math.sqrt(times.size)
    return shapes


class BasisExpansion:
    """One frame's moving channel. Blocks are ``(channel, chip, block)``.

    Attributes:
        weights: ``(photodiode, led, tap, shape)``.
        error_variance: For each photodiode, the sum of their error variances.
    """

    def __init__(self, shapes: Real, n_photodiodes: int, n_leds: int, n_taps: int) -> None:
        self._shapes, self._by_block = shapes, shapes.mean(axis=1)
        self._n_taps = n_taps
        self.weights: Real = np.zeros((n_photodiodes, n_leds, n_taps, len(shapes)))
        self.error_variance: Real = np.zeros(n_photodiodes)
        self._tap_powers: Real | None = None
        self._shape_shares = np.full(len(shapes), 1 / len(shapes))

    def through(self, sent: Real) -> Real:
        n_delay = sent.shape[1]
        responses = fft.rfft(self.weights, n_delay, axis=2)
        spectra = responses.transpose(2, 0, 3, 1) @ fft.rfft(sent, axis=1).swapaxes(0, 1)[:, None]
        received: Real = np.einsum(
            "mrqn,qmn->rmn", fft.irfft(spectra, n_delay, axis=0), self._shapes
        )
        return received

    def taps(self) -> Real:
        """``(photodiode, led, tap, block)``, as they are in the middle of each block."""
        return np.asarray(self.weights @ self._by_block)

    def response(self) -> Complex:
        """Of those: ``(block, subcarrier, photodiode, led)``."""
        return fft.rfft(self.taps().transpose(3, 2, 0, 1), self._shapes.shape[1], axis=1)

    def correlate(self, sent: Real, received: Real) -> Real:
        """With each weight's own signal, in the shape of ``weights``."""
        shaped = fft.rfft(received[:, None] * self._shapes, axis=2).transpose(2, 0, 1, 3)
        cross = shaped @ fft.rfft(sent, axis=1).conj().transpose(1, 2, 0)[:, None]
        by_tap: Real = fft.irfft(cross, sent.shape[1], axis=0)[: self._n_taps]
        return by_tap.transpose(1, 3, 0, 2)

    def learn(self, sent: Real, innovation: Real) -> None:
        """Move the weights to where they best explain what ``through(sent)`` has left."""
        gram, shape = self._gram(sent), self.weights.shape
        noises = np.mean(innovation**2, axis=(1, 2)) + np.float64(TINY)
        flat = self.weights.reshape(len(noises), -1)
        targets = self.correlate(sent, innovation).reshape(flat.shape) + flat @ gram
        if self._tap_powers is None:
            self._tap_powers = np.multiply.outer(noises, np.full(shape[1:3], 1 / self._n_taps))
        for _ in range(_LEARNING_ROUNDS):
            priors = self._tap_powers[..., None] * self._shape_shares
            fits = map(_posterior, [gram] * len(noises), targets, priors, noises)
            self.weights, determined = (np.reshape(part, shape) for part in zip(*fits, strict=True))
            self.error_variance = np.sum(priors * (1 - determined), axis=(1, 2, 3))
            # MacKay's rule, for the taps and then for the shapes.
            powers = np.sum(self.weights**2 / self._shape_shares, axis=3)
            powers /= determined.sum(axis=3) + 1e-12
            self._tap_powers = np.maximum(powers, 1e-3 * noises[:, None, None] / sent[0].size)
            shares = np.sum(self.weights**2 / self._tap_powers[..., None], axis=(0, 1, 2))
            self._shape_shares = np.maximum(shares / (determined.sum(axis=(0, 1, 2)) + 1e-12), 1e-9)

    def _gram(self, sent: Real) -> Real:
        """It takes the shapes as steady within a block, which only slows the learning a little."""
        spectra = fft.rfft(sent, axis=1)
        by_lag = fft.irfft(spectra[:, None].conj() * spectra, sent.shape[1], axis=2)
        taps = np.arange(self._n_taps)
        lags = np.arange(1 - self._n_taps, self._n_taps) % sent.shape[1]
        products = self._by_block[:, None] * self._by_block
        summed = np.tensordot(by_lag[:, :, lags], products, (3, 2))
        gram = summed[:, :, np.subtract.outer(taps, taps) + self._n_taps - 1]
        square: Real = gram.transpose(0, 2, 4, 1, 3, 5).reshape(self.weights[0].size, -1)
        return square


def _posterior(gram: Real, target: Real, prior: Real, noise: float) -> tuple[Real, Real]:
    """The weights, and the share of each that the data have determined."""
    sizes = np.sqrt(prior.ravel() / noise)
    root = inverse_root(gram * np.outer(sizes, sizes) + np.eye(len(gram))).real
    return sizes * (root @ (root.T @ (sizes * target))), 1 - np.sum(root**2, axis=1)
