"""How long work tells its caller how far it is."""

from collections.abc import Callable
from typing import TypeAlias

OnProgress: TypeAlias = Callable[[float], None]
"""Is told the share of the work that is done, from 0 to 1."""


def part_of(progress: OnProgress | None, start: int, length: int, total: int) -> OnProgress:
    return lambda share: progress((start + share * length) / total) if progress else None
