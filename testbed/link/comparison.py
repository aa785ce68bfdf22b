"""Equalised symbols against those that were sent, before any decoding."""

import math

import numpy as np

from drivers.base.arrays import Bits, Complex, Real
from testbed.link.traces import power_by_subcarrier
from testbed.phy.payload import symbols_of
from testbed.phy.settings import FrameSettings

_EXTREME_DB = 200  # Keeps a dark or a noiseless link's figures finite.


class Comparison:
    """Running sums over frames. A figure is ``None``, or empty, until there is one."""

    def __init__(self, frame: FrameSettings) -> None:
        self._frame = frame
        self._is_bpsk = frame.constellation.bits_per_symbol == 1
        self._n_frames = self._symbol_errors = 0
        self._bit_errors = np.zeros(frame.n_leds, dtype=np.int64)
        self._sent_energy, self._error_energy, self._error_along = np.zeros((3, frame.n_leds))
        self._subcarrier_noise = np.zeros((frame.n_leds, frame.n_delay // 2 + 1))

    def add(self, symbols: Complex, sent_bits: Bits) -> tuple[int, float]:
        """Returns the frame's wrong bits, and its SNR in dB."""
        frame = self._frame
        wrong = frame.constellation.demodulate(symbols) != sent_bits
        sent = symbols_of(sent_bits, frame)
        errors = (symbols - sent).real if self._is_bpsk else symbols - sent
        doubling = 2 if self._is_bpsk else 1

        self._n_frames += 1
        self._bit_errors += wrong.reshape(frame.n_leds, -1).sum(axis=1)
        self._symbol_errors += int(wrong.reshape(sent.size, -1).any(axis=1).sum())
        self._sent_energy += np.sum(np.abs(sent) ** 2, axis=1)
        self._error_energy += np.sum(np.abs(errors) ** 2, axis=1)
        self._error_along += np.sum((errors * sent.conj()).real, axis=1)
        self._subcarrier_noise += doubling * power_by_subcarrier(errors, frame.n_delay)
        return int(wrong.sum()), -decibels(doubling * float(np.mean(np.abs(errors) ** 2)))

    @property
    def bit_errors(self) -> int:
        return int(self._bit_errors.sum())

    @property
    def ber(self) -> float | None:
        return self.bit_errors / self._n_bits if self._n_frames else None

    @property
    def ser(self) -> float | None:
        n_symbols = self._n_bits // self._frame.constellation.bits_per_symbol
        return self._symbol_errors / n_symbols if n_symbols else None

    @property
    def ber_per_led(self) -> tuple[float, ...]:
        if not self._n_frames:
            return ()
        return tuple((self._bit_errors * self._frame.n_leds / self._n_bits).tolist())

    @property
    def snr_db(self) -> float | None:
        return -decibels(float(self._noise_shares().mean())) if self._n_frames else None

    @property
    def snr_db_per_led(self) -> tuple[float, ...]:
        if not self._n_frames:
            return ()
        return tuple(-decibels(share) for share in self._noise_shares().tolist())

    @property
    def subcarrier_noise(self) -> Real | None:
        return self._subcarrier_noise / self._n_frames if self._n_frames else None

    @property
    def _n_bits(self) -> int:
        return self._n_frames * self._frame.bits_per_frame

    def _noise_shares(self) -> Real:
        """Each LED's error power over its symbol power.

        Shrinking noisy symbols lowers their error but mends no bit, so it earns nothing here.
        BPSK's error counts on the real axis alone, doubled: crosstalk and echoes all fall on that
        axis, so the quieter one would flatter the link.
        """
        plain = self._error_energy / self._sent_energy
        shortfall = self._error_along / self._sent_energy
        rescaled = (plain - shortfall**2) / np.maximum((1 + shortfall) ** 2, 1e-20)
        shares: Real = np.maximum(plain, rescaled) * (2 if self._is_bpsk else 1)
        return shares


def decibels(ratio: float) -> float:
    return min(max(10 * math.log10(max(ratio, 1e-300)), -_EXTREME_DB), _EXTREME_DB)
