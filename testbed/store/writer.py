"""Writing a run folder. A point's files reach the disk first, and one transaction then adds it."""

import itertools
import json
import os
import shutil
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import Any

from drivers.base.errors import InputError
from drivers.files.atomic import LockHeldError, durably, file_lock, make_folder, sync_folder
from testbed.bench.model import Bench
from testbed.bench.plugins import plugins_of
from testbed.bench.render import snapshot_as_toml
from testbed.store.schema import (
    DATABASE,
    ORIGINAL,
    POINTS,
    Measured,
    Point,
    PointResult,
    connect,
    description_in,
    explained,
    now_utc,
    upgrade,
)
from testbed.store.snapshots import FileCopies, restore, versions

LOCK = "run.lock"
BENCH_FILE = "bench.toml"
UNFINISHED = "unfinished"
_SYSTEM_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}


@contextmanager
def writing(folder: Path, *, create: bool = True) -> Iterator["RunWriter"]:
    """Open a run folder as its only writer. A folder that holds other things is refused."""
    if os.path.exists(folder / DATABASE) or not create:  # noqa: PTH110 (As in ``connect``.)
        with explained(folder):
            if not create or (folder / DATABASE).stat().st_size:
                connect(folder, create=create).close()  # Refuse before even the lock is made.
    else:
        make_folder(folder)
        if {entry.name for entry in folder.iterdir()} - _SYSTEM_FILES - {LOCK, DATABASE}:
            raise InputError(
                f"{folder} holds other files, and is not a run folder. Give a new or empty folder."
            )
    with ExitStack() as stack:
        try:
            with explained(folder):
                stack.enter_context(file_lock(folder / LOCK))
        except LockHeldError:
            raise InputError(
                f"Another vlc-testbed is writing to {folder}. Wait until it ends, or give another "
                "folder. `report` and `export` work meanwhile."
            ) from None
        yield RunWriter(folder, stack.enter_context(closing(connect(folder, create=create))))


class RunWriter:
    """The only writer of a run folder.

    Attributes:
        files: Takes the snapshots, and knows which files they need.
    """

    def __init__(self, folder: Path, database: sqlite3.Connection) -> None:
        self.folder = folder
        self.files = FileCopies()
        self._database = database
        self._launch: int | None = None

    def description(self) -> dict[str, Any]:
        """What ``describe`` stored. Empty for a new folder."""
        with self._transaction() as database:
            return description_in(database)

    def holds_results(self) -> bool:
        with self._transaction() as database:
            return bool(database.execute("SELECT 1 FROM results WHERE error IS NULL").fetchone())

    def describe(
        self,
        bench: Bench,
        *,
        axes: Mapping[str, Any],
        via: str | None,
        sweep: Mapping[str, Any] | None = None,
    ) -> None:
        """Store what the points share, and each varied key's values, in the order to show them."""
        snapshot = self.files.snapshot(bench)
        described = {"bench": snapshot, "axes": axes, "via": via, "sweep": sweep}
        is_new = not self.holds_results()
        with self._transaction() as database:
            upgrade(database)
            self.files.copy_into(self.folder)
            if is_new:
                database.execute("DELETE FROM points")  # Failures, perhaps of other settings.
                with durably(self.folder / BENCH_FILE) as file:
                    file.write(snapshot_as_toml(snapshot).encode())
                (self.folder / POINTS).mkdir(exist_ok=True)
                sync_folder(self.folder)
                database.execute("INSERT OR IGNORE INTO decodings VALUES (?, '{}')", [ORIGINAL])
            database.executemany(
                "INSERT OR REPLACE INTO run VALUES (?, ?)",
                [(key, json.dumps(value)) for key, value in described.items()],
            )

    def launch(self, notes: Mapping[str, Any]) -> None:
        """Record this start of the program, to which the results that follow will point."""
        with self._transaction() as database:
            self._launch = database.execute(
                "INSERT INTO launches VALUES (NULL, ?, ?, ?)",
                [now_utc(), json.dumps(versions()), json.dumps(notes)],
            ).lastrowid

    def add_decoding(self, overrides: Mapping[str, Any]) -> int:
        """The number of a new replay."""
        with self._transaction() as database:
            cursor = database.execute(
                "INSERT INTO decodings VALUES (NULL, ?)", [json.dumps(overrides, sort_keys=True)]
            )
        assert cursor.lastrowid is not None
        return cursor.lastrowid

    def drop_decoding(self, decoding: int) -> None:
        """Remove a replay, with its arrays."""
        assert decoding != ORIGINAL
        with self._transaction() as database:
            database.execute("DELETE FROM results WHERE decoding = ?", [decoding])
            database.execute("DELETE FROM decodings WHERE number = ?", [decoding])
        with explained(self.folder):
            for path in (self.folder / POINTS).glob(f"*/*-{decoding}.npy"):
                path.unlink()

    def with_own_files(self, bench: Bench) -> Bench:
        """The bench, reading the folder's copies, so that an edit meanwhile changes nothing."""
        own = restore(self.files.snapshot(bench), self.folder, plugins_of(bench))
        own._folder = bench._folder
        return own

    def finished(self) -> set[str]:
        """The names of the points that have a result."""
        with self._transaction() as database:
            query = "SELECT point FROM results WHERE decoding = ? AND error IS NULL"
            return {name for (name,) in database.execute(query, [ORIGINAL])}

    def clear(self, name: str, *, keep_captures: bool) -> Path:
        """An empty folder for a point that has no result.

        Args:
            keep_captures: Move an earlier attempt's aside, since a bench cannot make them again.
        """
        place = self.folder / POINTS / name
        with self._transaction() as database:
            database.execute("DELETE FROM points WHERE name = ?", [name])
        with explained(self.folder):
            if keep_captures and any(place.glob("*.sigmf-meta")):
                (self.folder / UNFINISHED).mkdir(exist_ok=True)
                places = (self.folder / UNFINISHED / f"{name}-{n}" for n in itertools.count(1))
                place.rename(next(aside for aside in places if not aside.exists()))
            elif place.exists():
                shutil.rmtree(place)
            place.mkdir(parents=True)
        return place

    def commit_point(self, point: Point, measured: Measured) -> None:
        with self._transaction() as database:
            snapshot = self.files.snapshot(point.bench)
            self.files.copy_into(self.folder)
            sync_folder(self.folder / POINTS)
            settings, bench = json.dumps(dict(point.settings)), json.dumps(snapshot)
            taken = measured.started_utc, measured.devices, json.dumps(dict(measured.readings))
            database.execute(
                "INSERT INTO points VALUES (?, ?, ?, ?, ?, ?, ?)",
                [point.name, settings, point.repeat, bench, *taken],
            )
            database.executemany(
                "INSERT INTO captures VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [
                    (point.name, *astuple(entry)[:-1], json.dumps(entry.readback, default=str))
                    for entry in measured.captures
                ],
            )
            self._insert(point.name, ORIGINAL, measured.decoded)

    def commit_replay(self, name: str, decoding: int, decoded: PointResult) -> None:
        """It takes the place of this replay's earlier failure, and of nothing else."""
        with self._transaction() as database:
            database.execute(
                "DELETE FROM results WHERE point = ? AND decoding = ? AND error IS NOT NULL",
                [name, decoding],
            )
            self._insert(name, decoding, decoded)

    def _insert(self, name: str, decoding: int, decoded: PointResult) -> None:
        result, traces = (
            None if values is None else json.dumps(values, allow_nan=False, separators=(",", ":"))
            for values in (decoded.result, decoded.traces)
        )
        self._database.execute(
            "INSERT INTO results VALUES (?, ?, ?, ?, ?, ?)",
            [name, decoding, self._launch, decoded.error, result, traces],
        )
        self._database.executemany(
            "INSERT INTO frames VALUES (?, ?, ?, ?, ?, ?, ?)",
            ((name, decoding, place, *row) for place, row in enumerate(decoded.frames)),
        )

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with explained(self.folder), self._database:
            yield self._database
