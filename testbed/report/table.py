"""Runs and replays as one table: an axis for each key that varies, and a row for each setting."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from drivers.base.errors import InputError
from drivers.base.units import significant
from testbed.bench.keys import flattened
from testbed.bench.plugins import SCHEME
from testbed.link.metrics import Interval
from testbed.link.pair import SCORES
from testbed.phy.settings import FrameSettings
from testbed.report.names import (
    LINK_KEYS,
    LOADING,
    MODULATION,
    SYMBOL_RATE,
    link_name,
    modulation_name,
    name_and_unit,
    prefixed,
)
from testbed.report.quantities import (
    BER,
    LOSS,
    OVERLOAD,
    PLAYED_QUANTITIES,
    QUANTITIES,
    SNR,
    Quantity,
    Sample,
    is_under_limit,
    mean,
    over_repeats,
    score_quantities,
    total,
    with_lost_frames,
)
from testbed.report.sweep_axis import FIRSTS, REPLAY, REPLAYED, RUN, SweepAxis, code_of
from testbed.store.reader import READINGS, StoredPoint, StoredRun, counts_of, is_played, traces_of

RATE, VPP, DISTANCE = "net_bit_rate", "swing_vpp", "link_distance_m"
_RESULT_NAMES = {
    RATE: ("Net data rate", "bit/s"),
    "gross_bit_rate": ("Gross data rate", "bit/s"),
    VPP: name_and_unit("drive.swing_vpp"),
}
_FRAME_KEYS = *LINK_KEYS, "plugins."  # Points that agree in these share a `ResultRow.frame`.
_POSITIONS = "sim.led.1.position_m", "sim.photodiode.1.position_m"
_UNLIKE_RATES = 1.05  # Schemes of one modulation lie nearer than this.
_MOST_NAMING_KEYS = 2


@dataclass(eq=False)
class ResultRow:
    """One setting of one run, with its repeats pooled.

    Attributes:
        codes: Its value on each axis, as ``code_of`` writes it.
        frame: One of its scheme and modulation, which ``link_keys`` decide between them.
        run_words: What else tells its run from the others.
        points: Its repeats, of which ``samples`` holds those with a result.
        damage: What could not be read, and in which repeat.
    """

    run: str
    codes: dict[str, str]
    frame: FrameSettings
    link_keys: frozenset[str] = frozenset()
    run_words: str = ""
    points: list[StoredPoint] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    damage: list[tuple[str, int]] = field(default_factory=list)
    _pooled: dict[str, Interval | None] = field(default_factory=dict)

    def get(self, quantity: Quantity) -> Interval | None:
        if quantity.key not in self._pooled:
            self._pooled[quantity.key] = quantity.pool(self.samples, quantity.key)
        return self._pooled[quantity.key]

    def on(self, axes: Iterable[SweepAxis]) -> tuple[str, ...]:
        return tuple(self.codes[axis.key] for axis in axes)

    @cached_property
    def link(self) -> str:
        return link_name(self.frame)

    @property
    def bit_rate(self) -> float:
        rate = mean(self.samples, RATE)
        return significant(rate.value, 9) if rate else 0

    @property
    def passes(self) -> bool:
        return is_under_limit(self.get(BER)) and not total(self.samples, LOSS.key)

    def name(self, axes: Iterable[SweepAxis], *, with_link: bool = False) -> str:
        """Axes that decide the link between them give way to its full name."""
        pairs, lead = [(axis, self.codes[axis.key]) for axis in axes], []
        keys = {axis.key for axis, _ in pairs}
        if with_link or (self.link_keys and self.link_keys <= keys):
            lead = [self.link, self.run_words * (RUN in keys & self.link_keys)]
            pairs = [pair for pair in pairs if pair[0].key not in self.link_keys]
        shown = [(axis, code) for axis, code in pairs if axis.is_informative(code)]
        phrases = [axis.phrase(code) for axis, code in (shown if shown or lead else pairs)]
        return ", ".join(filter(None, [*lead, *phrases]))


@dataclass(frozen=True, eq=False)
class ResultTable:
    """All rows of the runs in a report.

    Attributes:
        axes: Only those with several values.
        ranked: The rows that have a BER, the lowest first.
        played: What is shown of a lab's own waveform, in place of the frames' quantities.
        readings: The meters'.
    """

    runs: Mapping[str, StoredRun]
    axes: list[SweepAxis]
    rows: list[ResultRow]
    ranked: list[ResultRow]
    played: list[Quantity] = field(default_factory=list)
    readings: list[Quantity] = field(default_factory=list)

    def reading(self, key: str) -> Quantity | None:
        """By its column's name, or by the meter's alone."""
        return next((q for q in self.readings if q.key in (key, f"{READINGS}.{key}")), None)

    def quantity(self, key: str) -> Quantity:
        """Any number in a result can serve as x or y."""
        known = [self.reading(key), *(q for q in self.played or QUANTITIES if q.key == key)]
        if found := next(filter(None, known), None):
            return found
        name, unit = _RESULT_NAMES.get(key) or name_and_unit(key)
        pool = over_repeats if self.played else mean
        size, unit = prefixed(unit, (i.value for r in self.rows if (i := pool(r.samples, key))))
        return Quantity(key, name, unit, pool, factor=1 / size)

    def numbers(self) -> list[str]:
        """The keys of the results that hold a number."""
        results = (sample.result for row in self.rows for sample in row.samples)
        return sorted(
            {k for each in results for k, v in each.items() if isinstance(v, int | float)}
        )

    @cached_property
    def is_over_rate(self) -> bool:
        rates = [row.bit_rate for row in self.ranked] or [0]
        is_swept = any(axis.key == SYMBOL_RATE for axis in self.axes)
        return is_swept or max(rates) > _UNLIKE_RATES * min(rates)

    @cached_property
    def best(self) -> ResultRow | None:
        return self.best_among(self.ranked) if self.ranked else None

    def best_among(self, ranked: Sequence[ResultRow]) -> ResultRow:
        """Where the rate varies, the fastest under the FEC limit. Otherwise the lowest BER."""
        passing = [row for row in ranked if row.passes] if self.is_over_rate else []
        return max(passing, key=lambda row: row.bit_rate, default=ranked[0])

    def name(self, row: ResultRow) -> str:
        return row.name(self.axes) or "The run"

    def quantities(self) -> list[Quantity]:
        """Those that have something to show."""

        def has_value(quantity: Quantity, row: ResultRow) -> bool:
            others = [other for other in QUANTITIES if other.key == quantity.same_as]
            return row.get(quantity) not in (None, *map(row.get, others))

        known = [*(self.played or QUANTITIES), *self.readings]
        return [q for q in known if any(has_value(q, row) for row in self.rows)]


def build_table(runs: Mapping[str, StoredRun], also: str | None = None) -> ResultTable:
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
            axes.append(SweepAxis(key, [*(code for code in planned if code in codes), *codes]))
    _name_links(runs, axes, rows)
    meters = dict.fromkeys(name for run in runs.values() for name in run.bench.meters)
    readings = [_reading(name, rows) for name in meters]
    if any(map(is_played, runs.values())):
        return ResultTable(runs, axes, rows, [], _played(runs, rows), readings)
    ranked = sorted((row for row in rows if row.get(BER)), key=_effective_ber)
    return ResultTable(runs, axes, rows, ranked, readings=readings)


def _name_links(
    runs: Mapping[str, StoredRun], axes: Sequence[SweepAxis], rows: Sequence[ResultRow]
) -> None:
    """Schemes are named by what they really send, and runs by how they differ."""
    by_key = {axis.key: axis for axis in axes}
    keys = by_key.keys() & {SCHEME, MODULATION}
    if LOADING in by_key and len(set(by_key[LOADING].codes) - {"null"}) == 1:
        keys.add(LOADING)
    cases = {(row.on(by_key[key] for key in keys), row.link) for row in rows}
    if RUN in by_key and len(dict(cases)) < len(cases):
        keys.add(RUN)
    run_words = _run_words(runs, by_key, rows) if RUN in by_key else {}
    for row in rows:
        row.link_keys, row.run_words = frozenset(keys), run_words.get(row.run, "")
    for key in by_key.keys() & {SCHEME, MODULATION, RUN}:
        for number, code in enumerate(by_key[key].codes, 1):
            own = [row for row in rows if row.codes[key] == code]
            names = {row.link for row in own}
            if key == MODULATION:
                names = {modulation_name(row.frame.modem.modulation) for row in own}
            if key == RUN:
                link = names.pop() if len(names) == 1 and RUN in keys else ""
                names = {", ".join(filter(None, [link, own[0].run_words])) or f"Run {number}"}
            if len(names) == 1 and (key != SCHEME or keys == {key}):
                by_key[key].names[code] = names.pop()


def _run_words(
    runs: Mapping[str, StoredRun], varied: Mapping[str, SweepAxis], rows: Sequence[ResultRow]
) -> dict[str, str]:
    """The first settings that tell runs of one link apart, labels first; or else their numbers."""
    settings = {name: settings_of(run) for name, run in runs.items()}
    keys = dict.fromkeys(key for each in settings.values() for key in each if key not in varied)
    words: dict[str, list[str]] = {name: [] for name in runs}
    links = {name: frozenset(row.link for row in rows if row.run == name) for name in runs}

    def n_told(more: Mapping[str, str]) -> int:
        return len({(links[name], *words[name], more.get(name)) for name in runs})

    for key in sorted(keys, key=lambda key: (not key.startswith("labels."), "." not in key)):
        codes = {name: code_of(each.get(key)) for name, each in settings.items()}
        if n_told(codes) > n_told({}):
            axis = SweepAxis(key, codes.values())
            words = {name: [*words[name], axis.phrase(codes[name])] for name in runs}
    if n_told({}) < len(runs) or any(each[_MOST_NAMING_KEYS:] for each in words.values()):
        return {name: f"Run {number}" for number, name in enumerate(runs, 1)}
    return {name: ", ".join(each) for name, each in words.items()}


def _reading(meter: str, rows: Sequence[ResultRow]) -> Quantity:
    """Each sample gets the meter's reading under the quantity's key."""
    key, (name, unit) = f"{READINGS}.{meter}", name_and_unit(meter)
    size, unit = prefixed(unit, (p.readings.get(meter) or 0 for r in rows for p in r.points))
    for row in rows:
        values = [point.readings.get(meter) for point in row.points if point.result is not None]
        row.samples = [
            replace(sample, result={**sample.result, key: value})
            for sample, value in zip(row.samples, values, strict=True)
        ]
    note = "As your meter read it."
    return Quantity(key, name, unit, over_repeats, leads=True, factor=1 / size, note=note)


def _played(runs: Mapping[str, StoredRun], rows: Sequence[ResultRow]) -> list[Quantity]:
    """Each sample gets its scores under their quantities' keys."""
    if not all(map(is_played, runs.values())):
        raise InputError(
            "Runs of frames and of your own waveform share no figure. Report each alone."
        )
    scores = score_quantities(sample.result for row in rows for sample in row.samples)
    for row in rows:
        row.samples = [
            replace(
                s, result={**s.result, **{scores[k].key: v for k, v in s.result[SCORES].items()}}
            )
            for s in row.samples
        ]
    return [*scores.values(), *PLAYED_QUANTITIES]


def settings_of(run: StoredRun) -> dict[str, Any]:
    return dict(flattened(run.bench.model_dump(mode="json", exclude={"sweep"}, warnings=False)))


def _rows_of(name: str, run: StoredRun, keys: Sequence[str]) -> list[ResultRow]:
    shared = settings_of(run)
    rows: dict[tuple[int, str], ResultRow] = {}
    frames = {"[]": run.bench.frame}
    for point in run.points:
        values = {key: point.settings.get(key, shared.get(key)) for key in keys}
        for key, value in run.replays[point.replay].items():
            # Points that differed in this key still have captures of their own.
            values[REPLAYED + key if key in point.settings else key] = value
        codes = {
            f"manual {key}" if key in (RUN, REPLAY) else key: code_of(value)
            for key, value in values.items()
        } | {RUN: code_of(name)}
        link = repr([pair for pair in point.settings.items() if pair[0].startswith(_FRAME_KEYS)])
        if link not in frames:
            with suppress(InputError):  # A damaged point is listed with the failures.
                frames[link] = point.bench().frame
        row = ResultRow(name, codes, frames.get(link, run.bench.frame))
        ends = [point.settings.get(key, shared.get(key)) for key in _POSITIONS]
        distance = {DISTANCE: math.dist(*ends)} if all(ends) else {}
        _add(rows.setdefault((point.replay, code_of(point.settings)), row), point, distance)
    # A replay is known by what it changed. One that changed nothing needs its number.
    seen: dict[tuple[tuple[str, str], ...], int] = {}
    alike = {n for (n, _), row in rows.items() if seen.setdefault((*row.codes.items(),), n) != n}
    for (number, _), row in rows.items():
        if number in alike:
            row.codes[REPLAY] = code_of(f"replay {number}")
    return list(rows.values())


def _add(row: ResultRow, point: StoredPoint, more: Mapping[str, float]) -> None:
    row.points.append(point)
    if point.result is None:
        return
    result, frames, traces = {**point.result, **more}, {}, {}
    result[VPP] = float(np.mean(result[VPP])) if result.get(VPP) else None  # Of all LEDs.
    if SCORES in result:
        row.samples.append(Sample(result, {}, iterated=False))
        return
    n_clean = 0
    try:
        traces = traces_of(point)
        result[OVERLOAD.key] = max(traces.get(OVERLOAD.key, ()), default=None)
        frames = counts_of(point)
        if result.get("ser") == 0:
            each_led = point.bench().frame.modem.groups.symbols_per_led
            n_clean = result["frames_found"] * int(each_led.sum())
    except InputError as error:
        row.damage.append((str(error), point.repeat))
    row.samples.append(Sample(result, frames, any(traces.get("convergence", ())), n_clean))


def _effective_ber(row: ResultRow) -> tuple[float, float]:
    """The SNR settles a tie."""
    ber, lost, snr_db = ((row.get(q) or Interval(0)).value for q in (BER, LOSS, SNR))
    return with_lost_frames(ber, lost), -snr_db
