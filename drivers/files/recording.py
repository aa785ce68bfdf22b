"""What a user may say about a capture file, and what every capture reader returns."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Samples
from drivers.base.errors import InputError
from drivers.base.units import parse_quantity
from drivers.files.source import check_count, unreadable
from drivers.files.spool import extremes, first_where, transformed, windows
from drivers.signals import MAX_CHANNELS, Capture, check_rate

OVERFLOW = 9e37  # SCPI instruments write 9.9e37 for an overload and 9.91e37 for no value.
# No measurement passes the first, or stays under the second. Integers read as floats do.
LARGEST, SMALLEST = 1e12, 1e-24


def rate_in_hz(rate: object) -> float | None:
    """A number, a matrix of one as ``loadmat`` gives it, or text.

    >>> rate_in_hz([[48e3]]), rate_in_hz("100 MHz"), rate_in_hz("1GSa/s")
    (48000.0, 100000000.0, 1000000000.0)
    """
    if rate is None:
        return None
    try:
        if (values := np.asarray(rate, object)).size != 1:
            raise ValueError("expected one number")
        value = values.item()
        number = parse_quantity(
            re.sub("Sa?/s$", "Hz", value) if isinstance(value, str) else value, "Hz"
        )
        if not isinstance(number, Real):
            raise ValueError("expected a number, such as 100e6")
        return float(number)
    except (ValueError, OverflowError) as error:
        raise InputError(f"--rate (rate_hz) {rate!r:.60} cannot be used: {error}.") from error


def _channel_numbers(channels: Any) -> tuple[int, ...]:
    try:
        if isinstance(channels, str):
            return tuple(map(int, channels.split(",")))
        return tuple(map(operator.index, _listed(channels)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"--channels {channels!r:.60} cannot be used. Give the numbers that inspect shows, "
            "as in 1,3."
        ) from error


def _listed(given: Any) -> tuple[Any, ...]:
    if given is None:
        return ()
    return tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What a user says about how to read a capture file.

    Attributes:
        rate_hz: Goes before the file's own rate.
        channels: Which to keep, in this order, counted from 1. Time is no channel.
        variables: The arrays that hold the samples.
        part: The file is one of GNU Radio's raw ones, and this is its signal.
    """

    rate_hz: float | None = None
    channels: tuple[int, ...] = ()
    variables: tuple[str, ...] = ()
    part: str | None = None

    @classmethod
    def of(
        cls, rate: object, channels: object = (), variables: object = (), part: str | None = None
    ) -> Self:
        """From what a user typed or passed. One channel or variable needs no list.

        >>> Choices.of("48k", "3,1", "v") == Choices.of(48e3, [3, 1], ["v"])
        True
        """
        names = _listed(variables)
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"variables takes the arrays' names, not {variables!r:.60}.")
        return cls(
            rate_hz=rate_in_hz(rate),
            channels=_channel_numbers(channels),
            variables=names,
            part=part,
        )

    def __post_init__(self) -> None:
        if self.rate_hz is not None:
            check_rate(self.rate_hz, "--rate")
        if len(set(self.channels)) < len(self.channels) or min(self.channels, default=1) < 1:
            raise InputError("--channels counts from 1 and names each channel once, as in 1,3.")

    def pick(self, path: Path, n_channels: int) -> list[int]:
        """The indices of the channels to keep."""
        if not n_channels:
            raise InputError(f"{path} holds no analogue channel. Export the samples too.")
        if max(self.channels, default=0) > n_channels:
            raise InputError(
                f"--channels names channel {max(self.channels)}, but {path} has {n_channels}. "
                "They count from 1 in the file's order, whatever their names."
            )
        if len(self.channels or range(n_channels)) > MAX_CHANNELS:
            raise InputError(
                f"{path} has {n_channels} channels, and a capture takes {MAX_CHANNELS}. "
                "Save it with one column a channel, or choose some with --channels."
            )
        return [number - 1 for number in self.channels] or list(range(n_channels))

    def rate(self, path: Path, found_hz: float | None) -> float:
        rate_hz = self.rate_hz or found_hz
        if rate_hz is None or not 0 < rate_hz < math.inf:
            raise InputError(
                f"{path} gives no sample rate: it has no usable time column, interval or rate. "
                "Give it with --rate, as in --rate 100MHz."
            )
        check_rate(rate_hz, f"The rate of {path}", "Give the right one with --rate.")
        return rate_hz


@dataclass(frozen=True)
class Recording:
    """A capture, with its file's format and channel names."""

    format: str
    capture: Capture
    channel_names: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class RawChannel:
    """One channel as it is stored. Its value is ``raw * gain + offset``."""

    name: str
    raw: NDArray[Any]
    gain: float = 1.0
    offset: float = 0.0

    def scaled(self, raw: NDArray[Any]) -> Samples:
        with np.errstate(all="ignore"):
            is_plain = (self.gain, self.offset) == (1, 0)
            values = raw if is_plain else raw * np.float64(self.gain) + self.offset
            return values.astype(np.float32)


@dataclass(frozen=True)
class _Scaled:
    """Channels of one length, each scaled only as it is read."""

    channels: Sequence[RawChannel]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels), len(self.channels[0].raw)

    def read(self, start: int, stop: int) -> Samples:
        samples = np.empty((len(self.channels), stop - start), np.float32)
        for row, channel in zip(samples, self.channels, strict=True):
            done = 0
            for window in windows(channel.raw[start:stop]):
                row[done : done + len(window)] = channel.scaled(window)
                done += len(window)
        return samples


@dataclass(frozen=True)
class Interleaved:
    """Samples left on disk as WAV and SigMF store them. Integers are read as shares of full scale.

    Attributes:
        offset: Of the first sample in the file, in bytes.
        encoding: Byte order, kind and bytes a sample, as NumPy spells them; also ``<i3``.
        kept: The indices of the channels to read, out of ``n_channels``.
    """

    path: Path
    offset: int
    encoding: str
    n_channels: int
    n_samples: int
    kept: Sequence[int]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.kept), self.n_samples

    def read(self, start: int, stop: int) -> Samples:
        width = int(self.encoding[2])
        skipped, size = (count * self.n_channels * width for count in (start, stop - start))
        try:
            data = np.fromfile(self.path, np.uint8, size, offset=self.offset + skipped)
        except OSError as error:
            raise unreadable(self.path, error) from error
        if len(data) < size:
            raise InputError(f"{self.path} shrank while it was read. Try again once it is saved.")
        samples = deinterleaved(data, self.encoding, self.n_channels, self.kept)
        if self.encoding[1] == "f" and LARGEST < (peak := _peak(samples)) < math.inf:
            raise _absurd(self.path, peak)
        return samples


def deinterleaved(
    data: NDArray[np.uint8], encoding: str, n_channels: int, kept: Sequence[int]
) -> Samples:
    """``(channel, sample)`` from bytes that are stored as ``Interleaved`` describes."""
    order, kind, width = encoding[0], encoding[1], int(encoding[2])
    if width == 3:  # NumPy has no such type, so each sample gets a lowest byte of 0.
        low_end = (1, 0) if order == "<" else (0, 1)
        data, width = np.pad(data.reshape(-1, 3), ((0, 0), low_end)), 4
    rows = data.view(f"{order}{kind}{width}").reshape(-1, n_channels).T[list(kept)]
    if kind != "f":
        rows = np.multiply(rows, 2.0 ** (1 - 8 * width), dtype=np.float32)
    if kind == "u":
        rows -= 1
    with np.errstate(all="ignore"):  # The capture names a value that is not finite.
        return np.ascontiguousarray(rows, np.float32)


def pcm_rails(bits: int) -> tuple[float, float]:
    """The lowest and the highest code, as shares of full scale."""
    return -1.0, 1 - 2.0 ** (1 - bits)


def rails_of(encoding: str) -> tuple[float, float] | None:
    """For an encoding as in ``Interleaved``. Floats have none."""
    return None if encoding[1] == "f" else pcm_rails(8 * int(encoding[2]))


def recording_of(
    path: Path,
    format_name: str,
    traces: Sequence[RawChannel],
    rate_hz: float | None,
    choices: Choices,
    *,
    unit: Literal["V", "FS"] = "V",
    rails: tuple[float, float] | None = None,
) -> Recording:
    """The chosen channels, scaled and checked."""
    kept = [traces[index] for index in choices.pick(path, len(traces))]
    lengths = sorted({len(trace.raw) for trace in kept})
    if len(lengths) > 1:
        raise InputError(
            f"The channels of {path} differ in length, from {lengths[0]} to {lengths[-1]} samples. "
            "Choose those of one record with --channels."
        )
    if not lengths[0]:
        raise InputError(f"{path} holds no samples. Record or export it again.")
    check_count(path, len(kept) * lengths[0])
    for trace in kept:
        peak = float(np.abs(trace.scaled(np.array(extremes(trace.raw)))).max())
        if not peak < OVERFLOW:
            index = first_overflow(trace.raw, trace.scaled) or 0
            raise overflow_error(f"{path}, sample {index + 1} of {trace.name or 'a channel'}")
        if peak > LARGEST or 0 < peak < SMALLEST:
            raise _absurd(path, peak)
    rate_hz = choices.rate(path, rate_hz)
    capture = Capture(samples=_Scaled(kept), sample_rate_hz=rate_hz, unit=unit, rails=rails)
    return Recording(format_name, capture, tuple(trace.name for trace in kept))


def middles(raw: NDArray[Any]) -> NDArray[Any]:
    """Of the pairs of lowest and highest values that peak detection stores."""
    with np.errstate(all="ignore"):
        return transformed(
            lambda pairs: pairs.mean(axis=1), raw[: len(raw) // 2 * 2].reshape(-1, 2)
        )


def _peak(samples: Samples) -> float:
    return max(float(samples.max(initial=0)), -float(samples.min(initial=0)))


def _absurd(path: Path, peak: float) -> InputError:
    return InputError(
        f"The values of {path} reach {peak:.3g}, which is no measurement: the file is damaged, or "
        "its samples are not of the type or the scale that it states. Export it again, as CSV."
    )


def complex_error(what: object, remedy: str = "Save the real signal against time.") -> InputError:
    return InputError(
        f"{what} is complex (I/Q pairs), and light carries only real samples. {remedy}"
    )


def spectrum_error(path: Path) -> InputError:
    return InputError(f"{path} holds a spectrum. Export the samples against time.")


def rate_of(interval_s: float) -> float | None:
    return 1 / interval_s if interval_s > 0 else None


def first_overflow(
    values: NDArray[Any], scaled: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray
) -> int | None:
    """Where a column first holds a mark in place of a measurement."""
    return first_where(values, lambda window: ~(np.abs(scaled(window)) < np.float64(OVERFLOW)))


class NoValueError(InputError):
    """A file holds a mark in place of a sample."""

    place = ""


def overflow_error(place: str) -> NoValueError:
    error = NoValueError(
        f"{place}: an overflow marker (such as 9.9e37, inf or NaN) stands in place of a value. "
        "The input was over range: measure again on a wider range."
    )
    error.place = place
    return error
