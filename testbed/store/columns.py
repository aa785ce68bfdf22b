"""Nested records as flat columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

Columns: TypeAlias = dict[str, list[Any]]


def columns_of(
    records: Sequence[Mapping[str, Any]], prefix: str = "", *, bare_singles: bool = False
) -> Columns:
    """A column for each key, and for each entry of a list or a table.

    Args:
        bare_singles: Do not number a key whose lists all hold one value, as a bias for all LEDs.

    >>> columns_of([{"a": [1, 2], "b": {"c": 3}}, {"a": [], "d": ["One.", "Two."]}])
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
        yield from columns_of(tables, f"{name}.", bare_singles=bare_singles).items()
    else:
        yield name, cells


def _joined(cell: Any) -> Any:
    """Sentences, such as the warnings, share one cell."""
    if isinstance(cell, list) and all(isinstance(item, str) for item in cell):
        return " ".join(cell) or None
    return cell
