"""The calibration file: a measured bench, as a model that can be run.

In the order that a signal meets it::

    waveform -> Led.coupling_hz -> Led.curve -> Link.impulse, summed over the LEDs
             -> Photodiode.gain_tones -> Photodiode.coupling_hz
             -> plus offset, lines and noise -> clock -> steps and rails

Levels at a photodiode are in the recorder's ``unit``. A drive of 1 is the waveform's full scale.
A key with ``error`` in its name is one standard deviation of its neighbour, from noise alone.
"""

import json
import math
import os
import re
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from annotated_types import Interval, Len
from pydantic import Field, Strict, model_validator

from calibration.dsp.resampling import high_pass
from drivers.base.arrays import Complex, Real
from drivers.base.errors import InputError
from drivers.base.settings import Settings
from drivers.files.atomic import check_free, replacing
from drivers.files.source import read_text

KIND = "vlc-testbed calibration"
LED_TABLE_FORMAT = 1  # Of the CSV beside it.
FORMAT = 2
MAX_CHANNELS = 16

_MAX_FILE_BYTES = 16 << 20
# No Field in these: older pydantic would share one key's default with all that use them.
_Value = Annotated[float, Strict(), Interval(ge=-1e15, le=1e15)]
_Size = Annotated[_Value, Interval(ge=0)]
_Rate = Annotated[_Value, Interval(ge=1)]
_Values = Annotated[tuple[_Value, ...], Len(1, 8192)]
_Sizes = Annotated[tuple[_Size, ...], Len(1, 8192)]


def _check_table(name: str, points: tuple[float, ...], *columns: tuple[float, ...]) -> None:
    if len(points) < 2 or min(np.diff(points)) <= 0 or {*map(len, columns)} != {len(points)}:
        raise ValueError(f"{name} needs lists of one length, the first of them rising.")


class Curve(Settings):
    """Light against drive, both from the bias, with a slope of 1 there. The default is straight."""

    drive: _Values = (-1.0, 1.0)
    light: _Values = (-1.0, 1.0)
    light_error: _Sizes = (0.0, 0.0)

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        _check_table("A curve", self.drive, self.light, self.light_error)
        return self

    def at(self, drive: Real) -> Real:
        """Straight between the points, and straight on beyond the ends.

        >>> Curve(drive=(-1, 0, 1), light=(-1, 0, 0.5), light_error=(0, 0, 0)).at(np.array([2.0]))
        array([1.])
        """
        slopes = np.diff(self.light) / np.diff(self.drive)
        below, above = np.minimum(drive - self.drive[0], 0), np.maximum(drive - self.drive[-1], 0)
        light: Real = np.interp(drive, self.drive, self.light)
        light += slopes[0] * below + slopes[-1] * above
        return light


class Liv(Settings):
    """An LED's light and voltage at steady currents, as its supply measured those."""

    current_a: _Values
    voltage_v: _Values
    """The supply's, less the drop across ``bias_ohm``."""
    light: _Values | None = None
    """Above the dark reading, in ``light_unit``. Unset: none was seen."""
    light_unit: str = ""
    light_from: str = ""

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if {len(self.voltage_v), len(self.light or self.current_a)} != {len(self.current_a)}:
            raise ValueError("An LED's liv needs lists of one length.")
        return self


class Led(Settings):
    """One LED with all that drives it."""

    bias_a: _Size | None = None
    """As measured. Unset, as is ``swing_a``, where the backend did not set them."""
    swing_a: Annotated[_Value, Field(gt=0)] | None = None
    coupling_hz: _Size = 0.0
    """The corner of a first-order high-pass ahead of the curve. 0 passes DC."""
    coupling_error_hz: _Size = 0.0
    distortion_db: _Value | None = None
    """What the curve adds to a signal at the bench's level, over it. Unset: none was seen."""
    curve: Curve = Curve()
    swing_vpp: _Size | None = None
    """The swing at the generator, if the bench has volts, into the load of ``drive.vpp_into``."""
    liv: Liv | None = None
    liv_note: str = ""
    """Why ``liv`` is missing, lacks its light, or ends early."""


class Link(Settings):
    """From one LED to one photodiode. The twin runs ``impulse``; the other keys describe it."""

    gain: _Value
    """At the passband's peak, for small signals. Negative inverts; 0 if nothing came through."""
    gain_error: _Size = 0.0
    delay_s: _Value | None = None
    """Of its strongest path, after that of the strongest link."""
    delay_error_s: _Size | None = None
    low_corner_hz: _Size | None = None
    """3 dB below the peak, with both couplings. Unset: lower than the probe could show."""
    bandwidth_hz: _Size | None = None
    """3 dB below the peak. Unset: above ``Calibration.top_hz``."""
    bandwidth_error_hz: _Size | None = None
    impulse: _Values
    """At ``Calibration.sample_rate_hz``, without the couplings. All links share its time axis."""


class Line(Settings):
    """A steady tone in the recording, such as a harmonic of a lamp's flicker."""

    frequency_hz: _Size
    frequency_error_hz: _Size = 0.0
    amplitude: _Size
    amplitude_error: _Size = 0.0


class GainTone(Settings):
    """One sinusoid of the gain's change over time."""

    frequency_hz: _Size
    depth: _Size
    """Its peak, as a share of the gain."""
    amplitude: _Size = 0.0
    """Of the tone that it leaves in the recording, because the bias's light varies too."""


class Noise(Settings):
    """The recording's density with the LEDs at rest, steps included and lines left out."""

    frequencies_hz: _Sizes
    per_rthz: _Sizes
    error_db: _Sizes

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        _check_table("The noise", self.frequencies_hz, self.per_rthz, self.error_db)
        return self

    def at(self, frequencies_hz: Real) -> Real:
        """For each root hertz; level beyond the table's ends."""
        density: Real = np.interp(frequencies_hz, self.frequencies_hz, self.per_rthz)
        return density


class Photodiode(Settings):
    """One photodiode with its amplifier and its channel of the recorder."""

    coupling_hz: _Size = 0.0
    """The corner of a first-order high-pass behind the light. 0 passes DC."""
    coupling_error_hz: _Size = 0.0
    offset: _Value = 0.0
    rails: tuple[_Value, _Value] | None = None
    step: _Size = 0.0
    """The converter's smallest step. 0 if it is too fine to see."""
    unexplained_db: Annotated[_Value, Field(le=100)] | None = None
    """Noise that comes with the signal and fits nothing else here, over that signal."""
    gain_tones: Annotated[tuple[GainTone, ...], Field(max_length=64)] = ()
    lines: Annotated[tuple[Line, ...], Field(max_length=64)] = ()
    noise: Noise
    links: tuple[Link, ...]
    """One from each LED."""

    @model_validator(mode="after")
    def _rails_in_order(self) -> Self:
        if self.rails and self.rails[0] >= self.rails[1]:
            raise ValueError("A photodiode's rails are its lowest input limit, then its highest.")
        return self


class DriveTrial(Settings):
    """One drive of the search.

    Attributes:
        snr_db: Of a probe, with the LEDs' distortion counted as noise.
        link_snr_db: Of the bench's frames behind its receiver, where those were sent and found.
    """

    bias_a: _Sizes
    swing_a: _Sizes
    snr_db: _Value
    link_snr_db: _Value | None = None


class Calibration(Settings):
    """What ``calibrate`` measured. ``photodiodes[p].links[l]`` leads from LED l to photodiode p."""

    kind: Literal["vlc-testbed calibration"] = "vlc-testbed calibration"
    format: Literal[2] = 2
    measured_at: str = ""
    description: str = ""
    """The devices, as the backend's plan named them."""
    instruments: dict[str, str] = Field(default_factory=dict)
    settings: dict[str, str] = Field(default_factory=dict)
    """The bench's keys that shape the path, each with its value as text."""
    signal_s: _Size = 0.0
    """How long the probes played, in all."""
    sample_rate_hz: _Rate
    recorder_rate_hz: _Rate
    top_hz: _Rate
    """The highest frequency that was measured."""
    player_cutoff_hz: _Rate | None = None
    """The distortion comes from the drive below this. The links hold the filter's other effects."""
    level: _Size
    """The RMS drive at which the bench's own signal was imitated."""
    peak: _Size = 1.0
    """The largest drive that was played."""
    unit: Literal["V", "FS"] = "FS"
    auto_range: bool = False
    """Whether the recorder fits its rails and steps to the signal."""
    clock_ppm: Annotated[_Value, Field(ge=-1e5, le=1e5)]
    """How much faster the recorder's clock runs than the player's."""
    clock_error_ppm: _Size = 0.0
    clock_drift_ppm_per_s: _Value = 0.0
    """How that changed during the probe. 0 if noise could explain it."""
    latency_s: _Value | None = None
    """From the recording's start to the waveform's. Without a trigger it is not the path's own."""
    dropouts: Annotated[int, Field(ge=0)] = 0
    flicker_hz: _Size | None = None
    """The first line of the strongest flicker. Unset: none was seen."""
    flicker_error_hz: _Size | None = None
    flicker_floor_hz: _Size = 0.0
    """The probe was too short to show lines below this."""
    drive_trials: tuple[DriveTrial, ...] = ()
    """The first is the bench's own drive. Empty where the backend does not set it."""
    leds: Annotated[tuple[Led, ...], Field(min_length=1, max_length=MAX_CHANNELS)]
    photodiodes: Annotated[tuple[Photodiode, ...], Field(min_length=1, max_length=MAX_CHANNELS)]

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if any(len(photodiode.links) != len(self.leds) for photodiode in self.photodiodes):
            raise ValueError("Each photodiode needs one link from each LED.")
        if not 1e-3 <= self.recorder_rate_hz / self.sample_rate_hz <= 1e4:
            raise ValueError("recorder_rate_hz is too far from sample_rate_hz.")
        if 2 * self.top_hz > min(self.sample_rate_hz, self.recorder_rate_hz):
            raise ValueError("top_hz must be under half of both sample rates.")
        return self

    @property
    def bandwidth_hz(self) -> float | None:
        """Of the first direct link."""
        return self.photodiodes[0].links[0].bandwidth_hz

    @property
    def inverted(self) -> bool:
        """Whether the first direct link inverts."""
        return self.photodiodes[0].links[0].gain < 0

    @property
    def crosstalk_db(self) -> float | None:
        """The worst cross link over its photodiode's direct one. No gain counts below its error."""
        ratios = []
        for direct, photodiode in enumerate(self.photodiodes[: len(self.leds)]):
            gains = [max(abs(link.gain), link.gain_error, 1e-30) for link in photodiode.links]
            ratios += [gain / gains[direct] for led, gain in enumerate(gains) if led != direct]
        return 20 * math.log10(max(ratios)) if ratios else None

    @property
    def best_drive(self) -> DriveTrial | None:
        return max(self.drive_trials, key=lambda trial: trial.snr_db, default=None)

    def response(self, photodiode: int, led: int, frequencies_hz: Real) -> Complex:
        """A link's response to small signals, with both couplings. Both count from 0."""
        receiver = self.photodiodes[photodiode]
        turns = np.exp(-2j * np.pi * frequencies_hz / self.sample_rate_hz)
        response: Complex = np.polyval(receiver.links[led].impulse[::-1], turns)
        for corner_hz in self.leds[led].coupling_hz, receiver.coupling_hz:
            response = response * high_pass(frequencies_hz, corner_hz)
        return response

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write it as JSON, whole or not at all. ``force`` replaces a file that exists."""
        path = Path(path)
        check_free(path, force=force)
        text = json.dumps(self.model_dump(), indent=2, allow_nan=False)
        # A list of numbers takes one line. Text holds no raw line break, so it cannot match.
        text = re.sub(r"\[\n[-+.,\de\s]+\]", lambda m: json.dumps(json.loads(m[0])), text)
        with replacing(path) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that ``save`` wrote, in this release or an earlier one."""
        again = "Make one with `vlc-testbed calibrate BENCH --out FILE`."
        text = read_text(Path(path), max_bytes=_MAX_FILE_BYTES)
        try:
            values = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not a calibration: {error}. {again}") from error
        if not isinstance(values, dict) or values.get("kind") != KIND or "format" not in values:
            raise InputError(f"{path} is not a calibration. {again}")
        if isinstance(values["format"], int) and values["format"] > FORMAT:
            raise InputError(
                f"{path} has format {values['format']}, and this vlc-testbed reads up to "
                f"{FORMAT}. Install a newer vlc-testbed."
            )
        try:
            is_first = type(values["format"]) is int and values["format"] == 1  # It has fewer keys.
            return cls.parse(values | {"format": FORMAT} if is_first else values)
        except InputError as error:
            problem = str(error).splitlines()[0].removesuffix(" Add it to the bench file.")
            raise InputError(f"The calibration {path} is damaged. {problem} {again}") from error


def is_own_drive_better(calibration: Calibration) -> bool:
    """Whether the bench's frames did better at its own drive than at ``best_drive``."""
    if (best := calibration.best_drive) is None:
        return False
    own_db = calibration.drive_trials[0].link_snr_db
    return own_db is not None and (best.link_snr_db is None or best.link_snr_db < own_db)


def link_gains(calibration: Calibration) -> Real:
    """``(photodiode, led)``, without their signs."""
    return np.abs([[link.gain for link in each.links] for each in calibration.photodiodes])


def dead_parts(calibration: Calibration) -> dict[str, str]:
    """A sentence for each LED or photodiode without a link, with the key that counts its kind."""
    gains = link_gains(calibration)
    leds, photodiodes = (np.flatnonzero(~gains.any(axis=axis)) + 1 for axis in (0, 1))
    return {f"No photodiode sees LED {n}.": "frame.n_leds" for n in leds} | {
        f"Photodiode {n} sees no LED.": "frame.n_photodiodes" for n in photodiodes
    }
