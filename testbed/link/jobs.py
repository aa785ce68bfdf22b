"""Whole jobs, each of which only composes acquire, decode and score."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from drivers.backend import Backend, Plan, check_sample_rate
from drivers.base.arrays import Samples
from drivers.base.errors import InputError
from drivers.files.captures import open_captures
from drivers.files.recording import Choices
from drivers.files.waveforms import write_waveform
from drivers.signals import Capture
from testbed.bench.assemble import build_receiver, file_rate_hz
from testbed.bench.correction import correction_for, correction_warnings
from testbed.bench.load import BenchSource, resolve
from testbed.bench.model import Bench, frames_on_air
from testbed.link.acquire import Acquired, acquire, known_burst
from testbed.link.decode import decode
from testbed.link.generator_settings import operating_points
from testbed.link.result import Result
from testbed.link.score import Score, ScoredFrame
from testbed.link.stage_worth import StageWorth
from testbed.link.transfer.file_score import FileScore
from testbed.link.transfer.sending import file_burst, read_to_send
from testbed.link.transfer.target import Target
from testbed.phy.air.header import PayloadKind
from testbed.phy.estimation.contract import Estimator
from testbed.phy.peaks import papr_db
from testbed.phy.receiver import ReceivedFrame, Receiver

Progress: TypeAlias = Callable[[float], None]
"""Is told the share of the work that is done, from 0 to 1."""


@dataclass(frozen=True, kw_only=True)
class Transmission:
    """What ``transmit`` wrote. ``duration_s`` counts the lead-in and the tail too.

    Attributes:
        lowest, highest: Each channel's extreme samples, where ±1 is the swing.
        leds: Each LED's generator settings and worst case, as in a dry run. Empty if the bench
            lacks ``missing_keys``.
        bytes: Of the file that it carries. ``None`` for test frames.
    """

    duration_s: float
    sample_rate_hz: float
    channel_count: int
    frames_sent: int
    bits: int
    net_bit_rate: float
    clipped_share: float
    sample_count: int
    lowest: tuple[float, ...]
    highest: tuple[float, ...]
    leds: tuple[dict[str, str | float], ...]
    missing_keys: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    bytes: int | None = None
    papr_db: float | None = None


def score_bursts(
    bursts: Iterable[Acquired],
    receiver: Receiver,
    score: Score,
    progress: Progress | None = None,
    stop_errors: int | None = None,
    worth: StageWorth | None = None,
) -> Result:
    """Decode and score each burst, until they end or ``stop_errors`` bits were wrong."""
    for burst in bursts:
        score.expect(burst)
        part = _part(progress, burst.numbers.start, len(burst.numbers), frames_on_air(score.bench))
        score.add(
            decode(
                burst.capture,
                receiver,
                part,
                noise_seed=burst.noise_seed,
                has_references=score.bench.reference,
            )
        )
        if worth:
            worth.add(burst)
        if stop_errors is not None and score.bit_errors >= stop_errors:
            break
    return worth.added_to(score.result()) if worth else score.result()


def trial_run(
    bench: Bench,
    backend: Backend,
    plan: Plan,
    on_frame: Callable[[ScoredFrame], None] = lambda _: None,
) -> Result:
    """The bench's frames through an open backend, with nothing stored."""
    bursts = acquire(bench, backend, plan)
    return score_bursts(bursts, build_receiver(bench), Score(bench, on_frame))


def transmit(
    bench: BenchSource,
    path: str | os.PathLike[str],
    *,
    frames: int | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
    send: str | os.PathLike[str] | None = None,
) -> Transmission:
    """Write the known frames, or the file ``send``, as one burst with a channel for each LED.

    The name's ending chooses WAV, CSV, MAT, NPY or SigMF.
    """
    bench = resolve(bench, frames=frames, seed=seed)
    frame, rate_hz = bench.frame, file_rate_hz(bench)
    check_sample_rate(rate_hz, frame.bandwidth_hz, "the file (waveform.sample_rate_hz)")
    if send is not None and frames is not None:
        raise InputError("The file to send decides how many frames there are. Leave --frames out.")
    content = None if send is None else read_to_send(Path(send), Path(path))
    burst = (
        known_burst(bench, range(frames_on_air(bench)))
        if content is None
        else file_burst(bench, content)
    )
    n_samples = burst.n_samples(rate_hz)
    n_frames = bench.frames if content is None else burst.n_frames
    n_clipped = 0
    points, missing_keys = operating_points(bench)
    lowest, highest, sums = np.zeros((3, frame.n_leds))

    def chunks() -> Iterator[Samples]:
        nonlocal n_clipped
        n_written = 0
        for drive, clipped in burst.drive(rate_hz):
            yield drive
            np.minimum(lowest, drive.min(axis=1, initial=0), out=lowest)
            np.maximum(highest, drive.max(axis=1, initial=0), out=highest)
            np.add(sums, drive.sum(axis=1, dtype=float), out=sums)
            n_written, n_clipped = n_written + drive.shape[1], n_clipped + clipped
            if progress:
                progress(n_written / n_samples)
        for point in points:  # Still inside the write, so that a refusal leaves no file.
            point.check(float(sums[point.number - 1]) / n_samples)

    with one_thread():
        write_waveform(
            Path(path),
            chunks(),
            n_channels=frame.n_leds,
            n_samples=n_samples,
            sample_rate_hz=rate_hz,
        )
    return Transmission(
        duration_s=n_samples / rate_hz,
        sample_rate_hz=rate_hz,
        channel_count=frame.n_leds,
        frames_sent=n_frames,
        bits=n_frames * burst.payload_bits,
        net_bit_rate=burst.payload_bits * frame.chip_rate_hz / frame.frame_chips,
        clipped_share=n_clipped / (n_samples * frame.n_leds),
        papr_db=papr_db(frame, correction_for(bench)),
        sample_count=n_samples,
        lowest=tuple(lowest.tolist()),
        highest=tuple(highest.tolist()),
        leds=tuple(point.report() for point in points),
        missing_keys=tuple(missing_keys),
        warnings=correction_warnings(bench, None),
        bytes=None if content is None else len(content),
    )


def receive(
    bench: BenchSource,
    *captures: Capture | str | os.PathLike[str],
    seed: int | None = None,
    estimator: Estimator | None = None,
    progress: Progress | None = None,
    rate_hz: float | None = None,
    channels: Sequence[int] = (),
    variables: Sequence[str] | str = (),
    save: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Result:
    """Decode recordings of one transmission, and score them against the frames of ``seed``.

    A generator loops its waveform, so frames may repeat. Each counts once. With ``save``, or if
    the recordings carry a file, the result is a ``FileResult``.

    Args:
        rate_hz: The files' sample rate, in place of their own.
        channels: Those to use of each file, counted from 1.
        variables: The arrays that hold the samples in a MAT, NumPy or HDF5 file.
        save: Where the file goes once it is complete. Until then its pieces are kept beside that.
        force: Replace another file of that name.
    """
    names = (variables,) if isinstance(variables, str) else tuple(variables)
    choices = Choices(rate_hz=rate_hz, channels=tuple(channels), variables=names)
    bench = resolve(bench, seed=seed)
    paths = [Path(capture) for capture in captures if not isinstance(capture, Capture)]
    if not captures or 0 < len(paths) < len(captures):
        raise InputError("Give at least one recording: all as files, or all as Capture objects.")
    opened = [capture for capture in captures if isinstance(capture, Capture)]
    if opened and choices != Choices():
        raise InputError("rate_hz, channels and variables are for files, not for Capture objects.")
    target = None if save is None else Target(Path(save), force=force, recordings=paths)
    opened = opened or open_captures(paths, bench.frame.n_photodiodes, choices)
    receiver = build_receiver(bench, estimator)
    score, file_score = Score(bench), FileScore(resolve(bench, reference=False), target)
    with one_thread():
        for index, capture in enumerate(opened):
            part, noise_seed = _part(progress, index, 1, len(opened)), bench.seed + index
            for item in decode(
                capture, receiver, part, noise_seed=noise_seed, has_references=bench.reference
            ):
                if not isinstance(item, ReceivedFrame):
                    score.add([item])
                    file_score.add([item])
                else:
                    (file_score if item.header.kind == PayloadKind.FILE else score).add([item])
    return file_score.finish(score.result()) if target or file_score.has_frames else score.result()


def _part(progress: Progress | None, start: int, length: int, total: int) -> Progress:
    return lambda share: progress((start + share * length) / total) if progress else None


def one_thread() -> threadpool_limits:
    """The matrices are small, so more BLAS threads only wait on one another."""
    return threadpool_limits(limits=1)
