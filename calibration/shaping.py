"""The steps that a fit and a twin must take in the same way."""

import math

import numpy as np
from scipy import fft

from calibration.dsp.resampling import cosine_edge
from drivers.base.arrays import Complex, Real

_SAMPLES_PER_CYCLE = 6.4  # So that a curve's harmonics do not fold back into the signal's band.
_HALF_EDGE = 0.02


def high_pass(frequencies: Real, corner: float) -> Complex:
    """Of the first order. A corner of 0 passes everything."""
    if not corner:
        return np.ones(len(frequencies))
    response: Complex = frequencies / (frequencies - 1j * corner)
    return response


def oversampling(band: float) -> int:
    """How much faster to sample a signal, of so many cycles a sample, to pass it through a curve.

    >>> oversampling(20 / 48), oversampling(1 / 6.4)
    (3, 1)
    """
    return max(math.ceil(_SAMPLES_PER_CYCLE * band - 1e-6), 1)


def oversampled(spectrum: Complex, n_samples: int, factor: int, cutoff: float | None) -> Real:
    """What reaches a curve, behind the player's own filter if that halves it at ``cutoff``."""
    if cutoff:
        edges = {"passband": cutoff - _HALF_EDGE, "stopband": cutoff + _HALF_EDGE}
        spectrum = spectrum * cosine_edge(fft.rfftfreq(n_samples), **edges) ** 2
    signal: Real = fft.irfft(spectrum, factor * n_samples) * factor
    return signal
