"""Opening a run folder. Nothing is changed, and nothing that it names is imported."""

import json
import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed.bench.model import Bench
from testbed.store.rows import flat_rows
from testbed.store.schema import connect, explained, nothing_stored
from testbed.store.snapshot import restore
from testbed.store.stored_point import StoredPoint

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
    with closing(connect(folder)) as database, explained(folder):
        database.execute("BEGIN")  # All that follows sees one moment.
        run = {key: json.loads(value) for key, value in database.execute("SELECT * FROM run")}
        if not run:
            raise nothing_stored(folder)
        replays = {n: json.loads(text) for n, text in database.execute("SELECT * FROM decodings")}
        launches = [
            {"started_utc": started, "versions": json.loads(versions), **json.loads(notes)}
            for _, started, versions, notes in database.execute("SELECT * FROM launches")
        ]
        points = [
            StoredPoint(
                name=row["name"],
                settings=json.loads(row["settings"]),
                repeat=row["repeat"],
                replay=row["decoding"],
                error=row["error"],
                result=json.loads(row["result"] or "null"),
                started_utc=row["started_utc"],
                devices=row["devices"],
                _folder=folder.absolute(),
                _overrides=replays[row["decoding"]],
            )
            for row in database.execute(_RESULTS)
        ]
    places = {
        key: {json.dumps(value): place for place, value in enumerate(values)}
        for key, values in run["axes"].items()
    }

    def order(point: StoredPoint) -> tuple[int, ...]:
        grid = (known.get(json.dumps(point.settings.get(key)), -1) for key, known in places.items())
        return point.replay, *grid, point.repeat

    return StoredRun(
        folder=folder,
        bench=restore(run["bench"], folder),
        axes=run["axes"],
        via=run["via"],
        replays=replays,
        launches=tuple(launches),
        points=tuple(sorted(points, key=order)),
    )
