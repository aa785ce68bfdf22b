"""From an aligned recording to a calibration: the order of the fits, and the noise they leave."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from calibration.dsp.levels import Rails, rounding_rms
from calibration.dsp.spectrum import FEWEST_CYCLES, power_error_db
from calibration.fits.curve import distortion_db, fit_curves, fit_cutoff
from calibration.fits.gain import BlockGains, find_gaps, fit_gain, fit_gain_tones, section_gains
from calibration.fits.lines import fit_lines, flicker_line
from calibration.fits.recorder import CutPeaks, fit_clock
from calibration.fits.response import describe_links, find_lags, fit_couplings, fit_response
from calibration.model import LOWEST_SHARE, PathModel
from calibration.probe import Probe, ProbeAlignment
from calibration.record import Calibration, GainTone, Led, Line, Noise, Photodiode
from drivers.base.arrays import TINY, Real
from drivers.base.units import significant
from drivers.signals import Capture

_LEVELS = ("quiet", "level", "loud")
_ONE_DROPOUT = 1 / 80  # Of the probe. Signs of a dropout that lie closer are of the same one.
_DIGITS = 6  # Their rounding lies 120 dB down.
_RESTORING_ROUNDS = 4  # Each restores only the part of a cut peak that lies in the band.
_DRIFT_ERRORS = 5  # Standard deviations, which a steady clock passes 6 times in 10^7.
# The bias's light is a few times the signal's. Beside a shallower tone, a line has another source.
_LEAST_DEPTH = 0.01
_BANDS_PER_OCTAVE = 4
_FEWEST_BINS = 6  # In a band of the noise's spectrum, which is then known to 2.5 dB.
_LEAST_EXCESS = 1.15  # From 1000 values a section, chance gives it once in 70; from 4000, in 10^5.


@dataclass(frozen=True, kw_only=True, eq=False)
class Fitted:
    """A fit's by-products, by photodiode. Each RMS is taken within the frame's band.

    Attributes:
        positions: Where the probe's samples lie in the recording.
        residual: The recording there, less all that the calibration explains.
        valid: For each of the probe's samples, whether it was found in the recording.
        signal_rms: At the bench's level, as is ``playing_noise_rms``.
        gain: At ``gain_times_s``, over its mean at the bench's level.
        level_gain: In the quiet, level and loud sections, beyond what the curves explain.
    """

    positions: Real
    residual: Real
    valid: NDArray[np.bool_]
    signal_rms: Real
    silent_noise_rms: Real
    playing_noise_rms: Real
    gain_times_s: Real
    gain: Real
    level_gain: Real


@dataclass(frozen=True, kw_only=True, eq=False)
class ProbeEvidence:
    """What a measurement saw beyond its calibration. Arrays and ``rails`` are by photodiode.

    Attributes:
        found: Whether the probe is in the recording.
        rms: Of the whole recording, about its mean.
        rail_share: Of the samples at the bench's level; of all, if the probe was not found.
        step: The converter's smallest.
        dropouts_s: The times in the probe at which samples were lost, added or muted.
        fitted: ``None`` if there is no calibration.
    """

    probe: Probe
    capture: Capture
    found: bool
    rms: Real
    rails: tuple[Rails, ...]
    rail_share: Real
    step: Real
    dropouts_s: tuple[float, ...]
    fitted: Fitted | None = None


def identify(
    evidence: ProbeEvidence, recorded: Real, alignment: ProbeAlignment
) -> tuple[Calibration, ProbeEvidence]:
    """Alternating least squares: each fit sees less of the others' errors in every round."""
    probe = evidence.probe
    model = PathModel(probe, recorded, alignment)
    find_lags(model)
    fit_response(model, rounds=2)
    fit_lines(model)
    model.reweigh()
    gaps = find_gaps(model)
    cut = CutPeaks(model, evidence.rails)
    for round_ in range(3):
        corner_errors = fit_couplings(model, choose=round_ < 2)
        fit_response(model)
        for _ in range(_RESTORING_ROUNDS if cut.places else 0):
            cut.restore(model)
            fit_response(model)
        fit_gain(model)
        clock_errors = fit_clock(model)
        model.reweigh()
        if round_ == 1:
            fit_cutoff(model)
        fit_curves(model)
        fit_response(model)
        if round_:
            lines = fit_lines(model)
        model.reweigh()
    blocks = fit_gain(model)
    tones = [fit_gain_tones(model, index) for index in range(len(recorded))]

    found_s = [*evidence.dropouts_s, *(gap / probe.sample_rate_hz for gap in gaps)]
    dropouts_s = distinct_dropouts(found_s, probe)
    evidence = replace(evidence, dropouts_s=dropouts_s, fitted=_fitted(model, blocks))
    calibration = _describe(model, evidence, tones, lines, corner_errors, clock_errors)
    return Calibration.parse(_rounded(calibration.model_dump())), evidence


def distinct_dropouts(dropouts_s: list[float], probe: Probe) -> tuple[float, ...]:
    times_s = np.sort(dropouts_s)
    apart_s = _ONE_DROPOUT * probe.n_samples / probe.sample_rate_hz
    return tuple(times_s[np.diff(times_s, prepend=-np.inf) > apart_s].tolist())


def _fitted(model: PathModel, blocks: BlockGains) -> Fitted:
    probe, residual = model.probe, model.residual
    places = model.block_centres.astype(int)
    places = places[(places >= probe.playing.start) & (places < probe.playing.stop)]
    level_gain = np.stack([section_gains(model, blocks, name) for name in _LEVELS], axis=1)
    return Fitted(
        positions=model.positions,
        residual=residual,
        valid=model.valid,
        signal_rms=_band_rms(model, model.signal, "level"),
        silent_noise_rms=_band_rms(model, residual, _silent_section(model)),
        playing_noise_rms=_band_rms(model, residual, "level"),
        gain_times_s=places / probe.sample_rate_hz,
        gain=model.gain[:, places],
        level_gain=level_gain / np.maximum(level_gain[:, 1:2], 1e-9),
    )


def _describe(
    model: PathModel,
    evidence: ProbeEvidence,
    gain_tones: list[list[tuple[float, float]]],
    lines: list[list[Line]],
    corner_errors: Real,
    clock_errors: tuple[float, float],
) -> Calibration:
    probe, capture, fitted = model.probe, evidence.capture, evidence.fitted
    assert fitted is not None
    rate_hz, n_leds = probe.sample_rate_hz, len(model.curves)
    leds = [
        Led(
            coupling_hz=model.led_corners[led] * rate_hz,
            coupling_error_hz=corner_errors[led] * rate_hz,
            distortion_db=distortion_db(curve, probe.levels["level"], probe.peak),
            curve=curve,
        )
        for led, curve in enumerate(model.curves)
    ]
    photodiodes = []
    steps_rms = rounding_rms(evidence.step, probe.band * rate_hz / capture.sample_rate_hz)
    parts = zip(describe_links(model), _noise_spectra(model), lines, strict=True)
    for index, (links, noise, own_lines) in enumerate(parts):
        tones, others = _with_their_lines(gain_tones[index], own_lines, probe)
        photodiodes.append(
            Photodiode(
                coupling_hz=model.photodiode_corners[index] * rate_hz,
                coupling_error_hz=corner_errors[n_leds + index] * rate_hz,
                offset=float(np.average(model.background[index], weights=model.mask)),
                rails=evidence.rails[index],
                step=evidence.step[index],
                unexplained_db=unexplained_db(
                    fitted.playing_noise_rms[index],
                    max(fitted.silent_noise_rms[index], steps_rms[index]),
                    fitted.signal_rms[index],
                ),
                gain_tones=tones,
                lines=others,
                noise=noise,
                links=tuple(links),
            )
        )
    flicker = next(filter(None, (flicker_line(each.lines) for each in photodiodes)), None)
    drift = model.drift if abs(model.drift) > _DRIFT_ERRORS * clock_errors[1] else 0.0
    first = int(np.argmax(model.valid))
    return Calibration(
        signal_s=probe.n_samples / rate_hz,
        sample_rate_hz=rate_hz,
        recorder_rate_hz=capture.sample_rate_hz,
        top_hz=model.top * rate_hz,
        player_cutoff_hz=model.cutoff and model.cutoff * rate_hz,
        level=probe.levels["level"],
        peak=probe.peak,
        unit=capture.unit,
        clock_ppm=(model.ratio * rate_hz / capture.sample_rate_hz - 1) * 1e6,
        clock_error_ppm=clock_errors[0] * 1e6,
        clock_drift_ppm_per_s=drift * rate_hz * 1e6,
        latency_s=(model.positions[first] - first * model.ratio) / capture.sample_rate_hz,
        dropouts=len(evidence.dropouts_s),
        flicker_hz=flicker.frequency_hz if flicker else None,
        flicker_error_hz=flicker.frequency_error_hz if flicker else None,
        flicker_floor_hz=FEWEST_CYCLES * rate_hz / probe.n_samples,
        leds=tuple(leds),
        photodiodes=tuple(photodiodes),
    )


def _with_their_lines(
    found: list[tuple[float, float]], lines: list[Line], probe: Probe
) -> tuple[tuple[GainTone, ...], tuple[Line, ...]]:
    """The gain's tones, each with the line that it causes; and the other lines."""
    tones, others = [], list(lines)
    near_hz = 2 * probe.sample_rate_hz / probe.n_samples
    for frequency, depth in found:
        frequency_hz = frequency * probe.sample_rate_hz
        own = next((o for o in others if abs(o.frequency_hz - frequency_hz) < near_hz), None)
        amplitude = own.amplitude if own and depth > _LEAST_DEPTH else 0.0
        others = [other for other in others if other is not own or not amplitude]
        tones.append(GainTone(frequency_hz=frequency_hz, depth=depth, amplitude=amplitude))
    return tuple(tones), tuple(others)


def _rounded(value: Any, key: str = "") -> Any:
    """To digits that a reader can take in. Rates, rails and steps must stay exact."""
    if isinstance(value, dict):
        return {name: _rounded(inner, name) for name, inner in value.items()}
    if isinstance(value, tuple):
        return tuple(_rounded(inner, key) for inner in value)
    if not isinstance(value, float) or key.endswith(("rate_hz", "rails", "step")):
        return value
    return significant(value, 2 if "error" in key else _DIGITS)


def _noise_spectra(model: PathModel) -> list[Noise]:
    """Of the silence, or of the quiet section if the recording ended too early."""
    rate_hz = model.probe.sample_rate_hz
    frequencies, densities = _densities(model, model.residual, _silent_section(model), tapered=True)
    n_bins = int(np.searchsorted(frequencies, model.top))
    edges = [1]
    while edges[-1] < n_bins:
        edges.append(max(edges[-1] + _FEWEST_BINS, round(edges[-1] * 2 ** (1 / _BANDS_PER_OCTAVE))))
    bands = np.split(np.arange(1, n_bins), np.array(edges[1:-2]) - 1)
    return [
        Noise(
            frequencies_hz=tuple(float(frequencies[band].mean()) * rate_hz for band in bands),
            per_rthz=tuple(float(np.sqrt(density[band].mean() / rate_hz)) for band in bands),
            error_db=tuple(power_error_db(len(band)) for band in bands),
        )
        for density in densities
    ]


def _silent_section(model: PathModel) -> str:
    return "silence" if model.mask[model.probe.sections["silence"]].mean() > 0.2 else "quiet"


def _band_rms(model: PathModel, signals: Real, section: str) -> Real:
    """Of ``(photodiode, sample)``, within a section and the frame's band."""
    frequencies, densities = _densities(model, signals, section, tapered=False)
    band = min(model.probe.band, model.top)
    inside = (frequencies > LOWEST_SHARE * band) & (frequencies < band)
    rms: Real = np.sqrt(densities[:, inside].mean(axis=1) * band)
    return rms


def unexplained_db(playing_rms: float, expected_rms: float, signal_rms: float) -> float | None:
    """The noise that playing adds, over the signal.

    >>> round(unexplained_db(0.05, 0.03, 0.4)), unexplained_db(0.031, 0.03, 0.4)
    (-20, None)
    """
    if not signal_rms > playing_rms / 3 or playing_rms**2 <= _LEAST_EXCESS * expected_rms**2:
        return None
    return float(10 * np.log10((playing_rms**2 - expected_rms**2) / signal_rms**2))


def _densities(
    model: PathModel, signals: Real, section: str, *, tapered: bool
) -> tuple[Real, Real]:
    """One-sided, for each cycle a sample."""
    span = model.probe.sections[section]
    trusted = np.flatnonzero(model.mask[span] > 0.5)
    if len(trusted) > model.block:
        span = slice(span.start + trusted[0], span.start + trusted[-1])
    length = span.stop - span.start
    places = np.arange(length)
    ramp = np.clip(np.minimum(places, places[::-1]) / (length / (2 if tapered else 16)), 0, 1)
    window = model.mask[span] * np.sin(np.pi / 2 * ramp) ** 2
    part = signals[:, span] - (signals[:, span] @ window / (window.sum() + TINY))[:, None]
    n = fft.next_fast_len(length, real=True)
    return fft.rfftfreq(n), 2 * np.abs(fft.rfft(part * window, n)) ** 2 / (window @ window + TINY)
