"""Acquire, decode and score in a row, as every job runs them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from drivers.backend import Backend, Plan
from drivers.base.progress import OnProgress, part_of
from testbed.bench.assemble import build_receiver
from testbed.bench.load import load_bench
from testbed.bench.model import Bench, frames_on_air
from testbed.link.acquire import Acquired, acquire
from testbed.link.result import Result
from testbed.link.score import Score, ScoredFrame
from testbed.phy.receiver.pipeline import Receiver

# The receiver's keys with the values that switch them off. The second lot needs `refine`.
_FRONT_END = {"remove_flicker": False, "undo_highpass": False}
_REFINING = {
    "track_gain": False,
    "track_paths": False,
    "remove_wander": False,
    "cancel_clipping": False,
    "cancel_curve": False,
    "detector": "lmmse",
    "refine": False,
}


class Ablation:
    """The same captures, decoded without each of the stages that the bench has switched on."""

    def __init__(self, bench: Bench) -> None:
        when_off = _FRONT_END | (_REFINING if bench.receiver.refine else {})
        benches = {
            key: load_bench(bench, {f"receiver.{key}": off})
            for key, off in when_off.items()
            if getattr(bench.receiver, key) != off
        }
        self._without = {
            key: (build_receiver(other), Score(other, keeps_arrays=False))
            for key, other in benches.items()
        }

    def add(self, burst: Acquired) -> None:
        for receiver, score in self._without.values():
            score.add_burst(burst, receiver)

    def added_to(self, result: Result) -> Result:
        """The result with all the stages, and what switching off each one alone would lose."""
        if result.snr_db is None:
            return result
        snrs_db = {key: score.result().snr_db for key, (_, score) in self._without.items()}
        worth_db = {key: result.snr_db - db for key, db in snrs_db.items() if db is not None}
        return replace(result, stage_worth_db=worth_db)


def score_bursts(
    bursts: Iterable[Acquired],
    receiver: Receiver,
    score: Score,
    progress: OnProgress | None = None,
    stop_errors: int | None = None,
    ablation: Ablation | None = None,
) -> Result:
    """Decode and score each burst, until they end or ``stop_errors`` bits were wrong."""
    total = frames_on_air(score.bench)
    for burst in bursts:
        score.add_burst(
            burst, receiver, part_of(progress, burst.numbers.start, len(burst.numbers), total)
        )
        if ablation:
            ablation.add(burst)
        if stop_errors is not None and score.bit_errors >= stop_errors:
            break
    return ablation.added_to(score.result()) if ablation else score.result()


def trial_run(
    bench: Bench,
    backend: Backend,
    plan: Plan,
    on_frame: Callable[[ScoredFrame], None] = lambda _: None,
) -> Result:
    """The bench's frames through an open backend, with nothing stored."""
    bursts = acquire(bench, backend, plan)
    return score_bursts(bursts, build_receiver(bench), Score(bench, on_frame))
