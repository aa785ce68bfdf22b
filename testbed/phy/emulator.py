"""Multipath that a desk does not have, put into the chips before they are shaped and clipped.

Path i comes i chips late, and its gain is ``amplitude * cos(2 pi cycles t + phase)``. Each LED has
its own paths. They follow from the seed by a fixed rule, so a stored run keeps its truth.

The receiver is not told them. It rebuilds the drive from what the clearest photodiode hears, so it
cancels less of the clipping the slower the LED is.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from drivers.base.arrays import Integers, Real
from drivers.base.settings import Settings
from drivers.base.units import Count, Number
from testbed.phy.sequences import fixed_bits
from testbed.phy.settings import FrameSettings

_DECAY_CHIPS = {"paper": (0.5, 1.5), "moving": (1.5, 3.0)}
_LEVEL_FRAMES = 16  # A moving channel has unit power over the first so many frames.


class EmulatorSettings(Settings):
    """A channel that is added to the waveform, on any backend. Its results are labelled so."""

    channel: Literal["none", "paper", "moving"] = "none"
    """paper: the real part of the paper's, drawn anew for each frame. moving: it never restarts."""
    n_paths: Count = Field(5, ge=1, le=64)
    """One symbol period apart, with falling gains."""
    max_cycles: Number = Field(2.0, ge=0, le=512)
    """The largest Doppler shift, in cycles a frame. The paper's set A has 7. 0 stands still."""
    seed: Count = Field(0, ge=0, lt=2**63)
    """Draws the paths. The run's seed leaves them alone."""

    @property
    def is_on(self) -> bool:
        return self.channel != "none"

    @property
    def description(self) -> str:
        return (
            f"the {self.channel} channel: {self.n_paths} path(s), up to {self.max_cycles:g} "
            f"cycle(s) a frame, seed {self.seed}"
        )


@dataclass(frozen=True, eq=False)
class EmulatedPaths:
    """The gain, Doppler shift and phase of each emulated path.

    Each is ``(led, path)``. ``cycles`` are for each frame, and ``phases`` in radians.
    """

    amplitudes: Real
    cycles: Real
    phases: Real


class Emulator:
    """A tapped delay line whose gains move, applied to the chips before they are sent.

    Time is in chips from the start of frame 0's preamble.
    """

    def __init__(self, settings: EmulatorSettings, frame: FrameSettings) -> None:
        self.settings, self._frame = settings, frame

    def apply(self, chips: Real, first_chip: int) -> Real:
        """``(led, chip)`` through the paths. What came before ``first_chip`` counts as zero."""
        gains = self.gains(first_chip + np.arange(chips.shape[1]))
        arrived = np.zeros_like(chips)
        for delay in range(self.settings.n_paths):
            arrived[:, delay:] += gains[:, delay, delay:] * chips[:, : chips.shape[1] - delay]
        return arrived

    def gains(self, times: Integers) -> Real:
        """The truth: ``(led, path, time)``, at the times at which the chips arrive."""
        frame = self._frame
        if self.settings.channel == "moving":
            return _gains(self.paths(0), times / frame.frame_chips)
        numbers, in_frame = np.divmod(times, frame.frame_chips)
        in_payload = in_frame - frame.sync_chips
        rows = in_payload % (frame.prefix_chips + frame.n_delay) - frame.prefix_chips
        # The paper's phase starts again in every block.
        since_sent = np.where(in_payload < 0, 0, rows - np.arange(self.settings.n_paths)[:, None])
        gains = np.empty((frame.n_leds, *since_sent.shape))
        for number in np.unique(numbers).tolist():
            own = numbers == number
            frames = since_sent[:, own] / (frame.n_delay * frame.n_doppler)
            gains[..., own] = _gains(self.paths(number), frames)
        return gains

    def paths(self, number: int) -> EmulatedPaths:
        """Those of one frame. A moving channel has the same ones in all."""
        settings, n_leds = self.settings, self._frame.n_leds
        label = f"emulator {settings.channel} {settings.seed}"
        label += f" {max(number, 0)}" if settings.channel == "paper" else ""
        decay = np.interp(
            _uniform(f"{label} decay", n_leds), (0, 1), _DECAY_CHIPS[settings.channel]
        )
        profile = np.exp(-np.arange(settings.n_paths) / decay[:, None])
        speeds = _uniform(f"{label} cycles", settings.n_paths)  # The LEDs share them.
        if settings.channel == "paper":
            fastest = math.floor(settings.max_cycles)
            cycles = np.floor(speeds * (2 * fastest + 1)) - fastest
            unit = profile / np.linalg.norm(profile, axis=1, keepdims=True)
            return EmulatedPaths(unit, np.broadcast_to(cycles, unit.shape), np.zeros_like(unit))
        phases = 2 * np.pi * _uniform(f"{label} phases", profile.size).reshape(profile.shape)
        drawn = EmulatedPaths(
            profile, np.broadcast_to(speeds * settings.max_cycles, profile.shape), phases
        )
        gains = _gains(drawn, np.linspace(0, _LEVEL_FRAMES, 4099))
        level = np.sqrt(np.sum(np.mean(gains**2, axis=2), axis=1, keepdims=True))
        return EmulatedPaths(profile / level, drawn.cycles, phases)


def _gains(paths: EmulatedPaths, frames: Real) -> Real:
    angles = 2 * np.pi * paths.cycles[..., None] * frames + paths.phases[..., None]
    gains: Real = paths.amplitudes[..., None] * np.cos(angles)
    return gains


def _uniform(label: str, count: int) -> Real:
    return np.asarray(np.packbits(fixed_bits(label, 32 * count)).view(">u4") / 2**32)


def emulator_for(settings: EmulatorSettings, frame: FrameSettings) -> Emulator | None:
    return Emulator(settings, frame) if settings.is_on else None
