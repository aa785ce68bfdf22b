"""The export as a whole: where it may go, its rows, and which writer takes them."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from drivers.base.errors import InputError
from drivers.files.atomic import check_free
from drivers.files.tables import write_csv
from testbed.experiments.export.contents import Contents
from testbed.experiments.export.hdf5 import write_hdf5
from testbed.experiments.export.mat import write_mat
from testbed.link.jobs import Progress
from testbed.store.reader import open_run
from testbed.store.schema import POINTS
from testbed.store.snapshot import FILES
from testbed.store.writer import UNFINISHED

_log = logging.getLogger(__name__)

_WRITERS: dict[str, Callable[[Path, Contents], None]] = {
    ".csv": lambda path, contents: write_csv(path, contents.rows),
    ".mat": write_mat,
    ".h5": write_hdf5,
    ".hdf5": write_hdf5,
}


def export(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    force: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write a run folder's results as CSV, or with its symbols and estimates as MAT or HDF5.

    Args:
        out: Its ending chooses the format. It is written whole or not at all.
        force: Replace ``out`` if it exists.

    Returns:
        ``row_count``, and ``warnings`` on what was damaged and left out.
    """
    path = Path(out)
    if path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"Cannot tell the format of {path}. End its name in {', '.join(_WRITERS)}."
        )
    run = open_run(folder)
    _check_place(path, run.folder, force)
    if not run.points:
        raise InputError(f"{run.folder} holds no point yet. Export it once the first is done.")
    contents = Contents(run, progress or (lambda _: None))
    _WRITERS[path.suffix.lower()](path, contents)
    for warning in contents.warnings:
        _log.warning("%s", warning)
    return {"row_count": len(run.points), "warnings": contents.warnings}


def _check_place(path: Path, folder: Path, force: bool) -> None:
    try:
        if _belongs_to_run(path.resolve(), folder):
            raise InputError(f"{path} is among the run's own files. Choose another place.")
        check_free(path, force=force)
    except (OSError, RuntimeError) as error:  # A name that is too long, or a loop of links.
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {cause}. Choose another name.") from error


def _belongs_to_run(target: Path, folder: Path) -> bool:
    """An export may lie beside the database, where nothing of the run has an export's ending."""
    above = [parent for parent in target.parents if parent.exists()]
    own = [folder / name for name in (POINTS, FILES, UNFINISHED) if (folder / name).exists()]
    if target.suffix.lower() not in _WRITERS:  # A link has led here.
        own.append(folder)
    return any(parent.samefile(place) for parent in above for place in own)
