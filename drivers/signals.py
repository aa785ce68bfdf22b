"""What goes into a backend and what comes out of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from drivers.base.arrays import Real, Samples
from drivers.base.errors import InputError

MAX_CHANNELS = 64  # Of a recording.
MAX_LEDS = 32  # Of a link, and as many photodiodes.
_SLOWEST_HZ, _FASTEST_HZ = 1e-6, 1e13  # The fastest scopes interpolate to about 5e12.


def check_rate(rate_hz: float, name: str = "A sample rate", remedy: str = "") -> None:
    """Refuse a rate that no instrument has, before any size is worked out from it."""
    if not _SLOWEST_HZ <= rate_hz < _FASTEST_HZ:
        raise InputError(
            f"{name} must be a positive number of hertz, from {_SLOWEST_HZ:g} to under "
            f"{_FASTEST_HZ:g}, not {rate_hz:.6g}. {remedy or 'Check its unit and its exponent.'}"
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Waveform:
    """The LEDs' drive: ``(led, sample)`` within ±1, with 0 at the bias.

    Attributes:
        span: The first sample of the signal proper and the one after its last, if markers
            surround it. A simulated SNR refers to these.
    """

    samples: Samples
    sample_rate_hz: float
    span: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        check_rate(self.sample_rate_hz)
        if self.samples.ndim != 2 or not self.samples.size:
            raise InputError(f"A waveform is (led, sample), not of shape {self.samples.shape}.")
        if not (self.samples.min() >= -1 and self.samples.max() <= 1):  # NaN fails too
            raise InputError("A waveform must stay within -1 and 1. Scale or clip it first.")

    @property
    def duration_s(self) -> float:
        return int(self.samples.shape[1]) / self.sample_rate_hz


class SampleReader(Protocol):
    """A record that stays on disk and is read by window."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def read(self, start: int, stop: int) -> Samples: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Capture:
    """One continuous record of the photodiodes, never joined to another.

    Attributes:
        samples: ``(channel, sample)``, in memory or behind a reader. Use ``read``.
        sample_rate_hz: The recorder's nominal rate.
        unit: Volts, or shares of the recorder's full scale.
        rails: The lowest and highest value that the recorder can give, where known: one pair,
            or one for each channel. An overloaded capture comes back marked by them, not refused.
        dropouts: Sample positions near which the device itself reported lost samples.
        readback: The settings that the hardware really used. Never the channel's truth.
    """

    samples: Real | SampleReader
    sample_rate_hz: float
    unit: Literal["V", "FS"] = "FS"
    rails: tuple[float, float] | tuple[tuple[float, float], ...] | None = None
    dropouts: tuple[int, ...] = ()
    readback: Mapping[str, str | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_rate(self.sample_rate_hz)
        if len(self.samples.shape) != 2:
            raise InputError(f"A capture is (channel, sample), not of shape {self.samples.shape}.")
        if self.shape[0] > MAX_CHANNELS:
            raise InputError(
                f"A capture is (channel, sample) with at most {MAX_CHANNELS} channels, and this "
                f"one has the shape {self.shape}. Transpose it."
            )
        if isinstance(self.samples, np.ndarray) and np.iscomplexobj(self.samples):
            raise InputError("A capture holds real samples, as a photodiode gives them.")

    @property
    def shape(self) -> tuple[int, int]:
        n_channels, n_samples = self.samples.shape
        return n_channels, n_samples

    def read(self, start: int, stop: int) -> Samples:
        """The samples from ``start`` up to ``stop``, both held inside the record."""
        start = min(max(start, 0), self.shape[1])
        stop = min(max(stop, start), self.shape[1])
        if isinstance(self.samples, np.ndarray):
            window = self.samples[:, start:stop].astype(np.float32, copy=False)
        else:
            window = self.samples.read(start, stop)
        if not np.isfinite(window).all():
            sample, channel = np.argwhere(~np.isfinite(window.T))[0]
            raise InputError(
                f"Sample {start + sample} of channel {channel + 1} is {window[channel, sample]}, "
                "not a measurement. The recording is damaged: record or export it again."
            )
        return window
