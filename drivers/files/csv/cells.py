"""A line's cells, and what each is: a number, a failed number or a comment."""

import csv
import math
import re
from collections.abc import Sequence

MINUS = "\N{MINUS SIGN}"
_GROUPING = "'\N{RIGHT SINGLE QUOTATION MARK} \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
_MARK = re.compile(r"[+-]?(∞|inf(inity)?|nan|1[.,]#[a-z]+\d*|over(flow|load)?|ovl?d?)", re.I)
_LONGEST_NUMBER = 400  # Characters. The largest double, written out, has 309 digits.
_TO_ASCII = {ord(MINUS): ord("-")} | {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # Wide.
_SHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])(?!\w)")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("", "", "," + _GROUPING),
    ",": str.maketrans(",", ".", "." + _GROUPING),
}


def to_number(cell: str, decimal: str) -> float | None:
    """A cell's value, infinite for an overflow mark, or ``None`` for text.

    >>> to_number("1.234,5", ","), to_number("-∞", "."), to_number("1,5", ".")
    (1234.5, inf, None)
    """
    cell = cell if cell.isascii() else cell.translate(_TO_ASCII)
    if len(cell) <= _LONGEST_NUMBER and _NUMBERS[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PLAIN[decimal]))
    return math.inf if _MARK.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return any(to_number(cell, decimal) is not None for decimal in ".,")


def is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(("#", "%", "!", "//")) and not _SHEET_ERROR.match(text)


def is_failed_number(cell: str) -> bool:
    """Text that stands where a number was meant, as opposed to a heading or a setting's name."""
    is_blank = cell.lower() in ("", "n/a", "na", "null", "none", "-", "--", "?")
    return is_blank or bool(_SHEET_ERROR.match(cell) or re.search(r"^\W?\d|\d[.,]\d| \d+$", cell))


def split(line: str, separator: str | None) -> list[str]:
    """A line's cells, unquoted and stripped. ``None`` splits at runs of spaces."""
    cells = line.split(separator)
    if '"' in line:
        try:
            rows = csv.reader([line], delimiter=separator or " ", skipinitialspace=True)
            cells = [cell for cell in next(rows) if cell or separator]
        except csv.Error:
            pass
    return [cell.strip().strip("\0\x1a\ufeff") for cell in cells]


def filled_width(row: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)
