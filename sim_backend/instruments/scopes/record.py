"""A virtual scope's acquisition: volts to ADC codes, worked out only when read, and to bytes."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sim_backend.instruments.scene import Scene

ByteOrder: TypeAlias = Literal["<", ">"]

_CHUNK_POINTS = 1 << 16  # Keeps the temporaries in cache, and a deep record's memory small.
_OWN_NOISE_LEVELS = 1.2  # From peak to peak. Two records of darkness still differ.


@dataclass(frozen=True)
class Converter:
    """A scope's ADC."""

    n_bits: int
    levels_per_div: float


@dataclass(frozen=True, kw_only=True)
class View:
    """How a channel was set. Volts are those at the connector, before the probe's factor."""

    scale_v: float
    centre_v: float
    position_div: float
    probe: float
    load_ohm: float
    coupling: str
    inverts: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """One acquisition of a virtual scope.

    Attributes:
        views: Of the channels that were on.
        start_s: The first sample's time on the generator's clock.
    """

    scene: Scene
    converter: Converter
    views: dict[int, View]
    rate_hz: float
    n_points: int
    start_s: float
    seed: int
    _levels: dict[int, NDArray[np.int16]] = field(default_factory=dict)

    def codes_per_div(self, n_bits: int) -> float:
        return self.converter.levels_per_div * 2.0 ** (n_bits - self.converter.n_bits)

    def step_v(self, channel: int, n_bits: int) -> float:
        """The displayed volts of one step of ``codes``."""
        view = self.views[channel]
        return view.scale_v * view.probe / self.codes_per_div(n_bits)

    def codes(self, channel: int, points: range, n_bits: int) -> NDArray[np.int16]:
        """Signed, left-justified in 8 or 16 bits, and 0 at the screen's centre."""
        if channel not in self._levels:
            self._levels[channel] = self._digitise(channel)
        levels = self._levels[channel][points.start : points.stop : points.step]
        shift = n_bits - self.converter.n_bits
        return (levels << shift if shift >= 0 else levels >> -shift).astype(np.int16, copy=False)

    def _digitise(self, channel: int) -> NDArray[np.int16]:
        view, scene = self.views[channel], self.scene
        rng = np.random.default_rng([self.seed, channel])
        interval_s = 1 / (self.rate_hz * (1 + scene.optics.clock_ppm * 1e-6))
        levels_per_v = self.converter.levels_per_div / view.scale_v
        gain = levels_per_v * (view.coupling != "GND") * (-1 if view.inverts else 1)
        blocked_v = scene.mean_v(channel, view.load_ohm) if view.coupling == "AC" else 0.0
        shift = gain * blocked_v + levels_per_v * view.centre_v
        top = 1 << (self.converter.n_bits - 1)
        levels = np.empty(self.n_points, np.int16)
        for first in range(0, self.n_points, _CHUNK_POINTS):
            n = min(_CHUNK_POINTS, self.n_points - first)
            times_s = self.start_s + np.arange(first, first + n, dtype=float) * interval_s
            exact = gain * scene.volts(channel, view.load_ohm, times_s, self.rate_hz, rng)
            exact += _OWN_NOISE_LEVELS * rng.random(n) - (shift + _OWN_NOISE_LEVELS / 2)
            levels[first : first + n] = np.rint(exact, out=exact).clip(-top, top - 1, out=exact)
            if scene.is_steady(channel):  # More draws of its noise would show nothing new.
                return np.resize(levels[:n], self.n_points)
        return levels


def as_bytes(
    codes: NDArray[np.int16], n_bits: int, *, signed: bool, order: ByteOrder = "<"
) -> bytes:
    r"""Unsigned codes have the screen's centre at half their range.

    >>> as_bytes(np.array([-128, 1], np.int16), 8, signed=False)
    b'\x00\x81'
    """
    words = codes.astype(f"u{n_bits // 8}")
    if not signed:
        words ^= 1 << (n_bits - 1)
    return words.astype(words.dtype.newbyteorder(order), copy=False).tobytes()
