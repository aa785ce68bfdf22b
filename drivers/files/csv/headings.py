"""The columns' names and units, among the titles and settings above a table's numbers."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from drivers.files.csv.cells import filled_width, is_comment, split
from drivers.files.labels import without_quantities

_UNIT = re.compile(
    r"[(\[].*[)\]]|[pnuµμmkMG]?(s|V|A|W|Hz|lm|lx|cd)|dBm?|%|-|a\.?u\.?|sequence|"
    r"(nano|micro|milli)?(se[ckg]\w*|volts?|amp(ere)?s?|watts?)",
    re.I,
)
_SPACED_HEADINGS = (
    r"\s{2,}|\t",
    r"\s+",
    r"\s+(?![(\[/])(?<!/ )",
    r"(?<=[)\]])\s+",
    r"\s+(?![(\[\d]|in\s)(?<!\sin\s)",
)

_PREFIXED = r"[pnuµμm][sVAW]"
_ALONE = r"(?<![^\W_])({})(?![^\W_])"
_QUANTITY = re.compile(rf"(?<![\w.])\d[\d.eE+-]*[\s,;\"]*{_PREFIXED}")
_NEARBY_LINES = 4  # Above the numbers. Units further up belong to the settings.
_VALUES = re.compile(r"[\s\"+.-]*\d[\d\s\"eE,;|+.-]*")
_UNIT_SETTING = r"^[^(\[]*[Uu]nits?\W?\s*[=:,]"
_ASSIGNMENT = re.compile(rf"[^\W\d].{{0,60}}[=:]\s*[+-]?\.?\d|{_UNIT_SETTING}")
_UNITS_BY_COLUMN = re.compile(r"(time )?unit: ?[pnuµμm]?s(,[\w ]*unit: ?\w+)+", re.I)
_SETTING = re.compile(
    r"(base|scale|range|div|offset|delay|interval|increment|rate|resolution|period|trigger.?\w*)"
    r"\s*([(\[][^()\[\]]{1,12}[)\]]|[ _/](in )?[pnuµμm]?[sV])?[\s\",;:=|]+[+-]?\.?\d",
    re.I,
)

_log = logging.getLogger(__name__)


def find_headings(
    path: Path, above: list[str], separator: str | None, columns: tuple[int, ...]
) -> tuple[tuple[str, ...], int]:
    """A heading for each of ``columns``, from the lines above; and how many cells are named."""
    headings, width = _headings(above, separator, columns)
    return _with_units_from_above(path, headings, above), width


def _are_settings(cells: Sequence[str]) -> bool:
    """
    >>> _are_settings(["base=8(ps)", "#size: 5"]), _are_settings(["Range (mV)", "500"])
    (True, True)
    >>> _are_settings(["Time (ms)", "1"]), _are_settings(["Time (ms)", "CH1 range=5 V"])
    (False, False)
    """
    filled = [cell for cell in cells if cell]
    if _UNITS_BY_COLUMN.fullmatch(",".join(filled)):
        return False
    is_keyed = len(filled) > 1 and _SETTING.search(f"{filled[0]},{filled[1][:2]}")
    return bool(is_keyed or (filled and all(map(_ASSIGNMENT.search, filled))))


def _headings(
    above: list[str], separator: str | None, columns: tuple[int, ...]
) -> tuple[tuple[str, ...], int]:
    """The names, joined with a row of units below them; and how many cells are named."""
    found: list[list[str]] = []
    width = 0
    for text in reversed(above[-6:]):
        if separator is None and len(columns) == 1 and re.search(r"[,;:=\t]\s*\d", text):
            break  # A setting, such as "Sample Interval,1,us".
        if separator is None and (_SETTING.search(text) or re.match(_UNIT_SETTING, text)):
            continue
        row = _heading_cells(text.lstrip("#%!/ "), separator, columns[-1] + 1)
        cells = [row[i] for i in columns if i < len(row)]
        is_units = all(_UNIT.fullmatch(cell) for cell in cells if cell)
        if len(cells) < len(columns) or not (cells[-1] or (is_units and any(cells))):
            if found or not is_comment(text):
                break
            continue
        is_setting = columns[0] > 0 and bool(re.fullmatch(r"[HV]Unit|Time|Date", row[0]))
        if (
            is_setting
            or _are_settings(cells)
            or all(re.fullmatch(r"[-=_:]+", cell) for cell in cells)
        ):
            continue
        found.append(cells)
        width = max(width, filled_width(row))
        if len(found) == 2 or not is_units:
            break
    if len(found) < 2:
        return tuple(found[0] if found else [""] * len(columns)), width
    units = [unit if not unit or unit[0] in "([" else f"({unit})" for unit in found[0]]
    names = zip(found[1], units, strict=True)
    return tuple(
        name if name.endswith(unit) else f"{name} {unit}".strip() for name, unit in names
    ), width


def _heading_cells(text: str, separator: str | None, count: int) -> list[str]:
    """Where spaces separate the cells, a heading's own spaces have to be told from them."""
    if separator or '"' in text:
        return split(text, separator)
    if count == 1:
        return [text.strip()]
    ways = (re.split(pattern, text.strip()) for pattern in _SPACED_HEADINGS)
    return next((cells for cells in ways if len(cells) == count), [])


def _with_units_from_above(
    path: Path, headings: tuple[str, ...], above: Sequence[str]
) -> tuple[str, ...]:
    """Add the units of a nearby line that has one for each column, whatever separates them.

    >>> _with_units_from_above(Path(), ("", "Run 1"), ["Time in ms Channel A in mV", ",Run 1"])
    ('(ms)', 'Run 1 (mV)')
    """
    any_unit = _ALONE.format(f"{_PREFIXED}|s|V")
    if any(re.search(any_unit, without_quantities(heading)) for heading in headings):
        return headings
    nearby = list(above[-_NEARBY_LINES:])
    for line, below in reversed(list(zip(nearby, [*nearby[1:], ""], strict=False))):
        if _VALUES.fullmatch(below):  # The line has their keys.
            continue
        is_setting = re.search(r"unit|/div|[)\]]\s*[=:]\s*[+-]?\.?\d", line, re.I)
        is_setting = is_setting or _QUANTITY.search(line) or _SETTING.search(line)
        line = without_quantities(line)
        if is_setting or not re.search(_ALONE.format(_PREFIXED), line):
            continue
        units = re.findall(any_unit, line)
        if len(units) == len(headings):
            return tuple(
                f"{name} ({unit})".strip() for name, unit in zip(headings, units, strict=True)
            )
        _log.warning(
            "%s names units in %.60r, but not one for each column, so none was applied. "
            "Put each in its column's heading.",
            path,
            line,
        )
    return headings
