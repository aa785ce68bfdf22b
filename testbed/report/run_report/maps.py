"""A quantity over two axes, as a heat map. Each cell is one setting, and nothing is smoothed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from testbed.report.looks import Style, bound_look
from testbed.report.run_report.axis import Axis
from testbed.report.run_report.curves import FEC_LOOK, set_ticks
from testbed.report.run_report.layout import Panel
from testbed.report.run_report.pictures import add_legend, label_decades, new_figure
from testbed.report.run_report.quantities import (
    BER,
    FEC_LABEL,
    FEC_LIMIT,
    LOSS,
    Quantity,
    is_bound,
    is_under_limit,
)
from testbed.report.run_report.table import Row
from testbed.report.run_report.words import shortened

_MARKS: dict[str, Style] = {
    "No errors: upper bound": bound_look("black"),
    "Some frames lost": {"marker": "o", "color": "black", "markerfacecolor": "white"},
    "No frame found": {"marker": "o", "color": "black"},
    "Point failed": {"marker": "x", "color": "black"},
}
_BEST_LOOK: Style = {"marker": "s", "color": "black", "mfc": "none", "markersize": 6, "ls": ""}
_BORDER_LOOK: Style = {**FEC_LOOK, "linestyle": "-", "linewidth": 1.4}


def draw_map(
    quantity: Quantity,
    panel: Panel,
    across: Axis,
    up: Axis,
    span: tuple[float, float],
    best: Row | None,
) -> Figure:
    figure = new_figure(2.8, panel.title)
    axes = figure.subplots()
    shape = len(up.codes), len(across.codes)
    values, under = np.full(shape, np.nan), np.full(shape, np.nan)
    marked: dict[str, list[tuple[int, int]]] = {label: [] for label in _MARKS}
    for row in panel.rows:
        y, x = up.ranks[row.codes[up.key]], across.ranks[row.codes[across.key]]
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
    bar = figure.colorbar(mesh, label=quantity.label)
    handles: list[Artist] = []
    if quantity.is_rate:
        label_decades(bar.ax.yaxis)
    if quantity.fec:
        bar.ax.axhline(FEC_LIMIT, **_BORDER_LOOK)
        _draw_border(axes, under)
        handles.append(Line2D([], [], label=FEC_LABEL, **_BORDER_LOOK))
    size = min(5, 90 / max(shape))
    for label, cells in marked.items():
        if cells:
            look: Style = {**_MARKS[label], "ls": "", "markeredgewidth": 0.5, "markersize": 5}
            handles.append(Line2D([], [], label=label, **look))
            look["markersize"] = 0.6 * size if look["marker"] == "o" else size
            axes.plot(*zip(*cells, strict=True), **look)
    if best and best in panel.rows:
        corner = across.ranks[best.codes[across.key]] - 0.5, up.ranks[best.codes[up.key]] - 0.5
        for colour, width in (("white", 2.2), ("black", 1)):  # A frame hides no other mark.
            frame = Rectangle(corner, 1, 1, fill=False, ec=colour, lw=width, zorder=3)
            axes.add_patch(frame).set_clip_on(False)
        handles.append(Line2D([], [], label="Best point", **_BEST_LOOK))
    set_ticks(axes, across, dict(across.ranks))
    codes = up.codes[:: -(-len(up.codes) // 12)]
    axes.set_yticks([up.ranks[c] for c in codes], [shortened(up.tick(c), 12) for c in codes])
    axes.set(xlabel=shortened(across.label, 36), ylabel=shortened(up.label, 36))
    add_legend(figure, handles)
    return figure


def _marks_of(row: Row, quantity: Quantity) -> Sequence[str]:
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
    for look in (halo, _BORDER_LOOK):
        axes.add_collection(LineCollection(edges, capstyle="projecting", **look), autolim=False)
