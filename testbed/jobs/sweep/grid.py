"""A sweep's points: what each is called, and the order in which they are measured."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from drivers.base.errors import InputError
from drivers.base.plugins import PluginName
from drivers.base.units import parse_quantity
from testbed.bench.assemble import choose_backend
from testbed.bench.auxiliary import BenchAxis, BenchMeter
from testbed.bench.keys import MAX_POINTS, flattened, look_up, unit_of
from testbed.bench.load import is_bench_key, load_bench
from testbed.bench.model import Bench, SweepSettings
from testbed.bench.plugins import PLUGIN_KINDS, SCHEME, plugins_of
from testbed.jobs.progress import label_of
from testbed.store.schema import point_name
from testbed.store.snapshots import FileCopies

_ALTERNATING = SCHEME  # Rival schemes follow one another, so they meet the same drift.
_DEVICES = ("axes.", "meters.")
_UNTYPED = ("labels", "plugins")


@dataclass(frozen=True, slots=True)
class GridPoint:
    """A point without its bench, which is made when it is needed.

    Attributes:
        given: Each axis's value as the user wrote it.
        settings: The same, as the bench resolves it.
    """

    given: Mapping[str, Any]
    settings: Mapping[str, Any]
    repeat: int = 0

    @property
    def name(self) -> str:
        return point_name(self.settings, self.repeat)

    @property
    def label(self) -> str:
        return label_of(self.settings, self.repeat)


class Grid:
    """Every combination of a sweep's axes, and the bench at each.

    Attributes:
        base: The bench without its ``[sweep]``.
        cells: One point for each distinct combination of values. The last axis moves fastest.
        plugins: Those of all the cells that are not built in, by their kind and name.
        driven: The bench's ``[axes]`` that are varied. Neither they nor the ``meters`` are open.
    """

    def __init__(self, bench: Bench) -> None:
        self.sweep = bench.sweep
        self.base = bench.model_copy(update={"sweep": SweepSettings()})
        self.files = FileCopies()
        self.plugins: dict[tuple[str, str], PluginName] = {}
        vary = dict(sorted(self.sweep.vary.items(), key=lambda axis: axis[0] == _ALTERNATING))
        self._given = self.sweep.manual | vary
        self._check_axes()
        self.driven = {name: BenchAxis(bench, name) for name in vary if name in bench.axes}
        self.meters = {name: BenchMeter(bench, name) for name in bench.meters}
        cells: dict[str, GridPoint] = {}
        for given in combinations(self._given):
            with refusing(label_of(given)):
                cell = GridPoint(given, self._resolved(given))
                cells.setdefault(cell.name, cell)
        self.cells = list(cells.values())

    def bench_at(self, given: Mapping[str, Any]) -> Bench:
        varied = self.sweep.vary.keys() - self.driven.keys()
        changes = {k: v for k, v in given.items() if k in varied or is_bench_key(k)}
        try:
            bench = load_bench(self.base, changes)
        except InputError as error:
            if stray := [key for key in changes if not is_bench_key(key)]:
                hint = (
                    f"If you set it by hand, give it as --manual {stray[0]}=... If a driver does, "
                    f"add [axes.{stray[0]}]."
                )
                raise InputError(f"{error} {hint}") from error
            raise
        simulated: dict[str, object] = {}
        for name, axis in self.driven.items():
            keys = axis.simulated(axis.position(given[name]))
            if twice := keys.keys() & (dict(flattened(changes)) | simulated).keys():
                raise InputError(f"Two axes set {min(twice)}. Keep it in one.")
            simulated |= keys
        if simulated and not choose_backend(bench).has_hardware:
            return load_bench(bench, simulated)
        return bench

    def axes(self) -> dict[str, list[Any]]:
        return {key: distinct([cell.settings[key] for cell in self.cells]) for key in self._given}

    def always_set(self) -> set[str]:
        """The keys whose value in the base no point uses."""
        return set.intersection(*({key for key, _ in flattened(c.given)} for c in self.cells))

    def points(self) -> list[GridPoint]:
        repeats = range(self.sweep.repeats)
        return [GridPoint(cell.given, cell.settings, n) for cell in self.cells for n in repeats]

    def schedule(self, points: list[GridPoint]) -> Iterator[tuple[dict[str, Any], list[GridPoint]]]:
        """Each manual position, with those of the points that are measured there, in order."""

        def position(point: GridPoint) -> dict[str, Any]:
            return {key: point.settings[key] for key in self.sweep.manual}

        def turn(point: GridPoint) -> tuple[int, str]:
            if not self.sweep.shuffle:
                return point.repeat, ""
            others = {key: value for key, value in point.settings.items() if key != _ALTERNATING}
            return point.repeat, point_name({"": self.base.seed, **others}, point.repeat)

        positions: dict[str, list[GridPoint]] = {}
        for point in points:
            positions.setdefault(json.dumps(position(point)), []).append(point)
        for there in positions.values():
            yield position(there[0]), sorted(there, key=turn)

    def _check_axes(self) -> None:
        if not self._given and self.sweep.repeats == 1:
            raise InputError(
                "There is nothing to sweep. Add --vary KEY=V1,V2,... or a [sweep.vary] table."
            )
        if both := self.sweep.vary.keys() & self.sweep.manual.keys():
            raise InputError(f"{min(both)} is both varied and manual. Keep one of the two.")
        for key in self._given:
            if key.partition(".")[0] in ("sweep", "format", "") or key.startswith(_DEVICES):
                raise InputError(f"{key!r} cannot be varied. Vary a key such as sim.snr_db.")
        check_size(self._given, self.sweep.repeats)

    def _resolved(self, given: Mapping[str, Any]) -> dict[str, Any]:
        keys = Counter(key for key, _ in flattened(given))
        if twice := [key for key, count in keys.items() if count > 1]:
            raise InputError(f"Two axes set {twice[0]}. Keep it in one.")
        bench = self.bench_at(given)
        for key, name in plugins_of(bench).items():
            first = self.plugins.setdefault((PLUGIN_KINDS[key], str(name)), name)
            if first.loaded is not name.loaded:
                raise InputError(f"Two plug-ins are named {name}. Put both on one axis.")
        snapshot = self.files.snapshot(bench)
        positions = {name: _whole(axis.position(given[name])) for name, axis in self.driven.items()}
        return {
            key: _spelling(snapshot, key, value) if is_bench_key(key) else _by_hand(key, value)
            for key, value in given.items()
        } | positions


def check_size(axes: Mapping[str, list[Any]], times: int) -> None:
    if (n_points := math.prod(map(len, axes.values())) * times) > MAX_POINTS:
        raise InputError(
            f"That makes {n_points:,} points, and the limit is {MAX_POINTS:,}. Take fewer values."
        )


def combinations(axes: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))


def distinct(values: list[Any]) -> list[Any]:
    return list({json.dumps(value, sort_keys=True): value for value in values}.values())


def _spelling(snapshot: Mapping[str, Any], key: str, given: Any) -> Any:
    """One spelling for each value. Of a table, only the keys that were given."""
    if isinstance(given, Mapping):
        return {name: _spelling(snapshot, f"{key}.{name}", given[name]) for name in sorted(given)}
    value = look_up(snapshot, key)
    if key.partition(".")[0] in _UNTYPED:
        return _whole(value)
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    return value + 0.0 if isinstance(value, float) else value  # No -0.0.


@contextmanager
def refusing(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"At {label}: {error}\nNo point was run.") from error


def _by_hand(key: str, value: Any) -> Any:
    if isinstance(value, str) and (unit := unit_of(key)):
        with suppress(ValueError):
            value = parse_quantity(value, unit)
    try:
        return _whole(json.loads(json.dumps(value, allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{key} must be a finite number or text. Put it in quotes.") from error


def _whole(value: Any) -> Any:
    """Where no type says which it is, 1 and 1.0 must still be one point."""
    if isinstance(value, list):
        return [_whole(item) for item in value]
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if is_whole else value
