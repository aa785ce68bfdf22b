"""SigMF recordings of real samples: a pair of files, or the two in one archive.

Users' files and a run folder's captures have this one reader. The ``sigmf`` package joins segments
across a gap, reads ``core:header_bytes`` as samples, and follows ``core:dataset`` to other folders.
"""

import hashlib
import json
import math
import re
import tarfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from drivers.base.arrays import Samples
from drivers.base.errors import InputError
from drivers.files.arrays import FORMAT_VERSION, check_version
from drivers.files.atomic import replacing
from drivers.files.recording import (
    Choices,
    Interleaved,
    RawChannel,
    Recording,
    rails_of,
    recording_of,
)
from drivers.files.source import HEAD_BYTES, SourceFile, check_count, cut_short, opened, read_text
from drivers.files.spool import WINDOW_BYTES, spooled
from drivers.signals import MAX_CHANNELS

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
_FORMAT_KEY = "vlc_testbed:format"
_MAX_META_BYTES = 1 << 24  # Room for some 100,000 annotations.


def read_pair(path: Path, choices: Choices) -> Recording:
    """``path`` is the description, or the samples beside it."""
    meta_path = path.with_suffix(META) if path.suffix == DATA else path
    meta = _parse(meta_path, read_text(meta_path, max_bytes=_MAX_META_BYTES))
    name = meta["global"].get("core:dataset")
    data_path = path.with_suffix(DATA)
    if isinstance(name, str) and re.fullmatch(r"[^/\\:\0]+", name):  # Never another folder's.
        data_path = path.parent / name
    with opened(data_path) as source:
        return _recording(source, 0, source.size, meta, choices)


def read_archive(source: SourceFile, choices: Choices) -> Recording:
    """Nothing is unpacked, and the description is known by its content."""
    with source.for_library() as file, tarfile.open(fileobj=file, mode="r:") as archive:
        members = [(m.offset_data, m.size) for m in archive if m.isfile() and not m.issparse()]
    metas = [m for m in members if _is_meta(source.bytes_at(m[0], min(m[1], HEAD_BYTES)))]
    if len(members) != 2 or len(metas) != 1 or metas[0][1] > _MAX_META_BYTES:
        raise InputError(
            f"{source.path} is not an archive of one SigMF recording. Unpack it, and name a "
            f"{META} file."
        )
    members.remove(metas[0])
    meta = _parse(source.path, source.bytes_at(*metas[0]).decode(errors="replace"))
    return _recording(source, *members[0], meta, choices)


def is_archive(head: bytes) -> bool:
    """Whether a file begins as a tar archive does."""
    return head.startswith(b"ustar", 257)


def is_pair(path: Path, head: bytes) -> bool:
    """Bare samples have no mark, so only their name tells."""
    return path.suffix == DATA or _is_meta(head)


def _is_meta(head: bytes) -> bool:
    return head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") and b'"core:' in head


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        meta = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Export it again.") from error
    if not isinstance(meta, dict) or not isinstance(meta.get("global"), dict):
        raise InputError(f'{path} has no "global" object, so it is not SigMF. Export it again.')
    check_version(path, meta["global"].get(_FORMAT_KEY, FORMAT_VERSION))
    return meta


def _recording(
    source: SourceFile, offset: int, size: int, meta: dict[str, Any], choices: Choices
) -> Recording:
    try:
        dataset, rate_hz = open_dataset(source.path, meta, offset=offset, size=size)
    except InputError:
        raise
    except ValueError as fault:
        raise source.damaged(str(fault)) from fault
    check_count(source.path, math.prod(dataset.shape))
    n_channels, n_samples = dataset.shape
    step = WINDOW_BYTES // (8 * n_channels)
    parts = (dataset.read(n, min(n + step, n_samples)).T for n in range(0, n_samples, step))
    traces = [RawChannel("", row) for row in spooled(parts, np.float32).reshape(-1, n_channels).T]
    rails = rails_of(dataset.encoding)
    return recording_of(source.path, "SigMF", traces, rate_hz, choices, unit="FS", rails=rails)


def open_dataset(
    path: Path, meta: Mapping[str, Any], *, offset: int = 0, size: int
) -> tuple[Interleaved, float]:
    """The ``size`` bytes from ``offset``, checked against ``meta``; and their rate, or 0.

    Raises:
        ValueError: They are damaged. It gives only the fault, since the remedy is the caller's.
    """
    info = meta["global"]
    encoding = _encoding(path, str(info.get("core:datatype")))
    try:
        n_channels = int(info.get("core:num_channels", 1))
        rate_hz = float(info.get("core:sample_rate", 0))
        segments = list(meta.get("captures", []))
        header = sum(int(segment.get("core:header_bytes", 0)) for segment in segments)
        trailer = int(info.get("core:trailing_bytes", 0))
        lost = {
            int(segment["core:global_index"]) - int(segment["core:sample_start"])
            for segment in segments
            if "core:global_index" in segment
        }
    except (TypeError, ValueError, AttributeError, OverflowError, KeyError) as error:
        raise ValueError("its SigMF description has a value of the wrong type") from error
    if len(lost) > 1 or (header and len(segments) > 1):
        raise InputError(f"{path} has a gap between its segments. Save each to its own file.")
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise ValueError(f"its description claims {n_channels} channels")
    if min(header, trailer, size - header - trailer) < 0:
        raise ValueError("it gives a negative size")
    digest = None if header or trailer else info.get("core:sha512")
    if digest and _sha512(path, offset, size) != str(digest).lower():
        raise ValueError("it is cut short or changed, as its SHA-512 shows")
    size -= header + trailer
    frame_bytes = n_channels * int(encoding[2])
    if spare := size % frame_bytes:
        raise cut_short(path, f"{size - spare + frame_bytes} bytes", size)
    shape = n_channels, size // frame_bytes
    return Interleaved(path, offset + header, encoding, *shape, range(n_channels)), rate_hz


def _encoding(path: Path, datatype: str) -> str:
    match = re.fullmatch(r"r(?:(f)(32|64)|([iu])(8|16|32))(_le|_be)?", datatype)
    if match is None:
        raise InputError(
            f"{path} has the SigMF type {datatype!r:.30}. A photodiode gives real samples: "
            "save them as rf32_le or ri16_le."
        )
    kind, bits = match[1] or match[3], int(match[2] or match[4])
    return f"{'>' if match[5] == '_be' else '<'}{kind}{bits // 8}"


def _sha512(path: Path, offset: int, size: int) -> str:
    digest = hashlib.sha512()
    with path.open("rb") as file:
        file.seek(offset)
        for start in range(0, size, WINDOW_BYTES):
            digest.update(file.read(min(WINDOW_BYTES, size - start)))
    return digest.hexdigest()


def write_samples(file: BinaryIO, chunks: Iterable[Samples]) -> str:
    """Interleave ``(channel, sample)`` chunks as ``rf32_le``, and return their SHA-512."""
    digest = hashlib.sha512()
    for chunk in chunks:
        data = np.ascontiguousarray(chunk.T, "<f4").data
        digest.update(data)
        file.write(data)
    return digest.hexdigest()


def describe(
    n_channels: int, sample_rate_hz: float, sha512: str, text: str, own: Mapping[str, Any]
) -> bytes:
    """The description of 32-bit samples. ``own`` goes into our extension's namespace."""
    info = {
        "core:datatype": "rf32_le",
        "core:version": "1.0.0",
        "core:sample_rate": sample_rate_hz,
        "core:num_channels": n_channels,
        "core:sha512": sha512,
        "core:recorder": "vlc-testbed",
        "core:description": text,
        "core:extensions": [{"name": "vlc_testbed", "version": "1.0.0", "optional": True}],
        _FORMAT_KEY: FORMAT_VERSION,
        **{f"vlc_testbed:{key}": value for key, value in own.items()},
    }
    meta = {"global": info, "captures": [{"core:sample_start": 0}], "annotations": []}
    return json.dumps(meta, indent=2).encode()


def write_sigmf(
    path: Path, chunks: Iterable[Samples], *, n_channels: int, n_samples: int, sample_rate_hz: float
) -> None:
    """An archive, or a pair. A pair's checksum exposes one half that was replaced alone."""
    text = "LED drive: 0 is the bias, and 1 the modulation amplitude above it."
    if path.suffix.lower() != ARCHIVE:
        with replacing(path.with_suffix(META)) as meta, replacing(path.with_suffix(DATA)) as data:
            with data.open("wb") as file:
                sha512 = write_samples(file, chunks)
            meta.write_bytes(describe(n_channels, sample_rate_hz, sha512, text, {}))
        return
    with replacing(path) as scratch, scratch.open("wb") as file:

        def begin(suffix: str, size: int) -> None:
            member = tarfile.TarInfo(f"{path.stem}/{path.stem}{suffix}")
            member.size = size
            file.write(bytes(-file.tell() % 512) + member.tobuf(tarfile.PAX_FORMAT))

        begin(DATA, 4 * n_channels * n_samples)
        description = describe(n_channels, sample_rate_hz, write_samples(file, chunks), text, {})
        begin(META, len(description))
        file.write(description)
        file.write(bytes(-file.tell() % 512 + 1024))
