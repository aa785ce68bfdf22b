"""From run folders to the report's files."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drivers.base.errors import InputError
from testbed.report.run_report.details import chosen_rows, detail_of
from testbed.report.run_report.findings import answer
from testbed.report.run_report.layout import choose_layout
from testbed.report.run_report.overview import overview
from testbed.report.run_report.own_files import FIGURES, PAGE, check_place, write_files
from testbed.report.run_report.page import render
from testbed.report.run_report.paper_views import paper_views
from testbed.report.run_report.pictures import drawing
from testbed.report.run_report.table import build_table
from testbed.report.run_report.troubles import Inspection
from testbed.store.reader import StoredRun, open_run

Folder = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Written:
    page: Path
    figures: list[Path]
    summary: list[str]
    warnings: list[str]


def write_report(
    folder: Folder,
    *more: Folder,
    x: str | None = None,
    kind: str | None = None,
    out: Folder | None = None,
) -> Path:
    """Write ``report.html`` and ``figures/*.pdf``, and return the page's path.

    Args:
        more: Further run folders, which are overlaid.
        x: A varied key, or a key of the results, for the x axis.
        kind: ``"curves"`` or ``"map"``. Without it, the varied keys decide.
        out: Where to write, in place of the first folder.
    """
    return make_report([folder, *more], x=x, kind=kind, out=out).page


def make_report(
    folders: Sequence[Folder], *, x: str | None, kind: str | None, out: Folder | None
) -> Written:
    table = build_table(_open_runs(folders), also=x)
    layout = choose_layout(table, x, kind)
    place = Path(folders[0] if out is None else out)
    check_place(place)
    inspection = Inspection(table)
    warnings = inspection.alerts()
    with drawing("".join(a.phrase(code) for a in table.axes for code in a.codes)) as missing:
        leading, further = overview(table, layout)
        paper = paper_views(table)
        details = [detail_of(role, row) for role, row in chosen_rows(table).items()]
    pictures = [*paper, *leading, *further, *(one for each in details for one in each.pictures)]
    summary = answer(table)
    page = render(
        table,
        layout,
        summary=summary,
        alerts=warnings,
        inspection=inspection,
        paper=paper,
        leading=leading,
        further=further,
        details=details,
    )
    write_files(place, page, {picture.file: picture.pdf for picture in pictures})
    if missing:
        warnings.append(
            f"No installed font has {''.join(sorted(missing)[:12])}, so the PDFs show boxes there. "
            "Install one that does, such as Noto Sans, and clear matplotlib's font cache."
        )
    figures = [place / FIGURES / picture.file for picture in pictures]
    return Written(page=place / PAGE, figures=figures, summary=summary, warnings=warnings)


def _open_runs(folders: Sequence[Folder]) -> dict[str, StoredRun]:
    """Each under the shortest end of its path that tells it from the others."""
    runs = [open_run(folder) for folder in folders]
    paths = [run.folder.resolve() for run in runs]
    for run, path in zip(runs, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"{run.folder} is given twice. Give each folder once.")
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(paths):
        depth += 1
    return {"/".join(path.parts[-depth:]): run for path, run in zip(paths, runs, strict=True)}
