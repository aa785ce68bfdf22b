"""Recordings that were made with anything, decoded and scored."""

import os
from collections.abc import Sequence
from pathlib import Path

from drivers.base.errors import InputError
from drivers.base.progress import OnProgress, part_of
from drivers.files.formats import open_captures
from drivers.files.recording import Choices
from drivers.signals import Capture
from testbed.bench.assemble import build_receiver
from testbed.bench.load import BenchSource, resolve
from testbed.link.file_transfer import FileScore
from testbed.link.partial_file import Target
from testbed.link.result import Result
from testbed.link.score import Score
from testbed.link.workers import SegmentWorkers, one_thread
from testbed.phy.header import PayloadKind


def receive(
    bench: BenchSource,
    *captures: Capture | str | os.PathLike[str],
    seed: int | None = None,
    scheme: object = None,
    estimator: object = None,
    equaliser: object = None,
    progress: OnProgress | None = None,
    rate_hz: float | None = None,
    channels: Sequence[int] = (),
    variables: Sequence[str] | str = (),
    part: str | None = None,
    save: str | os.PathLike[str] | None = None,
    force: bool = False,
    workers: int | None = None,
) -> Result:
    """Decode recordings of one transmission, and score them against the frames of ``seed``.

    A generator loops its waveform, so frames may repeat. Each counts once. With ``save``, or if
    the recordings carry a file, the result is a ``FileResult``.

    Args:
        scheme, estimator, equaliser: As for ``run``.
        rate_hz: The files' sample rate, in place of their own.
        channels: Those to use of each file, counted from 1.
        variables: The arrays that hold the samples in a MAT, NumPy or HDF5 file.
        part: The signal in a raw GNU Radio file: ``float``, ``real``, ``imag`` or ``both``.
        save: Where the file goes once it is complete. Until then its pieces are kept beside that.
        force: Replace another file of that name.
        workers: The processes that decode, which change no result. A long recording gets one for
            each core. With a plug-in or reference frames there is one.
    """
    choices = Choices.of(rate_hz, channels, variables, part)
    bench = resolve(bench, seed=seed, scheme=scheme, estimator=estimator, equaliser=equaliser)
    paths = [Path(capture) for capture in captures if isinstance(capture, str | os.PathLike)]
    opened = [capture for capture in captures if isinstance(capture, Capture)]
    if not captures or len(captures) not in (len(paths), len(opened)):
        raise InputError(
            "Give at least one recording, each as an argument of its own: all as files, or all as "
            "Capture objects, as in Capture(samples=array, sample_rate_hz=48e3)."
        )
    if opened and choices != Choices():
        raise InputError("rate_hz, channels, variables and part are for files, not for Captures.")
    target = None if save is None else Target(Path(save), force=force, recordings=paths)
    opened = opened or open_captures(paths, bench.frame.n_photodiodes, choices)
    receiver = build_receiver(bench)
    score, file_score = Score(bench), FileScore(bench, target)
    n_chips = bench.frame.chip_rate_hz * sum(c.shape[1] / c.sample_rate_hz for c in opened)
    work = 0 if bench.reference else n_chips * bench.frame.n_photodiodes
    with one_thread(), SegmentWorkers(receiver, workers, work) as pool:
        for index, capture in enumerate(opened):
            share, noise_seed = part_of(progress, index, 1, len(opened)), bench.seed + index
            decoding = score.decoding(capture, receiver, noise_seed, pool)
            for decoded in decoding.frames(share):
                (file_score if decoded.header.kind == PayloadKind.FILE else score).add(decoded)
            score.reception.note_capture(decoding)
            file_score.reception.note_capture(decoding)
    return file_score.finish(score.result()) if target or file_score.has_frames else score.result()
