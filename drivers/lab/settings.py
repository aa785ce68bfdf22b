"""The bench file's ``[lab]`` section."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from drivers.base.settings import Numbered, Settings
from drivers.base.units import Count, Ohms, Seconds, Volts
from drivers.instruments.lookup import InstrumentSettings
from drivers.safety.generators import FollowerSettings
from drivers.safety.led import LedSettings
from drivers.visa.connection import VisaLibrary


class PhotodiodeSettings(Settings):
    """One photodiode with its amplifier, DC coupled to the scope."""

    termination_ohm: Ohms | None = None
    """Required: the scope's input, 50 or 1e6. With a feed-through terminator, 1e6."""
    saturation_v: Volts | None = Field(None, gt=0, le=100)
    """Required: the output, into that termination, at which the detector saturates."""
    scope_channel: Count | None = Field(None, ge=1, le=16)
    """Unset: the photodiode's own number."""

    @field_validator("termination_ohm")
    @classmethod
    def _real_termination(cls, ohms: float | None) -> float | None:
        if ohms not in (None, 50, 1e6):
            raise ValueError("a scope's input has 50 or 1e6 ohms")
        return ohms


class LabSettings(Settings):
    """Waveform generators, an oscilloscope and any bias supplies."""

    visa: VisaLibrary = "auto"
    """auto: an installed vendor VISA, or else pyvisa-py. vendor or py insists on one."""
    timeout_s: Seconds = Field(30.0, gt=0, le=3600)
    """How long an instrument may stay silent."""
    ramp_s: Seconds = Field(0.4, ge=0, le=60)
    """The bias current's rise and fall time."""
    trigger: Literal["none", "external"] | Annotated[Count, Field(ge=1, le=16)] = "none"
    """The scope's input for the generator's sync: none, external, or a spare channel's number."""
    max_points: Count | None = Field(None, ge=1000)
    """The longest waveform to upload. Unset: all that the generator holds."""
    max_skew_s: Seconds | None = Field(None, gt=0)
    """A larger skew between generators ends the run. Unset: about 64 symbol periods."""
    generator: InstrumentSettings = InstrumentSettings()
    generators: Numbered[FollowerSettings] = Field(default_factory=dict)
    scope: InstrumentSettings = InstrumentSettings()
    led: Numbered[LedSettings] = Field(default_factory=dict)
    photodiode: Numbered[PhotodiodeSettings] = Field(default_factory=dict)

    @field_validator("generators")
    @classmethod
    def _after_the_first(cls, tables: dict[str, FollowerSettings]) -> dict[str, FollowerSettings]:
        if "1" in tables:
            raise ValueError("Generator 1 is [lab.generator]. Number [lab.generators.N] from 2.")
        return tables

    @property
    def sources(self) -> list[tuple[str, InstrumentSettings]]:
        """The generators and the supplies that have an address, each with its role."""
        places = [("generator", each) for each in (self.generator, *self.generators.values())]
        places += [("supply", led.supply) for led in self.led.values()]
        return [(role, where) for role, where in places if where.address]

    def generator_at(self, number: int) -> InstrumentSettings:
        if number == 1:
            return self.generator
        return self.generators.get(str(number), InstrumentSettings())

    def scope_channel_of(self, photodiode: int) -> int:
        return self.photodiode[str(photodiode)].scope_channel or photodiode

    def wired_led(self, number: int) -> LedSettings:
        """With its ``generator_channel`` filled in."""
        led = self.led.get(str(number), LedSettings())
        elsewhere = sum(
            int(n) < number and e.generator != led.generator for n, e in self.led.items()
        )
        channel = led.generator_channel or number - elsewhere
        return led.model_copy(update={"generator_channel": channel})


def generator_table(number: int) -> str:
    return "lab.generator" if number == 1 else f"lab.generators.{number}"
