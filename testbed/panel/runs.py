"""The starting folder's bench files and stored runs, and a run's curves and report."""

import os
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from drivers.base.errors import VlcError
from testbed.panel.confinement import Confinement
from testbed.panel.draft import as_argument, command_line
from testbed.store.reader import open_run
from testbed.store.schema import DATABASE

_DEEPEST = 3
_MOST_ENTRIES = 20_000  # That are looked at. A home folder holds millions.
_MOST_LISTED = 200
_MOST_CURVES = 12


def listing(confinement: Confinement) -> dict[str, Any]:
    """The newest runs come first."""
    benches, runs = [], []
    for name in _names(Path(confinement.root)):
        with suppress(VlcError, OSError):
            changed_s = confinement.inside(name).stat().st_mtime
            if name.name == DATABASE:
                runs.append((changed_s, name.parent.as_posix()))
            else:
                benches.append(name.as_posix())
    newest = sorted(runs, reverse=True)[:_MOST_LISTED]
    return {
        "root": confinement.root,
        "benches": sorted(benches[:_MOST_LISTED]),
        "runs": [_described(confinement.root, name, changed_s) for changed_s, name in newest],
        "is_cut": max(len(runs), len(benches)) > _MOST_LISTED,
    }


def _names(root: Path) -> Iterator[Path]:
    """Level by level, and neither into hidden folders, nor into runs, nor through links."""
    waiting, n_seen = deque([Path()]), 0
    while waiting and n_seen < _MOST_ENTRIES:
        folder = waiting.popleft()
        with suppress(OSError), os.scandir(root / folder) as entries:
            if folder.parts and (root / folder / DATABASE).exists():
                yield folder / DATABASE
                continue
            for entry in entries:
                n_seen += 1
                if entry.name.startswith(".") or entry.name == "pyproject.toml":
                    continue
                if entry.is_dir(follow_symlinks=False):
                    waiting += [folder / entry.name] * (len(folder.parts) < _DEEPEST)
                elif entry.name.endswith(".toml"):
                    yield folder / entry.name


@lru_cache(maxsize=2 * _MOST_LISTED)
def _described(root: str, name: str, changed_s: float) -> dict[str, Any]:
    known = report_link(name) | {"when": time.strftime("%Y-%m-%d %H:%M", time.localtime(changed_s))}
    try:
        run = open_run(Path(root, name))
    except VlcError as error:
        return known | {"error": str(error)}
    return known | {
        "backend": str(run.bench.backend),
        "varied": list(run.axes),
        "points": len(run.points),
        "failed": sum(point.error is not None for point in run.points),
        "labels": [f"{key} = {value}" for key, value in run.bench.labels.items()],
    }


def report_link(name: str) -> dict[str, Any]:
    return {
        "name": name,
        "url": f"runs/{quote(os.fsencode(name), safe='')}/report.html",
        "command": command_line("report", as_argument(name)),
    }


def fresh_report(confinement: Confinement, name: str) -> Path:
    """It is written if there is none, or the run has changed since."""
    from testbed.report.sealed_files import PAGE
    from testbed.report.write import write_report

    folder = Path(confinement.root, confinement.run_folder(name))
    open_run(folder)  # Only a run's page is served.
    page = folder / PAGE
    if page.is_file() and page.stat().st_mtime > (folder / DATABASE).stat().st_mtime:
        return page
    return write_report(folder)


def curves_of(folder: Path) -> dict[str, Any]:
    """The leading results of the points so far, laid out and pooled as in the report."""
    from testbed.report.layout import choose_layout, grouped
    from testbed.report.quantities import BER, SNR
    from testbed.report.table import build_table

    table = build_table({"": open_run(folder)})
    layout = choose_layout(table, None, "curves")
    along, fixed = (layout.along, layout.fixed) if layout else (None, [])
    families = grouped(table.rows, fixed)
    plots = []
    for quantity in table.played[:2] or (BER, SNR):
        curves = []
        for rows in families[:_MOST_CURVES]:
            rows = sorted(rows, key=along.rank_of) if along else rows
            codes = [row.codes[along.key] for row in rows] if along else []
            values = [row.get(quantity) for row in rows]
            places = [
                along.places[c] if along.is_numeric else along.tick(c) for c in codes if along
            ]
            curves.append(
                {
                    "name": rows[0].name(fixed),
                    "x": places or ["First point"],
                    "y": [each and each.value * quantity.scale for each in values],
                    "bound": [each and each.high for each in values],
                }
            )
        plots.append({"label": quantity.label, "is_rate": quantity.is_rate, "curves": curves})
    return {
        "x_label": along.label if along else "",
        "x_scale": ("log" if along.is_logarithmic else "linear")
        if along and along.is_numeric
        else "category",
        "plots": plots,
        "n_points": len(table.rows),
        "n_hidden": len(families[_MOST_CURVES:]),
    }
