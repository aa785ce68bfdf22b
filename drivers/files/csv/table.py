"""Tables as text: one reader of numbers, however they were saved, and one writer of rows.

NumPy parses a file by blocks of lines. A block that it cannot take as it stands goes cell by cell,
which either reads it or names the line at fault.
"""

import csv
import io
import logging
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from drivers.base.errors import InputError
from drivers.files.atomic import replacing
from drivers.files.csv.cells import is_comment, is_failed_number, split, to_number
from drivers.files.csv.dialect import Dialect, find_dialect
from drivers.files.recording import first_overflow
from drivers.files.source import check_count, encoding_of, opened
from drivers.files.spool import spooled

_log = logging.getLogger(__name__)

_BLOCK_CHARS = 1 << 18  # Parsed at a time. One odd line sends only so many cell by cell.
_HEAD_LINES = 1000  # Searched for the first numbers: far more than a scope's settings take.
_LONGEST_LINE = 1 << 16  # Characters. It keeps a file without line ends from being held whole.


@dataclass(frozen=True, eq=False)
class TextTable:
    """The numbers of a text table, with what stands around them.

    Attributes:
        values: ``(row, column)``.
        n_incomplete: Rows with an empty cell at the start or the end, which are left out.
        runs: The row and the line at which each run of consecutive lines begins.
    """

    dialect: Dialect
    values: NDArray[np.float64]
    n_incomplete: int
    runs: Sequence[tuple[int, int]]

    @property
    def headings(self) -> tuple[str, ...]:
        """One for each numeric column, as written, with its unit's text; "" if it has none."""
        return self.dialect.headings

    def line_of(self, row: int) -> int:
        """The line of the file, counted from 1, that holds a row."""
        first_row, first_line = self.runs[bisect_right(self.runs, (row, math.inf)) - 1]
        return int(first_line + row - first_row)


def read_table(path: Path) -> TextTable:
    """Read a table whose every value is a measurement."""
    table = read_marked_table(path)
    for column in table.values.T:
        if (row := first_overflow(column)) is not None:
            raise InputError(
                f"{path}, line {table.line_of(row)}: an overflow marker (such as 9.9e37, inf or "
                "NaN) stands in place of a value. Mend that line, or delete it."
            )
    return table


def read_marked_table(path: Path) -> TextTable:
    """As ``read_table``, but overflow marks stay, for a caller that needs only some columns."""
    with opened(path) as source:
        encoding = encoding_of(source.head())
        if encoding is None:
            raise InputError(f"{path} is not a text table. Save it as CSV.")
        source.file.seek(0)
        with io.TextIOWrapper(source.file, encoding, errors="replace") as file:
            blocks = _blocks(path, file)
            head = next(blocks, "")
            texts = head.removesuffix("\n").split("\n")
            if max(map(len, texts)) > _LONGEST_LINE:
                raise _too_long(path)
            dialect = find_dialect(path, texts[:_HEAD_LINES])
            # Settings beside the first rows would send a whole block cell by cell.
            data = texts[dialect.first_line - 1 :]
            firsts = ("\n".join(part) + "\n" for part in (data[:100], data[100:]) if part)
            return _Rows(path, dialect).read(chain(firsts, blocks))


def _blocks(path: Path, file: TextIO) -> Iterator[str]:
    """Whole lines, each with its end."""
    while block := file.read(_BLOCK_CHARS):
        rest = file.readline(_LONGEST_LINE)
        if len(rest) == _LONGEST_LINE:
            raise _too_long(path)
        block += rest
        yield block if block.endswith("\n") else block + "\n"


def _too_long(path: Path) -> InputError:
    return InputError(
        f"{path} has a line of over {_LONGEST_LINE} characters. Save it with one row a sample."
    )


class _Rows:
    """The rows below the headings, gathered block by block."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        self._path, self._dialect = path, dialect
        self._runs: list[tuple[int, int]] = []
        self._n_rows = self._n_incomplete = self._next_line = 0
        self._ending: tuple[int, str] | None = None  # A line that is a fault only if rows follow.
        self._first_lost: int | None = None  # The line of a leading row whose values are left out.

    def read(self, blocks: Iterable[str]) -> TextTable:
        values = spooled(self._parsed(blocks), float).reshape(-1, len(self._dialect.columns))
        if not self._n_rows:
            raise self._fault(self._dialect.first_line, "no row from here on is complete")
        if self._first_lost:
            _log.warning(
                "%s, line %d: a cell is empty, so the table begins at line %d, its first full row.",
                *(self._path, self._first_lost, self._runs[0][1]),
            )
        if self._ending:
            _log.warning("%s, line %d: %s. The table ends there.", self._path, *self._ending)
        return TextTable(self._dialect, values, self._n_incomplete, self._runs)

    def _parsed(self, blocks: Iterable[str]) -> Iterator[NDArray[np.float64]]:
        line = self._dialect.first_line
        for block in blocks:
            values = self._parse_at_once(block)
            if values is None:
                texts = block.split("\n")[:-1]
                values = np.array(list(self._parse_by_cell(texts, line)), float)
                line += len(texts)
            else:
                self._count(len(values), line)
                line += len(values)
            yield values

    def _parse_at_once(self, block: str) -> NDArray[np.float64] | None:
        separator, columns = self._dialect.separator, self._dialect.columns
        if '"' in block and (separator != "," or self._dialect.decimal == "."):
            if separator == "," and block.count('","') != block.count(","):
                return None
            block = block.replace('"', "")
        if self._dialect.decimal == ",":
            if "." in block or separator == ",":
                return None
            block = block.replace(",", ".")
        if separator:
            first = block[: block.index("\n")]
            if tail := first[len(first.rstrip(separator + " ")) :]:
                block = block.replace(tail + "\n", "\n")
        lines = block.split("\n")
        lines.pop()
        has_others = max(columns[-1] + 1, self._dialect.width) > len(columns)
        if has_others and separator:  # NumPy does not count the cells of rows that it picks from.
            n_separators = lines[0].count(separator)
            is_even = block.count(separator) == n_separators * len(lines)
            if not is_even or n_separators != columns[-1] or "#" in block:
                return None
        if not lines[0].strip() or (has_others and not separator):
            return None
        picked = columns if has_others else None
        try:
            values = np.loadtxt(lines, delimiter=separator, comments=None, usecols=picked, ndmin=2)
        except ValueError:
            return None
        return values if values.shape == (len(lines), len(columns)) else None

    def _parse_by_cell(self, texts: list[str], first_line: int) -> Iterator[list[float | None]]:
        for line, text in enumerate(texts, first_line):
            cells = split(text, self._dialect.separator)
            if any(cells) and not is_comment(text) and (row := self._parse_row(cells, line)):
                yield row

    def _parse_row(self, cells: list[str], line: int) -> list[float | None]:
        """Empty if the line is left out."""
        dialect = self._dialect
        picked = [cells[i] for i in dialect.columns if i < len(cells)]
        numbers = [to_number(cell, dialect.decimal) for cell in picked]
        texts = [cell for cell, n in zip(picked, numbers, strict=True) if cell and n is None]
        if not any(picked):
            return []
        if texts and texts[0] == picked[0] and not is_failed_number(picked[0]):
            self._ending = self._ending or (line, f"{texts[0]!r:.40} is not a number")
            return []
        # A number beyond the usual columns is a fault, unless it is a setting beside them.
        spare = cells[dialect.columns[-1] + 1 :]
        are_numbers = [to_number(cell, dialect.decimal) is not None for cell in spare if cell]
        is_setting = bool(are_numbers) and not spare[0] and not are_numbers[0]
        has_more = not is_setting and (any(are_numbers) or any(cells[dialect.width :]))
        if len(picked) < len(dialect.columns) or has_more:
            raise self._fault(
                line,
                f"the row is ragged, with {sum(map(bool, cells))} value(s) where the other rows "
                f"have {len(dialect.columns)} column(s) of numbers",
            )
        if texts:
            raise self._fault(line, f"{texts[0]!r:.40} is not a number")
        if None not in numbers:
            self._count(1, line)
            return numbers
        self._n_incomplete += 1
        if self._n_rows:
            self._ending = self._ending or (line, "a value is missing, which leaves a gap")
        else:
            self._first_lost = self._first_lost or line
        return []

    def _count(self, n_rows: int, line: int) -> None:
        if self._ending:
            raise self._fault(*self._ending)
        if line != self._next_line:
            self._runs.append((self._n_rows, line))
        self._n_rows, self._next_line = self._n_rows + n_rows, line + n_rows
        check_count(self._path, self._n_rows * len(self._dialect.columns))

    def _fault(self, line: int, cause: str) -> InputError:
        return InputError(
            f"{self._path}, line {line}: {cause}. Mend that line, or export the file again."
        )


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """The first row's keys are the columns. ``None`` is an empty cell."""
    with replacing(path) as scratch:
        scratch.write_bytes(csv_bytes(rows))


def csv_bytes(rows: Sequence[Mapping[str, object]]) -> bytes:
    writer = csv.DictWriter(file := io.StringIO(newline=""), list(rows[0]))
    writer.writerow({name: _as_text(name) for name in rows[0]})
    writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)
    # Excel takes a file for UTF-8 only if it has the mark, which trips some other readers.
    text = file.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="backslashreplace")


def _as_text(value: object) -> object:
    """Keep a spreadsheet from running text as a formula, even one that trims spaces first.

    >>> _as_text("=1+1"), _as_text(" @A1"), _as_text(-1.5)
    ("'=1+1", "' @A1", -1.5)
    """
    is_formula = isinstance(value, str) and (
        value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{value}" if is_formula else value
