"""Rows as columns of one type each, under names that MATLAB and HDF5 accept."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.store.rows import Row

EXACT_IN_A_FLOAT = 2**53
_LONGEST_NAME = 63
_KEYWORDS = re.compile(
    "break|case|catch|classdef|continue|else|elseif|end|for|function|global|if|otherwise|parfor|"
    "persistent|return|spmd|switch|try|while"
)


def typed_columns(rows: Sequence[Row]) -> dict[str, NDArray[Any]]:
    """In the rows' order. An empty cell is NaN among numbers, and "" among texts."""
    return {
        name: _typed([row[column] for row in rows], is_text=column in ("error", "warnings"))
        for column, name in field_names(rows[0]).items()
    }


def field_names(columns: Iterable[str]) -> dict[str, str]:
    """A name that is valid as it stands is kept, so no label can take a result's.

    >>> list(field_names(["a.b", "a_b", "labels.größe", "1"]).values())
    ['a_b_2', 'a_b', 'labels_gro_e', 'x1']
    """
    names = {column: _valid(column) for column in columns}
    taken = {name for column, name in names.items() if name == column}
    for column, stem in names.items():
        if stem != column:
            name, count = stem, 1
            while name in taken:
                count += 1
                name = f"{stem[: _LONGEST_NAME - 1 - len(str(count))]}_{count}"
            names[column] = name
            taken.add(name)
    return names


def printable(text: str) -> str:
    """HDF5 ends a text at a NUL, and half a surrogate pair has no encoding."""
    return text.replace("\0", r"\x00").encode(errors="backslashreplace").decode()


def _valid(column: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", column) if not unicodedata.combining(c))
    name = re.sub(r"\W", "_", "".join(letters), flags=re.ASCII)
    is_valid = name[:1].isalpha() and not _KEYWORDS.fullmatch(name)
    return (name if is_valid else f"x{name}")[:_LONGEST_NAME]


def _typed(cells: list[Any], *, is_text: bool) -> NDArray[Any]:
    kinds = {type(cell) for cell in cells}
    largest = max((abs(cell) for cell in cells if type(cell) is int), default=0)
    if kinds == {bool}:
        return np.array(cells, bool)
    if kinds == {int} and largest < 2**63:
        return np.array(cells, np.int64)
    if not (is_text or str in kinds or largest > EXACT_IN_A_FLOAT):
        return np.array(cells, float)
    texts = (c if isinstance(c, str) else "" if c is None else json.dumps(c) for c in cells)
    return np.array([printable(text) for text in texts], object)
