"""Whether a plug-in is still the one that gave a folder's points.

An object from a notebook has no file, so its stamp is taken from its bytecode and its values.

Changed code or constants refuse an object's resume, and only warn for a named plug-in. An object's
changed state warns. Other modules that it calls, and files that it reads, are not seen.
"""

import dis
import hashlib
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import IntEnum
from functools import cached_property, partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from drivers.base.plugins import PluginName, name_of
from drivers.base.settings import Settings

_log = logging.getLogger(__name__)

_CONSTANTS = (type(None), int, float, complex, str, bytes, range, PurePath, np.generic, Settings)
_WRITES = ("STORE_ATTR", "STORE_DEREF", "STORE_GLOBAL")
_MOST_VALUES, _DEEPEST = 100_000, 40


class Stamp(NamedTuple):
    """Two digests of a plug-in, and the Python whose bytecode they cover.

    Attributes:
        code: Of its functions, and of the constants that it was defined or made with.
        state: Of what may change as it runs: attributes, arrays, lists and global variables.
            ``None`` if some of that cannot be read.
    """

    code: str
    state: str | None
    python: str = sys.implementation.cache_tag


def stamp_of(thing: object) -> Stamp:
    """
    >>> def times(factor):
    ...     return lambda x: factor * x
    >>> stamp_of(times(2)) == stamp_of(times(2)), stamp_of(times(2)) == stamp_of(times(3))
    (True, False)
    """
    module = name_of(thing).partition(":")[0]
    written = _Walk(thing, module, frozenset()).written
    walk = _Walk(thing, module, frozenset(written))
    code, state = (digest.hexdigest()[:16] for digest in (walk.code, walk.state))
    return Stamp(code, state if walk.is_whole else None)


def edited(name: PluginName, stored: Stamp, now: Stamp) -> str | None:
    """The reason to refuse a resume, if there is one. A mere doubt gives a warning."""
    is_comparable = stored.python == now.python
    if is_comparable and stored.code != now.code:
        if name.is_object:
            return f"{name}: its code or its constants are not those that gave the stored points"
        doubt = "has been edited since then"  # A mended driver must not cost hours of captures.
    elif not name.is_object:
        return None
    elif not is_comparable or stored.state is None or now.state is None:
        doubt = "cannot be compared with what it was then"
    elif stored.state != now.state:
        doubt = "holds or reads other values than it did then"
    else:
        return None
    _log.warning(
        "The stored points of %s are kept, but it %s, so there is no telling whether they still "
        "hold. If they may not, give a new folder.",
        name,
        doubt,
    )
    return None


class _Role(IntEnum):
    """How a value counts. Its parts count no more than it does."""

    CODE = 0
    VARIABLE = 1  # State, unless it is a function, a class or settings.
    STATE = 2


class _Walk:
    """A walk through all that an object reaches. Other modules' code counts by its name alone.

    Attributes:
        written: The names that its code assigns to, whose values are therefore state.
    """

    def __init__(self, thing: object, module: str, variables: frozenset[str]) -> None:
        self.code, self.state = hashlib.sha256(), hashlib.sha256()
        self.written: set[str] = set()
        self.is_whole = True
        self._modules, self._variables = (module, "__main__", None), variables
        self._seen: dict[tuple[int, _Role], object] = {}  # Kept alive, so that no id recurs.
        self._n_values = 0
        self._visit(thing, _Role.CODE, 0)

    def _visit(self, value: Any, role: _Role, depth: int) -> None:
        is_code = isinstance(value, FunctionType | type) and self._is_own(value)
        if role == _Role.VARIABLE and (is_code or isinstance(value, Settings)):
            role = _Role.CODE
        self._n_values += role == _Role.STATE
        if depth > _DEEPEST or (role == _Role.STATE and self._n_values > _MOST_VALUES):
            self.is_whole = False
        elif isinstance(value, _CONSTANTS):
            digest = self.code if role == _Role.CODE else self.state
            digest.update(f"{value!r},".encode(errors="replace"))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.state.update(repr((value.shape, value.dtype)).encode() + value.tobytes())
        elif isinstance(value, tuple) or (id(value), role) not in self._seen:
            self._seen[id(value), role] = value
            try:
                parts = list(self._parts(value, role))
            except Exception:  # noqa: BLE001  (a proxy for a device may raise anything)
                parts, self.is_whole = [], False
            for part, own_role in parts:
                self._visit(part, max(role, own_role), depth + 1)

    def _is_own(self, value: object) -> bool:
        return getattr(value, "__module__", None) in self._modules

    def _parts(self, value: Any, role: _Role) -> Iterator[tuple[object, _Role]]:
        if isinstance(value, CodeType):
            self.written |= {
                step.argval
                for step in dis.get_instructions(value)
                if step.opname in _WRITES and step.argval not in value.co_cellvars
            }
            yield (value.co_code, value.co_names, value.co_consts), _Role.CODE
        elif isinstance(value, FunctionType):
            yield from self._of_function(value)
        elif isinstance(value, type) and self._is_own(value):
            yield value.__bases__, _Role.CODE
            yield from self._of_class(value)
        elif isinstance(value, MethodType):
            yield (value.__func__, value.__self__), _Role.CODE
        elif isinstance(value, partial):
            yield (value.func, value.args, tuple(sorted(value.keywords.items()))), _Role.CODE
        elif isinstance(value, classmethod):
            yield value.__func__, _Role.CODE
        elif isinstance(value, property):
            yield value.fget, _Role.CODE
        elif isinstance(value, cached_property):
            yield value.func, _Role.CODE
        elif callable(value) and hasattr(value, "__wrapped__"):
            yield value.__wrapped__, _Role.CODE
        elif isinstance(value, ModuleType) or (callable(value) and hasattr(value, "__name__")):
            yield value.__name__, _Role.CODE
        elif isinstance(value, tuple):
            yield from ((item, _Role.CODE) for item in value)
        elif isinstance(value, frozenset | set):
            yield tuple(sorted(value, key=repr)), _Role.STATE if isinstance(value, set) else role
        elif isinstance(value, list | dict):
            yield tuple(value.items() if isinstance(value, dict) else value), _Role.STATE
        elif hasattr(value, "__dict__") and (self._is_own(value) or vars(value)):
            yield type(value), _Role.CODE
            # A backend that has been open is the same backend.
            items = tuple(item for item in vars(value).items() if item[0] != "_is_open")
            yield items, _Role.VARIABLE if role == _Role.CODE else _Role.STATE
        else:
            yield type(value), _Role.CODE
            self.is_whole = self.is_whole and value is Ellipsis

    def _of_function(self, function: FunctionType) -> Iterator[tuple[object, _Role]]:
        if not self._is_own(function):
            yield name_of(function), _Role.CODE
        else:
            keywords = tuple((function.__kwdefaults__ or {}).items())
            yield (function.__code__, function.__defaults__, keywords), _Role.CODE
            for name in _names_in(function.__code__):
                if name in function.__globals__ and not name.startswith("__"):
                    yield function.__globals__[name], _Role.VARIABLE
        cells = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):  # noqa: B905
            with suppress(ValueError):  # It is still empty.
                cells[name] = cell.cell_contents
        yield from self._named(cells)

    def _of_class(self, kind: type) -> Iterator[tuple[object, _Role]]:
        if issubclass(kind, Settings):
            fields = kind.model_fields.items()
            yield tuple((name, field.default) for name, field in fields), _Role.CODE
            return
        yield from self._named(
            {
                name: value
                for name, value in vars(kind).items()
                if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
            }
        )

    def _named(self, values: Mapping[str, object]) -> Iterator[tuple[object, _Role]]:
        for name, value in values.items():
            yield (name, value), _Role.STATE if name in self._variables else _Role.CODE


def _names_in(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            yield step.argval
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
