"""The noise's spectrum in silence, and how much more of it comes with the signal."""

import numpy as np
from scipy import fft

from calibration.model import PathModel
from calibration.record import Noise
from drivers.base.arrays import Real

_BANDS_PER_OCTAVE = 4
_FEWEST_BINS = 6
_LOWEST_SHARE = 1 / 40  # Of the frame's band. Drift and flicker below it are left out of a level.
_LEAST_EXCESS = 1.15  # Less may be chance.


def noise_spectra(model: PathModel) -> list[Noise]:
    """Of the silence, or of the quiet section if the recording ended too early."""
    rate_hz = model.probe.sample_rate_hz
    frequencies, densities = _densities(model, model.residual, silent_section(model), tapered=True)
    n_bins = int(np.searchsorted(frequencies, model.top))
    edges = [1]
    while edges[-1] < n_bins:
        edges.append(max(edges[-1] + _FEWEST_BINS, round(edges[-1] * 2 ** (1 / _BANDS_PER_OCTAVE))))
    bands = np.split(np.arange(1, n_bins), np.array(edges[1:-2]) - 1)
    return [
        Noise(
            frequencies_hz=tuple(float(frequencies[band].mean()) * rate_hz for band in bands),
            per_rthz=tuple(float(np.sqrt(density[band].mean() / rate_hz)) for band in bands),
            error_db=tuple(4.34 * (2 / len(band)) ** 0.5 for band in bands),
        )
        for density in densities
    ]


def silent_section(model: PathModel) -> str:
    return "silence" if model.mask[model.probe.sections["silence"]].mean() > 0.2 else "quiet"


def band_rms(model: PathModel, signals: Real, section: str) -> Real:
    """Of ``(photodiode, sample)``, within a section and the frame's band."""
    frequencies, densities = _densities(model, signals, section, tapered=False)
    band = min(model.probe.band, model.top)
    inside = (frequencies > _LOWEST_SHARE * band) & (frequencies < band)
    rms: Real = np.sqrt(densities[:, inside].mean(axis=1) * band)
    return rms


def unexplained_db(playing_rms: float, expected_rms: float, signal_rms: float) -> float | None:
    """The noise that playing adds, over the signal.

    >>> round(unexplained_db(0.05, 0.03, 0.4)), unexplained_db(0.031, 0.03, 0.4)
    (-20, None)
    """
    if not signal_rms > playing_rms / 3 or playing_rms**2 <= _LEAST_EXCESS * expected_rms**2:
        return None
    return float(10 * np.log10((playing_rms**2 - expected_rms**2) / signal_rms**2))


def _densities(
    model: PathModel, signals: Real, section: str, *, tapered: bool
) -> tuple[Real, Real]:
    """One-sided, for each cycle a sample."""
    span = model.probe.sections[section]
    trusted = np.flatnonzero(model.mask[span] > 0.5)
    if len(trusted) > model.block:
        span = slice(span.start + trusted[0], span.start + trusted[-1])
    length = span.stop - span.start
    places = np.arange(length)
    ramp = np.clip(np.minimum(places, places[::-1]) / (length / (2 if tapered else 16)), 0, 1)
    window = model.mask[span] * np.sin(np.pi / 2 * ramp) ** 2
    part = signals[:, span] - (signals[:, span] @ window / (window.sum() + 1e-300))[:, None]
    n = fft.next_fast_len(length, real=True)
    return fft.rfftfreq(n), 2 * np.abs(fft.rfft(part * window, n)) ** 2 / (window @ window + 1e-300)
