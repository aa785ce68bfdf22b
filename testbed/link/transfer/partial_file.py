"""An incomplete file on the disk, from which a later command goes on.

It is a line of JSON, the bytes of the ranges held, the soft bits, and the SHA-256 of all that.
"""

import hashlib
import io
import json
from pathlib import Path

import numpy as np

from drivers.base.errors import InputError
from drivers.files.atomic import replacing
from testbed.link.transfer.gathered import MOST_SOFT_BITS, Pieces, SoftSums
from testbed.phy.bits.packets import MAX_FILE_BYTES, Label
from testbed.phy.settings import FrameSettings

PARTIAL_FORMAT = 1
_FORMAT_KEY = "vlc_testbed_partial_format"
_DIGEST_BYTES = 32
_LARGEST = 2 * (MAX_FILE_BYTES + MOST_SOFT_BITS)


def write_partial(path: Path, pieces: Pieces, sums: SoftSums, frame: FrameSettings) -> None:
    head = {
        _FORMAT_KEY: PARTIAL_FORMAT,
        "bytes": pieces.label.length,
        "sha256": pieces.label.sha256.hex(),
        "held": pieces.held,
        "soft_layout": _layout(frame),
        "soft_frames": list(sums.frames),
    }
    parts = [
        memoryview(f"{json.dumps(head)}\n".encode()),
        *(memoryview(pieces.content)[start:stop] for start, stop in pieces.held),
        *(soft.data for soft in sums.frames.values()),
    ]
    digest = hashlib.sha256()
    with replacing(path) as scratch, scratch.open("wb") as file:
        for part in parts:
            file.write(part)
            digest.update(part)
        file.write(digest.digest())


def read_partial(path: Path, frame: FrameSettings) -> tuple[Pieces, SoftSums]:
    """Bytes carry over to other ``[frame]`` settings, and soft bits do not."""
    try:
        if path.stat().st_size > _LARGEST:
            raise ValueError("too large")
        stored = path.read_bytes()
        file = io.BytesIO(stored)
        head = json.loads(file.readline())
        if head[_FORMAT_KEY] > PARTIAL_FORMAT:
            raise InputError(f"{path} is from a newer vlc-testbed. Install that, or delete it.")
        label = Label(head["bytes"], bytes.fromhex(head["sha256"]))
        digest = hashlib.sha256(memoryview(stored)[:-_DIGEST_BYTES]).digest()
        if digest != stored[-_DIGEST_BYTES:] or not label.is_supported:
            raise ValueError("changed")
        pieces, sums = Pieces(label), SoftSums()
        for start, stop in head["held"]:
            pieces.put(start, file.read(stop - start))
        for total, number in head["soft_frames"] if head["soft_layout"] == _layout(frame) else ():
            sums.frames[total, number] = np.frombuffer(file.read(frame.bits_per_frame), np.int8)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Move it away.") from error
    except (LookupError, RecursionError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or is no partial file. Delete it, and give all the recordings."
        ) from error
    return pieces, sums


def _layout(frame: FrameSettings) -> list[int]:
    return [frame.fingerprint, frame.bits_per_frame]
