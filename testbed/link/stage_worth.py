"""What each of the receiver's stages is worth: the same captures, decoded without it."""

from dataclasses import replace

from testbed.bench.assemble import build_receiver
from testbed.bench.load import load_bench
from testbed.bench.model import Bench
from testbed.link.acquire import Acquired
from testbed.link.decode import decode
from testbed.link.result import Result
from testbed.link.score import Score
from testbed.phy.estimation.contract import Estimator

_PLAIN = {"remove_flicker": False, "undo_highpass": False}
_REFINING = {
    "track_gain": False,
    "track_paths": False,
    "remove_wander": False,
    "cancel_clipping": False,
    "cancel_curve": False,
    "detector": "lmmse",
    "refine": False,
}


class StageWorth:
    """Stages that the bench has switched off are left out."""

    def __init__(self, bench: Bench, estimator: Estimator | None) -> None:
        when_off = _PLAIN | (_REFINING if bench.receiver.refine else {})
        benches = {
            key: load_bench(bench, {f"receiver.{key}": off})
            for key, off in when_off.items()
            if getattr(bench.receiver, key) != off
        }
        self._without = {
            key: (build_receiver(other, estimator), Score(other)) for key, other in benches.items()
        }

    def add(self, burst: Acquired) -> None:
        for receiver, score in self._without.values():
            score.expect(burst)
            score.add(
                decode(
                    burst.capture,
                    receiver,
                    noise_seed=burst.noise_seed,
                    has_references=score.bench.reference,
                )
            )

    def added_to(self, result: Result) -> Result:
        """The result with all the stages, and what switching off each one alone would lose."""
        if result.snr_db is None:
            return result
        snrs_db = {key: score.result().snr_db for key, (_, score) in self._without.items()}
        worth_db = {key: result.snr_db - db for key, db in snrs_db.items() if db is not None}
        return replace(result, stage_worth_db=worth_db)
