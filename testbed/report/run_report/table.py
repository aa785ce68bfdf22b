"""Runs and replays as one table: a row for each setting, with its repeats pooled."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from drivers.base.errors import InputError
from testbed.experiments.intervals import Interval
from testbed.report.run_report.axis import FIRSTS, REPLAY, REPLAYED, RUN, Axis, code_of
from testbed.report.run_report.pooling import Sample
from testbed.report.run_report.quantities import BER, LOSS, OVERLOAD, QUANTITIES, SNR, Quantity
from testbed.store.reader import StoredRun
from testbed.store.schema import DATABASE
from testbed.store.snapshot import flattened
from testbed.store.stored_point import StoredPoint, traces_of


@dataclass(eq=False)
class Row:
    """Attributes:
    codes: Its value on each axis, as ``code_of`` writes it.
    points: Its repeats, of which ``samples`` holds those with a result.
    damage: What could not be read, and in which repeat.
    """

    run: str
    codes: dict[str, str]
    points: list[StoredPoint] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    damage: list[tuple[str, int]] = field(default_factory=list)
    _pooled: dict[str, Interval | None] = field(default_factory=dict)

    def get(self, quantity: Quantity) -> Interval | None:
        if quantity.key not in self._pooled:
            self._pooled[quantity.key] = quantity.pool(self.samples, quantity.key)
        return self._pooled[quantity.key]

    def on(self, axes: Iterable[Axis]) -> tuple[str, ...]:
        return tuple(self.codes[axis.key] for axis in axes)

    def name(self, axes: Iterable[Axis]) -> str:
        pairs = [(axis, self.codes[axis.key]) for axis in axes]
        telling = [(axis, code) for axis, code in pairs if axis.is_telling(code)]
        return ", ".join(axis.phrase(code) for axis, code in telling or pairs)


@dataclass(frozen=True, eq=False)
class Table:
    """Attributes:
    axes: Only those with several values.
    ranked: The rows that have a BER, best first.
    """

    runs: Mapping[str, StoredRun]
    axes: list[Axis]
    rows: list[Row]
    ranked: list[Row]

    def name(self, row: Row) -> str:
        return row.name(self.axes) or "The run"

    def quantities(self) -> list[Quantity]:
        """Those that have something to show."""

        def tells(quantity: Quantity, row: Row) -> bool:
            twins = [other for other in QUANTITIES if other.key == quantity.twin]
            return row.get(quantity) not in (None, *map(row.get, twins))

        return [q for q in QUANTITIES if any(tells(q, row) for row in self.rows)]


def build_table(runs: Mapping[str, StoredRun], also: str | None = None) -> Table:
    """``also`` is a bench key that becomes an axis if the runs differ in it."""
    swept = [key for run in runs.values() for key in run.axes]
    changed = [key for run in runs.values() for keys in run.replays.values() for key in keys]
    keys = list(dict.fromkeys([*swept, *changed, *([also] if also else [])]))
    rows = [row for name, run in runs.items() for row in _rows_of(name, run, keys)]
    firsts = [row for row in rows if REPLAY not in row.codes]
    first = code_of(FIRSTS[any(row.points[0].replay for row in firsts)])
    for row in firsts:
        row.codes[REPLAY] = first
    axes = []
    for key in dict.fromkeys(key for row in rows for key in row.codes):
        codes = dict.fromkeys(row.codes.setdefault(key, "null") for row in rows)
        planned = [code_of(value) for run in runs.values() for value in run.axes.get(key, ())]
        if len(codes) > 1:
            axes.append(Axis(key, [*(code for code in planned if code in codes), *codes]))
    ranked = sorted((row for row in rows if row.get(BER)), key=_badness)
    return Table(runs, axes, rows, ranked)


def settings_of(run: StoredRun) -> dict[str, Any]:
    return dict(flattened(run.bench.model_dump(mode="json", exclude={"sweep"}, warnings=False)))


def _rows_of(name: str, run: StoredRun, keys: Sequence[str]) -> list[Row]:
    shared = settings_of(run)
    rows: dict[tuple[int, str], Row] = {}
    for point in run.points:
        values = {key: point.settings.get(key, shared.get(key)) for key in keys}
        for key, value in run.replays[point.replay].items():
            # Points that differed in this key still have captures of their own.
            values[REPLAYED + key if key in point.settings else key] = value
        codes = {
            f"manual {key}" if key in (RUN, REPLAY) else key: code_of(value)
            for key, value in values.items()
        } | {RUN: code_of(name)}
        row = rows.setdefault((point.replay, code_of(point.settings)), Row(name, codes))
        _add(row, point)
    # A replay is known by what it changed. One that changed nothing needs its number.
    seen: dict[tuple[tuple[str, str], ...], int] = {}
    alike = {n for (n, _), row in rows.items() if seen.setdefault((*row.codes.items(),), n) != n}
    for (number, _), row in rows.items():
        if number in alike:
            row.codes[REPLAY] = code_of(f"replay {number}")
    return list(rows.values())


def _add(row: Row, point: StoredPoint) -> None:
    row.points.append(point)
    if point.result is None:
        return
    result, frames, traces = dict(point.result), {}, {}
    try:
        traces = traces_of(point)
        result[OVERLOAD.key] = max(traces.get(OVERLOAD.key, ()), default=None)
        frames = _frames_of(point, result["frames_found"])
    except InputError as error:
        row.damage.append((str(error), point.repeat))
    row.samples.append(Sample(result, frames, iterated=any(traces.get("convergence", ()))))


def _frames_of(point: StoredPoint, n_found: int) -> dict[str, Any]:
    frames = point.frames()
    if len(frames["number"]) != n_found:
        raise InputError(f"{DATABASE} lacks some frames' counts, so the point has no interval.")
    return frames


def _badness(row: Row) -> tuple[float, float]:
    """Half of a lost frame's bits count as wrong. The SNR settles a tie."""
    ber, lost, snr_db = ((row.get(q) or Interval(0)).value for q in (BER, LOSS, SNR))
    return ber * (1 - lost) + lost / 2, -snr_db
