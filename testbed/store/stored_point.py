"""One decoding of one point of a run folder. Its arrays are read only when they are asked for."""

import json
import re
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.base.errors import InputError
from drivers.signals import Capture
from testbed.bench.load import assign
from testbed.bench.model import Bench
from testbed.link.acquire import sent_symbols
from testbed.store.captures import read_capture
from testbed.store.frame_arrays import array_path, read_frame_array
from testbed.store.records import CaptureEntry, FrameRow
from testbed.store.schema import DATABASE, POINTS, connect, explained
from testbed.store.snapshot import restore

_ALL = slice(None)


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredPoint:
    """In its arrays, the first axis counts the frames found, in the order of ``frames()``.

    Attributes:
        name: Of its folder, under ``points``.
        settings: The varied keys.
        repeat: Counts from 0.
        replay: 0 for the original result.
        error: Why there is no result.
        result: The keys of ``run --json``.
        devices: The instruments' identities, a line each.
    """

    name: str
    settings: Mapping[str, Any]
    repeat: int
    replay: int
    error: str | None
    result: Mapping[str, Any] | None
    started_utc: str
    devices: str
    _folder: Path = field(repr=False)
    _overrides: Mapping[str, Any] = field(repr=False)

    def bench(self) -> Bench:
        """With the point's settings, and the replay's."""
        values = self._json("SELECT bench FROM points WHERE name = :name")
        for key, value in self._overrides.items():
            assign(values, key, value)
        return restore(values, self._folder)

    def frames(self) -> dict[str, NDArray[Any]]:
        """Each frame's ``number``, ``bit_errors``, ``raw_bit_errors`` and ``snr_db``."""
        rows = self._query(
            "SELECT * FROM frames WHERE point = :name AND decoding = :replay ORDER BY place"
        )
        kinds = FrameRow.__annotations__
        return {key: np.array([row[key] for row in rows], kind) for key, kind in kinds.items()}

    def symbols(self, frames: slice = _ALL) -> NDArray[np.complex64]:
        """As equalised: ``(frame, led, symbol)``, against a constellation of unit power."""
        return self._array("symbols", frames, n_axes=3)

    def sent_symbols(self, frames: slice = _ALL) -> NDArray[np.complex64]:
        """Of the same shape as ``symbols``."""
        bench = self.bench()
        sent = [sent_symbols(bench, number) for number in self.frames()["number"][frames].tolist()]
        return np.array(sent, np.complex64) if sent else np.zeros((0, 0, 0), np.complex64)

    def gains(self, frames: slice = _ALL) -> NDArray[np.complex64]:
        """The channel estimates: ``(frame, photodiode, led, tap, Doppler point)``."""
        return self._array("gains", frames, n_axes=5)

    def captures(self) -> list[Capture]:
        """The raw captures, one for each burst, verified against their checksums."""
        return [open_entry(self._place, entry) for entry in capture_entries(self)]

    @property
    def _place(self) -> Path:
        return _inside(self._folder / POINTS, self.name)

    def _array(self, name: str, frames: slice, n_axes: int) -> NDArray[np.complex64]:
        n_frames = self.result["frames_found"] if self.result else 0
        if not n_frames:
            return np.zeros((0,) * n_axes, np.complex64)
        return read_frame_array(array_path(self._place, name, self.replay), n_frames, frames)

    def _query(self, query: str) -> list[sqlite3.Row]:
        with closing(connect(self._folder)) as database, explained(self._folder):
            return database.execute(query, {"name": self.name, "replay": self.replay}).fetchall()

    def _json(self, query: str) -> Any:
        rows = self._query(query)
        if not rows:
            raise InputError(f"The point {self.name} is being measured again. Open the run anew.")
        with explained(self._folder):
            return json.loads(rows[0][0] or "null")


def traces_of(point: StoredPoint) -> dict[str, Any]:
    """The curves that were kept for the report. Empty if the point failed."""
    return (
        point._json("SELECT traces FROM results WHERE point = :name AND decoding = :replay") or {}
    )


def capture_entries(point: StoredPoint) -> list[CaptureEntry]:
    rows = point._query("SELECT * FROM captures WHERE point = :name ORDER BY first_frame")
    plain = ("first_frame", "n_frames", "file", "noise_seed", "n_samples_sent", "n_clipped")
    with explained(point._folder):
        return [
            CaptureEntry(
                **{key: row[key] for key in plain},
                loops=bool(row["loops"]),
                readback=json.loads(row["readback"]),
            )
            for row in rows
        ]


def open_entry(point_folder: Path, entry: CaptureEntry) -> Capture:
    if entry.file is None:
        raise InputError(
            "The captures were not kept, since store.captures was false. Measure again without "
            "that key."
        )
    return read_capture(_inside(point_folder, entry.file))


def _inside(folder: Path, name: str) -> Path:
    """A folder from elsewhere must not point at files outside itself."""
    if not re.fullmatch(r"\w[\w.-]*", str(name)):
        raise InputError(f"{DATABASE} is damaged: it names {name!r}. Restore it from a copy.")
    return folder / name
