"""What the lab backend asks of a generator, a scope and a supply.

A method that sets something reads it back, and raises ``InstrumentError`` if the instrument
queued an error or did something else. Channels count from 1. No driver does I/O when it is built.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

from drivers.base.arrays import Samples
from drivers.instruments.connection import Connection

Regulation: TypeAlias = Literal["cc", "cv"]
TriggerSource: TypeAlias = int | Literal["external"]

Span = tuple[float, float]  # The lowest and the highest voltage.


class Instrument(ABC):
    """A driver for one family, on an open connection.

    Args:
        identity: The reply to ``*IDN?``. If a bench file named the driver, it may be of a model
            that the driver does not know, which then gets the family's most modest limits.
    """

    identity_pattern: ClassVar[str]
    """A regular expression that is found, in any case, in the identities of this family."""

    def __init__(self, connection: Connection, identity: str) -> None:
        self.connection = connection
        self.identity = identity

    @classmethod
    def recognises(cls, identity: str) -> bool:
        return re.search(cls.identity_pattern, identity, re.IGNORECASE) is not None

    def confirm(self, setting: str, *, wanted: float, found: float, tolerance: float) -> float:
        """Return ``found`` if it is near enough to ``wanted``. Some models clamp silently."""
        if not abs(found - wanted) <= tolerance:
            raise self.connection.error(
                f"set {setting} to {found:g}, not to {wanted:g}",
                "Check its limits and its front panel.",
            )
        return found


@dataclass(frozen=True, kw_only=True)
class GeneratorLimits:
    """What a generator can play. Volts are those into its ``stated_load_ohm``, behind 50 ohms.

    Attributes:
        max_level_v: The offset's size plus half the amplitude may not pass it.
        max_offset_v: If the offset has a range of its own: 0 for an output without one. The
            amplitude must then span all codes, since tables come with their middle left in.
    """

    n_channels: int
    max_rate_hz: float
    min_points: int
    max_points: int
    min_amplitude_vpp: float
    max_amplitude_vpp: float
    max_level_v: float
    max_offset_v: float | None = None


class Generator(Instrument):
    """A waveform generator with 50 ohms. Every voltage is the one across ``stated_load_ohm``."""

    stated_load_ohm: ClassVar[float] = math.inf
    """A model that can is told of a high impedance. 50 for one that always assumes that load: an
    LED may then get twice what it is set to, which the safety model allows for."""

    @abstractmethod
    def limits(self) -> GeneratorLimits:
        """May query, but changes nothing."""

    def playback_rate_hz(self, wanted_hz: float) -> float:
        """The rate near ``wanted_hz``, which is within the limits, that it plays best. No I/O."""
        return wanted_hz

    @abstractmethod
    def prepare(self, channels: Sequence[int]) -> None:
        """From any state: outputs off, errors cleared, a high-impedance load, and nothing left
        that would change the output's level or timing (coupling, inversion, bursts, modulation)."""

    @abstractmethod
    def load(self, channel: int, samples: Samples, rate_hz: float) -> float:
        """With the output off, make it loop these samples, where ±1 is the whole amplitude.

        They reach both -1 and 1, unless they are all 0 or too faint for the least amplitude, or
        the limits have a ``max_offset_v``.

        Returns:
            The rate that it really plays.
        """

    @abstractmethod
    def set_amplitude(self, channel: int, amplitude_vpp: float) -> float:
        """Return the amplitude read back. The offset stays, and the output may be on."""

    @abstractmethod
    def set_offset(self, channel: int, offset_v: float) -> float:
        """Return the offset read back. The amplitude stays, and the output may be on."""

    @abstractmethod
    def switch(self, channel: int, on: bool) -> None:
        """Switch an output, and read it back.

        Switching on first checks the declared load, which would double the voltage. Switching off
        needs no ``prepare``, sends that command first, and ignores old errors in the queue.
        """

    @abstractmethod
    def align(self, channels: Sequence[int]) -> None:
        """Restart the channels' waveforms together, and make the sync output mark each turn."""

    def lock_to_reference(self) -> None:
        """Run on the 10 MHz at the reference input. Only for a generator that follows another."""
        raise NotImplementedError

    def arm(self, channels: Sequence[int]) -> None:
        """In place of ``align``, on a generator that follows another: wait, on the first sample or
        at rest, for a rising edge at the trigger input, and then loop for good. No level changes.
        """
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Timebase:
    """A scope's sample rate and record length, as it read them back."""

    sample_rate_hz: float
    n_points: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """One channel's whole record.

    Attributes:
        rails: The volts at and beyond which a sample is clipped.
        code_span: The volts at 1/256 of the codes' range inside its ends, if the rails are not.
    """

    volts: Samples
    sample_rate_hz: float
    rails: tuple[float, float]
    code_span: tuple[float, float] | None = None


class Scope(Instrument):
    """An oscilloscope that takes single records, and is read once it has stopped."""

    @property
    @abstractmethod
    def n_channels(self) -> int: ...

    @property
    @abstractmethod
    def has_50_ohm_inputs(self) -> bool: ...

    @property
    def has_1_megohm_inputs(self) -> bool:
        return True

    @property
    def has_trigger_input(self) -> bool:
        """Whether it has an external trigger input, beside the channels."""
        return True

    @abstractmethod
    def longest_record_s(self, channels: Sequence[int], min_rate_hz: float) -> float:
        """The longest that ``set_timebase`` can give at this rate or above; 0 if none. No I/O."""

    @abstractmethod
    def prepare(self, terminations_ohm: dict[int, float]) -> None:
        """From any state: errors cleared, only these channels on, DC coupled at 50 or 1e6 ohms,
        probe factor 1, not inverted, and plain sampling on the main timebase."""

    @abstractmethod
    def set_timebase(self, min_rate_hz: float, min_duration_s: float) -> Timebase:
        """Choose a record of at least this rate and length, with few points to spare."""

    @abstractmethod
    def set_range(self, channel: int, low_v: float, high_v: float) -> tuple[float, float]:
        """Show at least this span, and return the span shown.

        It widens the span where the offset cannot reach, and gives its widest if none holds it.
        """

    @abstractmethod
    def set_trigger(self, source: TriggerSource | None, level_v: float) -> None:
        """A rising edge on a channel, which it switches on, or on the external input. With
        ``None``, ``acquire`` forces the trigger. Called before ``set_timebase``."""

    @abstractmethod
    def acquire(self) -> None:
        """Stop, arm, see it armed, and wait until one new record is complete.

        Raises:
            NoTriggerError: After the connection's time-out plus the record's length.
        """

    @abstractmethod
    def read(self, channel: int) -> Record:
        """The stopped record, scaled by its own preamble. Never an empty or a short one."""


@dataclass(frozen=True, kw_only=True)
class SupplyLimits:
    """What one channel of a supply can give. The steps are its resolution."""

    max_voltage_v: float
    max_current_a: float
    voltage_step_v: float
    current_step_a: float


@dataclass(frozen=True, kw_only=True)
class SupplyReading:
    """A channel's state, and what its own meter measures."""

    is_on: bool
    regulation: Regulation
    voltage_v: float
    current_a: float


class Supply(Instrument):
    """A DC source for the LEDs' bias, in constant current or constant voltage."""

    @abstractmethod
    def limits(self, channel: int) -> SupplyLimits:
        """Raises ``InputError`` if there is no such channel. No I/O."""

    @abstractmethod
    def prepare(self, channel: int) -> None:
        """From any state: output off, old errors and trips cleared, 0 V and the least current."""

    @abstractmethod
    def set_voltage(self, channel: int, voltage_v: float) -> float:
        """Round down to the resolution, set, and return the value read back."""

    @abstractmethod
    def set_current(self, channel: int, current_a: float) -> float:
        """Round down to the resolution, set, and return the value read back."""

    @abstractmethod
    def switch(self, channel: int, on: bool) -> None:
        """Switch the output, and read it back. Switching off is as for a generator."""

    @abstractmethod
    def measure(self, channel: int) -> SupplyReading: ...
