"""Faults of the recorder: a signal past its range, lost in its steps, or with samples missing."""

import math

import numpy as np

from calibration.record import Photodiode
from drivers.base.units import format_quantity
from testbed.experiments.doctor.checkup import Finding, Method
from testbed.experiments.doctor.costs import (
    LEAST_COST_DB,
    Twin,
    changed,
    decibels,
    error_power,
    scaled,
    shortfall_db,
)
from testbed.experiments.doctor.examination import Examination

_CREST = 4.5  # A Gaussian signal passes so many times its RMS once in 150,000 samples.
_FILL = 0.7  # Of the input's range, which leaves 3 dB to spare.
_KEEP_UP = (
    "Close other programs, switch off power saving, and plug the recorder straight into the "
    "computer. Give it a larger buffer or a lower sample rate."
)


def overload(seen: Examination, twin: Twin | None) -> Finding | None:
    if not seen.is_overloaded:
        return None
    row = int(np.argmax(seen.levels.overloaded_share))
    method: Method = "shortfall"
    cost_db, amount = shortfall_db(seen.bench, seen.run.snr_db), "by 20 dB to begin with"
    if twin:
        photodiodes = twin.calibration.photodiodes
        factors = [_factor_that_fits(seen, index) for index in range(len(photodiodes))]
        mended = tuple(
            changed(scaled(each, min(factor, 1)), rails=None)
            for each, factor in zip(photodiodes, factors, strict=True)
        )
        cost_db, method = twin.cost_db(changed(twin.calibration, photodiodes=mended)), "twin"
        amount = f"by {max(math.ceil(-decibels(min(factors))), 1)} dB"
    return Finding(
        code="overload",
        cost_db=cost_db,
        cost_method=method,
        measured=(
            f"{seen.levels.overloaded_share[row]:.1%} of the samples of channel {row + 1} are cut "
            "off at the input's limits."
        ),
        advice=(
            f"Lower the input's gain or the photodiode's {amount}, or widen the recorder's range "
            "as much. Moving the photodiode back also works."
        ),
    )


def _factor_that_fits(seen: Examination, row: int) -> float:
    calibration = seen.calibration
    assert calibration
    photodiode = calibration.photodiodes[row]
    if photodiode.rails is None:
        return 1.0
    room = float(np.abs(np.subtract(photodiode.rails, photodiode.offset)).min())
    crest = min(_CREST, math.sqrt(len(calibration.leds)) / seen.bench.waveform.rms)
    peak = crest * float(seen.signal_rms[row])
    return _FILL * room / (peak + sum(line.amplitude for line in photodiode.lines) + 1e-30)


def quantisation(seen: Examination, twin: Twin) -> Finding | None:
    steps_share = (seen.steps_rms / seen.signal_rms) ** 2
    row = int(np.argmax(steps_share))
    if not seen.could_matter(steps_share[row]):
        return None
    nyquist_hz = twin.calibration.recorder_rate_hz / 2

    # Noise under a step vanishes in the silence. It shows while the signal plays.
    hidden = (seen.fitted.playing_noise_rms / np.maximum(seen.steps_rms, 1e-30)) ** 2 - 1

    def finer(photodiode: Photodiode, hidden_share: float) -> Photodiode:
        rounding = photodiode.step**2 / 12 / nyquist_hz
        left = np.square(photodiode.noise.per_rthz) - rounding
        left = np.maximum(left, np.clip(hidden_share, 0, 1) * rounding)
        noise = changed(photodiode.noise, per_rthz=tuple(np.sqrt(left).tolist()))
        return changed(photodiode, step=0.0, noise=noise)

    mended = tuple(map(finer, twin.calibration.photodiodes, hidden))
    cost_db = twin.cost_db(changed(twin.calibration, photodiodes=mended))
    if cost_db < LEAST_COST_DB:
        return None
    room_db = math.floor(decibels(_factor_that_fits(seen, row)))
    advice = "Record with more bits: 24 on a sound card, or a scope's high-resolution mode."
    if room_db >= 3:
        advice = f"Raise the gain ahead of the converter by up to {room_db} dB. {advice}"
    n_steps = seen.signal_rms[row] / twin.calibration.photodiodes[row].step
    return Finding(
        code="quantisation",
        cost_db=cost_db,
        measured=(
            f"The signal's RMS is only {n_steps:.3g} of the converter's steps on channel "
            f"{row + 1}, so rounding is a large part of the noise."
        ),
        advice=advice,
    )


def dropouts(seen: Examination, twin: Twin | None) -> Finding:
    """``run`` leaves lost frames out of its SNR. Here each counts as a frame at 0 dB."""
    run, frame, evidence = seen.run, seen.bench.frame, seen.measurement.evidence
    frame_s = frame.frame_chips / frame.chip_rate_hz
    probe_s = evidence.probe.playing.stop / evidence.probe.sample_rate_hz
    n_dropouts = run.dropouts + len(evidence.dropouts_s)
    watched_s = probe_s + seen.bench.frames * frame_s
    lost = 1 - run.frames_found / seen.bench.frames
    lost = lost or -math.expm1(-n_dropouts * frame_s / watched_s)
    sound = [error_power(snr_db) for snr_db in seen.frame_snrs_db]
    if twin:  # Small slips may spoil every frame that is found.
        sound.append(twin.noise_limit)
    method: Method = "shortfall"
    cost_db = shortfall_db(seen.bench, None)
    if sound:
        with_lost = lost + (1 - lost) * error_power(run.snr_db)
        cost_db, method = max(10 * math.log10(with_lost / min(sound)), 0), "lost-frames"
    return Finding(
        code="dropouts",
        cost_db=cost_db,
        cost_method=method,
        measured=(
            f"Samples were lost, added or muted at least {n_dropouts} time(s) in "
            f"{format_quantity(float(f'{watched_s:.2g}'), 's')}, and {run.frames_lost} of "
            f"{seen.bench.frames} frames were lost."
        ),
        advice=f"{_KEEP_UP} A smaller frame.n_doppler loses less with each dropout.",
    )


def slips(seen: Examination) -> Finding:
    """Dropouts so small and so frequent that they pass for a clock offset."""
    return Finding(
        code="dropouts",
        cost_db=max(10 * math.log10(error_power(seen.run.snr_db) / seen.noise_shares.max()), 0),
        cost_method="noise-limit",
        measured="The recording's timing keeps slipping, too often to count.",
        advice=f"Set both devices to one sample rate. {_KEEP_UP}",
    )
