"""The clocks' offset and its wander, from what the residual holds of the signal's slope."""

import numpy as np
from scipy import fft

from calibration.model import PathModel

_DEGREE = 3


def fit_clock(model: PathModel) -> float:
    """Read the recording again at better positions. Returns the error of the clocks' ratio."""
    slopes = fft.irfft(fft.rfft(model.signal) * 2j * np.pi * model.frequencies, model.n)
    slopes, left = model.whitened(model.gain * slopes), model.whitened(model.residual)
    playing = model.probe.playing
    precision = 1 / (np.mean(left[:, playing] ** 2, axis=1) + 1e-300)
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
    model.read()
    return float(np.sqrt(abs(covariance[0, 0]))) / half
