"""The whole way from currents to voltages, without noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calibration.dsp.resampling import BandLimited
from drivers.base.arrays import Real
from sim_backend.optics.changes import moments, unshadowed
from sim_backend.optics.optics import Optics
from sim_backend.optics.paths import LATEST_ECHO, Paths
from sim_backend.optics.photodiode import coupling_response, flicker

_SETTLING = 12  # Time constants, after which a tail is 100 dB down.


@dataclass(frozen=True, eq=False)
class Detected:
    """Each is ``(photodiode, sample)``, or has one sample if it never changes.

    Attributes:
        signal_v: What the waveform causes.
        rest_v: What the bias and the ambient light cause.
        unblocked_v: What the waveform's light would cause with the beam open.
    """

    signal_v: Real
    rest_v: Real
    noise_v_per_rthz: Real
    unblocked_v: Real


def detect(
    optics: Optics,
    current_a: Real,
    bias_a: Real,
    positions: Real,
    *,
    start_s: float,
    sample_rate_hz: float,
    bandwidth_hz: float,
    anti_alias: Callable[[Real], Real],
    padding: int,
) -> Detected:
    """What ``(led, sample)`` currents give, for LEDs that rest at their bias before and after.

    Args:
        positions: Where to read, in samples of the currents, up to ``padding`` outside them.
        start_s: The time in the run of the currents' first sample.
        anti_alias: The recorder's response to hertz, which is 0 beyond ``bandwidth_hz``.
    """
    settings, lamps = optics.settings, optics.lamps
    rest = np.array([lamp.light(bias_a[lamp.signal]) for lamp in lamps])
    band_limited = partial(
        BandLimited.from_samples,
        bandwidth=bandwidth_hz / sample_rate_hz,
        padding=padding + min(math.ceil(_tail_s(optics) * sample_rate_hz), current_a.shape[1]),
    )
    light = band_limited(
        np.array([lamp.light(current_a[lamp.signal]) for lamp in lamps]) - rest[:, None]
    )
    frequencies_hz = light.frequencies * sample_rate_hz
    common = anti_alias(frequencies_hz) * coupling_response(frequencies_hz, settings.coupling_hz)
    light = light.filtered(np.array([lamp.response(frequencies_hz) * common for lamp in lamps]))

    times_s = start_s + positions / sample_rate_hz
    signal = np.zeros((optics.n_photodiodes, len(positions)))
    steady = np.zeros((len(signal), len(positions) if settings.changing_key else 1))
    # Lamps that no shadow singles out share their fate, and so one transform.
    hidden = sorted({shadow.led - 1 for shadow in settings.shadow.values() if shadow.led})
    others = [index for index in range(len(lamps)) if index not in hidden]
    for paths, span, weights in moments(optics, times_s):
        for group in filter(None, [others, *([index] for index in hidden)]):
            part = Paths(paths.gains[:, group], paths.delays_s[:, group])
            mixed = part.mix(light.spectrum[group], sample_rate_hz / light.period)
            arriving = replace(light, spectrum=mixed).at(positions[span])
            for row, gains in enumerate(part.gains.sum(axis=-1)):
                share = weights * unshadowed(settings, row, group[0], times_s[span])
                signal[row, span] += share * arriving[row]
                steady[row, span] += share * (gains @ rest[group])

    arrives = not settings.beam_blocked
    steady *= arrives
    noise = np.array([optics.noise_v_per_rthz(row, each) for row, each in enumerate(steady)])
    volts = optics.volts_per_light[:, None]
    resting = _coupled(optics, steady, times_s, sample_rate_hz)
    signal_v = arrives * volts * signal
    if settings.leakage_v_per_a:
        pickup_v = optics.leakage_v_per_a(len(bias_a)) @ (current_a - bias_a[:, None])
        signal_v += band_limited(pickup_v).filtered(common).at(positions)
    return Detected(signal_v, volts * resting, noise, volts * signal)


def _coupled(optics: Optics, steady: Real, times_s: Real, rate_hz: float) -> Real:
    """The slow light behind the coupling, through which a shadow's edges and flicker still pass."""
    corner_hz, ambient = optics.settings.coupling_hz, optics.settings.ambient
    ambient_w = optics.ambient_w[:, None]
    passed: Real = steady - steady[:, :1] if corner_hz else steady + ambient_w
    if corner_hz and passed.any():
        from scipy.signal import lfilter

        turn = 2 * math.pi * corner_hz / rate_hz
        gain = -math.expm1(-turn) / turn  # Exact for light that runs straight between samples.
        passed = lfilter([gain, -gain], [1, -math.exp(-turn)], passed)
    if ambient.flicker_depth:
        passed = passed + ambient_w * flicker(ambient, times_s, rate_hz, corner_hz)
    return passed


def _tail_s(optics: Optics) -> float:
    settings = optics.settings
    slowest_hz = min(settings.led_bandwidth_hz, settings.coupling_hz or math.inf)
    latest_s = LATEST_ECHO * settings.echo_delay_s
    if settings.model != "echoes":
        latest_s = float(optics.paths().delays_s.max())
    measured_s = max((lamp.s21.tail_s for lamp in optics.lamps if lamp.s21), default=0)
    return _SETTLING / (2 * math.pi * slowest_hz) + latest_s + measured_s
