"""Measuring a bench, for its user to read and for the simulator to run as its calibrated model."""

import logging
import math
import os
from contextlib import nullcontext
from dataclasses import replace
from itertools import cycle
from pathlib import Path

from calibration.drive_search import SEARCH_FACTOR, search_drive
from calibration.liv import table_path, with_curves, write_table
from calibration.record import Calibration, is_own_drive_better, link_gains
from calibration.sounder import DURATION_S, Measurement, check_size, measure
from drivers.backend import Backend, Request
from drivers.base.errors import BackendError, InputError, InstrumentError, SaturationError, VlcError
from drivers.files.atomic import check_free
from drivers.lab.backend import LabBackend
from drivers.lab.steady import SteadyReadings
from testbed.bench.assemble import request_for, request_with_drive
from testbed.bench.auxiliary import BenchMeter
from testbed.bench.correction import correction_for
from testbed.bench.differences import path_settings
from testbed.bench.load import BenchSource, resolve
from testbed.bench.model import Bench, DriveSettings
from testbed.jobs.events import current_job, report_progress, step
from testbed.jobs.session import Session
from testbed.link.bursts import trial_run
from testbed.link.preparation import peak_drives_a, say_highest_currents
from testbed.phy.transmitter import burst_chips

_log = logging.getLogger(__name__)

_NOTABLE_RAIL_SHARE = 1e-3  # The least that the warning's one decimal of a percent shows.
_MEASURED, _SEARCHED = 0.5, 0.85  # Of the time, roughly, if there is a search.
_JUDGED_CHIPS = 1 << 14  # They show an SNR to a few tenths of a dB.
_NEAR_CEILING = 0.85  # The search's steps are coarse, so it seldom lands on the ceiling itself.


def calibrate(
    bench: BenchSource = "sim",
    *,
    seed: int | None = None,
    via: str | None = None,
    backend: Backend | None = None,
    search: bool = True,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    search_factor: float | None = None,
    meter: str | None = None,
) -> Calibration:
    """Measure every link of a bench, inside the LEDs' limits.

    Args:
        via: An outside program, as for ``--via``, in place of the bench's backend.
        backend: An object to use in place of the bench's backend.
        search: Also try other bias and modulation currents, if the backend can set them, and
            measure each LED's light, current and voltage curves, if a supply biases it.
        out: A file to write, which ``sim.calibration`` can then name. Beside it goes each
            LED's table of those curves, for ``curve_file``.
        force: Replace those files if they exist.
        search_factor: How many times the bench's own peak current the search may reach.
            ``None``: 1.5, or 1 if the backend knows no limits.
        meter: The name of one in ``[meters]``, which then reads the curves' light.

    Raises:
        LinkError: If the path is dead or overloaded.
    """
    bench = resolve(bench, seed=seed)
    _check_factor(search_factor, search)
    if out is not None:
        check_free(Path(out), force=force)
    check_size(request_for(bench, via))
    session = Session.checked(bench, via, backend)
    if bench.sim.calibration and via is None and backend is None:
        _guard_the_original(Path(bench.sim.calibration), out)
    backend = session.backend
    request = request_with_drive(bench, backend, via)
    ceilings_a = _ceilings_a(bench, backend, request, search_factor) if search else ()
    light_meter = _meter(bench, meter, has_curves=search and isinstance(backend, LabBackend))
    if out is not None and search:
        for led in backend.operating_points(request):
            if led.get("bias_from") == "supply":
                check_free(table_path(Path(out), int(led["led"])), force=force)
    say_highest_currents("The search for the best drive", ceilings_a)
    with light_meter or nullcontext(), session.open():
        if light_meter and light_meter.read() is None:
            raise BackendError(
                f"The meter {meter} gave no reading with the LEDs off. Check its range, or leave "
                "out --meter. One in dBm may need to read in W."
            )
        session.plan(request)
        measurement = measure_bench(bench, backend, via=via)
        calibration = measurement.checked()
        report_progress(_MEASURED if ceilings_a else 1)
        if ceilings_a:
            _log.info("The links are measured. Trying other bias and modulation currents.")
            with step(_MEASURED, _SEARCHED):
                calibration = search_drive(
                    backend,
                    request,
                    calibration,
                    ceilings_a=ceilings_a,
                    seed=bench.seed + 1,
                    progress=report_progress,
                )
            with step(_SEARCHED, 1):
                calibration = _with_link_snrs(calibration, bench, backend)
            report_progress(1)
        calibration = _with_curves(calibration, backend, request, ceilings_a, light_meter)
    _warn_of_recording(measurement)
    _qualify_best_drive(bench, backend, calibration, ceilings_a)
    if out is not None:
        calibration.save(Path(out), force=force)
        _write_tables(calibration, Path(out))
    return calibration


def _with_link_snrs(found: Calibration, bench: Bench, backend: Backend) -> Calibration:
    """A receiver that cancels distortion may want more of it, so frames judge the advice."""
    if (best := found.best_drive) is None or best is (own := found.drive_trials[0]):
        return found
    frame, trials, signal_s = bench.frame, list(found.drive_trials), found.signal_s
    n_frames = max(_JUDGED_CHIPS // frame.frame_chips, 1)
    try:
        correction_for(bench)
    except InputError:  # The file that it names is missing or outdated, and this may replace it.
        plain = bench.waveform.model_copy(update={"calibration_file": None})
        bench = bench.model_copy(update={"waveform": plain})
    for share, trial in (0, own), (0.5, best):
        report_progress(share)
        drive = DriveSettings(bias_a=trial.bias_a, swing_a=trial.swing_a)
        tried = bench.model_copy(update={"drive": drive, "frames": n_frames, "reference": False})
        try:
            backend.check(request := request_for(tried))
            snr_db = trial_run(tried, backend, backend.plan(request)).snr_db
        except VlcError as error:
            if isinstance(error, BackendError) and not isinstance(error, SaturationError):
                raise
            _log.info("The best drive could not be tried with the bench's frames. %s", error)
            break  # If the bench's own drive got through, it wins.
        signal_s += burst_chips(frame, bench.waveform, n_frames) / frame.chip_rate_hz
        link = {"link_snr_db": None if snr_db is None else round(snr_db, 2)}
        trials[trials.index(trial)] = trial.model_copy(update=link)
    return found.model_copy(update={"drive_trials": tuple(trials), "signal_s": signal_s})


def _write_tables(calibration: Calibration, out: Path) -> None:
    tables = tables_of(calibration, out)
    for number, led in enumerate(calibration.leds, 1):
        if number in tables:
            write_table(led, tables[number])
        elif (older := table_path(out, number)).exists():
            _log.warning("%s is from an earlier calibration. This one has no such table.", older)


def tables_of(calibration: Calibration, out: Path) -> dict[int, Path]:
    """By LED, where the table of each one goes whose light was measured."""
    leds = enumerate(calibration.leds, 1)
    return {n: table_path(out, n) for n, led in leds if led.liv and led.liv.light}


def _meter(bench: Bench, name: str | None, *, has_curves: bool) -> BenchMeter | None:
    if name is None:
        return None
    if not has_curves:
        raise InputError(
            "--meter reads the light for L-I curves, which need a lab bench and no "
            "--keep-drive. Leave it out."
        )
    if name not in bench.meters:
        known = f"Choose from {', '.join(bench.meters)}." if bench.meters else "Add that table."
        raise InputError(f"The bench has no [meters.{name}]. {known}")
    meter = BenchMeter(bench, name)
    if meter.unit.lower().startswith("db") and meter.unit.lower() != "dbm":
        raise InputError(
            f"The meter {name} reads in {meter.unit}. Give one in dBm or a linear unit."
        )
    return meter


def _with_curves(
    calibration: Calibration,
    backend: Backend,
    request: Request,
    ceilings_a: tuple[float, ...],
    meter: BenchMeter | None,
) -> Calibration:
    is_dbm = meter is not None and meter.unit.lower() == "dbm"

    def read_meter() -> float | None:
        assert meter is not None
        try:
            reading = meter.read()
        except InstrumentError as error:  # All that was measured so far is still good.
            _log.warning("%s", error)
            return None
        return 1e-3 * 10 ** (min(reading, 100) / 10) if is_dbm and reading is not None else reading

    brightest = (link_gains(calibration).argmax(axis=0) + 1).tolist()
    if not isinstance(backend, LabBackend):
        found = [SteadyReadings(note="this backend has no supply that reads back")]
    elif not ceilings_a:
        found = [SteadyReadings(note="--keep-drive allows no other bias current")]
    else:
        lights = [read_meter] * len(brightest) if meter else brightest
        found = backend.steady_readings(request, ceilings_a, lights, current_job().check_cancelled)
    unit = ("W" if is_dbm else meter.unit) if meter else None
    leds = (
        with_curves(led, readings, f"meter {meter.name}" if meter else f"photodiode {n}", unit)
        for led, readings, n in zip(calibration.leds, cycle(found), brightest)
    )
    return calibration.model_copy(update={"leds": tuple(leds)})


def measure_bench(
    bench: Bench,
    backend: Backend,
    *,
    via: str | None = None,
    peak: float = 1.0,
    duration_s: float = DURATION_S,
) -> Measurement:
    """One probe through an open backend, at the bench's level, band and drive."""
    measurement = measure(
        backend,
        request_with_drive(bench, backend, via),
        level=bench.waveform.rms,
        peak=peak,
        lead_in_s=bench.waveform.lead_in_s,
        seed=bench.seed,
        duration_s=duration_s,
    )
    if measurement.calibration is None:
        return measurement
    noted = measurement.calibration.model_copy(update={"settings": path_settings(bench, via)})
    return replace(measurement, calibration=noted)


def _check_factor(factor: float | None, search: bool) -> None:
    if factor is not None and not search:
        raise InputError("--keep-drive leaves no search for --search-factor. Give only one.")
    if factor is not None and not 1 <= factor < math.inf:
        raise InputError(
            f"--search-factor is {factor:g}. It multiplies the bench's own peak current, so "
            "give a number of 1 or more."
        )


def _ceilings_a(
    bench: Bench, backend: Backend, request: Request, factor: float | None
) -> tuple[float, ...]:
    """Each LED's highest peak current in the search. Empty if there is no drive to search."""
    if factor is None:
        factor = SEARCH_FACTOR if backend.operating_points(request) or backend.led_limits() else 1.0
    return tuple(
        max(own_a, min(factor * own_a, _peak_limit_a(bench, backend, number)))
        for number, own_a in enumerate(peak_drives_a(request.drive), 1)
    )


def _peak_limit_a(bench: Bench, backend: Backend, number: int) -> float:
    own = backend.led_limits()
    led = own[number - 1] if own else bench.lab.led.get(str(number))
    return led.peak_current_a if led and led.peak_current_a else math.inf


def _qualify_best_drive(
    bench: Bench, backend: Backend, found: Calibration, ceilings_a: tuple[float, ...]
) -> None:
    best = found.best_drive
    if best is None or best is found.drive_trials[0]:
        return
    if is_own_drive_better(found):
        _log.warning(
            "Keep your own drive: this bench's receiver does better with it than with the drive "
            "that has the best SNDR."
        )
        return
    leds = enumerate(zip(best.bias_a, best.swing_a, ceilings_a, strict=True), 1)
    if any(
        _NEAR_CEILING * ceiling_a < bias_a + swing_a
        and ceiling_a < _peak_limit_a(bench, backend, number)
        for number, (bias_a, swing_a, ceiling_a) in leds
    ):
        _log.info(
            "The best drive lies near the search's highest current. If the LED's data sheet "
            "allows more, --search-factor widens the search."
        )


def _guard_the_original(source: Path, out: str | os.PathLike[str] | None) -> None:
    """Whoever calibrates again with ``sim.calibration`` still set would lose the measured file."""
    cause = "sim.calibration is set, so this measures the calibrated model and not the bench."
    if out is not None and Path(out).exists() and source.exists() and source.samefile(out):
        raise InputError(f"{cause} {out} is kept. Remove that key to calibrate the bench again.")
    _log.warning("%s", cause)


def _warn_of_recording(measurement: Measurement) -> None:
    evidence = measurement.evidence
    if evidence.dropouts_s:
        _log.warning(
            "Samples were lost %d time(s). Those parts are left out, and the model loses none.",
            len(evidence.dropouts_s),
        )
    if evidence.rail_share.max() > _NOTABLE_RAIL_SHARE:
        _log.warning(
            "At the bench's level, %.1f%% of the samples reach the recorder's limits. "
            "Lower the input's gain.",
            100 * evidence.rail_share.max(),
        )
