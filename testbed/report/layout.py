"""Which key runs along x, which ones make curves, and which ones make panels."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from drivers.base.errors import InputError
from testbed.bench.plugins import SCHEME
from testbed.report.names import SYMBOL_RATE
from testbed.report.quantities import Quantity
from testbed.report.style import MARKERS
from testbed.report.sweep_axis import REPLAY, RUN, SweepAxis
from testbed.report.table import RATE, ResultRow, ResultTable

KINDS = ("curves", "map")
MOST_CURVES = len(MARKERS)
MOST_PANELS = 6  # Each costs drawing time, and the table holds every point anyway.
_COMPARED = ("receiver.estimator", SCHEME, RUN, REPLAY)  # Curves, if anything else varies.
_DRIVES = (["drive.bias_a", "drive.swing_a"], ["drive.bias_a", "drive.swing_vpp"])
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Facet:
    """The rows that share one panel."""

    title: str
    rows: list[ResultRow]


@dataclass(frozen=True, kw_only=True, eq=False)
class PlotLayout:
    """The part that each varied key plays in the figures.

    Attributes:
        along: What changes along a curve, or across a map.
        measured_x: A result that gives the points their places, in place of ``along``.
        up: A map's second axis.
        fixed: All that stays the same along a curve.
        families: What tells a panel's curves apart.
        panels: Those that are drawn, out of ``n_panels``.
        home: The one of them that holds the best point.
    """

    along: SweepAxis
    measured_x: Quantity | None
    up: SweepAxis | None
    fixed: list[SweepAxis]
    families: list[SweepAxis]
    panels: list[Facet]
    n_panels: int
    home: Facet

    def curves(self, rows: Sequence[ResultRow]) -> list[list[ResultRow]]:
        return [sorted(curve, key=self.along.rank_of) for curve in grouped(rows, self.families)]


def choose_layout(table: ResultTable, x: str | None, kind: str | None) -> PlotLayout | None:
    """``None`` for a single point."""
    if kind not in (None, *KINDS):
        raise InputError(f"--kind {kind} is not known. Give {' or '.join(KINDS)}.")
    axes = sorted(table.axes, key=_priority_for_x, reverse=True)
    named = next((axis for axis in axes if axis.key == x), None)
    measured_x = _result_named(x, table) if x is not None and named is None else None
    if kind == "map" and measured_x:
        raise InputError(f"A map needs a varied key as --x, and {x} is a result. Drop one option.")
    along = named or next(iter(axes), None)
    if measured_x and axes:
        clocks = [axis for axis in axes if (x, axis.key) == (RATE, SYMBOL_RATE)]
        along = max(clocks or axes, key=lambda axis: mean_range(table, axis, measured_x))
    others = [axis for axis in axes if along and not _covaries(table.rows, axis, along)]
    if kind == "map" and not others:
        raise InputError("A map needs two keys that vary apart, and this has fewer. Drop --kind.")
    if along is None:
        return None
    up = None
    if kind == "map" or (not kind and not measured_x and others and _suits_map(along, others[0])):
        up = others.pop(0)
        if [up.key, along.key] in _DRIVES and not named:
            along, up = up, along
    families: list[SweepAxis] = []
    for axis in () if up else reversed(others):
        if not families or len(grouped(table.rows, [*families, axis])) <= MOST_CURVES:
            families.append(axis)
    families.sort(key=table.axes.index)
    panels = _panels(table, families, [axis for axis in others if axis not in families])
    home = next((p for p in panels if table.best in p.rows), panels[0])
    shown = panels if len(panels) <= MOST_PANELS else [home, *spread(panels, MOST_PANELS - 1)]
    return PlotLayout(
        along=along,
        measured_x=measured_x,
        up=up,
        fixed=[axis for axis in table.axes if axis is up or axis in others],
        families=families,
        panels=[panel for panel in panels if panel in shown],
        n_panels=len(panels),
        home=home,
    )


def grouped(rows: Sequence[ResultRow], axes: Sequence[SweepAxis]) -> list[list[ResultRow]]:
    """The rows that agree on these axes, in the axes' order."""
    groups: dict[tuple[int, ...], list[ResultRow]] = {}
    for row in rows:
        groups.setdefault(tuple(axis.rank_of(row) for axis in axes), []).append(row)
    return [groups[ranks] for ranks in sorted(groups)]


def spread(items: Sequence[_Item], most: int) -> list[_Item]:
    """
    >>> spread(range(9), 3), spread("ab", 3)
    ([0, 4, 8], ['a', 'b'])
    """
    return [items[round(n)] for n in np.linspace(0, len(items) - 1, min(most, len(items)))]


def _priority_for_x(axis: SweepAxis) -> tuple[bool, bool, bool, bool, int]:
    is_snr = axis.key.endswith("snr_db") and len(axis.codes) > 2
    return axis.is_ordered, axis.key not in _COMPARED, axis.key != REPLAY, is_snr, len(axis.codes)


def _suits_map(along: SweepAxis, up: SweepAxis) -> bool:
    fewest = min(len(along.codes), len(up.codes))
    if sorted([along.key, up.key]) in _DRIVES:
        return fewest >= 3
    enough = MOST_CURVES + 1 if along.key.endswith("snr_db") else 4
    return along.is_numeric and up.is_numeric and fewest >= enough


def _covaries(rows: Sequence[ResultRow], axis: SweepAxis, along: SweepAxis) -> bool:
    """Each value of one goes with a single value of the other, so it makes no further curves."""
    return len({row.on([axis, along]) for row in rows}) == len(axis.codes) == len(along.codes)


def mean_range(table: ResultTable, axis: SweepAxis, quantity: Quantity) -> float:
    """How far a result moves when only this axis changes."""
    fixed = [other for other in table.axes if not _covaries(table.rows, other, axis)]
    curves = [
        [i.value for r in rows if (i := r.get(quantity))] for rows in grouped(table.rows, fixed)
    ]
    return float(np.mean([np.ptp(values) for values in curves if values] or 0))


def _result_named(key: str, table: ResultTable) -> Quantity:
    if table.reading(key) or key in (numbers := table.numbers()):
        return table.quantity(key)
    varied = [axis.key for axis in table.axes]
    known = [*varied, *numbers]
    near = [k for k in varied if k.endswith(f".{key}")] or difflib.get_close_matches(key, known, 1)
    raise InputError(
        f"--x {key} is neither a key that varies here nor a number in the results. "
        + (f"Did you mean {near[0]}? " if near else "")
        + f"Choose from: {', '.join(known) or 'nothing, as no point has a result'}."
    )


def _panels(table: ResultTable, families: list[SweepAxis], apart: list[SweepAxis]) -> list[Facet]:
    panels = []
    for rows in grouped(table.rows, apart):
        curves = grouped(rows, families)
        n_parts = -(-len(curves) // MOST_CURVES)
        size = -(-len(curves) // n_parts)
        for start in range(0, len(curves), size):
            part = curves[start : start + size]
            span = f"{part[0][0].name(families)} to {part[-1][0].name(families)}"
            title = ", ".join(filter(None, [rows[0].name(apart), span if n_parts > 1 else ""]))
            panels.append(Facet(title, [row for curve in part for row in curve]))
    return panels
