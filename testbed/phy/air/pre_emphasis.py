"""Pre-emphasis: a short filter on the chips, which lifts what the path weakens."""

import numpy as np
from scipy import fft

from drivers.base.arrays import Real

BAND_SHARES = np.linspace(0, 1, 129)
"""Of half the chip rate: where every spectrum in this file is given."""

_SMOOTH_TERMS = 12  # Of the cepstrum. Finer ripple would take a filter that outlasts the prefix.
_N_TAPS = 32
_AMOUNTS = np.linspace(0, 1, 11)
_WORTHWHILE_DB = 0.1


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
    cepstrum = fft.irfft(np.minimum(amount * loss, most))
    causal = np.zeros_like(cepstrum)
    causal[1:_SMOOTH_TERMS] = 2 * cepstrum[1:_SMOOTH_TERMS]
    log_response = fft.rfft(causal)
    if (span := np.ptp(log_response.real)) > most:  # Smoothing overshoots at the cap's corner.
        log_response *= most / span
    taps: Real = fft.irfft(np.exp(log_response))[:_N_TAPS]
    return taps / float(np.linalg.norm(taps))


def best_amount(magnitude: Real, noise: Real, *, max_boost_db: float) -> float:
    """The amount that leaves a linear MMSE equaliser the least error, or 0 if none is worth it.

    Args:
        noise: Noise and distortion, over the signal's power without pre-emphasis.
    """

    def snr_db(amount: float) -> float:
        taps = emphasis_taps(magnitude, amount=amount, max_boost_db=max_boost_db)
        power = np.abs(fft.rfft(taps, 2 * (len(magnitude) - 1))) ** 2
        error = np.mean((noise / (noise + power))[1:])  # No symbol rests on DC alone.
        return float(10 * np.log10(max(1 / error - 1, 1e-30)))

    gains_db = np.array([snr_db(amount) for amount in _AMOUNTS]) - snr_db(0)
    return float(_AMOUNTS[np.argmax(gains_db)]) if gains_db.max() > _WORTHWHILE_DB else 0.0


def emphasise(chips: Real, taps: Real) -> Real:
    """``(led, chip)`` through ``(led, tap)``."""
    pairs = zip(chips, taps, strict=True)
    return np.array([np.convolve(row, own)[: len(row)] for row, own in pairs])
