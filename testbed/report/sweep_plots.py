"""A quantity as a family of curves along one axis, or as a heat map over two.

Each cell of a map is one setting, and nothing is smoothed.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation, Transform
from numpy.typing import NDArray

from drivers.base.units import significant
from testbed.link.metrics import FEC_LIMIT, Interval
from testbed.report.chart import Sheet
from testbed.report.formatting import number_text, typeset
from testbed.report.layout import Facet, spread
from testbed.report.quantities import BER, FEC_LABEL, LOSS, Quantity, is_bound, is_under_limit
from testbed.report.style import Style, as_decades, bound_style
from testbed.report.sweep_axis import SweepAxis
from testbed.report.table import ResultRow

_FEC_STYLE: Style = {"color": "0.15", "linestyle": "--", "linewidth": 0.8}
BOUND_LABEL = "No errors (95% bound)"
INTERVAL_COLUMNS = "{}, 95% low", "{}, 95% high"
_FAILED_STYLE: Style = {"marker": "x", "linestyle": "", "markersize": 5, "mew": 0.8}
_MOST_MARKERS = 40  # Of full size on a curve. More would touch.
_LETTERS_ALONG = 44  # That fit along the x axis.

_MARKS: dict[str, Style] = {
    BOUND_LABEL: bound_style("black"),
    "Some frames lost": {"marker": "o", "color": "black", "markerfacecolor": "white"},
    "No frame found": {"marker": "o", "color": "black"},
    "Point failed": {"marker": "x", "color": "black"},
}
_BEST_STYLE: Style = {"marker": "s", "color": "black", "mfc": "none", "markersize": 6, "ls": ""}
_BORDER_STYLE: Style = {"color": "#C1121F", "linewidth": 1.4}


@dataclass(frozen=True, kw_only=True, eq=False)
class Series:
    """One curve's points, with its label and style.

    Attributes:
        values: ``None`` where there is no figure, which breaks the line.
        losses: The share of frames lost, or ``None`` where the point failed.
    """

    label: str
    style: Style
    places: Sequence[float]
    values: Sequence[Interval | None]
    losses: Sequence[Interval | None] = ()


def draw_curves(
    sheet: Sheet,
    quantity: Quantity,
    curves: Sequence[Series],
    x: SweepAxis | Quantity,
    span: tuple[float, float] | None = None,
) -> None:
    """Lost frames and failed points get a strip below. ``span`` is the range to show."""
    has_strip = any(loss is None or loss.value for curve in curves for loss in curve.losses)
    ratios = (4, 1) if has_strip else (1,)
    column = sheet.panes(len(ratios), height=1 + has_strip / 5, sharex=True, height_ratios=ratios)
    axes, joined = column[0], isinstance(x, Quantity) or x.is_ordered
    bounded = [c for c in curves if quantity.is_rate and any(map(is_bound, c.values))]
    for rank, curve in enumerate(curves):
        # Categories stand side by side. A number stays in its place, so equal bounds are nested.
        aside_in = 0 if joined else (rank - (len(curves) - 1) / 2) / 24
        aside = ScaledTranslation(aside_in, 0, sheet.figure.dpi_scale_trans)
        _draw(axes, quantity, curve, curve.values, joined, aside)
        sheet.name(_style_of(curve, joined), curve.label)
        places = [_shown(x, place) for place in curve.places]
        sheet.note(axes, places, *_columns(quantity, curve.label, curve.values))
        if curve in bounded:
            growth = joined * bounded.index(curve) * min(3, 9 / len(bounded))
            _draw_bounds(axes, curve, aside, growth)
        if has_strip and curve.losses:
            _draw(column[1], LOSS, curve, curve.losses, joined, aside)
            sheet.note(column[1], places, *_columns(LOSS, curve.label, curve.losses))
            if failed := [p for p, i in zip(curve.places, curve.losses, strict=True) if not i]:
                column[1].plot(
                    failed, [50] * len(failed), color=curve.style["color"], **_FAILED_STYLE
                )
    values = [value for curve in curves for value in curve.values if value]
    _scale_y(axes, quantity, span or span_of(quantity, values))
    if quantity.fec:
        sheet.name(axes.axhline(FEC_LIMIT, zorder=1.8, **_FEC_STYLE), FEC_LABEL)
    if bounded:
        sheet.name(bound_style("black"), BOUND_LABEL)
    if has_strip:
        column[1].set(ylabel="Frames\nlost (%)", ylim=(-15, 115), yticks=(0, 50, 100))
        if any(None in curve.losses for curve in curves):
            sheet.name({"color": "black", **_FAILED_STYLE}, "Point failed")
        sheet.figure.align_ylabels(column)
    _scale_x(sheet, column[-1], x)


def _shown(x: SweepAxis | Quantity, place: float) -> float | str:
    return place if isinstance(x, Quantity) or x.is_numeric else x.tick(x.codes[int(place)])


def _ends(quantity: Quantity, values: Sequence[Interval | None]) -> NDArray[np.float64]:
    """The values, and their intervals' low and high ends."""
    ends = [(i.value, i.low, i.high) if i else (None,) * 3 for i in values]
    return np.asarray(np.array(ends, float).reshape(-1, 3).T * quantity.scale)


def _columns(
    quantity: Quantity, label: str, values: Sequence[Interval | None]
) -> tuple[NDArray[np.float64], str, dict[str, NDArray[np.float64]]]:
    y, *ends = _ends(quantity, values)
    named = zip(INTERVAL_COLUMNS, ends, strict=True)
    return y, label, {key: end for key, end in named if np.isfinite(end).any()}


def span_of(quantity: Quantity, values: Sequence[Interval]) -> tuple[float, float]:
    """Whole decades for a rate. A few clustered errors give a bar that runs off the scale."""
    if quantity.is_rate:
        rates = [rate for i in values if (rate := i.value or i.high)]
        rates += [FEC_LIMIT] * (quantity.fec or not rates)
        ends = [rate * margin for rate in rates for margin in (1 / 1.5, 1.5)]
        ends += [max(end, i.value / 4) for i in values for end in (i.low, i.high) if end]
        top = 10 ** math.ceil(math.log10(max(ends)))
        return 10 ** math.floor(math.log10(min(ends))), min(top, 1)
    ends = [e * quantity.scale for i in values for e in (i.value, i.low, i.high) if e is not None]
    low, high = min(ends, default=0), max(ends, default=1)
    if quantity.unit == "%":
        return 0, max(high, 0.1)  # One stray sample must not fill the scale.
    slack = max((1 if quantity.unit == "dB" else abs(high) / 10 or 1) - (high - low), 0) / 2
    excess = 0 if quantity.ceiling is None else max(high + slack - quantity.ceiling, 0)
    return low - slack - excess, high + slack - excess


def _set_ticks(sheet: Sheet, axes: Axes, axis: SweepAxis, places: Mapping[str, float]) -> None:
    """The values' own words along x, as many as fit."""
    codes = spread(axis.codes, 16)
    if axis.is_ordered:
        room = _LETTERS_ALONG // (max(len(axis.tick(code)) for code in codes) + 2)
        codes = axis.codes[:: -(-len(axis.codes) // max(room, 2))]
    sheet.categories(axes.xaxis, [places[code] for code in codes], [*map(axis.tick, codes)])


def _draw(
    axes: Axes,
    quantity: Quantity,
    curve: Series,
    values: Sequence[Interval | None],
    joined: bool,
    aside: Transform,
) -> None:
    x, colour = np.array(curve.places, float), curve.style["color"]
    y, low, high = _ends(quantity, values)
    axes.update_datalim([(place, 1) for place in x[np.isfinite(x)]], updatey=False)
    if quantity.is_rate:
        none = y == 0
        y[none] = low[none] = np.nan
    where, style = axes.transData + aside, _style_of(curve, joined)
    if len(x) > _MOST_MARKERS:
        style |= {"markersize": 1.5, "linewidth": 0.7}
    axes.plot(x, y, transform=where, **style)
    bars_x, bars_y = np.repeat(x, 3), np.column_stack([low, high, np.nan * x]).ravel()
    axes.plot(bars_x, bars_y, color=colour, linewidth=0.7, alpha=0.7, transform=where)


def _style_of(curve: Series, joined: bool) -> Style:
    return {**curve.style} if joined else {**curve.style, "linestyle": "", "markersize": 4.5}


def _draw_bounds(axes: Axes, curve: Series, aside: Transform, growth: float) -> None:
    pairs = zip(curve.places, curve.values, strict=True)
    x, y = np.array([(place, i.high) for place, i in pairs if i and is_bound(i)]).T
    style = bound_style(curve.style["color"], growth)
    axes.plot(x, y, transform=axes.transData + aside, **style)


def _scale_y(axes: Axes, quantity: Quantity, span: tuple[float, float]) -> None:
    low, high = span
    if quantity.is_rate:
        axes.set_ylim(low, high)
        axes.set_yscale("log")
        as_decades(axes.yaxis)
    else:
        axes.set_ylim(low - (high - low) / 16, high + (high - low) / 16)
    axes.set_ylabel(quantity.label)


def _scale_x(sheet: Sheet, axes: Axes, x: SweepAxis | Quantity) -> None:
    axes.set_xlabel(x.label)
    if isinstance(x, Quantity):
        return
    if not x.is_numeric:
        _set_ticks(sheet, axes, x, x.places)
        axes.set_xlim(-0.5, len(x.codes) - 0.5)
        return
    low, high = x.places[x.codes[0]], x.places[x.codes[-1]]
    if x.is_logarithmic:
        margin = (high / low) ** 0.06
        axes.set_xlim(low / margin, high * margin)
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        ticks = [x.places[code] for code in spread(x.codes, 7 if len(x.codes) < 8 else 5)]
        axes.set_xticks(ticks, [typeset(number_text(significant(t, 4))) for t in ticks])
        return
    margin = 0.06 * (high - low) or 1
    axes.set_xlim(low - margin, high + margin)
    is_whole = all(float(place).is_integer() for place in x.places.values())
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=is_whole))


def draw_map(
    sheet: Sheet,
    quantity: Quantity,
    panel: Facet,
    across: SweepAxis,
    up: SweepAxis,
    span: tuple[float, float],
    best: ResultRow | None,
) -> None:
    (axes,) = sheet.panes(height=1.05)
    axes.grid(visible=False)
    axes.tick_params(length=0)
    shape = len(up.codes), len(across.codes)
    values, under = np.full(shape, np.nan), np.full(shape, np.nan)
    marked: dict[str, list[tuple[int, int]]] = {label: [] for label in _MARKS}
    for row in panel.rows:
        y, x = up.rank_of(row), across.rank_of(row)
        if interval := row.get(quantity):
            value = (interval.value or interval.high) if quantity.is_rate else interval.value
            values[y, x] = np.nan if value is None else value * quantity.scale
        if row.samples:
            under[y, x] = is_under_limit(interval)
        for label in _marks_of(row, quantity):
            marked[label].append((x, y))
    # Bright is good: a low rate, or many decibels.
    colours = "viridis" if quantity.unit == "dB" else "viridis_r"
    norm = LogNorm(*span) if quantity.is_rate else Normalize(*span)
    edges = [np.arange(count + 1) - 0.5 for count in shape[::-1]]
    mesh = axes.pcolormesh(*edges, values, cmap=colours, norm=norm, rasterized=True)
    bar = sheet.colour_bar(axes, mesh, quantity.label)
    x_cells, y_cells = (
        [_shown(a, a.places[r.codes[a.key]]) for r in panel.rows] for a in (across, up)
    )
    levels, _, ends = _columns(quantity, "", [row.get(quantity) for row in panel.rows])
    more = {key.replace("{}", quantity.label): end for key, end in ({"{}": levels} | ends).items()}
    sheet.note(axes, x_cells, y_cells, "", more)
    if quantity.is_rate:
        as_decades(bar.ax.yaxis)
    if quantity.fec:
        bar.ax.axhline(FEC_LIMIT, **_BORDER_STYLE)
        _draw_border(axes, under)
        sheet.name(_BORDER_STYLE, FEC_LABEL)
    size = min(5, 90 / max(shape))
    for label, cells in marked.items():
        if cells:
            style: Style = {**_MARKS[label], "ls": "", "markeredgewidth": 0.5, "markersize": 5}
            sheet.name(style, label)
            style["markersize"] = 0.6 * size if style["marker"] == "o" else size
            axes.plot(*zip(*cells, strict=True), **style)
    if best and best in panel.rows:
        corner = across.rank_of(best) - 0.5, up.rank_of(best) - 0.5
        for colour, width in (("white", 2.2), ("black", 1)):  # A frame hides no other mark.
            frame = Rectangle(corner, 1, 1, fill=False, ec=colour, lw=width, zorder=3)
            axes.add_patch(frame).set_clip_on(False)
        sheet.name(_BEST_STYLE, "Best point")
    _set_ticks(sheet, axes, across, across.ranks)
    codes = up.codes[:: -(-len(up.codes) // 12)]
    sheet.categories(axes.yaxis, [up.ranks[code] for code in codes], [*map(up.tick, codes)])
    axes.set(xlabel=across.label, ylabel=up.label)


def _marks_of(row: ResultRow, quantity: Quantity) -> Sequence[str]:
    interval, loss = row.get(quantity), row.get(LOSS)
    applies = (
        quantity.is_rate and is_bound(interval),
        quantity is BER and loss and 0 < loss.value < 1,
        loss and loss.value == 1 and not interval,
        not row.samples,
    )
    return [label for label, holds in zip(_MARKS, applies, strict=True) if holds]


def _draw_border(axes: Axes, under: NDArray[np.float64]) -> None:
    """Along each edge between a cell that is under the limit and one that is not."""
    upright = np.argwhere(np.abs(np.diff(under, axis=1)) == 1)
    level = np.argwhere(np.abs(np.diff(under, axis=0)) == 1)
    edges = [[(x + 0.5, y - 0.5), (x + 0.5, y + 0.5)] for y, x in upright]
    edges += [[(x - 0.5, y + 0.5), (x + 0.5, y + 0.5)] for y, x in level]
    halo: Style = {"color": "white", "linewidth": 2.4}
    for style in (halo, _BORDER_STYLE):
        axes.add_collection(LineCollection(edges, capstyle="projecting", **style), autolim=False)
