"""Writing a report's files.

An earlier report is replaced, and nothing else: each file holds a digest of its own name and
content. One that a user wrote, edited or copied to another name does not match, and is kept.
"""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path

from drivers.base.errors import InputError
from drivers.files.atomic import check_writable, make_folder, replacing

PAGE, FIGURES = "report.html", "figures"
_ENDINGS = ("pdf", "csv")
SEAL_MARK = "vlc-testbed-report-1-"
BLANK_SEAL = SEAL_MARK + 32 * "0"
_SEAL = re.compile(f"{SEAL_MARK}[0-9a-f]{{32}}".encode())
_LARGEST_BYTES = 1 << 28  # No report is so large, so a larger file is not read.


def check_place(folder: Path) -> None:
    """Refuse before any time is spent on drawing."""
    try:
        make_folder(folder)
    except InputError as error:
        raise InputError(f"{error} --out FOLDER puts the report elsewhere.") from error
    _check_file(folder / PAGE)


def write_files(folder: Path, page: str, figures: Mapping[str, bytes]) -> None:
    files = {folder / FIGURES / name: content for name, content in figures.items()}
    if files:
        make_folder(folder / FIGURES)
    files[folder / PAGE] = page.encode()
    for path in files:
        _check_file(path)
    for path, content in files.items():
        with replacing(path) as scratch:
            scratch.write_bytes(_sealed(path.name, content))
    for path in (path for end in _ENDINGS for path in (folder / FIGURES).glob(f"*.{end}")):
        if path not in files and _is_ours(path):
            try:
                path.unlink()
            except OSError as error:
                raise InputError(
                    f"The report is written, but the outdated {path} could not be removed: "
                    f"{error.strerror}. Close it and delete it."
                ) from error


def _check_file(path: Path) -> None:
    if (path.exists() or path.is_symlink()) and not _is_ours(path):
        raise InputError(
            f"{path} was not written by `report`, or was changed since, so it is kept. "
            "Rename it, or give --out FOLDER."
        )
    check_writable(path)


def _is_ours(path: Path) -> bool:
    try:
        if path.is_symlink() or not path.is_file() or path.stat().st_size > _LARGEST_BYTES:
            return False
        content = path.read_bytes()
    except OSError:
        return False
    return bool(_SEAL.search(content)) and _sealed(path.name, content) == content


def _sealed(name: str, content: bytes) -> bytes:
    blank = _SEAL.sub(BLANK_SEAL.encode(), content, count=1)
    # Git on Windows changes the line ends, which is no edit.
    digest = hashlib.shake_256(name.encode(errors="replace") + blank.replace(b"\r\n", b"\n"))
    return _SEAL.sub((SEAL_MARK + digest.hexdigest(16)).encode(), blank, count=1)
