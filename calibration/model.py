"""The path as it is being fitted: a Wiener-Hammerstein model, with a gain that varies, and a clock.

Its blocks are filter, static curve and filter, and their fit starts from the best linear one (as in
"Identification of Block-Oriented Nonlinear Systems starting from Linear Approximations: A Survey",
arXiv:1607.01217). Time is in the probe's samples, frequency in cycles for each.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from calibration.dsp.resampling import (
    BandLimited,
    cosine_edge,
    high_pass,
    oversampled,
    oversampling,
)
from calibration.probe import TOP_SHARE, Probe, ProbeAlignment
from calibration.record import Curve
from drivers.base.arrays import TINY, Complex, Real

LOWEST_SHARE = 1 / 40  # Of the frame's band. Below it lie the couplings, drift and most flicker.

_MOST_TAPS = 512  # 8 ms after the strongest path on a sound card. The couplings hold the rest.
_N_BLOCKS = 1200  # 5 ms each in a 6 s probe, so that the gain can follow a shaking hand.
_WEIGHT_BINS = 15  # Their mean is 3 times the noise's own once in 10^7.
_TRACE = 1e-9  # Far below any converter's step.


class PathModel:
    """The model's parameters and signals, which the fits in ``fits`` improve in turn.

    ``aligned = background + gain * signal + residual``, each as ``(photodiode, sample)``.

    Attributes:
        aligned: The recording, read at ``positions``, where the probe's samples lie in it.
        drift: The share by which the clocks' ratio changes in a sample.
        cutoff: Of the player's filter, as far as the curves show it.
        lags: The whole samples by which each LED's taps are shifted.
        led_corners, photodiode_corners: Of the couplings.
        distortion: ``(led, bin)``: the spectrum of what each curve adds.
        taps: ``(photodiode, led, tap)``, the first ``n_early`` of them ahead of time 0.
        background: The offset and the lines.
        mask: 1 where the recording can be trusted, and falling smoothly to 0.
        weights: ``(photodiode, bin)``: under 1 where flicker or drift stands out of the noise.
    """

    def __init__(
        self, probe: Probe, recorded: Real, alignment: ProbeAlignment, most_taps: int = _MOST_TAPS
    ) -> None:
        is_flat = np.ptp(recorded, axis=1, keepdims=True) == 0
        if is_flat.any():  # Every fit weighs a photodiode by its noise, so each must have some.
            trace = np.random.default_rng(0).normal(0, _TRACE, recorded.shape[1])
            recorded = recorded + is_flat * trace
        self.probe, self.alignment = probe, alignment
        self.stop = min(probe.stop, alignment.ratio / 2)
        self.top = min(probe.top, 2 * TOP_SHARE * self.stop)
        n_leds, self.n = probe.samples.shape
        self.block = max(self.n // _N_BLOCKS, math.ceil(16 / probe.band))
        self.frequencies: Real = fft.rfftfreq(self.n)
        self.positions, self.ratio = alignment.positions, alignment.ratio
        self.drift = 0.0
        self.cutoff: float | None = None
        self.sent: Complex = fft.rfft(probe.samples)
        self.lags = np.zeros(n_leds, dtype=int)
        self.led_corners, self.photodiode_corners = np.zeros(n_leds), np.zeros(len(recorded))
        self.curves = [Curve()] * n_leds
        self.distortion: Complex = np.zeros_like(self.sent)
        n_taps = min(most_taps, self.n // (32 * n_leds))
        self.taps, self.n_early = np.zeros((len(recorded), n_leds, n_taps)), n_taps // 4
        self.tap_lags = np.arange(n_taps) - self.n_early
        self.gain = np.ones((len(recorded), self.n))
        self.signal: Real = np.zeros_like(self.gain)
        self.trust(alignment.valid)
        self.take(recorded)
        offsets = self.aligned @ self.mask / self.mask.sum()
        self.background: Real = offsets[:, None] * self.gain
        self.reweigh()

    def take(self, recorded: Real) -> None:
        """The recording, with a soft edge to its band so that few taps can hold the response."""
        self.recorded = recorded
        self._offsets = recorded.mean(axis=1, keepdims=True)
        top, stop = self.top / self.ratio, self.stop / self.ratio
        signal = BandLimited.from_samples(recorded - self._offsets, bandwidth=stop, padding=1024)
        edge = cosine_edge(signal.frequencies, passband=top, stopband=stop) ** 2
        self._recorded = signal.filtered(edge)
        self.read()

    def read(self) -> None:
        """Bring ``aligned`` up to date with ``positions``."""
        self.aligned: Real = self._recorded.at(self.positions) + self._offsets

    def trust(self, valid: NDArray[np.bool_]) -> None:
        self.valid = valid
        inner = minimum_filter1d(valid.astype(float), 2 * self.block + 1, mode="constant")
        self.mask: Real = uniform_filter1d(uniform_filter1d(inner, self.block), self.block)

    @property
    def residual(self) -> Real:
        return self.aligned - self.background - self.gain * self.signal

    def light(self) -> Complex:
        """``(led, bin)``, with each LED's lag."""
        light: Complex = self.coupled() + self.distortion
        return light * self.shifts() if self.lags.any() else light

    def shifts(self) -> Complex:
        shifts: Complex = np.exp(-2j * np.pi * np.outer(self.lags, self.frequencies))
        return shifts

    def coupled(self) -> Complex:
        """The drive behind the LEDs' couplings."""
        couplings = [high_pass(self.frequencies, corner) for corner in self.led_corners]
        coupled: Complex = self.sent * np.array(couplings)
        return coupled

    def distort(self) -> None:
        """Bring ``distortion`` up to date with the curves and the LEDs' couplings."""
        factor = oversampling(self.probe.band)
        for led, (spectrum, curve) in enumerate(zip(self.coupled(), self.curves, strict=True)):
            drive = oversampled(spectrum, self.n, factor, self.cutoff)
            self.distortion[led] = fft.rfft(curve.at(drive) - drive)[: len(spectrum)] / factor

    def responses(self, photodiode: int, n: int | None = None) -> Complex:
        """``(led, bin)`` of a transform of length ``n``, with the photodiode's coupling."""
        n = n or self.n
        taps = np.pad(self.taps[photodiode], ((0, 0), (0, n - self.taps.shape[2])))
        coupling = high_pass(fft.rfftfreq(n), self.photodiode_corners[photodiode])
        responses: Complex = fft.rfft(np.roll(taps, -self.n_early, axis=1)) * coupling
        return responses

    def predict(self) -> None:
        """Bring ``signal`` up to date."""
        light = self.light()
        for photodiode in range(len(self.signal)):
            self.predict_one(photodiode, light)

    def predict_one(self, photodiode: int, light: Complex) -> None:
        spectrum = np.sum(self.responses(photodiode) * light, axis=0)
        self.signal[photodiode] = fft.irfft(spectrum, self.n)

    def reweigh(self) -> None:
        power = uniform_filter1d(np.abs(fft.rfft(self.mask * self.residual)) ** 2, _WEIGHT_BINS)
        in_band = power[:, self.frequencies < self.probe.band]
        ceiling = 3 * np.median(in_band, axis=1, keepdims=True) + TINY
        self.weights: Real = ceiling / np.maximum(power, ceiling)

    def whitened(self, signals: Real, bins: NDArray[np.bool_] | bool = True) -> Real:
        """``(photodiode, sample)``, masked and weighted as every fit sees them."""
        scales = bins * np.sqrt(self.weights)
        whitened: Real = fft.irfft(fft.rfft(self.mask * signals) * scales, self.n)
        return whitened

    def block_sums(self, values: Real) -> Real:
        n_blocks = self.n // self.block
        whole = values[..., : n_blocks * self.block]
        sums: Real = whole.reshape(*values.shape[:-1], n_blocks, self.block).sum(axis=-1)
        return sums

    @property
    def block_centres(self) -> Real:
        return (np.arange(self.n // self.block) + 0.5) * self.block - 0.5
