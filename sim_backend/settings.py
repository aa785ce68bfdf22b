"""The bench file's ``[sim]`` section, with its lamps, photodiodes, room, ambient light and shadows.

A key that would change nothing in the chosen model is refused.
"""

import math
import sys
from collections.abc import Iterable
from functools import partial
from typing import Annotated, Literal, Self, TypeVar

from annotated_types import Interval
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from drivers.base.settings import Numbered, OneOrMore, Settings
from drivers.base.units import (
    Amperes,
    Count,
    Decibels,
    Hertz,
    Number,
    Ohms,
    Ppm,
    Seconds,
    Volts,
    parse_quantity,
)
from drivers.signals import MAX_LEDS

_Item = TypeVar("_Item")
Vector = tuple[float, ...]

_ECHO_KEYS = ("gain_v_per_a", "crosstalk", "echo_share", "echo_delay_s", "echo_seed")
_BEAM_KEYS = ("position_m", "aim", "half_angle_deg", "side_m")
_PLACED = "where positions or impulse files give the paths"
_UNPLACED = "without a [sim.photodiode.1] that has position_m or impulse_files"


def _three(values: Vector) -> Vector:
    if len(values) != 3:
        raise ValueError("give three numbers, as [x, y, z]")
    return values


def _none_or_normal(corner_hz: float) -> float:
    if 0 < corner_hz < sys.float_info.min:
        raise ValueError("it is too small to divide by; 0 couples DC")
    return corner_hz


def _pointing(values: Vector) -> Vector:
    if math.hypot(*values) < 1e-9:
        raise ValueError("it points nowhere; [0, 0, 1] is up and [0, 0, -1] down")
    return values


Metres = Annotated[
    float, BeforeValidator(partial(parse_quantity, unit="m")), Field(ge=-1e5, le=1e5)
]
_Share = Annotated[Number, Interval(ge=0, le=1)]
_Xyz = Annotated[tuple[_Item, ...], AfterValidator(_three)]
_Aim = Annotated[_Xyz[Annotated[Number, Field(ge=-1e5, le=1e5)]], AfterValidator(_pointing)]
_Column = Annotated[int, Field(ge=1, strict=True)] | str


class LampSettings(Settings):
    """One LED, or a panel of them."""

    signal: Count | None = Field(None, ge=1, le=MAX_LEDS)
    """Which of the frame's LED signals it sends. Unset: that of its own number."""
    position_m: _Xyz[Metres] | None = None
    """[x, y, z], with z up."""
    aim: _Aim = (0.0, 0.0, -1.0)
    """The direction of its axis, of any length."""
    half_angle_deg: Number = Field(60.0, ge=1, le=89)
    """The half-power semi-angle. 60 is Lambertian order 1."""
    side_m: Metres = Field(0.0, ge=0, le=10)
    """The side of a square panel. 0 is a point."""
    power_w_per_a: Number | None = Field(None, gt=0, le=1e6)
    """Light over current; with a table, at its top. Unset: the table's own watts, or else 0.4."""
    curve_file: str | None = None
    """An L-I table, in place of sim.led_saturation_a."""
    current_column: _Column | None = None
    """That table's column of current, by heading or number. Unset: found by its unit."""
    light_column: _Column | None = None
    """Its column of light, likewise."""
    s21_file: str | None = None
    """A Touchstone file. Its S21, scaled to a peak of 1, replaces sim.led_bandwidth_hz."""
    bandwidth_hz: Hertz | None = Field(None, ge=1)
    """Its own first-order roll-off, in place of sim.led_bandwidth_hz."""
    crosstalk: OneOrMore[Annotated[Number, Field(ge=0, le=10)]] = ()
    """Its row of the matrix: its gain at each photodiode, over sim.gain_v_per_a. Unset: 1 at the
    one that faces it, and sim.crosstalk at the others."""


class DetectorSettings(Settings):
    """One photodiode with its transimpedance amplifier."""

    position_m: _Xyz[Metres] | None = None
    """[x, y, z] at the start of the run."""
    aim: _Aim = (0.0, 0.0, 1.0)
    """The direction that it faces, of any length."""
    velocity_m_per_s: _Xyz[Annotated[Number, Field(ge=-1e4, le=1e4)]] = (0.0, 0.0, 0.0)
    """It moves in a straight line."""
    field_of_view_deg: Number = Field(90.0, ge=0.1, le=90)
    """The half-angle, from the axis."""
    area_mm2: Number = Field(100.0, gt=0, le=1e6)
    """The active area."""
    concentrator_index: Number | None = Field(None, ge=1, le=5)
    """An ideal concentrator's refractive index n. It gains (n / sin(field of view))^2."""
    impulse_files: OneOrMore[str] = ()
    """Impulse responses, one file for each lamp, in place of positions."""
    impulse_variable: str | None = None
    """The variable that holds the gains, if such a file has several."""
    impulse_step_s: Seconds | None = Field(None, gt=0, le=1)
    """The time between gains, if the files do not say."""
    responsivity_a_per_w: Number = Field(0.53, gt=0, le=1e6)
    """Photocurrent over light, with any filter's loss."""
    transimpedance_ohm: Ohms = Field(10e3, ge=1e-3, le=1e12)
    """The feedback resistor. It sets the gain and the thermal noise."""
    temperature_k: Number = Field(295.0, ge=0, le=1e4)
    """Of that resistor."""
    dark_current_a: Amperes = Field(0.0, ge=0, le=1)
    """It adds shot noise."""
    amplifier_noise_a_per_rthz: Number = Field(0.0, ge=0, le=1)
    """The amplifier's own white noise, at its input."""


class RoomSettings(Settings):
    """An empty box with matt surfaces, and one corner of its floor at [0, 0, 0]."""

    size_m: _Xyz[Annotated[Metres, Field(ge=0.01, le=200)]]
    """Length (x), width (y) and height (z)."""
    wall_reflectivity: OneOrMore[_Share] = (0.8,)
    """One value, or four: the walls at x = 0, x = length, y = 0 and y = width."""
    floor_reflectivity: _Share = 0.3
    """Diffuse."""
    ceiling_reflectivity: _Share = 0.8
    """Diffuse."""
    reflections: Count = Field(3, ge=0, le=10)
    """The highest order of reflection."""
    patches: Count = Field(1000, ge=50, le=3000)
    """About how many patches the surfaces have. Time grows with its square."""


class AmbientSettings(Settings):
    """Daylight and other lamps."""

    irradiance_w_per_m2: Number = Field(0.0, ge=0, le=1e5)
    """On each photodiode, from all directions alike, before its field of view cuts it."""
    flicker_hz: Hertz = Field(100.0, gt=0, le=1e9)
    """Twice the mains frequency, or a ballast's own."""
    flicker_depth: OneOrMore[_Share] = ()
    """The flicker's amplitude over the mean: one value, or one for each harmonic."""


class ShadowSettings(Settings):
    """Something that passes through the light."""

    start_s: Seconds = Field(ge=0, le=1e12)
    """When the light begins to fall, from the run's first sample."""
    duration_s: Seconds = Field(ge=1e-15, le=1e12)
    """From then until it is back in full."""
    loss_db: Decibels = Field(gt=0, le=200)
    """Of optical power, at the deepest. The electrical signal loses twice as many dB."""
    edge_s: Seconds | None = Field(None, ge=1e-15)
    """How long the fall takes, and the rise. Unset: half the duration."""
    led: Count | None = Field(None, ge=1)
    """The number of the lamp that it hides. Unset: all."""
    photodiode: Count | None = Field(None, ge=1)
    """The number of the photodiode that it covers. Unset: all."""


class SimSettings(Settings):
    """The simulated bench. Virtual instruments use its optics too."""

    calibration: str | None = Field(None, min_length=1)
    """A file from calibrate. Its model replaces the backend, and all of [sim] but snr_db."""
    sample_rate_hz: Hertz | None = Field(None, gt=0)
    """Of both converters. Unset: 6.4 times the signal's bandwidth."""
    dac_bits: Count = Field(14, ge=1, le=24)
    """The generator's resolution."""
    led_saturation_a: Amperes = Field(4.0, ge=1e-6, le=1e12)
    """The current at which the LED's efficiency has halved: light = i / (1 + i / this)."""
    led_bandwidth_hz: Hertz = Field(20e6, ge=1)
    """The LED's first-order roll-off."""
    gain_v_per_a: Number = Field(2.0, ge=-1e12, le=1e12)
    """From an LED's current to the facing photodiode's output. Negative inverts."""
    crosstalk: Number = Field(0.3, ge=0, le=10)
    """A cross link's gain, over a facing pair's."""
    echo_share: Number = Field(0.25, ge=0, le=1)
    """The share of each link's light that arrives by four reflections."""
    echo_delay_s: Seconds = Field(50e-9, ge=0, le=1)
    """The reflections' mean delay."""
    echo_seed: Count = Field(0, ge=0)
    """Draws the reflections. The run's seed leaves them alone."""
    beam_blocked: bool = False
    """Block the LEDs' light. Ambient light and leakage remain."""
    leakage_v_per_a: Number = Field(0.0, ge=-1e12, le=1e12)
    """Electrical pickup, from each LED's modulation to the photodiode of its number."""
    coupling_hz: Annotated[Hertz, AfterValidator(_none_or_normal)] = Field(10e3, ge=0)
    """The cut-off of the photodiode's AC coupling. 0 couples DC."""
    noise_v_per_rthz: Number = Field(500e-9, ge=0, le=1e3)
    """White noise density at the photodiode's output."""
    snr_db: Decibels | None = Field(None, ge=-100, le=200)
    """The SNR per symbol at each photodiode, before distortion. It replaces that noise."""
    max_delay_s: Seconds = Field(50e-6, ge=0)
    """The recording starts a random time, up to this, before the waveform. With play, that time
    is also at most 524,288 samples, or the waveform's length if that is more."""
    clock_ppm: Ppm = Field(25.0, ge=-50_000, le=50_000)
    """How much faster the recorder's clock runs than the generator's."""
    adc_bits: Count = Field(10, ge=1, le=24)
    """The recorder's resolution."""
    adc_range_v: Volts | None = Field(None, ge=1e-15, le=1e15)
    """The recorder's input limit, of either sign. Unset: just above the signal's peak."""
    led: Numbered[LampSettings] = Field(default_factory=dict)
    photodiode: Numbered[DetectorSettings] = Field(default_factory=dict)
    room: RoomSettings | None = None
    ambient: AmbientSettings = AmbientSettings()
    shadow: Numbered[ShadowSettings] = Field(default_factory=dict)

    @property
    def model(self) -> Literal["echoes", "geometry", "impulses"]:
        """Where the light's paths come from."""
        if any(detector.impulse_files for detector in self.photodiode.values()):
            return "impulses"
        return "geometry" if self.photodiode else "echoes"

    @property
    def changing_key(self) -> str | None:
        """A key that makes the paths change during a run, if one does."""
        for number, detector in self.photodiode.items():
            if any(detector.velocity_m_per_s):
                return f"sim.photodiode.{number}.velocity_m_per_s"
        return f"sim.shadow.{min(self.shadow)}" if self.shadow else None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        _check_keys(self)
        return self


def _check_keys(sim: SimSettings) -> None:
    """Raises ``ValueError``, as pydantic's validators do."""
    if sim.model == "echoes":
        refuse_changed(sim, "sim", ("room", "ambient"), _UNPLACED)
    else:
        refuse_changed(sim, "sim", _ECHO_KEYS, _PLACED)
        refuse_changed(sim, "sim", ["noise_v_per_rthz"], "where the photodiodes give the noise")
    if sim.model == "impulses":
        refuse_changed(sim, "sim", ["room"], "with impulse_files")
    for number, lamp in sim.led.items():
        _check_lamp(sim, lamp, f"sim.led.{number}")
    for number, detector in sim.photodiode.items():
        _check_detector(sim, detector, f"sim.photodiode.{number}")
    for number, shadow in sim.shadow.items():
        if 2 * (shadow.edge_s or 0) > shadow.duration_s:
            raise ValueError(f"Keep sim.shadow.{number}.edge_s within half of its duration_s.")
    _check_ambient(sim.ambient)
    if sim.room and len(sim.room.wall_reflectivity) not in (1, 4):
        raise ValueError("Give sim.room.wall_reflectivity one value, or one for each of 4 walls.")


def refuse_changed(table: Settings, name: str, keys: Iterable[str], reason: str) -> None:
    """A key at its default passes, so that a file from ``init`` can be built upon."""
    for key in keys:
        if getattr(table, key) != type(table).model_fields[key].default:
            raise ValueError(f"{name}.{key} has no effect {reason}. Remove it.")


def is_inside(room: RoomSettings | None, position_m: Iterable[float]) -> bool:
    if room is None:
        return True
    return all(-1e-9 <= x <= side + 1e-9 for x, side in zip(position_m, room.size_m, strict=True))


def _check_lamp(sim: SimSettings, lamp: LampSettings, name: str) -> None:
    if lamp.curve_file is None:
        refuse_changed(lamp, name, ("current_column", "light_column"), "without curve_file")
    if lamp.s21_file is not None:
        refuse_changed(lamp, name, ["bandwidth_hz"], "with s21_file")
    if sim.model != "echoes":
        refuse_changed(lamp, name, ["crosstalk"], _PLACED)
    if sim.model == "echoes":
        refuse_changed(lamp, name, (*_BEAM_KEYS, "power_w_per_a", "signal"), _UNPLACED)
    elif sim.model == "impulses":
        refuse_changed(lamp, name, _BEAM_KEYS, "with impulse_files")
    else:
        _check_place(sim, lamp, name)


def _check_detector(sim: SimSettings, detector: DetectorSettings, name: str) -> None:
    if sim.model == "geometry":
        keys = ("impulse_variable", "impulse_step_s")
        refuse_changed(detector, name, keys, "without impulse_files")
        _check_place(sim, detector, name)
        return
    if not detector.impulse_files:
        raise ValueError(f"Add {name}.impulse_files: if one photodiode has them, all need them.")
    refuse_changed(detector, name, ("position_m", "aim", "velocity_m_per_s"), "with impulse_files")
    if not sim.ambient.irradiance_w_per_m2:
        keys_of_view = ("field_of_view_deg", "area_mm2", "concentrator_index")
        refuse_changed(detector, name, keys_of_view, "with impulse_files and no ambient light")


def _check_place(sim: SimSettings, part: LampSettings | DetectorSettings, name: str) -> None:
    if part.position_m is None:
        raise ValueError(
            f"Add {name}.position_m, as [x, y, z], or give the photodiodes impulse_files."
        )
    if sim.room and not is_inside(sim.room, part.position_m):
        raise ValueError(
            f"{name}.position_m = {list(part.position_m)} is outside the room. Keep it between "
            f"[0, 0, 0] and {list(sim.room.size_m)}."
        )


def _check_ambient(ambient: AmbientSettings) -> None:
    if not ambient.irradiance_w_per_m2:
        refuse_changed(ambient, "sim.ambient", ["flicker_depth"], "without irradiance_w_per_m2")
    if not ambient.flicker_depth:
        refuse_changed(ambient, "sim.ambient", ["flicker_hz"], "without flicker_depth")
    if sum(ambient.flicker_depth) > 1 or len(ambient.flicker_depth) > 50:
        raise ValueError("Give sim.ambient.flicker_depth up to 50 values that add up to 1 or less.")
