"""The order of work that keeps an LED safe, which is the same on every generator."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from drivers.base.arrays import Integers, Samples
from drivers.base.errors import InputError
from drivers.instruments.contracts import Generator, GeneratorLimits
from drivers.visa import scpi

_HIGH_IMPEDANCE_OHM = 1e6  # Above any number that can be declared. SCPI's infinity is 9.9e37.
_POLL_S = 0.05


def within_full_scale(samples: Samples) -> Samples:
    if not np.isfinite(samples).all():
        raise InputError("The waveform holds NaN or infinity. Check the code that made it.")
    return np.clip(samples, -1, 1)


def to_codes(samples: Samples, lowest: int, highest: int) -> Integers:
    """Spread ±1 over a converter's codes. It clips first, since a cast would wrap around.

    >>> to_codes(np.float32([-2, -1, 0, 1, 2]), 0, 16382).tolist()
    [0, 0, 8191, 16382, 16382]
    """
    levels = within_full_scale(samples).astype(np.float64)
    levels *= (highest - lowest) / 2
    levels += (highest + lowest) / 2
    return np.rint(levels, out=levels).astype(np.int32)


def without_line_feeds(codes: Integers) -> Integers:
    """Move each 16-bit code that holds the byte 0x0A to the nearest one that does not.

    >>> [hex(code) for code in without_line_feeds(np.array([0x010A, 0x0A7F, 0x0A80, 0x0B0B]))]
    ['0x109', '0x9ff', '0xb00', '0xb0b']
    """
    codes = np.where(codes >> 8 == 0x0A, np.where(codes < 0x0A80, 0x09FF, 0x0B00), codes)
    return np.where(codes & 0xFF == 0x0A, codes - 1, codes)


class ScpiGenerator(Generator):
    """A generator that speaks SCPI. A family gives its limits, its upload and its alignment.

    The class attributes are its commands, with ``{n}`` for the channel. A ``?`` makes the query.
    """

    output_command: ClassVar[str] = "OUTP{n}"
    high_impedance_command: ClassVar[str] = "OUTP{n}:LOAD INF"
    amplitude_command: ClassVar[str] = "SOUR{n}:VOLT"
    offset_command: ClassVar[str] = "SOUR{n}:VOLT:OFFS"
    error_query: ClassVar[str] = "SYST:ERR?"
    level_step_v: ClassVar[float] = 0.001

    @abstractmethod
    def _model_limits(self) -> GeneratorLimits:
        """What the identity alone tells."""

    @abstractmethod
    def _play(self, channel: int, samples: Samples, rate_hz: float) -> float:
        """Upload, select and check a waveform. Return the rate read back."""

    def limits(self) -> GeneratorLimits:
        return self._model_limits()

    def prepare(self, channels: Sequence[int]) -> None:
        """Reset the whole instrument: no list of commands covers every mode and option."""
        n_channels = self._model_limits().n_channels
        for channel in channels:
            if not 1 <= channel <= n_channels:
                raise InputError(
                    f"The generator at {self.connection.address} has no channel {channel}. "
                    f"Choose one from 1 to {n_channels}."
                )
        for channel in range(1, n_channels + 1):
            self.switch(channel, False)  # The reset's own amplitude is up to 5 Vpp.
        self.connection.write("*RST")
        self._wait_until_done()
        self._take_errors(are_old=True)
        self._set_up(channels)
        for channel in channels:
            if math.isinf(self.stated_load_ohm):
                self.connection.write(self.high_impedance_command.format(n=channel))
            self._confirm_scaling(channel)
        self._take_errors()

    def load(self, channel: int, samples: Samples, rate_hz: float) -> float:
        if self._is_on(channel):  # Selecting a waveform can make the level jump.
            raise self.connection.error(
                f"has output {channel} on before an upload", "Leave its keys alone during a run."
            )
        found_hz = self._play(channel, samples, rate_hz)
        # Replies have at least seven digits, and a loop's frequency moves in steps of 1 µHz.
        tolerance_hz = 1e-6 * (rate_hz + len(samples))
        return self.confirm(
            f"the sample rate of channel {channel}",
            wanted=rate_hz,
            found=found_hz,
            tolerance=tolerance_hz,
        )

    def set_amplitude(self, channel: int, amplitude_vpp: float) -> float:
        return self._set_level("amplitude", self.amplitude_command, channel, amplitude_vpp)

    def set_offset(self, channel: int, offset_v: float) -> float:
        return self._set_level("offset", self.offset_command, channel, offset_v)

    def switch(self, channel: int, on: bool) -> None:
        if on:
            self._confirm_scaling(channel)
        self.connection.write(f"{self.output_command.format(n=channel)} {scpi.on_off(on)}")
        if on:
            self._take_errors()
        scpi.confirm_output(self.connection, channel, wanted=on, found=self._is_on(channel))

    def _set_up(self, channels: Sequence[int]) -> None:
        """Whatever the family needs after a reset."""

    def _select_reference(self, command: str, query: str, word: str = "EXT") -> None:
        """Without a signal, some models queue an error, and some only fall back."""
        self.connection.write(f"{command} {word}")
        self._wait_until_done()
        errors = scpi.drain_errors(self.connection, self.error_query)
        if errors or not self.connection.query(query).upper().startswith(word):
            raise self.connection.error(
                " ".join(["did not lock to its reference input", *(f"({e:.80})" for e in errors)]),
                "Cable the first generator's 10 MHz output to it, or give this one "
                'reference = "own".',
            )

    def _arm_bursts(self, channel: int, burst: str, *settings: str) -> None:
        """An endless burst. Switching it off and on makes it wait for a new trigger."""
        self.connection.write(f"{burst} OFF")
        for setting in settings:
            self.connection.write(setting)
        self.connection.write(f"{burst} ON")
        self._take_errors()
        for setting in settings:
            header, word = setting.split()
            found = self.connection.query(f"{header}?").upper()
            found = "INF" if found.endswith(("E+37", "E+037")) else found  # SCPI's infinity.
            self._confirm_word(header, found[: len(word)], word)
        if not scpi.query_state(self.connection, f"{burst}?"):
            raise self.connection.error(f"does not wait for a trigger on channel {channel}")

    @property
    def _is_on_a_socket(self) -> bool:
        """There, nothing but a line feed marks the end of a message."""
        return self.connection.address.upper().endswith("::SOCKET")

    def _is_on(self, channel: int) -> bool:
        return scpi.query_state(self.connection, self.output_command.format(n=channel) + "?")

    def _declared_load_ohm(self, channel: int) -> float:
        header = self.high_impedance_command.format(n=channel).split()[0]
        return self.connection.query_number(f"{header}?")

    def _confirm_scaling(self, channel: int) -> None:
        load_ohm = self._declared_load_ohm(channel)
        if load_ohm < _HIGH_IMPEDANCE_OHM:
            raise self.connection.error(
                f"expects a load of {load_ohm:g} ohms on channel {channel}, not a high impedance, "
                "so it would give more volts than it shows",
                "Leave its load setting alone, and run again.",
            )

    def _set_level(self, name: str, command: str, channel: int, level_v: float) -> float:
        if not math.isfinite(level_v):  # SCPI reads INF as the largest level.
            raise InputError(f"The {name} of channel {channel} is {level_v}. Give it in volts.")
        found_v = self._exchange_level(command.format(n=channel), scpi.number(level_v, 6))
        tolerance_v = max(self.level_step_v, 1e-3 * abs(level_v))  # A step, or the fourth digit.
        return self.confirm(
            f"the {name} of channel {channel}", wanted=level_v, found=found_v, tolerance=tolerance_v
        )

    def _exchange_level(self, command: str, level: str) -> float:
        self.connection.write(f"{command} {level}")
        self._take_errors()
        return self.connection.query_number(f"{command}?")

    def _take_errors(self, *, are_old: bool = False) -> None:
        """Empty the error queue. Errors that are not old are raised."""
        take = scpi.drain_errors if are_old else scpi.raise_queued_errors
        take(self.connection, self.error_query)

    def _wait_until_done(self) -> None:
        """Most models hold the reply back until they are done. Rigol's may answer 0 instead."""
        for _ in range(math.ceil(self.connection.timeout_s / _POLL_S)):
            if self.connection.query_number("*OPC?"):
                return
            self.connection.pause(_POLL_S)
        raise self.connection.error(
            f"was still busy after {self.connection.timeout_s:g} s", "Restart it, and try again."
        )

    def _confirm_word(self, setting: str, found: str, *accepted: str) -> None:
        if found.strip('"').upper() not in [word.upper() for word in accepted]:
            raise self.connection.error(f"set {setting} to {found[:60]!r}, not to {accepted[0]}")

    def _confirm_reply(self, setting: str, query: str, *accepted: str) -> None:
        self._confirm_word(setting, self.connection.query(query), *accepted)

    def _confirm_points(
        self, channel: int, wanted: int, found: float, tolerance: float = 0
    ) -> None:
        if not abs(found - wanted) <= tolerance:
            raise self.connection.error(
                f"holds {found:.0f} points on channel {channel}, not the {wanted} that were sent",
                "Try a shorter waveform, or another kind of address.",
            )
