"""A bench's generators as one: open-circuit volts on every model, and a common start.

The first leads. Each of the others locks to its reference clock, and starts its loop at an edge of
its sync output.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from drivers.base.arrays import Samples
from drivers.base.units import Seconds
from drivers.instruments.contracts import Generator, GeneratorLimits
from drivers.instruments.lookup import InstrumentSettings
from drivers.safety.led import GENERATOR_OHM, OperatingPoint
from drivers.signals import Waveform


class FollowerSettings(InstrumentSettings):
    """A further generator, numbered from 2. The first one's sync output triggers it."""

    reference: Literal["shared", "own"] = "shared"
    """shared: it locks to the 10 MHz at its reference input. own: it runs on its own crystal."""
    deskew_s: Seconds = Field(0.0, ge=-1, le=1)
    """Its waveforms are played this much earlier, to the nearest sample."""


def open_circuit_gain(generator: Generator) -> float:
    """The volts into an open circuit for each one that it is set to: 2 if stated into 50 ohms."""
    return 1 + GENERATOR_OHM / generator.stated_load_ohm


def open_circuit_limits(generator: Generator) -> GeneratorLimits:
    limits, gain = generator.limits(), open_circuit_gain(generator)
    return replace(
        limits,
        min_amplitude_vpp=gain * limits.min_amplitude_vpp,
        max_amplitude_vpp=gain * limits.max_amplitude_vpp,
        max_level_v=gain * limits.max_level_v,
        max_offset_v=limits.max_offset_v and gain * limits.max_offset_v,
    )


@dataclass(frozen=True, eq=False)
class Upload:
    """A waveform as a generator gets it: a table from -1 to 1, whose middle goes into the offset.

    Makers differ on whether the amplitude spans all codes or the data's own peak-to-peak, and on
    whether the offset lies at code 0 or at the data's middle. For such a table they all agree.
    A flat table is all code 0, which no gain moves. One that would need less than the least
    amplitude stays short of the ends, and is checked as if it reached them. A generator with a
    ``max_offset_v`` keeps the middle in its table.

    Attributes:
        shift_v: Added to the offset while it plays.
    """

    table: Samples
    amplitude_vpp: float
    shift_v: float

    @classmethod
    def checked(
        cls, point: OperatingPoint, samples: Samples, limits: GeneratorLimits, *, may_wait: bool
    ) -> "Upload":
        """Raises ``InputError`` unless the LED bears it, playing and at rest.

        Args:
            may_wait: The generator may hold the first sample for good, if no trigger comes.
        """
        low, high, least_vpp = float(samples.min()), float(samples.max()), limits.min_amplitude_vpp
        middle = (high + low) / 2 if limits.max_offset_v is None else 0.0
        half = max(high - middle, middle - low)
        least = least_vpp / point.amplitude_vpp
        means = [float(samples.mean(dtype=float)), *([float(samples[0])] if may_wait else [])]
        for mean in means:
            table_mean = (mean - middle) / half if half else 0.0
            point.check(mean)
            point.check(least * table_mean)
            if 0 < half < least:
                peak = max(abs(middle) + least, 1)
                enlarged = replace(point, swing_a=peak * point.swing_a)
                enlarged.check((middle + least * table_mean) / peak)
        table = ((samples.astype(np.float64) - middle) / max(half, least)).astype(np.float32)
        amplitude_vpp = max(half * point.amplitude_vpp, least_vpp)
        return cls(table, amplitude_vpp, middle * point.amplitude_vpp / 2)


class Generators:
    """The generators in use, by number. Every voltage here is an open-circuit one."""

    def __init__(
        self, drivers: Mapping[int, Generator], settings: Mapping[str, FollowerSettings]
    ) -> None:
        self.drivers = dict(sorted(drivers.items()))
        self.limits = {n: open_circuit_limits(driver) for n, driver in self.drivers.items()}
        self.leader, *others = self.drivers
        self.followers = {n: settings[str(n)] for n in others}

    def of(self, point: OperatingPoint) -> Generator:
        return self.drivers[point.led.generator]

    def least_vpp(self, point: OperatingPoint) -> float:
        return self.limits[point.led.generator].min_amplitude_vpp

    def uploads(self, points: Sequence[OperatingPoint], waveform: Waveform) -> dict[int, Upload]:
        """By LED. Raises ``InputError`` unless every LED bears its own."""
        rows = self._in_step(points, waveform) if self.followers else waveform.samples
        return {
            point.number: Upload.checked(
                point,
                samples,
                self.limits[point.led.generator],
                may_wait=point.led.generator in self.followers,
            )
            for point, samples in zip(points, rows, strict=True)
        }

    def prepare(self, points: Sequence[OperatingPoint]) -> None:
        """The leader first, since its reset may disturb the reference."""
        for number, driver in self.drivers.items():
            driver.prepare(_channels(points, number))
            if number in self.followers and self.followers[number].reference == "shared":
                driver.lock_to_reference()

    def align(self, points: Sequence[OperatingPoint], turn_s: float) -> None:
        """When it returns, the leader's sync output has marked a turn for each follower."""
        leader = self.drivers[self.leader]
        leader.align(_channels(points, self.leader))
        for number in self.followers:
            self.drivers[number].arm(_channels(points, number))
        if self.followers:
            leader.connection.pause(turn_s)

    def set_amplitude(self, point: OperatingPoint, amplitude_vpp: float) -> float:
        gain = open_circuit_gain(driver := self.of(point))
        return gain * driver.set_amplitude(point.channel, amplitude_vpp / gain)

    def set_offset(self, point: OperatingPoint, offset_v: float) -> None:
        if offset_v or self.limits[point.led.generator].max_offset_v != 0:
            driver = self.of(point)
            driver.set_offset(point.channel, offset_v / open_circuit_gain(driver))

    def _in_step(self, points: Sequence[OperatingPoint], waveform: Waveform) -> Samples:
        """Deskewed, and turned so that the loop starts where the followers are near their means."""
        rows, distance = waveform.samples.copy(), np.zeros(waveform.samples.shape[1], np.float32)
        for row, point in zip(rows, points, strict=True):
            if follower := self.followers.get(point.led.generator):
                row[:] = np.roll(row, -round(follower.deskew_s * waveform.sample_rate_hz))
                np.maximum(distance, np.abs(row - row.mean()), out=distance)
        return np.roll(rows, -int(distance.argmin()), axis=1)


def _channels(points: Sequence[OperatingPoint], generator: int) -> list[int]:
    return [point.channel for point in points if point.led.generator == generator]
