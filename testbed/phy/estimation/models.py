"""The delay-Doppler channel as a linear model, reduced to what an estimator needs.

A link's matrix is ``H = sum(h[l, j] Pi^l Delta[l, j]) Ptx``. The Doppler ramps of one delay span
only a few dimensions, so the algebra runs on that many *coefficients* for each tap, in the order
``(led, delay, dimension)``. No dictionary is ever built.

Here are the contract and the still channels. ``doppler_model.py`` has the one that moves.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from drivers.base.arrays import Complex, Real
from testbed.phy.small_matrices import row_products, small_product, small_solve

_KNOWN = 1e20  # The precision of a symbol that is not sent.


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
    """``Y = H S`` as a function that is linear in the channel's gains.

    Symbols are ``(led, delay, column)``; what is received is ``(photodiode, delay, column)``.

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
        return small_product(self.atoms, gains[..., None]).reshape(*gains.shape[:-3], -1)

    @abstractmethod
    def apply(self, coefficients: Complex, symbols: Complex) -> Complex:
        """``H S``: what the photodiodes would receive without noise."""

    @abstractmethod
    def gram(self, symbols: Complex) -> Complex:
        """The dictionary's Gram matrix, ``(coefficient, coefficient)``, from ``S S^H``."""

    @abstractmethod
    def correlate(self, symbols: Complex, received: Complex) -> Complex:
        """The dictionary's correlation with each photodiode, ``(photodiode, coefficient)``."""

    def statistics(self, symbols: Complex, received: Complex) -> tuple[Complex, Complex]:
        return self.gram(symbols), self.correlate(symbols, received)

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


class CirculantModel(ChannelModel):
    """A still channel, which the cyclic prefix makes one small matrix for each subcarrier.

    Time and memory grow with M log M, so blocks may be long. Arrays may lead with frames.
    """

    def __init__(self, n_leds: int, n_delay: int, n_taps: int) -> None:
        super().__init__(n_leds, n_delay, np.ones((n_taps, 1, 1), dtype=complex))
        self._n_chips, taps = n_delay, np.arange(n_taps)
        self._lags = np.subtract.outer(taps, taps) % n_delay
        self._precision: Real = np.eye(n_leds)  # Of symbols of unit power.

    def apply(self, coefficients: Complex, symbols: Complex) -> Complex:
        received = small_product(self._response(coefficients), self._to_subcarriers(symbols))
        return self._from_subcarriers(received)

    def gram(self, symbols: Complex) -> Complex:
        return self._gram(self._as_sent(symbols))

    def correlate(self, symbols: Complex, received: Complex) -> Complex:
        return self._correlate(self._as_sent(symbols), received)

    def statistics(self, symbols: Complex, received: Complex) -> tuple[Complex, Complex]:
        spectra = self._as_sent(symbols)
        return self._gram(spectra), self._correlate(spectra, received)

    def _gram(self, spectra: Complex) -> Complex:
        by_lag = self._by_lag(row_products(spectra, spectra).conj())[..., self._lags]
        return by_lag.swapaxes(-3, -2).reshape(*by_lag.shape[:-4], self.n_coefficients, -1)

    def _correlate(self, spectra: Complex, received: Complex) -> Complex:
        cross = row_products(self._to_subcarriers(received), spectra)
        return self._by_lag(cross)[..., : self.n_taps].reshape(*received.shape[:-2], -1)

    def equalise(
        self,
        coefficients: Complex,
        received: Complex,
        *,
        symbol_power: float,
        covariance: Complex | None = None,
    ) -> Equalised:
        response = self._response(coefficients)
        adjoint = response.conj().swapaxes(-1, -2)
        normal = small_product(adjoint, response) + self._precision / symbol_power
        if covariance is not None:
            normal += self._uncertainty(covariance)
        weights = small_solve(normal, adjoint)
        symbols = self._from_subcarriers(small_product(weights, self._to_subcarriers(received)))
        return Equalised(
            symbols, self._by_row(np.einsum("...ftr,...frt->...tf", weights, response))
        )

    def _to_subcarriers(self, rows: Complex) -> Complex:
        """``(channel, row, column)`` as ``(subcarrier, channel, column)``."""
        return spread(rows).swapaxes(-3, -2)

    def _from_subcarriers(self, spectra: Complex) -> Complex:
        return despread(spectra.swapaxes(-3, -2))

    def _as_sent(self, symbols: Complex) -> Complex:
        return self._to_subcarriers(symbols)

    def _by_row(self, gains: Complex) -> Real:
        """A symbol meets all subcarriers."""
        return np.asarray(gains.real.mean(axis=-1))[..., None, None]

    def _by_lag(self, by_subcarrier: Complex) -> Complex:
        """``(subcarrier, channel, led)`` as ``(channel, led, lag)``."""
        return fft.ifft(np.moveaxis(by_subcarrier, -3, -1), norm="forward")

    def _response(self, coefficients: Complex) -> Complex:
        """``(subcarrier, photodiode, led)``."""
        taps = coefficients.reshape(*coefficients.shape[:-1], self.n_leds, self.n_taps)
        return np.moveaxis(fft.fft(taps, self._n_chips), -1, -3)

    def _uncertainty(self, covariance: Complex) -> Complex:
        """Xi for each subcarrier: ``(subcarrier, led, led)``."""
        pairs = covariance.conj().reshape(*covariance.shape[:-2], *(self.n_leds, self.n_taps) * 2)
        by_lag = np.zeros((*pairs.shape[:-3], self.n_leds, self._n_chips), dtype=complex)
        for tap, lags in enumerate(self._lags):
            by_lag[..., lags] += pairs[..., tap, :, :]
        return np.moveaxis(fft.ifft(by_lag, norm="forward"), -1, -3)


class SubcarrierModel(CirculantModel):
    """A still channel for OFDM, whose rows are the subcarriers from the first above DC.

    Each row's mirror holds its conjugate. The Gram matrix and the correlation count both, so they
    are real, and so are the gains that follow from them.

    Args:
        loading: ``(led, row)``: the amplitude that the sender gives to whatever is there.
        is_silent: Likewise, where the data are known to be zero.
    """

    is_real = True

    def __init__(
        self, n_chips: int, n_taps: int, loading: Real, is_silent: NDArray[np.bool_]
    ) -> None:
        super().__init__(len(loading), n_chips, n_taps)
        self.n_delay, self._loading = loading.shape[1], loading.T[:, None]
        self._rows = slice(1, self.n_delay + 1)
        self._precision = self._precision * np.where(is_silent.T, _KNOWN, 1)[:, None]

    def weighted(self, weights: Real) -> Self:
        """For rows that were each multiplied by their weight."""
        other = copy.copy(self)
        other._loading = self._loading * weights[..., None, None]
        return other

    def _to_subcarriers(self, rows: Complex) -> Complex:
        return rows.swapaxes(-3, -2)

    def _from_subcarriers(self, spectra: Complex) -> Complex:
        return spectra.swapaxes(-3, -2)

    def _as_sent(self, symbols: Complex) -> Complex:
        return self._to_subcarriers(symbols) * self._loading.swapaxes(-1, -2)

    def _by_row(self, gains: Complex) -> Real:
        return np.asarray(gains.real)[..., None]

    def _by_lag(self, by_subcarrier: Complex) -> Complex:
        by_row = np.moveaxis(by_subcarrier, -3, -1)
        from_dc = np.concatenate([np.zeros_like(by_row[..., :1]), by_row], axis=-1)
        by_lag: Real = fft.irfft(from_dc, self._n_chips, norm="forward")
        return by_lag.astype(complex)

    def _response(self, coefficients: Complex) -> Complex:
        return super()._response(coefficients)[..., self._rows, :, :] * self._loading

    def _uncertainty(self, covariance: Complex) -> Complex:
        products = self._loading * self._loading.swapaxes(-1, -2)
        return super()._uncertainty(covariance)[..., self._rows, :, :] * products


class SpreadModel(SubcarrierModel):
    """A still channel for DFT-s-OFDM, whose rows are the symbols' places in their block."""

    _to_subcarriers = CirculantModel._to_subcarriers
    _from_subcarriers = CirculantModel._from_subcarriers
    _by_row = CirculantModel._by_row


def spread(symbols: Complex) -> Complex:
    """``(..., place, block)`` as ``(..., subcarrier, block)``, with the same energy."""
    return fft.fft(symbols, axis=-2, norm="ortho")


def despread(spectra: Complex) -> Complex:
    return fft.ifft(spectra, axis=-2, norm="ortho")
