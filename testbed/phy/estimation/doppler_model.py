"""The channel model for a Doppler grid or a transmit window, and the choice of when it is needed.

The Doppler ramps of one delay span only a few dimensions, which are each tap's coefficients.
"""

import numpy as np

from drivers.base.arrays import Complex, Integers, Real
from testbed.phy.estimation.evidence import inverse_root, outer_square
from testbed.phy.estimation.models import ChannelModel, CirculantModel, Equalised

EXACT_RAMPS = 1e-9


def doppler_grid(span: int, n_points: int) -> Real:
    """The paper's k_j: points spread evenly over ``span`` bins around zero.

    >>> doppler_grid(3, 5), doppler_grid(7, 1)
    (array([-1. , -0.5,  0. ,  0.5,  1. ]), array([0.]))
    """
    edge = (span - 1) / 2
    return np.linspace(-edge, edge, n_points) if n_points > 1 else np.zeros(1)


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
