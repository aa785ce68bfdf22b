"""From the probe to the best frame of the bench's own scheme: calculate, measure, and correct.

Distortion depends on what is sent, and on how well the decisions cancel it. So each design is
played, and the next one starts from the noise that it really met.
"""

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from drivers.base.errors import LinkError
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.jobs.tune.design import LINEAR_BEST, Designer, rounded_down, takes_loading
from testbed.jobs.tune.layout import best_prefix, laid_out, longest_prefix
from testbed.jobs.tune.profile import NoiseProfile
from testbed.jobs.tune.sounding import BandProbe
from testbed.jobs.tune.trials import Trial, TrialRunner, described

_log = logging.getLogger(__name__)

_RESERVE = 6  # Captures for the code's rate and the confirmation, or half of those that are left.
_DRIVE_STEP = 1.35  # Of the RMS.
_SOFTER = 0.15  # Of a step. The top is flat, and frames scatter more on its loud side.
_MOST_DRIVES = 6
_LEAST_BIAS_DB = 2.0  # The clip level is then 0.76 RMS, and nearly half the samples clip.
_SHORT = 0.6  # Of a capture.
_NEAR_THE_EDGE, _NARROWER = 0.9, 0.96  # Of the highest symbol rate, and of the last.
_SETTLED = 0.01  # Of the rate.
_CORRECTIONS = 2
_MORE_PILOTS = 2.5
_LEAN_LOSS = 0.98  # Symbols that carry less than this in a lean frame lack something.
# Two captures of one frame can differ by this, as when a scope changes its range.
_CLEARLY_MORE = 1.03
_FEW_LOST = 0.1  # Of the loss that the weakest code bears: the symbols could be denser.


@dataclass(frozen=True, eq=False)
class Rated:
    """A trial, the profile that it was designed for, and the one that explains it.

    Attributes:
        rate: What its own frames would carry under the goal.
        promise: That of a new design, for the profile that it has shown.
    """

    trial: Trial
    assumed: NoiseProfile
    profile: NoiseProfile
    rate: float
    promise: float

    @property
    def bench(self) -> Bench:
        return self.trial.bench

    @property
    def halfway(self) -> NoiseProfile:
        """A denser frame also cancels less well, so a whole correction would overshoot."""
        return self.profile.halfway_to(self.assumed)

    @property
    def rate_without_overhead(self) -> float:
        return self.rate * self.bench.frame.gross_bit_rate / self.bench.frame.net_bit_rate

    def overrules(self, leaner: "Rated") -> bool:
        """By more than chance, or than its overhead would cost if the gain were only chance."""
        own, other = (each.rate_without_overhead / each.rate for each in (self, leaner))
        return self.rate > leaner.rate * min(max(own / other, 1), _CLEARLY_MORE)

    @cached_property
    def prefix(self) -> tuple[int, float]:
        """The best one, and the promise with it."""
        assert self.trial.taps is not None
        prefix_chips, gain = best_prefix(self.bench, self.trial.taps, self.profile)
        return prefix_chips, gain * self.promise


class FrameSearch:
    """Band, spectrum, drive and grid in turn. Each keeps captures for those after it."""

    def __init__(
        self, bench: Bench, probe: BandProbe, trials: TrialRunner, designer: Designer
    ) -> None:
        self._bench, self._probe, self._trials, self._designer = bench, probe, trials, designer
        self._reserve = min(_RESERVE, trials.left(probe.bench) // 2 + 1)

    def best(self) -> Rated:
        """Raises ``LinkError`` if the bench's own scheme does not get through."""
        rated = self._narrowed(self._first())
        if rated.bench.waveform.spectrum_db:
            rated = self._with_emphasis(rated)
        rated = self._settled(self._driven(rated), later=3)
        lean = self._lean(rated)
        if lean.promise >= rated.rate:  # Otherwise a sparser table would only hide what it lacks.
            lean = self._settled(lean, later=0)
        rated = rated if rated.overrules(lean) else lean
        _log.info("Best without a margin: %s", described(rated.bench))
        return rated

    def _first(self) -> Rated:
        probe = self._probe.bench
        keys = {
            "frame.chip_rate_hz": probe.frame.chip_rate_hz,
            "frame.rolloff": probe.frame.rolloff,
            "waveform.bias_db": probe.waveform.bias_db,
            "waveform.lead_in_s": probe.waveform.lead_in_s,
            "waveform.tail_s": probe.waveform.tail_s,
            "receiver.track_paths": bool(self._probe.trial.result.frames_tracked),
        }
        bench, n_before = load_bench(self._bench, keys), self._trials.count
        self._trials.refusal = None
        for worse in map(self._probe.profile.scaled, (1, 4, 16)):  # A scheme may be weaker.
            dense = self._designer.filled(bench, worse, any_modulation=True)
            grid = self._grid(dense, worse, probe.frame.prefix_chips, _MORE_PILOTS)
            if rated := grid and self._rated(grid, worse):
                return rated
        if self._trials.refusal and self._trials.count == n_before:
            raise self._trials.refusal
        raise LinkError(
            f"An OFDM probe gets through, but no frame of {self._bench.frame.scheme} does. No file "
            "was written. `vlc-testbed run` shows what the receiver finds."
        )

    def _with_emphasis(self, shaped: Rated) -> Rated:
        """Shaping raises a single carrier's peaks, and a feedback equaliser gains nothing by it."""
        self._designer.emphasis = 0
        flat = self._tried(shaped.bench, shaped.profile, later=4, share=_SHORT)
        if flat and flat.promise * (1 + _SETTLED) > shaped.promise:
            return flat
        self._designer.emphasis = LINEAR_BEST
        return shaped

    def _driven(self, first: Rated) -> Rated:
        """Up or down while that pays, and then to the top of a parabola through the best three."""
        steps: dict[int, Rated | None] = {0: first}
        start_db, best = first.bench.waveform.bias_db, 0

        def promise(step: int) -> float:
            return rated.promise if (rated := steps[step]) else 0.0

        def at(step: float, like: Rated) -> Bench:
            return load_bench(like.bench, {"waveform.bias_db": _louder(start_db, step)})

        for direction in 1, -1:
            while best + direction not in steps and len(steps) < _MOST_DRIVES:
                step, last = best + direction, steps[best] or first
                if _louder(start_db, step) < _LEAST_BIAS_DB:
                    break
                is_easy = last.trial.loss < _FEW_LOST * self._designer.goal.options(1 << 16)[0][-1]
                steps[step] = self._tried(at(step, last), last.profile, 2, _SHORT, is_easy)
                best = max(best, step, key=promise)
        rated, top = steps[best] or first, float(best)
        if steps.get(best - 1) and steps.get(best + 1):
            below, middle, above = map(promise, (best - 1, best, best + 1))
            top += (above - below) / (2 * (2 * middle - below - above) + 1e-9)
        return self._tried(at(top - _SOFTER, rated), rated.halfway, later=1) or rated

    def _settled(self, best: Rated, later: int) -> Rated:
        designer, last, may_change = self._designer, best, True
        for n_made in range(_CORRECTIONS):
            bench = designer.filled(last.bench, last.halfway, any_modulation=may_change)
            # The last table needs its own grid, which alone shows its lowest subcarriers.
            is_due = takes_loading(bench) and not (later or n_made)
            if not is_due and designer.promise(bench, last.halfway) < (1 + _SETTLED) * best.rate:
                break
            if not (self._has_room(bench, later) and (rated := self._rated(bench, last.halfway))):
                break
            best, last = max(best, rated, key=lambda each: each.rate), rated
            # What one modulation's detector gains says nothing of another's.
            if not takes_loading(bench) and bench.frame.modulation != best.bench.frame.modulation:
                last, may_change = best, False
        return best

    def _narrowed(self, best: Rated) -> Rated:
        """A band that reaches into a converter's filter rings, so the narrower one wins a tie.

        How much it rings depends on the sampling phase and the table. One capture may be lucky, and
        all later choices would be made among captures that scatter.
        """
        designer, edge_hz = self._designer, self._designer.widest_hz
        while (rate_hz := best.bench.frame.chip_rate_hz) > _NEAR_THE_EDGE * edge_hz:
            designer.widest_hz = rounded_down(_NARROWER * rate_hz)
            bench = load_bench(best.bench, {"frame.chip_rate_hz": designer.widest_hz})
            rated = self._tried(bench, best.assumed, later=6)
            if not (rated and rated.prefix[1] * (1 + _SETTLED) > best.prefix[1]):
                designer.widest_hz = rate_hz
                break
            best = rated
        return best

    def _lean(self, sturdy: Rated) -> Rated:
        """The same symbols, with the prefix that the response needs and the fewest pilots."""
        own, prefix_chips = sturdy.bench.frame.prefix_chips, sturdy.prefix[0]
        if own <= prefix_chips < longest_prefix(sturdy.bench):
            longer = min(2 * own, longest_prefix(sturdy.bench))
            rated = self._regridded(sturdy, longer, _MORE_PILOTS)
            if rated and rated.prefix[1] > _CLEARLY_MORE * sturdy.prefix[1]:
                sturdy, own, prefix_chips = rated, longer, rated.prefix[0]
        best = self._regridded(sturdy, prefix_chips, 1) or sturdy
        tried = {(prefix_chips, 1.0), (own, _MORE_PILOTS)}
        # Its timing moves a sharp edge's ringing, and a moving gain wants more pilots.
        for pilots, prefix in product(
            (1, _MORE_PILOTS), (prefix_chips, min(2 * prefix_chips, own))
        ):
            if (
                (prefix, pilots) not in tried
                and best.rate_without_overhead < _LEAN_LOSS * sturdy.rate_without_overhead
            ):
                tried.add((prefix, pilots))
                other = self._regridded(sturdy, prefix, pilots)
                best = other if other and other.overrules(best) else best
        return best

    def _regridded(self, like: Rated, prefix_chips: int, pilot_factor: float) -> Rated | None:
        grid = self._grid(like.bench, like.assumed, prefix_chips, pilot_factor)
        return self._rated(grid, like.assumed) if grid and self._has_room(grid, 0) else None

    def _grid(
        self, bench: Bench, profile: NoiseProfile, prefix_chips: int, pilot_factor: float
    ) -> Bench | None:
        grid = laid_out(bench, self._trials, self._designer.goal, prefix_chips, pilot_factor)
        return grid and self._designer.filled(grid, profile)

    def _tried(
        self,
        like: Bench,
        profile: NoiseProfile,
        later: int,
        share: float = 1.0,
        any_modulation: bool = False,
    ) -> Rated | None:
        """A design for the profile, if that leaves room for so many ``later`` trials."""
        bench = self._designer.filled(like, profile, any_modulation=any_modulation)
        return self._rated(bench, profile, share) if self._has_room(bench, later) else None

    def _has_room(self, bench: Bench, later: int) -> bool:
        return self._trials.left(bench) > self._reserve + later

    def _rated(self, bench: Bench, assumed: NoiseProfile, share: float = 1.0) -> Rated | None:
        designer, trial = self._designer, self._trials.run(bench, share)
        if not (trial and trial.arrived):
            return None
        profile = designer.learnt(trial, assumed)
        redesigned = designer.filled(bench, profile, any_modulation=True)
        rate, promise = (designer.promise(each, profile) for each in (bench, redesigned))
        _log.debug("It carries %.4g bit/s, and promises %.4g", rate, promise)
        return Rated(trial, assumed, profile, rate, promise)


def _louder(bias_db: float, n_steps: float) -> float:
    """With more RMS before clipping. The clip levels, and so the peaks, stay."""
    clip_over_rms = math.sqrt(10 ** (bias_db / 10) - 1) / _DRIVE_STEP**n_steps
    return min(round(10 * math.log10(1 + clip_over_rms**2), 1), 60)
