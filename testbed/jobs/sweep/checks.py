"""What a sweep refuses before anything moves or shines."""

import logging
from collections.abc import Iterable

from drivers.backend import Backend, Plan, Request
from drivers.base.errors import InputError
from drivers.base.plugins import short_name
from testbed.bench.assemble import backend_identity, choose_backend
from testbed.bench.model import plays_own_waveform
from testbed.jobs.events import warn
from testbed.jobs.experiments import experiment_for
from testbed.jobs.progress import label_of
from testbed.jobs.sweep.grid import Grid, GridPoint, refusing
from testbed.jobs.sweep.rig import decodes_later
from testbed.link.preparation import warn_of_doubtful_limits, warn_of_idle_drive
from testbed.store.schema import point_name

_log = logging.getLogger(__name__)

_BACKEND_SECTIONS = ("sim", "lab", "virtual", "audio", "gnuradio")
_FILE_RATES = ("audio.output_rate_hz", "gnuradio.sample_rate_hz")  # These reach a --via program.
_ONLY_FOR_FRAMES = ("frames", "reference", "frame", "waveform", "emulator", "receiver")
_ALSO_PLAYED = (
    "frame.n_photodiodes",
    "waveform.sample_rate_hz",
    "waveform.lead_in_s",
    "waveform.tail_s",
)


def check_grid(grid: Grid, via: str | None) -> set[bool]:
    """All that needs no device. Returns ``is_simulation`` of each of the backends."""
    if via is not None:
        _check_via(grid)
    _check_backend_objects(grid)
    _check_played(grid)
    are_simulated = _check_offline(grid, via)
    if via is None and not all(are_simulated):
        warn_of_doubtful_limits(grid.bench_at(cell.given) for cell in grid.cells)
    return are_simulated


def _check_via(grid: Grid) -> None:
    """Curves against a key that nothing applied would mislead."""
    for key in grid.sweep.vary:
        section = key.partition(".")[0]
        if section == "drive":
            raise InputError(
                f"{key} cannot be varied with --via, since the program sets the currents. "
                "Make it a --manual axis, or leave out --via."
            )
        if section in _BACKEND_SECTIONS and key not in _FILE_RATES:
            _log.warning("Varying %s changes nothing: the --via program never sees it.", key)
    warn_of_idle_drive(grid.base)


def _check_backend_objects(grid: Grid) -> None:
    """One that is built already takes nothing from the bench but its request."""
    names = [name for (kind, _), name in grid.plugins.items() if kind == "backend"]
    for name in (name for name in names if isinstance(name.loaded, Backend)):
        for key in grid.sweep.vary:
            if f"{key}.".startswith(f"plugins.{short_name(name)}."):
                raise InputError(
                    f"Varying {key} cannot change {name}, which is built already. Give its class "
                    "as the backend."
                )
            if key.partition(".")[0] in _BACKEND_SECTIONS:
                _log.warning("Varying %s does not change %s, which is built already.", key, name)


def check_workers(grid: Grid, workers: int | None, scheduler: str | None) -> None:
    """Of a sweep on devices."""
    if scheduler is not None:
        raise InputError(
            "Only simulated points can run on a cluster. Leave out --scheduler, and give it to "
            "`replay` afterwards."
        )
    if (workers or 1) > 1 and not decodes_later(grid.bench_at(grid.cells[0].given), grid.sweep):
        _log.warning(
            "--workers is ignored: with --stop-errors, --play or store.captures = false, each "
            "capture is scored as it is made."
        )


def _check_offline(grid: Grid, via: str | None) -> set[bool]:
    """Each point by itself, with the LEDs' limits."""
    are_simulated, loses_bias = set(), False
    for cell in grid.cells:
        with refusing(cell.label):
            experiment = experiment_for(grid.bench_at(cell.given), via)
            experiment.check()
            backend, request = choose_backend(experiment.bench, via), experiment.request
            backend.check(request)
            if backend.is_simulation:
                experiment.check_plan(backend, backend.plan(request))
            are_simulated.add(backend.is_simulation)
            loses_bias |= request.drive is not None and not backend.holds_bias
    if loses_bias and grid.meters:
        _log.warning(
            "This backend gives a bias current only while it plays, so an LED that it biases is "
            "dark while the meters are read. To measure light, bias the LED by hand."
        )
    return are_simulated


def check_devices(grid: Grid, points: Iterable[GridPoint], via: str | None) -> None:
    """Ask the devices whether they can do each point. They stay exactly as they are."""
    plans: dict[tuple[str, Request], Plan] = {}
    warnings: list[str] = []
    for point in {point_name(each.settings, 0): each for each in points}.values():
        with refusing(label_of(point.settings)):
            experiment = experiment_for(grid.bench_at(point.given), via)
            backend = choose_backend(experiment.bench, via)
            asked = backend_identity(experiment.bench, via), experiment.request
            if asked not in plans:
                plans[asked] = backend.preview(experiment.request)
            warnings += experiment.check_plan(backend, plans[asked])
    warn(dict.fromkeys(warnings))


def _check_played(grid: Grid) -> None:
    """One folder holds frames or waveforms. A curve against a key that is idle would mislead."""
    if not plays_own_waveform(grid.base, grid.axes()):
        return
    if not all(grid.bench_at(cell.given).play.waveform_file for cell in grid.cells):
        raise InputError("There is no waveform to play. Give --play FILE, or play.waveform_file.")
    for key in grid.sweep.vary:
        if key.partition(".")[0] in _ONLY_FOR_FRAMES and key not in _ALSO_PLAYED:
            raise InputError(
                f"{key} shapes or decodes frames, so it changes nothing in your own waveform. "
                "Vary play.waveform_file or play.rate_hz."
            )
    if grid.sweep.stop_errors is not None:
        raise InputError("sweep.stop_errors counts the bit errors of frames. Leave it out.")
