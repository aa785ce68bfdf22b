"""Single captures of candidate benches through an open backend, within a budget."""

import logging
import math
from dataclasses import dataclass
from functools import partial
from statistics import fmean

import numpy as np
from scipy import fft

from drivers.backend import Backend, Plan, check_sample_rate
from drivers.base.arrays import Real
from drivers.base.errors import InputError, LinkError
from drivers.base.units import format_quantity
from testbed.bench.assemble import file_rate_hz, named_rate_hz, request_for
from testbed.bench.correction import correction_for
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.jobs.events import FrameScored, emit, report_progress
from testbed.jobs.session import announced
from testbed.jobs.tune.goals import Goal
from testbed.link.acquire import frames_per_burst, sent_symbols
from testbed.link.bursts import trial_run
from testbed.link.result import Result
from testbed.link.score import ScoredFrame
from testbed.phy.drive import shaped_period
from testbed.phy.emphasis import emphasise
from testbed.phy.transmitter import burst_chips

_log = logging.getLogger(__name__)

BUDGET_CAPTURES = 25
BUDGET_S = 120.0
CAPTURE_CHIPS = 200_000  # For all LEDs together. At MHz it is the receiver that takes the time.
_FEWEST_FRAMES = 2  # In a capture, to show their spread.


@dataclass(frozen=True, kw_only=True, eq=False)
class Trial:
    """One capture.

    Attributes:
        losses: The goal's, of each frame that was found and is no outlier.
        taps: ``(photodiode, led, delay)`` of the last one.
    """

    bench: Bench
    result: Result
    losses: tuple[float, ...]
    taps: Real | None

    @property
    def arrived(self) -> bool:
        """A device that drops samples loses frames at any rate, so that is not held against one."""
        result = self.result
        return result.frames_found > 0 and (not result.frames_lost or result.dropouts > 0)

    @property
    def loss(self) -> float:
        return fmean(self.losses)


class TrialRunner:
    """Plays candidate benches, and counts the captures and the seconds that they take.

    Attributes:
        refusal: Why the last bench that could not be sent was not.
    """

    def __init__(self, backend: Backend, goal: Goal) -> None:
        self._backend, self._goal = backend, goal
        self.signal_s, self.count = 0.0, 0
        self.refusal: InputError | None = None

    def left(self, bench: Bench) -> int:
        """How many more captures like this bench's the budget holds."""
        frame = bench.frame
        chips = burst_chips(frame, bench.waveform, self._n_frames(bench)) + 1  # Whole samples.
        by_time = (BUDGET_S - self.signal_s) * frame.chip_rate_hz / chips
        return min(BUDGET_CAPTURES - self.count, math.floor(by_time))

    def longest_frame_chips(self, bench: Bench) -> float:
        """On a very slow path it outlasts its share: a frame of mostly sync holds no code."""
        return max(self._payload_chips(bench) / _FEWEST_FRAMES, 2 * bench.frame.sync_chips)

    def can_send(self, bench: Bench) -> bool:
        try:
            self._plan(bench)
        except InputError as error:
            self.refusal = error
            return False
        return True

    def run(self, bench: Bench, share: float = 1.0) -> Trial | None:
        """Frames that no earlier trial has sent, or ``None`` if they cannot be.

        Args:
            share: Of a full capture's frames.
        """
        if self.left(bench) < 1:
            return None
        try:
            plan = self._plan(bench)
            n_frames = min(math.ceil(share * self._n_frames(bench)), frames_per_burst(bench, plan))
            return self._measure(bench, plan, n_frames)
        except InputError as error:  # Also a recorder that turns out to be too slow for the band.
            self.refusal = error
            return None

    def _payload_chips(self, bench: Bench) -> float:
        each_s, waveform = BUDGET_S / BUDGET_CAPTURES, bench.waveform
        payload_s = max(0.95 * each_s - waveform.lead_in_s - waveform.tail_s, each_s / 4)
        return min(payload_s * bench.frame.chip_rate_hz, CAPTURE_CHIPS / bench.frame.n_leds)

    def _n_frames(self, bench: Bench) -> int:
        return max(int(self._payload_chips(bench) / bench.frame.frame_chips), 1)

    def _plan(self, bench: Bench) -> Plan:
        request = request_for(bench)
        self._backend.check(request)
        plan = self._backend.plan(request)
        frames_per_burst(bench, plan)
        if named_rate_hz(bench):  # `transmit` must work too.
            check_sample_rate(file_rate_hz(bench), request.bandwidth_hz, "a waveform's file")
        correction_for(bench)
        return plan

    def _measure(self, bench: Bench, plan: Plan, n_frames: int) -> Trial:
        if not self.count:  # Only now: the backend may have refused the bench's own frame.
            announced(plan)
        frame, frames = bench.frame, []
        self.count += 1
        self.signal_s += (burst_chips(frame, bench.waveform, n_frames) + 1) / frame.chip_rate_hz

        def note(scored: ScoredFrame) -> None:
            emit(FrameScored(scored))
            frames.append(scored)

        n_draws = self._goal.n_draws
        seeds = [(bench.seed + self.count * n_draws + draw) % 2**63 for draw in range(n_draws)]
        seed = max(seeds, key=partial(_peak, bench, n_frames)) if n_draws > 1 else seeds[0]
        fresh = load_bench(bench, {"frames": n_frames, "seed": seed})
        result = trial_run(fresh, self._backend, plan, note)
        losses = tuple(self._goal.measured(frame, scored) for scored in frames)
        _log.debug(
            "%s: loss %s, %s failed", described(bench), np.round(losses, 4), result.frames_failed
        )
        if not result.frames_failed:
            losses = self._goal.without_outlier(losses)
        report_progress(max(self.count / BUDGET_CAPTURES, self.signal_s / BUDGET_S))
        taps = frames[-1].gains.sum(axis=-1).real if frames else None
        return Trial(bench=bench, result=result, losses=losses, taps=taps)


def _peak(bench: Bench, n_frames: int, seed: int) -> float:
    """Of a seed's test frames, before the clip."""
    frame, taps, peak = bench.frame, correction_for(bench).taps, 0.0
    for number in range(n_frames):
        chips = frame.modem.modulate(sent_symbols(bench.model_copy(update={"seed": seed}), number))
        for own in chips if taps is None else emphasise(chips, taps):
            padded = np.pad(own, (0, fft.next_fast_len(len(own), real=True) - len(own)))
            peak = max(peak, np.abs(shaped_period(padded, frame.rolloff)).max())
    return peak


def failure(what: str, trial: Trial) -> LinkError:
    """With the trial's first warning, which may name the cause."""
    advice = "No file was written. `vlc-testbed doctor` looks for the cause."
    return LinkError(" ".join([what, *trial.result.warnings[:1], advice]))


def described(bench: Bench) -> str:
    frame = bench.frame
    code = "" if frame.code == "none" else f" with code {frame.code}"
    return (
        f"{frame.modem.title}{code}, {format_quantity(frame.net_bit_rate, 'bit/s', 4)}, "
        f"{format_quantity(frame.chip_rate_hz, 'Bd')}, {frame.n_delay} x {frame.n_doppler}, "
        f"prefix {frame.prefix_chips}, DC bias ratio {bench.waveform.bias_db:g} dB"
    )
