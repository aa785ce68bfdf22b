"""Steady lines in the recording, and their sources: the mains, a dimmed lamp, a tone."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from calibration.dsp.spectrum import LineModel, Periodogram, harmonics_of_lowest
from calibration.model import PathModel
from calibration.record import Line
from drivers.base.arrays import TINY, Real

_FALSE_ALARMS = 1e-8  # For each photodiode, if the floor were known exactly.
_MOST_FITTED = 256  # A lamp dimmed at 100 Hz has 220 harmonics in a sound card's band.
_MOST_KEPT = 64  # As many as a calibration holds. The rest have under 1% of such a lamp's power.
_SMALLEST_SHARE = 1e-4  # Of the signal's amplitude.
_ENVELOPE_TERMS = 4  # The mains wander, ...
_WANDER = 1e-3  # ... by less than this share of their frequency within a probe.
_FLICKER_HZ = (30.0, 100e3)  # Slower light is a shadow or a swing. No lamp is switched faster.
_MAINS_HZ = np.outer([50, 60], [1, 2, 3])  # Lamps flicker at twice the mains; hum has odd ones too.
_MAINS_SPREAD = 0.01


@dataclass(frozen=True)
class Source:
    """The lines of one periodic disturbance, the fundamental first."""

    kind: Literal["mains", "dimmed", "tone"]
    lines: tuple[Line, ...]

    def power(self, below_hz: float) -> float:
        return sum(line.amplitude**2 / 2 for line in self.lines if line.frequency_hz < below_hz)


def fit_lines(model: PathModel) -> list[list[Line]]:
    """Each photodiode's lines, strongest first. They and its offset become its background."""
    found = []
    for row, left in enumerate(model.aligned - model.gain * model.signal):
        offset = left @ model.mask / model.mask.sum()
        lines, fitted = _fit(model, left - offset, _SMALLEST_SHARE * model.signal[row].std())
        model.background[row] = fitted + (left - fitted) @ model.mask / model.mask.sum()
        found.append(lines)
    return found


def sources_of(lines: tuple[Line, ...]) -> list[Source]:
    """The strongest line is a fundamental, as it is in any train of pulses, and so on for the rest.

    >>> lines = [(100.1, 2), (200.2, 1), (977, 3), (1954, 1), (15625, 0.5)]
    >>> found = sources_of(tuple(Line(frequency_hz=f, amplitude=a) for f, a in lines))
    >>> [(source.kind, len(source.lines)) for source in found]
    [('dimmed', 2), ('mains', 2), ('tone', 1)]
    """
    left, sources = [line for line in lines if line.frequency_hz > _FLICKER_HZ[0]], []
    while left:
        first = max(left, key=lambda line: line.amplitude)
        above = [line for line in left if line.frequency_hz >= first.frequency_hz]
        tolerance = _WANDER * first.frequency_hz + 5 * first.frequency_error_hz
        members = harmonics_of_lowest(np.array([line.frequency_hz for line in above]), tolerance)
        own = tuple(above[index] for index in members)
        if np.any(np.abs(first.frequency_hz / _MAINS_HZ - 1) < _MAINS_SPREAD):
            sources.append(Source("mains", own))
        else:
            is_lamp = len(own) > 1 and first.frequency_hz < _FLICKER_HZ[1]
            sources.append(Source("dimmed" if is_lamp else "tone", own))
        left = [line for line in left if line not in own]
    return sources


def flicker_line(lines: tuple[Line, ...]) -> Line | None:
    """The strongest line that may be a lamp's, or a lower one of which that is a harmonic."""
    lines = tuple(line for line in lines if _FLICKER_HZ[0] < line.frequency_hz < _FLICKER_HZ[1])
    if not lines:
        return None
    strongest = max(lines, key=lambda line: line.amplitude)

    def is_its_base(line: Line) -> bool:
        multiple = strongest.frequency_hz / line.frequency_hz
        is_lamp = line.frequency_hz > 80 and line.amplitude > strongest.amplitude / 10
        return is_lamp and abs(multiple - round(multiple)) < 0.003 * multiple

    return min(filter(is_its_base, lines), key=lambda line: line.frequency_hz, default=strongest)


def _fit(model: PathModel, record: Real, smallest: float) -> tuple[list[Line], Real]:
    """The lines, and their sum."""
    span = slice(*np.flatnonzero(model.mask > 0.5)[[0, -1]])
    n, rate_hz = span.stop - span.start, model.probe.sample_rate_hz
    spectrum = Periodogram(record[span], model.mask[span])
    # A line of amplitude a peaks at a^2 n / 6 through Hann's window.
    peaks = spectrum.lines(_FALSE_ALARMS)
    heights = spectrum.power_at(peaks)
    frequencies: list[float] = []
    for peak in peaks[(heights > smallest**2 * n / 6) & (peaks < 0.95 * model.top)]:
        # Close beside a stronger line lie its sidelobes, and the sidebands of its wander.
        is_apart = np.all(np.abs(frequencies - peak) > max(6 / n, 3 * _WANDER * peak))
        if is_apart and len(frequencies) < _MOST_FITTED:
            frequencies.append(float(peak))
    if not frequencies:
        return [], np.zeros(model.n)
    lines = LineModel(np.array(frequencies), model.n, _ENVELOPE_TERMS)
    coefficients = lines.fit(record, model.mask.__mul__)
    fitted = lines.synthesise(coefficients)
    floors = Periodogram((record - fitted)[span], model.mask[span]).floor_at(lines.frequencies)
    errors, amplitudes = np.sqrt(2 * floors / n), np.linalg.norm(coefficients, axis=1) + TINY
    return (
        [
            Line(
                frequency_hz=frequency * rate_hz,
                frequency_error_hz=0.55 * error / amplitude * rate_hz / n,  # The Cramer-Rao bound.
                amplitude=amplitude,
                amplitude_error=error,
            )
            for frequency, amplitude, error in zip(
                frequencies[:_MOST_KEPT], amplitudes.tolist(), errors.tolist(), strict=False
            )
            if amplitude > max(smallest, 5 * error)
        ],
        fitted,
    )
