"""Opening a run folder. Nothing is changed, and nothing that it names is imported."""

import json
import os
import re
import reprlib
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from drivers.base.errors import InputError
from drivers.signals import Capture, Waveform
from testbed.bench.load import assign
from testbed.bench.model import Bench, plays_own_waveform
from testbed.link.acquire import sent_frames
from testbed.link.kept_frames import frame_places
from testbed.link.pair import NO_PAIR, SCORES, AlignedPair
from testbed.link.result import Result
from testbed.link.workers import one_thread
from testbed.store.captures import read_capture
from testbed.store.columns import Columns, columns_of
from testbed.store.frame_arrays import array_path, read_frame_array
from testbed.store.schema import (
    DATABASE,
    POINTS,
    CaptureEntry,
    FrameRow,
    connect,
    damaged,
    description_in,
    explained,
    format_of,
    nothing_stored,
)
from testbed.store.sent import sent_waveform, stored_pair
from testbed.store.snapshots import restore

_ALL = slice(None)

_COUNTS = ("frames_sent", "frames_found", "bits", "bit_errors")
_RESULTS = """
SELECT name, settings, repeat, decoding, error, result, started_utc, devices, {} AS readings
FROM points JOIN results ON name = point
"""

READINGS = "readings"

FlatRow: TypeAlias = dict[str, Any]

_NO_RESULT = dict.fromkeys(field.name for field in fields(Result) if field.repr)
INTERVAL_COLUMNS = ("ber_low", "ber_high")  # An export adds them, so no varied key may take them.


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredPoint:
    """One decoding of one point. Its arrays are read only when they are asked for.

    In its arrays, the first axis counts the frames found, in the order of ``frames()``.

    Attributes:
        name: Of its folder, under ``points``.
        settings: The varied keys.
        repeat: Counts from 0.
        replay: 0 for the original result.
        error: Why there is no result.
        result: The keys of ``run --json``, or those of ``play --json`` and the ``scores``.
        devices: The instruments' identities, a line each.
        readings: Each meter's, by its name. ``None`` if it gave no finite number.
    """

    name: str
    settings: Mapping[str, Any]
    repeat: int
    replay: int
    error: str | None
    result: Mapping[str, Any] | None
    started_utc: str
    devices: str
    readings: Mapping[str, float | None]
    _folder: Path = field(repr=False)
    _overrides: Mapping[str, Any] = field(repr=False)

    def __repr__(self) -> str:
        place = {
            **self.settings,
            **self._overrides,
            **({"repeat": self.repeat} if self.repeat else {}),
        }
        name = ", ".join(f"{key} = {value!r:.40}" for key, value in place.items()) or self.name
        if self.result is None:
            return f"<StoredPoint {name}: failed. {self.error}>"
        if SCORES in self.result:
            figures = {"sndr_db": self.result.get("sndr_db"), **self.result[SCORES]}
            known = (f"{key} {value:.4g}" for key, value in figures.items() if value is not None)
            return f"<StoredPoint {name}: {', '.join(known)}>"
        sent, found, bits, errors = (self.result[key] for key in _COUNTS)
        return (
            f"<StoredPoint {name}: {found:,} of {sent:,} frames, {errors:,} of {bits:,} bits wrong>"
        )

    def bench(self) -> Bench:
        """With the point's settings, and the replay's."""
        values = self._json("SELECT bench FROM points WHERE name = :name")
        for key, value in self._overrides.items():
            assign(values, key, value)
        return restore(values, self._folder)

    def frames(self) -> dict[str, NDArray[Any]]:
        """Each frame's ``number``, ``bit_errors``, ``raw_bit_errors`` and ``snr_db``."""
        rows = self._query(
            "SELECT * FROM frames WHERE point = :name AND decoding = :replay ORDER BY place"
        )
        kinds = FrameRow.__annotations__
        return {key: np.array([row[key] for row in rows], kind) for key, kind in kinds.items()}

    def symbols(self, frames: slice = _ALL) -> NDArray[np.complex64]:
        """As equalised: ``(frame, led, symbol)``, against a constellation of unit power."""
        return self._array("symbols", frames, n_axes=3)

    def sent_symbols(self, frames: slice = _ALL) -> NDArray[np.complex64]:
        """Of the same shape as ``symbols``."""
        every = self.frames()["number"]
        if not (numbers := every[frame_places(len(every), frames)]).size:
            return np.zeros((0, 0, 0), np.complex64)
        return sent_frames(self.bench(), numbers)

    def gains(self, frames: slice = _ALL) -> NDArray[np.complex64]:
        """The channel estimates: ``(frame, photodiode, led, tap, Doppler point)``."""
        return self._array("gains", frames, n_axes=5)

    def captures(self) -> list[Capture]:
        """The raw captures, one for each burst, verified against their checksums."""
        return [open_entry(self._place, entry) for entry in capture_entries(self)]

    def sent_waveforms(self) -> list[Waveform]:
        """The drive that was played for each of ``captures``."""
        bench = self.bench()
        return [sent_waveform(bench, self._place, entry) for entry in capture_entries(self)]

    def aligned_pairs(self) -> list[AlignedPair]:
        """Each capture beside what was sent, on its clock. ``LinkError`` if one lacks it."""
        return [pair_for(self, entry) for entry in capture_entries(self)]

    @property
    def _place(self) -> Path:
        return _inside(self._folder / POINTS, self.name)

    def _array(self, name: str, frames: slice, n_axes: int) -> NDArray[np.complex64]:
        n_frames = (self.result or {}).get("frames_found", 0)
        if not n_frames:
            return np.zeros((0,) * n_axes, np.complex64)
        path = array_path(self._place, name, self.replay)
        return read_frame_array(path, n_frames, frame_places(n_frames, frames))

    def _query(self, query: str) -> list[sqlite3.Row]:
        with closing(connect(self._folder)) as database, explained(self._folder):
            return database.execute(query, {"name": self.name, "replay": self.replay}).fetchall()

    def _json(self, query: str) -> Any:
        rows = self._query(query)
        if not rows:
            raise InputError(f"The point {self.name} is being measured again. Open the run anew.")
        with explained(self._folder):
            return json.loads(rows[0][0] or "null")


def pair_for(point: StoredPoint, entry: CaptureEntry) -> AlignedPair:
    with one_thread():
        return stored_pair(point.bench(), point._place, entry, open_entry(point._place, entry))


def is_played(run: "StoredRun") -> bool:
    """Whether it swept a lab's own waveform, and not frames."""
    return plays_own_waveform(run.bench, run.axes)


def blank_result(run: "StoredRun") -> dict[str, Any]:
    """The keys of its points' results."""
    return NO_PAIR if is_played(run) else _NO_RESULT


def counts_of(point: StoredPoint) -> dict[str, NDArray[Any]]:
    """``point.frames()``, if they are all there: no interval may be taken over a part."""
    counts = point.frames()
    if point.result and len(counts["number"]) != point.result.get("frames_found", 0):
        raise InputError(
            f"{DATABASE} is damaged: it lists {len(counts['number'])} of the point's "
            f"{point.result['frames_found']} frames. Restore it from a copy."
        )
    return counts


def traces_of(point: StoredPoint) -> dict[str, Any]:
    """The curves that were kept for the report. Empty if the point failed."""
    return (
        point._json("SELECT traces FROM results WHERE point = :name AND decoding = :replay") or {}
    )


def capture_entries(point: StoredPoint) -> list[CaptureEntry]:
    rows = point._query("SELECT * FROM captures WHERE point = :name ORDER BY first_frame")
    plain = ("first_frame", "n_frames", "file", "noise_seed", "n_samples_sent", "n_clipped")
    with explained(point._folder):
        return [
            CaptureEntry(
                **{key: row[key] for key in plain},
                loops=bool(row["loops"]),
                readback=json.loads(row["readback"]),
            )
            for row in rows
        ]


def open_entry(point_folder: Path, entry: CaptureEntry) -> Capture:
    if entry.file is None:
        raise InputError(
            "The captures were not kept, since store.captures was false. Measure again without "
            "that key."
        )
    return replace(read_capture(_inside(point_folder, entry.file)), readback=entry.readback)


def _inside(folder: Path, name: str) -> Path:
    """A folder from elsewhere must not point at files outside itself."""
    if not re.fullmatch(r"\w[\w.-]*", str(name)):
        raise InputError(f"{DATABASE} is damaged: it names {name!r}. Restore it from a copy.")
    return folder / name


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredRun:
    """A run folder, as it was when it was opened.

    Attributes:
        bench: What the points share.
        axes: Each varied key's values.
        via: The outside program that stood in for the backend, as text. It is never run.
        replays: The changed settings, by each replay's number. 0 is the original.
        launches: Each start of the program: when, with which versions, and to do what.
        points: The original results in the grid's order, and then each replay's.
    """

    folder: Path
    bench: Bench
    axes: Mapping[str, list[Any]]
    via: str | None
    replays: Mapping[int, Mapping[str, Any]]
    launches: tuple[Mapping[str, Any], ...]
    points: tuple[StoredPoint, ...]

    def __repr__(self) -> str:
        n_failed = sum(point.result is None for point in self.points)
        size = f"{len(self.points):,} point(s)" + f", {n_failed:,} failed" * bool(n_failed)
        axes = [f"{key}: {reprlib.repr(values)}" for key, values in self.axes.items()]
        return "\n  ".join([f"<StoredRun {self.folder}: {size}", *axes]) + ">"

    def rows(self) -> list[dict[str, Any]]:
        """One flat row for each of ``points``, ready for ``pandas.DataFrame``."""
        return _flat_rows(self)


def open_run(folder: str | os.PathLike[str]) -> StoredRun:
    """Open what ``sweep`` or ``run --out`` wrote, also while it is still being written."""
    folder = Path(folder)
    with closing(connect(folder)) as database, explained(folder), _in_shape(folder):
        database.execute("BEGIN")  # All that follows sees one moment.
        run = description_in(database)
        if not run:
            raise nothing_stored(folder)
        replays = {n: json.loads(text) for n, text in database.execute("SELECT * FROM decodings")}
        launches = [
            {"started_utc": started, "versions": json.loads(versions), **json.loads(notes)}
            for _, started, versions, notes in database.execute("SELECT * FROM launches")
        ]
        query = _RESULTS.format(READINGS if format_of(database) > 1 else "'{}'")
        points = [_point(row, folder, replays) for row in database.execute(query)]
        return StoredRun(
            folder=folder,
            bench=restore(run["bench"], folder),
            axes=run["axes"],
            via=run["via"],
            replays=replays,
            launches=tuple(launches),
            points=_in_order(points, run["axes"]),
        )


def _point(row: sqlite3.Row, folder: Path, replays: Mapping[int, Any]) -> StoredPoint:
    """A damaged row becomes a failed point, so that the others still open."""
    settings, result = _json_object(row["settings"]), _json_object(row["result"])
    error, readings = row["error"], _json_object(row[READINGS])
    if readings and not all(isinstance(value, int | float | None) for value in readings.values()):
        readings = None
    if settings is None or readings is None or (error is None and not _holds_counts(result)):
        result, error = None, f"Its row in {DATABASE} is damaged. Restore that from a copy."
    return StoredPoint(
        name=row["name"],
        settings=settings or {},
        repeat=row["repeat"],
        replay=row["decoding"],
        error=error,
        result=result,
        started_utc=row["started_utc"],
        devices=row["devices"],
        readings=readings or {},
        _folder=folder.absolute(),
        _overrides=dict(replays[row["decoding"]]),
    )


def _json_object(text: Any) -> dict[str, Any] | None:
    try:
        values = json.loads(text)
    except (TypeError, ValueError):
        return None
    return values if isinstance(values, dict) else None


def _holds_counts(result: Mapping[str, Any] | None) -> bool:
    if result is not None and isinstance(scores := result.get(SCORES), dict):
        return all(isinstance(value, int | float | None) for value in scores.values())
    return result is not None and all(isinstance(result.get(key), int) for key in _COUNTS)


def _in_order(points: list[StoredPoint], axes: Mapping[str, list[Any]]) -> tuple[StoredPoint, ...]:
    places = {
        key: {json.dumps(value): place for place, value in enumerate(values)}
        for key, values in axes.items()
    }

    def order(point: StoredPoint) -> tuple[int, ...]:
        grid = (known.get(json.dumps(point.settings.get(key)), -1) for key, known in places.items())
        return point.replay, *grid, point.repeat

    return tuple(sorted(points, key=order))


@contextmanager
def _in_shape(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise damaged(folder, "a row lacks a value, or holds the wrong kind") from error


def _flat_rows(run: StoredRun) -> list[FlatRow]:
    """Every row has every column, and each cell is a number, a truth value, text or ``None``."""
    points, replays, blank = run.points, run.replays, blank_result(run)
    ours = {
        "repeat": [point.repeat for point in points],
        "replay": [point.replay for point in points],
        **columns_of([replays[point.replay] for point in points], "replay.", bare_singles=True),
        **columns_of([point.readings for point in points], f"{READINGS}."),
        **columns_of([{**blank, **(point.result or {})} for point in points]),
        "error": [point.error for point in points],
        "point": [point.name for point in points],
        "started_utc": [point.started_utc for point in points],
    }
    theirs = columns_of([point.settings for point in points], bare_singles=True)
    for name, value in run.bench.labels.items():
        varied = theirs.get(f"labels.{name}", [None] * len(points))
        theirs[f"labels.{name}"] = [value if cell is None else cell for cell in varied]
    taken = {*ours, *INTERVAL_COLUMNS}
    table: Columns = {}
    for name, cells in theirs.items():
        while name in taken or name in table:
            name = f"settings.{name}"
        table[name] = cells
    table |= ours
    return [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]
