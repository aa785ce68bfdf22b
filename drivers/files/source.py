"""Opening a user's file: text in any usual encoding, and binary only as far as its bytes go."""

import codecs
import io
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from drivers.base.errors import InputError
from drivers.files.spool import WINDOW_BYTES, spooled

MAX_VALUES = 2**28  # Of one file that is unpacked whole: up to 2 GB in the temporary folder.
HEAD_BYTES = 1 << 16  # Read to tell the format and the encoding.
SECTOR_BYTES = 512  # Of a disk: the most padding that a copy adds to a file.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),  # What `>` writes in Windows PowerShell.
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {
    rb"fLaC": "a FLAC file",
    rb"OggS": "an Ogg file",
    rb"FORM": "an AIFF file",
    rb"riff": "a Wave64 file",
    rb"....ftyp": "an MP4 or M4A file",
    rb"ID3|\xff[\xe0-\xfb]": "an MP3 or AAC file",
    rb"PK\x03\x04": "a ZIP archive",
    rb"\x1f\x8b": "a gzip archive",
    rb"\x93NUMPY": "a NumPy file",
    rb"MATLAB": "a MATLAB file",
    rb"\xff\xfe|(\xef\xbb\xbf)?[\t\r\n -~]+\Z": "text",
}


class SourceFile:
    """A binary file whose every read is first checked against its size."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path, self.file = path, file
        self.size = file.seek(0, io.SEEK_END)

    def head(self) -> bytes:
        return self.bytes_at(0, min(self.size, HEAD_BYTES))

    def bytes_at(self, offset: int, count: int) -> bytes:
        self.check_holds(offset, count)
        self.file.seek(offset)
        return self.file.read(count)

    def fields(self, offset: int, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.bytes_at(offset, struct.calcsize(layout)))

    def array(self, offset: int, count: int, dtype: DTypeLike) -> NDArray[Any]:
        n_bytes = count * np.dtype(dtype).itemsize
        self.check_holds(offset, n_bytes)
        check_count(self.path, count)
        self.file.seek(offset)
        return read_array(self.path, self.file, count, dtype)

    def check_holds(self, offset: int, count: int) -> None:
        if offset < 0 or count < 0:
            raise self.damaged("it gives a negative size")
        if offset + count > self.size:
            raise cut_short(self.path, f"{offset + count} bytes", self.size)

    def check_used(self, used: int, held: int) -> None:
        """A header that accounts for far fewer bytes than there are describes other samples."""
        if held - used > max(used // 8, SECTOR_BYTES):
            raise InputError(
                f"{self.path} is far longer than its header says, with {held:,} bytes in place of "
                f"{used:,}. It is damaged, or in a layout that is not read here. Export it as CSV."
            )

    def damaged(self, fault: str) -> InputError:
        return InputError(f"{self.path} is damaged: {fault}. Copy or export it again.")

    @contextmanager
    def for_library(self) -> Iterator[BinaryIO]:
        """The file from its start, for a library, whose errors on damage are of many kinds."""
        self.file.seek(0)
        try:
            yield self.file
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise self.damaged(f"it is cut short or corrupt ({error!s:.150})") from error


def read_array(path: Path, file: IO[bytes], count: int, dtype: DTypeLike) -> NDArray[Any]:
    """From the file's position on."""
    n_bytes = count * np.dtype(dtype).itemsize
    starts = range(0, n_bytes, WINDOW_BYTES)
    data = spooled(file.read(min(WINDOW_BYTES, n_bytes - start)) for start in starts)
    if len(data) < n_bytes:
        raise cut_short(path, f"{n_bytes} bytes", len(data))
    return np.frombuffer(data, dtype)


@contextmanager
def opened(path: Path) -> Iterator[SourceFile]:
    """Open a regular file that is not empty."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the files in it.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save the recording to a file first.")
        with path.open("rb") as file:
            source = SourceFile(path, file)
            if not source.size:
                raise InputError(f"{path} is empty. Record or copy it again.")
            yield source
    except OSError as error:
        raise unreadable(path, error) from error


def unreadable(path: Path, error: OSError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path} does not exist. Check its name and folder.")
    return InputError(f"Could not read {path}: {error.strerror or error}. Check the file's access.")


def cut_short(path: Path, claimed: str, held: int) -> InputError:
    return InputError(
        f"{path} is cut short (truncated): its header claims {claimed}, but it holds {held}. "
        "Copy or export it again."
    )


def check_count(path: Path, n_values: int) -> None:
    if n_values > MAX_VALUES:
        raise InputError(
            f"{path} has more than {MAX_VALUES} values, the most that are unpacked at once. "
            "Export a shorter record, or save it as WAV, which is read by window."
        )


def read_text(path: Path, *, max_bytes: int) -> str:
    """A small file's text, with ``\\n`` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(data) > max_bytes:
        raise InputError(f"{path} is over {max_bytes} bytes long. Check that it is the right file.")
    text = _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file. Check that it is the right file.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that begins so, or ``None`` if it is not text."""
    for encoding in _likely_encodings(head):
        try:  # The head may end inside a character.
            text = codecs.getincrementaldecoder(encoding)().decode(head)
        except UnicodeError:
            continue
        return None if re.search("[\0-\x08]", text.rstrip("\0")) else encoding
    return None


def _likely_encodings(data: bytes) -> list[str]:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and data[:2].count(0) == 1:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    return encodings or ["utf-8-sig", "cp1252"]


def _decode(data: bytes) -> str | None:
    for encoding in _likely_encodings(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def looks_like(head: bytes) -> str:
    """A guess from a file's first bytes, for a message."""
    kinds = (kind for start, kind in _LOOKALIKES.items() if re.match(start, head, re.DOTALL))
    return next(kinds, "other binary data")
