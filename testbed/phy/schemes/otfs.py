"""DCO-OTFS with affine-precoded superimposed pilots (AP-STS), as in section II of the paper."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from drivers.base.arrays import TINY, Complex, Integers, Real, RealOrComplex
from testbed.phy.estimation.contract import Observation, SoftSymbols
from testbed.phy.estimation.doppler_model import EXACT_RAMPS, channel_model, doppler_grid
from testbed.phy.estimation.models import CirculantModel
from testbed.phy.schemes.blocks import (
    BlockDemodulator,
    BlockScheme,
    CirculantChannel,
    by_subcarrier,
    orthonormal_columns,
    qpsk_pilots,
)
from testbed.phy.schemes.lmmse import GAIN_LIMITS, LEAST_NOISE, lmmse_filters
from testbed.phy.settings import FrameSettings, ReceiverSettings
from testbed.phy.windows import window_weights

_SMOOTHED_VALUES = 96  # The noise's spectrum is then good to 0.6 dB.
_BEYOND_CHANCE = 2.0
_STARVED = 0.05  # A row with so small a share of the window's peak is 26 dB below the best.


class Otfs(BlockScheme):
    """DCO-OTFS. Each symbol lies in one delay row of every block, and so meets the whole band."""

    def __init__(self, frame: FrameSettings, options: Mapping[str, Any] | None = None) -> None:
        super().__init__(frame)
        self.n_rows, self.n_symbols = frame.n_delay, frame.n_delay * self.n_data
        powers = self.n_data * (0.5 - frame.pilot_power) + frame.n_pilots * frame.pilot_power
        window = window_weights(frame.tx_window, frame.n_delay)
        self.chip_power = float(2 * powers / frame.n_doppler * np.mean(window**2))

    @property
    def title(self) -> str:
        return self.modulation

    @cached_property
    def grid(self) -> "OtfsGrid":
        return OtfsGrid.of(self.frame)

    @property
    def gross_bits_per_chip(self) -> float:
        return int(self.led_bits.sum()) / 2

    def to_blocks(self, symbols: Complex) -> Real:
        return self.grid.modulate(symbols)

    def sfft(self, blocks: Real) -> Complex:
        """Only a scheme on the delay-Doppler grid has one."""
        return self.grid.sfft(blocks)

    def demodulator(
        self, receiver: ReceiverSettings, options: Mapping[str, Any]
    ) -> "OtfsDemodulator":
        return OtfsDemodulator(self, receiver, options)

    def doppler_bins(self, receiver: ReceiverSettings) -> Real:
        return doppler_grid(receiver.doppler_span, receiver.n_doppler_points)

    def cautions(self, receiver: ReceiverSettings) -> list[str]:
        window = self.grid.tx_window
        starved = (
            "frame.tx_window nearly silences some delay rows. Their symbols cause most errors "
            "and pull the SNR far down. A flatter window, such as hamming, avoids that."
        )
        return [starved] if window.min() < _STARVED * window.max() else []


def chirp_unitary(size: int) -> Complex:
    """``U[k, j] = exp(i pi (k^2 - 2 k j) / size) / sqrt(size)``.

    The DFT spreads each symbol over all Doppler bins, and the chirp over all blocks.
    """
    row, column = np.ogrid[:size, :size]
    unitary: Complex = np.exp(1j * np.pi * (row * (row - 2 * column) % (2 * size)) / size)
    return unitary / math.sqrt(size)


@dataclass(frozen=True, kw_only=True, eq=False)
class OtfsGrid:
    """The delay-Doppler grid's precoders, pilots and windows, which both ends know.

    Attributes:
        unitary: U. Its first K1 columns are the data's precoder D, the rest the pilots' P.
        pilots: Sp, ``(led, delay, K2)``.
    """

    unitary: Complex
    pilots: Complex
    data_power: float
    tx_window: Real
    rx_window: Real

    @classmethod
    def of(cls, frame: FrameSettings) -> Self:
        pilots = qpsk_pilots(frame.n_leds, frame.n_delay * frame.n_pilots)
        pilots *= math.sqrt(frame.pilot_power)
        pilots.flags.writeable = False  # Estimators are handed this very array.
        return cls(
            unitary=chirp_unitary(frame.n_doppler // 2 - 1),
            pilots=pilots.reshape(frame.n_leds, frame.n_delay, frame.n_pilots),
            data_power=0.5 - frame.pilot_power,
            tx_window=window_weights(frame.tx_window, frame.n_delay),
            rx_window=window_weights(frame.rx_window, frame.n_delay),
        )

    @property
    def n_blocks(self) -> int:  # N
        return 2 * len(self.unitary) + 2

    @property
    def n_data(self) -> int:  # K1
        return len(self.unitary) - int(self.pilots.shape[-1])

    def modulate(self, symbols: Complex) -> Real:
        """``X = Ptx S F_N^H``: the ISFFT and the Heisenberg transform, whose M-point FFTs cancel.

        The independent bins of S are ``Sd D^H + Sp P^H``. A real inverse FFT supplies the Hermitian
        half; bins 0 and N/2 stay empty.
        """
        rows = np.ascontiguousarray(symbols, complex).reshape(-1, self.n_data).view(np.float64)
        to_blocks, pilots = self._from_symbols
        blocks: Real = (rows @ to_blocks).reshape(*symbols.shape[:-1], -1, self.n_blocks)
        blocks += pilots
        return blocks * self.tx_window[:, None] if np.any(self.tx_window != 1) else blocks

    @cached_property
    def _from_symbols(self) -> tuple[Real, Real]:
        """One matrix for a row's real and imaginary parts; and the pilots' blocks."""

        def blocks(bins: Complex) -> Real:
            padded = np.pad(bins, [(0, 0)] * (bins.ndim - 1) + [(1, 1)])
            return np.asarray(fft.irfft(padded, self.n_blocks, norm="ortho"))

        data, pilots = np.split(self.unitary.conj().T, [self.n_data])
        parts = np.stack([data, 1j * data], axis=1).reshape(2 * self.n_data, -1)
        return blocks(parts * math.sqrt(self.data_power)), blocks(self.pilots @ pilots)

    def sfft(self, blocks: RealOrComplex) -> Complex:
        """``Y = Prx R F_N``: the Wigner transform and the SFFT, whose M-point FFTs cancel."""
        return fft.fft(blocks * self.rx_window[:, None], norm="ortho")

    def separate(self, blocks: RealOrComplex) -> tuple[Complex, Complex]:
        """The SFFT's independent bins, times D and times P."""
        if np.iscomplexobj(blocks):
            columns = self.sfft(blocks)[..., 1 : self.n_blocks // 2] @ self.unitary
        else:
            parts = blocks.reshape(-1, self.n_blocks) @ self.to_columns
            columns = parts.view(complex).reshape(*blocks.shape[:-1], -1)
            if np.any(self.rx_window != 1):
                columns *= self.rx_window[:, None]
        return columns[..., : self.n_data], columns[..., self.n_data :]

    @cached_property
    def to_columns(self) -> Real:
        """``F_N U``, for real blocks: ``(block, real and imaginary part of each column)``."""
        bins = fft.fft(np.eye(self.n_blocks), norm="ortho")[:, 1 : self.n_blocks // 2]
        return np.asarray(bins @ self.unitary).view(np.float64)


class OtfsDemodulator(BlockDemodulator):
    """Separates pilots from data behind the SFFT, and detects the data by LMMSE.

    Its null space is the pilot columns less their best fit, and the two empty Doppler bins.
    """

    def __init__(
        self,
        scheme: Otfs,
        receiver: ReceiverSettings,
        options: Mapping[str, Any] | None = None,
        *,
        ramp_tolerance: float = EXACT_RAMPS,
    ) -> None:
        super().__init__(scheme, receiver, options or {})
        self.grid = scheme.grid
        self.model = channel_model(
            len(self.grid.pilots),
            receiver.taps_for(scheme.frame),
            doppler_bins=scheme.doppler_bins(receiver),
            n_blocks=self.grid.n_blocks,
            tx_window=self.grid.tx_window,
            ramp_tolerance=ramp_tolerance,
        )

    def observe(self, blocks: RealOrComplex, noise_variance: Real) -> Observation:
        rx_data, rx_pilots = self.grid.separate(blocks)
        window = self.grid.rx_window[:, None]  # Dividing by it is the paper's R^-1/2.
        return Observation(
            pilots=self.grid.pilots,
            rx_pilots=rx_pilots * (1 / window),
            rx_data=rx_data * (1 / window),
            noise_variance=noise_variance,
            data_power=self.grid.data_power,
            constellation=self.frame.constellation,
            model=self.model,
            max_iterations=self.receiver.max_iterations,
            tolerance=self.receiver.tolerance,
            options=self.options,
        )

    def channel(self, gains: Complex) -> CirculantChannel:
        is_circulant = isinstance(self.model, CirculantModel)
        return super().channel(gains) if is_circulant else _DopplerChannel(self, gains)

    def detect(
        self, response: Complex, innovation: Real, noise_variance: Real, prior: SoftSymbols
    ) -> SoftSymbols:
        """Each subcarrier of each block is equalised alone. A symbol meets their mean gain."""
        grid, n_delay = self.grid, self.model.n_delay
        variance = prior.variances.mean(axis=-1) * grid.data_power
        priors, noise = variance[:, None, None], noise_variance[:, None, None]
        if response.shape[1] == 1:  # A moving channel has no null space.
            noise = noise * self._colour(innovation)[:, None]
        filters, errors = lmmse_filters(response, noise, priors)
        gains, losses = priors / (priors + errors), errors / (priors + errors)
        spectra = by_subcarrier(filters * gains[..., None], fft.rfft(innovation, axis=-2))
        loss = fft.irfft(losses.mean(axis=1), n_delay, axis=1)[:, 0]  # The mean over both halves.
        gain = np.clip(1 - loss, *GAIN_LIMITS)
        chips = fft.irfft(spectra, n_delay, axis=-2)
        chips *= 1 / (grid.tx_window * grid.rx_window)[:, None]
        steps = grid.separate(chips)[0].reshape(prior.values.shape)
        values = prior.values + steps * (1 / (gain * math.sqrt(grid.data_power)))[..., None]
        variances = variance / grid.data_power * loss / gain
        return SoftSymbols(values, np.broadcast_to(variances[..., None], values.shape))

    def subcarrier_noise(self, response: Complex, error: Real) -> Real:
        """What a symbol would meet if it lay on one subcarrier, as in OFDM."""
        power = self.grid.data_power
        white = self.noise_variance(error)[:, None, None]
        filters, errors = lmmse_filters(response, white, np.full(self.model.n_leds, power))
        colour = self._null_spectrum(error)[:, None] - white
        errors = errors + np.sum(np.abs(filters) ** 2 * colour[..., None, :], axis=-1)
        noise: Real = errors.mean(axis=1).swapaxes(1, 2) / power
        return noise

    def _null_spectrum(self, blocks: Real) -> Real:
        """``(frame, subcarrier, photodiode)``: the noise, in a chip's variance."""
        columns = self.null_space(blocks).reshape(*blocks.shape[:2], -1, blocks.shape[2])
        spectrum: Real = np.sum(np.abs(fft.rfft(columns)) ** 2, axis=2)
        return spectrum.swapaxes(1, 2) / self.null_dimensions

    def _colour(self, blocks: Real) -> Real:
        """That over its mean, smoothed. Distortion has the channel's slope, and noise has not."""
        spectrum = self._null_spectrum(blocks)[:, 1:]  # DC holds the wander.
        spectrum = spectrum / (spectrum.mean(axis=1, keepdims=True) + TINY)
        width = math.ceil(_SMOOTHED_VALUES * spectrum.shape[1] / self.null_dimensions)
        smooth = uniform_filter1d(spectrum, width, axis=1)
        # As much of it as chance does not explain.
        spread = np.mean((smooth - 1) ** 2, axis=1, keepdims=True)
        real = np.maximum(1 - _BEYOND_CHANCE * 2 / _SMOOTHED_VALUES / (spread + TINY), 0)
        colour: Real = np.maximum(1 + real * (smooth - 1), LEAST_NOISE)
        return np.concatenate([colour[:, :1], colour], axis=1)

    def null_space(self, blocks: Real) -> Real:
        return self._values(self._data_free_columns @ blocks.swapaxes(-1, -2))

    def null_space_of(self, parts: Real, blocks: Integers) -> Real:
        own = self._data_free_columns[:, blocks].swapaxes(0, 1)
        return self._values(own @ parts.swapaxes(-1, -2))

    def _values(self, columns: Real) -> Real:
        columns = self._unfitted(columns)
        columns[..., -2, :] -= columns[..., -2, :].mean(axis=-1, keepdims=True)  # DC's bin.
        return columns.reshape(*columns.shape[:-2], -1)

    def by_frequency(self, values: Real) -> Real:
        columns = values.reshape(*values.shape[:-1], -1, self.model.n_delay)
        return np.reshape(fft.dct(columns, norm="ortho").swapaxes(-1, -2), values.shape)

    def project(self, blocks: Real, offset_weight: float = 1.0) -> Real:
        """The empty bins stay out, since noise in one looks like a comb of tones."""
        pilots = self._data_free_columns[:-2]
        columns = self._unfitted(pilots @ blocks.swapaxes(-1, -2))
        if offset_weight < 1:
            columns -= (1 - offset_weight**2) * columns.mean(axis=-1, keepdims=True)
            columns = self._unfitted(columns)
        return (pilots.T @ columns).swapaxes(-1, -2)

    @property
    def null_dimensions(self) -> int:
        n_values, n_fitted = self._pilot_span.shape
        return int(n_values - n_fitted) + 2 * self.model.n_delay - 1

    def _unfitted(self, columns: Real) -> Real:
        """``(..., column, delay)`` along ``_data_free_columns``, less the pilots' best fit."""
        columns = np.ascontiguousarray(columns)
        span = self._pilot_span
        pilots = columns.reshape(-1, columns.shape[-2] * columns.shape[-1])[:, : len(span)]
        pilots -= (pilots @ span) @ span.T
        return columns

    @cached_property
    def _data_free_columns(self) -> Real:
        """Orthonormal ``(column, block)``: the pilots' real, then imaginary parts, bins 0, N/2."""
        n_blocks = self.grid.n_blocks
        blocks = np.arange(n_blocks)
        pilots = (
            math.sqrt(2 * n_blocks) * self.grid.to_columns.view(complex)[:, self.grid.n_data :].T
        )
        joined: Real = np.vstack([pilots.real, pilots.imag, np.ones(n_blocks), (-1) ** blocks])
        return joined / math.sqrt(n_blocks)

    @cached_property
    def _pilot_span(self) -> Real:
        """All that a channel can make of the pilots, along those columns."""
        identity = np.eye(self.model.n_coefficients, dtype=complex)
        responses = [
            self.model.apply(unit[None], self.grid.pilots)[0].T.ravel() for unit in identity
        ]
        span = orthonormal_columns(np.transpose(responses))
        return np.block([[span.real, -span.imag], [span.imag, span.real]])


class _DopplerChannel(CirculantChannel):
    """A batch's channels as the paper's whole matrix H, for a Doppler grid or a transmit window."""

    def __init__(self, demodulator: OtfsDemodulator, gains: Complex) -> None:
        super().__init__(demodulator, gains)
        self._grid, self._model = demodulator.grid, demodulator.model
        real = (gains + gains[..., ::-1].conj()) / 2
        self._coefficients = np.array([self._model.coefficients(frame) for frame in real])

    def through(self, sent: Real) -> Real:
        """Two real columns pass a real channel as one complex one."""
        bare = np.ascontiguousarray(sent / self._grid.tx_window[:, None], np.float64)
        coefficients = np.broadcast_to(
            self._coefficients, (len(sent), *self._coefficients[0].shape)
        )
        received = list(map(self._model.apply, coefficients, bare.view(np.complex128)))
        return np.array(received).view(np.float64)

    def detect(self, innovation: Real, noise_variance: Real, prior: SoftSymbols) -> SoftSymbols:
        grid, model = self._grid, self._model
        received = grid.separate(innovation)[0] / grid.rx_window[:, None]
        values, variances = prior.values.copy(), np.empty(prior.values.shape)
        for frame, coefficients in enumerate(self._coefficients):
            spread = np.sqrt(prior.variances[frame].mean(axis=1))[:, None, None]
            weights = 1 / np.sqrt(noise_variance[frame])[:, None, None]
            scaled = coefficients.reshape(len(weights), model.n_leds, -1) * spread[:, 0] * weights
            equalised = model.equalise(
                scaled.reshape(len(weights), -1) * math.sqrt(grid.data_power),
                received[frame] * weights,
                symbol_power=1,
            )
            gain = np.broadcast_to(np.clip(equalised.gain, *GAIN_LIMITS), equalised.symbols.shape)
            values[frame] += (spread * equalised.symbols / gain).reshape(model.n_leds, -1)
            variances[frame] = (spread**2 * (1 - gain) / gain).reshape(model.n_leds, -1)
        return SoftSymbols(values, variances)
