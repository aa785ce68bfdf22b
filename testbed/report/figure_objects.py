"""Finds the chart that ``plot`` is asked for, among those of its source."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibration.record import Calibration
from drivers.base.errors import InputError
from testbed.bench.model import Bench
from testbed.jobs.channel import ChannelSurvey
from testbed.jobs.events import warn
from testbed.link.pair import SCORES
from testbed.link.result import Result
from testbed.report.calibration import calibration_charts, calibration_poster
from testbed.report.channel import channel_charts, channel_poster
from testbed.report.chart import Chart, drawn, poster, save
from testbed.report.details import chosen_rows, detail_charts, papr_chart, point_charts
from testbed.report.layout import PlotLayout, choose_layout
from testbed.report.link_charts import LinkData, link_charts
from testbed.report.look import Look
from testbed.report.names import link_and_size
from testbed.report.overview import against_the_usual, facet_chart, overview, paper_views
from testbed.report.paper_figures import saved_panel
from testbed.report.style import SCREEN_DPI, UserStyle
from testbed.report.table import ResultTable
from testbed.report.write import bench_charts, table_for
from testbed.store.reader import StoredPoint, StoredRun

_log = logging.getLogger(__name__)

_OVERVIEW = ("constellation", "channel", "spectrum")


def figure_of(
    source: Any,
    path: Path | None,
    what: str | None,
    x: str | None,
    kind: str | None,
    ax: Axes | None,
    style: "UserStyle | Sequence[UserStyle] | None",
    labels: Mapping[str, str] | None,
    curves: Any,
) -> Figure:
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")
    if ax and style:
        raise InputError("Your own Axes keep their style. Make them in plt.style.context(...).")
    runs = source if isinstance(source, list | tuple) else [source]
    are_runs = bool(runs) and all(isinstance(run, StoredRun) for run in runs)
    is_file = isinstance(source, str | os.PathLike)
    what = what or ("ber" if are_runs else Path(source).stem if is_file else None)
    source = ChannelSurvey(source) if isinstance(source, Bench) else source
    look = Look(style, labels, {what or "": curves})
    if are_runs:
        charts = {what: _run_chart(table_for(runs, x, look), what or "", x, kind)}
    elif x or kind:
        raise InputError("x and kind are for a stored run's curves. Leave them out.")
    elif is_file:
        charts = {what: saved_panel(Path(source), what or "")}
    else:
        charts = {**_charts_of(source)}
    if what in charts:
        sheets = [drawn(replace(charts[what], name=what or ""), look, ax)]
    elif what or ax or curves:
        raise InputError(f"Give what= as one of {', '.join(map(str, charts))}, not {what!r}.")
    elif isinstance(source, Calibration):
        sheets = calibration_poster(source, look)
    elif isinstance(source, ChannelSurvey):
        sheets = channel_poster(source, look)
    else:
        sheets = poster([charts[name] for name in _OVERVIEW], look, _title(source))
    if not sheets[0].figure.axes:
        if not isinstance(source, Result) or what not in _OVERVIEW:
            raise InputError(f"There is nothing to draw for {what}: no frame or capture shows it.")
        sheets = poster([charts[what]], look, "")
    warn(look.warnings())
    if path:
        save(sheets, path, None if what else SCREEN_DPI)
    return sheets[0].figure


def _charts_of(source: Any) -> Mapping[Any, Chart]:
    if isinstance(source, Calibration):
        return calibration_charts(source)
    if isinstance(source, ChannelSurvey):
        return channel_charts(source)
    if isinstance(source, StoredPoint) and SCORES not in (source.result or {}):
        return point_charts(source)
    if not isinstance(source, Result):
        raise InputError(
            "plot takes a Result, a StoredRun or several, a StoredPoint of frames, a "
            f"Calibration, a Bench or a CSV of `paper`, not this {type(source).__name__}."
        )
    traces = source._traces
    return link_charts(
        LinkData(
            bench=traces.bench,
            curves=traces.curves,
            symbols=lambda: traces.symbols,
            gains=lambda: traces.gains,
            delay_doppler=_refuse_map,
        )
    )


def _refuse_map() -> NoReturn:
    raise InputError(
        "A delay-Doppler map needs a stored capture. Give run out=DIR, and plot open_run(DIR)."
    )


def _title(source: Result | StoredPoint) -> str:
    frame = (source._traces.bench if isinstance(source, Result) else source.bench()).frame
    got = source.to_dict() if isinstance(source, Result) else source.result or {}
    link = link_and_size(frame) + ", emulated channel" * bool(got.get("emulated"))
    if not (found := got.get("frames_found")):
        return f"{link}: no frame found"
    if got["bit_errors"] is None:
        return f"{link}: {got['frames_failed']} of {found} frames failed their CRC"
    return (
        f"{link}: {found} of {got['frames_sent']} frames, "
        f"{got['bit_errors']:,} errors in {got['bits']:,} bits, SNR {got['snr_db']:.1f} dB"
    )


def _run_chart(table: ResultTable, what: str, x: str | None, kind: str | None) -> Chart:
    """A key of the results gives the best point's panel. Any other name is a report's figure."""
    layout, numbers = choose_layout(table, x, kind), table.numbers()
    played = [each.key for each in table.played[: what == "ber"]]  # It stands in for the default.
    keys = [f"{SCORES}.{what}", what, *played]
    key = next((key for key in keys if key in numbers or table.reading(key)), None)
    if layout and key:
        if layout.n_panels > 1:
            _log.warning(
                "This is the best point's panel, of %d. See write_report.", layout.n_panels
            )
        return facet_chart(table, layout, layout.home, table.quantity(key))
    names = []
    for chart in _report_charts(table, layout):
        if what in (chart.name, chart.name.removeprefix("best-")):
            return chart
        names.append(chart.name)
    known: Sequence[str] = [*dict.fromkeys([*names, *(numbers if layout else ())])]
    raise InputError(
        f"No point of {', '.join(table.runs)} has a figure for {what!r}. "
        f"Give what= as one of: {', '.join(known) or 'nothing, as all failed'}."
    )


def _report_charts(table: ResultTable, layout: PlotLayout | None) -> Iterator[Chart]:
    for charts in overview(table, layout):
        yield from charts
    yield from against_the_usual(table)
    yield from papr_chart(table)
    yield from paper_views(table)
    for role, row in chosen_rows(table).items():
        yield from detail_charts(role, row, every=True)
    yield from bench_charts(table, None)
