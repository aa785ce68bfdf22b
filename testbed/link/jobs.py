"""Acquire, decode and score in a row, as every job runs them."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from threadpoolctl import threadpool_limits

from drivers.backend import Backend, Plan
from testbed.bench.assemble import build_receiver
from testbed.bench.model import Bench, frames_on_air
from testbed.link.acquire import Acquired, acquire
from testbed.link.decode import decode
from testbed.link.result import Result
from testbed.link.score import Score, ScoredFrame
from testbed.link.stage_worth import StageWorth
from testbed.phy.receiver import Receiver

Progress: TypeAlias = Callable[[float], None]
"""Is told the share of the work that is done, from 0 to 1."""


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
        part = part_of(
            progress, burst.numbers.start, len(burst.numbers), frames_on_air(score.bench)
        )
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


def part_of(progress: Progress | None, start: int, length: int, total: int) -> Progress:
    return lambda share: progress((start + share * length) / total) if progress else None


def one_thread() -> threadpool_limits:
    """The matrices are small, so more BLAS threads only wait on one another."""
    return threadpool_limits(limits=1)
