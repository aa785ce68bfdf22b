"""Measuring a bench, for its user to read and for its twin to run."""

import logging
import os
from dataclasses import replace
from pathlib import Path

from calibration.drive_search import search_drive
from calibration.measure import DURATION_S, Measurement, check_size, measure
from calibration.record import Calibration
from drivers.backend import Backend
from drivers.base.errors import InputError
from drivers.files.atomic import check_free
from sim_backend.twin import TwinBackend
from testbed.bench.assemble import request_with_drive
from testbed.bench.calibrated import path_settings
from testbed.bench.load import BenchSource, resolve
from testbed.bench.model import Bench
from testbed.link.jobs import one_thread
from testbed.link.preparation import (
    announced_plan,
    backend_for,
)

_log = logging.getLogger(__name__)

_NOTABLE_RAIL_SHARE = 1e-3


def calibrate(
    bench: BenchSource = "sim",
    *,
    seed: int | None = None,
    via: str | None = None,
    backend: Backend | None = None,
    search: bool = True,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Calibration:
    """Measure every link of a bench, inside the LEDs' limits.

    Args:
        via: An outside program, as for ``--via``, in place of the bench's backend.
        backend: An object to use in place of the bench's backend.
        search: Also try other biases and swings, if the backend can set them.
        out: A file to write, which ``sim.calibration`` can then name.
        force: Replace that file if it exists.

    Raises:
        LinkError: If the path is dead or overloaded.
    """
    bench = resolve(bench, seed=seed)
    if out is not None:
        check_free(Path(out), force=force)
    backend = backend_for(bench, via, backend)
    if bench.sim.calibration and isinstance(backend, TwinBackend):
        _guard_the_original(Path(bench.sim.calibration), out)
    request = request_with_drive(bench, backend, via)
    check_size(request)
    backend.check(request)
    with one_thread(), backend:
        announced_plan(backend, request)
        measurement = measure_bench(bench, backend, via=via)
        calibration = measurement.checked()
        if search and request.drive:
            _log.info("The links are measured. Trying other biases and swings.")
            calibration = search_drive(backend, request, calibration, seed=bench.seed + 1)
    _warn(measurement)
    if out is not None:
        calibration.save(Path(out), force=force)
    return calibration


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


def _guard_the_original(source: Path, out: str | os.PathLike[str] | None) -> None:
    """Whoever calibrates again with ``sim.calibration`` still set would lose the measured file."""
    cause = "sim.calibration is set, so this measures the twin and not the bench."
    if out is not None and Path(out).exists() and source.exists() and source.samefile(out):
        raise InputError(f"{cause} {out} is kept. Remove that key to calibrate the bench again.")
    _log.warning("%s", cause)


def _warn(measurement: Measurement) -> None:
    evidence = measurement.evidence
    if evidence.dropouts_s:
        _log.warning(
            "Samples were lost %d time(s). Those parts are left out, and the twin loses none.",
            len(evidence.dropouts_s),
        )
    if evidence.rail_share.max() > _NOTABLE_RAIL_SHARE:
        _log.warning(
            "At the bench's level, %.1f%% of the samples reach the recorder's limits. "
            "Lower the input's gain.",
            100 * evidence.rail_share.max(),
        )
