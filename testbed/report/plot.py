"""``plot``: any figure as an object. Matplotlib loads only once one is drawn."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from drivers.base.errors import InputError
from drivers.files.atomic import check_writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from calibration.record import Calibration
    from testbed.bench.model import Bench
    from testbed.link.result import Result
    from testbed.report.style import UserStyle
    from testbed.store.reader import StoredPoint, StoredRun

File: TypeAlias = str | os.PathLike[str]

_FORMATS = (".png", ".pdf", ".svg", ".eps", ".csv")


def check_plot_path(path: Path) -> None:
    """Refuse a bad name before the run, not after it."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"End the plot's name {str(path)!r} in one of {', '.join(_FORMATS)}.")
    check_writable(path)


def plot_paths(out: Path) -> tuple[Path, Path]:
    """Of the picture and its numbers, beside a calibration's file."""
    return out.with_suffix(".png"), out.with_name(f"{out.stem}-plot.csv")


def plot(
    result: "Result | StoredPoint | StoredRun | Sequence[StoredRun] | Calibration | Bench | File",
    path: File | None = None,
    *,
    what: str | None = None,
    x: str | None = None,
    ax: "Axes | None" = None,
    kind: str | None = None,
    style: "UserStyle | Sequence[UserStyle] | None" = None,
    labels: Mapping[str, str] | None = None,
    curves: File | Sequence[File] = (),
) -> "Figure":
    """A figure of the report, as a Matplotlib figure that pyplot never sees.

    Args:
        result: A bench gives its simulated channel, and a CSV of ``paper`` its panel.
        path: Also save it, as PNG, PDF, SVG or EPS; or its numbers, as CSV.
        what: The figure's name. Without it: a run's BER, or an overview of anything else. For
            runs, any key of the results also serves.
        x, kind: Of stored runs: as for ``write_report``.
        ax: Your own Axes, on which to draw that one figure in your current style.
        style: A Matplotlib style: its name, its file or its settings; or a list of those.
        labels: Your words for words in the figure, or for its ``x``, ``y`` or ``title``.
        curves: CSV files of your own, which join it.
    """
    from testbed.report.figure_objects import figure_of

    if path is not None:
        if not isinstance(path, str | os.PathLike):
            raise InputError("plot's second argument is a file's name. Give an Axes as ax=.")
        check_plot_path(path := Path(path))
    return figure_of(result, path, what, x, kind, ax, style, labels, curves)
