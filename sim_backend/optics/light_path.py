"""The whole way from currents to voltages, without noise. For photodiode r, with * convolving:

    v_r = K_r coupling * (ambient_r + sum_l shadow_rl (h_rl * led_l * L_l(i_l))) + leakage_r,

where K is volts over light, L an LED's curve and h the paths. A moving photodiode's h is blended
from places along its way.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calibration.dsp.resampling import BandLimited, high_pass, settling_time
from drivers.base.arrays import Real
from drivers.base.errors import InputError
from sim_backend.optics.optics import Optics, flicker
from sim_backend.optics.propagation import LATEST_ECHO, Paths, lambertian_order, rays
from sim_backend.settings import SimSettings

_STEP_SHARE = 0.02  # Of the distance to the nearest lamp, for a beam of order 1.
_LONGEST_STEP_M = 0.05  # 0.17 ns, so that blending two delays costs no gain.
_MAX_STEPS = 1024  # In one burst. Each costs a transform of the whole burst.


@dataclass(frozen=True, eq=False)
class Detected:
    """The photodiodes' outputs: each ``(photodiode, sample)``, or one sample if it is steady.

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
        padding=padding + math.ceil(min(tail_s(optics) * sample_rate_hz, current_a.shape[1])),
    )
    light = band_limited(
        np.array([lamp.light(current_a[lamp.signal]) for lamp in lamps]) - rest[:, None]
    )
    frequencies_hz = light.frequencies * sample_rate_hz
    common = anti_alias(frequencies_hz) * high_pass(frequencies_hz, settings.coupling_hz)
    light = light.filtered(np.array([lamp.response(frequencies_hz) * common for lamp in lamps]))

    times_s = start_s + positions / sample_rate_hz
    signal = np.zeros((optics.n_photodiodes, len(positions)))
    steady = np.zeros((len(signal), len(positions) if settings.changing_key else 1))
    # Lamps that no shadow singles out share their fate, and so one transform.
    hidden = sorted({shadow.led - 1 for shadow in settings.shadow.values() if shadow.led})
    others = [index for index in range(len(lamps)) if index not in hidden]
    for paths, span, weights in _paths_over_time(optics, times_s):
        for group in filter(None, [others, *([index] for index in hidden)]):
            part = Paths(paths.gains[:, group], paths.delays_s[:, group])
            # What arrives after the last position would wrap round in the transform.
            is_in_time = part.delays_s * sample_rate_hz <= positions[-1]
            in_time = Paths(part.gains * is_in_time, part.delays_s)
            mixed = in_time.mix(light.spectrum[group], sample_rate_hz / light.period)
            arriving = replace(light, spectrum=mixed).at(positions[span])
            for row, gains in enumerate(part.gains.sum(axis=-1)):
                share = weights * _unshadowed(settings, row, group[0], times_s[span])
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


def tail_s(optics: Optics) -> float:
    """How long the path remembers."""
    settings = optics.settings
    corners_hz = [lamp.bandwidth_hz for lamp in optics.lamps]
    slowest_hz = min(*corners_hz, settings.coupling_hz or math.inf)
    measured_s = max((lamp.s21.tail_s for lamp in optics.lamps if lamp.s21), default=0)
    return settling_time(slowest_hz) + latest_path_s(optics) + measured_s


def latest_path_s(optics: Optics) -> float:
    if optics.settings.model == "echoes":
        return LATEST_ECHO * optics.settings.echo_delay_s
    return float(optics.paths().delays_s.max())


def _paths_over_time(optics: Optics, times_s: Real) -> Iterator[tuple[Paths, slice, Real]]:
    """The paths at places along the way, each with the samples it counts in and its weights there.

    The weights add up to 1, so each sample blends the two nearest places.
    """
    knots_s = _knots_s(optics, max(float(times_s[0]), 0), float(times_s[-1]))
    if len(knots_s) == 1:
        yield optics.paths(), slice(None), np.ones(1)
        return
    edges = [0, 0, *np.searchsorted(times_s, knots_s[1:-1]), len(times_s), len(times_s)]
    for index, knot_s in enumerate(knots_s):
        span = slice(edges[index], edges[index + 2])
        weights = np.interp(times_s[span], knots_s, 1.0 * (knots_s == knot_s))
        yield optics.paths(knot_s), span, weights


def _knots_s(optics: Optics, start_s: float, stop_s: float) -> Real:
    speed = max((math.hypot(*each.velocity_m_per_s) for each in optics.detectors), default=0)
    if not speed:
        return np.zeros(1)
    ends_m = np.vstack([optics.positions_m(start_s), optics.positions_m(stop_s)])
    step_m = _LONGEST_STEP_M
    for lamp in optics.lamps:
        nearest_m = max(rays(np.array(lamp.settings.position_m), ends_m)[1].min(), 1e-3)
        order = max(lambertian_order(lamp.settings.half_angle_deg), 1)
        step_m = min(step_m, _STEP_SHARE * nearest_m / math.sqrt(order))
    n_steps = max(math.ceil(speed * (stop_s - start_s) / step_m), 1)
    if n_steps > _MAX_STEPS:
        raise InputError(
            f"A photodiode moves {speed * (stop_s - start_s):.3g} m in one burst, and at most "
            f"{_MAX_STEPS * step_m:.3g} m can be followed. Lower its velocity_m_per_s."
        )
    return np.linspace(start_s, stop_s, n_steps + 1)


def _unshadowed(settings: SimSettings, row: int, lamp: int, times_s: Real) -> Real:
    """The share of one link's light that the shadows let through.

    Each passes ``1 - (1 - 10^(-loss / 10)) sin^2(pi u / 2)``, where u goes from 0 to 1 along an
    edge. This raised cosine is our own choice: it is smooth, and models no diffraction.
    """
    share = np.ones(1)
    for shadow in settings.shadow.values():
        if shadow.led in (None, lamp + 1) and shadow.photodiode in (None, row + 1):
            half_s = shadow.duration_s / 2
            within_s = half_s - np.abs(times_s - shadow.start_s - half_s)
            depth = np.sin(np.pi / 2 * np.clip(within_s / (shadow.edge_s or half_s), 0, 1)) ** 2
            share = share * (1 - depth * (1 - 10 ** (-shadow.loss_db / 10)))
    return share
