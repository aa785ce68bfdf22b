"""Short captures of a running link, one after another: from a stream, or else from bursts."""

import itertools
import math
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from drivers.backend import Backend, Plan, check_sample_rate
from drivers.signals import Capture, Waveform
from testbed.bench.load import load_bench
from testbed.bench.model import MAX_FRAMES, Bench
from testbed.jobs.events import current_job
from testbed.link.acquire import acquire, frames_per_burst, known_burst, noise_seed_for
from testbed.link.pump import Backlog, Pump
from testbed.phy.drive import pulse_reach_chips

INTERVAL_S = 0.3  # Between pictures, at the least, so that they leave the browser some time.
_FEWEST_CHIPS = 4096  # In a picture. Short frames come several at a time.
_LATENCY_S = 1.0  # The longest that a stream may take to bring its first sound back.
_CHUNK_SAMPLES = 1 << 13
_POLL_S = 0.02


@dataclass(frozen=True, kw_only=True, eq=False)
class Glimpse:
    """A capture that should hold ``n_frames`` whole frames of ``bench``.

    Attributes:
        is_early: It may have been recorded before the first frame arrived.
    """

    bench: Bench
    capture: Capture
    n_frames: int
    noise_seed: int
    is_early: bool = False


def glimpses(bench: Bench, backend: Backend, plan: Plan) -> Generator[Glimpse, None, None]:
    """Without end. Close it before anything else is asked of the backend."""
    n_frames = max(_FEWEST_CHIPS // bench.frame.frame_chips, 1)
    return (_streamed if backend.can_stream else _in_bursts)(bench, backend, plan, n_frames)


def _in_bursts(
    bench: Bench, backend: Backend, plan: Plan, n_frames: int
) -> Generator[Glimpse, None, None]:
    """Each burst is the same waveform, so a generator is loaded only once."""
    bench = load_bench(bench, {"frames": min(n_frames, frames_per_burst(bench, plan))})
    for repeat in itertools.count():
        due_s = time.monotonic() + INTERVAL_S
        (burst,) = acquire(bench, backend, plan, repeat=repeat)
        yield Glimpse(
            bench=bench, capture=burst.capture, n_frames=bench.frames, noise_seed=burst.noise_seed
        )
        _sleep_until(due_s)


def _streamed(
    bench: Bench, backend: Backend, plan: Plan, n_frames: int
) -> Generator[Glimpse, None, None]:
    """The newest stretch of one endless transmission. What passes between two is not decoded."""
    frame = bench.frame
    check_sample_rate(plan.sample_rate_hz, frame.bandwidth_hz, "the backend")
    bench = load_bench(bench, {"frames": MAX_FRAMES})
    fresh_s = n_frames * frame.frame_chips / frame.chip_rate_hz
    spare_chips = frame.frame_chips + frame.sync_chips + 2 * pulse_reach_chips(frame.rolloff)
    window_s = fresh_s + spare_chips / frame.chip_rate_hz
    seed = noise_seed_for(bench, 0, 0)
    settled_s = time.monotonic() + _LATENCY_S + bench.waveform.lead_in_s + window_s
    room_s, tail = fresh_s if plan.waits else window_s, _Tail(window_s)
    with Pump(
        backend.stream(plan, _endless(bench, plan), seed=seed),
        lambda block: math.ceil(room_s * block.sample_rate_hz),
        waits=plan.waits,
    ) as pump:
        while not (backlog := pump.take(_POLL_S)).is_last:
            current_job().check_cancelled()
            tail.add(backlog)
            if tail.is_ready(fresh_s):
                now_s, seed = time.monotonic(), seed + 1
                yield Glimpse(
                    bench=bench,
                    capture=tail.take(),
                    n_frames=n_frames,
                    noise_seed=seed,
                    is_early=now_s < settled_s,
                )
                _sleep_until(now_s + INTERVAL_S)


def _endless(bench: Bench, plan: Plan) -> Iterator[Waveform]:
    while True:
        burst = known_burst(bench, range(bench.frames))
        for samples, _ in burst.drive(plan.sample_rate_hz, _CHUNK_SAMPLES):
            yield Waveform(samples=samples, sample_rate_hz=plan.sample_rate_hz)


class _Tail:
    """The last ``length_s`` of a recording, or what has come since its last gap."""

    def __init__(self, length_s: float) -> None:
        self._length_s, self._fresh_s = length_s, 0.0
        self._held: Capture | None = None

    def add(self, backlog: Backlog) -> None:
        if (block := backlog.capture) is None:
            return
        parts = [self._held, block] if self._held and not backlog.n_dropped else [block]
        samples = np.hstack([part.read(0, part.shape[1]) for part in parts])
        self._held = replace(block, samples=samples[:, -self._n_samples(block) :], dropouts=())
        self._fresh_s += block.shape[1] / block.sample_rate_hz

    def is_ready(self, fresh_s: float) -> bool:
        is_full = self._held is not None and self._held.shape[1] == self._n_samples(self._held)
        return is_full and self._fresh_s >= fresh_s

    def take(self) -> Capture:
        assert self._held is not None
        self._fresh_s = 0.0
        return self._held

    def _n_samples(self, capture: Capture) -> int:
        return math.floor(self._length_s * capture.sample_rate_hz)


def _sleep_until(due_s: float) -> None:
    time.sleep(max(due_s - time.monotonic(), 0))
