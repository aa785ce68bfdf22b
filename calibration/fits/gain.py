"""How each photodiode's gain changes over the probe, and where the signal drops out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.linalg import solveh_banded
from scipy.ndimage import median_filter

from calibration.model import PathModel
from drivers.base.arrays import Real

_NEIGHBOURS = 61
_STIFFNESSES = 10.0 ** np.arange(-2, 10)
_PROOF = 25.0  # In variances of a block's gain.
_GAP_EXCESS, _GAP_SHARE = 10.0, 0.1  # A gap's error, over its neighbours' and over its signal.
_MOST_TONES = 16
_SMALLEST_DEPTH = 1e-3


@dataclass(frozen=True, eq=False)
class BlockGains:
    """``(photodiode, block)``: each block's own gain, and one over its variance."""

    gains: Real
    precisions: Real


def find_gaps(model: PathModel) -> list[int]:
    """Stop trusting the blocks that the model fails by far. Returns where each stretch begins."""
    signal = model.block_sums(model.whitened(model.gain * model.signal) ** 2)
    error = model.block_sums(model.whitened(model.residual) ** 2)
    share = error / (signal + 1e-30 * error + 1e-300)
    # Noise is steady and a changing gain's error grows with the signal. A gap stands out of both.
    is_bad = share > _GAP_SHARE
    for values in (error, share):
        is_bad &= values > _GAP_EXCESS * median_filter(values, (1, _NEIGHBOURS), mode="reflect")
    trusted = (model.block_sums(model.mask) > model.block / 2) & _within(model, model.probe.playing)
    bad = np.convolve(trusted & is_bad.any(axis=0), np.ones(3), "same") > 0
    samples = np.repeat(bad, model.block)
    model.trust(model.valid & ~np.pad(samples, (0, model.n - len(samples))))
    edges = np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2)
    return [
        int(first + 1) * model.block
        for first, last in edges
        if trusted[max(first - 1, 0) : last + 1].all()  # Or it is the rim of a known one.
    ]


def fit_gain(model: PathModel) -> BlockGains:
    """The gain stays 1 unless a smooth track foretells the blocks that it has not seen."""
    signal, left = model.whitened(model.signal), model.whitened(model.residual)
    energy = model.block_sums(signal**2) + 1e-300
    changes = model.block_sums(signal * left) / energy
    centres = model.block_centres
    gains = model.gain[:, centres.astype(int)] + changes
    # A block holds fewer independent values than samples.
    n_values = model.block * min(2 * model.probe.band, 1)
    errors = np.maximum(model.block_sums(left**2) - changes**2 * energy, 1e-12 * energy)
    noise = np.maximum(median_filter(errors, (1, 9), mode="reflect"), errors / 3) / n_values
    usable = _within(model, model.probe.playing) & (model.block_sums(model.mask) > model.block / 2)
    precisions = usable * energy / (noise + 1e-300)

    span = slice(*(np.flatnonzero(usable)[[0, -1]] + (0, 1)))
    places = np.clip(np.arange(model.n), centres[span][0], centres[span][-1])
    level = usable & _within(model, model.probe.sections["level"])
    for photodiode, (own, precision) in enumerate(zip(gains, precisions, strict=True)):
        track = _smoothed(own[span], precision[span])
        mean = 1.0 if track is None else float(track[level[span]].mean())
        if track is None or mean < 0.1:
            model.gain[photodiode] = 1
            continue
        model.gain[photodiode] = CubicSpline(centres[span], track / mean)(places)
        model.taps[photodiode] *= mean
        model.signal[photodiode] *= mean
        gains[photodiode] /= mean
    return BlockGains(gains, precisions)


def section_gains(model: PathModel, blocks: BlockGains, name: str) -> Real:
    """Each photodiode's mean gain in a section; NaN if all of that was lost."""
    weights = (blocks.precisions > 0) & _within(model, model.probe.sections[name])
    counts = weights.sum(axis=1)
    means: Real = np.sum(blocks.gains * weights, axis=1) / np.where(counts, counts, np.nan)
    return means


def gain_tones(model: PathModel, blocks: BlockGains, photodiode: int) -> list[tuple[float, float]]:
    """The frequency and depth of each sinusoid in the gain, while the level stays the same."""
    if np.all(model.gain[photodiode] == 1):
        return []
    sections = model.probe.sections
    precisions = blocks.precisions[photodiode]
    kept = (precisions > 0) & _within(model, slice(sections["wide"].start, sections["level"].stop))
    times, left = model.block_centres[kept], blocks.gains[photodiode, kept]
    frequencies = np.arange(8, 16 * np.ptp(times) / model.block) / (32 * np.ptp(times))
    turns = np.exp(-2j * np.pi * np.outer(frequencies, times)).astype(np.complex64)
    columns = [np.ones(len(times))]
    if model.probe.levels["wide"] != model.probe.levels["level"]:  # A gain control makes a step.
        columns.append((times < sections["level"].start).astype(float))
    noise, found = float(np.mean(1 / precisions[kept])), list[tuple[float, float]]()

    def without(frequency: float | None) -> tuple[Real, float]:
        phases = 2 * np.pi * (frequency or 0) * times
        basis = np.array(columns + ([np.cos(phases), np.sin(phases)] if frequency else []))
        terms = np.linalg.lstsq(basis.T, left, rcond=None)[0]
        return left - terms @ basis, float(np.linalg.norm(terms[len(columns) :]))

    left = without(None)[0]
    while len(found) < _MOST_TONES:
        peak = int(np.argmax(np.abs(turns @ left.astype(np.float32))))
        nearby = frequencies[max(peak - 16, 0) : peak + 17].tolist()
        frequency = min(nearby, key=lambda candidate: np.sum(without(candidate)[0] ** 2))
        rest, depth = without(frequency)
        smallest = max(_SMALLEST_DEPTH, 0.02 * found[0][1] if found else 0)
        if left @ left - rest @ rest < _PROOF * noise or depth < smallest:
            break
        found.append((frequency, depth))
        left = rest
    return found


def _within(model: PathModel, span: slice) -> NDArray[np.bool_]:
    centres = model.block_centres
    inside: NDArray[np.bool_] = centres > span.start + model.block
    inside &= centres < span.stop - model.block
    return inside


def _smoothed(gains: Real, precisions: Real) -> Real | None:
    """``None`` if a constant serves as well. Even blocks are fitted, and odd ones judge."""
    if np.count_nonzero(precisions[::2]) < 8:
        return None
    scale, is_odd = precisions.mean(), np.arange(len(gains)) % 2 == 1

    def miss(track: Real | float) -> float:
        return float(np.sum((precisions * (gains - track) ** 2)[is_odd]))

    misses = [miss(_track(gains, precisions * ~is_odd / scale, s)) for s in _STIFFNESSES]
    steady = miss(float(np.average(gains, weights=precisions)))
    if steady - min(misses) < _PROOF * max(min(misses) / is_odd.sum(), 1):
        return None
    return _track(gains, precisions / scale, _STIFFNESSES[np.argmin(misses)])


def _track(values: Real, weights: Real, stiffness: float) -> Real:
    """Whittaker's smoother: least squares with a penalty on third differences."""
    difference, n = np.array([1.0, -3, 3, -1]), len(values)
    bands = np.zeros((4, n))
    for apart in range(4):
        products = difference[apart:] * difference[: 4 - apart]
        bands[apart, : n - apart] = stiffness * np.convolve(np.ones(n - 3), products)
    bands[0] += weights + 1e-4
    track: Real = solveh_banded(bands, weights * (values - 1), lower=True) + 1
    return track
