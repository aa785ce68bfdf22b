"""The work on points: measuring one into its folder, and decoding one again."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from drivers.backend import Backend, Plan
from drivers.base.errors import VlcError
from drivers.base.progress import OnProgress
from drivers.files.atomic import sync_folder
from testbed.bench.assemble import build_receiver, choose_backend
from testbed.bench.model import Bench, frames_on_air
from testbed.jobs.events import FrameScored, emit
from testbed.jobs.experiments import experiment_for
from testbed.link.acquire import Acquired, acquire
from testbed.link.bursts import Ablation, score_bursts
from testbed.link.result import Result
from testbed.link.score import Score, ScoredFrame
from testbed.link.views import papr_ccdf
from testbed.phy.receiver.pipeline import Receiver
from testbed.store.captures import write_capture, write_emulator_truth
from testbed.store.frame_arrays import FrameArray, array_path
from testbed.store.reader import open_entry
from testbed.store.schema import (
    ORIGINAL,
    CaptureEntry,
    FrameRow,
    Measured,
    Point,
    PointResult,
    StoreError,
    explained,
    now_utc,
)
from testbed.store.sent import PLAYED_RATE, can_be_rebuilt, write_sent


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
        progress: OnProgress | None = None,
        ablation: Ablation | None = None,
    ) -> tuple[Measured, Result]:
        """Exchange the frames with an open backend. Each capture is stored, then decoded."""
        bench, self.devices = self.point.bench, plan.description
        growing = stop_errors is not None
        bursts = acquire(bench, backend, plan, repeat=self.point.repeat, growing=growing)
        with _recording(bench, self.folder, ORIGINAL) as (score, rows):
            result = score_bursts(
                map(self.keep, bursts), receiver, score, progress, stop_errors, ablation
            )
        return self.measured(_decoded(result, rows)), result

    def record(self, backend: Backend, plan: Plan, progress: OnProgress) -> "Redecoding":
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
        return self.measured(PointResult(error=cause))

    def measured(self, decoded: PointResult) -> Measured:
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


def _decoded(result: Result, rows: list[FrameRow]) -> PointResult:
    # A plug-in scheme's peaks cannot be worked out later, since a reader loads no code.
    traces = result._traces.curves() | {"papr_ccdf": papr_ccdf(result._traces.bench)}
    return PointResult(result=result.to_dict(), traces=traces, frames=tuple(rows))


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

    def __call__(self, progress: OnProgress | None = None) -> Measured:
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

    def __call__(self, progress: OnProgress | None = None) -> PointResult:
        try:
            return self._decode(build_receiver(self.bench), progress)
        except StoreError:
            raise
        except Exception as error:  # noqa: BLE001
            return PointResult(error=cause_of(error))

    def _decode(self, receiver: Receiver, progress: OnProgress | None) -> PointResult:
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
