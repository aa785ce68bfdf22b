"""The one way from a drawing to a figure, its CSV, its style and the user's words and curves.

A ``Chart`` draws on a ``Sheet``, which notes each curve's numbers and legend entry. The sheet then
adds what the user gave, so a drawing knows nothing of that.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter
from numpy.typing import ArrayLike

from drivers.base.errors import InputError
from drivers.base.units import significant
from drivers.files.atomic import replacing
from drivers.files.csv.table import write_csv
from testbed.report.formatting import raised, typeset, wrapped
from testbed.report.look import Look
from testbed.report.own_curves import OwnCurve
from testbed.report.style import Style, StyledFigure, fonts_for, styled

Columns = Mapping[str, ArrayLike]

_COLUMN_IN, _LETTERS_ACROSS = 3.5, 56  # A column's width, and what fits in it.
_MOST_IN_A_LEGEND = 16
_FURTHER_DECADES = 1e3  # A theory's BER falls without end, and would squash what was measured.
_OWN_STYLES: list[Style] = [
    {"color": colour, "linestyle": dashes, "marker": marker, "markerfacecolor": "white", "mew": 0.8}
    for colour, dashes, marker in (
        ("black", "-.", "p"),
        ("0.45", "-", ">"),
        ("black", ":", "d"),
        ("0.45", "--", "*"),
    )
]
_MOST_OWN_MARKERS = 25  # More points are a line of theory.


@dataclass(frozen=True)
class Chart:
    """A figure that is not drawn yet.

    Attributes:
        name: Of its files, and for ``plot(what=)``.
        title, caption: For the page. A journal's figure holds neither.
    """

    name: str
    title: str
    draw: Callable[["Sheet"], None]
    caption: str = ""

    def answers_to(self, name: str) -> bool:
        """The panels ``ber-1`` and ``ber-2`` are also ``ber``."""
        return name in (self.name, re.sub(r"-\d+$", "", self.name))


@dataclass(frozen=True, eq=False)
class _Numbers:
    axes: Axes
    label: str
    x: ArrayLike
    y: ArrayLike
    more: Columns


@dataclass(eq=False)
class Sheet:
    """What a chart draws on: a figure of its own, or ``host`` in another.

    Attributes:
        heading: What all curves share. It heads the legend.
        is_full: Its data leave no room for a legend.
        all_axes: The panes, without any colour bar.
    """

    chart: Chart
    look: Look
    figure: Figure
    host: Axes | None = None
    heading: str = ""
    is_full: bool = False
    all_axes: list[Axes] = field(default_factory=list)
    _is_laid_out: bool = False
    _numbers: list[_Numbers] = field(default_factory=list)
    _colour_bars: list[Axes] = field(default_factory=list)
    _entries: list[tuple[Artist, str]] = field(default_factory=list)
    _words: dict[Text, str] = field(default_factory=dict)
    _named: set[Axis] = field(default_factory=set)

    def panes(
        self, rows: int = 1, columns: int = 1, height: float = 1, width: float = 1, **options: Any
    ) -> list[Axes]:
        """``height`` and ``width`` are over those of a plain figure."""
        if self.host is None:
            self.figure.set_size_inches(self.figure.get_size_inches() * (width, height))
            grid = self.figure.subplots(rows, columns, squeeze=False, **options)
        elif rows * columns == 1:
            grid = np.array([self.host])
        elif place := self.host.get_subplotspec():
            self.host.set_visible(False)
            inner = place.subgridspec(
                rows, columns, height_ratios=options.pop("height_ratios", None)
            )
            grid = np.array(inner.subplots(**options))
        else:
            raise InputError(
                f"{self.chart.name} has several panes. Give an Axes of a subplot grid."
            )
        self.all_axes = list(grid.flat)
        return list(self.all_axes)

    def plot(self, axes: Axes, x: ArrayLike, y: ArrayLike, label: str = "", **style: Any) -> None:
        """A curve, with its rows in the CSV and its entry in the legend."""
        (line,) = axes.plot(x, y, **style)
        self.note(axes, x, y, label)
        self.name(line, label)

    def note(
        self, axes: Axes, x: ArrayLike, y: ArrayLike, label: str, more: Columns | None = None
    ) -> None:
        """Rows for the CSV. ``more`` holds further columns, where ``{}`` is the y axis's label."""
        self._numbers.append(_Numbers(axes, label, x, y, more or {}))

    def name(self, handle: Artist | Style, label: str) -> None:
        """An entry for the legend."""
        if label and label not in (known for _, known in self._entries):
            self._entries.append(
                (Line2D([], [], **handle) if isinstance(handle, dict) else handle, label)
            )

    def colour_bar(self, axes: Axes, cells: ScalarMappable, label: str, **options: Any) -> Colorbar:
        """The legend then goes below, since the colours fill the pane."""
        bar, self.is_full = self.figure.colorbar(cells, ax=axes, label=label, **options), True
        self._colour_bars.append(bar.ax)
        return bar

    def categories(self, axis: Axis, places: Sequence[float], names: Sequence[str]) -> None:
        """Words in place of an axis's numbers."""
        words = [self.look.worded(name) for name in names]
        room = _LETTERS_ACROSS * 4 // 5 // len(words) if axis is axis.axes.xaxis else 12
        is_crowded = max(len(word) for each in words for word in each.split() or [""]) > room
        slant: Style = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        is_slanted = is_crowded and axis is axis.axes.xaxis
        texts = [wrapped(each, 24 if is_slanted else room) for each in words]
        axis.set_ticks(places, [*map(typeset, texts)], **(slant if is_slanted else {}))
        for tick, text in zip(axis.get_major_ticks(), texts, strict=True):
            self._write(tick.label1, text)
        self._named.add(axis)

    def rows(self) -> list[dict[str, Any]]:
        """A row for each point, under the axes' labels. Panes that share points share rows."""
        tables: list[dict[str, list[Any]]] = []
        for each in self._numbers:
            x, y = (self._label_of(each.axes, name) for name in "xy")
            y += " (y)" * (y == x)
            own = {x: each.x, y: each.y} | {
                self.look.worded(k).replace("{}", y): v for k, v in each.more.items()
            }
            columns = {key: [*map(self._cell, np.ravel(v).tolist())] for key, v in own.items()}
            curve = self.look.worded(each.label or self.heading)
            columns = {"curve": [curve] * len(columns[x])} | columns
            shared = (t for t in tables if all(t.get(k) == columns[k] for k in ("curve", x)))
            if (table := next((t for t in shared if y not in t), None)) is None:
                tables.append(table := {})
            table |= columns
        blank = dict.fromkeys(key for table in tables for key in table)
        return [
            blank | dict(zip(table, cells, strict=True))
            for table in tables
            for cells in zip(*table.values(), strict=True)
        ]

    def _cell(self, value: Any) -> Any:
        if isinstance(value, float):
            return significant(value, 7) if np.isfinite(value) else None
        return self.look.worded(value) if isinstance(value, str) else value

    def _label_of(self, axes: Axes, name: str) -> str:
        """A pane that shares an axis may leave its label to another."""
        labels = (getattr(each, f"{name}axis").label for each in (axes, *self.all_axes))
        words = next(filter(None, map(self._words.get, labels)), name)
        return " ".join(words.split())

    def fill(self) -> "Sheet":
        self.chart.draw(self)
        if not self.all_axes:
            if axes := self.host:
                axes.text(0.5, 0.5, "no frame", ha="center", color="grey", transform=axes.transAxes)
                axes.set_axis_off()
            return self
        own = [
            c for name, cs in self.look.curves.items() if self.chart.answers_to(name) for c in cs
        ]
        for rank, curve in enumerate(own):
            self._join(curve, _OWN_STYLES[rank % len(_OWN_STYLES)])
        self._word_axes()
        if (title := self.look.part(self.chart, "title")) and self.host:
            self._write(self.all_axes[0].title, title)
        elif title:
            self._write(self.figure.suptitle(""), wrapped(title, _LETTERS_ACROSS))
        self._add_legend()
        return self

    def _join(self, curve: OwnCurve, style: Style) -> None:
        axes = self.all_axes[0]
        if self._named & {axes.xaxis, axes.yaxis}:
            raise InputError(
                f"{curve.path} cannot join {self.chart.name}, whose axis holds cells or names and "
                "not numbers. Choose another figure, or give --x or --kind curves."
            )
        labels = [
            next(filter(None, (a.get_xlabel() for a in self.all_axes)), ""),
            axes.get_ylabel(),
        ]
        x, y = curve.in_units_of(*labels)
        y = np.where(y > 0, y, np.nan) if axes.get_yscale() == "log" else y
        marker = style["marker"] if len(x) <= _MOST_OWN_MARKERS else ""
        self.plot(axes, x, y, curve.label, **style | {"marker": marker})
        for axis, values, limit in ((axes.xaxis, x, axes.set_xlim), (axes.yaxis, y, axes.set_ylim)):
            low, high = axis.get_view_interval()
            if axis.get_scale() == "log":
                shown, room = values[values > low / _FURTHER_DECADES], (high / low) ** 0.04
                limit(shown.min(initial=low * room) / room, shown.max(initial=high / room) * room)
            else:
                room = 0.04 * (high - low)
                limit(min(low, values.min() - room), max(high, values.max() + room))

    def _word_axes(self) -> None:
        first = self.all_axes[0]
        for axes in (*self.all_axes, *self._colour_bars):
            texts = {"x": axes.xaxis.label, "y": axes.yaxis.label, "": axes.title}
            for part, text in texts.items():
                is_meant = axes is first if part == "y" else part and axes in self.all_axes
                if old := text.get_text():
                    new = self.look.part(self.chart, part) if is_meant else None
                    words = self.look.worded(old) if new is None else new
                    self._write(text, wrapped(words, 40 if part == "y" else _LETTERS_ACROSS - 6))
            for axis in (axes.xaxis, axes.yaxis):
                if type(axis.get_major_formatter()) is ScalarFormatter:
                    axis.set_major_formatter(_PowerOfTenFormatter())

    def _write(self, text: Text, words: str) -> None:
        """Users' text stays text: only a plain power of ten is handed to mathtext."""
        families, missing = fonts_for(words, text.get_fontfamily())
        self.look.missing_letters |= missing
        self._words[text] = words
        text.set(text=typeset(words), parse_math=typeset(words) != words, usetex=False)
        text.set_fontfamily(families)

    def _add_legend(self) -> None:
        """Inside where it hides nothing, and otherwise below. The figure grows to hold it there."""
        curves = {each.label for each in self._numbers}  # They go before limits and marks.
        ordered = sorted(self._entries, key=lambda entry: entry[1] not in curves)
        entries = [(handle, self.look.worded(label)) for handle, label in ordered]
        entries = [entry for entry in entries if entry[1] and len(entries) <= _MOST_IN_A_LEGEND]
        heading, axes = self.look.worded(self.heading), self.all_axes[0]

        def legend_of(parent: Axes | Figure, **options: Any) -> Legend:
            legend = parent.legend([h for h, _ in entries], ["-"] * len(entries), **options)
            for text, (_, words) in zip(legend.get_texts(), entries, strict=True):
                self._write(text, wrapped(words, _LETTERS_ACROSS - 6))
            legend.set_title("-" * bool(heading))
            letters = round(_LETTERS_ACROSS * max(self.figure.get_figwidth() / _COLUMN_IN, 1))
            self._write(legend.get_title(), wrapped(heading, letters))
            return legend

        if self.host:
            heading *= heading not in self.figure.get_suptitle()
            if entries and not (self.is_full and self.all_axes[1:]):
                legend_of(axes, fontsize="small", title_fontsize="small")
            return
        if not (entries or heading):
            return
        if not self.is_full:
            self._lay_out()
            legend = legend_of(axes, loc="best")
            legend.set_in_layout(False)
            if _place_if_clear(legend, axes):
                return
            legend.remove()
            self._is_laid_out = False
        most_columns = min(len(entries), int(1.2 * self.figure.get_figwidth())) or 1
        for n_columns in range(most_columns, 0, -1):
            legend = legend_of(
                self.figure, loc="outside lower center", ncols=n_columns, frameon=False, borderpad=0
            )
            size = legend.get_window_extent()
            if size.width <= 0.96 * self.figure.bbox.width or n_columns == 1:
                break
            legend.remove()
        self.figure.set_figheight(
            self.figure.get_figheight() + size.height / self.figure.dpi + 0.08
        )

    def _lay_out(self) -> None:
        if not self._is_laid_out and (engine := self.figure.get_layout_engine()):
            engine.execute(self.figure)
        self._is_laid_out = True

    def freeze(self) -> None:
        """Each saving would lay the figure out again, which takes as long as drawing it."""
        with styled(self.look.settings):
            self._lay_out()
            self.figure.set_layout_engine(None)


def _place_if_clear(legend: Legend, axes: Axes) -> bool:
    box = legend.get_window_extent()
    paths = (line.get_transform().transform_path(line.get_path()) for line in axes.lines)
    room = box.padded(2 * axes.figure.dpi / 72)  # For a marker.
    is_clear = not any(
        path.intersects_bbox(room, filled=False) or room.count_contains(path.vertices)
        for path in paths
    )
    legend.set_loc(tuple(axes.transAxes.inverted().transform(box.p0)))
    return is_clear and axes.bbox.count_contains(box.corners()) == 4 and not axes.patches


class _PowerOfTenFormatter(ScalarFormatter):
    """A common factor as in print, where Matplotlib writes 1e8."""

    def get_offset(self) -> str:
        def power(match: re.Match[str]) -> str:
            return f"\N{MULTIPLICATION SIGN}10{raised(int(match[2]))}"

        plain = super().get_offset().replace("\N{MINUS SIGN}", "-")
        return typeset(re.sub(r"(^1)?e([-+]?\d+)", power, plain))


def drawn(chart: Chart, look: Look, host: Axes | None = None) -> Sheet:
    """On a figure of its own, or on the user's Axes in the user's own style."""
    if host:
        return Sheet(chart, look, host.figure.figure, host).fill()  # Of a subfigure too.
    with styled(look.settings):
        return Sheet(chart, look, StyledFigure(look.settings)).fill()


def poster(charts: Sequence[Chart], look: Look, title: str, n_rows: int = 1) -> list[Sheet]:
    """Several charts with their titles on one figure, for a screen."""
    n_columns, sheets = -(-len(charts) // n_rows), []
    with styled(look.settings):
        figure = StyledFigure(look.settings, (n_columns, 1.15 * n_rows + 0.1))
        figure.suptitle(look.worded(title), parse_math=False)
        for number, chart in enumerate(charts, 1):
            sheets.append(drawn(chart, look, figure.add_subplot(n_rows, n_columns, number)))
            for axes in sheets[-1].all_axes[:1]:
                axes.set_title(axes.get_title() or look.worded(chart.title), parse_math=False)
    return sheets


def save(sheets: Sequence[Sheet], path: Path, dpi: int | None = None) -> None:
    """One figure as the name's ending says: a picture, or its numbers."""
    if path.suffix.lower() != ".csv":
        with replacing(path) as scratch:
            sheets[0].figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=dpi)
    elif rows := [row for sheet in sheets for row in sheet.rows()]:
        blank = dict.fromkeys(key for row in rows for key in row)
        write_csv(path, [blank | row for row in rows])
    else:
        raise InputError(f"The figure is empty, so there is nothing to write to {path}.")
