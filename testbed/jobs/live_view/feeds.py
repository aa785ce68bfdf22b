"""Short captures of a running link, one after another: from a stream, or else from bursts."""

import itertools
import math
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from drivers.backend import Backend, Plan, Request, check_sample_rate
from drivers.signals import Capture, Waveform
from testbed.bench.load import load_bench
from testbed.bench.model import MAX_FRAMES, Bench
from testbed.jobs.events import current_job
from testbed.link.acquire import acquire, frames_per_burst, known_burst, noise_seed_for
from testbed.link.pump import Backlog, Pump
from testbed.phy.drive import pulse_reach_chips

AHEAD_S = 0.4
_BACKLOG_S = 1.0  # Of a recorder that does not wait: what comes between two pictures, and more.
_FEWEST_CHIPS = 4096  # In a picture. Short frames come several at a time.
_LATENCY_S = 1.0  # The longest that a stream may take to bring its first sound back.
_CHUNK_SAMPLES = 1 << 13
_POLL_S = 0.02


@dataclass(frozen=True, kw_only=True, eq=False)
class Snapshot:
    """A capture that should hold ``n_frames`` whole frames of ``bench``.

    Attributes:
        is_early: It may have been recorded before the first frame arrived.
    """

    bench: Bench
    capture: Capture
    n_frames: int
    noise_seed: int
    is_early: bool = False


class Feed:
    """Bursts, for any backend. Each is the same waveform, so a generator is loaded only once."""

    def __init__(self, bench: Bench, backend: Backend, plan: Plan) -> None:
        self._bench, self._backend, self._plan = bench, backend, plan

    def snapshots(self) -> Generator[Snapshot, None, None]:
        """Without end. Close it before anything else is asked of the backend."""
        n_frames = min(_frames_at_once(self._bench), frames_per_burst(self._bench, self._plan))
        bench = load_bench(self._bench, {"frames": n_frames})
        for repeat in itertools.count():
            (burst,) = acquire(bench, self._backend, self._plan, repeat=repeat)
            yield Snapshot(
                bench=bench, capture=burst.capture, n_frames=n_frames, noise_seed=burst.noise_seed
            )

    def follows(self, bench: Bench, request: Request) -> bool:
        """Go on with this bench, if that needs no new plan. It has the same backend."""
        return False


class StreamFeed(Feed):
    """The newest stretch of an endless transmission. What passes between two is not decoded."""

    def __init__(self, bench: Bench, backend: Backend, plan: Plan) -> None:
        super().__init__(bench, backend, plan)
        check_sample_rate(plan.sample_rate_hz, bench.frame.bandwidth_hz, "the backend")
        self._totals = itertools.cycle(range(MAX_FRAMES, MAX_FRAMES - 100, -1))
        self._begin(bench, bench.waveform.lead_in_s)

    def follows(self, bench: Bench, request: Request) -> bool:
        """A sound card takes over a second to stop and to start again."""
        plan, own = self._plan, self._plan.request
        is_alike = all(
            getattr(request, key) == getattr(own, key)
            for key in ("drive", "n_leds", "n_photodiodes")
        )
        fits = 2 * request.bandwidth_hz <= plan.sample_rate_hz
        if not (is_alike and plan.has_fixed_rate and fits):
            return False
        self._begin(bench, AHEAD_S)
        return True

    def _begin(self, bench: Bench, delay_s: float) -> None:
        """Each transmission announces another total, which tells its frames from the last one's.

        It has no lead-in, since frames wake a path as well as filler does.
        """
        frame = bench.frame
        self._n_frames = _frames_at_once(bench)
        self._fresh_s = self._n_frames * frame.frame_chips / frame.chip_rate_hz
        spare_chips = frame.frame_chips + frame.sync_chips + 2 * pulse_reach_chips(frame.rolloff)
        self._tail = _Tail(window_s := self._fresh_s + spare_chips / frame.chip_rate_hz)
        self._settled_s = time.monotonic() + _LATENCY_S + delay_s + window_s
        self._bench = load_bench(bench, {"frames": next(self._totals), "waveform.lead_in_s": 0.0})

    def snapshots(self) -> Generator[Snapshot, None, None]:
        plan, seed = self._plan, noise_seed_for(self._bench, 0, 0)
        room_s = self._fresh_s if plan.waits else max(self._tail.length_s, _BACKLOG_S)
        with Pump(
            self._backend.stream(plan, self._waveforms(), seed=seed),
            lambda block: math.ceil(room_s * block.sample_rate_hz),
            waits=plan.waits,
        ) as pump:
            while not (backlog := pump.take(_POLL_S)).is_last:
                current_job().check_cancelled()
                tail, is_early = self._tail, time.monotonic() < self._settled_s
                tail.add(backlog)
                # The very first frame is worth a look before the window has filled.
                is_enough = tail.is_full or (is_early and self._n_frames == 1)
                if is_enough and tail.fresh_s >= self._fresh_s:
                    yield Snapshot(
                        bench=self._bench,
                        capture=tail.take(),
                        n_frames=self._n_frames,
                        noise_seed=(seed := seed + 1),
                        is_early=is_early,
                    )

    def _waveforms(self) -> Iterator[Waveform]:
        """In the stream's thread."""
        rate_hz = self._plan.sample_rate_hz
        while True:
            bench = self._bench
            for samples, _ in known_burst(bench, range(bench.frames)).drive(
                rate_hz, _CHUNK_SAMPLES
            ):
                if bench is not self._bench:
                    break
                yield Waveform(samples=samples, sample_rate_hz=rate_hz)


def _frames_at_once(bench: Bench) -> int:
    return max(_FEWEST_CHIPS // bench.frame.frame_chips, 1)


class _Tail:
    """The last ``length_s`` of a recording, or what has come since its last gap."""

    def __init__(self, length_s: float) -> None:
        self.length_s, self.fresh_s = length_s, 0.0
        self._held: Capture | None = None

    def add(self, backlog: Backlog) -> None:
        if (block := backlog.capture) is None:
            return
        parts = [self._held, block] if self._held and not backlog.n_dropped else [block]
        samples = np.hstack([part.read(0, part.shape[1]) for part in parts])
        self._held = replace(block, samples=samples[:, -self._n_samples(block) :], dropouts=())
        self.fresh_s += block.shape[1] / block.sample_rate_hz

    @property
    def is_full(self) -> bool:
        return self._held is not None and self._held.shape[1] == self._n_samples(self._held)

    def take(self) -> Capture:
        assert self._held is not None
        self.fresh_s = 0.0
        return self._held

    def _n_samples(self, capture: Capture) -> int:
        return math.floor(self.length_s * capture.sample_rate_hz)
