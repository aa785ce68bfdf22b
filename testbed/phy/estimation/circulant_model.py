"""A channel without Doppler or transmit window: one small equation for each subcarrier."""

import numpy as np
from scipy import fft

from drivers.base.arrays import Complex
from testbed.phy.estimation.channel_model import ChannelModel, Equalised


class CirculantModel(ChannelModel):
    """Time and memory grow with M log M, so blocks may be long."""

    def __init__(self, n_leds: int, n_delay: int, n_taps: int) -> None:
        super().__init__(n_leds, n_delay, np.ones((n_taps, 1, 1), dtype=complex))
        self._n_chips, taps = n_delay, np.arange(n_taps)
        self._lags = np.subtract.outer(taps, taps) % n_delay

    def apply(self, coefficients: Complex, symbols: Complex) -> Complex:
        return _from_subcarriers(self._response(coefficients) @ _to_subcarriers(symbols))

    def gram(self, symbols: Complex) -> Complex:
        spectra = _to_subcarriers(symbols)
        by_lag = fft.ifft(spectra.conj() @ spectra.swapaxes(1, 2), axis=0, norm="forward")
        gram: Complex = by_lag[self._lags].transpose(2, 0, 3, 1)
        return gram.reshape(self.n_coefficients, -1)

    def correlate(self, symbols: Complex, received: Complex) -> Complex:
        cross = _to_subcarriers(received) @ _to_subcarriers(symbols).conj().swapaxes(1, 2)
        by_tap: Complex = fft.ifft(cross, axis=0, norm="forward")[: self.n_taps]
        return by_tap.transpose(1, 2, 0).reshape(len(received), -1)

    def equalise(
        self,
        coefficients: Complex,
        received: Complex,
        *,
        symbol_power: float,
        covariance: Complex | None = None,
    ) -> Equalised:
        response = self._response(coefficients)
        adjoint = response.conj().swapaxes(1, 2)
        normal = adjoint @ response + np.eye(self.n_leds) / symbol_power
        if covariance is not None:
            normal += self._uncertainty(covariance)
        return self._filtered(received, np.linalg.solve(normal, adjoint), response)

    def _filtered(self, received: Complex, weights: Complex, response: Complex) -> Equalised:
        gain = np.einsum("ftr,frt->t", weights, response).real / self.n_delay
        return Equalised(
            _from_subcarriers(weights @ _to_subcarriers(received)), gain[:, None, None]
        )

    def _response(self, coefficients: Complex) -> Complex:
        """``(subcarrier, photodiode, led)``."""
        taps = coefficients.reshape(len(coefficients), self.n_leds, self.n_taps)
        return fft.fft(taps.transpose(2, 0, 1), self._n_chips, axis=0)

    def _uncertainty(self, covariance: Complex) -> Complex:
        """Xi for each subcarrier: ``(subcarrier, led, led)``."""
        pairs = covariance.conj().reshape(self.n_leds, self.n_taps, self.n_leds, self.n_taps)
        by_lag = np.zeros((self._n_chips, self.n_leds, self.n_leds), dtype=complex)
        np.add.at(by_lag, self._lags, pairs.transpose(1, 3, 0, 2))
        return fft.ifft(by_lag, axis=0, norm="forward")


def _to_subcarriers(rows: Complex) -> Complex:
    return fft.fft(rows, axis=1, norm="ortho").swapaxes(0, 1)


def _from_subcarriers(spectra: Complex) -> Complex:
    return fft.ifft(spectra.swapaxes(0, 1), axis=1, norm="ortho")
