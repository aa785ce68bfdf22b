"""Real taps as OFDM sees them: the rows are subcarriers, and each has one small equation."""

import numpy as np
from scipy import fft

from drivers.base.arrays import Complex, Real
from testbed.phy.estimation.channel_model import Equalised
from testbed.phy.estimation.circulant_model import CirculantModel


class SubcarrierModel(CirculantModel):
    """Row 0 is the first subcarrier above DC.

    Each row's mirror holds its conjugate. The Gram matrix and the correlation count both, so they
    are real, and so are the gains that follow from them.

    Args:
        loading: For each row, the amplitude that the sender gives to whatever is in it.
    """

    is_real = True

    def __init__(self, n_leds: int, n_chips: int, n_taps: int, loading: Real) -> None:
        super().__init__(n_leds, n_chips, n_taps)
        self.n_delay, self._loading = len(loading), loading[:, None, None]
        self._rows = slice(1, len(loading) + 1)

    def apply(self, coefficients: Complex, symbols: Complex) -> Complex:
        return (self._response(coefficients) @ symbols.swapaxes(0, 1)).swapaxes(0, 1)

    def gram(self, symbols: Complex) -> Complex:
        sent = symbols.swapaxes(0, 1) * self._loading
        by_lag = self._by_lag(sent.conj() @ sent.swapaxes(1, 2))
        gram: Complex = by_lag[self._lags].transpose(2, 0, 3, 1)
        return gram.reshape(self.n_coefficients, -1)

    def correlate(self, symbols: Complex, received: Complex) -> Complex:
        cross = received.swapaxes(0, 1) @ symbols.conj().transpose(1, 2, 0) * self._loading
        return self._by_lag(cross)[: self.n_taps].transpose(1, 2, 0).reshape(len(received), -1)

    def _filtered(self, received: Complex, weights: Complex, response: Complex) -> Equalised:
        gain = np.einsum("ftr,frt->tf", weights, response).real
        return Equalised((weights @ received.swapaxes(0, 1)).swapaxes(0, 1), gain[..., None])

    def _response(self, coefficients: Complex) -> Complex:
        return super()._response(coefficients)[self._rows] * self._loading

    def _uncertainty(self, covariance: Complex) -> Complex:
        return super()._uncertainty(covariance)[self._rows] * self._loading**2

    def _by_lag(self, by_row: Complex) -> Complex:
        from_dc = np.concatenate([np.zeros_like(by_row[:1]), by_row])
        by_lag: Real = fft.irfft(from_dc, self._n_chips, axis=0, norm="forward")
        return by_lag.astype(complex)
