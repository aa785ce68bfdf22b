"""What an export holds, whatever its format. Damage costs only the part that it touches."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.base.errors import InputError
from testbed.bench.model import Bench
from testbed.experiments.intervals import error_rate, independent_bits, no_error_bound
from testbed.link.acquire import sent_symbols
from testbed.link.jobs import Progress
from testbed.store.reader import StoredRun
from testbed.store.rows import INTERVAL_COLUMNS, Row
from testbed.store.schema import DATABASE
from testbed.store.stored_point import StoredPoint

EXPORT_FORMAT = 1
FORMAT_KEY = "vlc_testbed_export_format"
ARRAYS = ("sent_symbols", "symbols", "gains")


@dataclass(frozen=True)
class Frames:
    """An array whose first axis counts frames. ``read`` fetches those of a slice."""

    shape: tuple[int, ...]
    read: Callable[[slice], NDArray[np.complex64]]

    @property
    def n_bytes(self) -> int:
        return 8 * int(np.prod(self.shape, dtype=np.int64))


@dataclass
class PointContents:
    """What goes with one row. ``arrays`` lacks those that are damaged or have no frame."""

    bench: str = ""
    counts: dict[str, NDArray[Any]] = field(default_factory=dict)
    arrays: dict[str, Frames] = field(default_factory=dict)


class Contents:
    def __init__(self, run: StoredRun, progress: Progress) -> None:
        self.run = run
        self.progress = progress
        self._warnings: dict[str, None] = {}

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings)

    @cached_property
    def rows(self) -> list[Row]:
        """The run's rows, with the BER's interval behind ``ber``."""
        rows = []
        for point, row in zip(self.run.points, self.run.rows(), strict=True):
            cells = list(row.items())
            place = list(row).index("ber") + 1
            cells[place:place] = zip(INTERVAL_COLUMNS, self._interval(point), strict=True)
            rows.append(dict(cells))
        return rows

    def texts(self) -> dict[str, str]:
        """What the points share, as JSON."""
        return {"bench": _bench_json(self.run.bench), "launches": json.dumps(self.run.launches)}

    def of_point(self, point: StoredPoint) -> PointContents:
        found = PointContents()
        readers = {"symbols": point.symbols, "gains": point.gains}
        with self._sparing(point, "the bench, the counts and the sent symbols"):
            bench = point.bench()
            found.bench, found.counts = _bench_json(bench), _counts(point)
            readers["sent_symbols"] = partial(_sent, bench, found.counts["number"])
        n_frames = point.result["frames_found"] if point.result else 0
        for name, read in readers.items() if n_frames else ():
            with self._sparing(point, f"the {name}"):
                found.arrays[name] = Frames((n_frames, *read(slice(1)).shape[1:]), read)
        return found

    def _interval(self, point: StoredPoint) -> tuple[float | None, float | None]:
        if point.result and point.result["frames_found"]:
            with self._sparing(point, "the BER's interval"):
                bits_per_frame = point.result["bits"] // point.result["frames_found"]
                interval = error_rate(_counts(point)["bit_errors"], bits_per_frame)
                if not interval.value:
                    interval = no_error_bound(independent_bits(point.result))
                return interval.low, interval.high
        return None, None

    @contextmanager
    def _sparing(self, point: StoredPoint, part: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            which = f"point {point.name}" + (f", replay {point.replay}" if point.replay else "")
            self._warnings[f"Left out {part} of {which}. {error}"] = None


def _counts(point: StoredPoint) -> dict[str, NDArray[Any]]:
    counts = point.frames()
    if point.result and len(counts["number"]) != point.result["frames_found"]:
        raise InputError(
            f"{DATABASE} is damaged: it lists {len(counts['number'])} of the point's "
            f"{point.result['frames_found']} frames. Restore it from a copy."
        )
    return counts


def _sent(bench: Bench, numbers: NDArray[Any], chosen: slice) -> NDArray[np.complex64]:
    return np.array([sent_symbols(bench, n) for n in numbers[chosen].tolist()], np.complex64)


def _bench_json(bench: Bench) -> str:
    return json.dumps(bench.model_dump(mode="json", exclude={"sweep"}, warnings=False))
