"""DFT-spread DCO-OFDM: a DFT over each block's symbols gives it a single carrier's low peaks.

Pilots between the data would undo that, so they have blocks of their own, as in LTE's uplink.
Each is a Zadoff-Chu sequence, which is flat both in frequency and in time.

Of N blocks, ``round(M K1 / K)`` hold data, and the other P lie at ``round(j (N - 1) / (P - 1))``.
On subcarrier k + 1 of pilot block j, LED l of L sends the phase
``-2 pi (k (k + K mod 2) / 2K + j^2 / 2P + l (k / L + j / P))``. Pilots do not meet the data's
clipping, so ``input_snr_db`` leaves that out.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Complex, Integers, Real, RealOrComplex
from testbed.phy.estimation.contract import Observation, SoftSymbols
from testbed.phy.estimation.models import SpreadModel, despread, spread
from testbed.phy.schemes.blocks import BlockDemodulator, by_subcarrier
from testbed.phy.schemes.contract import SymbolGroups
from testbed.phy.schemes.lmmse import GAIN_LIMITS, lmmse_filters
from testbed.phy.schemes.ofdm import Ofdm
from testbed.phy.schemes.ofdm_demodulator import OfdmDemodulator, spectra_of
from testbed.phy.settings import ReceiverSettings


class DftSOfdm(Ofdm):
    """DFT-s-OFDM, with whole blocks of data: as near to OTFS's count of symbols as those come."""

    name = "DFT-s-OFDM"
    is_adjustable = False

    def _cell_counts(self) -> tuple[Integers, Integers]:
        n_blocks = round(self.frame.n_delay * self.n_data / self.n_subcarriers)
        cell_counts = np.full(self.n_subcarriers, n_blocks)
        return self.frame.n_doppler - cell_counts, cell_counts

    @cached_property
    def groups(self) -> SymbolGroups:
        return SymbolGroups(np.array([self.n_symbols]), self.bit_counts[:, :1])

    @property
    def bit_grid(self) -> tuple[int, int, int]:
        n_rows, n_blocks = self.frame.n_leds * self.n_subcarriers, int(self.cell_counts[0])
        return n_rows, n_blocks, self.constellation.bits_per_symbol

    @cached_property
    def is_pilot(self) -> NDArray[np.bool_]:
        n_blocks, count = self.frame.n_doppler, int(self.pilot_counts[0])
        places = np.linspace(0, n_blocks - 1, count).round()  # No block lies beyond them.
        return np.tile(np.isin(np.arange(n_blocks), places), (self.n_subcarriers, 1))

    @cached_property
    def pilots(self) -> Complex:
        """The LEDs' differ in their delay within a block, and in their phases over the blocks."""
        length, n_blocks, n_leds = self.n_subcarriers, self.pilot_counts[0], self.frame.n_leds
        led, row, block = np.ogrid[:n_leds, :length, :n_blocks]
        chirp = row * (row + length % 2) / (2 * length) + block**2 / (2 * n_blocks)
        turns = chirp + led * (row / n_leds + block / n_blocks)
        amplitude = math.sqrt(self.pilot_energy / (length * n_blocks))
        return np.asarray(amplitude * np.exp(-2j * np.pi * turns).reshape(n_leds, -1))

    def in_blocks(self, symbols: Complex) -> Complex:
        """``(..., symbol)`` as ``(..., place, data block)``."""
        return symbols.reshape(*symbols.shape[:-1], self.n_subcarriers, -1)

    def to_blocks(self, symbols: Complex) -> Real:
        return super().to_blocks(spread(self.in_blocks(symbols)).reshape(symbols.shape))

    def demodulator(
        self, receiver: ReceiverSettings, options: Mapping[str, Any]
    ) -> "DftSDemodulator":
        return DftSDemodulator(self, receiver, options)


class DftSDemodulator(OfdmDemodulator):
    """MMSE on each subcarrier, and then the inverse DFT. Estimators see the frame despread."""

    model_type = SpreadModel
    _scheme: DftSOfdm

    def __init__(
        self, scheme: DftSOfdm, receiver: ReceiverSettings, options: Mapping[str, Any]
    ) -> None:
        super().__init__(scheme, receiver, options)
        self.pilot_blocks = int(scheme.pilot_counts[0])

    def observe(self, blocks: RealOrComplex, noise_variance: Real) -> Observation:
        seen = super().observe(blocks, noise_variance)
        return replace(
            seen,
            pilots=despread(seen.pilots),
            rx_pilots=despread(seen.rx_pilots),
            rx_data=despread(seen.rx_data),
            constellation=self._scheme.constellation,
        )

    def in_order(self, symbols: SoftSymbols) -> SoftSymbols:
        return BlockDemodulator.in_order(self, symbols)

    def detect(
        self, response: Complex, innovation: Real, noise_variance: Real, prior: SoftSymbols
    ) -> SoftSymbols:
        """A symbol meets the mean gain of its block's subcarriers."""
        scheme, priors = self._scheme, prior.variances.mean(axis=-1)[:, None, None]
        noise = self._noise_spectrum(innovation, noise_variance)[:, None]
        filters, errors = lmmse_filters(response * math.sqrt(scheme.data_power), noise, priors)
        gains, losses = priors / (priors + errors), errors / (priors + errors)
        spectra = by_subcarrier(filters * gains[..., None], spectra_of(innovation))
        steps = despread(scheme.in_blocks(scheme.data_cells.of(spectra)))
        by_cell = scheme.data_cells.of(np.broadcast_to(losses.swapaxes(1, 3), spectra.shape))
        loss = scheme.in_blocks(by_cell).mean(axis=-2, keepdims=True)
        gain = np.clip(1 - loss, *GAIN_LIMITS)
        variances = np.broadcast_to(priors.swapaxes(1, 3) * loss / gain, steps.shape)
        shape = prior.values.shape
        return SoftSymbols(prior.values + (steps / gain).reshape(shape), variances.reshape(shape))

    def subcarrier_noise(self, response: Complex, error: Real) -> Real:
        """What a symbol would meet if it lay on one subcarrier, as in OFDM."""
        noise = self._noise_spectrum(error, self.noise_variance(error))[:, None]
        heard = response * math.sqrt(self._scheme.data_power)
        errors = lmmse_filters(heard, noise, np.ones(self.frame.n_leds))[1]
        return np.asarray(errors.mean(axis=1).swapaxes(1, 2))
