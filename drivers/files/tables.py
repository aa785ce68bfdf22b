"""Writing rows as CSV."""

import csv
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

from drivers.files.atomic import replacing


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """The first row's keys are the columns. ``None`` is an empty cell."""
    columns = list(rows[0])
    cells = chain(columns, *(row.values() for row in rows))
    # Excel takes a file for UTF-8 only if it has the mark, which trips some other readers.
    is_ascii = all(cell.isascii() for cell in cells if isinstance(cell, str))
    encoding = "utf-8" if is_ascii else "utf-8-sig"
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
    ):
        writer = csv.DictWriter(file, columns)
        writer.writerow({name: _as_text(name) for name in columns})
        writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)


def _as_text(value: object) -> object:
    """Keep a spreadsheet from running text as a formula, even one that trims spaces first.

    >>> _as_text("=1+1"), _as_text(" @A1"), _as_text(-1.5)
    ("'=1+1", "' @A1", -1.5)
    """
    is_formula = isinstance(value, str) and (
        value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{value}" if is_formula else value
