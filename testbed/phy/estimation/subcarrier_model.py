"""Real taps as OFDM sees them: the rows are subcarriers, and each has one small equation."""

import numpy as np
from scipy import fft

from drivers.base.arrays import Complex, Real
from testbed.phy.estimation.channel_model import ChannelModel, Equalised


class SubcarrierModel(ChannelModel):
    """Row 0 is the first subcarrier above DC.

    Each row's mirror holds its conjugate. The Gram matrix and the correlation count both, so they
    are real, and so are the gains that follow from them.

    Args:
        loading: For each row, the amplitude that the sender gives to whatever is in it.
    """

    is_real = True

    def __init__(self, n_leds: int, n_chips: int, n_taps: int, loading: Real) -> None:
        super().__init__(n_leds, len(loading), np.ones((n_taps, 1, 1), dtype=complex))
        self._n_chips, self._loading = n_chips, loading[:, None, None]
        self._rows = slice(1, len(loading) + 1)
        taps = np.arange(n_taps)
        self._lags = np.subtract.outer(taps, taps) % n_chips

    def apply(self, coefficients: Complex, symbols: Complex) -> Complex:
        return (self._response(coefficients) @ symbols.swapaxes(0, 1)).swapaxes(0, 1)

    def gram(self, symbols: Complex) -> Complex:
        sent = symbols.swapaxes(0, 1) * self._loading
        by_lag = self._by_lag(sent.conj() @ sent.swapaxes(1, 2))
        return by_lag[self._lags].transpose(2, 0, 3, 1).reshape(self.n_coefficients, -1)

    def correlate(self, symbols: Complex, received: Complex) -> Complex:
        cross = received.swapaxes(0, 1) @ symbols.conj().transpose(1, 2, 0) * self._loading
        return self._by_lag(cross)[: self.n_taps].transpose(1, 2, 0).reshape(len(received), -1)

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
        weights = np.linalg.solve(normal, adjoint)
        gain = np.einsum("ftr,frt->tf", weights, response).real
        return Equalised((weights @ received.swapaxes(0, 1)).swapaxes(0, 1), gain[..., None])

    def _response(self, coefficients: Complex) -> Complex:
        """``(row, photodiode, led)``."""
        taps = coefficients.reshape(len(coefficients), self.n_leds, self.n_taps).transpose(2, 0, 1)
        response: Complex = fft.fft(taps, self._n_chips, axis=0)[self._rows] * self._loading
        return response

    def _by_lag(self, by_row: Complex) -> Complex:
        from_dc = np.concatenate([np.zeros_like(by_row[:1]), by_row])
        by_lag: Real = fft.irfft(from_dc, self._n_chips, axis=0, norm="forward")
        return by_lag.astype(complex)

    def _uncertainty(self, covariance: Complex) -> Complex:
        """Xi for each row: ``(row, led, led)``."""
        pairs = covariance.conj().reshape(self.n_leds, self.n_taps, self.n_leds, self.n_taps)
        by_lag = np.zeros((self._n_chips, self.n_leds, self.n_leds), dtype=complex)
        np.add.at(by_lag, self._lags, pairs.transpose(1, 3, 0, 2))
        spread: Complex = fft.ifft(by_lag, axis=0, norm="forward")[self._rows] * self._loading**2
        return spread
