"""Faults of the recording: nothing in it, its range and steps, its timing, and what steers it."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from calibration.record import Calibration, Photodiode
from drivers.base.units import format_quantity
from testbed.jobs.doctor.costs import (
    SERIOUS_DB,
    Fault,
    Finding,
    amplitude_db,
    changed,
    each_photodiode,
    scaled,
    shortfall,
    straightened,
)
from testbed.jobs.doctor.examination import Examination
from testbed.link.diagnosis import NO_FRAME

_BURIED_DB, _FAINT_DB = -2.0, 3.0  # A chip's SNR. Between the two, it depends on the frames found.
_WRONG_RATE = 2e-3  # No crystal is so far off.
_CREST = 4.5  # A Gaussian signal passes so many times its RMS once in 150,000 samples.
_FILL = 0.7  # Of the input's range, which leaves 3 dB to spare.
_STEERED_DB = 1.5  # Between the gains at the quiet and the loud level. A fit errs by a tenth of it.
_GATED, _SAME_NOISE = 3.0, 1.4  # Ratios of RMS noise. Chance moves one by a few per cent.
_FINEST_RESIDUAL = 5e-4  # Of the signal. Below it, what is left may be the fit's own error.
_STEADY = 1.1  # The highest gain over the lowest. One that changes more can look like a gap.
_LEAST_STEP_PPM = 3.0  # A crystal wanders by under 1 ppm in seconds.
_SLIPPING_PPM = 50.0  # One sample in a 16th of the probe.
_UNEXPLAINED_DB = 6.0  # Twice what the twin may miss the bench by.

_KEEP_UP = (
    "Close other programs, switch off power saving, and plug the recorder straight into the "
    "computer. Give it a larger buffer or a lower sample rate."
)
_SWITCH_OFF = (
    "On Windows, switch off the input's audio enhancements. On macOS, choose the microphone mode "
    "Standard. On Linux, use the raw input, with no echo-cancel or noise filter. A line input "
    "seldom has any of these."
)
_STEADY_GAIN = each_photodiode(lambda each: changed(each, gain_tones=()))


def no_signal(seen: Examination) -> Finding | None:
    """Nothing of any LED arrives above the noise."""
    evidence, snr_db = seen.evidence, None
    advice = (
        "Check that the LED is lit and faces the photodiode, that the photodiode has power, the "
        "cables, the volume, and that the right input is chosen. `vlc-testbed monitor` helps to "
        "aim."
    )
    if fitted := evidence.fitted:
        snr_db = amplitude_db(np.max(fitted.signal_rms / (fitted.silent_noise_rms + 1e-30)))
        if snr_db > (_BURIED_DB if 2 * seen.run.frames_found > seen.bench.frames else _FAINT_DB):
            return None
        measured = f"Only a trace of the signal arrives, at {snr_db:.0f} dB against the noise."
    elif seen.run.frames_found or seen.run.dropouts or seen.is_overloaded or seen.lit_share:
        return None
    elif evidence.rms.any():
        unit = "V" if evidence.capture.unit == "V" else "of full scale"
        measured = (
            f"Nothing that was played stands out in the recording. It holds "
            f"{evidence.rms.max():.2g} {unit}, RMS, whether the LEDs send or rest."
        )
    else:
        measured = "The recording never changes, not even by noise."
        advice = seen.run.warnings[0].removeprefix(NO_FRAME)
    return shortfall(seen.bench, Fault(code="no-signal", measured=measured, advice=advice), snr_db)


def no_sync(seen: Examination) -> Finding:
    """Light arrives, no frame is found, and no other fault explains that."""
    stretch = 1 + seen.calibration.clock_ppm * 1e-6 if seen.calibration else seen.lit_share or 1
    if abs(stretch - 1) > _WRONG_RATE:
        rate_hz = seen.evidence.capture.sample_rate_hz
        cause = (
            f"The probe comes back at {stretch:.1%} of its length, so one of the two sample "
            "rates is not what it is said to be."
        )
        advice = (
            f"The recording is labelled {rate_hz:.0f} Hz, but behaves like about "
            f"{float(f'{rate_hz * stretch:.3g}'):.0f} Hz. Set the player and the recorder to the "
            "rates that they report, or correct the rate that the --via program writes."
        )
    else:
        cause = "The waveform is changed on its way, or its two clocks are too far apart."
        advice = (
            "Switch off all effects and enhancements on both devices, and use no Bluetooth or "
            "other compressed path. Check both sample rates."
        )
    measured = f"The LEDs' signal arrives, but no frame is found in it. {cause}"
    return shortfall(seen.bench, Fault(code="no-sync", measured=measured, advice=advice), None)


def overload(seen: Examination) -> Fault | None:
    if not seen.is_overloaded:
        return None
    row, factors = int(np.argmax(seen.levels.overloaded_share)), _factors_that_fit(seen)

    def unclipped(each: Photodiode, factor: float) -> Photodiode:
        """A range in volts can be widened. Within a full scale, the signal itself has to fit."""
        if not each.rails or seen.levels.unit != "FS":
            return changed(each, rails=None)
        factor = min(factor / (float(np.abs(each.rails).min()) or 1), 1)
        lines, tones = (
            tuple(changed(part, amplitude=factor * part.amplitude) for part in parts)
            for parts in (each.lines, each.gain_tones)
        )
        links = tuple(scaled(link, factor) for link in each.links)
        return changed(each, rails=None, links=links, lines=lines, gain_tones=tones)

    amount = "20 dB to begin with"
    if factors:
        amount = f"{max(math.ceil(-amplitude_db(min(factors))), 1)} dB"
    return Fault(
        code="overload",
        measured=(
            f"{seen.levels.overloaded_share[row]:.1%} of the samples of channel {row + 1} are cut "
            "off at the input's limits."
        ),
        advice=(
            f"Lower the input's gain or the photodiode's by {amount}, or widen the recorder's "
            "range as much. Moving the photodiode back also works."
        ),
        mend=lambda c: changed(c, photodiodes=tuple(map(unclipped, c.photodiodes, factors))),
        least_db=0,
    )


def _factors_that_fit(seen: Examination) -> list[float]:
    """The gain that would make each photodiode's peaks fill its range."""
    crest = min(_CREST, math.sqrt(seen.bench.frame.n_leds) / seen.bench.waveform.rms)
    factors = []
    for row, each in enumerate(seen.calibration.photodiodes if seen.calibration else ()):
        peak = crest * float(seen.signal_rms[row]) + sum(line.amplitude for line in each.lines)
        room = float(np.abs(np.subtract(each.rails, each.offset)).min()) if each.rails else None
        factors.append(1.0 if room is None else _FILL * room / peak)
    return factors


def quantisation(seen: Examination) -> Fault | None:
    shares = (seen.rounding_rms / seen.signal_rms) ** 2
    row = int(np.argmax(shares))
    if not seen.could_matter(shares[row]):
        return None

    def unrounded(each: Photodiode) -> Photodiode:
        rounding = each.step**2 / 6 / seen.evidence.capture.sample_rate_hz
        left = np.sqrt(np.maximum(np.square(each.noise.per_rthz) - rounding, 0))
        return changed(each, step=0.0, noise=changed(each.noise, per_rthz=tuple(left.tolist())))

    def mend(calibration: Calibration) -> Calibration:
        if seen.is_coarse:  # Straight, with the slope that keeps the signal's level.
            drive = calibration.level * ndtri(np.linspace(0.005, 0.995, 100))
            slopes = [led.curve.at(drive) @ drive / (drive @ drive) for led in calibration.leds]
            calibration = straightened(calibration, list(map(float, slopes)))
        return each_photodiode(unrounded)(calibration)

    n_steps = seen.signal_rms[row] / seen.evidence.step[row]
    advice = "Record with more bits: 24 on a sound card, or a scope's high-resolution mode."
    if (room_db := math.floor(amplitude_db(_factors_that_fit(seen)[row]))) >= SERIOUS_DB:
        advice = f"Raise the gain ahead of the converter by up to {room_db} dB. {advice}"
    return Fault(
        code="quantisation",
        measured=(
            f"The signal's RMS is only {n_steps:.3g} quantisation steps on channel "
            f"{row + 1}, so rounding is a large part of the noise."
        ),
        advice=advice,
        mend=mend,
        misfit=float(shares[row]),
    )


def level_control(seen: Examination) -> Fault | None:
    """An AGC or a noise suppressor: the gain or the noise follows the signal's level."""
    row, symptoms = seen.brightest, seen.symptoms
    signal_rms, rounding_rms = seen.fitted.signal_rms[row], seen.rounding_rms[row]
    quiet_db, _, loud_db = map(amplitude_db, seen.fitted.level_gain[row])
    quiet_db = 0.0 if seen.is_coarse else quiet_db
    drift_db = amplitude_db(symptoms.gain_spread(row, "level"))
    in_quiet, at_level = symptoms.noise_rms(row, "quiet"), symptoms.noise_rms(row, "level")
    in_silence = max(symptoms.noise_rms(row, "silence"), rounding_rms)
    is_gated = in_quiet > max(_GATED * in_silence, _FINEST_RESIDUAL * signal_rms)
    # Spectral subtraction also makes the gain restless, and distorts at -30 dB or more.
    least_db = max(_STEERED_DB, 0 if is_gated and at_level > 0.03 * signal_rms else 2 * drift_db)
    gains = (
        f"The gain is {quiet_db:+.1f} dB for a quiet signal and {loud_db:+.1f} dB for a loud one, "
        "against that at the bench's level."
    )
    code, name = "noise-suppression", "noise suppression"
    if loud_db < 0 <= quiet_db + drift_db and quiet_db - loud_db > max(_STEERED_DB, 2 * drift_db):
        code, name = "gain-control", "automatic gain control (AGC)"
        measured = f"Something steers the recording's level. {gains}"
    elif min(loud_db, 0) - quiet_db > least_db:
        measured = f"Something takes a quiet signal for noise. {gains}"
    elif is_gated and 1 / _SAME_NOISE < at_level / in_quiet < _SAME_NOISE:
        measured = (
            f"The noise falls by {amplitude_db(in_quiet / in_silence):.0f} dB when the signal "
            "stops, so something mutes it."
        )
    else:
        return None
    return Fault(
        code=code,
        measured=measured,
        advice=f"Switch off the recorder's {name}. {_SWITCH_OFF}",
        mend=_STEADY_GAIN,
        least_db=0,
        is_in_twin=False,
        misfit=math.inf,
    )


def dropouts(seen: Examination, *, trusts_probe: bool) -> Fault | None:
    """The probe also shows those that spare the frames' period, but a jump in gain misleads it."""
    run, frame, evidence = seen.run, seen.bench.frame, seen.evidence
    if seen.calibration and seen.symptoms.gain_spread(seen.brightest) > _STEADY:
        trusts_probe = False
    clicks = Fault(
        code="dropouts",
        measured="Most of the noise is clicks: now and then, a few samples are muted or replaced.",
        advice=f"{_KEEP_UP} Check for a loose plug.",
        mend=_STEADY_GAIN,
        least_db=SERIOUS_DB,
        is_in_twin=False,
        misfit=math.inf if seen.calibration and seen.symptoms.has_clicks(seen.brightest) else 0,
    )
    if not (seen.run_dropouts or (trusts_probe and evidence.dropouts_s)):
        return clicks if clicks.misfit and trusts_probe else None
    frame_s = frame.frame_chips / frame.chip_rate_hz
    watched_s = evidence.probe.playing.stop / evidence.probe.sample_rate_hz
    watched_s += seen.bench.frames * frame_s
    n_dropouts = run.dropouts + len(evidence.dropouts_s)
    return replace(
        clicks,
        measured=(
            f"Samples were lost, added or muted at least {n_dropouts} time(s) in "
            f"{format_quantity(watched_s, 's', 2)}, and {run.frames_lost} of "
            f"{seen.bench.frames} frames were lost."
        ),
        advice=f"{_KEEP_UP} A shorter frame loses less with each: lower {frame.size_keys}.",
        least_db=0,
        lost_share=seen.lost_share,
    )


def slips(seen: Examination) -> Fault | None:
    """Dropouts so small and frequent that they pass for a restless clock, which no fit follows."""
    error = seen.fitted.playing_noise_rms[seen.brightest]
    least = max(_GATED * seen.fitted.silent_noise_rms.max(), seen.fitted.signal_rms.max() / 10)
    if error < least or seen.symptoms.clock_range_ppm() < _SLIPPING_PPM:
        return None
    return Fault(
        code="dropouts",
        measured="The recording's timing keeps slipping, too often to count.",
        advice=f"Set both devices to one sample rate. {_KEEP_UP}",
    )


def clock_steps(seen: Examination) -> Fault | None:
    """The sampling clock changes its rate, and no sample is lost."""
    run, range_ppm = seen.run, seen.symptoms.clock_range_ppm()
    if range_ppm < _LEAST_STEP_PPM and not run.clock_steps:
        return None
    size = f" by about {range_ppm:.0f} ppm" if range_ppm >= _LEAST_STEP_PPM else ""

    return Fault(
        code="clock-steps",
        measured=(
            f"The recorder's sampling clock steps in rate{size} against the player's. It did so "
            f"{run.clock_steps} time(s) during the frames."
        ),
        advice=(
            "A sound server that resamples to keep two devices in step does this. Use one card for "
            "both ends, or open the devices directly: ALSA's hw: devices, or exclusive mode."
        ),
        mend=lambda calibration: changed(calibration, clock_drift_ppm_per_s=0.0),
        least_db=0,
        is_in_twin=False,
        lost_share=0 if seen.run_dropouts else seen.lost_share,
    )


def unexplained(seen: Examination, share: float) -> Fault | None:
    if not seen.could_matter(share):
        return None
    return Fault(
        code="unexplained",
        measured=(
            f"Noise at {10 * math.log10(share):.0f} dB against the signal comes only with that "
            "signal, and fits no known fault."
        ),
        advice=(
            "Look for a poor resampler, a codec or an effect, a jittery clock, or an echo that "
            "comes very late. Set both devices to one sample rate, with all enhancements off."
        ),
        mend=_STEADY_GAIN,
        least_db=_UNEXPLAINED_DB,
        is_in_twin=False,
    )
