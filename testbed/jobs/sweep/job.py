"""A sweep's steps: check it, see that its folder holds this same sweep, and measure what lacks."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drivers.base.errors import InputError, VlcError, led_may_be_on
from drivers.base.progress import OnProgress, part_of
from drivers.files.formats import write_waveform
from drivers.files.recording import Choices, rate_in_hz
from drivers.safety.hold import one_hold
from testbed.bench.assemble import choose_backend
from testbed.bench.load import BenchSource, load_sweep
from testbed.bench.model import Bench
from testbed.bench.plugins import given_keys
from testbed.jobs.events import Ask, ask_user, callbacks, current_job
from testbed.jobs.executor import Finished, WorkerLostError, WorkerPool, open_pool
from testbed.jobs.points import Attempt, Redecoding, Simulation
from testbed.jobs.progress import PointProgress, label_of
from testbed.jobs.sweep.auxiliaries import Auxiliaries
from testbed.jobs.sweep.checks import check_devices, check_grid, check_workers
from testbed.jobs.sweep.grid import Grid, GridPoint
from testbed.jobs.sweep.resume import describe, finished_points, plugin_stamps
from testbed.jobs.sweep.rig import Rig
from testbed.link.own_waveform import WaveformSource, own_waveform
from testbed.link.preparation import said_once
from testbed.link.workers import one_thread
from testbed.store.reader import StoredRun, blank_result, open_run
from testbed.store.schema import DATABASE, ORIGINAL, Measured, Point, PointResult
from testbed.store.writer import RunWriter, writing

_log = logging.getLogger(__name__)


def sweep(
    bench: BenchSource,
    out: str | os.PathLike[str],
    *,
    vary: Mapping[str, Any] | None = None,
    manual: Mapping[str, Any] | None = None,
    frames: int | None = None,
    seed: int | None = None,
    via: str | None = None,
    backend: object = None,
    scheme: object = None,
    estimator: object = None,
    equaliser: object = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: OnProgress | None = None,
    ask: Ask = ask_user,
    reference: bool | None = None,
    play: WaveformSource | None = None,
    rate_hz: float | None = None,
    scale: bool | None = None,
    scorer: object = None,
    axes: Mapping[str, object] | None = None,
    meters: Mapping[str, object] | None = None,
) -> StoredRun:
    """Measure a grid of points into a run folder. The same call resumes it.

    Args:
        vary, manual: Axes to add to the bench's ``[sweep]``: each key's values, or text such as
            ``"0:5:20"``. A plug-in's values may be objects.
        backend, scheme, estimator, equaliser: As for ``run``. With an object among them or on an
            axis, every point runs in this process.
        workers: Processes that simulate points, or that decode while the devices capture, or
            ``None`` for one a core. With any but 1, a script must make this call under
            ``if __name__ == "__main__":``.
        scheduler: The address of a Dask scheduler, in place of those.
        ask: Is given the request for each manual position, and returns once it is set.
        reference: As for ``run``.
        play, rate_hz, scale: Your own samples or file, in place of frames, as for ``play``.
        scorer: A function from each ``AlignedPair`` to a number, or to a dict of numbers.
        axes, meters: Each ``Axis`` or ``Meter`` by its name, as an object or a plug-in's name.
            ``vary`` gives an axis its positions.

    Returns:
        The run, with this grid's points. One that failed has an ``error``, and raises nothing.
    """
    plugins = given_keys(
        backend=backend, scheme=scheme, estimator=estimator, equaliser=equaliser, scorer=scorer
    )
    given = given_keys(frames=frames, seed=seed, reference=reference) | plugins
    for table, drivers in ("axes", axes), ("meters", meters):
        given |= {f"{table}.{name}.driver": driver for name, driver in (drivers or {}).items()}
    workers = None if scheduler and workers == 1 else workers
    with _play_keys(play, rate_in_hz(rate_hz), scale) as played, callbacks(progress, ask):
        loaded = load_sweep(bench, given | played, vary=vary, manual=manual)
        if both := plugins.keys() & loaded.sweep.vary.keys():
            raise InputError(
                f"{min(both)} is both given and varied. Put all its values on the axis."
            )
        return run_sweep(loaded, Path(out), via, workers, scheduler)


@contextmanager
def _play_keys(
    source: WaveformSource | None, rate_hz: float | None, scale: bool | None
) -> Iterator[dict[str, object]]:
    """An array becomes a file, of which the run folder keeps a copy as of any other."""
    keys = given_keys(**{"play.rate_hz": rate_hz, "play.scale": scale})
    if source is None or isinstance(source, str | os.PathLike):
        yield keys | ({} if source is None else {"play.waveform_file": os.fspath(source)})
        return
    own = own_waveform(source, Choices(rate_hz=rate_hz), scale=bool(scale))
    with tempfile.TemporaryDirectory(prefix="vlc-play-") as scratch:
        path, (n_leds, n_samples) = Path(scratch, "waveform.npy"), own.samples.shape
        sizes = {"n_channels": n_leds, "n_samples": n_samples}
        chunks = [own.samples.astype(np.float32)]
        write_waveform(path, chunks, sample_rate_hz=own.sample_rate_hz, **sizes)
        yield {"play.waveform_file": str(path), "play.rate_hz": own.sample_rate_hz}


@one_hold()
@said_once()
def run_sweep(
    bench: Bench, folder: Path, via: str | None, workers: int | None, scheduler: str | None
) -> StoredRun:
    grid = Grid(bench)
    are_simulated = check_grid(grid, via)
    all_simulated, stamps, points = all(are_simulated), plugin_stamps(grid, via), grid.points()
    auxiliaries = Auxiliaries(grid.driven, grid.meters)
    shipped = [
        n for (kind, _), n in grid.plugins.items() if kind != "backend" or any(are_simulated)
    ]
    with ExitStack() as stack:
        pool = stack.enter_context(
            open_pool(workers, scheduler, shipped, beside_devices=not all_simulated)
        )
        if not all_simulated:
            check_workers(grid, workers, scheduler)
        # Before any device is asked: a sweep that holds this folder may be using them.
        writer = stack.enter_context(writing(folder)) if (folder / DATABASE).exists() else None
        finished = finished_points(writer, grid, via, stamps) if writer else set()
        to_do = [point for point in points if point.name not in finished]
        if all_simulated:
            pool.start(len(to_do))  # A cluster that cannot serve leaves no folder behind.
        else:
            check_devices(grid, to_do, via)
        if to_do:
            stack.enter_context(auxiliaries.open())
        if writer is None:
            writer = stack.enter_context(writing(folder))
            finished = finished_points(writer, grid, via, stamps)  # Another may have been there.
            to_do = [point for point in points if point.name not in finished]
        if to_do:
            describe(writer, grid, via, stamps)
        progress = PointProgress(len(points), len(to_do))
        rig = Rig(grid.sweep, via, auxiliaries, progress)
        with progress.saying_how_to_resume(), one_thread(), rig:
            opened = _OpenSweep(grid, writer, progress, rig, via, all_simulated)
            for position, there in grid.schedule(to_do):
                if position:
                    opened.await_position(position, there[0])
                    auxiliaries.forget_positions()
                opened.measure(there, pool)
        run = open_run(folder)
    stored = {point.name: point for point in run.points if point.replay == ORIGINAL}
    run = replace(run, points=tuple(stored[point.name] for point in points))
    _warn_of_older_points(run)
    return run


@one_hold()
@said_once()
def dry_sweep(bench: Bench, folder: Path, via: str | None) -> dict[str, Any]:
    """Check every point as ``run_sweep`` does, but open no axis or meter, and make no folder."""
    grid = Grid(bench)
    all_simulated, to_do = all(check_grid(grid, via)), grid.points()
    n_points = len(to_do)
    if (folder / DATABASE).exists():
        with writing(folder) as writer:
            finished = finished_points(writer, grid, via, plugin_stamps(grid, via))
        to_do = [point for point in to_do if point.name not in finished]
    if not all_simulated:
        check_devices(grid, to_do, via)
    counts = {"point_count": n_points, "stored_count": n_points - len(to_do)}
    return counts | {"axes": grid.axes(), "meters": list(grid.meters)}


def _warn_of_older_points(run: StoredRun) -> None:
    """An older release's results lack some of today's keys, and come from another receiver."""
    are_older = [bool(blank_result(run).keys() - p.result.keys()) for p in run.points if p.result]
    if any(are_older) and not all(are_older):
        _log.warning(
            "%d point(s) were decoded by an older vlc-testbed, whose figures may differ from the "
            "new points'. `replay` decodes them all alike.",
            sum(are_older),
        )


@dataclass(frozen=True)
class _OpenSweep:
    """A sweep that is under way, with its open folder and devices."""

    grid: Grid
    writer: RunWriter
    progress: PointProgress
    rig: Rig
    via: str | None
    all_simulated: bool
    _attempts: dict[str, Attempt] = field(default_factory=dict)

    def await_position(self, position: Mapping[str, Any], first: GridPoint) -> None:
        bench, question = self.grid.bench_at(first.given), f"set {label_of(position)}, then Enter"
        if not choose_backend(bench, self.via).is_simulation:
            question = f"{self.rig.switch_off(bench)} Now {question}"
        try:
            with self.progress.paused():
                ask_user(question)
        except EOFError:
            raise VlcError(
                f"No Enter came for {label_of(position)}, since the input has ended. "
                "Run the same command at a terminal to go on."
            ) from None

    def measure(self, points: list[GridPoint], pool: WorkerPool) -> None:
        """The devices go on to the next point while the pool decodes."""
        is_here = not (self.all_simulated or pool.start(len(points)))
        prepare = partial(self._prepare, last=points[-1], is_here=is_here)
        try:
            pool.run(points, prepare, self._commit, in_order=not self.all_simulated)
        finally:
            if self.rig.failure:  # News of the LEDs comes before news of the disk.
                raise self.rig.failure

    def _prepare(
        self, point: GridPoint, last: GridPoint, is_here: bool
    ) -> Callable[[], Measured | PointResult] | None:
        """``is_here`` if this process runs the task, which can then report its progress."""
        if self.rig.failure:
            return None
        bench = self.writer.with_own_files(self.grid.bench_at(point.given))
        is_simulated = self.all_simulated or choose_backend(bench, self.via).is_simulation
        attempt = self._attempts[point.name] = Attempt(
            Point(settings=point.settings, repeat=point.repeat, bench=bench),
            self.writer.clear(point.name, keep_captures=not is_simulated),
        )
        within: OnProgress = self.progress.within_point
        rest: Simulation | Redecoding | Measured
        if is_simulated:
            rest = self.rig.simulate(attempt, is_last=point is last)
        else:
            first_half = part_of(within, 0, 1, 2) if is_here else _only_cancelling
            rest = self.rig.capture(attempt, first_half, is_last=point is last)
            within = part_of(within, 1, 1, 2)
        if led_may_be_on(self.rig.failure) and not is_here:
            _log.warning("%s", self.rig.failure)  # It cannot wait for the decoding.
        if isinstance(rest, Measured):
            return Finished(rest)
        return partial(rest, within) if is_here else rest

    def _commit(self, point: GridPoint, outcome: Measured | PointResult | WorkerLostError) -> None:
        attempt = self._attempts.pop(point.name)
        if isinstance(outcome, WorkerLostError):
            outcome = PointResult(error=str(outcome))
        if isinstance(outcome, PointResult):
            outcome = attempt.measured(outcome)
        self.writer.commit_point(attempt.point, replace(outcome, readings=attempt.readings))
        self.progress.count(point.label, outcome.decoded, attempt.readings)


def _only_cancelling(share: float) -> None:
    current_job().check_cancelled()
