"""What a run folder's database holds: its records, its tables and its version.

The records travel between processes, so they hold no open file.
"""

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from drivers.base.errors import InputError, VlcError
from testbed.bench.model import Bench

RUN_FORMAT = 2
DATABASE = "run.sqlite"
POINTS = "points"
ORIGINAL = 0  # The number of the decoding made while measuring. Replays count from 1.
_APPLICATION_ID = 0x564C4354  # "VLCT"
_BUSY_TIMEOUT_S = 30.0  # For the lock of another process, such as a report during a sweep.

_READINGS = "readings TEXT NOT NULL DEFAULT '{}'"  # Format 1 lacks only this.
_TABLES = f"""
CREATE TABLE run (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE launches (
    id INTEGER PRIMARY KEY, started_utc TEXT NOT NULL, versions TEXT NOT NULL, notes TEXT NOT NULL
);
CREATE TABLE points (
    name TEXT PRIMARY KEY, settings TEXT NOT NULL, repeat INTEGER NOT NULL, bench TEXT NOT NULL,
    started_utc TEXT NOT NULL, devices TEXT NOT NULL, {_READINGS}
);
CREATE TABLE captures (
    point TEXT NOT NULL REFERENCES points ON DELETE CASCADE, first_frame INTEGER NOT NULL,
    n_frames INTEGER NOT NULL, file TEXT, noise_seed INTEGER NOT NULL,
    n_samples_sent INTEGER NOT NULL, n_clipped INTEGER NOT NULL, loops INTEGER NOT NULL,
    readback TEXT NOT NULL, PRIMARY KEY (point, first_frame)
);
CREATE TABLE decodings (number INTEGER PRIMARY KEY, overrides TEXT NOT NULL);
CREATE TABLE results (
    point TEXT NOT NULL REFERENCES points ON DELETE CASCADE,
    decoding INTEGER NOT NULL REFERENCES decodings, launch INTEGER NOT NULL REFERENCES launches,
    error TEXT, result TEXT, traces TEXT, PRIMARY KEY (point, decoding)
);
CREATE TABLE frames (
    point TEXT NOT NULL, decoding INTEGER NOT NULL, place INTEGER NOT NULL, number INTEGER NOT NULL,
    bit_errors INTEGER NOT NULL, raw_bit_errors INTEGER NOT NULL, snr_db REAL NOT NULL,
    PRIMARY KEY (point, decoding, place),
    FOREIGN KEY (point, decoding) REFERENCES results ON DELETE CASCADE
) WITHOUT ROWID;
"""


@dataclass(frozen=True, kw_only=True)
class Point:
    """One place in a sweep's grid. A single run is a point without settings.

    Attributes:
        settings: The varied keys, with their values as the bench resolves them.
        repeat: Counts from 0.
        bench: With the settings applied.
    """

    settings: Mapping[str, Any]
    repeat: int
    bench: Bench

    @property
    def name(self) -> str:
        return point_name(self.settings, self.repeat)


def point_name(settings: Mapping[str, Any], repeat: int) -> str:
    """Of the point's row and folder. It does not depend on the rest of the grid.

    >>> point_name({"sim.snr_db": 10.0}, 0) == point_name({"sim.snr_db": 10.0}, 1)
    False
    """
    text = json.dumps([dict(settings), repeat], sort_keys=True)
    return hashlib.shake_256(text.encode()).hexdigest(8)


@dataclass(frozen=True, kw_only=True)
class CaptureEntry:
    """One burst. ``file`` lies in the point's folder, and is ``None`` if it was not kept."""

    first_frame: int
    n_frames: int
    file: str | None
    noise_seed: int
    n_samples_sent: int
    n_clipped: int
    loops: bool
    readback: Mapping[str, str | float]


class FrameRow(NamedTuple):
    """One frame's counts: a row of the table ``frames``."""

    number: int
    bit_errors: int
    raw_bit_errors: int
    snr_db: float


@dataclass(frozen=True, kw_only=True)
class PointResult:
    """One decoding of one point: its result, or the reason why there is none."""

    error: str | None = None
    result: Mapping[str, Any] | None = None
    traces: Mapping[str, Any] | None = None
    frames: tuple[FrameRow, ...] = ()


def now_utc() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


@dataclass(frozen=True, kw_only=True)
class Measured:
    """A point as it was measured. One that failed keeps the captures that it got."""

    decoded: PointResult
    captures: tuple[CaptureEntry, ...] = ()
    devices: str = ""
    started_utc: str = field(default_factory=now_utc)
    readings: Mapping[str, float | None] = field(default_factory=dict)


class StoreError(VlcError):
    """A run folder cannot be written, so going on would lose what is measured."""


def connect(folder: Path, *, create: bool = False) -> sqlite3.Connection:
    """Open the database, and refuse one of another program or of a newer format.

    The journal is SQLite's plain one: write-ahead logging fails on a lab's network drive.
    """
    path = folder / DATABASE
    if not (create or os.path.isfile(path)):  # noqa: PTH113 (Path raises on a name too long.)
        raise InputError(
            f"{folder} is not a run folder: it has no {DATABASE}. Give the folder that "
            "`sweep --out` or `run --out` wrote."
        )
    with explained(folder):
        database = sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S)
        try:
            _prepare(database, folder, create)
        except BaseException:
            database.close()
            raise
    return database


def _prepare(database: sqlite3.Connection, folder: Path, create: bool) -> None:
    database.row_factory = sqlite3.Row
    database.execute("PRAGMA foreign_keys = ON")
    database.execute("PRAGMA trusted_schema = OFF")
    if database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
        if not create:
            raise nothing_stored(folder)
        database.executescript(
            f"BEGIN; PRAGMA application_id = {_APPLICATION_ID}; "
            f"PRAGMA user_version = {RUN_FORMAT}; {_TABLES} COMMIT;"
        )
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{folder / DATABASE} belongs to another program. Give another folder.")
    if (version := format_of(database)) > RUN_FORMAT:
        raise InputError(
            f"{folder} has run format {version}, and this vlc-testbed reads up to {RUN_FORMAT}. "
            "Install a newer vlc-testbed. The folder was not changed."
        )


def format_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def description_in(database: sqlite3.Connection) -> dict[str, Any]:
    """What the points share. Empty for a new folder."""
    return {key: json.loads(value) for key, value in database.execute("SELECT * FROM run")}


def upgrade(database: sqlite3.Connection) -> None:
    """Before a point is added. Reading and replaying leave an older format as it is."""
    if format_of(database) == 1:
        database.executescript(
            f"BEGIN; ALTER TABLE points ADD COLUMN {_READINGS}; PRAGMA user_version = 2; COMMIT;"
        )


def nothing_stored(folder: Path) -> InputError:
    return InputError(
        f"{folder} holds no run yet: it was stopped at its very start. Run its command again."
    )


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Turn the errors of the disk and of SQLite into ours."""
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        if "no such" in str(error) and not isinstance(error, OSError):
            raise damaged(folder, error) from error
        raise StoreError(
            f"Could not use {folder}: {getattr(error, 'strerror', None) or error}. Finished points "
            "are safe. Check the free space and the permissions, then run the same command again."
        ) from error
    except (sqlite3.DatabaseError, json.JSONDecodeError) as error:
        raise damaged(folder, error) from error


def damaged(folder: Path, cause: object) -> InputError:
    return InputError(
        f"{folder / DATABASE} is damaged: {cause}. Restore it from a copy. The captures in "
        f"{POINTS}/ do not depend on it: `receive` decodes them."
    )
