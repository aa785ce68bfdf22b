"""Measures of what a calibration cannot hold: clicks, clock steps, noise that is hidden."""

import math

import numpy as np
from scipy.ndimage import median_filter

from calibration.dsp.resampling import BandLimited
from calibration.dsp.timing import prewhitened
from calibration.identify import Fitted, ProbeEvidence
from calibration.sounder import Measurement
from drivers.backend import Backend
from drivers.base.arrays import Real
from drivers.signals import Waveform

_CLOCK_PIECES = 16  # A clock's rate is read in each: a quarter of a second on a sound card.
# The stray in a piece that proves a step: over its error, which a narrow path and the quiet section
# may make six times larger; and in samples, as the fit may err by 0.01 where it is nonlinear.
_STRAY_ERRORS, _LEAST_STRAY = 30.0, 0.04
# A sweep over six steps, so slow that it moves by 0.004 of one in a sample.
_SWEEP_STEPS, _SWEEP_SAMPLES, _SWEEP_CYCLES = 3.0, 3000, 24
_ENVELOPE_BLOCKS = 800
_LIT = 2.5  # A block's power over the silence's. Noise gives a median of nine so high once in 10^7.


class Symptoms:
    """Statistics of a fitted probe's residual, gain and timing. ``row`` counts photodiodes."""

    def __init__(self, evidence: ProbeEvidence) -> None:
        assert evidence.fitted is not None
        self.fitted: Fitted = evidence.fitted
        self._probe, sections = evidence.probe, evidence.probe.sections
        self._steady = slice(sections["wide"].start, sections["level"].stop)

    def noise_rms(self, row: int, section: str) -> float:
        """The median over pieces, which a click or a step at the section's end does not move."""
        left = self._residual(row, self._probe.sections[section])
        if len(left) < 64:
            return math.nan
        return float(np.median([np.diff(p).std() for p in np.array_split(left, 16)]) / 2**0.5)

    def has_clicks(self, row: int) -> bool:
        """Whether a thousandth of the samples hold half the error. Noise puts 1.3% in them."""
        errors = np.sort(self._residual(row, self._steady) ** 2)
        is_large = errors[-1] > self.fitted.signal_rms[row] ** 2 / 4
        return bool(is_large and errors[-len(errors) // 1000 :].sum() > errors.sum() / 2)

    def gain_spread(self, row: int, section: str | None = None) -> float:
        """The highest fitted gain over the lowest, in a section or while the level is steady."""
        fitted, span = self.fitted, self._probe.sections[section] if section else self._steady
        places = np.round(fitted.gain_times_s * self._probe.sample_rate_hz).astype(int)
        margin = (span.stop - span.start) // 20  # The track rounds off a step at either end.
        inside = (places > span.start + margin) & (places < span.stop - margin)
        gains = fitted.gain[row, inside & fitted.valid[places]]
        low, high = np.maximum(np.percentile(gains, [1, 99]), 1e-3) if len(gains) else (1, 1)
        return float(high / low)

    def clock_range_ppm(self) -> float:
        """The recorder's fastest clock less its slowest, or 0 if the fit's error could give that.

        A jump in time does not count. A rate is the median in one piece of the probe, and n
        independent values at some SNR place a piece to within about ``1 / sqrt(n SNR)`` of one.
        """
        fitted, playing = self.fitted, self._probe.playing
        rates = np.diff(fitted.positions[playing])[fitted.valid[playing][1:]]
        medians = [np.median(piece) for piece in np.array_split(rates, _CLOCK_PIECES)]
        share = float(np.ptp(medians) / np.median(medians))
        n_values = 2 * self._probe.band * len(rates) / _CLOCK_PIECES
        error = np.min(fitted.playing_noise_rms / (fitted.signal_rms + 1e-30)) / n_values**0.5
        return 1e6 * share * bool(share * n_values > max(_STRAY_ERRORS * error, _LEAST_STRAY))

    def _residual(self, row: int, span: slice) -> Real:
        left: Real = self.fitted.residual[row, span][self.fitted.valid[span]]
        return left


def unrounded_noise(backend: Backend, measured: Measurement, seed: int) -> Real:
    """The RMS of white noise ahead of the converter, of which silence shows none between two steps.

    A slow sine is played. While it sweeps over the steps, rounding leaves the mean size of the
    change from one sample to the next as it was: ``2 / sqrt(pi)`` times that RMS, beside the
    sine's own slope.
    """
    probe, steps = measured.evidence.probe, measured.evidence.step
    calibration = measured.calibration
    assert calibration is not None
    n_leds, hertz = len(calibration.leds), np.array([probe.sample_rate_hz / _SWEEP_SAMPLES])
    links = [calibration.response(p, k, hertz) for p, k in np.ndindex(len(steps), n_leds)]
    gains = np.abs(np.reshape(links, (-1, n_leds)).sum(axis=1)) + 1e-30
    peak = min(np.max(_SWEEP_STEPS * steps / gains), probe.peak / 2)
    n_cycles = min(_SWEEP_CYCLES, probe.n_samples // _SWEEP_SAMPLES)
    sine = peak * np.sin(2 * np.pi * np.arange(n_cycles * _SWEEP_SAMPLES) / _SWEEP_SAMPLES)
    played = np.tile(sine, (n_leds, 1)).astype(np.float32)
    waveform = Waveform(samples=played, sample_rate_hz=probe.sample_rate_hz)
    capture = backend.exchange(measured.plan, waveform, seed=seed)
    cycle = round(capture.sample_rate_hz / hertz[0])
    recorded = capture.read(0, capture.shape[1] // cycle * cycle)[: len(steps)]
    cycles = recorded.astype(float).reshape(len(steps), -1, cycle)
    spreads = cycles.std(axis=2)
    is_swept = spreads >= 0.8 * np.percentile(spreads, 90, axis=1, keepdims=True)
    change = np.mean(np.abs(np.diff(cycles)).mean(axis=2), axis=1, where=is_swept)
    slope = np.mean(2 * np.ptp(cycles, axis=2) / cycle, axis=1, where=is_swept)
    rms: Real = np.sqrt(np.maximum(change**2 - slope**2, (slope / 3) ** 2) * np.pi) / 2
    return rms


def lit_share(measured: Measurement) -> float | None:
    """For how long the recording's level is up, over how long the probe played.

    It needs no likeness to the probe, so it also sees one that came back at the wrong speed.
    """
    evidence = measured.evidence
    probe, capture, n_blocks = evidence.probe, evidence.capture, _ENVELOPE_BLOCKS
    if capture.shape[1] < 8 * n_blocks:
        return None
    recorded = capture.read(0, capture.shape[1])[: len(evidence.rms)]
    band = probe.band * probe.sample_rate_hz / capture.sample_rate_hz
    signal = prewhitened(BandLimited.from_samples(recorded, bandwidth=band, padding=0))
    signal = signal.filtered(1.0 * (signal.frequencies > band / 20))
    per_block = min(max(math.ceil(2 * band * capture.shape[1] / n_blocks), 8), 512)
    places = np.linspace(0, capture.shape[1] - 1, n_blocks * per_block)
    power = np.sum(signal.at(places) ** 2, axis=0).reshape(n_blocks, -1).mean(axis=1)
    power = median_filter(power, 9, mode="mirror")  # Clicks, and the filter's at both ends.
    quiet, loud = np.percentile(power, [5, 70])
    lit = np.flatnonzero(power > max(_LIT * quiet, loud / 50))
    if measured.plan.loops:  # The probe comes round, so its length tells nothing.
        return 1.0 if len(lit) > n_blocks / 2 else None
    if len(lit) < 2 or len(lit) < 0.8 * np.ptp(lit):  # Voices and knocks come and go.
        return None
    lit_s = float(np.ptp(lit)) / n_blocks * capture.shape[1] / capture.sample_rate_hz
    share = lit_s * probe.sample_rate_hz / probe.playing.stop
    return share if 0.2 < share < 5 else None
