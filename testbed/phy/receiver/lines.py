"""Steady lines at any frequency: a lamp's flicker or dimming, hum, a whine.

Each is a sinusoid whose amplitude and phase drift along polynomials (``LineModel``). They are found
among the data, which hide those more than about 30 dB below the signal, and a fit there takes a
little of the data too. A second fit in the null space gives that back, and reaches the harmonics
that were hidden. The loop then finds what is left in the decision-directed error.

A photodiode may have 256. They may drift by about a cycle a second, and a faster change is followed
only frame by frame.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calibration.dsp.regression import garrote
from calibration.dsp.spectrum import FEWEST_CYCLES, LineModel, Periodogram
from drivers.base.arrays import ROOT_OF_TINY, Real
from testbed.phy.receiver.removers import Branch, Canceller, NullSpace, Residual, Round, wander_top
from testbed.phy.schemes.blocks import BlockScheme, drop_prefixes
from testbed.phy.settings import FrameSettings

_FALSE_ALARMS = 1e-3  # For each record. A false line costs next to nothing, and is never named.
_MOST_LINES = 256  # A lamp that is dimmed at 100 Hz has 200 in a sound card's band.
_ABOVE_WANDER = 1 / 128  # Cycles a chip. In the loop, slower lines are the wander canceller's.
_TERMS_A_SECOND = 2  # Enough for the mains, which wander by hundredths of a hertz.
_FEWEST_TERMS, _MOST_TERMS = 2, 10
_COMB_PARTS = 8  # Each then spans 16 independent values of the shortest preamble's spectrum.
_HARMONIC = 5.0  # Over the null space's floor. Chance gives one harmonic in 150.
_LEAST_DENSITY = 0.4  # Of a series' harmonics. A square wave has half; fewer are others' images.
_MOST_FUNDAMENTALS = 8  # The strongest lines, whose harmonics are sought.
_HIGHEST_ORDER = 128
_PLACED_BINS = 0.25  # How far a weak peak may lie from its line.
_LAMPS_HZ = (100.0, 120.0)  # Twice the mains, to within ...
_MAINS_SPREAD = 0.015  # ... this share.
_FIT_TOLERANCE = 1e-4  # Of what is left to fit. The next pass takes that too.
_REFIT_TOLERANCE = 1e-3  # That is 30 dB below what the first fit took of the data.
_NAMED_DB = -30.0  # Of the signal.
_MOST_NAMED = 4


@dataclass(frozen=True)
class Interferer:
    """A series of harmonics, or a single line, and its power over the signal's."""

    frequency_hz: float
    level_db: float


def acquire_lines(branch: Branch[Residual]) -> None:
    """Subtract the lines that stand above the signal's own spectrum."""
    chips, frame = branch.chips - branch.chips.mean(), branch.null_space.frame
    spectrum = _spectrum_of(chips, padding=1)  # What this misses is left to the next stage.
    found = spectrum.lines(_FALSE_ALARMS, _comb(spectrum, frame))[:_MOST_LINES]
    if len(found):
        model = _model(found, len(chips), frame)
        variances = 4 * spectrum.floor_at(found) / len(chips)
        branch.amplitudes = garrote(model.fit(chips, tolerance=_FIT_TOLERANCE), variances[:, None])
        branch.lines = model.synthesise(branch.amplitudes)
        branch.chips = branch.chips - branch.lines
        branch.frequencies = _unfolded(found, branch)


def refit_lines(branch: Branch[NullSpace]) -> None:
    """Generalised least squares: the null space counts fully, and the data count as noise."""
    chips, view = branch.chips - branch.chips.mean(), branch.null_space.whitened(branch.chips)
    projected = view.project(chips)
    frequencies = _with_hidden(branch, projected)
    if not len(frequencies):
        return
    share = view.frame.modem.pilot_share
    weight = float(chips @ projected + ROOT_OF_TINY) / share / float(chips @ chips + ROOT_OF_TINY)
    model = _model(_folded(frequencies), len(chips), view.frame)
    # Terms that the null space cannot tell apart would take data. Below the corner, a step would
    # follow the coupling's error, and lead its next fit further astray.
    n_soundings = round(share * len(chips) / (2 * view.frame.n_delay))
    model.is_used[:, max(n_soundings, _FEWEST_TERMS) :] = False
    model.is_used[model.frequencies < branch.corner] = False
    earlier = np.zeros(model.is_used.shape, complex)
    earlier[: len(branch.amplitudes), : branch.amplitudes.shape[1]] = branch.amplitudes
    as_offsets = np.sinc(model.frequencies * view.frame.n_delay)[:, None] ** 2
    seen = share * (1 - (1 - view.offset_weight**2) * as_offsets) + weight

    def weigh(record: Real) -> Real:
        weighed = projected.copy() if record is chips else view.project(record)
        weighed += weight * record
        return weighed

    step = model.fit(chips, weigh, _REFIT_TOLERANCE, seen)
    left = chips - model.synthesise(step)
    noise = float(left @ view.project(left)) / (share * len(chips))
    variance = 4 * noise / (seen * len(chips))
    # The step was fitted behind the coupling's inverse, but the lines are subtracted before it.
    boost = branch.boost(model.frequencies)[:, None]
    branch.frequencies = frequencies
    branch.amplitudes = garrote(earlier * boost + step, variance) / boost
    change = branch.amplitudes - earlier
    branch.lines = branch.lines + model.synthesise(change)
    branch.chips = branch.chips - model.synthesise(change * boost)


def interferers(branches: Sequence[Branch[Residual]]) -> list[Interferer]:
    """The strongest that were taken out, each at the photodiode where it was strongest."""
    found = []
    for branch in branches:
        rate_hz, resolution = branch.null_space.frame.chip_rate_hz, 1 / len(branch.chips)
        powers = (
            np.sum(np.abs(branch.amplitudes) ** 2, axis=1)
            / 2
            / (np.var(branch.chips) + ROOT_OF_TINY)
        )
        frequencies = branch.frequencies
        while len(powers):
            # A source's fundamental is its strongest line, and a series has a second or a third.
            fundamental = float(frequencies[np.argmax(powers)])
            orders = np.round(frequencies / fundamental)
            is_its = np.abs(frequencies - orders * fundamental) <= resolution * np.sqrt(orders)
            if not np.any(is_its & ((orders == 2) | (orders == 3))):
                is_its &= orders == 1
            level_db = 10 * math.log10(powers[is_its].sum() + ROOT_OF_TINY)
            found.append(Interferer(fundamental * rate_hz, level_db))
            frequencies, powers = frequencies[~is_its], powers[~is_its]
    return strongest(found)


def strongest(found: Sequence[Interferer]) -> list[Interferer]:
    """Of those that lie within a hundredth of each other, only one."""
    kept: list[Interferer] = []
    for each in sorted(found, key=lambda each: -each.level_db):
        is_new = all(abs(each.frequency_hz / other.frequency_hz - 1) > 0.01 for other in kept)
        if is_new and each.level_db >= _NAMED_DB:
            kept.append(each)
    return kept[:_MOST_NAMED]


class LineCanceller(Canceller):
    """Cancels the lines that are left in a frame's error. Its prefixes are gaps in the record."""

    def estimate(self, error: Real, now: Round) -> Real | None:
        frame, prefix = self.frame, self.frame.prefix_chips
        mask = np.tile(np.arange(prefix + frame.n_delay) >= prefix, frame.n_doppler).astype(float)
        # Through the gaps, wander would have images at every multiple of the block rate.
        records = np.zeros((*error.shape[:2], len(mask)), np.float32)
        drop_prefixes(records, frame)[...] = error - error.mean(axis=2, keepdims=True)
        lowest = 0 if frame.modem.is_unipolar else min(_ABOVE_WANDER, wander_top(frame))
        lines = lines_in(records, mask, lowest)
        return drop_prefixes(lines, frame) if lines.any() else None


def lines_in(records: Real, mask: Real, lowest: float = _ABOVE_WANDER) -> Real:
    """The lines in ``(..., chip)`` of a frame's error, also where ``mask`` is 0 for a gap."""
    lines, spectra = np.zeros(records.shape), _spectrum_of(records, mask)
    for place in map(tuple, np.argwhere(spectra.may_have_lines(_FALSE_ALARMS))):
        spectrum = spectra[place]
        found = spectrum.lines(_FALSE_ALARMS)
        found = found[found > lowest][:_MOST_LINES]
        if len(found):
            model = LineModel(found, len(mask), n_terms=3)
            fitted = model.fit(records[place], mask.__mul__, _FIT_TOLERANCE)
            variances = 4 * spectrum.floor_at(found)[:, None] / mask.sum()
            lines[place] = model.synthesise(garrote(fitted, variances))
    return lines


def _spectrum_of(records: Real, mask: Real | float = 1.0, padding: int = 2) -> Periodogram:
    return Periodogram(records.astype(np.float32, copy=False), mask, padding)


def _model(frequencies: Real, n_chips: int, frame: FrameSettings) -> LineModel:
    n_terms = _FEWEST_TERMS + round(_TERMS_A_SECOND * n_chips / frame.chip_rate_hz)
    return LineModel(frequencies, n_chips, min(n_terms, _MOST_TERMS))


def _comb(spectrum: Periodogram, frame: FrameSettings) -> Callable[[Real], Real]:
    """Preambles and pilots repeat, so the floor is higher at each multiple of the frame rate."""
    teeth = np.arange(1, frame.frame_chips // 2) / frame.frame_chips
    powers = spectrum.power_at(teeth)
    usual = np.median(powers / spectrum.floor_at(teeth))

    def allowance(frequencies: Real) -> Real:
        places, excess = frequencies * frame.frame_chips, usual
        bins_away = np.abs(places - places.round()) * spectrum.n_samples / frame.frame_chips
        if not isinstance(frame.modem, BlockScheme):
            # Far more where a payload leaves a band empty.
            parts = np.array_split(np.stack([teeth, powers]), _COMB_PARTS, axis=1)
            typical = np.interp(frequencies, *np.transpose([np.median(p, 1) for p in parts]))
            excess = np.maximum(excess, typical / spectrum.floor_at(frequencies))
        return np.where(bins_away < 2, np.maximum(excess / math.log(2), 1), 1)  # Hann's main lobe.

    return allowance


def _folded(frequencies: Real) -> Real:
    return np.minimum(frequencies, 1 - frequencies)


def _unfolded(frequencies: Real, branch: Branch[Residual]) -> Real:
    """A line above half the chip rate folds down. Half a chip later it has the other sign."""
    may_fold = frequencies > (1 - branch.null_space.frame.rolloff) / 2
    if not may_fold.any():
        return frequencies
    model = LineModel(frequencies, len(branch.recorded), n_terms=1)
    now, later = (model.correlate(chips)[:, 0] for chips in (branch.recorded, branch.between()))
    is_folded = may_fold & ((later * now.conj() * np.exp(-1j * np.pi * frequencies)).real < 0)
    return np.where(is_folded, 1 - frequencies, frequencies)


def _with_hidden(branch: Branch[Residual], projected: Real) -> Real:
    """Add the lines that only the null space shows.

    It shows each with images at other multiples of the frame rate. So it is asked only where there
    is cause: at the mains, and at the harmonics of the lines that are known.
    """
    frame, n_chips, spectrum = branch.null_space.frame, len(projected), _spectrum_of(projected)

    lamps, peaks = np.array(_LAMPS_HZ) / frame.chip_rate_hz, spectrum.lines(_FALSE_ALARMS)
    is_lamp = np.abs(peaks[:, None] - lamps) < _MAINS_SPREAD * lamps + _PLACED_BINS / n_chips
    found = _joined(branch.frequencies, peaks[is_lamp.any(axis=1)][:1], n_chips)
    for line in found[found * frame.frame_chips > FEWEST_CYCLES][:_MOST_FUNDAMENTALS].tolist():
        orders = np.arange(2, min((1 + frame.rolloff) / 2 / line, _HIGHEST_ORDER))
        tried = line + np.linspace(-1, 1, 2 * len(orders) + 1) * _PLACED_BINS / n_chips
        excesses = spectrum.excess_at(_folded(np.outer(tried, orders)))
        best = np.argmax(np.log1p(excesses.astype(np.float32)).sum(axis=1))
        is_there = excesses[best] > _HARMONIC
        is_dense = np.cumsum(is_there) >= _LEAST_DENSITY * (orders - 2)
        is_there &= np.logical_or.accumulate(is_dense[::-1])[::-1]
        found = _joined(found, tried[best] * orders[is_there], n_chips)
    return found[:_MOST_LINES]


def _joined(known: Real, more: Real, n_chips: int) -> Real:
    """Those are added that lie at least a bin from all that are known."""
    apart = np.abs(_folded(more)[:, None] - _folded(known)) * n_chips
    return np.concatenate([known, more[np.all(apart > 1, axis=1)]])
