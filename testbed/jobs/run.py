"""One run of the link, kept in a run folder if that is asked for."""

import os
from pathlib import Path

from drivers.base.errors import InputError, VlcError
from drivers.base.progress import OnProgress
from testbed.bench.load import BenchSource, resolve
from testbed.bench.model import PlaySettings
from testbed.jobs.events import FrameScored, callbacks, emit, report_progress
from testbed.jobs.points import Attempt
from testbed.jobs.session import Session
from testbed.link.acquire import acquire
from testbed.link.bursts import Ablation, score_bursts
from testbed.link.preparation import checked_receiver
from testbed.link.result import Result
from testbed.link.score import Score
from testbed.store.schema import Point, StoreError
from testbed.store.writer import RunWriter, writing


def run(
    bench: BenchSource = "sim",
    *,
    frames: int | None = None,
    seed: int | None = None,
    via: str | None = None,
    backend: object = None,
    scheme: object = None,
    estimator: object = None,
    equaliser: object = None,
    progress: OnProgress | None = None,
    out: str | os.PathLike[str] | None = None,
    stages: bool = False,
    reference: bool | None = None,
) -> Result:
    """Send known frames, receive them blindly, and score them.

    Bit errors and lost frames are results. ``Result.check`` turns them into an error.

    Args:
        via: An outside program, as for ``--via``, in place of the bench's backend.
        backend, scheme, estimator, equaliser: An object or a name, in place of the bench's.
        out: A new folder, in which to keep the captures and the result.
        stages: Also decode without each of the receiver's stages, for ``stage_worth_db``.
        reference: Also send reference frames, for ``nmse_db``. ``None`` leaves it to the bench.
    """
    plugins = {"backend": backend, "scheme": scheme, "estimator": estimator, "equaliser": equaliser}
    bench = resolve(bench, frames=frames, seed=seed, reference=reference, **plugins)
    bench = bench.model_copy(update={"play": PlaySettings()})  # The folder holds frames.
    receiver = checked_receiver(bench)
    session = Session.checked(bench, via)
    ablation = Ablation(bench) if stages else None
    if out is None:
        with callbacks(progress), session.open():
            bursts = acquire(bench, session.backend, session.plan())
            score = Score(bench, lambda frame: emit(FrameScored(frame)))
            return score_bursts(bursts, receiver, score, report_progress, ablation=ablation)

    point = Point(settings={}, repeat=0, bench=bench)
    with callbacks(progress), writing(Path(out)) as writer:
        attempt = _begin(writer, point, via)
        try:
            with session.open():
                measured, result = attempt.take(
                    session.backend,
                    session.plan(),
                    receiver,
                    progress=report_progress,
                    ablation=ablation,
                )
                writer.commit_point(point, measured)
        except VlcError as error:
            if not (isinstance(error, StoreError) or writer.finished()):
                writer.commit_point(point, attempt.failed(str(error)))
            raise
    return result


def _begin(writer: RunWriter, point: Point, via: str | None) -> Attempt:
    """A folder whose run failed or was stopped may be used again."""
    if writer.finished() or writer.description().get("axes"):
        raise InputError(f"{writer.folder} already holds a run, which is kept. Give a new folder.")
    writer.describe(point.bench, axes={}, via=via)
    writer.launch({"command": "run"})
    return Attempt(point, writer.clear(point.name, keep_captures=True))
