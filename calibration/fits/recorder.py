"""What the recorder did to the signal: its clock, and the peaks that its rails cut off."""

import numpy as np
from scipy import fft

from calibration.dsp.levels import Rails, at_rails
from calibration.dsp.resampling import BandLimited
from calibration.dsp.trends import smooth_track
from calibration.model import PathModel
from drivers.base.arrays import TINY

_CLOCK_DEGREE = 3  # Offset, drift, and one bend of the drift.


def fit_clock(model: PathModel, degree: int = _CLOCK_DEGREE) -> tuple[float, float]:
    """Read the recording at better positions. Returns the errors of the ratio and its drift.

    One Gauss-Newton step: a timing error e(t) leaves ``e(t) * ds/dt`` in the residual, and e is a
    polynomial, plus a constant for each unbroken run.
    """
    playing, band = model.probe.playing, model.probe.band
    # Only one section reaches past the frame's band, so there the taps would hide a wrong time.
    inside = model.frequencies < band
    rises = fft.irfft(fft.rfft(model.signal) * 2j * np.pi * model.frequencies, model.n)
    slopes = model.whitened(model.gain * rises, inside)
    left = model.whitened(model.residual, inside)
    precision = 2 * band / (np.mean(left[:, playing] ** 2, axis=1) + TINY)
    weights = precision @ model.block_sums(slopes**2)
    moments = precision @ model.block_sums(slopes * left)

    half = (playing.stop - playing.start) / 2
    times = np.clip((np.arange(model.n) - playing.start) / half - 1, -1, 1)
    centres, run = model.block_centres.astype(int), model.alignment.run
    shapes = np.polynomial.legendre.legvander(times[centres], degree)[:, 1:]
    columns = np.hstack([shapes, run[centres, None] == np.arange(run.max() + 1)])
    covariance = np.linalg.pinv(columns.T * weights @ columns, hermitian=True)
    terms = covariance @ (moments @ columns)

    early = np.polynomial.legendre.legval(times, [0, *terms[:degree]]) + terms[degree:][run]
    misses = moments / (weights + TINY) - columns @ terms
    if degree > 1 and (kinks := smooth_track(misses, weights)) is not None:  # The rate steps.
        early += np.interp(np.arange(model.n), model.block_centres, kinks)
    model.positions = model.positions - model.ratio * early
    model.ratio *= 1 - float(terms[0]) / half
    model.drift -= 3 * float(terms[1]) / half**2 if degree > 1 else 0
    model.read()
    errors = np.sqrt(np.abs(np.diag(covariance)))
    return float(errors[0] / half), float(3 * errors[1] / half**2)


class CutPeaks:
    """Peaks that the recorder's rails cut off, put back so that they are not taken for a curve.

    Attributes:
        places: By photodiode, the samples at a rail in the trusted part of the recording.
    """

    def __init__(self, model: PathModel, rails: tuple[Rails, ...]) -> None:
        self._raw = model.recorded
        first, last = model.positions[np.flatnonzero(model.valid)[[0, -1]]]
        found = (np.flatnonzero(at_rails(*pair)) for pair in zip(self._raw, rails, strict=True))
        inside = (places[(places > first) & (places < last)] for places in found)
        self.places = {index: places for index, places in enumerate(inside) if len(places)}

    def restore(self, model: PathModel) -> None:
        """Move each towards what the model expects, but never inside its rail."""
        left = BandLimited.from_samples(model.mask * model.residual, bandwidth=0.5, padding=0)
        known, restored = np.flatnonzero(model.valid), model.recorded.copy()
        positions = np.maximum.accumulate(model.positions[known])
        for index, places in self.places.items():
            times, rail = np.interp(places, positions, known), self._raw[index, places]
            beyond = restored[index, places] - left.at(times, slice(index, index + 1))[0] - rail
            is_outside = beyond * (rail - self._raw[index].mean()) > 0
            restored[index, places] = rail + beyond * is_outside
        model.take(restored)
