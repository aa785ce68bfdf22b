"""The paper's panels as PNG, PDF and CSV."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from drivers.files.atomic import replacing
from drivers.files.csv.table import write_csv
from testbed.jobs.paper import BOUND, PANELS, PERFECT, OperatingPoint, Panel, Row
from testbed.report.names import modulation_name, name_and_unit
from testbed.report.style import (
    ESTIMATOR_STYLES,
    OTHER_STYLES,
    SCREEN_DPI,
    Style,
    StyledFigure,
    bound_style,
    settings_for,
    styled,
)

_STYLES: dict[str, Style] = {
    **ESTIMATOR_STYLES,
    BOUND: {"label": "BCRLB", "color": "black", "linestyle": "--"},
    PERFECT: {"label": "Perfect CSI", "color": "black", "linestyle": "--"},
}
_LETTERS_AN_INCH = 17  # Of the legend's font.
_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "n_pilots": "Pilot columns K2",
    "nmse_gains_db": "NMSE of the gains (dB)",
    "nmse_matrix_db": "NMSE of the matrix (dB)",
    "ser": "Symbol error rate",
}


def save_panel(name: str, rows: Sequence[Row], folder: Path) -> list[Path]:
    """Write ``NAME.csv``, ``NAME.png`` and ``NAME.pdf``, and return their paths."""
    paths = [folder / f"{name}.{ending}" for ending in ("csv", "png", "pdf")]
    write_csv(paths[0], [row.to_dict() for row in rows])
    figure = draw_panel(name, rows)
    for path in paths[1:]:
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=SCREEN_DPI)
    return paths


def draw_panel(name: str, rows: Sequence[Row]) -> Figure:
    with styled(settings := settings_for(None)):
        return _panel(name, rows, settings)


def _panel(name: str, rows: Sequence[Row], settings: Style) -> Figure:
    panel = PANELS[name]
    metrics = ["ser"] if panel.shows == "ser" else ["nmse_gains_db", "nmse_matrix_db"]
    rows = [row for row in rows if getattr(row, metrics[0])]
    styles = _styles(rows)
    families = list(dict.fromkeys(_family(panel, row.point) for row in rows))
    shape = (1, len(families)) if len(metrics) == 1 else (len(families), len(metrics))
    figure = StyledFigure(settings, (max(shape[1], 1.5), shape[0] + 0.35))
    all_axes = iter(figure.subplots(*shape, squeeze=False, sharey=panel.shows == "ser").flat)
    for family in families:
        for metric in metrics:
            axes = next(all_axes)
            members = [row for row in rows if _family(panel, row.point) == family]
            for place, (estimator, style) in enumerate(styles.items()):
                curve = [row for row in members if row.estimator == estimator]
                _draw_curve(axes, curve, (panel.x, metric), style, place / len(styles) - 0.4)
            axes.set(title=family, xlabel=_AXIS_LABELS[panel.x], ylabel=_AXIS_LABELS[metric])
            axes.set_xticks(sorted({getattr(row.point, panel.x) for row in members}))
    if panel.shows == "ser":  # A few clustered errors give a band whose lower end is off the scale.
        least = min(row.ser.value or row.ser.high or 1 for row in rows if row.ser)
        figure.axes[0].set_ylim(least / 4, 1)

    handles = [Line2D([], [], **style) for style in styles.values()]
    if any(row.ser and not row.ser.value for row in rows) and panel.shows == "ser":
        handles.append(Line2D([], [], label="No errors: upper bound", **bound_style("black")))
    widest = max(len(str(handle.get_label())) for handle in handles)
    n_columns = max(int(figure.get_figwidth() * _LETTERS_AN_INCH / (widest + 7)), 1)
    legend = figure.legend(
        handles=handles, loc="outside lower center", ncols=n_columns, frameon=False
    )
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=str(handle.get_label()).strip(), parse_math=False)
    figure.suptitle(_title(name, panel, rows[0]), fontsize="medium")
    return figure


def _draw_curve(
    axes: Axes, rows: list[Row], keys: tuple[str, str], style: Style, dodge: float
) -> None:
    """Bounds are all equal, so ``dodge`` sets each estimator's a little aside."""
    x_key, metric = keys
    points = [(getattr(row.point, x_key), getattr(row, metric)) for row in rows]
    if metric == "ser":
        axes.set_yscale("log")
        bounds = [(x + 3 * dodge, interval.high) for x, interval in points if not interval.value]
        if bounds:
            axes.plot(*zip(*bounds, strict=True), **bound_style(style["color"]))
        points = [(x, interval) for x, interval in points if interval.value]
    axes.plot([x for x, _ in points], [i.value for _, i in points], **style)
    ends = [(x, i.low, i.high) for x, i in points if i.low is not None]
    if ends:
        xs, lows, highs = zip(*ends, strict=True)
        axes.fill_between(xs, lows, highs, color=style["color"], alpha=0.12, linewidth=0)


def _styles(rows: Sequence[Row]) -> dict[str, Style]:
    spare = cycle(OTHER_STYLES)
    styles = {}
    for name in dict.fromkeys(row.estimator for row in rows):
        if name in _STYLES:
            styles[name] = _STYLES[name]
        else:  # The space keeps a name that starts with _ in the legend.
            colour, marker = next(spare)
            styles[name] = {"label": f" {name}", "color": colour, "marker": marker}
    return styles


def _family(panel: Panel, point: OperatingPoint) -> str:
    titles = {"snr_db": f"SNR {point.snr_db:g} dB", "modulation": modulation_name(point.modulation)}
    return titles.get(panel.family or "", "")


def _title(name: str, panel: Panel, row: Row) -> str:
    """It names every setting that differs from the paper's, so that a figure can stand alone."""
    own = {"crosstalk", *panel.grid[0]}
    changed = row.point.model_dump(exclude_defaults=True, exclude=own)
    settings = "".join(
        f", {name_and_unit(key)[0]}: {'custom' if isinstance(value, tuple | list) else value}"
        for key, value in changed.items()
    )
    return (
        f"Fig. {name}: {panel.title}, crosstalk {row.point.crosstalk:g}{settings}\n"
        f"{row.trials} frames a point, with 95% confidence bands"
    )
