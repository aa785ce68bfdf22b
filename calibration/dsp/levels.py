"""Levels from raw samples: range, spectrum, the converter's step, and overload."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Real, Samples
from drivers.signals import Capture

Rails: TypeAlias = tuple[float, float] | None
RealSamples: TypeAlias = Real | Samples

_WINDOW_SAMPLES = 1 << 20  # For all channels together.
_RAIL_TOLERANCE = 1e-4  # Of the span: a few steps of 16 bits, since formats differ by one.
_FEWEST_STEPS = 64  # A signal that spans fewer of the converter's steps often sits at its extremes.
_FLAT_SHARE = 5e-4  # At one extreme. With as many at the other, a run would warn of overload.
_SPECTRUM_SAMPLES = 1024
_FEWEST_PIECES = 8  # Longer and fewer ones would give a ragged spectrum.
_AVERAGED_PIECES = 128  # Spread over the capture. Their mean is good to half a decibel.
_COUNTED_SAMPLES = 1 << 15  # Of each window, spread over it.


@dataclass(frozen=True, kw_only=True, eq=False)
class Levels:
    """A capture's levels, for each channel.

    Attributes:
        lowest: In the capture's unit, as ``highest`` is.
        overloaded_share: Of the samples: at the recorder's rails, or on a flat top within them.
        n_codes: How many of the converter's codes occur, at least.
        density: ``(channel, frequency)``: Welch's estimate of the power for each hertz.
    """

    lowest: Real
    highest: Real
    overloaded_share: Real
    n_codes: Real
    frequencies_hz: Real
    density: Real
    unit: str


def measure_levels(capture: Capture, top_hz: float = math.inf) -> Levels:
    """The spectrum may end above ``top_hz``, and is then finer.

    A scope can sample so fast that a signal's whole band would lie in a few bins.
    """
    n_channels, n_samples = capture.shape
    step = _WINDOW_SAMPLES // n_channels
    zoom = min(
        capture.sample_rate_hz / 2 / top_hz,
        min(n_samples, step) / (_FEWEST_PIECES * _SPECTRUM_SAMPLES),
    )
    length = _SPECTRUM_SAMPLES << int(math.log2(max(zoom, 1)))
    n_averaged = max(_AVERAGED_PIECES * step // max(n_samples, step), _FEWEST_PIECES)  # A window's.
    lowest, highest = np.full(n_channels, np.inf), np.full(n_channels, -np.inf)
    overloaded, rails = np.zeros(n_channels), stated_rails(capture)
    n_codes = np.zeros(n_channels)
    power, n_pieces = np.zeros((n_channels, _SPECTRUM_SAMPLES // 2 + 1)), 0
    for start in range(0, n_samples, step):
        window = capture.read(start, start + step)
        lowest, highest = np.minimum(lowest, window.min(1)), np.maximum(highest, window.max(1))
        overloaded += window.shape[1] * np.array(list(map(overloaded_share, window, rails)))
        counted = window[:, :: window.shape[1] // _COUNTED_SAMPLES + 1]
        n_codes = np.maximum(n_codes, [len(np.unique(row)) for row in counted])
        if n_held := window.shape[1] // length:
            periodograms = _periodograms(window, length, n_averaged)[..., : power.shape[1]]
            power, n_pieces = power + n_held * periodograms.mean(axis=1), n_pieces + n_held
    return Levels(
        lowest=lowest,
        highest=highest,
        overloaded_share=overloaded / max(n_samples, 1),
        n_codes=n_codes,
        frequencies_hz=np.fft.rfftfreq(length, 1 / capture.sample_rate_hz)[: power.shape[1]],
        density=2 * power / (max(n_pieces, 1) * capture.sample_rate_hz),
        unit=capture.unit,
    )


def joined_levels(first: Levels, second: Levels, share: float) -> Levels:
    """Of two stretches of one recording, where the second holds ``share`` of the samples."""
    return replace(
        second,
        lowest=np.minimum(first.lowest, second.lowest),
        highest=np.maximum(first.highest, second.highest),
        overloaded_share=(1 - share) * first.overloaded_share + share * second.overloaded_share,
        n_codes=np.maximum(first.n_codes, second.n_codes),
        density=(1 - share) * first.density + share * second.density,
    )


def stated_rails(capture: Capture) -> list[Rails]:
    """For each channel, the limits that the recorder reports."""
    if capture.rails is None or not np.isfinite(capture.rails).all():
        return [None] * capture.shape[0]
    return [(float(a), float(b)) for a, b in np.broadcast_to(capture.rails, (capture.shape[0], 2))]


def find_rails(stated: Rails, samples: RealSamples, gentle: RealSamples) -> Rails:
    """The stated rails, or flat tops inside them, where an amplifier or a volume control clips.

    Args:
        gentle: Those of the samples in which the signal has no flat tops of its own.

    >>> ramp = np.linspace(-0.5, 0.75, 500).clip(max=0.5)
    >>> find_rails((-1, 1), ramp, ramp)
    (-1, 0.5)
    """
    low, high = float(samples.min()), float(samples.max())
    least = max(_FLAT_SHARE * len(gentle), 1)
    flat_low, flat_high = (np.count_nonzero(gentle == level) > least for level in (low, high))
    if not (flat_low or flat_high):
        return stated
    changes = np.abs(np.diff(samples))
    if high - low <= _FEWEST_STEPS * changes.min(where=changes > 0, initial=np.inf):
        return stated
    wide = stated or (2 * low - high, 2 * high - low)
    return low if flat_low else wide[0], high if flat_high else wide[1]


def at_rails(samples: RealSamples, rails: Rails) -> NDArray[np.bool_]:
    if rails is None:
        return np.zeros(len(samples), dtype=bool)
    margin = _RAIL_TOLERANCE * (rails[1] - rails[0])
    return (samples <= rails[0] + margin) | (samples >= rails[1] - margin)


def overloaded_share(samples: RealSamples, stated: Rails) -> float:
    """Of one channel, with nothing known of its signal. Digital silence is no flat top."""
    low, high = samples.min(), samples.max()
    rails = find_rails(stated, samples, samples if low and high else samples[samples != 0])
    if not at_rails(np.array([low, high]), rails).any():
        return 0.0
    return np.count_nonzero(at_rails(samples, rails)) / len(samples)


def smallest_step(samples: Real) -> float:
    """The converter's least significant bit. 0 if the values hardly ever repeat.

    >>> smallest_step(np.array([0, 0.5, 0.25, 0.5, 0, 0, 0.25, 1, 1, 1]))
    0.25
    """
    values = np.unique(samples)
    return float(np.diff(values).min()) if 1 < len(values) <= len(samples) / 2 else 0.0


def rounding_rms(step: Real, band: float) -> Real:
    """The part of the quantisation noise, ``step^2 / 12``, below ``band`` cycles a sample."""
    return step * math.sqrt(band / 6)


def _periodograms(window: Samples, length: int, most: int) -> Real:
    n_pieces = window.shape[1] // length
    pieces = window[:, : n_pieces * length].reshape(len(window), -1, length)
    pieces = pieces[:, :: n_pieces // most + 1]
    taper = np.hanning(length)
    centred = pieces - pieces.mean(axis=-1, keepdims=True)
    periodograms: Real = np.abs(np.fft.rfft(centred * taper)) ** 2 / (taper @ taper)
    return periodograms
