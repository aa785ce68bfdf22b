"""From a waveform to the flowgraph's samples, inside each LED's limits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from drivers.backend import SWING_KEYS, Request
from drivers.base.arrays import Samples
from drivers.base.errors import InputError
from drivers.base.units import format_quantity
from drivers.gnuradio.settings import GnuRadioSettings
from drivers.lab.planning import declared_points
from drivers.lab.settings import LabSettings
from drivers.safety.led import OperatingPoint
from drivers.signals import Waveform


@dataclass(frozen=True)
class Output:
    """One LED's channel, counted from 1, which gets ``offset + gain * waveform``."""

    channel: int
    offset: float
    gain: float


@dataclass(frozen=True)
class OutputLevels:
    """The device stands in a generator's place, so the LEDs are declared as on a lab bench.

    Attributes:
        points: Empty if the bench declares no LED.
    """

    outputs: tuple[Output, ...]
    points: tuple[OperatingPoint, ...] = ()

    @classmethod
    def checked(cls, settings: GnuRadioSettings, lab: LabSettings, request: Request) -> Self:
        """Raises ``InputError`` unless a declared LED is whole, and inside its limits."""
        _check_no_instruments(lab)
        if request.drive is None and not lab.led:
            gain = settings.amplitude or 1.0
            return cls(tuple(Output(n + 1, 0.0, gain) for n in range(request.n_leds)))
        if settings.amplitude is not None:
            raise InputError(
                "gnuradio.amplitude would go round the LED's limits. Remove it, and set the level "
                f"with {SWING_KEYS}."
            )
        points, missing = declared_points(lab, request)
        if missing or settings.full_scale_v is None:
            missing += ["gnuradio.full_scale_v"] * (settings.full_scale_v is None)
            raise InputError(f"To keep an LED inside its limits, add: {', '.join(missing)}.")
        outputs = tuple(_output(point, settings.full_scale_v) for point in points)
        if len({output.channel for output in outputs}) < len(outputs):
            raise InputError("Two LEDs share one generator_channel. Give each its own.")
        return cls(outputs, tuple(points))

    @property
    def n_channels(self) -> int:
        return max(output.channel for output in self.outputs)

    def samples(self, waveform: Waveform, n_channels: int) -> Samples:
        """``(sample, channel)``, with the spare channels at rest."""
        for point, row in zip(self.points, waveform.samples, strict=False):
            point.check(float(row.mean(dtype=float)))
        block = np.zeros((waveform.samples.shape[1], n_channels), "<f4")
        for output, row in zip(self.outputs, waveform.samples, strict=True):
            block[:, output.channel - 1] = output.offset + output.gain * row
        return block


def _check_no_instruments(lab: LabSettings) -> None:
    """``off`` would go to them, and not to the flowgraph."""
    if lab.sources or any(
        led.bias_source == "supply" or led.generator != 1 for led in lab.led.values()
    ):
        raise InputError(
            "The gnuradio backend drives no generator and no supply. Remove their keys from "
            '[lab]. For a bias tee, set the bias yourself and give the LED bias_from = "hand".'
        )


def _output(point: OperatingPoint, full_scale_v: float) -> Output:
    point.check()
    offset_v, peak_v = point.offset_v(point.bias_a), point.amplitude_vpp / 2
    if not offset_v + peak_v <= full_scale_v * (1 + 1e-9):
        raise InputError(
            f"LED {point.number} needs {format_quantity(offset_v + peak_v, 'V')}, and "
            f"gnuradio.full_scale_v is {format_quantity(full_scale_v, 'V')}. Lower {SWING_KEYS} "
            "or drive.bias_a, or add an amplifier or a driver and declare it."
        )
    return Output(point.channel, offset_v / full_scale_v, peak_v / full_scale_v)
