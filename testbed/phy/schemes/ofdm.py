"""DCO-OFDM with scattered pilots, at the bandwidth, power and rate of DCO-OTFS.

A cell is one subcarrier of one block. Subcarrier 0 is DC, as in a real FFT, and stays empty.

Of P pilots on K subcarriers, number k + 1 has ``c = ceil((k + 1) P / K) - ceil(k P / K)``, and the
j-th is in block ``floor((j + (987 k mod 1597) / 1597) N / c)``. Data and pilots fill their cells by
subcarrier and then by block. A data symbol has OTFS's energy, and so have all pilots together.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from drivers.base.arrays import Complex, Integers, Real
from testbed.phy.constellations import Constellation, LoadedConstellation
from testbed.phy.schemes.blocks import BlockScheme, qpsk_pilots
from testbed.phy.schemes.contract import SymbolGroups
from testbed.phy.schemes.ofdm_demodulator import OfdmDemodulator
from testbed.phy.settings import FrameSettings, ReceiverSettings, Rows, table_rows

_FEWEST_CHIPS = 8  # Three subcarriers.
_PILOTS_A_TAP = 2  # The fit then takes a quarter of their values, and the rest show the noise.
_FEWEST_PILOTS = 32  # They show the noise to about 1 dB.
_LOW_PART, _LOW_SPACING = 48, 4  # In that part of the band, one cell in so many is a pilot.
_MEASURE_AGAIN = "Measure the table again with `vlc-testbed loading`, or remove it."
_GOLDEN_STEP, _TURN = 987, 1597  # Fibonacci numbers: an even scatter, without any rounding.


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells, by subcarrier and then by block."""

    subcarriers: Integers
    blocks: Integers

    def of(self, spectra: Complex) -> Complex:
        """``(..., subcarrier, block)`` as ``(..., cell)``."""
        return spectra[..., self.subcarriers, self.blocks]

    @cached_property
    def turns(self) -> Integers:
        """Each cell's place among those of its subcarrier."""
        return np.arange(len(self.blocks)) - np.searchsorted(self.subcarriers, self.subcarriers)


class Ofdm(BlockScheme):
    """DCO-OFDM. It has as many symbols as OTFS, if that leaves K2 pilots on each subcarrier.

    With ``frame.pilot_spacing`` it has fewer pilots instead, and data in all other cells.

    Attributes:
        is_adjustable: It follows a loading table and ``frame.pilot_spacing``.
        pilot_counts, cell_counts: For each subcarrier above DC, its pilots and its room for data.
        bit_counts: ``(led, subcarrier above DC)``: the bits of a symbol.
        is_used: For each subcarrier, whether any LED has data on it. All then have symbols there.
        data_power: The mean over the data cells, those that loading leaves empty included.
    """

    name = "OFDM"
    is_adjustable = True

    def __init__(self, frame: FrameSettings, options: Mapping[str, Any] | None = None) -> None:
        self.n_subcarriers = (frame.n_delay - 1) // 2
        self._bits = table_rows(frame.subcarrier_bits) if self.is_adjustable else ()
        self._powers_db = table_rows(frame.subcarrier_power_db) if self.is_adjustable else ()
        self.is_loaded = bool(self._bits)
        self._spacing = frame.pilot_spacing if self.is_adjustable else None
        self._check(frame)
        super().__init__(frame)
        self.pilot_counts, self.cell_counts = self._cell_counts()
        plain = self.led_bits * (self.cell_counts > 0)
        self.bit_counts: Integers = np.broadcast_to(self._bits or plain, plain.shape)
        self.is_used = np.asarray(self.bit_counts.any(axis=0))
        self.n_symbols = int(self.cell_counts[self.is_used].sum())
        self.data_power = 0.5 - frame.pilot_power
        energy = self.cell_counts.sum() * self.data_power + self.pilot_energy
        self.chip_power = float(2 * energy / (frame.n_delay * frame.n_doppler))

    def _data_columns(self) -> int:
        frame, n_cells = self.frame, self.n_subcarriers * self.frame.n_doppler
        if self._spacing:
            return (n_cells - n_cells // self._spacing) // frame.n_delay
        most = (n_cells - self.n_subcarriers * frame.n_pilots) // frame.n_delay
        return min(super()._data_columns(), most)

    def _cell_counts(self) -> tuple[Integers, Integers]:
        """Of pilots and of data, on each subcarrier above DC."""
        frame, n_cells = self.frame, self.n_subcarriers * self.frame.n_doppler
        if self._spacing:
            pilot_counts = self._sparse_counts(n_cells // self._spacing)
        else:
            pilot_counts = evenly(n_cells - frame.n_delay * self.n_data, self.n_subcarriers)
        return pilot_counts, frame.n_doppler - pilot_counts

    def _sparse_counts(self, n_pilots: int) -> Integers:
        """Hum and AC coupling show only in the lowest subcarriers' pilots, so those get more."""
        n_low = -(-self.n_subcarriers // _LOW_PART)
        dense = min(n_low * self.frame.n_doppler // _LOW_SPACING, n_pilots // 2)
        low = max(dense, n_pilots * n_low // self.n_subcarriers)
        return np.append(evenly(low, n_low), evenly(n_pilots - low, self.n_subcarriers - n_low))

    def _check(self, frame: FrameSettings) -> None:
        if frame.n_delay < _FEWEST_CHIPS:
            raise ValueError(
                f"frame.n_delay = {frame.n_delay} leaves {self.name} too few subcarriers. "
                f"Use {_FEWEST_CHIPS} or more."
            )
        if frame.tx_window != "rectangular":
            raise ValueError(
                f"A window would make {self.name}'s subcarriers leak into one another. "
                'Set frame.tx_window = "rectangular", or frame.scheme = "otfs".'
            )
        for key, rows in ("subcarrier_bits", self._bits), ("subcarrier_power_db", self._powers_db):
            if odd := [len(row) for row in rows if len(row) != self.n_subcarriers]:
                raise ValueError(
                    f"frame.{key} lists {odd[0]} value(s), but frame.n_delay = {frame.n_delay} "
                    f"gives {self.n_subcarriers} subcarriers. {_MEASURE_AGAIN}"
                )
            if len(rows) not in (0, 1, frame.n_leds):
                raise ValueError(
                    f"frame.{key} holds {len(rows)} lists, but frame.n_leds = {frame.n_leds}. "
                    f"{_MEASURE_AGAIN}"
                )
        if (self._bits or self._powers_db) and not any(map(any, self._bits)):
            raise ValueError(
                "The loading table carries no bits. Give frame.subcarrier_bits, with at least one "
                "value above 0."
            )
        if dark := [led for led, row in enumerate(self._bits, 1) if not any(row)]:
            raise ValueError(
                f"frame.subcarrier_bits gives LED {dark[0]} no bits. Give it some, or lower "
                "frame.n_leds."
            )

    @property
    def pilot_energy(self) -> float:
        """That of all of one LED's pilots in a frame."""
        return self.n_pilot_symbols * self.frame.pilot_power

    @property
    def n_pilot_symbols(self) -> int:
        return int(self.pilot_counts.sum()) if self._spacing else super().n_pilot_symbols

    def check_taps(self, n_taps: int) -> None:
        needed = max(_PILOTS_A_TAP * self.frame.n_leds * n_taps, _FEWEST_PILOTS)
        if self._spacing and self.n_pilot_symbols < needed:
            widest = self.n_subcarriers * self.frame.n_doppler // needed
            cure = f"Use {widest} or less, or raise" if widest >= 2 else "Raise"
            raise ValueError(
                f"frame.pilot_spacing = {self._spacing} leaves {self.n_pilot_symbols} pilot(s), "
                f"and {n_taps} tap(s) from {self.frame.n_leds} LED(s) need {needed}. "
                f"{cure} frame.n_delay or frame.n_doppler."
            )

    @property
    def title(self) -> str:
        return f"{'loaded' if self._bits else self.modulation} {self.name}"

    @property
    def fingerprint(self) -> str:
        tables = (_once_if_alike(rows) for rows in (self._bits, self._powers_db))
        values = (value for rows in tables for row in rows for value in row)
        spacing = f" spacing {self._spacing}" if self._spacing else ""
        return "".join(f" {value + 0.0:.3f}" for value in values) + spacing

    @cached_property
    def groups(self) -> SymbolGroups:
        used = np.flatnonzero(self.is_used)
        return SymbolGroups(self.cell_counts[used], self.bit_counts[:, used], used + 1)

    @cached_property
    def constellation(self) -> Constellation:
        if not (self._bits or self.is_mixed):
            return self.nominal
        return LoadedConstellation(self.nominal, self.groups.bit_counts)

    @property
    def gross_bits_per_chip(self) -> float:
        return int(self.bit_counts.sum()) / self.frame.n_delay

    @property
    def bit_grid(self) -> tuple[int, int, int]:
        return (1, self.n_bits, 1) if self._bits or self._spacing else super().bit_grid

    @cached_property
    def is_pilot(self) -> NDArray[np.bool_]:
        """``(subcarrier above DC, block)``: all that the data leave, spread evenly over both."""
        n_blocks, counts = self.frame.n_doppler, self.pilot_counts
        rows, turns = np.nonzero(np.arange(n_blocks) < counts[:, None])
        ranks = np.cumsum(counts > 0)[rows] - 1 if self._spacing else rows
        places = turns * _TURN + ranks * _GOLDEN_STEP % _TURN
        cells = np.zeros((self.n_subcarriers, n_blocks), bool)
        cells[rows, places * n_blocks // (counts[rows] * _TURN)] = True
        return cells

    @cached_property
    def pilot_cells(self) -> Cells:
        rows, blocks = np.nonzero(self.is_pilot)
        return Cells(rows + 1, blocks)

    @cached_property
    def data_cells(self) -> Cells:
        rows, blocks = np.nonzero(~self.is_pilot & self.is_used[:, None])
        return Cells(rows + 1, blocks)

    @cached_property
    def pilots(self) -> Complex:
        """``(led, cell)``. All LEDs use the same cells."""
        n_pilots = len(self.pilot_cells.blocks)
        return qpsk_pilots(self.frame.n_leds, n_pilots) * math.sqrt(self.pilot_energy / n_pilots)

    @cached_property
    def powers(self) -> Real:
        """``(led, subcarrier above DC)``: a symbol's power over ``data_power``, or 0 without bits.

        Each LED's mean over ``cell_counts`` is 1.
        """
        powers = 10 ** (np.array(self._powers_db or 0) / 10) * (self.bit_counts > 0)
        return np.asarray(powers * self.cell_counts.sum() / (powers @ self.cell_counts)[:, None])

    @cached_property
    def amplitudes(self) -> Real:
        """``(led, data cell)``."""
        powers = self.powers[:, self.data_cells.subcarriers - 1]
        return np.asarray(np.sqrt(powers) * math.sqrt(self.data_power))

    def to_blocks(self, symbols: Complex) -> Real:
        """``x[m] = sum(X[k] exp(2j pi k m / M)) / sqrt(M)``, with ``X[M - k]`` the conjugate."""
        data, pilots = self.data_cells, self.pilot_cells
        shape = (*symbols.shape[:-1], self.frame.n_delay // 2 + 1, self.frame.n_doppler)
        spectra = np.zeros(shape, complex)
        spectra[..., data.subcarriers, data.blocks] = symbols * self.amplitudes
        spectra[..., pilots.subcarriers, pilots.blocks] = self.pilots
        blocks: Real = fft.irfft(spectra, self.frame.n_delay, axis=-2, norm="ortho")
        return blocks

    def demodulator(
        self, receiver: ReceiverSettings, options: Mapping[str, Any]
    ) -> OfdmDemodulator:
        return OfdmDemodulator(self, receiver, options)

    def cautions(self, receiver: ReceiverSettings) -> list[str]:
        idle = (
            f"receiver.doppler_span does not apply to {self.name}. A change of the paths that "
            "repeats in every block counts as noise."
        )
        return [idle] if receiver.doppler_span > 1 else []


def _once_if_alike(rows: Rows) -> Rows:
    return rows[:1] if len(set(rows)) == 1 else rows


def evenly(total: int, n_parts: int) -> Integers:
    """A total in whole parts that differ by 1 at most.

    >>> evenly(7, 3)
    array([3, 2, 2])
    """
    return np.diff(-(-np.arange(n_parts + 1) * total // n_parts))
