"""A text table as a capture, with the settings that a scope writes above or beside the numbers."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from drivers.files.columns import Columns, recording_from
from drivers.files.csv.cells import to_number
from drivers.files.csv.table import read_marked_table
from drivers.files.csv.unit_settings import apply_unit_settings
from drivers.files.labels import (
    RATE_UNIT,
    VOLTS,
    check_real,
    is_setting,
    names_index,
    plain_key,
    stated_rate_hz,
    states_iq,
    unit_scale,
)
from drivers.files.recording import Choices, RawChannel, Recording

_PROBED_ROWS = 10_000  # Enough to tell converter codes from volts.
_MOST_DIVISIONS = 20  # From 0 V. A screen has 8 or 10, and can be shifted.
_LARGEST_DIVISION_V = 10
_COUNT_KEY = re.compile(
    r"recordlength|segmentsize|samples|(numberof|num|n|data)?points|blocksize|memorylength|size"
)
_VALUE = re.compile(r"(?:[A-Za-z]\w*:)?\s*([+-]?\.?\d[\d.,]*(?:[eE][+-]?\d+)?)\s*(\S*|\([^()]*\))")

_log = logging.getLogger(__name__)


def read_text_capture(path: Path, choices: Choices) -> Recording:
    table = read_marked_table(path)
    notes = HeaderSettings(table.dialect.notes, table.dialect.decimal)
    remarks = (" ".join(row).strip() for row in table.dialect.notes)
    check_real(path, notes.stating_iq(), remarks, choices)
    headings: Sequence[str] = table.headings
    if is_setting(headings):
        _log.warning(
            "%s: %.60r is taken for a setting, and its unit for no column's. If it is the "
            "columns' headings, name them as in 'Time (ms),CH1 (mV)'.",
            *(path, ",".join(headings)),
        )
        headings = ("",) * len(headings)
    rate_hz = notes.rate_hz()
    headings, volt_scales = apply_unit_settings(path, table, headings, has_rate=bool(rate_hz))
    claimed, n_rows = notes.count(), len(table.values) + table.n_incomplete
    probed = max((i for i, name in enumerate(headings) if not names_index(name)), default=0)
    last = table.values[:_PROBED_ROWS, probed]
    if division_v := notes.division_v():  # Hantek writes volts or millivolts, and says neither.
        volt_scales = [1e-3 if np.abs(last).max() > _MOST_DIVISIONS * division_v else 1.0]
        if volt_scales != [1] and np.any(last % 1) and not unit_scale(headings[probed], VOLTS):
            _log.warning(
                "%s is read as millivolts, since volts would be off the screen at its voltbase. "
                "A heading such as 'Time (s),CH1 (V)' overrides that.",
                path,
            )
    is_spaced = len(table.runs) > len(table.values) / 2  # An empty line follows every row.
    recording = recording_from(
        Columns(
            path=path,
            format="text table",
            traces=[RawChannel(*pair) for pair in zip(headings, table.values.T, strict=True)],
            place=lambda row: f"{path}, line {table.line_of(row)}",
            stated_rate_hz=rate_hz,
            volt_scales=volt_scales,
            after_gap=table.runs[1][0] if table.runs[1:] and not is_spaced else None,
            unit="FS" if headings[-1].endswith("(FS)") else "V",
        ),
        choices,
    )
    is_scaled = unit_scale(headings[probed], VOLTS) or set(volt_scales) - {1}
    if np.ptp(last) > 10 and not np.any(last % 1) and not is_scaled:
        _log.warning(
            "%s holds whole numbers, perhaps raw codes. They are not scaled to volts.", path
        )
    if claimed not in (None, n_rows):
        _log.warning(
            "The header of %s gives a count of %d samples, but it has %d rows. "
            "It may have been cut short or edited.",
            *(path, claimed, n_rows),
        )
    return recording


class HeaderSettings:
    """The settings above and beside a table: ``key,value``, ``key: value``, or keys over values."""

    def __init__(self, rows: Sequence[Sequence[str]], decimal: str) -> None:
        self._rows, self._pairs = rows, list(_pairs(rows))
        self._marks = (decimal, "." if decimal == "," else ",")

    def rate_hz(self) -> float | None:
        rates = (stated_rate_hz(key, *number) for key, number in self._numbers())
        return next(filter(None, rates), None)

    def count(self) -> int | None:
        for key, (value, unit) in self._numbers():
            is_count = _COUNT_KEY.fullmatch(plain_key(key)) and unit.lower() in ("", "points")
            if is_count and value.is_integer():
                return int(value)
        return None

    def stating_iq(self) -> list[str]:
        # Spaces may have split "Modulation Type", so a bare "Type" must begin its row.
        starts = [plain_key("".join(row)) for row in self._rows]
        bare = {key for key in ("type", "format") if not any(s.startswith(key) for s in starts)}
        pairs = (pair for pair in self._pairs if plain_key(pair[0]) not in bare)
        return [f"{key} = {text}" for key, text in pairs if states_iq(key, text)]

    def division_v(self) -> float | None:
        """Hantek gives it in microvolts, under labels such as "mv/100"."""
        for key, (value, unit) in self._numbers():
            if plain_key(key) == "voltbase":
                stated_v = value * (unit_scale(unit, VOLTS) or unit_scale(key, VOLTS) or 1e-6)
                return stated_v if stated_v <= _LARGEST_DIVISION_V else value * 1e-6
        return None

    def _numbers(self) -> Iterator[tuple[str, tuple[float, str]]]:
        for key, text in self._pairs:
            if match := _VALUE.fullmatch(text):
                values = (to_number(match[1], mark) for mark in self._marks)
                if value := next(filter(None, values), None):
                    yield key, (value, match[2])


def _pairs(rows: Sequence[Sequence[str]]) -> Iterator[tuple[str, str]]:
    for index, row in enumerate(rows):
        cells = [cell for cell in row if cell]
        for text in (*cells, " ".join(cells)):
            if match := re.fullmatch(r"([^:=,;]{1,80})[:=,;][\s,;]*(.*[^,;])[,;]*", text):
                yield match[1], match[2]
        for i in range(len(cells) - 1):
            unit = next((cell for cell in cells[i + 2 : i + 3] if RATE_UNIT.fullmatch(cell)), "")
            yield cells[i], f"{cells[i + 1]} {unit}".strip()
        if len(cells) > 2:  # Spaces may have split a key, or a value from its unit.
            yield " ".join(cells[:2]), " ".join(cells[2:4])
        if index + 1 < len(rows) and "increment" in map(plain_key, row):
            yield from zip(row, rows[index + 1], strict=False)
