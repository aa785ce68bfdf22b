"""``verify`` from end to end: the cables, the staircases, and the records on each range."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from calibration.staircase import FEWEST_SAMPLES, LEVELS, Staircase
from drivers.backend import Request
from drivers.base.errors import InputError, VlcError
from drivers.instruments.contracts import Span
from drivers.lab.cable_backend import Cable, CableBackend, CablePlan, View
from drivers.lab.settings import LabSettings
from drivers.lab.skew import Skew
from drivers.signals import Waveform
from testbed.bench.assemble import plugin_folders
from testbed.bench.load import BenchSource, load_bench, resolve
from testbed.bench.model import Bench
from testbed.jobs.events import Ask, ask_user, callbacks, report_progress
from testbed.jobs.session import Session
from testbed.jobs.verify.checks import Check, judge, judge_skews
from testbed.jobs.verify.measurement import Acquisitions, CableMeasurement, measure, skews_between
from testbed.jobs.verify.transcript import Transcript, kept_transcript

_log = logging.getLogger(__name__)

PUT_BACK = "With the outputs off, take the cable out and put the LED and the photodiode back."
_MOST_SAMPLES = 70_001  # Past a count of 16 bits and several packets, and no round number.
_TURNS = 2.6  # In a record. It still holds the loop's length if the rate is half the plan.
_SILENCE = (1e7, 1e-4)  # The rate and the length of a record that only reads the DC level.
_PROBE_FACTOR = 10


@runtime_checkable
class Instruments(Protocol):
    """A backend whose generator and scope can be reached at the addresses in its settings."""

    settings: LabSettings

    def served(self, seed: int = 0) -> AbstractContextManager[None]: ...


@dataclass(frozen=True)
class Verification:
    """What ``verify`` found.

    Attributes:
        checks: Each has ``name``, ``holds``, ``found``, ``expected`` and ``advice``.
        file: Where the findings and the traffic were saved.
    """

    checks: tuple[Check, ...]
    file: Path

    @property
    def holds(self) -> bool:
        return all(check.holds for check in self.checks)

    def to_dict(self) -> dict[str, Any]:
        checks = [asdict(check) for check in self.checks]
        return {"holds": self.holds, "checks": checks, "file": str(self.file)}


def verify(
    bench: BenchSource,
    *,
    seed: int | None = None,
    out: str | PathLike[str] | None = None,
    ask: Ask = ask_user,
) -> Verification:
    """Check what the drivers assume of the instruments, through a cable in each LED's place.

    Args:
        out: A new file for the findings and the traffic. Unset: one named after the time, in the
            current folder. It is also written if an instrument fails midway.
        ask: Is given the request to plug the cables in, and returns once that is done. The outputs
            are off meanwhile. Virtual instruments get their cables without asking.
    """
    bench = resolve(bench, seed=seed)
    session = Session.checked(_with_virtual_cables(bench))
    instruments = _instruments(session)
    with (
        callbacks(ask=ask),
        kept_transcript(bench, None if out is None else Path(out)) as transcript,
        _through_cables(session, instruments) as backend,
    ):
        by_hand = session.backend.has_hardware
        measurements, skews = _examine(backend, session.request, bench.seed, transcript, by_hand)
        checks = judge(measurements)
        if skews and checks[0].holds:
            checks += (judge_skews(skews, backend.settings, session.request),)
        transcript.add_findings(measurements, checks)
    return Verification(checks, transcript.path)


def _with_virtual_cables(bench: Bench) -> Bench:
    return bench if bench.virtual.cable is False else load_bench(bench, {"virtual.cable": True})


def _instruments(session: Session) -> Instruments:
    bench = session.bench
    if isinstance(session.backend, Instruments):
        return session.backend
    if bench.sim.calibration is not None:
        raise InputError("A calibrated model has no instruments to verify. Remove sim.calibration.")
    raise InputError(
        f"verify checks a generator and a scope, and backend = {bench.backend!r} drives neither. "
        "Give a bench made with `init lab`, or try `verify virtual`. `doctor` examines any other "
        "path, such as a sound card with a cable."
    )


@contextmanager
def _through_cables(session: Session, instruments: Instruments) -> Iterator[CableBackend]:
    """Open, on the same instruments. Virtual ones are served for as long."""
    with instruments.served(session.bench.seed):
        backend = CableBackend(instruments.settings)
        backend.driver_folders = plugin_folders(session.bench)
        with replace(session, backend=backend).open():
            yield backend


def _examine(
    backend: CableBackend,
    request: Request,
    seed: int,
    transcript: Transcript,
    by_hand: bool,
) -> tuple[list[CableMeasurement], dict[int, Skew | None]]:
    plan = backend.plan_cables(request)
    _log.info("%s", plan.description)
    staircases = _staircases(plan, seed)
    transcript.add_plan(plan)
    backend.off()  # Before anyone touches a cable, and so that no supply is left on.
    backend.prepare_scope(plan)  # Before a cable meets an input that was left at 50 ohms.
    if by_hand:
        try:
            ask_user(_request_for_cables(plan.cables))
        except EOFError:
            transcript.is_wanted = False
            raise InputError(
                "verify waits for Enter, and no input can come. Run it in a terminal, or plug in "
                f"{_listed(plan.cables)} and pass --yes."
            ) from None
    try:
        acquired = _play_and_acquire(backend, plan, staircases)
    except VlcError as error:
        if by_hand:
            error.args = (f"{error} {PUT_BACK}",)
        raise
    measurements = [
        measure(cable, staircases, each) for cable, each in zip(plan.cables, acquired, strict=True)
    ]
    return measurements, skews_between(plan.cables, staircases, acquired)


def _staircases(plan: CablePlan, seed: int) -> dict[str, Staircase]:
    """By generator output. They differ, so that crossed cables show."""
    recordable = int(plan.longest_record_s * plan.rate_hz / _TURNS)
    n_samples = min(_MOST_SAMPLES, plan.max_samples, recordable)
    if n_samples < FEWEST_SAMPLES:
        raise InputError(
            f"verify needs a loop of {FEWEST_SAMPLES} samples, and only {n_samples} fit. "
            "Raise lab.max_points, or change frame.chip_rate_hz."
        )
    rng = np.random.default_rng(seed)
    return {c.point.output: Staircase.draw(n_samples, plan.rate_hz, rng) for c in plan.cables}


def _listed(cables: Sequence[Cable]) -> str:
    return " and ".join(f"a cable from {cable}" for cable in cables)


def _request_for_cables(cables: Sequence[Cable]) -> str:
    is_by_hand = any(cable.point.hand_bias_a for cable in cables)
    return (
        f"The generator and the supplies are off.{' Switch off your own bias too.' * is_by_hand}\n"
        "Unplug the LED's circuit from the generator, and the photodiode from the scope.\n"
        f"Plug in {_listed(cables)}.\n"
        "Use no resistor, bias tee, amplifier, probe or terminator. Then press Enter."
    )


def _play_and_acquire(
    backend: CableBackend, plan: CablePlan, staircases: dict[str, Staircase]
) -> list[list[Acquisitions]]:
    """For each cable, what each range showed. The ranges follow from the plan, not from the
    records, since a scope that misreads would misguide a search."""
    samples = np.stack([staircase.samples for staircase in staircases.values()])
    waveform = Waveform(samples=samples, sample_rate_hz=plan.rate_hz)
    duration_s = _TURNS * waveform.duration_s
    backend.set_timebase(plan.scope_rate_hz, duration_s)
    backend.play(plan, waveform)
    wide = [cable.point.faulty_span_v[1] * np.array([-1, 1]) for cable in plan.cables]
    playing = [
        backend.acquire(plan, spans, duration_s)
        for spans in ([_close_span(cable) for cable in plan.cables], [tuple(s) for s in wide])
    ]
    if any(map(_is_clipped, playing[-1])):
        playing.append(backend.acquire(plan, [tuple(_PROBE_FACTOR * s) for s in wide], duration_s))
    backend.off()

    backend.set_timebase(*_SILENCE)
    acquired: list[list[Acquisitions]] = [[] for _ in plan.cables]
    for done, views in enumerate(playing, 1):
        report_progress(done / (len(playing) + 1))
        low, high = (
            backend.acquire(plan, [_span_with_zero_at(share, view) for view in views], _SILENCE[1])
            for share in (1 / 8, 7 / 8)
        )
        for kept, view, *silent in zip(acquired, views, low, high, strict=True):
            kept.append(Acquisitions(view, (silent[0], silent[1])))
    return acquired


def _close_span(cable: Cable) -> Span:
    """What a sound generator plays, and 0 V, with room for the tolerances."""
    point = cable.point
    levels_v = point.offset_v(point.bias_a) + point.peak_v * LEVELS
    low_v, high_v = min(float(levels_v.min()), 0.0), float(levels_v.max())
    return low_v - 0.15 * (high_v - low_v), high_v + 0.15 * (high_v - low_v)


def _span_with_zero_at(share: float, view: View) -> Span:
    """On the same range, with 0 V that share of the way up the screen."""
    width_v = view.shown[1] - view.shown[0]
    centre_v, half_v = (0.5 - share) * width_v, 0.49 * width_v
    return centre_v - half_v, centre_v + half_v


def _is_clipped(view: View) -> bool:
    """For longer than an overshoot lasts."""
    (low_v, high_v), volts = view.record.rails, view.record.volts
    return bool(np.mean((volts <= low_v) | (volts >= high_v)) > 0.05)
