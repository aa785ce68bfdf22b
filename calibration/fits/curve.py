"""Each LED's static curve: a polynomial, with a kink wherever the data insist on one.

``light = x + sum(c[k] * max(x - knot[k], 0))``, mirrored below the bias. With the taps held, the
recording is linear in c.
"""

import numpy as np
from scipy import fft
from scipy.special import chdtri

from calibration.dsp.regression import forward_selection, solve_normal
from calibration.dsp.resampling import oversampled, oversampling
from calibration.model import PathModel
from calibration.record import Curve
from drivers.base.arrays import TINY, Real

_KNOTS = np.arange(-14, 15) / 10  # Of the peak. Between its samples, a clipped signal overshoots.
_DEGREES = (2, 3, 4, 5)  # Kinks serve better for what is sharper.
_TERM_THRESHOLD = chdtri(1, 8e-6)  # In noise variances. A needless term passes with this chance.
_LEAST_SUPPORT = 100  # Samples beyond a kink. Fewer would let it fit a click.
_SMALLEST_SHARE = 1e-9  # Of the signal's power. No term is worth having for less.
_LOWEST_FITTED = 1 / 200  # Of the frame's band. Below it, the couplings remember too long.
_CUTOFFS = (0.42, 0.44, 0.46, 0.48)  # Of the sample rate: where converters' filters close.
_SECTIONS = ("level", "quiet", "loud")


def fit_curves(model: PathModel) -> None:
    residual, coupled = model.residual, model.coupled()
    noise = np.mean((model.mask * residual) ** 2, axis=1, keepdims=True) + TINY
    clearest = np.argmax(np.sum(model.taps**2, axis=2) / noise, axis=0)
    for led, photodiode in enumerate(clearest.tolist()):
        drive = oversampled(coupled[led], model.n, oversampling(model.probe.band), model.cutoff)
        model.curves[led], slope = _fit(model, led, photodiode, drive, residual[photodiode])
        model.taps[:, led] *= slope
    model.distort()
    model.predict()


def fit_cutoff(model: PathModel) -> None:
    """The player's filter shapes the peaks that reach a curve, if the signal comes close to it."""
    if model.probe.band < _CUTOFFS[0] / 2 or not model.distortion.any():
        return

    def error_with(cutoff: float | None) -> float:
        model.cutoff = cutoff
        model.distort()
        model.predict()
        return float(np.sum(model.whitened(model.residual)[:, model.probe.sections["loud"]] ** 2))

    error_with(min((None, *_CUTOFFS), key=error_with))


def distortion_db(curve: Curve, level: float, peak: float) -> float | None:
    """What a curve adds to clipped Gaussian noise, over that noise. ``None`` if it is straight."""
    spread = np.linspace(-5, 5, 1001)
    drive, density = np.clip(level * spread, -peak, peak), np.exp(-(spread**2) / 2)
    (own, shared), (_, whole) = np.cov(drive, curve.at(drive), aweights=density)
    share = whole * own / shared**2 - 1 if shared else 0
    return float(10 * np.log10(share)) if share > _SMALLEST_SHARE else None


def _fit(
    model: PathModel, led: int, photodiode: int, drive: Real, residual: Real
) -> tuple[Curve, float]:
    """The curve, and the slope at the bias that was taken out of it."""
    probe, factor = model.probe, len(drive) // model.n
    span = slice(probe.sections["level"].start, probe.sections["loud"].stop)
    n = fft.next_fast_len(span.stop - span.start, real=True)
    places = np.arange(span.stop - span.start)
    mask = model.mask[span] * np.clip(np.minimum(places, places[::-1]) / model.block, 0, 1)
    drive = np.roll(drive, factor * model.lags[led])[factor * span.start : factor * span.stop]
    window = np.repeat(mask * model.gain[photodiode, span], factor)

    frequencies = fft.rfftfreq(n)
    weights = np.sqrt(np.interp(frequencies, model.frequencies, model.weights[photodiode]))
    kept = (frequencies > _LOWEST_FITTED * probe.band) & (frequencies < model.top)
    response = (model.responses(photodiode, n)[led] * weights)[kept] / factor

    def as_recorded(light: Real) -> Real:
        spectrum = fft.rfft(window * light, factor * n)[: len(kept)][kept] * response
        return np.asarray(spectrum.view(float))

    # Each section has a gain of its own, so that a recorder's gain control is not taken for a bend.
    owners = np.searchsorted(
        [probe.sections[s].stop for s in _SECTIONS], places + span.start, "right"
    )
    knots = probe.peak * _KNOTS
    columns = np.array(
        [as_recorded(drive * np.repeat(owners == index, factor)) for index in range(len(_SECTIONS))]
        + [as_recorded(_hinge(drive, knot)) for knot in knots[1:-1]]
    )
    left = (fft.rfft(mask * residual[span], n) * weights)[kept].view(float)
    target = left + as_recorded(model.curves[led].at(drive) - drive)
    support = [np.count_nonzero(_hinge(drive[::factor], knot) * mask) for knot in knots[1:-1]]
    terms, covariance = _select(
        columns @ columns.T, columns @ target, target @ target, len(target), np.array(support)
    )

    shapes = np.array([knots, 0 * knots, 0 * knots, *(_hinge(knots, k) for k in knots[1:-1])])
    light, middle = knots + terms @ shapes, len(knots) // 2
    slope = float((light[middle + 1] - light[middle - 1]) / (2 * knots[middle + 1]))
    if not (terms[len(_SECTIONS) :].any() and slope > 0.01):
        return Curve(), 1.0
    error = np.sqrt(np.abs(np.sum(shapes * (covariance @ shapes), axis=0)))
    table = {"drive": knots, "light": light / slope, "light_error": error / slope}
    return Curve(**{key: tuple(values.tolist()) for key, values in table.items()}), slope


def _hinge(drive: Real, knot: float) -> Real:
    """0 on the bias's side of the knot, and rising beyond it."""
    hinge: Real = np.maximum(drive - knot if knot >= 0 else knot - drive, 0)
    return hinge


def _select(
    gram: Real, moments: Real, energy: float, n_values: int, support: Real
) -> tuple[Real, Real]:
    """The weight of each column and their covariance, from as few shapes as explain the data."""
    n_gains, units = len(_SECTIONS), np.eye(len(gram))
    gram = gram + 1e-12 * np.trace(gram) * units + TINY * units

    smallest = _SMALLEST_SHARE * gram[0, 0]
    variance = max(energy - moments @ solve_normal(gram, moments), smallest) / n_values
    powers = [np.pad(np.diff(_KNOTS**degree, 2), (n_gains, 0)) for degree in _DEGREES]
    groups = [powers[:1], powers[1:2], [*powers[2:], *units[n_gains:][support >= _LEAST_SUPPORT]]]
    least_gain = float(max(_TERM_THRESHOLD * variance, smallest))
    terms, inverse = forward_selection(gram, moments, list(units[:n_gains]), groups, least_gain)
    return terms, variance * inverse
