"""The LMMSE filter of a flat channel, as each subcarrier of a still one is."""

import numpy as np

from drivers.base.arrays import Complex, Real
from testbed.phy.small_matrices import small_product

LEAST_NOISE = 1e-10  # Of the signal's power. It keeps a noiseless path's matrices invertible.
GAIN_LIMITS = (1e-15, 1 - 1e-12)  # Of the biased detector, so that its variances stay finite.
_LEAST_GAIN = 1e-9  # Of a symbol of unit power. A dark LED's symbols must still be numbers.


def lmmse_filters(response: Complex, noise: Real, priors: Real) -> tuple[Complex, Real]:
    """The unbiased LMMSE filter of each of many small channels, and its errors' variances.

    ``W = (H^H N^-1 H P + I)^-1 H^H N^-1``, with each row divided by its entry of ``diag(W H)``.

    Args:
        response: H, ``(..., photodiode, led)``.
        noise: The diagonal of N, ``(..., photodiode)``.
        priors: The symbols' prior variances, the diagonal of P, ``(..., led)``.

    Returns:
        ``(..., led, photodiode)`` and ``(..., led)``.
    """
    n_leds, priors = response.shape[-1], priors[..., None, :]
    filters: Complex = (response.conj() / noise[..., None]).swapaxes(-1, -2)
    if n_leds > 1:
        filters = np.asarray(np.linalg.solve(filters @ response * priors + np.eye(n_leds), filters))
    passed = small_product(filters, response)
    gain = np.maximum(np.einsum("...tt->...t", passed).real, _LEAST_GAIN)
    # Summed term by term, since 1 / gain - prior would lose a clean path's digits.
    crosstalk = np.sum(np.abs(passed) ** 2 * (1 - np.eye(n_leds)) * priors, axis=-1)
    errors = crosstalk + np.sum(np.abs(filters) ** 2 * noise[..., None, :], axis=-1)
    variances = np.where(gain > _LEAST_GAIN, errors / gain**2, 1 / _LEAST_GAIN)
    return filters / gain[..., None], variances
