"""A run folder as one file for other programs: CSV, MAT (version 5) or HDF5.

Damage to the folder costs only the part that it touches.
"""

import json
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.base.errors import InputError, LinkError
from drivers.base.plugins import import_extra
from drivers.base.progress import OnProgress
from drivers.files.atomic import check_free, check_writable, replacing
from drivers.files.csv.table import write_csv
from drivers.files.mat import Structs, write_variables
from testbed.bench.model import Bench
from testbed.jobs.events import callbacks, report_progress, warn
from testbed.link.acquire import sent_symbols
from testbed.link.metrics import error_rate, independent_bits, no_error_bound
from testbed.store.reader import (
    INTERVAL_COLUMNS,
    FlatRow,
    StoredPoint,
    StoredRun,
    capture_entries,
    counts_of,
    is_played,
    open_run,
    pair_for,
)
from testbed.store.schema import POINTS, CaptureEntry
from testbed.store.snapshots import FILES
from testbed.store.writer import UNFINISHED

EXPORT_FORMAT = 1
FORMAT_KEY = "vlc_testbed_export_format"
ARRAYS = ("sent_symbols", "symbols", "gains")
PAIR = ("sent", "received", "sample_rate_hz", "clock_ppm", "first_frame")

EXACT_IN_A_FLOAT = 2**53  # Larger whole numbers would be rounded as doubles.
_LONGEST_NAME = 63  # MATLAB's limit.
_KEYWORDS = re.compile(
    "break|case|catch|classdef|continue|else|elseif|end|for|function|global|if|otherwise|parfor|"
    "persistent|return|spmd|switch|try|while"
)

_BLOCK_BYTES = 4 << 20  # Copied to HDF5 at a time, so that memory does not grow with the run.

MAX_MAT_BYTES = 2**31  # Of one variable that MATLAB loads from this format.
_TAG_BYTES = 2048  # More than the names and tags of one point take.


@dataclass(frozen=True)
class LazyFrames:
    """An array whose first axis counts frames. ``read`` fetches those of a slice."""

    shape: tuple[int, ...]
    read: Callable[[slice], NDArray[np.complex64]]

    @property
    def n_bytes(self) -> int:
        return 8 * int(np.prod(self.shape, dtype=np.int64))


@dataclass
class PointContents:
    """What goes with one row. ``arrays`` lacks those that are damaged or have no frame."""

    bench: str = ""
    counts: dict[str, NDArray[Any]] = field(default_factory=dict)
    arrays: dict[str, LazyFrames] = field(default_factory=dict)


class RunContents:
    """What an export holds, whatever its format, and warnings on what it leaves out."""

    def __init__(self, run: StoredRun, waveforms: bool = False) -> None:
        self.run, self.has_pairs = run, waveforms
        self._warnings: dict[str, None] = {}

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings)

    @cached_property
    def rows(self) -> list[FlatRow]:
        """The run's rows, with the BER's interval behind ``ber``."""
        if is_played(self.run):
            return self.run.rows()
        rows = []
        for point, row in zip(self.run.points, self.run.rows(), strict=True):
            cells = list(row.items())
            place = list(row).index("ber") + 1
            cells[place:place] = zip(INTERVAL_COLUMNS, self._interval(point), strict=True)
            rows.append(dict(cells))
        return rows

    def texts(self) -> dict[str, str]:
        """What the points share, as JSON."""
        return {"bench": _bench_json(self.run.bench), "launches": json.dumps(self.run.launches)}

    def of_point(self, point: StoredPoint) -> PointContents:
        found = PointContents()
        readers = {"symbols": point.symbols, "gains": point.gains}
        with self.skipping_damage(point, "the bench, the counts and the sent symbols"):
            bench = point.bench()
            found.bench, found.counts = _bench_json(bench), counts_of(point)
            readers["sent_symbols"] = partial(_sent, bench, found.counts["number"])
        n_frames = (point.result or {}).get("frames_found", 0)
        for name, read in readers.items() if n_frames else ():
            with self.skipping_damage(point, f"the {name}"):
                found.arrays[name] = LazyFrames((n_frames, *read(slice(1)).shape[1:]), read)
        return found

    def pairs_of(self, point: StoredPoint) -> Iterator[dict[str, Any]]:
        """One capture's at a time. A replay has none of its own."""
        for entry in self.entries_of(point):
            with self.skipping_damage(point, f"the pair from frame {entry.first_frame}"):
                pair = pair_for(point, entry)
                if pair.warnings:
                    self._warnings[f"Point {point.name}: {' '.join(pair.warnings)}"] = None
                numbers = {name: np.asarray(getattr(pair, name), float) for name in PAIR[:-1]}
                yield numbers | {PAIR[-1]: np.array(entry.first_frame, float)}

    def entries_of(self, point: StoredPoint) -> list[CaptureEntry]:
        with self.skipping_damage(point, "the pairs"):
            return capture_entries(point) if self.has_pairs and not point.replay else []
        return []

    def _interval(self, point: StoredPoint) -> tuple[float | None, float | None]:
        if point.result and point.result["frames_found"]:
            with self.skipping_damage(point, "the BER's interval"):
                bits_per_frame = point.result["bits"] // point.result["frames_found"]
                interval = error_rate(counts_of(point)["bit_errors"], bits_per_frame)
                if not interval.value:
                    interval = no_error_bound(independent_bits(point.result))
                return interval.low, interval.high
        return None, None

    @contextmanager
    def skipping_damage(self, point: StoredPoint, part: str) -> Iterator[None]:
        try:
            yield
        except (InputError, LinkError) as error:
            which = f"point {point.name}" + (f", replay {point.replay}" if point.replay else "")
            self._warnings[f"Left out {part} of {which}. {error}"] = None


def _sent(bench: Bench, numbers: NDArray[Any], chosen: slice) -> NDArray[np.complex64]:
    return np.array([sent_symbols(bench, n) for n in numbers[chosen].tolist()], np.complex64)


def _bench_json(bench: Bench) -> str:
    return json.dumps(bench.model_dump(mode="json", exclude={"sweep"}, warnings=False))


def export(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    force: bool = False,
    progress: OnProgress | None = None,
    waveforms: bool = False,
) -> dict[str, Any]:
    """Write a run folder's results as CSV, or with its symbols and estimates as MAT or HDF5.

    Args:
        out: Its ending chooses the format. It is written whole or not at all.
        force: Replace ``out`` if it exists.
        waveforms: Add each capture's sent waveform and its aligned pair.

    Returns:
        ``row_count``, and ``warnings`` on what was damaged and left out.
    """
    path = Path(out)
    if path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"Cannot tell the format of {path}. End its name in {', '.join(_WRITERS)}."
        )
    if waveforms and path.suffix.lower() == ".csv":
        raise InputError(
            "A CSV file holds only the results. For waveforms, name a .mat or .h5 file."
        )
    run = open_run(folder)
    _check_place(path, run.folder, force)
    if not run.points:
        raise InputError(f"{run.folder} holds no point yet. Export it once the first is done.")
    contents = RunContents(run, waveforms)
    with callbacks(progress):
        _WRITERS[path.suffix.lower()](path, contents)
    warn(contents.warnings)
    return {"row_count": len(run.points), "warnings": contents.warnings}


def _check_place(path: Path, folder: Path, force: bool) -> None:
    check_writable(path)  # First, since a loop of links cannot be resolved.
    if _belongs_to_run(path.resolve(), folder):
        raise InputError(f"{path} is among the run's own files. Choose another place.")
    check_free(path, force=force)


def _belongs_to_run(target: Path, folder: Path) -> bool:
    """An export may lie beside the database, where nothing of the run has an export's ending."""
    above = [parent for parent in target.parents if parent.exists()]
    own = [folder / name for name in (POINTS, FILES, UNFINISHED) if (folder / name).exists()]
    if target.suffix.lower() not in _WRITERS:  # A link has led here.
        own.append(folder)
    return any(parent.samefile(place) for parent in above for place in own)


def typed_columns(rows: Sequence[FlatRow]) -> dict[str, NDArray[Any]]:
    """In the rows' order. An empty cell is NaN among numbers, and "" among texts."""
    return {
        name: _typed([row[column] for row in rows], is_text=column in ("error", "warnings"))
        for column, name in field_names(rows[0]).items()
    }


def field_names(columns: Iterable[str]) -> dict[str, str]:
    """A name that is valid as it stands is kept, so no label can take a result's.

    >>> list(field_names(["a.b", "a_b", "labels.größe", "1"]).values())
    ['a_b_2', 'a_b', 'labels_gro_e', 'x1']
    """
    names = {column: _valid(column) for column in columns}
    taken = {name for column, name in names.items() if name == column}
    for column, stem in names.items():
        if stem != column:
            name, count = stem, 1
            while name in taken:
                count += 1
                name = f"{stem[: _LONGEST_NAME - 1 - len(str(count))]}_{count}"
            names[column] = name
            taken.add(name)
    return names


def _storable(text: str) -> str:
    """HDF5 ends a text at a NUL, and half a surrogate pair has no encoding."""
    return text.replace("\0", r"\x00").encode(errors="backslashreplace").decode()


def _valid(column: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", column) if not unicodedata.combining(c))
    name = re.sub(r"\W", "_", "".join(letters), flags=re.ASCII)
    is_valid = name[:1].isalpha() and not _KEYWORDS.fullmatch(name)
    return (name if is_valid else f"x{name}")[:_LONGEST_NAME]


def _typed(cells: list[Any], *, is_text: bool) -> NDArray[Any]:
    kinds = {type(cell) for cell in cells}
    largest = max((abs(cell) for cell in cells if type(cell) is int), default=0)
    if kinds == {bool}:
        return np.array(cells, bool)
    if kinds == {int} and largest < 2**63:
        return np.array(cells, np.int64)
    if not (is_text or str in kinds or largest > EXACT_IN_A_FLOAT):
        return np.array(cells, float)
    texts = (c if isinstance(c, str) else "" if c is None else json.dumps(c) for c in cells)
    return np.array(_storable_texts(texts), object)


def _write_hdf5(path: Path, contents: RunContents) -> None:
    h5py = import_extra("h5py", "files")
    text = h5py.string_dtype()
    points = contents.run.points
    # Through our own file, a full disk is a plain OSError, and no lock troubles a network drive.
    with replacing(path) as scratch, scratch.open("w+b") as file, h5py.File(file, "w") as root:
        root.attrs[FORMAT_KEY] = EXPORT_FORMAT
        root.update(contents.texts())
        root.create_dataset("columns", data=_storable_texts(contents.rows[0]), dtype=text)
        table = root.create_group("rows", track_order=True)
        for name, cells in typed_columns(contents.rows).items():
            table.create_dataset(name, data=cells, dtype=text if cells.dtype == object else None)
        groups = root.create_group("points", track_order=True)
        for place, point in enumerate(points):
            found, group = contents.of_point(point), groups.create_group(str(place))
            group.update(bench=found.bench, devices=_storable(point.devices))
            group.create_group("frames").update(found.counts)
            for name, frames in found.arrays.items():
                with contents.skipping_damage(point, f"the {name}"):
                    dataset = group.create_dataset(None, frames.shape, np.complex64)
                    _copy(frames, dataset)
                    group[name] = dataset  # It gets its name only once all of it has been verified.
            for number, pair in enumerate(contents.pairs_of(point)):
                group.create_group(f"pairs/{number}").update(pair)
            report_progress((place + 1) / len(points))
        warnings = np.array(_storable_texts(contents.warnings), object)
        root.create_dataset("warnings", data=warnings, dtype=text)


def _copy(frames: LazyFrames, dataset: Any) -> None:
    n_frames = frames.shape[0]
    step = max(1, _BLOCK_BYTES * n_frames // max(frames.n_bytes, 1))
    for start in range(0, n_frames, step):
        chosen = slice(start, start + step)
        dataset[chosen] = frames.read(chosen)


def _write_mat(path: Path, contents: RunContents) -> None:
    found = _within_limit(contents)
    fields = ("bench", "devices", "frames", *ARRAYS, *["pairs"] * contents.has_pairs)
    warnings: list[str] = []

    def points() -> Iterator[dict[str, Any]]:
        yield from _points(contents, found)
        warnings.extend(
            _storable_texts(contents.warnings)
        )  # Reading adds some, and they are written last.

    variables = {
        FORMAT_KEY: np.array(EXPORT_FORMAT, float),
        **contents.texts(),
        "columns": _storable_texts(contents.rows[0]),
        "rows": {
            name: _storable_texts(cells) if cells.dtype == object else _numbers(cells)
            for name, cells in typed_columns(contents.rows).items()
        },
        "points": Structs(fields, len(found), points()),
        "warnings": warnings,
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_variables(file, variables)


def _points(contents: RunContents, found: list[PointContents]) -> Iterator[dict[str, Any]]:
    for place, (point, parts) in enumerate(zip(contents.run.points, found, strict=True)):
        pairs, arrays = list(contents.pairs_of(point)), {}
        for name, frames in parts.arrays.items():
            with contents.skipping_damage(point, f"the {name}"):
                arrays[name] = frames.read(slice(None))
        yield {
            "pairs": Structs(PAIR, len(pairs), pairs),
            "bench": parts.bench,
            "devices": _storable(point.devices),
            "frames": {name: _numbers(cells) for name, cells in parts.counts.items()},
            **dict.fromkeys(ARRAYS, np.zeros((0, 0))),
            **arrays,
        }
        report_progress((place + 1) / len(found))


def _within_limit(contents: RunContents) -> list[PointContents]:
    """The sizes follow from the shapes, so a run that is too large is refused unread."""
    found, n_bytes = [], 0
    for point in contents.run.points:
        parts = contents.of_point(point)
        n_bytes += _TAG_BYTES + 2 * len(parts.bench + point.devices)
        n_bytes += sum(8 * counts.size for counts in parts.counts.values())
        n_bytes += sum(frames.n_bytes for frames in parts.arrays.values())
        if n_sent := sum(entry.n_samples_sent for entry in contents.entries_of(point)):
            frame = contents.run.bench.frame
            n_bytes += 8 * n_sent * (1 + -(-frame.n_photodiodes // frame.n_leds))
        if n_bytes >= MAX_MAT_BYTES:
            raise InputError(
                f"The arrays of {contents.run.folder} take more than the "
                f"{MAX_MAT_BYTES / 2**30:g} GiB that a MAT variable can hold. Export to a name "
                "that ends in .h5, which has no limit. MATLAB reads it with h5read."
            )
        found.append(parts)
    return found


def _numbers(cells: NDArray[Any]) -> NDArray[Any]:
    """Counts become doubles, since MATLAB rounds the quotient of two integers."""
    is_count = cells.dtype.kind == "i" and np.all(np.abs(cells) <= EXACT_IN_A_FLOAT)
    return cells.astype(float) if is_count else cells


def _storable_texts(texts: Iterable[str]) -> list[str]:
    return [_storable(text) for text in texts]


_WRITERS: dict[str, Callable[[Path, RunContents], None]] = {
    ".csv": lambda path, contents: write_csv(path, contents.rows),
    ".mat": _write_mat,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
}
