"""The delay-Doppler channel as a linear model, reduced to what an estimator needs.

A link's matrix is ``H = sum(h[l, j] Pi^l Delta[l, j]) Ptx``. The Doppler ramps of one delay span
only a few dimensions, so the algebra runs on that many *coefficients* for each tap, in the order
``(led, delay, dimension)``. No dictionary is ever built.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from drivers.base.arrays import Complex, Real


@dataclass(frozen=True, eq=False)
class Equalised:
    """The LMMSE detector's biased output, and the gain of each symbol in it.

    Attributes:
        symbols: ``(led, delay, column)``.
        gain: Between 0 and 1; broadcasts against ``symbols``.
    """

    symbols: Complex
    gain: Real


class ChannelModel(ABC):
    """Symbols are ``(led, delay, column)``; what is received is ``(photodiode, delay, column)``.

    Attributes:
        atoms: ``(tap, dimension, Doppler point)``: each grid point's gain as coefficients.
        is_real: The Gram matrix and the correlation are those of real gains already.
    """

    is_real = False

    def __init__(self, n_leds: int, n_delay: int, atoms: Complex) -> None:
        self.n_leds = n_leds
        self.n_delay = n_delay
        self.atoms = atoms
        atoms.flags.writeable = False  # One model serves every estimator and frame.
        self.n_taps, self.rank, self.n_points = atoms.shape
        self.n_coefficients = n_leds * self.n_taps * self.rank

    @property
    def link_shape(self) -> tuple[int, int, int]:
        """The shape of one photodiode's gains: ``(led, tap, Doppler point)``."""
        return self.n_leds, self.n_taps, self.n_points

    def coefficients(self, gains: Complex) -> Complex:
        """``(photodiode, led, tap, Doppler point)`` as ``(photodiode, coefficient)``."""
        return (self.atoms @ gains[..., None]).reshape(len(gains), -1)

    @abstractmethod
    def apply(self, coefficients: Complex, symbols: Complex) -> Complex:
        """``H S``: what the photodiodes would receive without noise."""

    @abstractmethod
    def gram(self, symbols: Complex) -> Complex:
        """The dictionary's Gram matrix, ``(coefficient, coefficient)``, from ``S S^H``."""

    @abstractmethod
    def correlate(self, symbols: Complex, received: Complex) -> Complex:
        """The dictionary's correlation with each photodiode, ``(photodiode, coefficient)``."""

    @abstractmethod
    def equalise(
        self,
        coefficients: Complex,
        received: Complex,
        *,
        symbol_power: float,
        covariance: Complex | None = None,
    ) -> Equalised:
        """``(H^H H + Xi + I / symbol_power)^-1 H^H Y``, for noise of variance 1.

        ``covariance`` is that of the coefficients, summed over the photodiodes. It gives Xi.
        """


def doppler_grid(span: int, n_points: int) -> Real:
    """The paper's k_j: points spread evenly over ``span`` bins around zero.

    >>> doppler_grid(3, 5), doppler_grid(7, 1)
    (array([-1. , -0.5,  0. ,  0.5,  1. ]), array([0.]))
    """
    edge = (span - 1) / 2
    return np.linspace(-edge, edge, n_points) if n_points > 1 else np.zeros(1)
