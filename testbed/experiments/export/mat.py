"""The MAT export, in the version 5 format that MATLAB, Octave and SciPy all read."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.base.errors import InputError
from drivers.files.atomic import replacing
from testbed.experiments.export.columns import EXACT_IN_A_FLOAT, printable, typed_columns
from testbed.experiments.export.contents import (
    ARRAYS,
    EXPORT_FORMAT,
    FORMAT_KEY,
    Contents,
    PointContents,
)
from testbed.experiments.export.mat_file import Structs, write_variables

MAX_BYTES = 2**31  # Of one variable that MATLAB loads from this format.
_TAG_BYTES = 2048  # More than the names and tags of one point take.


def write_mat(path: Path, contents: Contents) -> None:
    found = _within_limit(contents)
    fields = ("bench", "devices", "frames", *ARRAYS)
    variables = {
        FORMAT_KEY: np.array(EXPORT_FORMAT, float),
        **contents.texts(),
        "columns": _cells(contents.rows[0]),
        "rows": {
            name: _cells(cells) if cells.dtype == object else _numbers(cells)
            for name, cells in typed_columns(contents.rows).items()
        },
        "points": Structs(fields, len(found), _points(contents, found)),
        "warnings": _cells(contents.warnings),
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_variables(file, variables)


def _points(contents: Contents, found: list[PointContents]) -> Iterator[dict[str, Any]]:
    for place, (point, parts) in enumerate(zip(contents.run.points, found, strict=True)):
        yield {
            "bench": parts.bench,
            "devices": printable(point.devices),
            "frames": {name: _numbers(cells) for name, cells in parts.counts.items()},
            **dict.fromkeys(ARRAYS, np.zeros((0, 0))),
            **{name: frames.read(slice(None)) for name, frames in parts.arrays.items()},
        }
        contents.progress((place + 1) / len(found))


def _within_limit(contents: Contents) -> list[PointContents]:
    """The sizes follow from the shapes, so a run that is too large is refused unread."""
    found, n_bytes = [], 0
    for point in contents.run.points:
        parts = contents.of_point(point)
        n_bytes += _TAG_BYTES + 2 * len(parts.bench + point.devices)
        n_bytes += sum(8 * counts.size for counts in parts.counts.values())
        n_bytes += sum(frames.n_bytes for frames in parts.arrays.values())
        if n_bytes >= MAX_BYTES:
            raise InputError(
                f"The arrays of {contents.run.folder} take more than the {MAX_BYTES / 2**30:g} GiB "
                "that a MAT variable can hold. Export to a name that ends in .h5, which has no "
                "limit. MATLAB reads it with h5read."
            )
        found.append(parts)
    return found


def _numbers(cells: NDArray[Any]) -> NDArray[Any]:
    """Counts become doubles, since MATLAB rounds the quotient of two integers."""
    is_count = cells.dtype.kind == "i" and np.all(np.abs(cells) <= EXACT_IN_A_FLOAT)
    return cells.astype(float) if is_count else cells


def _cells(texts: Iterable[str]) -> list[str]:
    return [printable(text) for text in texts]
