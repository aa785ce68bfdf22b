"""The bias and swing with the best SNDR, where the backend can set them: a pattern search."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibration.probe import make_probe
from calibration.quick import QuickSounder, quick_sections
from calibration.record import Calibration, DriveTrial
from calibration.sounder import fitting_plan
from drivers.backend import Backend, Drive, Request
from drivers.base.errors import InputError, SaturationError
from drivers.base.progress import OnProgress
from drivers.base.units import significant

# Of the bench's own peak drive. Limits alone are no guard: amperes get typed for milliamperes.
SEARCH_FACTOR = 1.5
_MOST_TRIALS = 12  # Each ramps a lab bench's bias, which takes seconds.
_TRIAL_S, _TRIAL_SAMPLES = 0.4, 1 << 15  # Enough for an SNR to 0.1 dB.
_FIRST_STEP, _LAST_STEP = math.log(2), math.log(1.05)
_LEAST_GAIN_DB = 0.15  # Less is not worth more current.
_LEAST_GAIN_ERRORS = 1.645 * math.sqrt(2)  # Of two equal drives, one gains so much 1 time in 20.
# Steps in the logarithms of bias and swing. The last two trade one for the other.
_MOVES = ((1, 1), (0, 1), (0, -1), (1, 0), (-1, -1), (-1, 0), (-0.5, 0.5), (0.5, -0.5))


def search_drive(
    backend: Backend,
    request: Request,
    calibration: Calibration,
    *,
    ceilings_a: Sequence[float],
    seed: int = 0,
    progress: OnProgress = lambda _: None,
) -> Calibration:
    """The calibration with its ``drive_trials``. All LEDs change by the same factors.

    Only drives that the backend accepts are played. A bias that is set by hand stays as it is.

    Args:
        ceilings_a: Each LED's highest bias plus swing.
    """
    assert request.drive is not None
    own = np.array([request.drive.bias_a, request.drive.swing_a])
    points = backend.operating_points(request)
    is_by_hand = any(point.get("bias_from") == "hand" for point in points)
    trials: list[DriveTrial] = []
    snrs_db: dict[tuple[float, ...], float] = {}
    played_s, least_gain_db = 0.0, _LEAST_GAIN_DB

    def snr_db_at(place: tuple[float, ...]) -> float:
        nonlocal played_s, least_gain_db
        # Rounded, so that what is tried is what a user will type.
        currents = np.vectorize(significant)(own * np.exp(place)[:, None], 3) if any(place) else own
        if is_by_hand:
            currents[0] = own[0]
        is_allowed = np.all(currents.sum(axis=0) <= np.array(ceilings_a) * (1 + 1e-9))
        if place in snrs_db or len(trials) == _MOST_TRIALS or not is_allowed:
            return snrs_db.get(place, -math.inf)
        bias_a, swing_a = map(tuple, currents.tolist())
        changed = replace(request, drive=Drive(bias_a=bias_a, swing_a=swing_a))
        snr_db, error_db, duration_s = _try(backend, changed, calibration, seed + 1 + len(snrs_db))
        snrs_db[place], played_s = snr_db, played_s + duration_s
        least_gain_db = max(least_gain_db, _LEAST_GAIN_ERRORS * error_db)
        if snr_db > -math.inf:
            trials.append(DriveTrial(bias_a=bias_a, swing_a=swing_a, snr_db=round(snr_db, 2)))
        progress(len(trials) / _MOST_TRIALS)
        return snr_db

    best, step = (0.0, 0.0), _FIRST_STEP
    moves = [move for move in _MOVES if not (is_by_hand and move[0])]
    while step > _LAST_STEP and snr_db_at(best) > -math.inf:
        places = (
            (round(best[0] + step * bias, 9), round(best[1] + step * swing, 9))
            for bias, swing in moves
        )
        better = next((p for p in places if snr_db_at(p) > snrs_db[best] + least_gain_db), None)
        best, step = (better, step) if better else (best, step / 2)
    return calibration.model_copy(
        update={"drive_trials": tuple(trials), "signal_s": calibration.signal_s + played_s}
    )


def _try(
    backend: Backend, request: Request, calibration: Calibration, seed: int
) -> tuple[float, float, float]:
    """The photodiodes' mean SNR and its error, in dB, and the seconds played. -inf if of no use."""
    try:
        backend.check(request)
        plan, n_samples = fitting_plan(backend, backend.plan(request), _TRIAL_S, _TRIAL_SAMPLES)
        rate_hz = plan.sample_rate_hz
        filler = n_samples // 10
        lengths = quick_sections(n_samples - 2 * filler, filler, filler)
        probe = make_probe(request, rate_hz, lengths, level=calibration.level)
        capture = backend.exchange(plan, probe.waveform, seed=seed)
    except (InputError, SaturationError):  # Past a limit, or too bright.
        return -math.inf, 0.0, 0.0
    powers = QuickSounder(probe, offset=calibration.clock_ppm * 1e-6).measure(capture)
    signal, noise = (each[: request.n_photodiodes] for each in (powers.signal, powers.noise))
    if not signal.any(axis=1).all():
        return -math.inf, 0.0, n_samples / rate_hz
    snr_db = float(np.mean(10 * np.log10(signal.sum(axis=1) / noise)))
    return snr_db, powers.noise_error_db / math.sqrt(len(noise)), n_samples / rate_hz
