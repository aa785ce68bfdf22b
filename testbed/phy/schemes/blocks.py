"""What schemes share that send N blocks of M chips, each behind a cyclic prefix.

Blocks are ``(..., channel, chip, block)``, without their prefixes: the paper's X and R. A channel's
response is ``(frame, block, subcarrier, photodiode, led)``, from 0 Hz to half the chip rate, with
one block if it stands still.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from drivers.base.arrays import TINY, Complex, Integers, Real, RealOrComplex
from testbed.phy.constellations import MODULATIONS, Constellation
from testbed.phy.estimation.contract import (
    Estimator,
    Observation,
    SoftSymbols,
    run_estimator,
    takes_batches,
)
from testbed.phy.estimation.models import ChannelModel, CirculantModel
from testbed.phy.schemes.contract import Detection, Modem, check_room, data_columns
from testbed.phy.schemes.lmmse import LEAST_NOISE
from testbed.phy.sequences import fixed_bits
from testbed.phy.settings import FrameSettings, ReceiverSettings
from testbed.phy.small_matrices import small_product


class BlockScheme(Modem):
    """A scheme on the paper's grid, whose pilots leave a part of each frame free of data.

    Attributes:
        n_data: K1. An LED's frame has room for M times so many symbols.
        n_rows: How many of an LED's symbols an offset of whole blocks moves alike.
    """

    n_rows = 1

    def __init__(self, frame: FrameSettings) -> None:
        super().__init__(frame)
        for name in frame.modulation.split("/"):
            if (named := Constellation.named(name)).is_real:
                raise ValueError(
                    f'frame.modulation = "{name}" is for frame.scheme = "pam". Here '
                    f"{MODULATIONS[2 * named.bits_per_symbol - 1]} gives the same rate, and pam "
                    "takes that name too."
                )
        if frame.n_doppler % 2:
            raise ValueError(
                f"frame.n_doppler = {frame.n_doppler} is odd, and a real signal needs an even "
                f"number. Use {frame.n_doppler + 1}."
            )
        self.n_data = self._data_columns()
        check_room(frame, self.n_data)
        if frame.prefix_chips > frame.n_delay:
            raise ValueError(
                f"frame.prefix_chips = {frame.prefix_chips} is longer than the block that it "
                f"copies. Lower it, or raise frame.n_delay (now {frame.n_delay})."
            )
        self.payload_chips = frame.n_doppler * (frame.prefix_chips + frame.n_delay)

    @property
    def has_interference(self) -> bool:
        """Whether a symbol meets others, so that a guess at those can help it."""
        return self.is_spread or self.frame.n_leds > 1

    def _data_columns(self) -> int:
        return data_columns(self.frame)

    @abstractmethod
    def to_blocks(self, symbols: Complex) -> Real:
        """Real blocks, pilots included, from ``(..., led, symbol)`` of unit power."""

    @abstractmethod
    def demodulator(
        self, receiver: ReceiverSettings, options: Mapping[str, Any]
    ) -> "BlockDemodulator":
        """``options`` are the estimator's."""

    def doppler_bins(self, receiver: ReceiverSettings) -> Real:
        return np.zeros(receiver.n_doppler_points)

    def modulate(self, symbols: Complex) -> Real:
        chips = add_prefixes(self.to_blocks(symbols), self.frame.prefix_chips)
        return chips / math.sqrt(self.chip_power)

    @property
    def bit_grid(self) -> tuple[int, int, int]:
        n_rows = self.frame.n_leds * self.frame.n_delay
        return n_rows, self.n_data, self.constellation.bits_per_symbol


def qpsk_pilots(n_leds: int, n_pilots: int) -> Complex:
    """``(led, pilot)`` of unit power, different for each LED."""
    bits = np.concatenate([fixed_bits(f"pilots {led}", 2 * n_pilots) for led in range(n_leds)])
    return Constellation.named("qpsk").modulate(bits).reshape(n_leds, -1)


def add_prefixes(blocks: Real, prefix_chips: int) -> Real:
    """``(..., chip, block)`` as ``(..., chip)``, each block behind a copy of its end.

    >>> add_prefixes(np.array([[1, 4], [2, 5], [3, 6]]), 1)
    array([3, 1, 2, 3, 6, 4, 5, 6])
    """
    ends = blocks[..., blocks.shape[-2] - prefix_chips :, :]
    return np.concatenate([ends, blocks], axis=-2).swapaxes(-1, -2).reshape(*blocks.shape[:-2], -1)


def drop_prefixes(payloads: Real, frame: FrameSettings) -> Real:
    """The inverse of ``add_prefixes``, as a view that can be written to."""
    prefixed = payloads.reshape(*payloads.shape[:-1], frame.n_doppler, -1)
    return prefixed[..., frame.prefix_chips :].swapaxes(-1, -2)


class BlockDemodulator(ABC):
    """Estimation and detection on blocks, and the null space that the other steps work in.

    The null space is the part of a frame that no data and no pilots can reach through any still
    channel within the estimator's taps. It holds noise and impairments alone, and it needs no
    decisions.

    Attributes:
        pilot_blocks: How many blocks hold nothing but pilots, if no other holds any. The null space
            then shows neither the data's distortion, nor what happens between those blocks.
    """

    model: ChannelModel
    pilot_blocks: int | None = None

    def __init__(
        self, scheme: BlockScheme, receiver: ReceiverSettings, options: Mapping[str, Any]
    ) -> None:
        self.scheme, self.frame = scheme, scheme.frame
        self.receiver, self.options = receiver, options

    @property
    def chip_power(self) -> float:
        return self.scheme.chip_power

    @abstractmethod
    def null_space(self, blocks: Real) -> Real:
        """``(..., chip, block)`` as ``(..., value)`` there. It is linear, and keeps energy."""

    @abstractmethod
    def null_space_of(self, parts: Real, blocks: Integers) -> Real:
        """The same for frames that are 0 but for ``parts``, in a run of ``(frame, block)``."""

    def by_frequency(self, values: Real) -> Real:
        """Those of the null space, turned so that neighbours lie at nearly one frequency."""
        return values

    @abstractmethod
    def project(self, blocks: Real, offset_weight: float = 1.0) -> Real:
        """The orthogonal projection onto the pilots' part of it, where white noise stays white.

        Args:
            offset_weight: Below 1, offsets of whole blocks count so much less.
        """

    @property
    @abstractmethod
    def null_dimensions(self) -> int:
        """How many independent values it holds, for one frame and photodiode."""

    @cached_property
    def offset_span(self) -> Real:
        """Orthonormal rows: where offsets that are constant within each block fall in it."""
        offsets = np.eye(self.frame.n_doppler)[:, None]
        shape = (self.frame.n_delay, self.frame.n_doppler)
        values = [self.null_space(np.broadcast_to(offset, shape)) for offset in offsets]
        return orthonormal_columns(np.transpose(values)).T

    @abstractmethod
    def observe(self, blocks: RealOrComplex, noise_variance: Real) -> Observation:
        """One frame or a batch, as an estimator takes it."""

    def in_order(self, symbols: SoftSymbols) -> SoftSymbols:
        """An estimator's symbols for these blocks, as ``(..., led, symbol)``."""
        by_led = (*symbols.values.shape[:-2], -1)
        return SoftSymbols(symbols.values.reshape(by_led), symbols.variances.reshape(by_led))

    @abstractmethod
    def detect(
        self, response: Complex, innovation: Real, noise_variance: Real, prior: SoftSymbols
    ) -> SoftSymbols:
        """Unbiased LMMSE about a prior. A symbol's own prior has no part in its result.

        Args:
            innovation: The received blocks, less what the pilots and the prior's means would give.
            noise_variance: ``(frame, photodiode)``.
        """

    def channel(self, gains: Complex) -> "CirculantChannel":
        """That of ``(frame, photodiode, led, tap, Doppler point)``."""
        return CirculantChannel(self, gains)

    def peak_gain(self, response: Complex) -> Real:
        """For each frame, how much more than one symbol the worst pattern of symbols is heard."""
        if not self.scheme.is_spread:
            return np.ones(len(response))
        energies = np.sum(np.abs(response) ** 2, axis=-2, keepdims=True).mean((1, 2), keepdims=True)
        unit = response / np.sqrt(energies + np.float64(TINY))
        gram = small_product(unit.conj().swapaxes(-1, -2), unit)
        eigenvalues = gram[..., 0].real if self.frame.n_leds == 1 else np.linalg.eigvalsh(gram)
        return np.asarray(eigenvalues[..., -1].max(axis=2).mean(axis=1))

    def subcarrier_noise(self, response: Complex, error: Real) -> Real | None:
        """``Detection.subcarrier_noise`` of each frame, from blocks that hold their noise."""
        return None

    def noise_variance(self, blocks: Real) -> Real:
        """Of a chip in each of ``(..., chip, block)``."""
        power = power_of(blocks)
        least = LEAST_NOISE * np.where(power > 0, power, 1) / self.chip_power
        floored: Real = np.maximum(self._null_power(self.null_space(blocks)), least)
        return floored

    def _null_power(self, values: Real) -> Real:
        power: Real = np.sum(values**2, axis=-1) / self.null_dimensions
        return power

    def demodulate(self, payloads: Real, estimator: Estimator) -> list[Detection]:
        """The paper's receiver, on ``(frame, photodiode, chip)`` whose first path has delay 0."""
        blocks = drop_prefixes(payloads, self.frame)
        return self.with_spectra(self.estimate_each(blocks, estimator)[0], blocks)

    def with_spectra(
        self, found: list[Detection], error: Real, response: Complex | None = None
    ) -> list[Detection]:
        """Add the noise by subcarrier, as it passes ``response`` or else each frame's own gains."""
        if response is None:
            response = self.channel(np.array([each.gains for each in found])).response
        noises = self.subcarrier_noise(response, error)
        if noises is None:
            return found
        return [replace(f, subcarrier_noise=noise) for f, noise in zip(found, noises, strict=True)]

    def estimate_each(self, blocks: Real, estimator: Estimator) -> tuple[list[Detection], bool]:
        """``estimate`` for each of a batch's frames, all at once if the estimator can."""
        if not (takes_batches(estimator) and isinstance(self.model, CirculantModel)):
            found, is_own = zip(*(self.estimate(own, estimator) for own in blocks), strict=True)
            return list(found), any(is_own)
        every, has_detected = self.estimate(blocks, estimator)
        return [
            Detection(
                symbols=every.symbols[row],
                gains=every.gains[row],
                first_gains=every.gains[row],
                signal_power=every.signal_power[row],
                noise_variance=every.noise_variance[row],
                convergence=tuple(steps[~np.isnan(steps)].tolist()),
            )
            for row, steps in enumerate(np.transpose(every.convergence))
        ], has_detected

    def estimate(
        self, blocks: RealOrComplex, estimator: Estimator, noise_variance: float | None = None
    ) -> tuple[Detection, bool]:
        """One frame through the estimator, and whether that detected the symbols itself."""
        power = power_of(blocks)
        observation, level, noise = self.levelled(blocks, noise_variance)
        estimate, symbols = run_estimator(estimator, observation)
        symbols, power_of_data = self.in_order(symbols), observation.data_power
        gains = self._on_doppler_grid(estimate.gains * level[..., None, None, None])
        detection = Detection(
            symbols=SoftSymbols(
                symbols.values * power_of_data**-0.5, symbols.variances / power_of_data
            ),
            gains=gains,
            first_gains=gains,
            signal_power=np.maximum(power - noise, 0),
            noise_variance=noise,
            convergence=estimate.convergence,
        )
        return detection, estimate.symbols is not None

    def levelled(
        self, blocks: RealOrComplex, noise_variance: float | None = None
    ) -> tuple[Observation, Real, Real]:
        """What the estimator is given, and each photodiode's level and noise before that.

        Real blocks may leave their noise to be learnt. They are then scaled for the estimator, so
        that each photodiode's squared gains add up to about 1.
        """
        if noise_variance is None:
            power = power_of(blocks)
            level = np.sqrt(np.where(power > 0, power, 1) / self.chip_power)
            noise = self.noise_variance(blocks)
        else:
            level, noise = np.ones(len(blocks)), np.full(len(blocks), noise_variance)
        return self.observe(blocks * (1 / level[..., None, None]), noise / level**2), level, noise

    def _on_doppler_grid(self, gains: Complex) -> Complex:
        return gains


class CirculantChannel:
    """A batch of frames' still channels. The prefix makes each one gain for each subcarrier."""

    def __init__(self, demodulator: BlockDemodulator, gains: Complex) -> None:
        self._demodulator, self._gains = demodulator, gains
        taps = np.moveaxis(gains.sum(axis=-1).real, -1, 1)  # Light is real, so the rest is error.
        self.response = fft.rfft(taps, demodulator.frame.n_delay, axis=1)[:, None]

    def __getitem__(self, frames: list[int]) -> "CirculantChannel":
        return self._demodulator.channel(self._gains[frames])

    def through(self, sent: Real) -> Real:
        """What the photodiodes would make of the LEDs' blocks. One frame's serves for many."""
        spectra = fft.rfft(sent, axis=-2)
        spectra = by_subcarrier(self.response.astype(spectra.dtype, copy=False), spectra)
        received: Real = fft.irfft(spectra, sent.shape[-2], axis=-2)
        return received

    def detect(self, innovation: Real, noise_variance: Real, prior: SoftSymbols) -> SoftSymbols:
        return self._demodulator.detect(self.response, innovation, noise_variance, prior)


def power_of(blocks: RealOrComplex) -> Real:
    """The variance of each of ``(..., chip, block)``, in a third of ``np.var``'s time."""
    chips = blocks.reshape(*blocks.shape[:-2], 1, -1)
    chips = chips - chips.mean(axis=-1, keepdims=True)
    power: Real = (chips @ chips.conj().swapaxes(-1, -2))[..., 0, 0].real / chips.shape[-1]
    return power


def by_subcarrier(matrices: Complex, spectra: Complex) -> Complex:
    """``(frame, block, subcarrier, out, in)`` times ``(frame, in, subcarrier, block)``."""
    if matrices.shape[1] == 1:
        product: Complex = small_product(matrices[:, 0], spectra.swapaxes(1, 2)).swapaxes(1, 2)
        return product
    return np.asarray(np.einsum("fbkoi,fikb->fokb", matrices, spectra))


def orthonormal_columns(matrix: Complex) -> Complex:
    """A basis of the span of a matrix's columns."""
    vectors, strengths, _ = np.linalg.svd(matrix, full_matrices=False)
    basis: Complex = vectors[:, strengths > 1e-9 * strengths[0]]
    return basis
