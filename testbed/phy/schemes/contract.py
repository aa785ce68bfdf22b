"""What the transmitter, the receiver and the metrics ask of a scheme.

A ``Scheme`` modulates and demodulates one frame. One that is built of blocks behind cyclic prefixes
derives from ``blocks.BlockScheme`` instead, and gets the estimators and the iterative loop.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from drivers.base.arrays import Bits, Complex, Integers, Real
from testbed.phy.constellations import Constellation, LoadedConstellation
from testbed.phy.estimation.contract import SoftSymbols
from testbed.phy.schemes.received import Received
from testbed.phy.sequences import fixed_bits
from testbed.phy.settings import FrameSettings, ReceiverSettings

_TYPICAL_CHIPS = 1 << 16  # Their mean and kurtosis are then good to about 1%.
_SYNC_DEPTH = 0.7  # Of a unipolar scheme's mean. Shaped sync fields then hardly dip below dark.


@dataclass(frozen=True, kw_only=True, eq=False)
class Detection:
    """One frame's equalised symbols, and the channel that they came through.

    Attributes:
        symbols: ``(led, symbol)``, against a constellation of unit power.
        gains: The estimator's last, ``(photodiode, led, tap, Doppler point)``, in the capture's
            unit for each unit of the scheme's blocks.
        first_gains: Its first, before anything was cancelled.
        signal_power: Of a chip at each photodiode, before equalisation.
        noise_variance: Of a chip at each photodiode. Distortion counts as noise.
        convergence: How far the estimator moved in each of its rounds.
        linear: The symbols before any decisions were fed back, if some were.
        is_tracked: The path tracker gave the symbols, and not the estimator.
        tracked_taps: Then its channel: ``(photodiode, led, tap, block)``.
        subcarrier_noise: ``(led, subcarrier)`` from 0 Hz: the noise, over a symbol's power. For a
            scheme whose symbols do not each lie on one subcarrier, and so cannot show it.
    """

    symbols: SoftSymbols
    gains: Complex
    first_gains: Complex
    signal_power: Real
    noise_variance: Real
    convergence: tuple[float, ...] = ()
    linear: SoftSymbols | None = None
    is_tracked: bool = False
    tracked_taps: Real | None = None
    subcarrier_noise: Real | None = None


@dataclass(frozen=True, eq=False)
class SymbolGroups:
    """The runs of an LED's symbols that share a constellation and meet the same channel.

    Attributes:
        bits_per_symbol: ``(led, run)``. With 0 the LED is silent there, and its symbols are 0.
        subcarriers: On which each run lies, counted from 0 Hz, if it lies on one.
    """

    lengths: Integers
    bits_per_symbol: Integers
    subcarriers: Integers | None = None

    @cached_property
    def bit_counts(self) -> Integers:
        """``(led, symbol)``."""
        return np.repeat(self.bits_per_symbol, self.lengths, axis=1)

    @cached_property
    def bits_per_led(self) -> Integers:
        return self.bits_per_symbol @ self.lengths

    @cached_property
    def symbols_per_led(self) -> Integers:
        """Those that carry bits."""
        return np.asarray((self.bits_per_symbol > 0) @ self.lengths)


def data_columns(frame: FrameSettings) -> int:
    """The paper's K1: the independent Doppler bins that the pilots leave."""
    return frame.n_doppler // 2 - 1 - frame.n_pilots


def check_room(frame: FrameSettings, n_columns: int) -> None:
    if n_columns < 1:
        raise ValueError(
            f"frame.n_pilots = {frame.n_pilots} leaves no room for data. With frame.n_doppler "
            f"= {frame.n_doppler}, use {frame.n_doppler // 2 - 2} or fewer."
        )


class Modem(ABC):
    """The sending half of any scheme, and the sizes that follow from it.

    It is built whenever settings are checked, so that must be cheap. It raises ``ValueError`` for
    settings that it cannot serve.

    Attributes:
        n_symbols: Of each LED in a frame.
        payload_chips: The length of a frame's payload, in baseband samples at the symbol rate.
        modulation: Of its symbols: ``frame.modulation``, unless it sets another.
        is_unipolar: A sample of 0 is dark, and whatever lies below that is cut off. Otherwise a
            sample of 0 is the LED's bias current.
        is_loaded: It follows a table in ``frame.subcarrier_bits``, which most schemes ignore.
        samples_per_chip: The oversampling of ``Received.samples``: 1 or 2.
        chip_power: Of the samples as a detection's gains take them, before they get unit power.
    """

    n_symbols: int
    payload_chips: int
    modulation: str
    is_unipolar = False
    is_loaded = False
    samples_per_chip = 1
    chip_power = 1.0

    def __init__(self, frame: FrameSettings, options: Mapping[str, Any] | None = None) -> None:
        self.frame, self.options = frame, options or {}
        self.modulation = getattr(self, "modulation", frame.modulation)

    @abstractmethod
    def modulate(self, symbols: Complex) -> Real:
        """One frame's ``(led, symbol)`` to real ``(led, sample)``, both of unit mean power."""

    @property
    def title(self) -> str:
        """For summaries and plots."""
        return f"{self.modulation} {type(self).__name__}"

    @property
    def fingerprint(self) -> str:
        """Any further settings that the payload's meaning depends on, for the header's hash."""
        return ""

    @cached_property
    def led_constellations(self) -> list[Constellation]:
        """Each LED's, as its modulation names it."""
        named = [Constellation.named(name) for name in self.modulation.split("/")]
        return named * (self.frame.n_leds // len(named))

    @property
    def led_bits(self) -> Integers:
        """``(led, 1)``: the bits of each LED's symbols."""
        return np.array([[own.bits_per_symbol] for own in self.led_constellations])

    @property
    def is_mixed(self) -> bool:
        """Whether the LEDs' modulations differ."""
        return "/" in self.modulation

    @cached_property
    def nominal(self) -> Constellation:
        """The densest of the LEDs' constellations."""
        return max(self.led_constellations, key=lambda own: own.bits_per_symbol)

    @cached_property
    def constellation(self) -> Constellation:
        """If the symbols are not all alike, it takes a whole frame's at once."""
        if not self.is_mixed:
            return self.nominal
        return LoadedConstellation(self.nominal, self.groups.bit_counts)

    @cached_property
    def groups(self) -> SymbolGroups:
        return SymbolGroups(np.array([self.n_symbols]), self.led_bits)

    @cached_property
    def is_spread(self) -> bool:
        """Whether each symbol lies on all subcarriers, and not on one."""
        return self.groups.subcarriers is None

    @property
    def n_bits(self) -> int:
        """A frame's bits on the air, over all LEDs."""
        return int(self.groups.bits_per_led.sum())

    def by_led(self, bit_rate: float) -> tuple[float, ...]:
        """Each LED's part of a rate. One code spans them all, so it goes by the bits on the air."""
        return tuple((self.groups.bits_per_led * (bit_rate / self.n_bits)).tolist())

    @property
    def gross_bits_per_chip(self) -> float:
        """Over all LEDs, as if no sample went to pilots or prefixes."""
        return self.n_bits / self.payload_chips

    @property
    def n_pilot_symbols(self) -> int:
        """Of each LED in a frame: how many complex symbols of ``frame.pilot_power`` they equal."""
        return self.frame.n_delay * self.frame.n_pilots

    @property
    def pilot_share(self) -> float:
        """The pilots' share of the blocks' real dimensions."""
        return 2 * self.n_pilot_symbols / (self.frame.n_delay * self.frame.n_doppler)

    def check_taps(self, n_taps: int) -> None:  # noqa: B027
        """Raise ``ValueError`` if its pilots cannot show so many."""

    @property
    def bit_grid(self) -> tuple[int, int, int]:
        """A frame's bits as ``(row, column, level)``, over which the interleaver spreads a word."""
        return 1, self.n_bits, 1

    def symbols_of(self, bits: Bits) -> Complex:
        """``(led, symbol)`` of one frame's bits on the air."""
        return self.constellation.modulate(bits).reshape(self.frame.n_leds, -1)

    def random_chips(self, n_chips: int) -> Real:
        """``(frame, led, sample)``: fixed random payloads with at least so many samples in all."""
        n_frames = math.ceil(n_chips / (self.frame.n_leds * self.payload_chips))
        bits = (fixed_bits(f"peaks {number}", self.n_bits) for number in range(n_frames))
        return np.array([self.modulate(self.symbols_of(own)) for own in bits])

    @cached_property
    def typical_chips(self) -> Real:
        """Enough payload samples, in one row, for the statistics of the drive."""
        return self.random_chips(_TYPICAL_CHIPS).ravel()

    @cached_property
    def mean_level(self) -> float:
        """The light's mean, over the level of a sample of 0 and in the samples' units."""
        return float(np.maximum(self.typical_chips, 0).mean()) if self.is_unipolar else 0.0

    @cached_property
    def ac_power(self) -> float:
        """The light's variance."""
        return float(np.maximum(self.typical_chips, 0).var()) if self.is_unipolar else 1.0

    @property
    def sync_amplitude(self) -> float:
        """Of the sync fields and the filler, about the light's mean."""
        return _SYNC_DEPTH * self.mean_level if self.is_unipolar else 1.0

    @cached_property
    def gaussianity(self) -> float:
        """Its samples' kurtosis over a Gaussian's. At most 1, where a slow path brings it."""
        squares = np.square(self.typical_chips - self.typical_chips.mean())
        return min(float(np.mean(squares**2) / np.mean(squares) ** 2 / 3), 1.0)

    def doppler_bins(self, receiver: ReceiverSettings) -> Real:
        """Those of a detection's gains, in cycles a frame."""
        return np.zeros(1)

    def cautions(self, receiver: ReceiverSettings) -> list[str]:
        """Warnings about settings that are allowed, but do not do what they seem to."""
        return []


class Scheme(Modem):
    """How one frame's symbols become real baseband samples at the symbol rate, and back.

    A subclass calls ``super().__init__(frame, options)``, sets ``n_symbols`` and ``payload_chips``,
    and writes ``modulate`` and ``demodulate``.

    Attributes:
        maps_bits: Its symbols are bits. ``modulate`` is given ``(led, bit)`` of 0 and 1, and
            ``demodulate`` returns ``log(P(0) / P(1))`` of each. For plug-ins only.
    """

    maps_bits = False

    def __init__(self, frame: FrameSettings, options: Mapping[str, Any] | None = None) -> None:
        super().__init__(frame, options)
        if self.maps_bits:
            self.modulation = "ook"

    @property
    def title(self) -> str:
        return type(self).__name__ if self.maps_bits else super().title

    @abstractmethod
    def demodulate(self, received: Received) -> "Complex | SoftSymbols | Detection":
        """The unbiased ``(led, symbol)``. Their variances are measured, unless they are given."""
