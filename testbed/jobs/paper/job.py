"""Many trials at each point, run in a pool and folded into a row for each estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from drivers.base.errors import InputError
from drivers.base.plugins import plugin_names
from testbed.bench.assemble import load_estimator
from testbed.jobs.events import report_progress
from testbed.jobs.executor import WorkerLostError, open_pool
from testbed.jobs.paper.setups import PANELS, OperatingPoint
from testbed.jobs.paper.trial import BOUND, PERFECT, TrialErrors, draw_trial, score_trial
from testbed.link.metrics import Interval, error_rate, mean_in_db
from testbed.phy.estimation.contract import Estimator

MAX_TRIALS = 100_000
BUILT_IN_ORDER = ("lmmse", "omp", "focuss", "dd-pbl", "dd-dbl", "dd-soft")

Comparison = tuple[OperatingPoint, tuple[str, ...]]
"""A point, and the estimators that meet it."""


@dataclass(frozen=True, kw_only=True)
class Row:
    """One estimator at one point. The bound has no SER, and perfect CSI no NMSE."""

    estimator: str
    point: OperatingPoint
    trials: int
    seed: int
    nmse_gains_db: Interval | None
    nmse_matrix_db: Interval | None
    ser: Interval | None

    def to_dict(self) -> dict[str, Any]:
        """Flat, for a table."""
        values = {"estimator": self.estimator, **self.point.resolved()}
        values |= {"trials": self.trials, "seed": self.seed}
        for name in ("nmse_gains_db", "nmse_matrix_db", "ser"):
            interval = getattr(self, name)
            ends = asdict(interval) if interval else {}
            values |= {name: ends.get("value")}
            values |= {f"{name}_{end}": ends.get(end) for end in ("low", "high")}
        return values


def estimators_to_run(named: Sequence[str]) -> tuple[str, ...]:
    """Those named, or else all that are installed. The two references always run anyway."""
    names = named or dict.fromkeys([*BUILT_IN_ORDER, *plugin_names("estimator")])
    return tuple(name for name in dict.fromkeys(names) if name not in (BOUND, PERFECT))


def panel_comparisons(
    name: str, settings: Mapping[str, Any], named: Sequence[str]
) -> list[Comparison]:
    """A panel's points, with ``settings`` changing what it does not fix itself."""
    if name not in PANELS:
        raise InputError(f"There is no panel {name!r}. Choose from {', '.join(PANELS)}.")
    panel = PANELS[name]
    names = tuple(e for e in estimators_to_run(named) if named or e not in panel.left_out)
    return [(OperatingPoint.parse({**settings, **fixed}), names) for fixed in panel.grid]


def measure(
    comparisons: Sequence[Comparison],
    *,
    trials: int,
    seed: int,
    workers: int | None,
) -> dict[Comparison, list[Row]]:
    """Each comparison's rows. A comparison that is listed twice runs once."""
    for option, value, least, most in (
        ("--trials", trials, 1, MAX_TRIALS),
        ("--seed", seed, 0, 2**63 - 1),
    ):
        if not least <= value <= most:
            raise InputError(f"{option} {value} is out of range. Give {least} to {most}.")
    distinct = list(dict.fromkeys(comparisons))
    for _, names in distinct:
        _estimators(names, Path.cwd())  # A misspelt name fails now, not minutes from now.
    tasks = [(comparison, number) for comparison in distinct for number in range(trials)]
    outcomes: dict[tuple[Comparison, int], dict[str, TrialErrors]] = {}

    def finish(
        task: tuple[Comparison, int], outcome: dict[str, TrialErrors] | WorkerLostError
    ) -> None:
        if isinstance(outcome, WorkerLostError):
            raise outcome
        outcomes[task] = outcome
        report_progress(len(outcomes) / len(tasks))

    with open_pool(workers) as pool:
        pool.run(tasks, lambda task: partial(_run_trial, task[0], seed, task[1]), finish)
    return {
        comparison: _fold(comparison[0], seed, [outcomes[comparison, n] for n in range(trials)])
        for comparison in distinct
    }


def _run_trial(comparison: Comparison, seed: int, number: int) -> dict[str, TrialErrors]:
    point, names = comparison
    return score_trial(point, draw_trial(point, seed, number), _estimators(names, Path.cwd()))


@cache
def _estimators(names: tuple[str, ...], folder: Path) -> dict[str, Estimator]:
    return {name: load_estimator(name, [folder]) for name in names}


def _fold(point: OperatingPoint, seed: int, trials: list[dict[str, TrialErrors]]) -> list[Row]:
    frame = point.frame
    n_symbols = frame.n_leds * frame.modem.n_symbols

    def row(name: str) -> Row:
        gains, matrix, errors = zip(*(trial[name] for trial in trials), strict=True)
        return Row(
            estimator=name,
            point=point,
            trials=len(trials),
            seed=seed,
            nmse_gains_db=None if name == PERFECT else mean_in_db(np.array(gains)),
            nmse_matrix_db=None if name == PERFECT else mean_in_db(np.array(matrix)),
            ser=None if name == BOUND else error_rate(np.array(errors), n_symbols),
        )

    return [row(name) for name in trials[0]]
