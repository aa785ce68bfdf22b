"""A bench's optics: its lamps, its photodiodes, and the paths between them.

An LED is a static curve and then a roll-off. A photodiode comes with its amplifier.
"""

import math
from functools import cached_property
from pathlib import Path

import numpy as np

from calibration.dsp.resampling import high_pass
from drivers.backend import SWING_KEYS
from drivers.base.arrays import Complex, Real
from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from sim_backend.optics.measured import LedCurve, MeasuredResponse, read_impulse
from sim_backend.optics.propagation import LitRoom, Paths, aperture_m2, light_room, line_of_sight
from sim_backend.settings import (
    AmbientSettings,
    DetectorSettings,
    LampSettings,
    SimSettings,
    is_inside,
    refuse_changed,
)

_USUAL_W_PER_A = 0.4  # Assumed where neither a key nor a table gives the light.

_ELECTRON_C = 1.602176634e-19  # Exact in the SI, as is the next.
_BOLTZMANN_J_PER_K = 1.380649e-23


def led_light(current_a: Real, saturation_a: float) -> Real:
    """The light, as the current that would give it at the LED's best efficiency.

    ``L(i) = i / (1 + i / i_sat)`` above 0 A, so the efficiency has halved at ``i_sat``. It is
    Rapp's curve ``i / (1 + (i / i_sat)^2p)^(1/2p)`` with p = 1/2, as a stand-in for droop.

    >>> led_light(np.array([-1.0, 0.0, 2.0]), saturation_a=2.0)
    array([0., 0., 1.])
    """
    forward_a = np.maximum(current_a, 0)
    return forward_a / (1 + forward_a / saturation_a)


def led_response(frequencies_hz: Real, bandwidth_hz: float) -> Complex:
    """``H(f) = 1 / (1 + j f / f_c)``: the LED of IEEE 802.11bb's reference channels."""
    response: Complex = 1 / (1 + 1j * frequencies_hz / bandwidth_hz)
    return response


class Lamp:
    """One LED with its measured parts. Its light is in watts, or in amperes among plain echoes.

    Attributes:
        signal: The index of the frame's LED signal that it sends.
    """

    def __init__(self, number: int, sim: SimSettings) -> None:
        self.name = f"sim.led.{number}"
        self.settings = own = sim.led.get(str(number), LampSettings())
        self.signal = (own.signal or number) - 1
        self._sim, self.bandwidth_hz = sim, own.bandwidth_hz or sim.led_bandwidth_hz
        self.curve = self.s21 = None
        if own.curve_file is not None:
            self.curve = LedCurve(Path(own.curve_file), own.current_column, own.light_column)
        if own.s21_file is not None:
            self.s21 = MeasuredResponse(Path(own.s21_file))
        usual = self.curve.w_per_a if self.curve else _USUAL_W_PER_A
        scale = 1.0 if sim.model == "echoes" else own.power_w_per_a or usual
        if scale is None:
            raise InputError(f"{own.curve_file} is not in watts. Set {self.name}.power_w_per_a.")
        self._scale = scale

    def light(self, current_a: Real) -> Real:
        if self.curve:
            return self._scale * self.curve.light(current_a)
        return self._scale * led_light(current_a, self._sim.led_saturation_a)

    def response(self, frequencies_hz: Real) -> Complex:
        if self.s21:
            return self.s21.at(frequencies_hz)
        return led_response(frequencies_hz, self.bandwidth_hz)

    def check_measured(self, peak_a: float, bandwidth_hz: float) -> None:
        """Refuse to guess at what lies beyond a measurement."""
        if self.curve and peak_a > self.curve.top_a * (1 + 1e-9):
            raise InputError(
                f"The drive reaches {format_quantity(peak_a, 'A')}, but {self.name}.curve_file "
                f"ends at {format_quantity(self.curve.top_a, 'A')}. Set drive.bias_a and "
                f"{SWING_KEYS} to add up to no more."
            )
        if self.s21 and bandwidth_hz > self.s21.top_hz:
            raise InputError(
                f"The signal reaches {format_quantity(bandwidth_hz, 'Hz')}, but "
                f"{self.name}.s21_file ends at {format_quantity(self.s21.top_hz, 'Hz')}. "
                "Lower frame.chip_rate_hz."
            )


def ambient_power_w(detector: DetectorSettings, ambient: AmbientSettings) -> float:
    """``P = E A sin^2(FOV)``: a uniform radiance ``E / pi``, integrated over the field of view."""
    seen = math.sin(math.radians(detector.field_of_view_deg)) ** 2
    return ambient.irradiance_w_per_m2 * aperture_m2(detector) * seen


def noise_v_per_rthz(detector: DetectorSettings, power_w: Real) -> Real:
    """At the output: ``R_f sqrt(2 q (R P + I_dark) + 4 k T / R_f + i_n^2)``.

    These are the shot noise, the feedback resistor's thermal noise and the amplifier's own. Komine
    and Nakagawa, eqs. (18), (20) and (21), also have a FET's noise, which rises with frequency.
    """
    current_a = detector.responsivity_a_per_w * np.maximum(power_w, 0) + detector.dark_current_a
    thermal = 4 * _BOLTZMANN_J_PER_K * detector.temperature_k / detector.transimpedance_ohm
    squared = 2 * _ELECTRON_C * current_a + thermal + detector.amplifier_noise_a_per_rthz**2
    density: Real = detector.transimpedance_ohm * np.sqrt(squared)
    return density


def flicker(ambient: AmbientSettings, times_s: Real, rate_hz: float, corner_hz: float) -> Real:
    """The ambient light's change over its mean, as a recorder sees it behind a coupling.

    ``sum_k depth_k |H(k f)| sin(2 pi k f t + arg H(k f))``, over the harmonics below half the rate.
    """
    harmonics_hz = ambient.flicker_hz * np.arange(1.0, len(ambient.flicker_depth) + 1)
    amplitudes = np.array(ambient.flicker_depth) * high_pass(harmonics_hz, corner_hz)
    change = np.zeros(len(times_s))
    for frequency_hz, amplitude in zip(harmonics_hz, amplitudes, strict=True):
        if frequency_hz < rate_hz / 2:
            phases = 2 * math.pi * frequency_hz * times_s + np.angle(amplitude)
            change += abs(amplitude) * np.sin(phases)
    return change


class Optics:
    """A bench's lamps and photodiodes, and the paths between them.

    It reads the measured parts at once, and lights the room when that is first needed.

    Attributes:
        detectors: Empty among plain echoes, which have no physical photodiode.
        volts_per_light: For each photodiode, in the unit of ``Lamp.light``.
        ambient_w: What each photodiode collects.
    """

    def __init__(self, settings: SimSettings, n_leds: int, n_photodiodes: int) -> None:
        self.settings, self.n_photodiodes = settings, n_photodiodes
        n_lamps = max([n_leds, *map(int, settings.led)])
        self.lamps = [Lamp(number, settings) for number in range(1, n_lamps + 1)]
        self._check_lamps(n_leds)
        self._check_photodiodes()
        self.detectors = [settings.photodiode[n] for n in sorted(settings.photodiode, key=int)]
        self.volts_per_light = np.full(n_photodiodes, settings.gain_v_per_a)
        self.ambient_w = np.zeros(n_photodiodes)
        for row, detector in enumerate(self.detectors):
            self.volts_per_light[row] = detector.responsivity_a_per_w * detector.transimpedance_ohm
            self.ambient_w[row] = ambient_power_w(detector, settings.ambient)
        self._fixed: Paths | None = None
        if settings.model == "echoes":
            self._fixed = Paths.draw(settings, n_photodiodes, n_lamps)
        elif settings.model == "impulses":
            self._fixed = Paths.gather([_impulses(detector) for detector in self.detectors])

    def paths(self, time_s: float = 0.0) -> Paths:
        """``(photodiode, lamp, path)`` at a time in the run, without the shadows."""
        if self._fixed:
            return self._fixed
        rows = []
        for detector, at_m in zip(self.detectors, self.positions_m(time_s), strict=True):
            links = [line_of_sight(lamp.settings, detector, at_m) for lamp in self.lamps]
            if self._room:
                reflected, delays_s = self._room.impulses(detector, at_m)
                links = [
                    (np.r_[direct, gains], np.r_[direct_s, delays_s])
                    for (direct, direct_s), gains in zip(links, reflected, strict=True)
                ]
            rows.append(links)
        return Paths.gather(rows)

    def gains_by_reflection(self, detector: DetectorSettings, at_m: Real) -> Real:
        """``(lamp, number of reflections)`` for a photodiode put anywhere."""
        direct = [[line_of_sight(lamp.settings, detector, at_m)[0].sum()] for lamp in self.lamps]
        if self._room is None:
            return np.array(direct)
        return np.hstack([direct, self._room.gains(detector, at_m)])

    def positions_m(self, time_s: float) -> Real:
        """``(photodiode, 3)``. They stand still until the run starts."""
        starts_m = np.array([detector.position_m for detector in self.detectors], dtype=float)
        velocities = np.array([detector.velocity_m_per_s for detector in self.detectors])
        positions_m: Real = starts_m + velocities * max(time_s, 0)
        for number, at_m in enumerate(positions_m, 1):
            if not is_inside(self.settings.room, at_m):
                raise InputError(
                    f"Photodiode {number} has left the room {format_quantity(time_s, 's')} into "
                    f"the run. Lower sim.photodiode.{number}.velocity_m_per_s or send fewer frames."
                )
        return positions_m

    def leakage_v_per_a(self, n_leds: int) -> Real:
        """``(photodiode, led)``. Photodiode r's cable runs beside LED r's, modulo the LEDs."""
        beside: Real = np.eye(n_leds)[np.arange(self.n_photodiodes) % n_leds]
        return self.settings.leakage_v_per_a * beside

    def noise_v_per_rthz(self, row: int, light: Real) -> Real:
        """At one photodiode's output, while it gets this much of the lamps' light."""
        if not self.detectors:
            return np.full_like(light, self.settings.noise_v_per_rthz)
        return noise_v_per_rthz(self.detectors[row], light + self.ambient_w[row])

    @cached_property
    def _room(self) -> LitRoom | None:
        room = self.settings.room
        if room is None or not room.reflections:
            return None
        return light_room(room, tuple(lamp.settings for lamp in self.lamps))

    def _check_lamps(self, n_leds: int) -> None:
        for lamp in self.lamps:
            if self.settings.model == "geometry" and lamp.settings.position_m is None:
                raise InputError(f"Add [{lamp.name}] with its position_m, or lower frame.n_leds.")
            if len(row := lamp.settings.crosstalk) not in (0, self.n_photodiodes):
                raise InputError(
                    f"{lamp.name}.crosstalk lists {len(row)} gain(s). Give one for each of the "
                    f"{self.n_photodiodes} photodiode(s), or change frame.n_photodiodes."
                )
            if lamp.signal >= n_leds:
                raise InputError(
                    f"{lamp.name} would send signal {lamp.signal + 1}, but there are {n_leds}. "
                    f"Raise frame.n_leds, set {lamp.name}.signal, or remove the table."
                )
        if unsent := set(range(n_leds)) - {lamp.signal for lamp in self.lamps}:
            raise InputError(f"No lamp sends signal {min(unsent) + 1}. Lower frame.n_leds.")
        try:
            if all(lamp.curve for lamp in self.lamps):
                refuse_changed(self.settings, "sim", ["led_saturation_a"], "with curve_file")
            if all(lamp.s21 for lamp in self.lamps):
                refuse_changed(self.settings, "sim", ["led_bandwidth_hz"], "with s21_file")
        except ValueError as error:
            raise InputError(str(error)) from error

    def _check_photodiodes(self) -> None:
        tables, n_lamps = self.settings.photodiode, len(self.lamps)
        numbers = sorted(map(int, tables))
        if tables and numbers != list(range(1, self.n_photodiodes + 1)):
            raise InputError(
                f"The bench has {self.n_photodiodes} photodiode(s), but sim.photodiode describes "
                f"{numbers}. Give each one table, or change frame.n_photodiodes."
            )
        for number, detector in tables.items():
            if len(detector.impulse_files) not in (0, n_lamps):
                raise InputError(
                    f"sim.photodiode.{number}.impulse_files lists {len(detector.impulse_files)} "
                    f"file(s). Give one for each of the {n_lamps} LED(s), or change frame.n_leds."
                )
        for number, shadow in self.settings.shadow.items():
            if (shadow.led or 1) > n_lamps or (shadow.photodiode or 1) > self.n_photodiodes:
                raise InputError(
                    f"sim.shadow.{number} names a part that is not there. Choose among {n_lamps} "
                    f"LED(s) and {self.n_photodiodes} photodiode(s)."
                )


def _impulses(detector: DetectorSettings) -> list[tuple[Real, Real]]:
    return [
        read_impulse(Path(file), detector.impulse_variable, detector.impulse_step_s)
        for file in detector.impulse_files
    ]


def steady_optics(settings: SimSettings, n_leds: int, n_photodiodes: int) -> Optics:
    """For the virtual instruments, which need the same scene in every turn of a loop."""
    if key := settings.changing_key:
        raise InputError(
            f"The virtual instruments show a steady scene, so they cannot model {key}. "
            'Remove it, or use backend = "sim".'
        )
    return Optics(settings, n_leds, n_photodiodes)
