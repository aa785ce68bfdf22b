"""Writing a file safely: whole or not at all, through to the disk, and one holder at a time."""

import itertools
import os
import platform
import re
import sqlite3
import sys
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from drivers.base.errors import InputError

_TIE_S = 0.25  # Two that ask in the same instant would both be refused if neither waited.
_OPEN_FILES = Path("/proc/self/fd")
_scratch_numbers = itertools.count()


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be written, before any time is spent on its content."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give a file name.")
        if not path.parent.is_dir():
            raise InputError(f"The folder {path.parent} does not exist. Create it first.")
        with suppress(FileNotFoundError):
            path.stat()
    except OSError as error:  # A name that is too long, or a loop of links.
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from error
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"You may not write {path}. Choose another place.")


def check_free(path: Path, *, force: bool) -> None:
    """Also refuse to replace a file, unless the user asked for that."""
    check_writable(path)
    if path.exists() and not force:
        raise InputError(f"{path} exists already. Choose another name, or pass --force.")


def make_folder(path: Path) -> None:
    """Create a folder to write into, or refuse before any time is spent on its content."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {path}: {error.strerror}. Choose another."
        ) from error
    if not os.access(path, os.W_OK):
        raise InputError(f"You may not write in {path}. Choose another folder.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes ``path`` on success. On failure an old file stays.

    The scratch path's ending tells no format.
    """
    check_writable(path)
    target = path.resolve()
    # A process's number means something only on its own computer, and a drive may be shared.
    prefix = f".vlc-testbed-{zlib.crc32(platform.node().encode()):08x}-"
    _remove_abandoned(target.parent, prefix)
    scratch = target.with_name(
        f"{prefix}{os.getpid()}-{next(_scratch_numbers)}.part{target.suffix}"
    )
    try:
        with _nameless_until_done(scratch) as written:
            yield written
        scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. "
            "Check the free space, and that no other program has it open."
        ) from error
    finally:
        with suppress(OSError):  # It has been renamed, or was never made.
            scratch.unlink()


@contextmanager
def _nameless_until_done(scratch: Path) -> Iterator[Path]:
    """On Linux a file can be named once it is whole, so even a killed process leaves none."""
    handle = None
    if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
        with suppress(OSError):  # Not on FAT, nor on most network drives.
            handle = os.open(scratch.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
    if handle is None:
        yield scratch
        return
    try:
        yield (nameless := _OPEN_FILES / str(handle))
        scratch.unlink(missing_ok=True)  # A killed process may have had our number.
        # Only with a folder's handle does Python follow the link. An absolute path ignores it.
        os.link(nameless, scratch, src_dir_fd=handle)
    finally:
        os.close(handle)


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """The scratch files of processes that were killed before they could remove them."""
    for path in folder.glob(f"{prefix}*.part*"):
        import psutil

        owner = re.match(r"(\d{1,9})-\d+\.part", path.name.removeprefix(prefix))
        if owner and not psutil.pid_exists(int(owner[1])):
            with suppress(OSError):
                path.unlink()


@contextmanager
def durably(path: Path) -> Iterator[BinaryIO]:
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """A new file's name is part of its folder. Windows, and some network drives, cannot do this."""
    if sys.platform != "win32":
        with suppress(OSError):
            handle = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)


class LockHeldError(Exception):
    """Another holds the lock, in this process or in any other."""


@contextmanager
def file_lock(path: Path) -> Iterator[None]:
    """A lock that the system drops when its holder dies, so that none goes stale.

    It is an open transaction on an empty database, which works on every system.
    No child inherits it. Nothing else in the process may open the file: on POSIX, closing any
    handle of a file drops the process's locks on it.
    """
    connection = sqlite3.connect(
        path, timeout=_TIE_S, isolation_level=None, check_same_thread=False
    )
    with closing(connection):
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise LockHeldError(path) from error
        yield
