"""One writer at a time. The system drops the lock when its holder dies, so none goes stale."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from drivers.base.errors import InputError

LOCK = "run.lock"


@contextmanager
def only_writer(folder: Path) -> Iterator[None]:
    """An open transaction on an empty database is a file lock that works on every system."""
    with closing(sqlite3.connect(folder / LOCK, timeout=0, isolation_level=None)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise InputError(
                f"Another vlc-testbed is writing to {folder}. Wait until it ends, or give another "
                "folder. `report` and `export` work meanwhile."
            ) from error
        yield
