"""The last step: the code's rate with its margin, and fresh frames that prove the result."""

import logging
import math
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from drivers.base.errors import InputError, LinkError
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.jobs.tune.design import Designer, takes_loading
from testbed.jobs.tune.goals import Coded
from testbed.jobs.tune.profile import NoiseProfile
from testbed.jobs.tune.search import Rated
from testbed.jobs.tune.trials import Trial, TrialRunner, described, failure
from testbed.phy.fec.coding import long_code
from testbed.phy.schemes.blocks import BlockScheme

_log = logging.getLogger(__name__)

_CAPTURES = 3
_KEPT = 5  # Captures, for those and for a second attempt.
_HOPELESS = 0.1  # In loss. Past half of this, or of what the goal bears, the symbols are changed.
_NOTHING_BITS = 0.5
_TURBO_STEP = 0.016  # In NGMI.
_TURBO_TRIALS = 4
# In NGMI: from where a few frames of a long code pass, to where one word in 10,000 fails.
_WATERFALL = 0.008
_STEP_DOWN_DB = 0.3  # The first step after a failure. Each further one is over twice as large.
_MOST_PARITY_BITS = 2  # Of a symbol. With a bit less on each axis, it would be as fast uncoded.
_OVERSHOT_DB = 1.0  # Of margin.
_AMPLE_DB = 6.0  # Of margin: a bit on each axis.


@dataclass(frozen=True, kw_only=True)
class Proof:
    """A bench, and the captures that confirmed it.

    Attributes:
        margin_db: The further noise that would take the outage to what the goal bears.
    """

    bench: Bench
    captures: tuple[Trial, ...]
    margin_db: float


class Confirmation:
    """Steps down from the search's best until fresh frames hold with a margin, and once back up.

    Attributes:
        _losses: Of each frame of each capture with the same symbols as ``_bench``.
        _turbo_gain: By how much the turbo rounds were seen to beat the code's threshold.
        _is_guessed: Whether some of the losses were carried over from other symbols.
    """

    def __init__(self, best: Rated, trials: TrialRunner, designer: Designer) -> None:
        self._trials, self._designer, self._goal = trials, designer, designer.goal
        self._bench, self._profile = best.trial.bench, best.profile
        self._losses, self._last, self._turbo_gain = [best.trial.losses], best.trial, 0.0
        self._is_guessed = False

    def prove(self) -> Proof:
        """Raises ``LinkError`` if no rate holds."""
        receiver, modem = self._bench.receiver, self._bench.frame.modem
        has_turbo = isinstance(modem, BlockScheme) and receiver.refine and receiver.turbo_rounds
        if has_turbo and isinstance(self._goal, Coded):
            self._measure_turbo()
        proof, bearable = self._step_down()
        return (self._step_up(proof, bearable) if self._is_guessed else None) or proof

    def _step_down(self) -> tuple[Proof, float]:
        """The first bench that holds, and the loss that it bears."""
        extra_db = 0.0
        while self._trials.left(self._bench) > 0:
            n_before = self._trials.count
            bench, bearable = self._safe(self._goal.margin_db + extra_db)
            n_captures = min(_CAPTURES, (self._trials.left(bench) + 1) // 2)
            captures = self._captures(bench, bearable, n_captures)
            if proof := self._proof(bench, captures, bearable):
                return proof, bearable
            _log.info("Stepping down from %s", described(bench))
            # A slower bench would be refused too.
            if self._trials.count == n_before and self._trials.left(bench) > 0:
                raise self._failure(f"The chosen frame cannot be sent. {self._trials.refusal}")
            if not captures:
                if self._last.losses and min(self._last.losses) > bearable:  # The path has changed.
                    self._losses, self._turbo_gain = [self._last.losses], 0.0
                extra_db = 2 * extra_db + _STEP_DOWN_DB
        spent = f"{self._trials.count} captures and {self._trials.signal_s:.0f} s of signal"
        raise self._failure(f"Frames get through, but in {spent} no rate held with a margin.")

    def _step_up(self, proof: Proof, bearable: float) -> Proof | None:
        """Errors from a cliff overstate the noise, so sparser symbols may have much to spare.

        Their own frames show how much. Up to half of it is kept, to stay away from the cliff.
        """
        self._losses = [capture.losses for capture in proof.captures]
        spare_db = self._margin_db(bearable)
        if spare_db < _OVERSHOT_DB:
            return None
        worse = self._worse(min(spare_db / 2, _AMPLE_DB))
        self._refill(worse, any_modulation=True)
        bench, bearable = self._protected(worse)
        is_faster = bench.frame.net_bit_rate > proof.bench.frame.net_bit_rate
        if not is_faster or self._trials.left(bench) < _CAPTURES:
            return None
        _log.info("Stepping up from %s", described(proof.bench))
        captures = self._captures(bench, bearable, _CAPTURES)
        # Two frames cannot show that one stands alone. With little to spare, it may herald errors.
        if spare_db > _AMPLE_DB:
            kept = self._goal.without_outlier(sum(self._losses, ()))
            each_capture = (tuple(loss for loss in own if loss in kept) for own in self._losses)
            self._losses = [own for own in each_capture if own]
        return self._proof(bench, captures, bearable)

    def _proof(self, bench: Bench, captures: list[Trial], bearable: float) -> Proof | None:
        if captures and (margin_db := self._margin_db(bearable)) > 0:
            return Proof(bench=bench, captures=tuple(captures), margin_db=margin_db)
        return None

    def _measure_turbo(self) -> None:
        """Its gain depends on decoder and distortion together, so weaker codes are tried."""
        losses, rates = self._goal.options(self._bench.frame.bits_per_frame)
        passed, failed = _WATERFALL, math.inf  # Losses, beyond what a code alone bears.
        for _ in range(min(_TURBO_TRIALS, self._trials.left(self._bench) - _KEPT)):
            beyond = min(passed + _TURBO_STEP, (passed + failed) / 2)
            worst = max(map(fmean, self._losses))
            index = int(np.argmin(np.abs(losses - (worst - beyond))))
            if not ((trial := self._run(self._coded(rates[index]))) and trial.losses):
                break
            if self._holds(trial, 1):
                passed = max(passed, trial.loss - losses[index])
            else:
                failed = min(failed, max(trial.losses) - losses[index])
            if failed - passed < _TURBO_STEP / 2 or not index:
                break
        self._turbo_gain = max(min(passed, failed) - _WATERFALL, 0)

    def _safe(self, margin_db: float) -> tuple[Bench, float]:
        """The fastest bench with that margin, and the loss that it bears."""
        designer = self._designer
        if self._is_nothing(designer.loss(self._bench, self._profile)):
            # Any loss came from rare peaks, and so clean a profile cannot say what a step gains.
            self._profile = self._profile.scaled(10 ** (self._outage_db() / 10))
        worse, frame = self._worse(margin_db), self._bench.frame
        loss = designer.loss(self._bench, worse)
        losses, rates = self._goal.options(frame.bits_per_frame)
        parity = 1 - float(np.interp(loss - self._turbo_gain, losses, rates))
        symbol_bits = 0 if takes_loading(self._bench) else frame.constellation.bits_per_symbol
        is_hopeless = loss > max(losses[-1], _HOPELESS) / 2
        is_hopeless |= parity * symbol_bits > _MOST_PARITY_BITS
        # A denser frame than was tried might fall off the cliff where cancelling fails.
        if is_hopeless or loss > losses[-1]:
            _log.info("Stepping down from the symbols of %s", described(self._bench))
            self._refill(worse, any_modulation=is_hopeless)
        return self._protected(worse)

    def _worse(self, margin_db: float) -> NoiseProfile:
        return self._profile.scaled(10 ** ((self._outage_db() + margin_db) / 10))

    def _refill(self, worse: NoiseProfile, *, any_modulation: bool) -> None:
        designer, earlier = self._designer, self._bench
        self._bench = designer.filled(earlier, worse, any_modulation=any_modulation)
        now, then = (designer.loss(each, self._profile) for each in (self._bench, earlier))
        # They keep their spread, which a few frames would not show.
        self._losses = [tuple(loss * now / then for loss in own) for own in self._losses]
        self._is_guessed = True

    def _protected(self, worse: NoiseProfile) -> tuple[Bench, float]:
        """The symbols with the code for that noise, and the loss that it bears."""
        losses, rates = self._goal.options(self._bench.frame.bits_per_frame)
        needed = self._designer.loss(self._bench, worse) - self._turbo_gain
        index = min(int(np.searchsorted(losses, needed)), len(losses) - 1)
        bench = self._coded(rates[index]) if isinstance(self._goal, Coded) else self._bench
        return bench, float(losses[index]) + self._turbo_gain

    def _captures(self, bench: Bench, bearable: float, n_captures: int) -> list[Trial]:
        """Empty if one of them fails."""
        captures = []
        for _ in range(n_captures):
            if not ((trial := self._run(bench)) and self._holds(trial, bearable)):
                return []
            captures.append(trial)
        return captures

    def _run(self, bench: Bench) -> Trial | None:
        if (trial := self._trials.run(bench)) and trial.losses:
            self._losses.append(trial.losses)
        self._last = trial or self._last
        return trial

    def _holds(self, trial: Trial, bearable: float) -> bool:
        if isinstance(self._goal, Coded):
            return trial.arrived and not (trial.result.frames_failed or trial.result.bit_errors)
        return trial.arrived and trial.loss <= bearable

    def _coded(self, rate: float) -> Bench:
        try:
            return load_bench(self._bench, {"frame.code": long_code(rate)})
        except InputError as error:
            held = f"a frame holds only {self._bench.frame.bits_per_frame} bits"
            what = f"The path is too weak: {held}, too few for the code that it needs."
            raise self._failure(what) from error

    def _failure(self, what: str) -> LinkError:
        gone = "Frames got through at first, but the last capture held none."
        return failure(what if self._last.losses else gone, self._last)

    def _margin_db(self, bearable: float) -> float:
        return self._shift_db(bearable) - self._outage_db()

    def _outage_db(self) -> float:
        """The noise at the outage, over the profile's. Frames that lose nothing cannot show it."""
        if self._is_nothing(sum(map(sum, self._losses))):
            return 0.0
        return self._shift_db(self._goal.outage(self._losses))

    def _is_nothing(self, loss: float) -> bool:
        return loss * self._bench.frame.bits_per_frame < _NOTHING_BITS

    def _shift_db(self, loss: float) -> float:
        return self._designer.shift_db(self._bench, self._profile, loss)
