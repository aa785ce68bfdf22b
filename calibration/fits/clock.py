"""The clocks' offset and its wander, from what the residual holds of the signal's slope."""

import numpy as np
from scipy import fft

from calibration.model import PathModel

_DEGREE = 3


def fit_clock(model: PathModel) -> tuple[float, float]:
    """Read the recording at better positions. Returns the errors of the ratio and its drift."""
    playing, band = model.probe.playing, model.probe.band
    # Only one section reaches past the frame's band, so there the taps would hide a wrong time.
    inside = model.frequencies < band
    rises = fft.irfft(fft.rfft(model.signal) * 2j * np.pi * model.frequencies, model.n)
    slopes = model.whitened(model.gain * rises, inside)
    left = model.whitened(model.residual, inside)
    precision = 2 * band / (np.mean(left[:, playing] ** 2, axis=1) + 1e-300)
    weights = precision @ model.block_sums(slopes**2)
    moments = precision @ model.block_sums(slopes * left)

    half = (playing.stop - playing.start) / 2
    times = np.clip((np.arange(model.n) - playing.start) / half - 1, -1, 1)
    centres, run = model.block_centres.astype(int), model.alignment.run
    shapes = np.polynomial.legendre.legvander(times[centres], _DEGREE)[:, 1:]
    columns = np.hstack([shapes, run[centres, None] == np.arange(run.max() + 1)])
    covariance = np.linalg.pinv(columns.T * weights @ columns, hermitian=True)
    terms = covariance @ (moments @ columns)

    early = np.polynomial.legendre.legval(times, [0, *terms[:_DEGREE]]) + terms[_DEGREE:][run]
    model.positions = model.positions - model.ratio * early
    model.ratio *= 1 - float(terms[0]) / half
    model.drift -= 3 * float(terms[1]) / half**2
    model.read()
    errors = np.sqrt(np.abs(np.diag(covariance)))
    return float(errors[0] / half), float(3 * errors[1] / half**2)
