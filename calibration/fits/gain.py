"""How each photodiode's gain changes over the probe, and where the signal drops out."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar

from calibration.dsp.spectrum import phasors
from calibration.dsp.trends import smooth_track
from calibration.model import PathModel
from drivers.base.arrays import TINY, Real

_NEIGHBOURS = 61  # Blocks. Their median outlasts a gap of a 40th of the probe.
# A gap's error, over its neighbours' and over its signal. Noise in a block's 32 or more values
# passes ten times its median less than once in 10^40.
_GAP_EXCESS, _GAP_SHARE = 10.0, 0.1
_FALSE_ALARMS = 1e-5  # The chance that noise alone gives a photodiode a tone.
_CYCLES_A_SUM = 3  # Of the frame's band, so tones are found up to a sixth of that band.
_TRACKED_CYCLES = 0.2  # In a block. The track's even blocks alone cannot show more than 0.25.
_MOST_TONES = 16
# The smallest tone, and that over the strongest. Less than these lies 60 and 34 dB down.
_SMALLEST_DEPTH, _SMALLEST_SHARE = 1e-3, 0.02


@dataclass(frozen=True, eq=False)
class BlockGains:
    """``(photodiode, block)``: each block's own gain, and one over its variance."""

    gains: Real
    precisions: Real


def find_gaps(model: PathModel) -> list[int]:
    """Stop trusting the blocks that the model fails by far. Returns where each stretch begins."""
    signal = model.block_sums(model.whitened(model.gain * model.signal) ** 2)
    error = model.block_sums(model.whitened(model.residual) ** 2)
    share = error / (signal + 1e-30 * error + TINY)
    # Noise is steady and a changing gain's error grows with the signal. A gap stands out of both.
    is_bad = share > _GAP_SHARE
    for values in (error, share):
        is_bad &= values > _GAP_EXCESS * median_filter(values, (1, _NEIGHBOURS), mode="reflect")
    trusted = _trusted_blocks(model)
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
    energy = model.block_sums(signal**2) + TINY
    changes = model.block_sums(signal * left) / energy
    centres = model.block_centres
    gains = model.gain[:, centres.astype(int)] + changes
    # A block holds fewer independent values than samples.
    n_values = model.block * min(2 * model.probe.band, 1)
    errors = np.maximum(model.block_sums(left**2) - changes**2 * energy, 1e-12 * energy)
    noise = np.maximum(median_filter(errors, (1, 9), mode="reflect"), errors / 3) / n_values
    trusted = _trusted_blocks(model)
    precisions = trusted * energy / (noise + TINY)

    span = slice(*(np.flatnonzero(trusted)[[0, -1]] + (0, 1)))
    places = np.clip(np.arange(model.n), centres[span][0], centres[span][-1])
    level = trusted & _within(model, model.probe.sections["level"])
    for photodiode, (own, precision) in enumerate(zip(gains, precisions, strict=True)):
        track = smooth_track(own[span] - 1, precision[span])
        mean = 1.0 if track is None else 1 + float(track[level[span]].mean())
        if track is None or mean < 0.1:
            model.gain[photodiode] = 1
            continue
        model.gain[photodiode] = CubicSpline(centres[span], (1 + track) / mean)(places)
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


def fit_gain_tones(model: PathModel, photodiode: int) -> list[tuple[float, float]]:
    """The frequency and depth of each sinusoid in the gain, while the level stays the same.

    With ``received = (1 + g) signal``, short sums of ``signal * (received - signal)`` are g,
    weighted by those of ``signal^2``. Matching pursuit takes one tone after another out of them. If
    the strongest is too fast for the track of ``fit_gain``, the tones replace that track.
    """
    probe, step = model.probe, math.ceil(_CYCLES_A_SUM / model.probe.band)
    level = probe.sections["level"]
    starts = np.arange(probe.sections["wide"].start, level.stop - model.block, step)
    signal = model.whitened(model.signal)[photodiode]
    received = model.whitened(model.aligned - model.background)[photodiode]
    weights, left = (np.add.reduceat(signal * x, starts)[:-1] for x in (signal, received - signal))
    times, n_fft = starts[:-1] + (step - 1) / 2, fft.next_fast_len(4 * len(left), real=True)
    steady = [np.ones(len(times))]
    if probe.levels["wide"] != probe.levels["level"]:  # An AGC makes a step between the two.
        steady.append((times < level.start).astype(float))

    def fit(frequency: float | None) -> tuple[Real, Real, float]:
        """What is left, the terms of the tone, and the energy that was taken."""
        phases = 2 * np.pi * (frequency or 0) * times
        basis = np.array(([np.cos(phases), np.sin(phases)] if frequency else []) + steady)
        moments = basis @ left
        terms = np.linalg.lstsq(basis * weights @ basis.T, moments, rcond=None)[0]
        return left - weights * (terms @ basis), terms[:2], float(terms @ moments)

    left, bin_width = fit(None)[0], 1 / (n_fft * step)
    found: list[tuple[float, float]] = []
    gain, is_tracked = np.ones(model.n), np.any(model.gain[photodiode] != 1)
    while len(found) < _MOST_TONES:
        power = np.abs(fft.rfft(left, n_fft))[:-2] ** 2
        peak = int(np.argmax(power))
        if power[peak] <= math.log(len(left) / _FALSE_ALARMS) * np.median(power) / math.log(2):
            break
        near = max(peak - 2, 1), peak + 2
        frequency = bin_width * float(
            minimize_scalar(
                lambda at: -fit(at * bin_width)[2], bounds=near, options={"xatol": 1e-3}
            ).x
        )
        left, (cosine, sine), _ = fit(frequency)
        depth = math.hypot(cosine, sine)
        if depth < max(_SMALLEST_DEPTH, _SMALLEST_SHARE * found[0][1] if found else 0):
            break
        found.append((frequency, depth))
        gain += ((cosine - 1j * sine) * phasors(np.array([frequency]), model.n)[0]).real
    if found and found[0][0] * model.block > _TRACKED_CYCLES:
        model.gain[photodiode] = gain
        return found
    return found if is_tracked else []


def _trusted_blocks(model: PathModel) -> NDArray[np.bool_]:
    return (model.block_sums(model.mask) > model.block / 2) & _within(model, model.probe.playing)


def _within(model: PathModel, span: slice) -> NDArray[np.bool_]:
    centres = model.block_centres
    inside: NDArray[np.bool_] = centres > span.start + model.block
    inside &= centres < span.stop - model.block
    return inside
