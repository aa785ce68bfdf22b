"""An LED's declared limits and wiring, the settings for a current, and the worst it then sees.

A generator's volts are here those of an open circuit, whatever load its own settings assume, so
the load's factor of two comes from the wiring alone.
"""

import logging
from dataclasses import asdict, dataclass, replace
from typing import Literal, Self

from pydantic import Field, model_validator

from drivers.backend import SWING_KEYS
from drivers.base.errors import InputError
from drivers.base.settings import Settings
from drivers.base.units import Amperes, Count, Number, Ohms, Volts, format_quantity
from drivers.instruments.contracts import Regulation
from drivers.instruments.lookup import InstrumentSettings
from drivers.signals import MAX_LEDS

_BIAS_SOURCES = {  # The first is the default.
    "resistor": ("generator",),
    "bias-tee": ("supply", "hand"),
    "driver": ("generator", "hand"),
}
# A limit over the peak drive. Amperes for milliamperes give 1000; a 1 A LED at first light, 77.
_DOUBTFUL_RATIO = 100
_RARE_LIMIT_A, _RARE_LIMIT_RATIO = 10.0, 5  # Few LEDs take so much, so less is doubted there.
_DOUBTFUL_REVERSE_RATIO = 20  # Over the forward voltage. The usual 5 V is 2 to 4 times that.

_log = logging.getLogger(__name__)

GENERATOR_OHM = 50.0
OVERSHOOT = 1.1  # A generator's filter rings on a clipped waveform.
FORWARD_SAG = 0.1  # A warm LED's voltage falls by up to this share, and more current flows.
CV_CURRENT_LIMIT = 1.2  # Of the bias: where a constant-voltage supply's limit is set.
_CC_HEADROOM = (1.25, 0.5)  # A constant-current supply's voltage limit: a factor, and volts more.


class LedSettings(Settings):
    """One LED's wiring and data-sheet limits, such as "30 mA". Every check rests on them."""

    peak_current_a: Amperes | None = Field(None, gt=0, le=1e3)
    """Required: the data sheet's maximum peak current."""
    mean_current_a: Amperes | None = Field(None, gt=0, le=1e3)
    """Required: the data sheet's maximum continuous current."""
    reverse_voltage_v: Volts | None = Field(None, ge=0, le=1e3)
    """Required: the data sheet's maximum reverse voltage, or 0 if it allows none."""
    wiring: Literal["resistor", "bias-tee", "driver"] | None = None
    """resistor (the generator drives it through one), bias-tee, or driver (a current source)."""
    forward_v: Volts | None = Field(None, gt=0, le=1e3)
    """Its voltage at the bias current: about 2 V if red, 3 V if white. Not for a driver."""
    series_ohm: Ohms | None = Field(None, ge=0, le=1e6)
    """The series resistance, without the source's 50 ohms. For resistor and bias-tee."""
    protection_diode: bool = False
    """An antiparallel diode takes all reverse voltage."""
    driver_a_per_v: Number | None = Field(None, gt=0, le=1e3)
    """For driver: its transconductance, with any amplifier before it."""
    amplifier_gain: Number | None = Field(None, gt=0, le=1e4)
    """If there is one: its voltage gain into 50 ohms, as a ratio (20 dB is 10)."""
    amplifier_output_ohm: Ohms = Field(50.0, ge=0, le=1e6)
    """That amplifier's source resistance."""
    input_ohm: Ohms | None = Field(None, gt=0)
    """Of the driver or the amplifier. A high impedance gets twice the voltage that 50 ohms get."""
    generator: Count = Field(1, ge=1, le=MAX_LEDS)
    """Which one drives it: 1 is [lab.generator], and 2 is [lab.generators.2]."""
    generator_channel: Count | None = Field(None, ge=1, le=16)
    """Unset: the LED's own number, less the LEDs before it that are on other generators."""
    bias_from: Literal["generator", "supply", "hand"] | None = None
    """Unset: a supply for a bias tee, or else the generator's offset. hand: you switch it."""
    supply_channel: Count = Field(1, ge=1, le=16)
    """The supply's output that feeds the bias tee."""
    supply_mode: Regulation = "cc"
    """cc (constant current) or cv (constant voltage, which needs bias_ohm)."""
    bias_ohm: Ohms = Field(0.0, ge=0, le=1e6)
    """All the resistance between the supply and the LED."""
    supply: InstrumentSettings = InstrumentSettings()

    @model_validator(mode="after")
    def _possible_wiring(self) -> Self:
        if self.wiring is None:
            return self
        if self.bias_source not in _BIAS_SOURCES[self.wiring]:
            choices = " or ".join(_BIAS_SOURCES[self.wiring])
            raise ValueError(f"With wiring = {self.wiring!r}, an LED's bias_from is {choices}.")
        if self.amplifier_gain and not self.amplifier_output_ohm + (self.series_ohm or 0) >= 0.1:
            raise ValueError(
                "Nothing would limit this LED's current. Fit a resistor, and give series_ohm."
            )
        # A key that has no effect would leave its writer trusting a check that never ran.
        idle = {
            "driver_a_per_v": self.wiring != "driver",
            "amplifier_gain": self.wiring == "driver",
            "input_ohm": self.wiring != "driver" and self.amplifier_gain is None,
        }
        for key, is_idle in idle.items():
            if is_idle and getattr(self, key) is not None:
                raise ValueError(
                    f"An LED's {key} has no effect with this wiring ({self.wiring}). Remove it, "
                    "or correct wiring, amplifier_gain or driver_a_per_v."
                )
        return self

    @property
    def bias_source(self) -> str:
        return self.bias_from or _BIAS_SOURCES[self.wiring or "resistor"][0]

    def doubts(self, table: str, peak_drive_a: float) -> list[str]:
        """A warning for each limit that looks mistyped. ``table`` leads the keys' names."""
        found = []
        peak_a, mean_a = self.peak_current_a, self.mean_current_a
        for key, limit_a in ("peak_current_a", peak_a), ("mean_current_a", mean_a):
            if limit_a and peak_drive_a:
                ratio = _RARE_LIMIT_RATIO if limit_a >= _RARE_LIMIT_A else _DOUBTFUL_RATIO
                if limit_a > ratio * peak_drive_a:
                    found.append(
                        f"{table}.{key} is {format_quantity(limit_a, 'A')}, far above the peak "
                        f"drive of {format_quantity(peak_drive_a, 'A')}. A bare number is in "
                        f'amperes: if you mean milliamperes, write "{limit_a:g} mA".'
                    )
        if peak_a and mean_a and mean_a > peak_a:
            found.append(
                f"{table}.mean_current_a is {format_quantity(mean_a, 'A')}, above peak_current_a "
                f"of {format_quantity(peak_a, 'A')}. Check both against the LED's data sheet."
            )
        reverse_v, forward_v = self.reverse_voltage_v, self.forward_v
        if reverse_v and forward_v and reverse_v > _DOUBTFUL_REVERSE_RATIO * forward_v:
            found.append(
                f"{table}.reverse_voltage_v is {reverse_v:g} V, far above forward_v of "
                f"{forward_v:g} V. Check it against the LED's data sheet: most allow 5 V or less."
            )
        return found

    def missing_limits(self) -> list[str]:
        limits = ("peak_current_a", "mean_current_a", "reverse_voltage_v")
        return [key for key in limits if getattr(self, key) is None]

    def missing_wiring(self) -> list[str]:
        needed = {
            "wiring": True,
            "forward_v": self.wiring in ("resistor", "bias-tee"),
            "series_ohm": self.wiring in ("resistor", "bias-tee"),
            "driver_a_per_v": self.wiring == "driver",
            "input_ohm": self.wiring == "driver" or self.amplifier_gain is not None,
        }
        missing = [
            key for key, is_needed in needed.items() if is_needed and getattr(self, key) is None
        ]
        if self.bias_source == "supply" and self.supply_mode == "cv" and not self.bias_ohm:
            missing.append("bias_ohm")
        return missing


def generator_name(number: int) -> str:
    return "generator" if number == 1 else f"generator {number}"


def output_name(generator: int, channel: int) -> str:
    return f"{generator_name(generator)} channel {channel}"


@dataclass(frozen=True, kw_only=True)
class Stress:
    """The worst that an LED sees, to hold against its data sheet's three limits."""

    peak_a: float
    mean_a: float
    reverse_v: float


@dataclass(frozen=True)
class OperatingPoint:
    """One LED, whose wiring is fully declared, at one bias and swing."""

    number: int
    led: LedSettings
    bias_a: float
    swing_a: float

    @property
    def channel(self) -> int:
        return self.led.generator_channel or self.number

    @property
    def output(self) -> str:
        return output_name(self.led.generator, self.channel)

    @property
    def amplitude_vpp(self) -> float:
        return 2 * self.swing_a / self.amps_per_volt

    @property
    def steady_limit_a(self) -> float:
        """A steady current is its own peak and its own mean."""
        return min(self.led.mean_current_a or 0, self.led.peak_current_a or 0)

    def offset_v(self, bias_a: float) -> float:
        """The generator's offset for a bias, where the generator gives it."""
        if self.led.bias_source != "generator" or not bias_a:
            return 0.0
        knee_a = 0 if self.led.wiring == "driver" else self._forward_v / self._loop_ohm
        return (bias_a + knee_a) / self.amps_per_volt

    def supply_setting(self, bias_a: float) -> tuple[float, float]:
        """The volts and amperes to set for a bias. One is regulated, and the other is its limit."""
        if self.led.supply_mode == "cv":
            return self._forward_v + bias_a * self.led.bias_ohm, CV_CURRENT_LIMIT * self.bias_a
        factor, extra_v = _CC_HEADROOM
        return factor * (self._forward_v + self.bias_a * self.led.bias_ohm) + extra_v, bias_a

    def stress(self, waveform_mean: float = 0.0) -> Stress:
        """The worst case for any waveform within ±1 that has this mean."""
        led, swing_a = self.led, OVERSHOOT * self.swing_a
        knee_v = (1 - FORWARD_SAG) * self._forward_v
        bias_a = self.bias_a
        if led.wiring == "resistor":
            bias_a += FORWARD_SAG * self._forward_v / self._loop_ohm
        elif led.bias_source == "supply" and led.supply_mode == "cv":
            bias_a *= CV_CURRENT_LIMIT

        if led.wiring == "bias-tee":  # Its capacitor takes the mean away, and the supply sets it.
            # If the bias fails or was forgotten, the LED charges that capacitor to the whole swing.
            reverse_v = 2 * swing_a * self._loop_ohm - knee_v
            # A diode carries the negative half, which the LED then gets on top of its bias.
            rectified_a = (bias_a + self.swing_a * (1 + abs(waveform_mean))) / 2
            return Stress(
                peak_a=bias_a + swing_a * (1 - waveform_mean),
                mean_a=max(bias_a, rectified_a) if led.protection_diode else bias_a,
                reverse_v=0.0 if led.protection_diode else max(reverse_v, 0),
            )

        # Where the LED goes dark, a square wave draws more than its bias.
        mean_a = max(
            bias_a + self.swing_a * waveform_mean, (bias_a + self.swing_a) * (1 + waveform_mean) / 2
        )
        lowest_v = (self.offset_v(self.bias_a) * self.amps_per_volt - swing_a) * self._loop_ohm
        reverse_v = 0.0 if led.wiring == "driver" or led.protection_diode else max(-lowest_v, 0)
        return Stress(peak_a=bias_a + swing_a, mean_a=mean_a, reverse_v=reverse_v)

    def check(self, waveform_mean: float = 0.0) -> None:
        """Raise ``InputError`` unless the worst case is inside the LED's limits."""
        stress = self.stress(waveform_mean)
        for key, worst, unit in (
            ("peak_current_a", stress.peak_a, "A"),
            ("mean_current_a", stress.mean_a, "A"),
            ("reverse_voltage_v", stress.reverse_v, "V"),
        ):
            limit = getattr(self.led, key)
            if not worst <= limit:
                other = "fit a protection_diode" if unit == "V" else "drive.bias_a"
                raise InputError(
                    f"LED {self.number} could see {format_quantity(worst, unit)}, above its {key} "
                    f"of {format_quantity(limit, unit)}. That allows for the generator's overshoot "
                    f"and for a warm LED. Lower {SWING_KEYS}, or {other}."
                )

    def is_safe(self) -> bool:
        try:
            self.check()
        except InputError:
            return False
        return True

    def warn_if_unterminated(self) -> None:
        """An input that is declared as 50 ohms but is really a high impedance doubles the drive."""
        factor = 1 / self._input_share
        source_a = self.offset_v(self.bias_a) * self.amps_per_volt
        doubled = replace(
            self, bias_a=self.bias_a + source_a * (factor - 1), swing_a=self.swing_a * factor
        )
        if not doubled.is_safe():
            _log.warning(
                "LED %d is inside its limits only if its input really has %g ohms. Without that "
                "termination it would see %s.",
                self.number,
                self.led.input_ohm,
                format_quantity(doubled.stress().peak_a, "A"),
                extra={"topic": f"termination of LED {self.number}"},  # The same at any drive.
            )

    def report(self) -> dict[str, str | float]:
        """The settings and the worst case, for a dry run."""
        stress = self.stress()
        values: dict[str, str | float] = {
            "led": self.number,
            "wiring": self.led.wiring or "",
            "bias_from": self.led.bias_source,
            "bias_a": self.bias_a,
            "swing_a": self.swing_a,
            "generator": self.led.generator,
            "generator_channel": self.channel,
            "generator_offset_v": self.offset_v(self.bias_a),
            "generator_amplitude_vpp": self.amplitude_vpp,
        }
        if self.led.bias_source == "supply":
            voltage_v, current_a = self.supply_setting(self.bias_a)
            values |= {
                "supply_mode": self.led.supply_mode,
                "supply_voltage_v": voltage_v,
                "supply_current_a": current_a,
            }
        return values | {f"worst_{key}": value for key, value in asdict(stress).items()}

    @property
    def _forward_v(self) -> float:
        return self.led.forward_v or 0.0

    @property
    def _input_share(self) -> float:
        """Of the generator's open-circuit voltage, across a driver's or an amplifier's input."""
        input_ohm = self.led.input_ohm
        return 1.0 if input_ohm is None else input_ohm / (input_ohm + GENERATOR_OHM)

    @property
    def _loop_ohm(self) -> float:
        """What limits the current. Leaving out the LED's own resistance errs on the safe side."""
        led = self.led
        source_ohm = GENERATOR_OHM if led.amplifier_gain is None else led.amplifier_output_ohm
        return source_ohm + (led.series_ohm or 0.0)

    @property
    def amps_per_volt(self) -> float:
        led = self.led
        if led.driver_a_per_v is not None:
            return self._input_share * led.driver_a_per_v
        if led.amplifier_gain is None:
            return 1 / self._loop_ohm
        open_circuit_gain = led.amplifier_gain * (1 + led.amplifier_output_ohm / 50)
        return self._input_share * open_circuit_gain / self._loop_ohm
