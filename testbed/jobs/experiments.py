"""What a sweep's point plays: the bench's frames, or the waveform of its ``[play]``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from drivers.backend import Backend, Plan, Request
from drivers.base.errors import InputError, VlcError
from drivers.base.plugins import failure_text, load_function
from drivers.base.progress import OnProgress
from drivers.signals import Waveform
from testbed.bench.assemble import build_receiver, plugin_folders, request_for
from testbed.bench.model import Bench, plays_own_waveform
from testbed.link.acquire import (
    Acquired,
    frames_per_burst,
    known_burst,
    noise_seed_for,
    whole_drive,
)
from testbed.link.own_waveform import waveform_of_bench
from testbed.link.pair import SCORES, AlignedPair
from testbed.link.playback import Playback, request_with_markers
from testbed.link.preparation import checked_receiver
from testbed.store.schema import Measured, PointResult

if TYPE_CHECKING:
    from testbed.jobs.points import Attempt

_Scorer: TypeAlias = Callable[[AlignedPair], object]

_MOST_SCORES = 32


class Experiment(ABC):
    """One point's signal and its scoring.

    Attributes:
        bench: From which to choose the backend.
    """

    bench: Bench
    request: Request

    @abstractmethod
    def check(self) -> None:
        """Refuse what no backend could mend."""

    @abstractmethod
    def check_plan(self, backend: Backend, plan: Plan) -> Sequence[str]:
        """Refuse a plan that will not do. Returns what the user must know before it plays."""

    @abstractmethod
    def warm_up_signal(self, backend: Backend, plan: Plan) -> Waveform: ...

    @abstractmethod
    def measure(
        self,
        attempt: "Attempt",
        backend: Backend,
        plan: Plan,
        stop_errors: int | None,
        progress: OnProgress | None,
    ) -> Measured: ...


def experiment_for(bench: Bench, via: str | None = None) -> Experiment:
    return (_OwnWaveform if plays_own_waveform(bench) else _Frames)(bench, via)


class _Frames(Experiment):
    """The bench's known frames, through its receiver."""

    def __init__(self, bench: Bench, via: str | None) -> None:
        self.bench, self.request = bench, request_for(bench, via)

    def check(self) -> None:
        checked_receiver(self.bench)

    def check_plan(self, backend: Backend, plan: Plan) -> Sequence[str]:
        frames_per_burst(self.bench, plan)
        return ()

    def warm_up_signal(self, backend: Backend, plan: Plan) -> Waveform:
        samples, _ = whole_drive(known_burst(self.bench, range(1)), plan.sample_rate_hz)
        return Waveform(samples=samples, sample_rate_hz=plan.sample_rate_hz)

    def measure(
        self,
        attempt: "Attempt",
        backend: Backend,
        plan: Plan,
        stop_errors: int | None,
        progress: OnProgress | None,
    ) -> Measured:
        receiver = build_receiver(self.bench)
        return attempt.take(backend, plan, receiver, stop_errors=stop_errors, progress=progress)[0]


class _OwnWaveform(Experiment):
    """A lab's own samples, aligned and then given to its scorer."""

    def __init__(self, bench: Bench, via: str | None) -> None:
        self._own = waveform_of_bench(bench)
        self.bench = self._own.on(bench, via)
        self.request = request_with_markers(self._own, bench, via)

    def check(self) -> None:
        self._scorer()

    def check_plan(self, backend: Backend, plan: Plan) -> Sequence[str]:
        return self._playback(backend, plan).warnings

    def warm_up_signal(self, backend: Backend, plan: Plan) -> Waveform:
        return self._playback(backend, plan).waveform

    def measure(
        self,
        attempt: "Attempt",
        backend: Backend,
        plan: Plan,
        stop_errors: int | None,
        progress: OnProgress | None,
    ) -> Measured:
        playback = self._playback(backend, plan)
        seed = noise_seed_for(self.bench, 0, attempt.point.repeat)
        attempt.devices = plan.description
        played = Acquired(
            capture=backend.exchange(plan, playback.waveform, seed=seed),
            numbers=range(0),
            noise_seed=seed,
            n_samples=playback.waveform.samples.size,
            n_clipped=0,
            loops=plan.loops,
            waveform=playback.waveform,
        )
        pair = playback.aligned(attempt.keep(played, playback.markers).capture)
        result, scores = pair.to_dict(), self._scores(pair)
        if lacking := [name for name, value in scores.items() if value is None]:
            result["warnings"].append(f"The scorer gave no finite {', '.join(lacking)}.")
        return attempt.measured(PointResult(result=result | {SCORES: scores}))

    def _playback(self, backend: Backend, plan: Plan) -> Playback:
        return Playback.of(self._own, self.bench, backend, plan, markers=self.bench.play.markers)

    def _scorer(self) -> _Scorer | None:
        if (name := self.bench.play.scorer) is None:
            return None
        if ":" not in name:
            raise InputError(f"The scorer {name!r} needs its module. Name it as module:name.")
        scorer: _Scorer = load_function("scorer", name, plugin_folders(self.bench), "AlignedPair")
        return scorer

    def _scores(self, pair: AlignedPair) -> dict[str, float | None]:
        if (scorer := self._scorer()) is None:
            return {}
        name = self.bench.play.scorer
        try:
            given = scorer(replace(pair, sent=pair.sent.copy()))  # The next point plays it too.
        except Exception as error:
            raise VlcError(failure_text(f"The scorer {name}", error, scorer)) from error
        named: Mapping[Any, Any] = given if isinstance(given, Mapping) else {"score": given}
        arrays = {key: np.asarray(value, object) for key, value in named.items()}
        values = {key: array.item() if array.size == 1 else array for key, array in arrays.items()}
        if len(values) > _MOST_SCORES or not all(
            isinstance(key, str)
            and key
            and isinstance(value, int | float | np.floating | np.integer)
            for key, value in values.items()
        ):
            raise VlcError(
                f"The scorer {name} returned {given!r:.80}. It must return a real number, or a "
                f"dict of up to {_MOST_SCORES} of them by name."
            )
        return {key: float(v) if math.isfinite(v) else None for key, v in values.items()}
