"""Finds a table's dialect from its first lines.

That is its separator and decimal mark, and where its numbers stand among titles, settings, headings
and units.
"""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drivers.base.errors import InputError
from drivers.files.csv.cells import (
    MINUS,
    filled_width,
    is_comment,
    is_failed_number,
    is_number,
    split,
    to_number,
)
from drivers.files.csv.headings import find_headings
from drivers.files.labels import names_index, names_time
from drivers.files.recording import complex_error

_WITH_UNIT = re.compile(r"[+-]?[\d.,]+(?:[eE][+-]?\d+)? ?[pnuµμmkMG]?(s|V|A|W|Hz)")

_COMPLEX = re.compile(r"\(?[+-]?[\d.][\d.eE+-]{0,60} ?[+-] ?[\d.][\d.eE+-]{0,60}[ij]\)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMA_NUMBER = r"[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TextLine:
    """A line of a file, with its number counted from 1."""

    number: int
    text: str


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How a table is written, and where its numbers stand.

    Attributes:
        columns: The cells of a row that hold the numbers.
        width: How many cells a row has, up to the last that may hold anything.
        notes: The cells above and beside the numbers, row by row.
    """

    separator: str | None
    decimal: str
    first_line: int
    columns: tuple[int, ...]
    width: int
    headings: tuple[str, ...]
    notes: tuple[tuple[str, ...], ...]


def find_dialect(path: Path, texts: Sequence[str]) -> Dialect:
    """From a file's first lines."""
    lines = [TextLine(n, text) for n, text in enumerate(texts, 1) if text.strip(' \t,;|"\0\x1a')]
    plain = [line for line in lines if not is_comment(line.text)]
    separator = find_separator(path, plain)
    rows = [split(line.text, separator) for line in plain]
    kinds = [tuple(i for i, cell in enumerate(row) if is_number(cell)) for row in rows]
    columns = _usual_columns(rows, kinds)
    _refuse_units_in_cells(path, plain, rows)
    if 2 * sum(any(map(_COMPLEX.fullmatch, row)) for row in rows) > len(rows):
        raise complex_error(path)
    if not columns:
        raise InputError(
            f"{path} has no rows of numbers in its first {len(texts)} line(s). Export the samples "
            "as plain numbers, with the units in the headings."
        )
    typical = [row for row, kind in zip(rows, kinds, strict=True) if kind == columns]
    start = _first_row(rows, kinds, columns, typical[-1])
    first_line = plain[start].number
    above = [line.text for line in lines if line.number < first_line]
    headings, named_width = find_headings(path, above, separator, columns)
    _warn_of_empty_columns(path, typical[-1], columns)
    cells = [
        (line.number, row[i])
        for line, row, kind in list(zip(plain, rows, kinds, strict=True))[start:]
        for i in kind
        if i in columns
    ]
    sides = [part for row in rows[start:] for part in (row[: columns[0]], row[columns[-1] + 1 :])]
    beside = [part for part in sides if any(part)]
    widths = Counter(filled_width(row) for row in typical)
    return Dialect(
        separator=separator,
        decimal=find_decimal(path, cells, separator),
        first_line=first_line,
        columns=columns,
        width=max(widths.most_common(1)[0][0], named_width),
        headings=headings,
        notes=tuple(map(tuple, [split(text, separator) for text in above] + beside)),
    )


def _refuse_units_in_cells(path: Path, lines: list[TextLine], rows: list[list[str]]) -> None:
    """Such a column would otherwise pass for remarks, and be left out."""
    found = [
        (line, cell)
        for line, row in zip(lines, rows, strict=True)
        if (cell := next(filter(_WITH_UNIT.fullmatch, row), None))
    ]
    if 2 * len(found) > len(rows):
        raise InputError(
            f"{path}, line {found[0][0].number}: {found[0][1]!r:.40} has its unit in the cell. "
            "Save plain numbers, with the units in the headings."
        )


def _warn_of_empty_columns(path: Path, row: list[str], columns: tuple[int, ...]) -> None:
    for index in range(columns[0], columns[-1]):
        if index not in columns and is_failed_number(row[index]):
            _log.warning("Column %d of %s holds no numbers, and is left out.", index + 1, path)


def _usual_columns(rows: list[list[str]], kinds: list[tuple[int, ...]]) -> tuple[int, ...]:
    """Rows of numbers alone count most, so that a long block of settings cannot outvote them."""
    weights: Counter[tuple[int, ...]] = Counter()
    for row, kind in zip(rows, kinds, strict=True):
        if kind:
            is_bare = len(kind) == sum(map(bool, row))
            weights[kind] += len(kind) * (100 if is_bare else 1)
    if not weights:
        return ()
    usual = weights.most_common(1)[0][0]
    # A long run of rows with a time but no value must not hide the values that follow it.
    last = kinds[-2] if len(kinds) > 1 else usual
    return last if set(usual) < set(last) and kinds[-3:-1] == [last, last] else usual


def _first_row(
    rows: list[list[str]],
    kinds: list[tuple[int, ...]],
    columns: tuple[int, ...],
    typical: list[str],
) -> int:
    left = columns[0] - 1

    def begins_as_data(index: int) -> bool:
        # A label right before the numbers makes them a setting, unless every row has one.
        # Further left there is room for a whole setting beside them, with its value and unit.
        is_labelled = left in (0, 1) and not typical[left] and any(rows[index][left : left + 1])
        return columns[0] in kinds[index] and not is_labelled

    def is_words(index: int) -> bool:
        if not 0 <= index < len(rows) or len(rows[index]) <= columns[-1] or kinds[index]:
            return False
        return not any(re.match(r"$|\W?\d|#", rows[index][i]) for i in columns)

    def has_faulty_start(index: int) -> bool:
        row, filled = rows[index], [i for i in kinds[index] if i in columns]
        if not filled or (left < 2 and any(row[: columns[0]])):
            return False
        if not all(is_failed_number(row[i]) for i in columns if i not in filled and i < len(row)):
            return False
        if is_words(index - 1) and len(rows[index - 1]) == len(row) and not row[columns[0]]:
            return True  # The columns have their names already.
        if not row[columns[0]] and not typical[columns[0]].isdigit():
            return True  # Only an index goes without a name.
        names = [row[i] for i in filled]
        counts = names in ([str(n + first) for n in range(len(names))] for first in (0, 1))
        could_be_values = all(typical[i].lstrip("+-").isdigit() for i in filled)
        are_small = all(re.fullmatch(r"[1-8]", name) for name in names)
        return not (counts or (are_small and not could_be_values))  # Those number the channels.

    full = (i for i, kind in enumerate(kinds) if set(columns) <= set(kind) and begins_as_data(i))
    start = next(full)
    if is_words(start - 1) and is_words(start + 1):  # Keys over their values, and then headings.
        heading = rows[start + 1][columns[0]]
        start = next(full, start) if names_time(heading) or names_index(heading) else start
    while start and (begins_as_data(start - 1) or has_faulty_start(start - 1)):
        start -= 1  # A faulty first row is no heading.
    names = [rows[start][i] for i in columns if i < len(rows[start])]
    are_channel_numbers = len(names) > 1 and names == [str(n + 1) for n in range(len(names))]
    return start + (are_channel_numbers and not any(typical[i].isdigit() for i in columns))


def find_separator(path: Path, lines: Sequence[TextLine]) -> str | None:
    """The separator of the numbers, whatever a title or the settings above them use."""
    texts = [line.text.strip(" ").replace(MINUS, "-") for line in lines]
    bare = [text for text in texts if re.fullmatch(r"[^A-DF-Za-df-z]*", text) and _digit(text)]
    rows = (bare or [text for text in texts if _digit(text)])[-200:]

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, row)) for row in rows) > len(rows)

    if most(r"\t") and not most(r"[,;]\t|;"):
        return None if most(r"\d\t\t+[-+\d]|\d +[-+\d][\d.,]*[.,]") else "\t"
    for separator in ";|":
        if most(re.escape(separator)):
            return separator
    if not most(",") and not _commas_in_few(rows):
        return None
    if most(rf"^{_COMMA_NUMBER}( +{_COMMA_NUMBER})+$"):
        return None
    if all(re.fullmatch(_COMMA_NUMBER, row) for row in rows):
        return _pair_or_decimal(path, lines, rows)
    return ","


def _digit(text: str) -> bool:
    return re.search(r"\d", text) is not None


def _commas_in_few(rows: Sequence[str]) -> bool:
    """Most rows of a short or ragged table may have lost their commas."""
    return any("," in row and "." in row for row in rows) and not any(" " in row for row in rows)


def _pair_or_decimal(path: Path, lines: Sequence[TextLine], rows: Sequence[str]) -> str | None:
    """``3,25`` is two whole numbers, or one with a decimal comma."""
    first = next(
        index
        for index, line in enumerate(lines)
        if re.fullmatch(_COMMA_NUMBER, line.text.strip().replace(MINUS, "-"))
    )
    if any(re.search(r",0\d|^-0,", row) for row in rows):
        return None
    if first and "," in lines[first - 1].text:
        return ","
    if all(re.search(r",\d+[eE]", row) for row in rows):
        return None
    if any(re.search(r",-", line.text) for line in lines[first:]):
        return ","
    raise InputError(
        f"{path}, line {lines[first].number}: {lines[first].text.strip()!r:.40} is ambiguous: two "
        "columns, or one with a decimal comma. Give each column a heading, or save the file with "
        "decimal points."
    )


def find_decimal(path: Path, cells: Sequence[tuple[int, str]], separator: str | None) -> str:
    """The decimal mark of ``(line, cell)`` pairs that are all numbers."""
    votes = {".": 0, ",": 0}
    for _, cell in cells:
        marks = [mark for mark in votes if to_number(cell, mark) is not None]
        if len(marks) == 1:
            votes[marks[0]] += 1
    if votes[","] > votes["."]:
        return ","
    doubtful = [pair for pair in cells if _AMBIGUOUS.fullmatch(pair[1].replace(MINUS, "-"))]
    if separator == ";" and not votes["."]:  # Where cells end in semicolons, commas mark decimals.
        if doubtful:
            return ","
        if grouped := next((pair for pair in cells if "." in pair[1]), None):
            _log.warning(
                "%s, line %d: the point in %r is read as a decimal point. If it marks thousands, "
                "save the file without it.",
                path,
                *grouped,
            )
    if doubtful and not votes["."]:
        line, cell = doubtful[0]
        raise InputError(
            f"{path}, line {line}: {cell!r} is ambiguous: its comma may mark decimals or "
            "thousands. Save the file with decimal points and no thousands separators."
        )
    return "."
