"""All that is played on the bench: a few of its own frames, and then the sounder's probes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from calibration.dsp.levels import Levels, rounding_rms
from calibration.identify import Fitted, ProbeEvidence
from calibration.record import Calibration
from calibration.sounder import Measurement, OverloadError
from calibration.symptoms import Symptoms, lit_share, unrounded_noise
from drivers.base.arrays import Real
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.jobs.calibrate import measure_bench
from testbed.jobs.events import report_progress
from testbed.jobs.session import Session
from testbed.link.bursts import trial_run
from testbed.link.diagnosis import OVERLOADED
from testbed.link.result import Result
from testbed.link.score import ScoredFrame

_RUN_CHIPS = 110_000  # With the probe, 10 s on a sound card.
_RUN_S, _PROBE_S, _BRIEF_PROBE_S = 4.0, 6.0, 1.5
_QUIETEST_PEAK = 0.01
_FEW_STEPS = 3.0  # Of the converter, in a signal's RMS.
_LEAST_SHARE = 2e-7  # A fault 67 dB under the signal bars no modulation.
# Faint probes begin 30 dB above the noise that silence shows, and each is 12 dB under the last.
_FIRST_FAINT, _FAINTER, _MOST_FAINT_PROBES = 30.0, 4.0, 6


@dataclass(frozen=True, kw_only=True, eq=False)
class Examination:
    """What the frames and the probe showed. Arrays have an entry for each photodiode.

    Attributes:
        bench: With as many frames as were run.
        frame_snrs_db: Of each frame found.
        levels: Of the run's recording.
        calibration: ``None`` if the probe was not found, or overloads the input however quiet.
            The properties from ``symptoms`` on need one.
        set_snr_db: The SNR that a simulation keeps, whatever becomes of the light.
        true_noise_shares: In place of those that silence shows, where it misleads.
    """

    bench: Bench
    run: Result
    frame_snrs_db: list[float]
    levels: Levels
    is_overloaded: bool
    measurement: Measurement
    calibration: Calibration | None
    set_snr_db: float | None
    true_noise_shares: Real | None = None

    @property
    def evidence(self) -> ProbeEvidence:
        return self.measurement.evidence

    @property
    def run_dropouts(self) -> int:
        """Frames take two close clock steps for a slip. The probe does not."""
        is_clock = self.run.clock_steps > self.run.dropouts and not self.evidence.dropouts_s
        return 0 if is_clock else self.run.dropouts

    @property
    def lost_share(self) -> float:
        """Of the run's frames."""
        return 1 - self.run.frames_found / self.bench.frames

    @cached_property
    def lit_share(self) -> float | None:
        return lit_share(self.measurement)

    @cached_property
    def symptoms(self) -> Symptoms:
        return Symptoms(self.evidence)

    @property
    def fitted(self) -> Fitted:
        return self.symptoms.fitted

    @property
    def signal_rms(self) -> Real:
        """At the bench's own level, even if the probe was quieter."""
        rms: Real = self.fitted.signal_rms / self.evidence.probe.peak
        return rms + 1e-30

    @property
    def brightest(self) -> int:
        return int(np.argmax(self.signal_rms))

    @property
    def band(self) -> float:
        """The frame's, in cycles for each of the recorder's samples."""
        return self.bench.frame.bandwidth_hz / self.evidence.capture.sample_rate_hz

    @property
    def rounding_rms(self) -> Real:
        return rounding_rms(self.evidence.step, self.band)

    @property
    def is_coarse(self) -> bool:
        """With so few steps, their staircase passes for a curve or a change of gain."""
        return bool((self.fitted.signal_rms < _FEW_STEPS * self.evidence.step)[self.brightest])

    @property
    def noise_shares(self) -> Real:
        """The power of the noise that is there without a signal, over the signal's."""
        if self.true_noise_shares is not None:
            return self.true_noise_shares
        noise_rms = np.maximum(self.fitted.silent_noise_rms, self.rounding_rms)
        shares: Real = (noise_rms / self.signal_rms) ** 2
        return shares + 1e-14

    @property
    def is_shaped(self) -> bool:
        """The frame is made for a roll-off, as by ``tune``."""
        return bool(self.bench.waveform.spectrum_db or self.bench.frame.modem.is_loaded)

    def could_matter(self, share: float) -> bool:
        """Whether an impairment with this power, over the signal's, could cost about 1 dB."""
        return bool(share > max(self.noise_shares.min() / 5, _LEAST_SHARE))


def examine(session: Session) -> Examination:
    """The session is open."""
    backend, via = session.backend, session.via
    bench, scored = _shortened(session.bench), list[ScoredFrame]()
    run = trial_run(bench, backend, Session(bench, backend, via).plan(), scored.append)
    levels = run._traces.levels
    assert levels is not None
    report_progress(0.25)

    is_overloaded = any(OVERLOADED in warning for warning in run.warnings)
    peak = _peak_that_fits(bench, levels) if is_overloaded else 1.0
    measurement = measure_bench(bench, backend, via=via, peak=peak, duration_s=_PROBE_S)
    if isinstance(measurement.fault, OverloadError):
        measurement = measure_bench(bench, backend, via=via, peak=peak / 4, duration_s=_PROBE_S)
    calibration = measurement.calibration
    return Examination(
        bench=bench,
        run=run,
        frame_snrs_db=[each.snr_db for each in scored],
        levels=levels,
        is_overloaded=is_overloaded,
        measurement=measurement,
        calibration=_with_rails(calibration, levels) if is_overloaded else calibration,
        set_snr_db=None if backend.has_hardware else bench.sim.snr_db,
    )


def snr_db_with(session: Session, keys: dict[str, Any]) -> float | None:
    """Of the same short run with these keys changed. The session is closed."""
    session = replace(session, bench=_shortened(load_bench(session.bench, keys)))
    session.backend.check(session.request)
    with session.open():
        return trial_run(session.bench, session.backend, session.plan()).snr_db


def _shortened(bench: Bench) -> Bench:
    n_frames = int(min(_RUN_CHIPS, _RUN_S * bench.frame.chip_rate_hz) / bench.frame.frame_chips)
    return bench.model_copy(update={"frames": max(n_frames, 2), "reference": False})


def brief_probe(session: Session, seen: Examination, peak: float) -> ProbeEvidence:
    probe = seen.evidence.probe
    duration_s = min(_BRIEF_PROBE_S, probe.n_samples / probe.sample_rate_hz / 3)
    return measure_bench(
        seen.bench, session.backend, via=session.via, peak=peak, duration_s=duration_s
    ).evidence


def with_true_noise(session: Session, seen: Examination, *, follows_level: bool) -> Examination:
    """Measure the noise again if silence misleads: under an AGC, a suppressor or coarse steps."""
    if follows_level:
        return replace(seen, true_noise_shares=_faint_noise_shares(session, seen))
    fitted, rounding = seen.fitted, seen.rounding_rms**2
    is_hidden = fitted.silent_noise_rms**2 < 4 * rounding  # Silence on a step's edge gives 3.
    if not is_hidden.any():
        return seen
    noise = 2 * seen.band * unrounded_noise(session.backend, seen.measurement, seen.bench.seed) ** 2
    if seen.calibration and any(each.lines for each in seen.calibration.photodiodes):
        # A strong tone passes for noise there. The fit knows it, but is good to 2% of the rounding.
        noise = np.minimum(noise, np.maximum(fitted.playing_noise_rms**2 - rounding, rounding / 50))
    shares = np.where(is_hidden, (noise + rounding) / seen.signal_rms**2, seen.noise_shares)
    return replace(seen, true_noise_shares=shares)


def _faint_noise_shares(session: Session, seen: Examination) -> Real:
    """The noise ahead of an AGC or a noise suppressor, over the signal at the bench's level.

    In silence the one lifts the noise and the other hides it, but neither can tell it from a probe
    that is as faint. So ever fainter ones are played. Referred to the input, what each one's fit
    leaves is ``E = N + d (S + N)``, with the probe's power S and the processing's distortion d.
    The last two give d and N. No E is less than N.
    """

    def error(fitted: Fitted, peak: float) -> Real:
        shares: Real = (peak * fitted.playing_noise_rms / (fitted.signal_rms + 1e-30)) ** 2
        return shares

    peaks = [seen.evidence.probe.peak]
    errors = [error(seen.fitted, peaks[0])]
    peak = min(_FIRST_FAINT * math.sqrt(seen.noise_shares.max()), peaks[0] / _FAINTER)
    for _ in range(_MOST_FAINT_PROBES):
        fitted = brief_probe(session, seen, peak).fitted
        if fitted is None or np.any(error(fitted, peak) > 2 * errors[-1]):  # Too faint to fit.
            break
        peaks.append(peak)
        errors.append(error(fitted, peak))
        if np.all(errors[-1] > errors[-2] / 2):
            break
        peak /= _FAINTER
    if len(peaks) > 2:
        distortion = np.maximum(errors[-2] - errors[-1], 0) / (peaks[-2] ** 2 - peaks[-1] ** 2)
        noise = (errors[-1] - distortion * peaks[-1] ** 2) / (1 + distortion)
        errors.append(np.maximum(noise, errors[-1] / _FAINTER))
    least: Real = np.min(errors, axis=0)
    return least + 1e-14


def _peak_that_fits(bench: Bench, levels: Levels) -> float:
    """A Gaussian signal's clipped share tells at which drive the input clips."""
    clips_at = -ndtri(min(levels.overloaded_share.max(), 1) / 2) * bench.waveform.rms
    # The share also counts the silence around the signal, so it flatters.
    return float(np.clip(clips_at / 2, _QUIETEST_PEAK, 1))


def _with_rails(calibration: Calibration | None, levels: Levels) -> Calibration | None:
    """The input may clip well inside the recorder's rails, where the quiet probe never went."""
    if calibration is None or len(calibration.photodiodes) != len(levels.lowest):
        return calibration
    photodiodes = list(calibration.photodiodes)
    for row in np.flatnonzero(levels.overloaded_share > levels.overloaded_share.max() / 10):
        if levels.lowest[row] < levels.highest[row]:
            rails = float(levels.lowest[row]), float(levels.highest[row])
            photodiodes[row] = photodiodes[row].model_copy(update={"rails": rails})
    return calibration.model_copy(update={"photodiodes": tuple(photodiodes), "auto_range": False})
