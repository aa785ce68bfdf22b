"""The keys of a bench that take a plug-in, and how objects in their place get names."""

from collections.abc import Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any

from drivers.base.plugins import (
    PluginName,
    as_plugin_name,
    is_built_in,
    is_object,
    name_of,
    short_name,
)
from testbed.phy.schemes.naming import SchemeName

SCHEME = "frame.scheme"
PLUGIN_KINDS = {
    "backend": "backend",
    SCHEME: "scheme",
    "receiver.estimator": "estimator",
    "receiver.equaliser": "equaliser",
    "play.scorer": "scorer",
}
_KEYS = {kind: key for key, kind in PLUGIN_KINDS.items()}


def given_keys(**options: object) -> dict[str, object]:
    """A function's options that were given, under their bench keys.

    >>> given_keys(seed=1, frames=None, scheme="ofdm")
    {'seed': 1, 'frame.scheme': 'ofdm'}
    """
    return {_KEYS.get(name, name): value for name, value in options.items() if value is not None}


def plugins_of(bench: object) -> dict[str, PluginName]:
    """Those that are not built in, by their keys. Nothing is imported."""
    names = {key: attrgetter(key)(bench) for key in PLUGIN_KINDS}
    return {
        key: as_plugin_name(name)
        for key, name in names.items()
        if isinstance(name, str) and not is_built_in(PLUGIN_KINDS[key], name)
    }


def search_folders(folder: Path | None) -> list[Path]:
    """Where a plug-in's file may lie: beside the bench file, or in the current folder."""
    return [each for each in (folder, Path.cwd()) if each]


def with_scheme_bound(values: Any, folder: Path | None = None) -> Any:
    """A bench's values, in which a plug-in scheme knows its table and where its file may lie."""
    frame = values.get("frame") if isinstance(values, dict) else None
    given = frame.get("scheme") if isinstance(frame, dict) else None
    if not (is_object(given) or (isinstance(given, str) and not is_built_in("scheme", given))):
        return values
    name, tables = as_plugin_name(given), values.get("plugins")
    table = tables.get(short_name(name)) if isinstance(tables, dict) else None
    bound = SchemeName.of(name, table if isinstance(table, dict) else {}, search_folders(folder))
    return values | {"frame": values["frame"] | {"scheme": bound}}


def with_objects_named(key: str, values: list[Any]) -> list[Any]:
    """An axis on which no two plug-ins share a name. Its values may be tables.

    >>> with_objects_named("receiver.estimator", [abs, "builtins:abs", min, abs])
    ['builtins:abs#2', 'builtins:abs', 'builtins:min', 'builtins:abs#2']
    """
    if not any(f"{plugin}.".startswith(f"{key}.") for plugin in PLUGIN_KINDS):
        return values
    taken = {value for value in values if isinstance(value, str) and not is_object(value)}
    names: dict[int, PluginName] = {}

    def named(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: named(f"{key}.{name}", inner) for name, inner in value.items()}
        if key not in PLUGIN_KINDS or not is_object(value):
            return value
        thing = value.loaded if isinstance(value, PluginName) else value
        if id(thing) not in names:
            name, number = name_of(thing), 1
            while (text := f"{name}#{number}" if number > 1 else name) in taken:
                number += 1
            taken.add(text)
            names[id(thing)] = PluginName.of_object(thing, text)
        return names[id(thing)]

    return [named(key, value) for value in values]
