"""What is missing from a report's runs, what failed in them and what is damaged."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from drivers.base.errors import InputError
from testbed.link.diagnosis import tracking_note
from testbed.report.formatting import (
    counted,
    without_numbers,
)
from testbed.report.quantities import (
    TRACKED,
)
from testbed.report.sweep_axis import code_of
from testbed.report.table import ResultRow, ResultTable
from testbed.store.reader import StoredPoint, StoredRun, capture_entries, open_entry
from testbed.store.schema import ORIGINAL, POINTS

FAILED, NO_FRAME, DAMAGED, WARNING = _KINDS = "Failed", "No frame", "Damaged", "Warning"
_MOST_VERIFIED_BYTES = 1 << 31  # Some seconds of hashing.


@dataclass(frozen=True)
class RunWarning:
    """One warning and where it arose. Of those that differ only in numbers, it is the first."""

    kind: str
    text: str
    places: list[str]


class RunWarnings:
    """Every failure, damaged file and warning in a report's runs.

    Attributes:
        n_unverified: The captures that were left unread, to save time.
    """

    def __init__(self, table: ResultTable) -> None:
        self.n_unverified = self._verified_bytes = 0
        self._counts: Counter[str] = Counter()
        self._table = table
        found: dict[tuple[str, str], RunWarning] = {}
        for row in table.rows:
            messages = list(self._messages(row))
            self._counts.update({kind for kind, _, _ in messages})
            for kind, text, repeat in messages:
                likeness = text if kind == DAMAGED else without_numbers(text)
                warning = found.setdefault((kind, likeness), RunWarning(kind, text, []))
                place = table.name(row) + f", repeat {repeat + 1}" * (len(row.points) > 1)
                if place not in warning.places[-1:]:
                    warning.places.append(place)
        self.entries = sorted(found.values(), key=lambda warning: _KINDS.index(warning.kind))

    def alerts(self) -> list[str]:
        """What a reader must know before trusting the figures."""
        runs = self._table.runs
        gaps = [
            f"{name}: " * (len(runs) > 1) + gap for name, run in runs.items() for gap in _gaps(run)
        ]
        words = {FAILED: "A failure", NO_FRAME: "No frame found", DAMAGED: "Damaged files"}
        repeated = any(len(row.points) > 1 for row in self._table.rows)
        end = ", in one repeat or more." if repeated else "."
        if n_tracked := sum(bool(row.get(TRACKED)) for row in self._table.rows):
            gaps.append(tracking_note(n_tracked))
        return gaps + [
            f"{text} at {counted(self._counts[kind], 'point')}{end}"
            for kind, text in words.items()
            if self._counts[kind]
        ]

    def _messages(self, row: ResultRow) -> Iterator[tuple[str, str, int]]:
        yield from ((DAMAGED, text, repeat) for text, repeat in row.damage)
        for point in row.points:
            warnings = list((point.result or {}).get("warnings", ()))
            if point.result is None:
                yield FAILED, point.error or "No cause was stored.", point.repeat
            elif point.result.get("frames_found") == 0:
                yield NO_FRAME, warnings.pop(0) if warnings else "", point.repeat
            yield from ((WARNING, text, point.repeat) for text in warnings)
            yield from ((DAMAGED, text, point.repeat) for text in self._damage(row, point))

    def _damage(self, row: ResultRow, point: StoredPoint) -> Iterator[str]:
        for read in (point.symbols, point.gains):
            try:
                read(slice(0))
            except InputError as error:
                yield str(error)
        folder = self._table.runs[row.run].folder / POINTS / point.name
        try:
            for entry in capture_entries(point) if point.replay == ORIGINAL else ():
                if entry.file and self._verified_bytes > _MOST_VERIFIED_BYTES:
                    self.n_unverified += 1
                elif entry.file:
                    self._verified_bytes += 4 * math.prod(open_entry(folder, entry).shape)
        except InputError as error:
            yield str(error)


def _gaps(run: StoredRun) -> Iterator[str]:
    originals = [point for point in run.points if point.replay == ORIGINAL]
    grid = {key: set(map(code_of, values)) for key, values in run.axes.items()}
    planned = [launch["sweep"].get("repeats", 1) for launch in run.launches if "sweep" in launch]
    n_repeats = planned[-1] if planned else max((p.repeat + 1 for p in originals), default=1)
    n_planned = math.prod(map(len, grid.values())) * n_repeats
    n_done = sum(
        point.repeat < n_repeats and all(code_of(point.settings.get(k)) in grid[k] for k in grid)
        for point in originals
    )
    if n_done < n_planned:
        yield (
            f"The {'sweep' if run.axes else 'run'} is incomplete: {n_done:,} of "
            f"{counted(n_planned, 'measurement')} made. Run its command again to go on."
        )
    n_sound = sum(point.result is not None for point in originals)
    counts = Counter(point.replay for point in run.points)
    for number in run.replays:
        if number != ORIGINAL and counts[number] < n_sound:
            yield f"Replay {number} is incomplete: {counts[number]:,} of {n_sound:,} decoded."
