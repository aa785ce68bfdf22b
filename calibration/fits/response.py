"""Each link's linear response, and the figures that describe it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz

from calibration.dsp.resampling import cosine_edge
from calibration.model import PathModel
from calibration.record import Link
from calibration.shaping import high_pass
from drivers.base.arrays import Real

_MOST_LAG = 2048
_PROOF = 40.0  # A peak's power over that of the noise around it.
_FINE = 32
_GRID_POINTS = 2000
_PASSBAND = 10 ** (-0.5 / 20)


def find_lags(model: PathModel) -> None:
    """Centre each LED's taps on its own strongest path, however skewed the LEDs are."""
    reach = min(_MOST_LAG, model.n // 64)
    lags = np.arange(-reach, reach + 1)
    heard = fft.rfft(model.mask * model.residual) * model.weights
    for led, sent in enumerate(model.sent):
        power = fft.irfft(heard * sent.conj(), model.n)[:, lags] ** 2
        power = np.max(power / (2.2 * np.median(power, axis=1, keepdims=True) + 1e-300), axis=0)
        lag = int(lags[np.argmax(power)])
        if power.max() > _PROOF and abs(lag) > model.n_early // 4:
            model.lags[led] = lag


def fit_response(model: PathModel, rounds: int = 1) -> None:
    """Weighted least squares for each LED by itself, since their probes hardly correlate."""
    n, n_taps = model.n, model.taps.shape[2]
    light = model.light()
    for photodiode, weights in enumerate(model.weights):
        coupled = light * high_pass(model.frequencies, model.photodiode_corners[photodiode])
        window = model.mask * model.gain[photodiode]
        seen = fft.rfft(window * fft.irfft(coupled, n))
        correlations = fft.irfft(np.abs(seen) ** 2 * weights, n)[:, :n_taps]
        correlations[:, 0] *= 1 + 1e-6
        wanted = model.mask * (model.heard[photodiode] - model.background[photodiode])
        for _ in range(rounds):
            left = fft.rfft(wanted - window * model.signal[photodiode]) * weights
            crossed = fft.irfft(left * seen.conj(), n)[:, np.arange(n_taps) - model.n_early]
            model.taps[photodiode] += list(map(solve_toeplitz, correlations, crossed))
            spectrum = np.sum(model.responses(photodiode) * light, axis=0)
            model.signal[photodiode] = fft.irfft(spectrum, n)


def describe_links(model: PathModel) -> list[list[Link]]:
    """``[photodiode][led]``."""
    rate_hz = model.probe.sample_rate_hz
    frequencies = np.geomspace(2 / model.n, model.top, _GRID_POINTS)
    turns = np.exp(-2j * np.pi * np.outer(np.arange(model.taps.shape[2]), frequencies))
    variances = 2.2 * np.median(model.taps**2, axis=2) + 1e-16 * np.max(model.taps**2)
    taps = np.array([list(map(_gated, *pair)) for pair in zip(model.taps, variances, strict=True)])
    couplings = [
        [high_pass(frequencies, own) * high_pass(frequencies, other) for other in model.led_corners]
        for own in model.photodiode_corners
    ]
    sizes = np.abs(taps @ turns * np.array(couplings))
    errors = np.sqrt(variances * np.maximum(np.count_nonzero(taps, axis=2), 1))
    # All of an LED's links are compared where its strongest passes best, clear of the roll-off.
    strongest = sizes[np.argmax(sizes.max(axis=2), axis=0), np.arange(taps.shape[1])]
    passbands = (strongest >= _PASSBAND * strongest.max(axis=1, keepdims=True)) * frequencies
    power = np.sum(sizes**2 * passbands, axis=2)
    gains = strongest.max(axis=1) * np.sqrt(power / (power.max(axis=0) + 1e-300))
    peaks = {place: _strongest_path(taps[place], model) for place in np.ndindex(gains.shape)}
    delays = {place: peak[0] + model.lags[place[1]] for place, peak in peaks.items()}
    zero = delays[max(delays, key=lambda place: gains[place])]

    def links_of(photodiode: int) -> Iterator[Link]:
        for led, lag in enumerate(model.lags - model.lags.min()):
            place = photodiode, led
            error = float(errors[place])
            if not gains[place]:
                yield Link(gain=0.0, gain_error=error, impulse=(0.0,))
                continue
            low, high, slope = _corners(frequencies, sizes[place])
            yield Link(
                gain=math.copysign(gains[place], peaks[place][1]),
                gain_error=error,
                delay_s=float(delays[place] - zero) / rate_hz,
                delay_error_s=error / float(gains[place]) / (2 * math.pi * model.top * rate_hz),
                low_corner_hz=low and low * rate_hz,
                bandwidth_hz=high and high * rate_hz,
                bandwidth_error_hz=high and error / slope * rate_hz,
                impulse=(0.0,) * lag + tuple(np.trim_zeros(taps[place], "b").tolist()),
            )

    return [list(links_of(photodiode)) for photodiode in range(len(taps))]


def _gated(taps: Real, variance: float) -> Real:
    """Only the stretch around the peak in which the taps hold more than their noise."""
    peak, kept = int(np.argmax(np.abs(taps))), np.zeros_like(taps)
    if taps[peak] ** 2 > _PROOF * variance:
        worth = taps**2 - 2.5 * variance
        start = peak - int(np.argmax(np.cumsum(worth[peak::-1])))
        stop = peak + int(np.argmax(np.cumsum(worth[peak:]))) + 1
        kept[start:stop] = taps[start:stop]
    return kept


def _strongest_path(taps: Real, model: PathModel) -> tuple[float, float]:
    """Its place among the taps and its value, as the frame's band shows it."""
    band, n = model.probe.band, 2 * len(taps)
    edge = cosine_edge(fft.rfftfreq(n), passband=band / 2, stopband=band)
    fine = fft.irfft(fft.rfft(taps, n) * edge, _FINE * n)
    peak = int(np.argmax(np.abs(fine)))
    return peak / _FINE, float(fine[peak])


def _corners(frequencies: Real, sizes: Real) -> tuple[float | None, float | None, float]:
    """Where it first falls 3 dB below its peak on each side, and its slope at the upper."""
    peak = int(np.argmax(sizes))
    half = sizes[peak] / math.sqrt(2)
    below = np.flatnonzero(sizes < half)
    low = float(frequencies[below[below < peak][-1] + 1]) if (below < peak).any() else None
    if not (below > peak).any():
        return low, None, 0.0
    after = below[below > peak][0]
    slope = (sizes[after - 1] - sizes[after]) / (frequencies[after] - frequencies[after - 1])
    return low, float(frequencies[after] - (half - sizes[after]) / slope), float(slope)
