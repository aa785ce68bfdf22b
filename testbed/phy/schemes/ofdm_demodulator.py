"""OFDM's receiving half: the null space, the noise's colour, and detection on each subcarrier."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft
from scipy.special import chdtri

from drivers.base.arrays import ROOT_OF_TINY, Complex, Integers, Real, RealOrComplex
from testbed.phy.constellations import LoadedConstellation
from testbed.phy.estimation.contract import Observation, SoftSymbols
from testbed.phy.estimation.models import SubcarrierModel
from testbed.phy.schemes.blocks import BlockDemodulator, by_subcarrier, orthonormal_columns
from testbed.phy.schemes.lmmse import lmmse_filters
from testbed.phy.settings import ReceiverSettings

if TYPE_CHECKING:
    from testbed.phy.schemes.ofdm import Cells, Ofdm

_SMOOTHED_VALUES = 32  # The kernel's standard deviation. The floor is then good to 0.6 dB.
_FALSE_ALARMS = 1e-3  # For each subcarrier, of taking its noise for more than the floor.
_OUTLIER_ROUNDS = 3
_PILOTS_FOR_A_TONE = 2  # On a subcarrier. They show one that is 7 dB above the floor.
_TRACE = 1e-3  # Of a value. It keeps a subcarrier without evidence, or without noise, finite.


class OfdmDemodulator(BlockDemodulator):
    """LMMSE detection on each subcarrier, in coloured noise.

    Its null space is the pilots less their best fit, the Nyquist subcarrier, and then DC.

    An estimator gets a row for each subcarrier. Zeros fill up the rows that have fewer cells.
    """

    model: SubcarrierModel
    model_type = SubcarrierModel

    def __init__(
        self, scheme: "Ofdm", receiver: ReceiverSettings, options: Mapping[str, Any]
    ) -> None:
        frame, cells = scheme.frame, scheme.data_cells
        super().__init__(scheme, receiver, options)
        self._scheme, self._n_bins = scheme, frame.n_delay // 2 + 1
        self._is_silent = scheme.groups.bit_counts == 0
        loading = np.sqrt(np.where(scheme.bit_counts > 0, scheme.powers, 1))
        is_silent, n_taps = (scheme.bit_counts == 0) & scheme.is_used, receiver.taps_for(frame)
        self.model = self.model_type(frame.n_delay, n_taps, loading, is_silent)
        self._pilots = self._in_rows(scheme.pilots, scheme.pilot_cells) / loading[..., None]
        self._pilots.flags.writeable = False  # Estimators are handed this very array.
        self._constellation = LoadedConstellation(
            scheme.nominal, self._in_rows(scheme.groups.bit_counts, cells)
        )
        # A rectifier's distortion fills the Nyquist subcarrier, as it does DC.
        self._edges = [0] if frame.n_delay % 2 or scheme.is_unipolar else [frame.n_delay // 2, 0]

    def observe(self, blocks: RealOrComplex, noise_variance: Real) -> Observation:
        """Whitened, since an estimator takes the noise for white."""
        scheme, spectra = self._scheme, spectra_of(blocks)
        weights = self._colour(spectra, self.noise_variance(blocks)) ** -0.5
        spectra = spectra * weights[..., None, :, None]
        return Observation(
            pilots=self._pilots,
            rx_pilots=self._in_rows(scheme.pilot_cells.of(spectra), scheme.pilot_cells),
            rx_data=self._in_rows(scheme.data_cells.of(spectra), scheme.data_cells),
            noise_variance=noise_variance,
            data_power=scheme.data_power,
            constellation=self._constellation,
            model=self.model.weighted(weights[..., 1 : scheme.n_subcarriers + 1]),
            max_iterations=self.receiver.max_iterations,
            tolerance=self.receiver.tolerance,
            options=self.options,
        )

    def in_order(self, symbols: SoftSymbols) -> SoftSymbols:
        cells = self._scheme.data_cells
        used = (..., cells.subcarriers - 1, cells.turns)
        return self._as_sent(symbols.values[used], symbols.variances[used])

    def _on_doppler_grid(self, gains: Complex) -> Complex:
        """The grid does not apply, so the gains lie at its middle."""
        n_points = self.receiver.n_doppler_points
        is_middle = np.abs(np.arange(n_points) - (n_points - 1) / 2) < 1
        return np.asarray(gains * is_middle / is_middle.sum())

    def detect(
        self, response: Complex, innovation: Real, noise_variance: Real, prior: SoftSymbols
    ) -> SoftSymbols:
        scheme, cells, spectra = self._scheme, self._scheme.data_cells, spectra_of(innovation)
        noise = self._noise_spectrum(innovation, noise_variance)
        priors = np.zeros((*prior.values.shape[:2], *spectra.shape[2:]))
        priors[..., cells.subcarriers, cells.blocks] = prior.variances
        if response.shape[1] == 1:
            counts = np.bincount(cells.subcarriers, minlength=self._n_bins)
            priors = priors.sum(axis=-1, keepdims=True) / np.maximum(counts, 1)[:, None]
        amplitudes = np.zeros((self._n_bins, 1, self.frame.n_leds))
        amplitudes[1 : scheme.n_subcarriers + 1, 0] = np.sqrt(scheme.powers.T * scheme.data_power)
        filters, errors = lmmse_filters(
            response * amplitudes, noise[:, None], priors.swapaxes(1, 3)
        )
        variances = np.broadcast_to(errors.swapaxes(1, 3), (*priors.shape[:3], spectra.shape[3]))
        values = prior.values + cells.of(by_subcarrier(filters, spectra))
        return self._as_sent(values, self._with_tones(values, cells.of(variances)))

    def _as_sent(self, values: Complex, variances: Real) -> SoftSymbols:
        """Where an LED is silent, its symbol is known."""
        is_silent = self._is_silent
        return SoftSymbols(np.where(is_silent, 0, values), np.where(is_silent, 0, variances))

    def _with_tones(self, values: Complex, variances: Real) -> Real:
        """Sparse pilots miss a tone, so a subcarrier whose symbols stray far gets its own noise."""
        scheme, lengths = self._scheme, self._scheme.groups.lengths
        if scheme.pilot_counts[scheme.is_used].min() >= _PILOTS_FOR_A_TONE:
            return variances
        errors = values - scheme.constellation.decide(values)
        ratios = np.abs(errors) ** 2 / (variances + np.float64(ROOT_OF_TINY))
        own = np.add.reduceat(ratios, np.cumsum(lengths) - lengths, axis=-1) / lengths
        usual = np.maximum(np.median(own, axis=-1, keepdims=True), 1)
        stands_out = own > usual * self._stray_by_chance
        return np.asarray(variances * np.repeat(np.where(stands_out, own / usual, 1), lengths, -1))

    @cached_property
    def _stray_by_chance(self) -> Real:
        freedom, places = np.unique(2 * self._scheme.groups.lengths, return_inverse=True)
        return np.asarray(chdtri(freedom, _FALSE_ALARMS) / freedom)[places]

    def _noise_spectrum(self, innovation: Real, noise_variance: Real) -> Real:
        """``(frame, subcarrier, photodiode)``.

        The pilots' cells hold no wrong guesses, so they show the least noise that there is.
        """
        least = self.noise_variance(innovation)
        colour = self._colour(spectra_of(innovation), least)
        return np.asarray(colour[..., None] * np.maximum(noise_variance, least)[:, None])

    def null_space(self, blocks: Real) -> Real:
        spectra = spectra_of(blocks)
        return self._values(self._scheme.pilot_cells.of(spectra), spectra[..., self._edges, :].real)

    def null_space_of(self, parts: Real, blocks: Integers) -> Real:
        spectra, cells = spectra_of(parts), self._scheme.pilot_cells
        frames, inside = np.arange(len(parts))[:, None], cells.blocks - blocks[:, :1]
        held = np.clip(inside, 0, blocks.shape[1] - 1)
        edges = np.zeros((len(parts), self.frame.n_doppler, len(self._edges)))
        edges[frames, blocks] = spectra[:, self._edges].real.swapaxes(1, 2)
        pilots = spectra[frames, cells.subcarriers, held] * (held == inside)
        return self._values(pilots, edges.swapaxes(1, 2))

    def _values(self, pilots: Complex, edges: Real) -> Real:
        edges[..., -1, :] -= edges[..., -1, :].mean(axis=-1, keepdims=True)
        return np.concatenate([self._unfitted(pilots), edges.reshape(*edges.shape[:-2], -1)], -1)

    def project(self, blocks: Real, offset_weight: float = 1.0) -> Real:
        """No pilot lies at DC, so no offset reaches them."""
        cells, spectra = self._scheme.pilot_cells, spectra_of(blocks)
        unfitted = self._unfitted(cells.of(spectra)) / math.sqrt(2)
        projected = np.zeros_like(spectra)
        projected[..., cells.subcarriers, cells.blocks] = unfitted.view(np.complex128)
        chips: Real = fft.irfft(projected, self.frame.n_delay, axis=-2, norm="ortho")
        return chips

    @property
    def null_dimensions(self) -> int:
        n_values, n_fitted = self._pilot_span.shape
        return int(n_values - n_fitted) + len(self._edges) * self.frame.n_doppler - 1

    def _null_power(self, values: Real) -> Real:
        """DC stays out while anything else is left, since wander there harms no symbol."""
        n_blocks = self.frame.n_doppler
        if self.null_dimensions < n_blocks:
            return super()._null_power(values)
        energy: Real = np.sum(values[..., :-n_blocks] ** 2, axis=-1)
        return energy / (self.null_dimensions - n_blocks + 1)

    def _colour(self, spectra: Complex, noise_variance: Real) -> Real:
        """``(..., subcarrier)``: the noise over its mean. A smooth floor, and what stands out."""
        unfitted = self._unfitted(self._scheme.pilot_cells.of(spectra))
        squares = np.mean(unfitted**2 / noise_variance[..., None], axis=-2)
        energies, (counts, by_chance) = self._by_subcarrier(squares), self._evidence
        own = (energies + _TRACE) / (counts + _TRACE)
        width = _SMOOTHED_VALUES / max(float(counts.mean()), _SMOOTHED_VALUES / len(counts))
        floor = np.median(own, axis=-1, keepdims=True)
        for _ in range(_OUTLIER_ROUNDS):
            is_usual = (own <= floor * by_chance) | (counts == 0)
            kept = _smoothed(np.stack([energies * is_usual, counts * is_usual]), width)
            floor = (kept[0] + _TRACE * floor) / (kept[1] + _TRACE)
        return np.where(is_usual, floor, own)

    @cached_property
    def _evidence(self) -> tuple[Real, Real]:
        """How many of each subcarrier's values the fit leaves, and what chance makes of them."""
        counts = self._by_subcarrier(np.maximum(1 - np.sum(self._pilot_span**2, axis=1), 0))
        freedom = np.maximum(counts, 1)
        return counts, chdtri(freedom, _FALSE_ALARMS) / freedom

    def _by_subcarrier(self, values: Real) -> Real:
        sums = np.zeros((*values.shape[:-1], self._n_bins))
        subcarriers, starts = np.unique(self._scheme.pilot_cells.subcarriers, return_index=True)
        sums[..., subcarriers] = np.add.reduceat(values, 2 * starts, axis=-1)
        return sums

    def _unfitted(self, pilots: Complex) -> Real:
        """The pilots' real and imaginary parts, scaled so that noise has a chip's variance."""
        pilots = np.ascontiguousarray(pilots, np.complex128)
        values = pilots.view(np.float64).reshape(-1, len(self._pilot_span)) * math.sqrt(2)
        values -= (values @ self._pilot_span) @ self._pilot_span.T
        return values.reshape(*pilots.shape[:-1], -1)

    @cached_property
    def _pilot_span(self) -> Real:
        """All that real taps can make of the pilots."""
        subcarriers = self._scheme.pilot_cells.subcarriers
        turns = np.outer(np.arange(self.model.n_taps), subcarriers) / self.frame.n_delay
        responses = self._scheme.pilots[:, None] * np.exp(-2j * np.pi * turns)
        return orthonormal_columns(responses.view(np.float64).reshape(-1, 2 * len(subcarriers)).T)

    def _in_rows(self, values: Any, cells: "Cells") -> Any:
        """``(..., cell)`` as ``(..., row, column)``."""
        rows = np.zeros(
            (*values.shape[:-1], self.model.n_delay, cells.turns.max() + 1), values.dtype
        )
        rows[..., cells.subcarriers - 1, cells.turns] = values
        return rows


def _smoothed(values: Real, width: float) -> Real:
    """By a Gaussian of that standard deviation, along the last axis and mirrored at its ends."""
    turns = np.pi * np.arange(values.shape[-1]) / values.shape[-1]
    weights = np.exp(-0.5 * (width * turns) ** 2)
    return np.asarray(np.maximum(fft.idct(fft.dct(values) * weights), 0))


def spectra_of(blocks: Real) -> Complex:
    spectra: Complex = fft.rfft(blocks, axis=-2, norm="ortho")
    return spectra
