"""The low corners: one ahead of each LED, and one behind each photodiode.

A linear path cannot show which is which. The LED's distortion can, as it passes only the second.
"""

import numpy as np
from scipy import fft
from scipy.optimize import least_squares

from calibration.model import PathModel
from calibration.shaping import high_pass
from drivers.base.arrays import Real

_BAND_SHARE = 1 / 40  # Of the frame's band. There, a polynomial holds the rest of the response.
_POWERS = 5
_FEWEST_BINS = 64
_PROOF = 16.0  # By how many variances a less simple model must lower the squared error.


class _LowBand:
    """The fit at a low rate, with the corners counted in bins."""

    def __init__(self, model: PathModel) -> None:
        self.n_bins = max(int(model.n * model.probe.band * _BAND_SHARE), _FEWEST_BINS)
        self._n = fft.next_fast_len(3 * self.n_bins, real=True)
        self._bins = np.arange(self._n // 2, dtype=float)
        shifts = model.shifts()[:, : len(self._bins)]
        self._sent = model.sent[:, : len(self._bins)] * shifts
        self._distortion = model.distortion[:, : len(self._bins)] * shifts
        self._powers = (1j * self._bins / self.n_bins) ** np.arange(_POWERS)[:, None, None]
        places = (np.arange(self._n) * model.n / self._n).astype(int)
        self._windows = (model.mask * model.gain)[:, places]
        self._offset = fft.rfft(model.mask)[None, : self.n_bins]
        self._heard = fft.rfft(model.mask * (model.heard - model.background))[:, : self.n_bins]
        left = np.abs(fft.rfft(model.mask * model.residual)[:, : self.n_bins]) ** 2
        weights = model.weights[:, : self.n_bins]
        self._scales = np.sqrt(weights / (np.mean(left * weights, axis=1, keepdims=True) + 1e-300))

    def errors(self, corners: Real) -> Real:
        """What is left with the best polynomials. The LEDs' corners come first."""
        ahead = np.array([high_pass(self._bins, corner) for corner in corners[: len(self._sent)]])
        terms = (self._powers * (self._sent * ahead + self._distortion)).reshape(-1, ahead.shape[1])
        left = []
        for photodiode, corner in enumerate(corners[len(self._sent) :]):
            signals = fft.irfft(terms * high_pass(self._bins, corner), self._n)
            seen = fft.rfft(signals * self._windows[photodiode])[:, : self.n_bins]
            columns = (np.vstack([seen, self._offset]) * self._scales[photodiode]).view(float)
            target = (self._heard[photodiode] * self._scales[photodiode]).view(float)
            gram = columns @ columns.T
            gram[np.diag_indices_from(gram)] *= 1 + 1e-13
            left.append(target - np.linalg.solve(gram, columns @ target) @ columns)
        return np.concatenate(left)

    def squares(self, corners: Real) -> float:
        return float(np.sum(self.errors(corners) ** 2))

    def fit(self, start: Real) -> tuple[float, Real, Real]:
        """The squared error, the corners and their errors. Those that start at 0 stay there."""
        free, corners, errors = start > 0, start.copy(), np.zeros(len(start))

        def left(values: Real) -> Real:
            corners[free] = values
            return self.errors(corners)

        if not free.any():
            return self.squares(start), start, errors
        bounds = 1e-3, 2.0 * self.n_bins
        found = least_squares(
            left,
            np.clip(start[free], *bounds),
            bounds=bounds,
            diff_step=np.full(free.sum(), 1e-4),
            ftol=1e-5,
            max_nfev=12,
        )
        corners[free] = found.x
        slopes = np.asarray(found.jac)
        covariance = np.linalg.pinv(slopes.T @ slopes) * np.mean(found.fun**2)
        errors[free] = np.minimum(np.sqrt(np.abs(np.diag(covariance))), found.x)
        return 2 * float(found.cost), corners, errors


def fit_couplings(model: PathModel, *, choose: bool) -> Real:
    """Returns the corners' errors, those of the LEDs first.

    Args:
        choose: Try each arrangement of the corners. Otherwise, keep the present one.
    """
    band, counts = _LowBand(model), (len(model.led_corners), len(model.photodiode_corners))
    present = np.concatenate([model.led_corners, model.photodiode_corners]) * model.n
    starts = [present]
    if choose:
        totals = np.geomspace(0.5, band.n_bins, 14)
        shares = [(0, 1), (1, 0), (0.3, 0.7), (0.7, 0.3)]  # Simplest first.
        starts = [0 * present] + [
            min(np.outer(totals, np.repeat(pair, counts)), key=band.squares)
            for pair in (shares if model.distortion.any() else shares[::2])
        ]
    fits = [band.fit(start) for start in starts]
    best = min(squares for squares, _, _ in fits)
    variance = best / (2 * band.n_bins * counts[1])
    _, corners, errors = next(fit for fit in fits if fit[0] <= best + _PROOF * variance)
    model.led_corners, model.photodiode_corners = np.split(corners / model.n, counts[:1])
    model.distort()
    model.predict()
    errors /= model.n
    return errors
