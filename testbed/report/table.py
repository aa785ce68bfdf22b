"""Runs and replays as one table: an axis for each key that varies, and a row for each setting."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drivers.base.errors import InputError
from testbed.bench.keys import flattened
from testbed.link.metrics import Interval
from testbed.link.pair import SCORES
from testbed.report.formatting import scheme_text, value_text
from testbed.report.quantities import BER, LOSS, OVERLOAD, QUANTITIES, SNR, Quantity, Sample
from testbed.report.scores import over_repeats, score_quantities, with_built_in
from testbed.report.style import ESTIMATOR_STYLES
from testbed.store.reader import READINGS, StoredPoint, StoredRun, counts_of, is_played, traces_of

RUN, REPLAY = "run", "replay"
# What a replay that repeats earlier settings is set against: without and with other replays.
FIRSTS = "original", "original or changed"
REPLAYED = "replayed "  # Before a key that was swept, and that a replay then changed.
ADDED_NOISE = "receiver.added_noise_snr_db"
_UNITS = {
    "_v_per_rthz": "V/√Hz",
    "_w_per_m2": "W/m²",
    "_m_per_s": "m/s",
    "_v_per_a": "V/A",
    "_a_per_v": "A/V",
    "_a_per_w": "A/W",
    "_m2": "m²",
    "_hz": "Hz",
    "_db": "dB",
    "_vpp": "Vpp",
    "_ohm": "Ω",
    "_deg": "°",
    "_ma": "mA",
    "_mw": "mW",
    "_um": "µm",
    "_dbm": "dBm",
    **{f"_{unit}": unit for unit in ("m", "cm", "mm", "nm", "s", "ms", "ppm", "lux")},
    **{f"_{unit.lower()}": unit for unit in "AVW"},
}
_PREFIXES = ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1, ""), (1e-3, "m"), (1e-6, "µ"), (1e-9, "n"))
_NAMES = {
    "sim.snr_db": "Simulated SNR",
    "waveform.bias_db": "DC bias",
    "drive.bias_a": "Bias",
    "drive.swing_a": "Swing",
    "drive.swing_vpp": "Swing",
    "frame.chip_rate_hz": "Chip rate",
    "play.rate_hz": "Sample rate",
    "play.waveform_file": "Waveform",
    "frame.code": "Code",
    "frame.modulation": "Modulation",
    "frame.scheme": "Scheme",
    "receiver.estimator": "Estimator",
    "frame.n_pilots": "K2",
    "emulator.channel": "Emulated channel",
    ADDED_NOISE: "Signal over added noise",
    RUN: "Run",
    REPLAY: "Decoding",
}
_SELF_EVIDENT = ("frame.modulation", "frame.scheme", "receiver.estimator", RUN, REPLAY)


def code_of(value: Any) -> str:
    """A value's identity. One current for all LEDs is that number, and 10 is 10.0.

    >>> code_of([0.06]), code_of(10.0), code_of(True)
    ('0.06', '10', 'true')
    """
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    return json.dumps(int(value) if isinstance(value, float) and value.is_integer() else value)


class SweepAxis:
    """A key that differs between points: its name, its unit and its values' places.

    Attributes:
        codes: Its values, rising if they are numbers and otherwise in the order given.
        places: Where each stands: its number in ``unit``, or else its rank.
        is_numeric: Every value is a number, or a list of which only one entry changes.
        is_ordered: A line may join neighbours: all are numbers, but perhaps for "unset".
    """

    def __init__(self, key: str, codes: Iterable[str]) -> None:
        self.key = key
        self.is_replayed = key.startswith(REPLAYED)
        self._plain_key = key = key.removeprefix(REPLAYED)
        self._values = {code: json.loads(code) for code in codes}
        suffix = _unit_suffix(key)
        self.name = _NAMES.get(key) or key.removeprefix("labels.").removesuffix(suffix) or key
        self.unit = _UNITS.get(suffix, "")
        numbers = {code: v for code, v in self._values.items() if _is_number(v)}
        if (entry := _changing_entry(list(self._values.values()))) is not None:
            numbers = {code: value[entry] for code, value in self._values.items()}
            self.name += f", entry {entry + 1}"
        self.is_numeric = len(numbers) == len(self._values)
        self.is_ordered = bool(numbers) and self._values.keys() - numbers.keys() <= {"null"}
        scale = 1.0
        if self.is_ordered and self.unit in ("Hz", "s", "A", "V", "V/√Hz"):
            scale, prefix = _prefix_for(numbers.values())
            self.unit = prefix + self.unit
        self._numbers = {code: number / scale for code, number in numbers.items()}
        self.codes = list(self._values)
        if self.is_ordered:
            unset = np.inf if key == ADDED_NOISE else -np.inf
            self.codes.sort(key=lambda code: self._numbers.get(code, unset))
        self.ranks = {code: rank for rank, code in enumerate(self.codes)}
        self.places: dict[str, float] = self._numbers if self.is_numeric else dict(self.ranks)

    @property
    def label(self) -> str:
        name = self.name + " in the replay" * self.is_replayed
        return f"{name} ({self.unit})" if self.unit else name

    @property
    def is_logarithmic(self) -> bool:
        """The values span a decade, and are spaced more evenly by ratio than by difference."""
        places = np.array([self.places[code] for code in self.codes])
        if self.unit == "dB" or len(places) < 3 or places[0] <= 0 or places[-1] < 8 * places[0]:
            return False
        steps, ratios = np.diff(places), np.diff(np.log(places))
        return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())

    def rank_of(self, row: "ResultRow") -> int:
        return self.ranks[row.codes[self.key]]

    def tick(self, code: str) -> str:
        if self.is_replayed and code == "null":
            return "as swept"
        text = value_text(self._numbers.get(code, self._values[code]))
        if self.key == "play.waveform_file":
            return str(self._values[code]).rpartition("/")[2]
        if self.key == "frame.scheme":
            return scheme_text(text)
        if self.key == "frame.modulation":
            return text.upper()
        if self._plain_key == "receiver.estimator" and text in ESTIMATOR_STYLES:
            return str(ESTIMATOR_STYLES[text]["label"])
        return text

    def text(self, code: str) -> str:
        return f"{self.tick(code)} {self.unit}".strip() if code != "null" else self.tick(code)

    def phrase(self, code: str) -> str:
        """
        >>> SweepAxis("drive.bias_a", ["0.06", "0.08"]).phrase("0.06")
        'Bias 60 mA'
        """
        is_evident = self._plain_key in _SELF_EVIDENT
        text = self.tick(code) if is_evident else f"{self.name} {self.text(code)}"
        return f"replayed with {text}" if self.is_replayed and code != "null" else text

    def is_informative(self, code: str) -> bool:
        """That no replay was at work goes without saying."""
        if self.key == REPLAY:
            return self._values[code] not in FIRSTS
        return not self.is_replayed or code != "null"


def _unit_suffix(key: str) -> str:
    return next((suffix for suffix in _UNITS if key.endswith(suffix)), "")


def _prefix_for(numbers: Iterable[float]) -> tuple[float, str]:
    largest = max(map(abs, numbers), default=0)
    return next((pair for pair in _PREFIXES if largest >= pair[0]), (1, ""))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _changing_entry(values: list[Any]) -> int | None:
    """As for positions along a rail."""
    if not all(isinstance(v, list) and all(map(_is_number, v)) for v in values):
        return None
    if len({len(value) for value in values}) != 1:
        return None
    changing = [n for n, column in enumerate(zip(*values, strict=True)) if len(set(column)) > 1]
    return changing[0] if len(changing) == 1 else None


@dataclass(eq=False)
class ResultRow:
    """One setting of one run, with its repeats pooled.

    Attributes:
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

    def on(self, axes: Iterable[SweepAxis]) -> tuple[str, ...]:
        return tuple(self.codes[axis.key] for axis in axes)

    def name(self, axes: Iterable[SweepAxis]) -> str:
        pairs = [(axis, self.codes[axis.key]) for axis in axes]
        shown = [(axis, code) for axis, code in pairs if axis.is_informative(code)]
        return ", ".join(axis.phrase(code) for axis, code in shown or pairs)


@dataclass(frozen=True, eq=False)
class ResultTable:
    """All rows of the runs in a report.

    Attributes:
        axes: Only those with several values.
        ranked: The rows that have a BER, best first.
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

    def name(self, row: ResultRow) -> str:
        return row.name(self.axes) or "The run"

    def quantities(self) -> list[Quantity]:
        """Those that have something to show."""

        def has_value(quantity: Quantity, row: ResultRow) -> bool:
            twins = [other for other in QUANTITIES if other.key == quantity.twin]
            return row.get(quantity) not in (None, *map(row.get, twins))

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
    meters = dict.fromkeys(name for run in runs.values() for name in run.bench.meters)
    readings = [_reading(name, rows) for name in meters]
    if any(map(is_played, runs.values())):
        return ResultTable(runs, axes, rows, [], _played(runs, rows), readings)
    ranked = sorted((row for row in rows if row.get(BER)), key=_effective_ber)
    return ResultTable(runs, axes, rows, ranked, readings=readings)


def _reading(meter: str, rows: Sequence[ResultRow]) -> Quantity:
    """Each sample gets the meter's reading under the quantity's key, in the quantity's unit."""
    key, suffix = f"{READINGS}.{meter}", _unit_suffix(meter)
    unit, scale = _UNITS.get(suffix, ""), 1.0
    if unit in ("A", "V", "W"):
        scale, prefix = _prefix_for(p.readings.get(meter) or 0 for r in rows for p in r.points)
        unit = prefix + unit
    for row in rows:
        values = [point.readings.get(meter) for point in row.points if point.result is not None]
        row.samples = [
            replace(sample, result={**sample.result, key: value and value / scale})
            for sample, value in zip(row.samples, values, strict=True)
        ]
    name = meter.removesuffix(suffix) or meter
    return Quantity(key, name, unit, over_repeats, leads=True, note="As your meter read it.")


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
    return with_built_in(scores.values())


def settings_of(run: StoredRun) -> dict[str, Any]:
    return dict(flattened(run.bench.model_dump(mode="json", exclude={"sweep"}, warnings=False)))


def _rows_of(name: str, run: StoredRun, keys: Sequence[str]) -> list[ResultRow]:
    shared = settings_of(run)
    rows: dict[tuple[int, str], ResultRow] = {}
    for point in run.points:
        values = {key: point.settings.get(key, shared.get(key)) for key in keys}
        for key, value in run.replays[point.replay].items():
            # Points that differed in this key still have captures of their own.
            values[REPLAYED + key if key in point.settings else key] = value
        codes = {
            f"manual {key}" if key in (RUN, REPLAY) else key: code_of(value)
            for key, value in values.items()
        } | {RUN: code_of(name)}
        row = rows.setdefault((point.replay, code_of(point.settings)), ResultRow(name, codes))
        _add(row, point)
    # A replay is known by what it changed. One that changed nothing needs its number.
    seen: dict[tuple[tuple[str, str], ...], int] = {}
    alike = {n for (n, _), row in rows.items() if seen.setdefault((*row.codes.items(),), n) != n}
    for (number, _), row in rows.items():
        if number in alike:
            row.codes[REPLAY] = code_of(f"replay {number}")
    return list(rows.values())


def _add(row: ResultRow, point: StoredPoint) -> None:
    row.points.append(point)
    if point.result is None:
        return
    if SCORES in point.result:
        row.samples.append(Sample(point.result, {}, iterated=False))
        return
    result, frames, traces = dict(point.result), {}, {}
    try:
        traces = traces_of(point)
        result[OVERLOAD.key] = max(traces.get(OVERLOAD.key, ()), default=None)
        frames = counts_of(point)
    except InputError as error:
        row.damage.append((str(error), point.repeat))
    row.samples.append(Sample(result, frames, iterated=any(traces.get("convergence", ()))))


def _effective_ber(row: ResultRow) -> tuple[float, float]:
    """Half of a lost frame's bits count as wrong. The SNR settles a tie."""
    ber, lost, snr_db = ((row.get(q) or Interval(0)).value for q in (BER, LOSS, SNR))
    return ber * (1 - lost) + lost / 2, -snr_db
