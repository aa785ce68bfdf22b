"""From run folders to the report's page and figures. The template escapes all text."""

import base64
import io
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from calibration.record import Calibration
from drivers.base.errors import InputError
from drivers.files.csv.table import csv_bytes
from testbed.jobs.events import warn
from testbed.report.calibration import calibration_charts
from testbed.report.chart import Chart, drawn
from testbed.report.comparison import HEADS, SchemeComparison
from testbed.report.details import chosen_rows, detail_charts, papr_chart
from testbed.report.findings import answer, crossings, point_summary
from testbed.report.formatting import counted, error_rate_text, listed, printable
from testbed.report.layout import PlotLayout, choose_layout
from testbed.report.look import Look
from testbed.report.overview import against_the_usual, overview, paper_views
from testbed.report.provenance import differences, provenance_of
from testbed.report.quantities import BER, LOSS, total
from testbed.report.run_warnings import RunWarnings
from testbed.report.sealed_files import BLANK_SEAL, FIGURES, PAGE, check_place, write_files
from testbed.report.style import FONT, UserStyle
from testbed.report.sweep_axis import REPLAY, RUN, code_of
from testbed.report.table import RATE, ResultRow, ResultTable, build_table
from testbed.store.reader import StoredRun, open_run
from testbed.store.snapshots import versions

Folder = str | os.PathLike[str]


_PAGE_DPI = 250
# A browser lacks Matplotlib's font, and these have its widths.
_LIKE_FONT = "'Times New Roman', Times, 'Liberation Serif', 'Nimbus Roman', FreeSerif"


@dataclass(frozen=True, kw_only=True)
class ReportFiles:
    """The files that a report wrote, and what the command prints of it."""

    page: Path
    figures: list[Path]
    tables: list[Path]
    summary: list[str]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Picture:
    """A finished figure: SVG for the page, PDF for a paper, and its numbers."""

    chart: Chart
    svg_base64: str
    pdf: bytes
    csv: bytes


def write_report(
    folder: Folder,
    *more: Folder,
    x: str | None = None,
    kind: str | None = None,
    out: Folder | None = None,
    style: "UserStyle | Sequence[UserStyle] | None" = None,
    labels: Mapping[str, str] | None = None,
    curves: Mapping[str, Folder | Sequence[Folder]] | None = None,
    calibration: Folder | None = None,
) -> Path:
    """Write ``report.html`` and each figure's PDF and CSV in ``figures``. Returns the page's path.

    Args:
        more: Further run folders, which are overlaid.
        x: A varied key, or a key of the results, for the x axis.
        kind: ``"curves"`` or ``"map"``. Without it, the varied keys decide.
        out: Where to write, in place of the first folder.
        style: A Matplotlib style: its name, its file or its settings; or a list of those.
        labels: Your words for words in the figures, for a varied key, for a folder, or for one
            figure's ``x``, ``y`` or ``title``, as in ``{"ber.y": "Bit error ratio"}``.
        curves: CSV files of your own, by the name of the figure that each joins.
        calibration: A file from ``calibrate``, for the L-I curve. Without it, the bench's own.
    """
    if not isinstance(curves or {}, Mapping):
        raise InputError('Give each curve under its figure, as in curves={"ber": "theory.csv"}.')
    look = Look(style, labels, curves)
    written = make_report(
        [folder, *more], x=x, kind=kind, out=out, look=look, calibration=calibration
    )
    warn(look.warnings())
    return written.page


def make_report(
    folders: Sequence[Folder],
    *,
    x: str | None,
    kind: str | None,
    out: Folder | None,
    look: Look,
    calibration: Folder | None = None,
) -> ReportFiles:
    table = table_for([open_run(folder) for folder in folders], x, look)
    layout = choose_layout(table, x, kind)
    sections, gaps = _sections(table, layout, calibration)
    every = [chart for charts in sections.values() for chart in charts]
    for name in look.curves:
        if not any(chart.answers_to(name) for chart in every):
            names = ", ".join(chart.name for chart in every)
            raise InputError(
                f"No figure is called {name!r}, so no curve can join it. Choose from: {names}."
            )
    place = Path(folders[0] if out is None else out)
    check_place(place)
    pictures: dict[str, list[Picture]] = {section: [] for section in sections}
    for section, charts in sections.items():
        for chart in charts:
            try:
                pictures[section] += _picture(chart, look)
            except InputError as error:  # What is damaged is named, and the rest is drawn.
                if section not in gaps or any(map(chart.answers_to, look.curves)):
                    raise
                gaps[section].append(f"{chart.title} cannot be drawn. {error}")
    run_warnings, comparison = RunWarnings(table), SchemeComparison(table)
    warnings, summary = run_warnings.alerts(), answer(table) + comparison.summary()
    page = _page(
        table,
        layout,
        summary=summary,
        rivals=(HEADS, comparison.lines()),
        alerts=warnings,
        run_warnings=run_warnings,
        pictures=pictures,
        details=chosen_rows(table),
        gaps=gaps,
    )
    done = [picture for each in pictures.values() for picture in each]
    pdfs = {f"{picture.chart.name}.pdf": picture.pdf for picture in done}
    csvs = {f"{picture.chart.name}.csv": picture.csv for picture in done}
    write_files(place, page, pdfs | csvs)
    return ReportFiles(
        page=place / PAGE,
        figures=[place / FIGURES / name for name in pdfs],
        tables=[place / FIGURES / name for name in csvs],
        summary=summary,
        warnings=[*warnings, *look.warnings()],
    )


def table_for(runs: Sequence[StoredRun], x: str | None, look: Look) -> ResultTable:
    """It also tells ``look`` which words show each key and folder."""
    table = build_table(_by_name(runs), also=x)
    shown = {axis.key: axis.name for axis in table.axes}
    shown |= {each.key: each.name for each in table.quantities()}
    shown |= {each.key.partition(".")[2]: each.name for each in table.readings}
    shown = {key: table.quantity(key).name for key in look.labels if key in (RATE, x)} | shown
    for axis in (axis for axis in table.axes if axis.key == RUN):
        for name, run in table.runs.items():
            for old in [old for old in look.labels if old == name or Path(old) == run.folder]:
                axis.names[code_of(name)] = look.take(old)
                for row in table.rows:
                    row.link_keys -= {RUN}
    look.read_as(shown)
    return table


def _sections(
    table: ResultTable, layout: PlotLayout | None, calibration: Folder | None
) -> tuple[dict[str, list[Chart]], dict[str, list[str]]]:
    """The charts of each part of the page; and for each close look, what cannot be drawn."""
    leading, further = overview(table, layout)
    if leading:
        own = layout and not layout.up and (layout.measured_x or layout.along).name.lower()
        leading += [c for c in against_the_usual(table) if c.title != f"BER against {own}"]
        further += papr_chart(table)
    sections = {"paper": paper_views(table), "leading": leading, "further": further}
    gaps: dict[str, list[str]] = {}
    for role, row in chosen_rows(table).items():
        sections[role], gaps[role] = [], []
        try:
            sections[role] = detail_charts(role, row)
        except InputError as error:
            gaps[role].append(f"The point cannot be drawn. {error}")
    return sections | {"bench": bench_charts(table, calibration)}, gaps


def bench_charts(table: ResultTable, calibration: Folder | None) -> list[Chart]:
    """Of that file, or else of the one that the first run's bench names."""
    if calibration is not None:
        charts = calibration_charts(Calibration.load(Path(calibration)))
    else:
        bench, charts = next(iter(table.runs.values())).bench, {}
        if name := bench.waveform.calibration_file or bench.sim.calibration:
            with suppress(InputError):  # The run's own figures do without it.
                charts = calibration_charts(Calibration.load(Path(name)))
    curve = "light_current" if "light_current" in charts else "nonlinearity"
    return [charts[name] for name in (curve, "frequency_response") if charts]


def _picture(chart: Chart, look: Look) -> list[Picture]:
    """None if it has nothing to show."""
    sheet, svg, pdf = drawn(chart, look), io.BytesIO(), io.BytesIO()
    if not (rows := sheet.rows()):
        return []
    sheet.freeze()
    sheet.figure.savefig(svg, format="svg", dpi=_PAGE_DPI, metadata={"Date": None})
    sheet.figure.savefig(pdf, format="pdf", metadata={"Keywords": BLANK_SEAL, "CreationDate": None})
    rows[0][BLANK_SEAL] = None  # An empty last column, since not every reader skips a comment.
    page = svg.getvalue().replace(f"'{FONT}'".encode(), f"'{FONT}', {_LIKE_FONT}".encode())
    encoded = base64.b64encode(page).decode()
    return [Picture(chart=chart, svg_base64=encoded, pdf=pdf.getvalue(), csv=csv_bytes(rows))]


def _by_name(runs: Sequence[StoredRun]) -> dict[str, StoredRun]:
    """Each under the shortest end of its path that tells it from the others."""
    paths = [run.folder.resolve() for run in runs]
    for run, path in zip(runs, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"{run.folder} is given twice. Give each folder once.")
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(paths):
        depth += 1
    return {"/".join(path.parts[-depth:]): run for path, run in zip(paths, runs, strict=True)}


def _page(table: ResultTable, layout: PlotLayout | None, **parts: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"listed": listed, "counted": counted}
    template = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    quantities = [q for q in table.quantities() if q not in (BER, LOSS)]
    axes = [axis for axis in table.axes if axis.key != REPLAY]
    counts = ["Repeats", "Frames found", "Frames lost", "Bit errors", "Bits"]
    replayed = any(len(run.replays) > 1 for run in table.runs.values())
    page = environment.from_string(template).render(
        seal=BLANK_SEAL,
        folder=FIGURES,
        version=versions()["vlc-testbed"],
        table=table,
        layout=layout,
        point_summary=point_summary,
        crossings=crossings(table, layout),
        provenances=[provenance_of(name, run) for name, run in table.runs.items()],
        differences=differences(table),
        columns=[axis.label for axis in axes]
        + ["Replay"] * replayed
        + (["Repeats"] if table.played else ["BER", "95% interval", *counts])
        + [quantity.label for quantity in quantities],
        lines=[
            (
                row.passes,
                [axis.tick(row.codes[axis.key]) for axis in axes]
                + [str(row.points[0].replay or "")] * replayed
                + ([_repeats(row)] if table.played else _counts(row))
                + [quantity.text(row.get(quantity)) for quantity in quantities],
            )
            for row in table.rows
        ],
        **parts,
    )
    return printable(page)


def _repeats(row: ResultRow) -> str:
    return f"{len(row.samples)}" + f" of {len(row.points)}" * (len(row.samples) < len(row.points))


def _counts(row: ResultRow) -> list[str]:
    ber, interval = row.get(BER), ""
    if ber and ber.value and ber.low is not None and ber.high is not None:
        interval = f"{error_rate_text(ber.low)} to {error_rate_text(ber.high)}"
    keys = ("frames_found", "frames_lost", "bit_errors", "bits")
    counts = [f"{total(row.samples, key):,}" if row.samples else "" for key in keys]
    text = BER.text(ber) or ("no frame" if row.samples else "failed")
    return [text, interval, _repeats(row), *counts]
