"""The paper's panels, drawn from the rows of their CSV files."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import cycle, product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from drivers.base.errors import InputError
from drivers.base.plugins import short_name
from drivers.files.arrays import check_version
from drivers.files.csv.table import write_csv
from drivers.files.source import read_text
from testbed.jobs.paper.job import Row
from testbed.jobs.paper.setups import PANELS, OperatingPoint, Panel
from testbed.jobs.paper.trial import BOUND, PERFECT
from testbed.report.chart import Chart, Sheet, drawn, save
from testbed.report.formatting import counted, number_text
from testbed.report.look import Look
from testbed.report.names import KEY_NAMES, modulation_name, name_and_unit, scheme_name
from testbed.report.style import (
    ESTIMATOR_STYLES,
    OTHER_STYLES,
    SCREEN_DPI,
    Style,
    as_decades,
    bound_style,
    curve_style,
    has_own_colours,
)
from testbed.report.sweep_plots import BOUND_LABEL, INTERVAL_COLUMNS

_Rows = Sequence[Mapping[str, Any]]  # As ``Row.to_dict`` gives each.

_REFERENCES = {BOUND: "BCRLB", PERFECT: "Perfect CSI"}
_LABELS = {
    "snr_db": "SNR (dB)",
    "n_pilots": KEY_NAMES["frame.n_pilots"],
    "nmse_gains_db": "NMSE of the gains (dB)",
    "nmse_matrix_db": "NMSE of the matrix (dB)",
    "ser": "SER",
}
_BENCH_KEYS = {  # A heading names each of these settings as a report does.
    "n_pilots": "frame.n_pilots",
    "doppler_points": "receiver.doppler_points",
    "max_iterations": "receiver.max_iterations",
    "tx_window": "frame.tx_window",
    "rx_window": "frame.rx_window",
    "bias_db": "waveform.bias_db",
}
_METRICS = {"ser": ["ser"], "nmse": ["nmse_gains_db", "nmse_matrix_db"]}
_ENDS = ("", "_low", "_high")
_MOST_BYTES = 1 << 24
PANEL_FORMAT = 1
_FORMAT_MARK = "vlc-testbed-paper-"  # With the format, it heads a last, empty column.


def save_panel(name: str, rows: Sequence[Row], folder: Path, look: Look) -> list[Path]:
    """Write ``NAME.csv``, ``NAME.png`` and ``NAME.pdf``, and return their paths."""
    paths = [folder / f"{name}.{ending}" for ending in ("csv", "png", "pdf")]
    values = [row.to_dict() for row in rows]
    write_csv(paths[0], [row | {f"{_FORMAT_MARK}{PANEL_FORMAT}": None} for row in values])
    sheet = drawn(panel_chart(name, values), look)
    sheet.freeze()
    for path in paths[1:]:
        save([sheet], path, SCREEN_DPI)
    return paths


def saved_panel(path: Path, name: str) -> Chart:
    """From the CSV that ``save_panel`` wrote. One that names no format has the first."""
    if name not in PANELS:
        raise InputError(
            f"plot reads only the CSV of a panel of `paper`, and {name!r} is no panel. Give what= "
            f"as one of {', '.join(PANELS)}. For a run folder, give testbed.open_run(FOLDER)."
        )
    metrics = _METRICS[PANELS[name].shows]
    numbers = ["snr_db", "n_pilots", "crosstalk", *(m + end for m in metrics for end in _ENDS)]
    text = read_text(path, max_bytes=_MOST_BYTES)
    if mark := re.search(rf"{_FORMAT_MARK}(\d{{1,9}})", text.partition("\n")[0]):
        check_version(path, int(mark[1]), PANEL_FORMAT)
    try:
        rows = [
            {key: row[key] or None for key in ("estimator", "trials", *OperatingPoint.model_fields)}
            | {key: float(row[key]) if row[key] else None for key in numbers}
            for row in csv.DictReader(io.StringIO(text))
        ]
        return panel_chart(name, rows)
    except (KeyError, IndexError, TypeError, ValueError, csv.Error) as error:
        raise InputError(f"{path} is not as `paper` wrote it. Run that again.") from error


def panel_chart(name: str, rows: _Rows) -> Chart:
    panel = PANELS[name]
    rows = [row for row in rows if row[_METRICS[panel.shows][0]] is not None]
    heading = _heading(panel, rows[0])
    return Chart(name, heading, partial(_draw, panel=panel, rows=rows, heading=heading))


def _draw(sheet: Sheet, panel: Panel, rows: _Rows, heading: str) -> None:
    metrics, styles = _METRICS[panel.shows], _styles(rows)
    families = list(dict.fromkeys(_family(panel, row) for row in rows))
    n_rows, n_columns = (len(families), len(metrics)) if metrics[1:] else (1, len(families))
    panes = sheet.panes(n_rows, n_columns, n_rows, min(n_columns, 2), sharey=not metrics[1:])
    sheet.heading, sheet.is_full = heading, True
    for axes, (family, metric) in zip(panes, product(families, metrics), strict=True):
        members = [row for row in rows if _family(panel, row) == family]
        for rank, (estimator, style) in enumerate(styles.items()):
            own = [row for row in members if row["estimator"] == estimator]
            x = np.array([row[panel.x] for row in own], float)
            y, low, high = (np.array([row[metric + end] for row in own], float) for end in _ENDS)
            label = ", ".join(filter(None, [style["label"], family]))
            sheet.note(axes, x, y, label, dict(zip(INTERVAL_COLUMNS, (low, high), strict=True)))
            sheet.name(style, style["label"])
            if metric == "ser" and not y.all():  # Bounds are all equal, so each stands aside.
                aside = 3 * (rank / len(styles) - 0.4)
                axes.plot(x[y == 0] + aside, high[y == 0], **bound_style(style["color"]))
                sheet.name(bound_style("black"), BOUND_LABEL)
                x, y, low, high = (each[y > 0] for each in (x, y, low, high))
            axes.plot(x, y, **style)
            axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
        axes.set(
            title=family, xlabel=_LABELS[panel.x], xticks=sorted({r[panel.x] for r in members})
        )
        axes.set_ylabel(_LABELS[metric] * (metric != "ser" or axes is panes[0]))
    if panel.shows == "ser":
        _scale_rates(panes[0], rows)


def _scale_rates(axes: Axes, rows: _Rows) -> None:
    """A few clustered errors give a band whose lower end is off the scale."""
    axes.set_ylim(min(row["ser"] or row["ser_high"] or 1 for row in rows) / 4, 1)
    axes.set_yscale("log")
    as_decades(axes.yaxis)


def _styles(rows: _Rows) -> dict[str, Style]:
    spare, styles = cycle(OTHER_STYLES), {}
    names = list(dict.fromkeys(row["estimator"] for row in rows))
    shorts = [*map(short_name, names)]
    for rank, (name, short) in enumerate(zip(names, shorts, strict=True)):
        if name in _REFERENCES:
            styles[name] = {"label": _REFERENCES[name], "color": "black", "linestyle": "--"}
            continue
        label = short if shorts.count(short) == 1 else name
        own = ESTIMATOR_STYLES.get(name) or {"label": label, **next(spare)}
        styles[name] = curve_style(rank) | (own if has_own_colours() else {"label": own["label"]})
    return styles


def _family(panel: Panel, row: Mapping[str, Any]) -> str:
    titles = {
        "snr_db": f"SNR {row['snr_db']:g} dB",
        "modulation": modulation_name(row["modulation"]),
    }
    return titles.get(panel.family or "", "")


def _heading(panel: Panel, row: Mapping[str, Any]) -> str:
    """It names every setting that differs from the paper's, so that a figure can stand alone."""
    usual = OperatingPoint.parse(panel.grid[0]).resolved()
    modulation = "" if panel.family == "modulation" else f"{modulation_name(row['modulation'])} "
    crosstalk = f"crosstalk {number_text(row['crosstalk'])}"
    parts = [panel.title, modulation + scheme_name("otfs"), crosstalk]
    if str(row["fractional"]) != str(usual["fractional"]):
        parts.insert(1, "fractional Doppler")
    for key, bench_key in _BENCH_KEYS.items():
        text, own = (str(each[key]).removesuffix(".0") for each in (row, usual))
        if key not in panel.grid[0] and text != own:
            name, unit = name_and_unit(bench_key)
            parts.append(f"{name}: {'custom' if ',' in text else text} {unit}".strip())
    return ", ".join([*parts, f"{counted(int(row['trials']), 'frame')} a point", "95% bands"])
