"""The ``[audio]`` section of a bench file."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from drivers.base.settings import Settings
from drivers.base.units import Count, Hertz, Number, Seconds
from drivers.signals import MAX_CHANNELS

DEFAULT_RATE_HZ = 48_000.0


def _index_or_name(value: object) -> int | str:
    if isinstance(value, str) and value.strip():
        return int(value) if value.strip().isdecimal() else value.strip()
    if isinstance(value, int) and not isinstance(value, bool) and value >= 0:
        return value
    raise ValueError("expected an index or part of a name, as `vlc-testbed devices` lists them")


DeviceChoice = Annotated[int | str, BeforeValidator(_index_or_name)]


class AudioSettings(Settings):
    """The sound card: its output drives the LEDs, and its input records the photodiodes."""

    output_device: DeviceChoice | None = None
    """An index or part of a name from `devices`. Unset: the system's default."""
    input_device: DeviceChoice | None = None
    """An index or part of a name from `devices`. Unset: the system's default."""
    output_rate_hz: Hertz | None = Field(default=None, ge=1e3, le=1e7)
    """The playback rate. Unset: 48 kHz if the device takes it, or else its own rate."""
    input_rate_hz: Hertz | None = Field(default=None, ge=1e3, le=1e7)
    """The recording rate. Unset: 48 kHz if the device takes it, or else its own rate."""
    output_channels: Count | None = Field(default=None, ge=1, le=MAX_CHANNELS)
    """Outputs to open; spare ones are silent. Unset: one for each LED, in whole pairs."""
    input_channels: Count | None = Field(default=None, ge=1, le=MAX_CHANNELS)
    """Inputs to record, spare ones too. Unset: the fewest that give each photodiode one."""
    exclusive: bool = False
    """WASAPI's exclusive mode (Windows), which bypasses the system's mixer and effects."""
    volume: Number = Field(default=1.0, gt=0, le=1)
    """The modulation amplitude, as a share of the output's full scale."""
    record_after_s: Seconds = Field(default=0.5, ge=0, le=60)
    """How long to record after playback, beyond the latency that the devices report."""
