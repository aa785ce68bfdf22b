"""A lab's own samples: read and checked, and what they ask of a bench.

Behind a bias tee, the peak after a long low level rises by up to twice the modulation current.
Every time constant from 2048 samples up is checked: a faster tee, or an undeclared one, is not.
"""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from calibration.dsp.spectrum import power_below
from drivers.backend import SWING_KEYS, Backend, Request, check_limits
from drivers.base.arrays import Real
from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from drivers.files.formats import read_recording
from drivers.files.recording import Choices, NoValueError
from drivers.lab.planning import declared_points
from drivers.safety.led import OperatingPoint
from drivers.signals import MAX_LEDS, Waveform
from testbed.bench.model import Bench, drive_of

WaveformSource: TypeAlias = ArrayLike | Waveform | os.PathLike[str]

MAX_SAMPLES = 1 << 24  # For all channels together.
_ROUNDING = 1e-6  # By so much a peak may pass 1, as in single precision.
_BAND_SHARE = 0.99
_NARROWEST_BAND = 1 / 16  # Of the rate. A backend that follows the band then keeps some harmonics.
_SHORTEST_TEE = 2048  # Samples in a bias tee's time constant. A faster one would spoil the signal.
_TEE_BLOCK = 64


@dataclass(frozen=True, kw_only=True, eq=False)
class OwnWaveform:
    """Samples that are fit to play: ``(led, sample)`` within ±1."""

    samples: Real
    sample_rate_hz: float

    @property
    def duration_s(self) -> float:
        return int(self.samples.shape[1]) / self.sample_rate_hz

    @cached_property
    def _spectrum(self) -> tuple[Real, Real]:
        return power_below(self.samples)

    def share_above(self, frequency_hz: float) -> float:
        """Of its power."""
        return 1 - float(np.interp(frequency_hz / self.sample_rate_hz, *self._spectrum))

    def on(self, bench: Bench, via: str | None) -> Bench:
        """The bench, with the rate of the file for a ``--via`` program unless it fixes one."""
        if via is None or bench.waveform.sample_rate_hz:
            return bench
        fixed_hz = bench.audio.output_rate_hz if bench.backend == "audio" else None
        rate = {"sample_rate_hz": fixed_hz or float(math.ceil(self.sample_rate_hz - 1e-6))}
        return bench.model_copy(update={"waveform": bench.waveform.model_copy(update=rate)})

    def request(self, bench: Bench, via: str | None) -> Request:
        """An LED for each channel. A bench with a photodiode for each LED keeps to that rule."""
        frame, n_leds = bench.frame, len(self.samples)
        drive = drive_of(bench, n_leds) if via is None else None
        frequencies, shares = self._spectrum
        band = max(float(frequencies[np.searchsorted(shares, _BAND_SHARE)]), _NARROWEST_BAND)
        return Request(
            n_leds=n_leds,
            n_photodiodes=n_leds if frame.n_leds == frame.n_photodiodes else frame.n_photodiodes,
            bandwidth_hz=band * self.sample_rate_hz,
            noise_bandwidth_hz=self.sample_rate_hz / 2,
            min_duration_s=self.duration_s,
            drive=drive,
            sample_rate_hz=self.sample_rate_hz,
        )


def own_waveform(source: WaveformSource, choices: Choices, *, scale: bool) -> OwnWaveform:
    """From an array or a file. ``scale`` brings the largest sample to ±1."""
    if isinstance(source, str | os.PathLike):
        values, rate_hz = _read(Path(source), choices)
    else:
        own_hz = source.sample_rate_hz if isinstance(source, Waveform) else None
        if choices.variables or choices.channels:
            raise InputError("variables and channels are for files. Give the array's own rows.")
        if not (rate_hz := choices.rate_hz or own_hz or 0):
            raise InputError("An array has no sample rate. Give it, as in rate_hz=100e6.")
        values = _as_channels(source.samples if isinstance(source, Waveform) else source)
    peak = float(np.abs(values).max())
    if peak > 1 + _ROUNDING and not scale:
        raise InputError(
            f"The waveform spans {values.min():.6g} to {values.max():.6g}, and must stay within "
            "-1 and 1, the modulation amplitude about the bias. Pass --scale (scale=True) to "
            "divide it by its peak."
        )
    samples = values / peak if scale and peak else values.clip(-1, 1)
    return OwnWaveform(samples=samples, sample_rate_hz=rate_hz)


def waveform_of_bench(bench: Bench) -> OwnWaveform:
    """That of its ``[play]``."""
    play = bench.play
    assert play.waveform_file is not None
    choices = Choices(rate_hz=play.rate_hz, channels=play.channels, variables=play.variables)
    return own_waveform(Path(play.waveform_file), choices, scale=play.scale)


def _read(path: Path, choices: Choices) -> tuple[Real, float]:
    try:
        capture = read_recording(path, choices).capture
    except NoValueError as error:
        raise _not_finite(error.place) from error
    _check_size(capture.shape)
    return capture.read(0, capture.shape[1]).astype(float), capture.sample_rate_hz


def _as_channels(source: Any) -> Real:
    """The longer axis is time."""
    try:
        array = np.ma.filled(source, np.nan) if np.ma.is_masked(source) else np.asarray(source)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The waveform is no array of numbers. Give every channel the same length."
        ) from error
    if array.dtype.kind == "c":
        raise InputError(
            "The waveform is complex, and light carries only real samples. Give its real part, or "
            "put it on a carrier first."
        )
    if array.dtype.kind not in "biuf":
        raise InputError(f"The waveform holds {array.dtype.name} values. Give real numbers.")
    if np.squeeze(array).ndim > 2 or not array.size or not array.ndim:
        raise InputError(
            f"The waveform has the shape {array.shape}. Give its samples as a vector, or as one "
            "row for each LED."
        )
    array = np.atleast_2d(np.squeeze(array))
    array = array.T if array.shape[0] > array.shape[1] else array
    _check_size(array.shape)
    if not np.isfinite(array).all():
        sample, channel = np.argwhere(~np.isfinite(array.T))[0]
        raise _not_finite(f"The waveform, sample {sample + 1} of channel {channel + 1}")
    return np.array(array, float, order="C")


def _not_finite(place: str) -> InputError:
    return InputError(f"{place}: NaN or infinity cannot be played. Check the code that made it.")


def _check_size(shape: tuple[int, ...]) -> None:
    if shape[0] > MAX_LEDS or math.prod(shape) > MAX_SAMPLES:
        raise InputError(
            f"The waveform is too long or too wide: {shape[0]} channel(s) of {shape[1]:,} samples. "
            f"The limits are {MAX_LEDS} channels, and {MAX_SAMPLES:,} samples in all. Split it."
        )


def check_leds(waveform: Waveform, bench: Bench, backend: Backend, request: Request) -> None:
    """Refuse a waveform that would take an LED past its limits. No device is asked."""
    check_limits(backend.led_limits(), request.drive, waveform)
    for point, samples in zip(
        declared_points(bench.lab, request)[0], waveform.samples, strict=False
    ):
        mean = float(samples.mean(dtype=float))
        cause = f"The waveform's mean is {mean:+.2f}."
        try:
            point.check(mean)
            if point.led.wiring == "bias-tee" and (rise := _rise_behind_a_tee(samples)) > 1:
                cause = (
                    "A bias tee takes away the waveform's slow part, which lifts its peaks to as "
                    f"much as {rise:.2f} times the modulation amplitude."
                )
                point.check(1 - rise)
        except InputError as error:
            raise InputError(f"{cause} {error}") from error


def _rise_behind_a_tee(samples: Real) -> float:
    """The highest sample over the running mean before it, for any likely time constant."""
    starts = np.arange(0, len(samples), _TEE_BLOCK)
    means = np.add.reduceat(samples, starts, dtype=float) / np.diff(starts, append=len(samples))
    peaks = np.maximum.reduceat(samples, starts)
    delay = np.exp(-2j * np.pi * fft.rfftfreq(len(starts)))  # The generator loops.
    rise, blocks = -math.inf, _SHORTEST_TEE / _TEE_BLOCK
    while rise == -math.inf or blocks < 16 * len(starts):
        running = fft.irfft(fft.rfft(means) * delay / (blocks - (blocks - 1) * delay), len(starts))
        rise, blocks = max(rise, float(np.max(peaks - running))), 2 * blocks
    return rise


def ringing_warnings(waveform: Waveform, bench: Bench, request: Request) -> list[str]:
    """The limits allow for some overshoot. A filter that is sharp enough gives more."""
    warnings = []
    for point, samples in zip(
        declared_points(bench.lab, request)[0], waveform.samples, strict=False
    ):
        half_a_sample = np.exp(1j * np.pi * fft.rfftfreq(len(samples)))
        peak = float(fft.irfft(fft.rfft(samples) * half_a_sample, len(samples)).max())
        peak_a = _peak_a(point, peak, float(samples.mean(dtype=float)))
        if peak_a > (point.led.peak_current_a or math.inf):
            warnings.append(
                f"Between its samples, a generator's filter may take the waveform up to {peak:.2f}"
                f", and LED {point.number} to {format_quantity(peak_a, 'A')}, which is past its "
                f"peak_current_a. Shape the pulses, or lower {SWING_KEYS}."
            )
    return warnings


def _peak_a(point: OperatingPoint, peak: float, mean: float) -> float:
    rise = peak - mean * (point.led.wiring == "bias-tee")
    return replace(point, swing_a=0).stress().peak_a + point.swing_a * rise
