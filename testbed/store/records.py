"""What goes into a run folder. These travel between processes, so they hold no open file."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

from testbed.bench.model import Bench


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
    number: int
    bit_errors: int
    raw_bit_errors: int
    snr_db: float


@dataclass(frozen=True, kw_only=True)
class Decoded:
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

    decoded: Decoded
    captures: tuple[CaptureEntry, ...] = ()
    devices: str = ""
    started_utc: str = field(default_factory=now_utc)
