"""Opening a run folder. Nothing is changed, and nothing that it names is imported."""

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drivers.base.errors import InputError
from testbed.bench.model import Bench
from testbed.store.rows import flat_rows
from testbed.store.schema import DATABASE, connect, damaged, explained, nothing_stored
from testbed.store.snapshot import restore
from testbed.store.stored_point import StoredPoint

_COUNTS = ("frames_sent", "frames_found", "bits", "bit_errors")
_RESULTS = """
SELECT name, settings, repeat, decoding, error, result, started_utc, devices
FROM points JOIN results ON name = point
"""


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

    def rows(self) -> list[dict[str, Any]]:
        """One flat row for each of ``points``, ready for ``pandas.DataFrame``."""
        return flat_rows(self.points, self.bench.labels, self.replays)


def open_run(folder: str | os.PathLike[str]) -> StoredRun:
    """Open what ``sweep`` or ``run --out`` wrote, also while it is still being written."""
    folder = Path(folder)
    with closing(connect(folder)) as database, explained(folder), _in_shape(folder):
        database.execute("BEGIN")  # All that follows sees one moment.
        run = {key: json.loads(value) for key, value in database.execute("SELECT * FROM run")}
        if not run:
            raise nothing_stored(folder)
        replays = {n: json.loads(text) for n, text in database.execute("SELECT * FROM decodings")}
        launches = [
            {"started_utc": started, "versions": json.loads(versions), **json.loads(notes)}
            for _, started, versions, notes in database.execute("SELECT * FROM launches")
        ]
        points = [_point(row, folder, replays) for row in database.execute(_RESULTS)]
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
    settings, result, error = _table(row["settings"]), _table(row["result"]), row["error"]
    if settings is None or (error is None and not _holds_counts(result)):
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
        _folder=folder.absolute(),
        _overrides=dict(replays[row["decoding"]]),
    )


def _table(text: Any) -> dict[str, Any] | None:
    try:
        values = json.loads(text)
    except (TypeError, ValueError):
        return None
    return values if isinstance(values, dict) else None


def _holds_counts(result: Mapping[str, Any] | None) -> bool:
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
