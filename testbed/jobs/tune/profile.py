"""A path's noise and distortion against frequency, as the receiver leaves them in its symbols."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from drivers.base.arrays import Integers, Real
from testbed.bench.correction import correction_for
from testbed.bench.model import Bench
from testbed.link.result import Result
from testbed.phy.schemes.ofdm import Ofdm

_SMOOTHED_SYMBOLS = 1500  # A median of so many is good to 0.15 dB.
_LEAST_NOISE = 1e-6  # The densest symbols need no less, so what lies below must not steer power.
_SIGMAS = 4.5  # A subcarrier that stands further above its neighbours has a line of its own.


@dataclass(frozen=True, eq=False)
class NoiseProfile:
    """The noise's density, referred to each LED's symbols.

    Attributes:
        density: ``(led, frequency)``: a symbol's error variance, for each hertz of the band over
            which its LED's power is spread evenly.
    """

    frequencies_hz: Real
    density: Real

    @classmethod
    def of(cls, bench: Bench, result: Result, earlier: Self | None = None) -> Self:
        """From OFDM frames. Where nothing was sent, ``earlier`` gives the shape."""
        frame, measured = bench.frame, result._traces.subcarrier_noise
        assert measured is not None
        frequencies_hz, powers = spectrum_of(bench)
        density = np.maximum(measured, _LEAST_NOISE) * powers / (frame.chip_rate_hz / 2)
        is_known = density > 0
        if earlier:
            beyond = earlier.frequencies_hz[earlier.frequencies_hz > frame.chip_rate_hz / 2]
            frequencies_hz = np.concatenate([frequencies_hz, beyond])
        shape = np.log(earlier.at(frequencies_hz)) if earlier else np.zeros_like(density)
        n_symbols = frame.n_doppler * result.frames_found
        logs = [
            _smoothed(np.log(own[known]), np.flatnonzero(known), guess, n_symbols)
            for own, known, guess in zip(density, is_known, shape, strict=True)
        ]
        return cls(frequencies_hz, np.exp(logs))

    @property
    def top_hz(self) -> float:
        return float(self.frequencies_hz[-1])

    def at(self, frequencies_hz: Real) -> Real:
        return np.array([np.interp(frequencies_hz, self.frequencies_hz, x) for x in self.density])

    def scaled(self, factor: Real | float) -> Self:
        return type(self)(self.frequencies_hz, self.density * factor)

    def halfway_to(self, other: Self) -> Self:
        """In its level, in decibels. Its shape stays."""
        return self.scaled(float(np.median(other.at(self.frequencies_hz) / self.density)) ** 0.5)


def spectrum_of(bench: Bench) -> tuple[Real, Real]:
    """The subcarriers above DC in hertz, and ``(led, subcarrier)`` of power over the mean."""
    frame, taps = bench.frame, correction_for(bench).taps
    powers: Real = np.ones((frame.n_leds, (frame.n_delay - 1) // 2))
    if isinstance(modem := frame.modem, Ofdm) and modem.is_adjustable:
        powers = modem.powers
    cycles = np.arange(1, powers.shape[1] + 1) / frame.n_delay
    if taps is not None:
        gains = np.abs(fft.rfft(taps, 1024)) ** 2
        powers = powers * [np.interp(cycles, fft.rfftfreq(1024), own) for own in gains]
    return cycles * frame.chip_rate_hz, powers


def _smoothed(logs: Real, places: Integers, guess: Real, n_symbols: int) -> Real:
    """One LED's at every place. The gaps follow ``guess``, at the level of their neighbours."""
    width = min(_SMOOTHED_SYMBOLS // n_symbols, len(logs) // 16) | 1
    smooth = median_filter(logs, width, mode="nearest")
    filled = guess + np.interp(np.arange(len(guess)), places, smooth - guess[places])
    filled[places] = np.where(logs > smooth + _SIGMAS / np.sqrt(n_symbols), logs, smooth)
    return np.asarray(filled)
