"""Pre-emphasis: the filter that shapes the drive's spectrum to suit the path, and its amount."""

import math

import numpy as np
from scipy import fft
from scipy.special import ndtri

from drivers.base.arrays import Complex, Real
from testbed.phy.constellations import Constellation
from testbed.phy.schemes.contract import Modem

BAND_SHARES = np.linspace(0, 1, 129)
"""Of half the chip rate: where every spectrum of pre-emphasis is given."""

_SMOOTH_TERMS = 12  # Of the cepstrum. Finer ripple would take a filter that outlasts the prefix.
_N_TAPS = 32
_AMOUNTS = np.linspace(0, 1, 11)
_WORTHWHILE_DB = 0.1
_EVOLUTION_ROUNDS = 8
_QUANTILES = 1024


def emphasis_taps(magnitude: Real, *, amount: float, max_boost_db: float) -> Real:
    """A filter of unit energy, so that the RMS stays, with the gain ``magnitude ** -amount``.

    It is of minimum phase, as an LED is, and so shortens the path's response. It does not lift the
    band below the peak: an AC coupling takes whatever is sent there.

    >>> emphasis_taps(np.ones(129), amount=1, max_boost_db=10)[:2].round(6).tolist()
    [1.0, 0.0]
    """
    loss = np.log(magnitude.max() / np.maximum(magnitude, 1e-12 * magnitude.max()))
    loss[: np.argmax(magnitude)] = 0
    most = max_boost_db * np.log(10) / 20
    log_response = _minimum_phase(np.minimum(amount * loss, most), _SMOOTH_TERMS)
    if (span := np.ptp(log_response.real)) > most:  # Smoothing overshoots at the cap's corner.
        log_response *= most / span
    return _unit_taps(log_response)


def spectrum_taps(gains_db: Real) -> Real:
    """The same kind of filter for ``waveform.spectrum_db``, which is joined by straight lines.

    >>> gains = abs(fft.rfft(spectrum_taps(np.array([0, 3, 6])), 64))
    >>> round(float(20 * np.log10(gains[24] / gains[8])), 1)
    3.0
    """
    fine_db = np.interp(BAND_SHARES, np.linspace(0, 1, len(gains_db)), gains_db)
    return _unit_taps(_minimum_phase(fine_db * np.log(10) / 20, _N_TAPS))


def _minimum_phase(log_gain: Real, n_terms: int) -> Complex:
    cepstrum = fft.irfft(log_gain)
    causal = np.zeros_like(cepstrum)
    causal[1:n_terms] = 2 * cepstrum[1:n_terms]
    return np.asarray(fft.rfft(causal))


def _unit_taps(log_response: Complex) -> Real:
    taps: Real = fft.irfft(np.exp(log_response))[:_N_TAPS]
    return taps / float(np.linalg.norm(taps))


def best_amount(
    magnitude: Real, noise: Real, distortion: float, modem: Modem | None, *, max_boost_db: float
) -> float:
    """The amount that leaves the default receiver the least error, or 0 if none is worth it.

    Args:
        noise, distortion: Over the signal's power without pre-emphasis.
        modem: Without it, the error is that of a linear equaliser that cancels nothing.
    """

    def snr_db(amount: float) -> float:
        taps = emphasis_taps(magnitude, amount=amount, max_boost_db=max_boost_db)
        power = np.abs(fft.rfft(taps, 2 * (len(magnitude) - 1)))[1:] ** 2  # No symbol is on DC.
        return -10 * math.log10(_settled_error(noise[1:] / power, distortion / power, modem))

    gains_db = np.array([snr_db(amount) for amount in _AMOUNTS]) - snr_db(0)
    return float(_AMOUNTS[np.argmax(gains_db)]) if gains_db.max() > _WORTHWHILE_DB else 0.0


def _settled_error(noise: Real, distortion: Real, modem: Modem | None) -> float:
    """State evolution: the error variance at which the receiver's loop comes to rest.

    Its guesses cancel the distortion, and the echoes of a symbol that spans the band, each as far
    as they are right. Once they all are, such a symbol loses nothing to a roll-off.
    """
    doubt = prior = 1.0
    for _ in range(_EVOLUTION_ROUNDS):
        left = noise + doubt * distortion
        error = float(np.average(left, weights=1 / (prior + left)))
        if modem is None:
            break
        if modem.is_spread:
            doubt = _mmse(modem.constellation, np.array([error]))
            prior = doubt / max(1 - doubt / error, doubt)
        else:
            doubt = _mmse(modem.constellation, left[:: len(left) // 16])
    return error


def _mmse(constellation: Constellation, variances: Real) -> float:
    """What its posterior leaves of a symbol, on average over Gaussian noises of these variances."""
    plain = constellation.with_bits(constellation.bits_per_symbol)
    real, imaginary = (np.resize(plain.levels(n_bits), _QUANTILES) for n_bits in plain.axis_bits)
    noise = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES) * (1 + 1j)
    heard = real + 1j * imaginary + noise * np.sqrt(plain.axis_share * variances[:, None])
    return max(float(plain.posterior(heard, variances[:, None])[1].mean()), 1e-12)


def emphasise(chips: Real, taps: Real) -> Real:
    """``(led, chip)`` through ``(led, tap)``."""
    pairs = zip(chips, taps, strict=True)
    return np.array([np.convolve(row, own)[: len(row)] for row, own in pairs])
