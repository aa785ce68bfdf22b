"""Code that loads on first use: plug-ins, and the extras.

A plug-in is given by an entry point's name, as ``module:name``, or as an object.
"""

import importlib
import inspect
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.machinery import PathFinder
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import PlainValidator

from drivers.base.errors import InputError

OUR_PACKAGES = ("testbed", "sim_backend", "calibration", "drivers")
_from_folders: set[str] = set()  # The modules that were found only by searching.


class PluginName(str):
    """A plug-in's name, which may bring its code along. It is stored and shown as plain text.

    Attributes:
        loaded: What ``load_plugin`` gives for it, without an import.
        is_object: The user gave ``loaded`` itself, so no other process can have it.
    """

    loaded: Any = None
    is_object = False

    @classmethod
    def of_object(cls, thing: object, text: str | None = None) -> Self:
        name = cls(text or name_of(thing))
        name.loaded, name.is_object = thing, True
        return name

    def __deepcopy__(self, memo: object) -> Self:
        return self  # An object may hold a device.


def is_object(value: object) -> bool:
    """Whether a plug-in was given as itself, and not by a name or as some mistaken value."""
    if isinstance(value, PluginName):
        return value.is_object
    return callable(value) or (hasattr(value, "__dict__") and not isinstance(value, str))


def as_plugin_name(value: object) -> PluginName:
    if isinstance(value, PluginName):
        return value
    if is_object(value):
        return PluginName.of_object(value)
    if not isinstance(value, str):
        raise ValueError("give a name, module:name or, from Python, an object")
    return PluginName(value)


Plugin = Annotated[str, PlainValidator(as_plugin_name)]
"""The type of a key that takes a plug-in."""


def name_of(thing: object) -> str:
    """
    >>> name_of(abs), name_of(partial(abs, 1)), name_of(1j)
    ('builtins:abs', 'builtins:abs', 'builtins:complex')
    """
    if isinstance(thing, partial):
        return name_of(thing.func)
    named: Any = thing if hasattr(thing, "__name__") else type(thing)
    return f"{getattr(named, '__module__', None) or '__main__'}:{named.__name__}"


def own_name(thing: object) -> str:
    """``name_of`` without the module."""
    return short_name(name_of(thing))


@cache
def _registered(kind: str) -> dict[str, EntryPoint]:
    plural = "axes" if kind == "axis" else f"{kind}s"
    return {point.name: point for point in entry_points(group=f"vlc_testbed.{plural}")}


def plugin_names(kind: str) -> list[str]:
    """The installed names of a kind, such as ``"estimator"``."""
    return sorted(_registered(kind))


def is_built_in(kind: str, name: str) -> bool:
    """Nothing is imported to find out."""
    point = _registered(kind).get(name)
    return point is not None and point.module.partition(".")[0] in OUR_PACKAGES


def short_name(name: str) -> str:
    """The name under which a plug-in's settings stand, in ``[plugins.NAME]``.

    >>> short_name("my_lab.scopes:OldScope"), short_name("dd-dbl"), short_name("__main__:fit#2")
    ('OldScope', 'dd-dbl', 'fit')
    """
    return name.rpartition(":")[2].partition("#")[0]


def load_plugin(kind: str, name: str, folders: Sequence[Path] = ()) -> Any:
    """The object behind a name. ``folders`` are searched after the installed packages."""
    if isinstance(name, PluginName) and name.loaded is not None:
        return name.loaded
    module, colon, attribute = name.partition(":")
    if not colon and name not in _registered(kind):
        known = ", ".join(plugin_names(kind))
        advice = f"Choose from {known}, or name" if known else "Name"
        raise InputError(f"There is no {kind} named {name!r}. {advice} your own as module:name.")
    try:
        if not colon:
            return _registered(kind)[name].load()
        return getattr(_imported(module.removesuffix(".py"), folders), attribute)
    except (Exception, SystemExit) as error:
        place = place_of(error)
        is_found = isinstance(error, SyntaxError | AttributeError) or place
        raise InputError(
            f"The {kind} {name!r}{place} did not load: {type(error).__name__}: {error}."
            + " Install its module, or put it beside the bench file or in the current folder."
            * (not is_found)
        ) from error


def load_function(kind: str, given: object, folders: Sequence[Path], argument: str) -> Any:
    """A plug-in that is called with one ``argument``, given as itself or by its name."""
    function = load_plugin(kind, given, folders) if isinstance(given, str) else given
    if not callable(function):
        raise InputError(f"The {kind} {given!r} must be a function of one {argument}.")
    return function


def place_of(thing: object) -> str:
    """`` (FILE, line N)``: where a user's code raised an error, or defines a function or a class.

    It is empty if that is not known.
    """
    if isinstance(thing, BaseException):
        theirs = [
            (frame.f_code.co_filename, line)
            for frame, line in traceback.walk_tb(thing.__traceback__)
            if str(frame.f_globals.get("__name__")).partition(".")[0]
            not in (*OUR_PACKAGES, "importlib", "contextlib", "functools")
        ]
        places = [place for place in theirs if place[0] == theirs[0][0]][-1:]  # Not in NumPy.
    else:
        kind = thing if isinstance(thing, type) else type(thing)
        codes = (getattr(each, "__code__", None) for each in (thing, *vars(kind).values()))
        places = [(code.co_filename, code.co_firstlineno) for code in codes if code]
        if not hasattr(thing, "__code__"):
            with suppress(OSError, TypeError):  # A notebook's class has no source.
                places = [(inspect.getfile(kind), inspect.getsourcelines(kind)[1])]
    return " ({}, line {})".format(*places[0]) if places else ""


def failure_text(who: str, error: BaseException, plugin: object) -> str:
    """What a plug-in raised, and at which of its own lines."""
    cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
    return (
        f"{who}{place_of(error) or place_of(plugin)} raised {cause}. "
        "Run again with --debug to see the traceback."
    )


def _imported(module: str, folders: Sequence[Path]) -> object:
    """Two benches may each have a file of one name beside them."""
    if module in _from_folders and module in sys.modules:
        spec = PathFinder.find_spec(module, [str(folder) for folder in folders])
        if spec and spec.origin != getattr(sys.modules[module], "__file__", None):
            del sys.modules[module]
    if module not in sys.modules and "." not in module and not PathFinder.find_spec(module):
        _from_folders.add(module)
    with _searching(folders):
        return importlib.import_module(module)


@contextmanager
def _searching(folders: Sequence[Path]) -> Iterator[None]:
    added = [str(folder) for folder in folders if str(folder) not in sys.path]
    sys.path.extend(added)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for folder in added:
            if folder in sys.path:
                sys.path.remove(folder)


def import_extra(module: str, extra: str) -> Any:
    """Import a module on first use, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which comes with the {extra!r} extra, and it did not load "
            f'({error}). Run `pip install ".[{extra}]"` in the clone of vlc-testbed.'
        ) from error
