"""The order of the fits, from an aligned recording to a calibration."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from calibration.alignment import Alignment
from calibration.evidence import Evidence, Fitted
from calibration.fits.clock import fit_clock
from calibration.fits.coupling import fit_couplings
from calibration.fits.curve import distortion_db, fit_curves, fit_cutoff
from calibration.fits.gain import BlockGains, find_gaps, fit_gain, gain_tones, section_gains
from calibration.fits.lines import FEWEST_CYCLES, fit_lines, flicker_line
from calibration.fits.noise import band_rms, noise_spectra, silent_section, unexplained_db
from calibration.fits.peaks import CutPeaks
from calibration.fits.response import describe_links, find_lags, fit_response
from calibration.model import PathModel
from calibration.probes import Probe
from calibration.record import Calibration, GainTone, Led, Line, Photodiode
from drivers.base.arrays import Real

_LEVELS = ("quiet", "level", "loud")
_ONE_DROPOUT = 1 / 80  # Of the probe. Signs of a dropout that lie closer are of the same one.
_DIGITS = 6
_TRACE = 1e-9
_RESTORING_ROUNDS = 4


def start_model(probe: Probe, recorded: Real, alignment: Alignment) -> PathModel:
    is_flat = np.ptp(recorded, axis=1) == 0
    if is_flat.any():  # Every fit weighs a photodiode by its noise, so each must have some.
        recorded = recorded.copy()
        recorded[is_flat] += np.random.default_rng(0).normal(0, _TRACE, recorded.shape[1])
    model = PathModel(probe, recorded, alignment, min(probe.stop, alignment.ratio / 2))
    find_lags(model)
    return model


def identify(
    evidence: Evidence, recorded: Real, alignment: Alignment
) -> tuple[Calibration, Evidence]:
    """Each fit sees less of the others' errors in every round."""
    probe = evidence.probe
    model = start_model(probe, recorded, alignment)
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

    found_s = [*evidence.dropouts_s, *(gap / probe.sample_rate_hz for gap in gaps)]
    evidence = replace(evidence, dropouts_s=merged(found_s, probe), fitted=_fitted(model, blocks))
    calibration = _describe(model, evidence, blocks, lines, corner_errors, clock_errors)
    return Calibration.parse(_rounded(calibration.model_dump())), evidence


def merged(dropouts_s: list[float], probe: Probe) -> tuple[float, ...]:
    times_s = np.sort(dropouts_s)
    apart_s = _ONE_DROPOUT * probe.n_samples / probe.sample_rate_hz
    return tuple(times_s[np.diff(times_s, prepend=-np.inf) > apart_s].tolist())


def _fitted(model: PathModel, blocks: BlockGains) -> Fitted:
    probe, residual = model.probe, model.residual
    places = model.block_centres.astype(int)
    places = places[(places >= probe.playing.start) & (places < probe.playing.stop)]
    level_gain = np.stack([section_gains(model, blocks, name) for name in _LEVELS], axis=1)
    return Fitted(
        aligned=model.heard,
        residual=residual,
        valid=model.valid,
        signal_rms=band_rms(model, model.signal, "level"),
        silent_noise_rms=band_rms(model, residual, silent_section(model)),
        playing_noise_rms=band_rms(model, residual, "level"),
        gain_times_s=places / probe.sample_rate_hz,
        gain=model.gain[:, places],
        levels=np.array([probe.levels[name] for name in _LEVELS]),
        level_gain=level_gain / np.maximum(level_gain[:, 1:2], 1e-9),
    )


def _describe(
    model: PathModel,
    evidence: Evidence,
    blocks: BlockGains,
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
    steps_rms = evidence.step * math.sqrt(probe.band * rate_hz / capture.sample_rate_hz / 6)
    parts = zip(describe_links(model), noise_spectra(model), lines, strict=True)
    for index, (links, noise, own_lines) in enumerate(parts):
        tones, others = _with_their_lines(gain_tones(model, blocks, index), own_lines, probe)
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
    drift = model.drift if abs(model.drift) > 5 * clock_errors[1] else 0.0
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
        # The bias's light is a few times the signal's. A line far above that has another source.
        amplitude = own.amplitude if own and depth > 0.01 else 0.0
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
    return float(f"{value:.{2 if 'error' in key else _DIGITS}g}")
