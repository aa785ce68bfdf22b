"""An estimated channel, as the refining rounds use it on DCO-OFDM blocks."""

import numpy as np
from scipy import fft

from drivers.base.arrays import Complex, Real
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.schemes.ofdm_grid import OfdmGrid
from testbed.phy.schemes.ofdm_residual import OfdmResidual

_LEAST_GAIN = 1e-9  # Of a symbol of unit power. A dark LED's symbols must still be numbers.


class OfdmChannel:
    def __init__(self, grid: OfdmGrid, residual: OfdmResidual, gains: Complex) -> None:
        self._grid, self._residual = grid, residual
        taps = gains.sum(axis=-1).real.transpose(2, 0, 1)
        self._response = fft.rfft(taps, grid.n_chips, axis=0)  # (subcarrier, photodiode, led)
        self.main_tap = int(np.argmax(np.sum(taps**2, axis=(1, 2))))

    def through(self, blocks: Real) -> Real:
        return self._grid.to_blocks(self._apply(self._grid.to_spectra(blocks)))

    def residual_of(self, blocks: Real, led: int) -> Real:
        response = self._response[:, :, led].T[:, :, None]
        return self._residual.of(self._grid.to_spectra(blocks)[:, None] * response)

    def detect(self, blocks: Real, noise_variance: Real, prior: SoftSymbols) -> SoftSymbols:
        grid, cells = self._grid, self._grid.data_cells
        spectra = grid.to_spectra(blocks)
        noise = np.outer(self._residual.colour(spectra, noise_variance), noise_variance)
        surprise = (spectra - self._apply(grid.spectra(prior.values))).swapaxes(0, 1)
        counts = np.maximum(np.bincount(cells.subcarriers, minlength=len(noise)), 1)
        doubts = [np.bincount(cells.subcarriers, led, len(noise)) for led in prior.variances]
        weights, variances = extrinsic_weights(
            self._response * grid.amplitudes[:, None, None], noise, (doubts / counts).T
        )
        steps = cells.of((weights @ surprise).swapaxes(0, 1))
        return SoftSymbols(prior.values + steps, variances.T[:, cells.subcarriers])

    def _apply(self, spectra: Complex) -> Complex:
        received: Complex = (self._response @ spectra.swapaxes(0, 1)).swapaxes(0, 1)
        return received


def extrinsic_weights(response: Complex, noise: Real, doubts: Real) -> tuple[Complex, Real]:
    """The unbiased LMMSE filter of each of many small channels, and its errors' variances.

    Args:
        response: ``(channel, photodiode, led)``.
        noise: The variances, which broadcast against ``(channel, photodiode)``.
        doubts: The symbols' prior variances, ``(channel, led)``.

    Returns:
        ``(channel, led, photodiode)`` and ``(channel, led)``.
    """
    n_leds = response.shape[-1]
    weights: Complex = (response.conj() / noise[..., None]).swapaxes(1, 2)
    if n_leds > 1:
        normal = weights @ response * doubts[:, None] + np.eye(n_leds)
        weights = np.asarray(np.linalg.solve(normal, weights))
    passed = weights @ response
    gain = np.maximum(np.einsum("ctt->ct", passed).real, _LEAST_GAIN)
    # Summed term by term, since 1 / gain - doubt would lose a clean path's digits.
    crosstalk = np.sum(np.abs(passed) ** 2 * (1 - np.eye(n_leds)) * doubts[:, None], axis=2)
    errors = crosstalk + np.sum(np.abs(weights) ** 2 * noise[..., None, :], axis=2)
    variances = np.where(gain > _LEAST_GAIN, errors / gain**2, 1 / _LEAST_GAIN)
    return weights / gain[..., None], variances
