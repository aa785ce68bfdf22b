"""A run's results as one flat table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeAlias

from testbed.link.result import Result
from testbed.store.stored_point import StoredPoint

Row: TypeAlias = dict[str, Any]
_Columns: TypeAlias = dict[str, list[Any]]

INTERVAL_COLUMNS = ("ber_low", "ber_high")  # An export adds them, so no varied key may take them.


def flat_rows(
    points: Sequence[StoredPoint],
    labels: Mapping[str, Any],
    replays: Mapping[int, Mapping[str, Any]],
) -> list[Row]:
    """Every row has every column, and each cell is a number, a truth value, text or ``None``."""
    known = dict.fromkeys(field.name for field in fields(Result) if field.repr)
    ours = {
        "repeat": [point.repeat for point in points],
        "replay": [point.replay for point in points],
        **_columns([replays[point.replay] for point in points], "replay.", bare_singles=True),
        **_columns([known | dict(point.result or {}) for point in points]),
        "error": [point.error for point in points],
        "point": [point.name for point in points],
        "started_utc": [point.started_utc for point in points],
    }
    theirs = _columns([point.settings for point in points], bare_singles=True)
    for name, value in labels.items():
        varied = theirs.get(f"labels.{name}", [None] * len(points))
        theirs[f"labels.{name}"] = [value if cell is None else cell for cell in varied]
    taken = {*ours, *INTERVAL_COLUMNS}
    table: _Columns = {}
    for name, cells in theirs.items():
        while name in taken or name in table:
            name = f"settings.{name}"
        table[name] = cells
    table |= ours
    return [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]


def _columns(
    records: Sequence[Mapping[str, Any]], prefix: str = "", *, bare_singles: bool = False
) -> _Columns:
    """Args:
        bare_singles: Do not number a key whose lists all hold one value, as a bias for all LEDs.

    >>> _columns([{"a": [1, 2], "b": {"c": 3}}, {"a": [], "d": ["One.", "Two."]}])
    {'a.1': [1, None], 'a.2': [2, None], 'b.c': [3, None], 'd': [None, 'One. Two.']}
    """
    keys = dict.fromkeys(key for record in records for key in record)
    return {
        name: cells
        for key in keys
        for name, cells in _spread(f"{prefix}{key}", [r.get(key) for r in records], bare_singles)
    }


def _spread(name: str, cells: list[Any], bare_singles: bool) -> Iterator[tuple[str, list[Any]]]:
    cells = [_joined(cell) for cell in cells]
    if any(isinstance(cell, list) for cell in cells):
        lists = [cell if isinstance(cell, list) else [cell] for cell in cells]
        width = max(map(len, lists))
        for place in range(width):
            part = name if bare_singles and width == 1 else f"{name}.{place + 1}"
            items = [values[place] if place < len(values) else None for values in lists]
            yield from _spread(part, items, bare_singles)
    elif any(isinstance(cell, dict) for cell in cells):
        plain = [None if isinstance(cell, dict) else cell for cell in cells]
        if any(cell is not None for cell in plain):
            yield name, plain
        tables = [cell if isinstance(cell, dict) else {} for cell in cells]
        yield from _columns(tables, f"{name}.", bare_singles=bare_singles).items()
    else:
        yield name, cells


def _joined(cell: Any) -> Any:
    """Sentences, such as the warnings, share one cell."""
    if isinstance(cell, list) and all(isinstance(item, str) for item in cell):
        return " ".join(cell) or None
    return cell
