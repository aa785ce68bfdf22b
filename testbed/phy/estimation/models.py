"""The delay-Doppler channel as a linear model, reduced to what an estimator needs.

A link's matrix is ``H = sum(h[l, j] Pi^l Delta[l, j]) Ptx``. The Doppler ramps of one delay span
only a few dimensions, so the algebra runs on that many *coefficients* for each tap, in the order
``(led, delay, dimension)``. No dictionary is ever built.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from drivers.base.arrays import Complex, Integers, Real
from testbed.phy.estimation.evidence import inverse_root, outer_square
from testbed.phy.small_matrices import row_products, small_product, small_solve

EXACT_RAMPS = 1e-9
_KNOWN = 1e20  # The precision of a symbol that is not sent.


@dataclass(frozen=True, eq=False)
class Equalised:
    """The LMMSE detector's biased output, and the gain of each symbol in it.

    Attributes:
        symbols: ``(led, delay, column)``.
        gain: Between 0 and 1; broadcasts against ``symbols``.
    """

    symbols: Complex
    gain: Real


class ChannelModel(ABC):
    """``Y = H S`` as a function that is linear in the channel's gains.

    Symbols are ``(led, delay, column)``; what is received is ``(photodiode, delay, column)``.

    Attributes:
        atoms: ``(tap, dimension, Doppler point)``: each grid point's gain as coefficients.
        is_real: The Gram matrix and the correlation are those of real gains already.
    """

    is_real = False

    def __init__(self, n_leds: int, n_delay: int, atoms: Complex) -> None:
        self.n_leds = n_leds
        self.n_delay = n_delay
        self.atoms = atoms
        atoms.flags.writeable = False  # One model serves every estimator and frame.
        self.n_taps, self.rank, self.n_points = atoms.shape
        self.n_coefficients = n_leds * self.n_taps * self.rank

    @property
    def link_shape(self) -> tuple[int, int, int]:
        """The shape of one photodiode's gains: ``(led, tap, Doppler point)``."""
        return self.n_leds, self.n_taps, self.n_points

    def coefficients(self, gains: Complex) -> Complex:
        """``(photodiode, led, tap, Doppler point)`` as ``(photodiode, coefficient)``."""
        return small_product(self.atoms, gains[..., None]).reshape(*gains.shape[:-3], -1)

    @abstractmethod
    def apply(self, coefficients: Complex, symbols: Complex) -> Complex:
        """``H S``: what the photodiodes would receive without noise."""

    @abstractmethod
    def gram(self, symbols: Complex) -> Complex:
        """The dictionary's Gram matrix, ``(coefficient, coefficient)``, from ``S S^H``."""

    @abstractmethod
    def correlate(self, symbols: Complex, received: Complex) -> Complex:
        """The dictionary's correlation with each photodiode, ``(photodiode, coefficient)``."""

    def statistics(self, symbols: Complex, received: Complex) -> tuple[Complex, Complex]:
        return self.gram(symbols), self.correlate(symbols, received)

    @abstractmethod
    def equalise(
        self,
        coefficients: Complex,
        received: Complex,
        *,
        symbol_power: float,
        covariance: Complex | None = None,
    ) -> Equalised:
        """``(H^H H + Xi + I / symbol_power)^-1 H^H Y``, for noise of variance 1.

        ``covariance`` is that of the coefficients, summed over the photodiodes. It gives Xi.
        """


def doppler_grid(span: int, n_points: int) -> Real:
    """The paper's k_j: points spread evenly over ``span`` bins around zero.

    >>> doppler_grid(3, 5), doppler_grid(7, 1)
    (array([-1. , -0.5,  0. ,  0.5,  1. ]), array([0.]))
    """
    edge = (span - 1) / 2
    return np.linspace(-edge, edge, n_points) if n_points > 1 else np.zeros(1)


class CirculantModel(ChannelModel):
    """A still channel, which the cyclic prefix makes one small matrix for each subcarrier.

    Time and memory grow with M log M, so blocks may be long. Arrays may lead with frames.
    """

    def __init__(self, n_leds: int, n_delay: int, n_taps: int) -> None:
        super().__init__(n_leds, n_delay, np.ones((n_taps, 1, 1), dtype=complex))
        self._n_chips, taps = n_delay, np.arange(n_taps)
        self._lags = np.subtract.outer(taps, taps) % n_delay
        self._precision: Real = np.eye(n_leds)  # Of symbols of unit power.

    def apply(self, coefficients: Complex, symbols: Complex) -> Complex:
        received = small_product(self._response(coefficients), self._to_subcarriers(symbols))
        return self._from_subcarriers(received)

    def gram(self, symbols: Complex) -> Complex:
        return self._gram(self._as_sent(symbols))

    def correlate(self, symbols: Complex, received: Complex) -> Complex:
        return self._correlate(self._as_sent(symbols), received)

    def statistics(self, symbols: Complex, received: Complex) -> tuple[Complex, Complex]:
        spectra = self._as_sent(symbols)
        return self._gram(spectra), self._correlate(spectra, received)

    def _gram(self, spectra: Complex) -> Complex:
        by_lag = self._by_lag(row_products(spectra, spectra).conj())[..., self._lags]
        return by_lag.swapaxes(-3, -2).reshape(*by_lag.shape[:-4], self.n_coefficients, -1)

    def _correlate(self, spectra: Complex, received: Complex) -> Complex:
        cross = row_products(self._to_subcarriers(received), spectra)
        return self._by_lag(cross)[..., : self.n_taps].reshape(*received.shape[:-2], -1)

    def equalise(
        self,
        coefficients: Complex,
        received: Complex,
        *,
        symbol_power: float,
        covariance: Complex | None = None,
    ) -> Equalised:
        response = self._response(coefficients)
        adjoint = response.conj().swapaxes(-1, -2)
        normal = small_product(adjoint, response) + self._precision / symbol_power
        if covariance is not None:
            normal += self._uncertainty(covariance)
        weights = small_solve(normal, adjoint)
        symbols = self._from_subcarriers(small_product(weights, self._to_subcarriers(received)))
        return Equalised(
            symbols, self._by_row(np.einsum("...ftr,...frt->...tf", weights, response))
        )

    def _to_subcarriers(self, rows: Complex) -> Complex:
        """``(channel, row, column)`` as ``(subcarrier, channel, column)``."""
        return spread(rows).swapaxes(-3, -2)

    def _from_subcarriers(self, spectra: Complex) -> Complex:
        return despread(spectra.swapaxes(-3, -2))

    def _as_sent(self, symbols: Complex) -> Complex:
        return self._to_subcarriers(symbols)

    def _by_row(self, gains: Complex) -> Real:
        """A symbol meets all subcarriers."""
        return np.asarray(gains.real.mean(axis=-1))[..., None, None]

    def _by_lag(self, by_subcarrier: Complex) -> Complex:
        """``(subcarrier, channel, led)`` as ``(channel, led, lag)``."""
        return fft.ifft(np.moveaxis(by_subcarrier, -3, -1), norm="forward")

    def _response(self, coefficients: Complex) -> Complex:
        """``(subcarrier, photodiode, led)``."""
        taps = coefficients.reshape(*coefficients.shape[:-1], self.n_leds, self.n_taps)
        return np.moveaxis(fft.fft(taps, self._n_chips), -1, -3)

    def _uncertainty(self, covariance: Complex) -> Complex:
        """Xi for each subcarrier: ``(subcarrier, led, led)``."""
        pairs = covariance.conj().reshape(*covariance.shape[:-2], *(self.n_leds, self.n_taps) * 2)
        by_lag = np.zeros((*pairs.shape[:-3], self.n_leds, self._n_chips), dtype=complex)
        for tap, lags in enumerate(self._lags):
            by_lag[..., lags] += pairs[..., tap, :, :]
        return np.moveaxis(fft.ifft(by_lag, norm="forward"), -1, -3)


class SubcarrierModel(CirculantModel):
    """A still channel for OFDM, whose rows are the subcarriers from the first above DC.

    Each row's mirror holds its conjugate. The Gram matrix and the correlation count both, so they
    are real, and so are the gains that follow from them.

    Args:
        loading: ``(led, row)``: the amplitude that the sender gives to whatever is there.
        is_silent: Likewise, where the data are known to be zero.
    """

    is_real = True

    def __init__(
        self, n_chips: int, n_taps: int, loading: Real, is_silent: NDArray[np.bool_]
    ) -> None:
        super().__init__(len(loading), n_chips, n_taps)
        self.n_delay, self._loading = loading.shape[1], loading.T[:, None]
        self._rows = slice(1, self.n_delay + 1)
        self._precision = self._precision * np.where(is_silent.T, _KNOWN, 1)[:, None]

    def weighted(self, weights: Real) -> Self:
        """For rows that were each multiplied by their weight."""
        other = copy.copy(self)
        other._loading = self._loading * weights[..., None, None]
        return other

    def _to_subcarriers(self, rows: Complex) -> Complex:
        return rows.swapaxes(-3, -2)

    def _from_subcarriers(self, spectra: Complex) -> Complex:
        return spectra.swapaxes(-3, -2)

    def _as_sent(self, symbols: Complex) -> Complex:
        return self._to_subcarriers(symbols) * self._loading.swapaxes(-1, -2)

    def _by_row(self, gains: Complex) -> Real:
        return np.asarray(gains.real)[..., None]

    def _by_lag(self, by_subcarrier: Complex) -> Complex:
        by_row = np.moveaxis(by_subcarrier, -3, -1)
        from_dc = np.concatenate([np.zeros_like(by_row[..., :1]), by_row], axis=-1)
        by_lag: Real = fft.irfft(from_dc, self._n_chips, norm="forward")
        return by_lag.astype(complex)

    def _response(self, coefficients: Complex) -> Complex:
        return super()._response(coefficients)[..., self._rows, :, :] * self._loading

    def _uncertainty(self, covariance: Complex) -> Complex:
        products = self._loading * self._loading.swapaxes(-1, -2)
        return super()._uncertainty(covariance)[..., self._rows, :, :] * products


class SpreadModel(SubcarrierModel):
    """A still channel for DFT-s-OFDM, whose rows are the symbols' places in their block."""

    _to_subcarriers = CirculantModel._to_subcarriers
    _from_subcarriers = CirculantModel._from_subcarriers
    _by_row = CirculantModel._by_row


def spread(symbols: Complex) -> Complex:
    """``(..., place, block)`` as ``(..., subcarrier, block)``, with the same energy."""
    return fft.fft(symbols, axis=-2, norm="ortho")


def despread(spectra: Complex) -> Complex:
    return fft.ifft(spectra, axis=-2, norm="ortho")


class DopplerModel(ChannelModel):
    """The paper's full model, with a Doppler grid or a transmit window.

    ``S S^H`` and ``H^H H`` matter only within the delay spread of their diagonals.

    One real matrix, ``_products``, turns that band into the Gram matrix. Its transpose turns the
    coefficients' second moment into ``H^H H + Xi``.

    Args:
        ramp_tolerance: Dimensions of the Doppler ramps weaker than this share are dropped.
    """

    def __init__(
        self,
        n_leds: int,
        n_taps: int,
        *,
        doppler_bins: Real,
        n_blocks: int,
        tx_window: Real,
        ramp_tolerance: float = EXACT_RAMPS,
    ) -> None:
        n_delay = len(tx_window)
        rows, taps = np.arange(n_delay), np.arange(n_taps)
        turn = 2j * np.pi * doppler_bins / (n_delay * n_blocks)
        ramps = np.exp(np.outer(rows - rows.mean(), turn))
        self._basis = _real_basis(ramps, ramp_tolerance)  # (received row, dimension)
        tap_phases = np.exp(np.outer(rows.mean() - taps, turn))
        super().__init__(n_leds, n_delay, self._basis.T @ ramps / n_delay * tap_phases[:, None])

        self._window = tx_window[:, None]
        self._source_row = (rows - taps[:, None]) % n_delay  # (tap, received row)
        self._target_row = (rows + taps[:, None]) % n_delay  # (tap, sent row)
        along = self._basis[self._target_row].transpose(0, 2, 1)
        self._products = (along[:, :, None] * along[:, None]).reshape(-1, n_delay)
        self._band_cells = self._cells_of_band()
        self._gram_cells = self._cells_of_gram()

    def apply(self, coefficients: Complex, symbols: Complex) -> Complex:
        flat = self.matrix(coefficients) @ symbols.reshape(self.n_leds * self.n_delay, -1)
        return flat.reshape(len(coefficients), self.n_delay, -1)

    def matrix(self, coefficients: Complex) -> Complex:
        """``H``, as ``(photodiode and delay, led and delay)``."""
        diagonals = self._diagonals(coefficients)
        matrix = np.zeros((len(coefficients), self.n_delay, self.n_leds, self.n_delay), complex)
        rows = np.arange(self.n_delay)
        matrix[:, rows, :, self._source_row] = diagonals.transpose(2, 3, 0, 1)
        return (matrix * self._window.T).reshape(-1, self.n_leds * self.n_delay)

    def gram(self, symbols: Complex) -> Complex:
        sent = (symbols * self._window).reshape(self.n_leds * self.n_delay, -1)
        band = (sent.conj() @ sent.T).take(self._band_cells)
        return _real_times(self._products, band).take(self._gram_cells)

    def correlate(self, symbols: Complex, received: Complex) -> Complex:
        cross = received[:, None] @ (symbols * self._window).conj().swapaxes(1, 2)
        diagonals = cross[:, :, np.arange(self.n_delay), self._source_row]
        return (diagonals @ self._basis).reshape(len(received), -1)

    def expected_normal(self, moment: Complex) -> Complex:
        """``E[H^H H]`` from ``E[c c^H]`` of the coefficients, summed over the photodiodes."""
        skewed = np.zeros((len(self._products), self._band_cells.shape[1]), dtype=complex)
        skewed.ravel()[self._gram_cells] = moment.conj()
        band = _real_times(self._products.T, skewed)
        normal = np.zeros((self.n_leds * self.n_delay,) * 2, dtype=complex)
        np.add.at(normal.ravel(), self._band_cells.ravel(), band.ravel())
        window = np.tile(self._window, (self.n_leds, 1))
        return normal * (window * window.T)

    def equalise(
        self,
        coefficients: Complex,
        received: Complex,
        *,
        symbol_power: float,
        covariance: Complex | None = None,
    ) -> Equalised:
        moment = coefficients.T @ coefficients.conj()
        normal = self.expected_normal(moment if covariance is None else moment + covariance)
        normal.flat[:: len(normal) + 1] += 1 / symbol_power
        inverse = outer_square(inverse_root(normal))
        adjoint = self.matrix(coefficients).conj().T
        symbols = inverse @ (adjoint @ received.reshape(adjoint.shape[1], -1))
        certain = outer_square(adjoint)
        gain = np.einsum("ij,ji->i", inverse, certain).real
        shape = (self.n_leds, self.n_delay, -1)
        return Equalised(symbols.reshape(shape), gain.reshape(shape))

    def _diagonals(self, coefficients: Complex) -> Complex:
        """Each tap's gain along the block: ``(photodiode, led, tap, received row)``."""
        return coefficients.reshape(-1, self.n_leds, self.n_taps, self.rank) @ self._basis.T

    def _cells_of_band(self) -> Integers:
        """Flat places in a ``(led and delay)`` square, as ``(row, led and led and offset)``."""
        leds, offsets = np.arange(self.n_leds), np.arange(1 - self.n_taps, self.n_taps)
        row, led, other_led, offset = np.ix_(np.arange(self.n_delay), leds, leds, offsets)
        column = other_led * self.n_delay + (row + offset) % self.n_delay
        cells = (led * self.n_delay + row) * self.n_leds * self.n_delay + column
        return np.reshape(cells, (self.n_delay, -1))

    def _cells_of_gram(self) -> Integers:
        """Where each Gram entry stands in ``_products @ band``."""
        led, tap, dimension = np.indices((self.n_leds, self.n_taps, self.rank)).reshape(3, -1, 1)
        n_offsets = 2 * self.n_taps - 1
        row = (tap * self.rank + dimension) * self.rank + dimension.T
        column = (led * self.n_leds + led.T) * n_offsets + tap - tap.T + self.n_taps - 1
        cells: Integers = row * self.n_leds**2 * n_offsets + column
        return cells


def channel_model(
    n_leds: int,
    n_taps: int,
    *,
    doppler_bins: Real,
    n_blocks: int,
    tx_window: Real,
    ramp_tolerance: float = EXACT_RAMPS,
) -> ChannelModel:
    """The circulant one wherever it serves, since it is much the faster."""
    if not doppler_bins.any() and np.all(tx_window == 1):
        return CirculantModel(n_leds, len(tx_window), n_taps)
    return DopplerModel(
        n_leds,
        n_taps,
        doppler_bins=doppler_bins,
        n_blocks=n_blocks,
        tx_window=tx_window,
        ramp_tolerance=ramp_tolerance,
    )


def _real_basis(ramps: Complex, tolerance: float) -> Real:
    """Orthogonal real columns, of mean square 1, that span the ramps."""
    vectors, strengths, _ = np.linalg.svd(np.hstack([ramps.real, ramps.imag]), full_matrices=False)
    basis: Real = vectors[:, strengths > tolerance * strengths[0]] * np.sqrt(len(ramps))
    return basis


def _real_times(real: Real, other: Complex) -> Complex:
    """``real @ other`` at half the cost of a complex product."""
    return (real @ other.view(np.float64)).view(np.complex128)
