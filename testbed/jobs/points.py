"""The work on points: measuring one into its folder, decoding one again, and counting them off."""

import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from drivers.backend import Backend, Plan
from drivers.base.errors import VlcError
from drivers.files.atomic import sync_folder
from testbed.bench.assemble import build_receiver, choose_backend
from testbed.bench.keys import with_unit
from testbed.bench.model import Bench, frames_on_air
from testbed.jobs.events import Event, FrameScored, Progressed, current_job, emit, report_progress
from testbed.jobs.experiments import experiment_for
from testbed.link.acquire import Acquired, acquire
from testbed.link.jobs import Ablation, Progress, score_bursts
from testbed.link.pair import SCORES
from testbed.link.result import Result
from testbed.link.score import Score, ScoredFrame
from testbed.link.views import papr_ccdf
from testbed.phy.receiver.pipeline import Receiver
from testbed.store.files import write_capture, write_emulator_truth
from testbed.store.frame_arrays import FrameArray, array_path
from testbed.store.reader import open_entry
from testbed.store.schema import (
    ORIGINAL,
    CaptureEntry,
    Decoded,
    FrameRow,
    Measured,
    Point,
    StoreError,
    explained,
    now_utc,
)
from testbed.store.sent import PLAYED_RATE, can_be_rebuilt, write_sent

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Attempt:
    """One attempt at a point. If ``take`` raises, ``failed`` still lists the captures on disk.

    Attributes:
        on_captured: Is called once the last burst is kept, and before it is decoded.
    """

    point: Point
    folder: Path
    _captures: list[CaptureEntry] = field(default_factory=list)
    _started_utc: str = field(default_factory=now_utc)
    devices: str = ""
    readings: Mapping[str, float | None] = field(default_factory=dict)
    on_captured: Callable[[], None] = lambda: None

    def take(
        self,
        backend: Backend,
        plan: Plan,
        receiver: Receiver,
        *,
        stop_errors: int | None = None,
        progress: Progress | None = None,
        worth: Ablation | None = None,
    ) -> tuple[Measured, Result]:
        """Exchange the frames with an open backend. Each capture is stored, then decoded."""
        bench, self.devices = self.point.bench, plan.description
        growing = stop_errors is not None
        bursts = acquire(bench, backend, plan, repeat=self.point.repeat, growing=growing)
        with _recording(bench, self.folder, ORIGINAL) as (score, rows):
            result = score_bursts(
                map(self.keep, bursts), receiver, score, progress, stop_errors, worth
            )
        return self.measured(_decoded(result, rows)), result

    def record(self, backend: Backend, plan: Plan, progress: Progress) -> "Redecoding":
        """Only exchange and store them. Returns the task that does the rest of ``take``."""
        bench, self.devices = self.point.bench, plan.description
        warnings: tuple[str, ...] = ()
        for burst in map(self.keep, acquire(bench, backend, plan, repeat=self.point.repeat)):
            warnings = burst.warnings
            progress(burst.numbers.stop / frames_on_air(bench))
        return Redecoding(
            bench=bench.model_copy(update={"backend": str(bench.backend)}),  # An object stays here.
            folder=self.folder.absolute(),
            captures=tuple(self._captures),
            decoding=ORIGINAL,
            warnings=warnings,
        )

    def failed(self, cause: str) -> Measured:
        return self.measured(Decoded(error=cause))

    def measured(self, decoded: Decoded) -> Measured:
        return Measured(
            decoded=decoded,
            captures=tuple(self._captures),
            devices=self.devices,
            started_utc=self._started_utc,
            readings=self.readings,
        )

    def keep(self, burst: Acquired, markers: tuple[slice, ...] = ()) -> Acquired:
        assert burst.waveform is not None
        file = None
        with explained(self.folder):
            if burst.numbers:
                write_emulator_truth(self.folder, self.point.bench, burst.numbers)
            if self.point.bench.store.captures:
                file = write_capture(self.folder, burst.numbers.start, burst.capture)
                if not can_be_rebuilt(self.point.bench):
                    write_sent(self.folder, burst.numbers.start, burst.waveform, markers)
        self._captures.append(
            CaptureEntry(
                first_frame=burst.numbers.start,
                n_frames=len(burst.numbers),
                file=file,
                noise_seed=burst.noise_seed,
                n_samples_sent=burst.n_samples,
                n_clipped=burst.n_clipped,
                loops=burst.loops,
                readback={**burst.capture.readback, PLAYED_RATE: burst.waveform.sample_rate_hz},
            )
        )
        if not burst.numbers or burst.numbers.stop == frames_on_air(self.point.bench):
            self.on_captured()
        return burst


@contextmanager
def _recording(bench: Bench, folder: Path, decoding: int) -> Iterator[tuple[Score, list[FrameRow]]]:
    """A score that writes down each frame as it passes."""
    rows: list[FrameRow] = []
    symbols, gains = (FrameArray(array_path(folder, n, decoding)) for n in ("symbols", "gains"))

    def note(frame: ScoredFrame) -> None:
        rows.append(FrameRow(frame.number, frame.bit_errors, frame.raw_bit_errors, frame.snr_db))
        with explained(folder):
            symbols.append(frame.symbols)
            gains.append(frame.gains)
        emit(FrameScored(frame))

    try:
        yield Score(bench, on_frame=note), rows
    finally:
        with explained(folder), closing(gains):
            symbols.close()
    sync_folder(folder)


def _decoded(result: Result, rows: list[FrameRow]) -> Decoded:
    # A plug-in scheme's peaks cannot be worked out later, since a reader loads no code.
    traces = result._traces.curves() | {"papr_ccdf": papr_ccdf(result._traces.bench)}
    return Decoded(result=result.to_dict(), traces=traces, frames=tuple(rows))


@dataclass(frozen=True, kw_only=True)
class PointTask:
    """Work on one point that can run in any process, or on a cluster.

    It reads the bench's files and ``inputs``, and writes only into ``folder``.
    """

    bench: Bench
    folder: Path
    reads_bench_files: ClassVar[bool] = True

    @property
    def inputs(self) -> list[Path]:
        return []

    def __call__(self) -> object:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Simulation(PointTask):
    """A simulated point. The simulator is opened anew, so its clock always starts at 0."""

    repeat: int
    stop_errors: int | None

    def __call__(self, progress: Progress | None = None) -> Measured:
        bench = self.bench
        attempt = Attempt(Point(settings={}, repeat=self.repeat, bench=bench), self.folder)
        try:
            with choose_backend(bench) as backend:
                experiment = experiment_for(bench)
                plan = backend.plan(experiment.request)
                return experiment.measure(attempt, backend, plan, self.stop_errors, progress)
        except StoreError:
            raise
        except Exception as error:  # noqa: BLE001
            return attempt.failed(cause_of(error))


@dataclass(frozen=True, kw_only=True)
class Redecoding(PointTask):
    """The captures in a point's folder, through a receiver.

    Attributes:
        decoding: ``ORIGINAL``, or the replay's number. ``None`` writes nothing.
        warnings: The sender's, for the result.
    """

    captures: tuple[CaptureEntry, ...]
    decoding: int | None
    warnings: tuple[str, ...] = ()
    reads_bench_files = False

    @property
    def inputs(self) -> list[Path]:
        names = {Path(entry.file).stem for entry in self.captures if entry.file}
        return [path for path in self.folder.glob("*.sigmf-*") if path.stem in names]

    def __call__(self, progress: Progress | None = None) -> Decoded:
        try:
            return self._decode(build_receiver(self.bench), progress)
        except StoreError:
            raise
        except Exception as error:  # noqa: BLE001
            return Decoded(error=cause_of(error))

    def _decode(self, receiver: Receiver, progress: Progress | None) -> Decoded:
        bursts = (
            Acquired(
                capture=open_entry(self.folder, entry),
                numbers=range(entry.first_frame, entry.first_frame + entry.n_frames),
                noise_seed=entry.noise_seed,
                n_samples=entry.n_samples_sent,
                n_clipped=entry.n_clipped,
                loops=entry.loops,
                warnings=self.warnings,
            )
            for entry in self.captures
        )
        if self.decoding is None:
            return _decoded(score_bursts(bursts, receiver, Score(self.bench)), [])
        with _recording(self.bench, self.folder, self.decoding) as (score, rows):
            result = score_bursts(bursts, receiver, score, progress)
        return _decoded(result, rows)


def cause_of(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer --workers, a smaller frame or a lower rate."
    return str(error) if isinstance(error, VlcError) else f"{type(error).__name__}: {error}"


@dataclass(frozen=True)
class PointStored(Event):
    """A point is in the run folder, with either ``run``'s result keys or an error."""

    label: str
    result: Mapping[str, Any] | None
    error: str | None
    readings: Mapping[str, float | None] = field(default_factory=dict)


class PointProgress:
    """The count of finished points, which it reports as events and as lines with the time left."""

    def __init__(self, n_points: int, n_to_do: int) -> None:
        self._n_points, self._n_to_do, self._n_done = n_points, n_to_do, 0
        self._started_s = time.monotonic()
        if n_to_do < n_points:
            _log.info("%d of %d points are stored already.", n_points - n_to_do, n_points)

    def within_point(self, share: float) -> None:
        report_progress((self._n_done + share) / self._n_to_do)

    def count(
        self, label: str, decoded: Decoded, readings: Mapping[str, float | None] | None = None
    ) -> None:
        """It does not act on cancelling, since the caller may have worse news to raise."""
        self._n_done += 1
        n_left = self._n_to_do - self._n_done
        left_s = n_left * (time.monotonic() - self._started_s) / self._n_done
        place = f"{self._n_points - n_left}/{self._n_points}"
        left = f" About {duration(left_s)} left." if n_left else ""
        if decoded.result is None:
            _log.warning("%s %s failed: %s%s", place, label, decoded.error, left)
        else:
            read = "".join(f", {key} {text}" for key, text in figure_texts(readings or {}).items())
            _log.info("%s %s: %s%s.%s", place, label, _outcome(decoded.result), read, left)
        current_job().on_event(PointStored(label, decoded.result, decoded.error, readings or {}))
        current_job().on_event(Progressed(self._n_done / self._n_to_do))

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Time that says nothing of the points to come."""
        start_s = time.monotonic()
        yield
        self._started_s += time.monotonic() - start_s

    @contextmanager
    def saying_how_to_resume(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            n_left = self._n_to_do - self._n_done
            _log.info("Stopped with %d point(s) to go. The same command resumes.", n_left)
            raise


def label_of(settings: Mapping[str, Any], repeat: int = 0) -> str:
    """
    >>> label_of({"sim.snr_db": 5.0, "filter": "blue"}, repeat=1)
    'sim.snr_db = 5 dB, filter = blue, repeat 2'
    """
    parts = [f"{key} = {shown(value, key)}" for key, value in settings.items()]
    return ", ".join([*parts, f"repeat {repeat + 1}"] if repeat else parts) or "the run"


def shown(value: Any, key: str = "") -> str:
    """For a person, and with the unit of the ``key`` that it is a value of."""
    if quantity := with_unit(key, value):
        return quantity
    if isinstance(value, float):
        return f"{value:.12g}"
    is_plain = isinstance(value, str) and value.isprintable()
    return str(value) if is_plain else json.dumps(value, default=str)


def duration(seconds: float) -> str:
    """
    >>> duration(0.2), duration(200), duration(9000)
    ('1 s', '3 min', '2.5 h')
    """
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def figure_texts(figures: Mapping[str, float | None]) -> dict[str, str]:
    return {shown(key): "none" if v is None else f"{v:.4g}" for key, v in figures.items()}


def played_figures(result: Mapping[str, Any]) -> dict[str, str]:
    """Of a lab's own waveform: the scorer's and the SNDR, as text."""
    sndr = "unknown" if result["sndr_db"] is None else f"{result['sndr_db']:.1f} dB"
    scores = figure_texts(result[SCORES])
    return scores | {"SNDR": scores.get("SNDR", sndr)}


def _outcome(result: Mapping[str, Any]) -> str:
    if SCORES in result:
        return ", ".join(f"{key} {value}" for key, value in played_figures(result).items())
    if not result["frames_found"]:
        return "no frame found"
    lost = f", {result['frames_lost']} frame(s) lost" if result["frames_lost"] else ""
    errors = result["bit_errors"]
    return f"{errors:,} error{'s' * (errors != 1)} in {result['bits']:,} bits{lost}"
