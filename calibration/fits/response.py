"""The path's linear parts: each link's taps and their figures, and the AC couplings' corners.

One corner lies ahead of each LED, and one behind each photodiode. A linear path cannot show which
is which. The LED's distortion can, as it passes only the second.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.optimize import least_squares
from scipy.special import chdtri

from calibration.dsp.regression import TAP_PRICE, solve_normal
from calibration.dsp.resampling import cosine_edge, high_pass
from calibration.dsp.sysid import FirFit, half_power_corners
from calibration.model import LOWEST_SHARE, PathModel
from calibration.record import Link
from drivers.base.arrays import TINY, Real

_MOST_LAG = 2048  # Samples of skew between two LEDs: a sound card's buffer.
_PEAK_THRESHOLD = chdtri(1, 2.5e-10)  # In noise variances. One of 4096 lags passes once in 10^6.
_MEDIAN_SQUARE = chdtri(1, 0.5)  # Of Gaussian noise, over its variance.
_FINE = 32  # Steps in a sample, for a link's delay.
_GRID_POINTS = 2000  # Frequencies under 1% apart.
_PASSBAND = 10 ** (-0.5 / 20)
_POWERS = 5  # Of the polynomial that holds the rest of the response, below LOWEST_SHARE.
_FEWEST_BINS = 64  # Many more than the polynomials' terms.
_CORNER_THRESHOLD = chdtri(1, 6e-5)  # In noise variances. A needless corner passes so seldom.


def find_lags(model: PathModel) -> None:
    """Centre each LED's taps on its own strongest path, however skewed the LEDs are."""
    reach = min(_MOST_LAG, model.n // 64)
    lags = np.arange(-reach, reach + 1)
    received = fft.rfft(model.mask * model.residual) * model.weights
    for led, sent in enumerate(model.sent):
        power = fft.irfft(received * sent.conj(), model.n)[:, lags] ** 2
        power = np.max(power / (np.median(power, axis=1, keepdims=True) + TINY), axis=0)
        lag = int(lags[np.argmax(power)])
        if power.max() * _MEDIAN_SQUARE > _PEAK_THRESHOLD and abs(lag) > model.n_early // 4:
            model.lags[led] = lag


def fit_response(model: PathModel, rounds: int = 1) -> None:
    """Bring ``taps`` and ``signal`` closer to the weighted least-squares fit."""
    light = model.light()
    for photodiode, weights in enumerate(model.weights):
        coupled = light * high_pass(model.frequencies, model.photodiode_corners[photodiode])
        window = model.mask * model.gain[photodiode]
        fit = FirFit(window * fft.irfft(coupled, model.n), weights, model.tap_lags)
        wanted = model.mask * (model.aligned[photodiode] - model.background[photodiode])
        for _ in range(rounds):
            model.taps[photodiode] += fit.solve(wanted - window * model.signal[photodiode])
            model.predict_one(photodiode, light)


def describe_links(model: PathModel) -> list[list[Link]]:
    """``[photodiode][led]``."""
    rate_hz = model.probe.sample_rate_hz
    frequencies = np.geomspace(2 / model.n, model.top, _GRID_POINTS)
    turns = np.exp(-2j * np.pi * np.outer(np.arange(model.taps.shape[2]), frequencies))
    variances = np.median(model.taps**2, axis=2) / _MEDIAN_SQUARE + 1e-16 * np.max(model.taps**2)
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
    gains = strongest.max(axis=1) * np.sqrt(power / (power.max(axis=0) + TINY))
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
            low, high, slope = half_power_corners(frequencies, sizes[place])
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
    if taps[peak] ** 2 > _PEAK_THRESHOLD * variance:
        excess = taps**2 - TAP_PRICE * variance
        start = peak - int(np.argmax(np.cumsum(excess[peak::-1])))
        stop = peak + int(np.argmax(np.cumsum(excess[peak:]))) + 1
        kept[start:stop] = taps[start:stop]
    return kept


def _strongest_path(taps: Real, model: PathModel) -> tuple[float, float]:
    """Its place among the taps and its value, as the frame's band shows it."""
    band, n = model.probe.band, 2 * len(taps)
    edge = cosine_edge(fft.rfftfreq(n), passband=band / 2, stopband=band)
    fine = fft.irfft(fft.rfft(taps, n) * edge, _FINE * n)
    peak = int(np.argmax(np.abs(fine)))
    return peak / _FINE, float(fine[peak])


class _LowBand:
    """The fit at a low rate: ``Y = sum(P(f) (X A(f) + D)) B(f)``, with the corners counted in bins.

    A and B are the couplings, D the distortion and P a polynomial. By variable projection, only the
    corners are searched, and P is solved for at each step (see docs.rs/crate/varpro).
    """

    def __init__(self, model: PathModel) -> None:
        self.n_bins = max(int(model.n * model.probe.band * LOWEST_SHARE), _FEWEST_BINS)
        self._n = fft.next_fast_len(3 * self.n_bins, real=True)
        self._bins = np.arange(self._n // 2, dtype=float)
        shifts = model.shifts()[:, : len(self._bins)]
        self._sent = model.sent[:, : len(self._bins)] * shifts
        self._distortion = model.distortion[:, : len(self._bins)] * shifts
        self._powers = (1j * self._bins / self.n_bins) ** np.arange(_POWERS)[:, None, None]
        places = (np.arange(self._n) * model.n / self._n).astype(int)
        self._windows = (model.mask * model.gain)[:, places]
        self._offset = fft.rfft(model.mask)[None, : self.n_bins]
        self._received = fft.rfft(model.mask * (model.aligned - model.background))[:, : self.n_bins]
        left = np.abs(fft.rfft(model.mask * model.residual)[:, : self.n_bins]) ** 2
        weights = model.weights[:, : self.n_bins]
        self._scales = np.sqrt(weights / (np.mean(left * weights, axis=1, keepdims=True) + TINY))

    def errors(self, corners: Real) -> Real:
        """What is left with the best polynomials. The LEDs' corners come first."""
        ahead = np.array([high_pass(self._bins, corner) for corner in corners[: len(self._sent)]])
        terms = (self._powers * (self._sent * ahead + self._distortion)).reshape(-1, ahead.shape[1])
        left = []
        for photodiode, corner in enumerate(corners[len(self._sent) :]):
            signals = fft.irfft(terms * high_pass(self._bins, corner), self._n)
            seen = fft.rfft(signals * self._windows[photodiode])[:, : self.n_bins]
            columns = (np.vstack([seen, self._offset]) * self._scales[photodiode]).view(float)
            target = (self._received[photodiode] * self._scales[photodiode]).view(float)
            left.append(target - solve_normal(columns @ columns.T, columns @ target) @ columns)
        return np.concatenate(left)

    def squares(self, corners: Real) -> float:
        return float(np.sum(self.errors(corners) ** 2))

    def fit(self, start: Real) -> tuple[float, Real, Real]:
        """The squared error, the corners and their errors. Those that start at 0 stay there."""
        free, corners, errors = start > 0, start.copy(), np.zeros(len(start))

        def left(values: Real) -> Real:
            corners[free] = values
            return self.errors(corners)

        if not free.any():
            return self.squares(start), start, errors
        bounds = 1e-3, 2.0 * self.n_bins
        found = least_squares(
            left,
            np.clip(start[free], *bounds),
            bounds=bounds,
            diff_step=np.full(free.sum(), 1e-4),
            ftol=1e-5,
            max_nfev=12,
        )
        corners[free] = found.x
        slopes = np.asarray(found.jac)
        covariance = np.linalg.pinv(slopes.T @ slopes) * np.mean(found.fun**2)
        errors[free] = np.minimum(np.sqrt(np.abs(np.diag(covariance))), found.x)
        return 2 * float(found.cost), corners, errors


def fit_couplings(model: PathModel, *, choose: bool) -> Real:
    """Returns the corners' errors, those of the LEDs first.

    Args:
        choose: Try each arrangement of the corners. Otherwise, keep the present one.
    """
    band, counts = _LowBand(model), (len(model.led_corners), len(model.photodiode_corners))
    present = np.concatenate([model.led_corners, model.photodiode_corners]) * model.n
    starts = [present]
    if choose:
        totals = np.geomspace(0.5, band.n_bins, 14)
        shares = [(0, 1), (1, 0), (0.3, 0.7), (0.7, 0.3)]  # Simplest first.
        starts = [0 * present] + [
            min(np.outer(totals, np.repeat(pair, counts)), key=band.squares)
            for pair in (shares if model.distortion.any() else shares[::2])
        ]
    fits = [band.fit(start) for start in starts]
    best = min(squares for squares, _, _ in fits)
    variance = best / (2 * band.n_bins * counts[1])
    _, corners, errors = next(fit for fit in fits if fit[0] <= best + _CORNER_THRESHOLD * variance)
    model.led_corners, model.photodiode_corners = np.split(corners / model.n, counts[:1])
    model.distort()
    model.predict()
    errors /= model.n
    return errors
