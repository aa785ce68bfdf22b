"""The link as a stream: a sender or a listener, on a backend or a pipe."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from drivers.backend import Plan, check_can_stream, check_sample_rate
from drivers.base.errors import BackendError, InputError
from drivers.interrupts import ending_deferred, interrupts_held
from drivers.pipe import Pcm, PipeBackend
from drivers.safety.led import OperatingPoint
from drivers.signals import Waveform
from testbed.bench.assemble import file_rate_hz
from testbed.bench.differences import correction_warnings
from testbed.bench.load import BenchSource, load_bench, resolve
from testbed.bench.model import Bench
from testbed.jobs.events import Event, FrameScored, Job, Progressed, current_job
from testbed.jobs.session import Session
from testbed.link.listening import Listening, LiveResult, Reading
from testbed.link.partial_file import Target
from testbed.link.preparation import backend_for
from testbed.link.pump import Backlog, Pump
from testbed.link.transmit import Sending, Transmission, operating_points, read_to_send

_log = logging.getLogger(__name__)

_PROGRESS_S = 0.25
_CHUNK_S = 0.2
_CHUNK_SAMPLES = (1 << 13, 1 << 16)  # The least and the most.
_UNTOLD_LAYOUT = "A pipe does not tell its layout. Check --pcm, --rate and --channel-count."


@dataclass(frozen=True)
class Listened(Event):
    """Several times a second, behind the ``FrameScored`` of any new test frames."""

    reading: Reading


class Broadcaster:
    """A sender, checked before any device is asked.

    Attributes:
        sent: What was handed to the backend, however ``run`` ended. ``None`` if nothing was.
    """

    def __init__(
        self,
        bench: Bench,
        content: bytes | None = None,
        *,
        repeat: bool = False,
        via: str | None = None,
        pipe: BinaryIO | None = None,
        pcm: Pcm | None = None,
    ) -> None:
        if pcm and pcm.rate_hz:
            bench = load_bench(bench, {"waveform.sample_rate_hz": pcm.rate_hz})
        self._session = _session(bench, via, pipe, pcm, (), records=False)
        # A pipe knows no limits, so it is checked as a file is.
        self._points, self._missing_keys = operating_points(bench) if pipe else ([], [])
        self._sending = Sending(bench, content, repeats=repeat)
        self.sent: Transmission | None = None

    def run(self) -> None:
        session, sending = self._session, self._sending
        if session.backend.is_simulation:
            _log.warning("This bench is simulated, so no listener can see its light.")
        with session.open():
            plan = session.plan()
            is_pipe = isinstance(session.backend, PipeBackend)
            warnings = correction_warnings(session.bench, None if is_pipe else plan)
            waveforms = _waveforms(session, plan, sending, self._points)
            try:
                _stream(session, plan, waveforms, None, share=lambda: sending.share)
                if not sending.repeats and sending.share != 1:
                    warnings += ("The output was closed before the last frame.",)
            finally:
                if sending.n_samples:
                    self.sent = sending.transmission(self._points, self._missing_keys, warnings)


class Listener:
    """A listener, checked before any device is asked. On a simulator it hears its own frames.

    Attributes:
        heard: However ``run`` ended. ``None`` if the devices never started.
    """

    def __init__(
        self,
        bench: Bench,
        *,
        duration_s: float | None = None,
        save: Path | None = None,
        force: bool = False,
        via: str | None = None,
        pipe: BinaryIO | None = None,
        pcm: Pcm | None = None,
        channels: Sequence[int] = (),
    ) -> None:
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"--duration {duration_s} is no time. Give seconds above 0.")
        self._session = _session(bench, via, pipe, pcm, channels, plays=False)
        if self._session.backend.is_simulation:
            if save:
                raise InputError(
                    "No file can reach a simulated bench from outside. Use the bench `audio`, or a "
                    "pipe: `transmit BENCH --send FILE --out - | receive BENCH - --save FILE`."
                )
            self._session = replace(self._session, plays=True)
        target = Target(save, force=force, recordings=()) if save else None
        self._listening, self._duration_s = Listening(bench, target), duration_s or math.inf
        self.heard: LiveResult | None = None

    def run(self, until: Callable[[], bool] = lambda: False) -> None:
        session = self._session
        waveforms: Iterator[Waveform] = iter(())
        with session.open():
            plan = session.plan()
            if session.plays:
                _log.info("Listening to the simulator's own test frames.")
                sending = Sending(session.bench, repeats=True)
                waveforms = _waveforms(
                    session, plan, sending, is_paced=self._duration_s == math.inf
                )
            try:
                _stream(session, plan, waveforms, self._listening, self._duration_s, until)
            finally:
                with interrupts_held():
                    self.heard = heard = self._listening.finish()
        if isinstance(session.backend, PipeBackend) and heard.duration_s and not heard.frames_found:
            self.heard = replace(heard, warnings=(*heard.warnings, _UNTOLD_LAYOUT))


def broadcast(
    bench: BenchSource = "audio",
    *,
    repeat: bool = False,
    send: str | os.PathLike[str] | None = None,
    frames: int | None = None,
    seed: int | None = None,
    pipe: BinaryIO | None = None,
    pcm: Pcm | None = None,
    backend: object = None,
    scheme: object = None,
) -> Transmission:
    """Play the test frames or the file ``send``, and record nothing, as ``transmit --play`` does.

    Args:
        repeat: Go on until Ctrl-C, or until the pipe is closed. It returns after either.
        pipe: A binary file that gets raw samples, laid out as ``pcm`` says, in place of a backend.
        backend, scheme: As for ``run``.
    """
    bench = resolve(bench, frames=frames, seed=seed, backend=backend, scheme=scheme)
    sender = Broadcaster(bench, read_to_send(send, frames), repeat=repeat, pipe=pipe, pcm=pcm)
    try:
        sender.run()
    except KeyboardInterrupt:
        if not (repeat and sender.sent):
            raise
    if sender.sent is None:
        raise BackendError("The backend's stream ended without playing anything. Check it.")
    return sender.sent


def listen(
    bench: BenchSource = "audio",
    *,
    duration_s: float | None = None,
    save: str | os.PathLike[str] | None = None,
    force: bool = False,
    on_reading: Callable[[Reading], object] | None = None,
    seed: int | None = None,
    pipe: BinaryIO | None = None,
    pcm: Pcm | None = None,
    channels: Sequence[int] = (),
    backend: object = None,
    scheme: object = None,
    estimator: object = None,
    equaliser: object = None,
) -> LiveResult:
    """Decode while recording, as ``receive --listen`` does.

    It returns after ``duration_s`` of signal, once the file to ``save`` is whole, at the end of a
    pipe, or after Ctrl-C.

    Args:
        on_reading: Is given the figures several times a second.
        pipe: A binary file of raw samples, laid out as ``pcm`` says, in place of a backend.
        channels: Those to use of the pipe's, counted from 1.
        backend, scheme, estimator, equaliser: As for ``run``.
    """
    plugins = {"backend": backend, "scheme": scheme, "estimator": estimator, "equaliser": equaliser}
    listener = Listener(
        resolve(bench, seed=seed, **plugins),
        duration_s=duration_s,
        save=None if save is None else Path(save),
        force=force,
        pipe=pipe,
        pcm=pcm,
        channels=channels,
    )
    outer = current_job()

    def on_event(event: Event) -> None:
        outer.on_event(event)
        if on_reading and isinstance(event, Listened):
            on_reading(event.reading)

    try:
        with replace(outer, on_event=on_event):
            listener.run()
    except KeyboardInterrupt:
        if listener.heard is None:
            raise
    assert listener.heard
    return listener.heard


def _session(
    bench: Bench,
    via: str | None,
    pipe: BinaryIO | None,
    pcm: Pcm | None,
    channels: Sequence[int],
    *,
    plays: bool = True,
    records: bool = True,
) -> Session:
    if pipe is None and (pcm or channels):
        raise InputError(
            "--pcm, --rate, --channel-count and --channels describe a pipe, which `-` names. "
            "A sound card takes them as keys, such as --set audio.input_rate_hz=44100."
        )
    if pipe is None:
        session = Session(bench, backend_for(bench, via), via, plays, records)
    else:
        backend = PipeBackend(pipe, pcm or Pcm(), file_rate_hz(bench), channels)
        session = Session(bench, backend, None, plays, records)
    check_can_stream(session.backend)
    session.backend.check(session.request)
    return session


def _waveforms(
    session: Session,
    plan: Plan,
    sending: Sending,
    points: Sequence[OperatingPoint] = (),
    *,
    is_paced: bool = True,
) -> Iterator[Waveform]:
    """A simulation without end is held to real time, as nothing else would set its pace."""
    rate_hz, start_s = plan.sample_rate_hz, time.monotonic()
    check_sample_rate(rate_hz, session.bench.frame.bandwidth_hz, "the backend")
    size = min(max(int(_CHUNK_S * rate_hz), _CHUNK_SAMPLES[0]), _CHUNK_SAMPLES[1], plan.max_samples)
    for drive in sending.chunks(rate_hz, size):
        sending.check_means(points)
        yield Waveform(samples=drive, sample_rate_hz=rate_hz)
        if is_paced and sending.repeats and session.backend.is_simulation:
            time.sleep(max(start_s + sending.duration_s - time.monotonic(), 0))


def _stream(
    session: Session,
    plan: Plan,
    waveforms: Iterator[Waveform],
    listening: Listening | None,
    duration_s: float = math.inf,
    until: Callable[[], bool] = lambda: False,
    share: Callable[[], float | None] = lambda: None,
) -> None:
    """Ctrl-C and cancelling stop the devices at once, and are raised when all is decoded."""
    job, blocks = current_job(), session.backend.stream(plan, waveforms, seed=session.bench.seed)
    room = listening.room if listening else lambda _: 0
    pump = Pump(blocks, room, waits=plan.waits, duration_s=duration_s)
    with ending_deferred(pump.stop), pump:
        next_s, is_last = 0.0, False
        while not (is_last or (listening and listening.is_done)):
            backlog = pump.take(max(next_s - time.monotonic(), 0))
            taken_s, is_last = time.monotonic(), backlog.is_last
            if listening:
                _tell(job, listening, backlog)
            next_s = taken_s + (listening.pause_s if listening else _PROGRESS_S)
            if (done := share()) is not None:
                job.on_event(Progressed(done))
            if until() or job.is_cancelled:
                pump.stop()
    job.check_cancelled()


def _tell(job: Job, listening: Listening, backlog: Backlog) -> None:
    reading, frames = listening.take(backlog)
    for frame in frames:
        job.on_event(FrameScored(frame))
    job.on_event(Listened(reading))
