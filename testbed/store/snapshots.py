"""A run folder's snapshots: a bench with every value spelled out, and its files copied."""

import copy
import hashlib
import json
import platform
import shutil
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path, PurePosixPath
from typing import Any

from drivers.base.errors import InputError
from drivers.base.plugins import is_built_in
from drivers.files.atomic import durably, sync_folder
from testbed.bench.keys import flattened, look_up
from testbed.bench.load import assign, sections_with_files
from testbed.bench.model import Bench
from testbed.bench.plugins import SCHEME
from testbed.phy.schemes.naming import SchemeFacts, SchemeName
from testbed.phy.schemes.plugin import StoredScheme

FILES = "files"
_FACTS = "scheme_facts"


class FileCopies:
    """A run folder's copies of the bench's files, named by content and not by where they lay."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self._to_copy: list[str] = []

    def name_of(self, source: str) -> str:
        if source not in self._names:
            path = Path(source)
            try:
                digest = digest_of(path)
            except OSError as error:
                raise InputError(
                    f"The bench names {source}, which cannot be read: {error.strerror}. "
                    "Correct its path."
                ) from error
            self._names[source] = f"{FILES}/{digest}/{path.name}"
            self._to_copy.append(source)
        return self._names[source]

    def snapshot(self, bench: Bench) -> dict[str, Any]:
        """Plain values, with files named from the run folder. The sweep's plan is kept apart."""
        free = {key: _plain(getattr(bench, key), key) for key in ("labels", "plugins")}
        values = bench.model_dump(mode="json", exclude={"sweep", *free}, warnings=False)
        if isinstance(scheme := bench.frame.modem, StoredScheme):
            values[_FACTS] = scheme.facts.model_dump()
        return values | free | sections_with_files(values, self.name_of)

    def sources(self) -> dict[str, Path]:
        return {name: Path(source) for source, name in self._names.items()}

    def copy_into(self, folder: Path) -> None:
        """Every file that has been named, and is not there yet."""
        while self._to_copy:
            source = self._to_copy[-1]
            target = folder / PurePosixPath(self._names[source])
            if not (target.exists() and digest_of(target) == target.parent.name):
                target.parent.mkdir(parents=True, exist_ok=True)
                scratch = target.parent.with_suffix(".part")
                with Path(source).open("rb") as original, durably(scratch) as file:
                    shutil.copyfileobj(original, file)
                scratch.replace(target)
                sync_folder(target.parent)
            self._to_copy.pop()


def _plain(value: Any, key: str) -> Any:
    """A user's own value, if it will come back as it was. An infinite number does."""
    if isinstance(value, Mapping):
        return {str(k): _plain(v, f"{key}.{k}") for k, v in value.items() if v is not None}
    if isinstance(value, list | tuple):
        return [_plain(item, key) for item in value]
    if not isinstance(value, str | int | float):
        raise InputError(
            f"{key} holds {value!r:.60}, which a run folder cannot keep. Give text in quotes, "
            "numbers, true or false, or lists and tables of those."
        )
    return value


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def restore(
    values: Mapping[str, Any], folder: Path, plugins: Mapping[str, str] | None = None
) -> Bench:
    """The bench of a snapshot. Nothing that it names is read or imported.

    Args:
        plugins: Those that the user has given, by their keys, in place of the stored names.
    """
    anchored = sections_with_files(values, lambda name: str((folder / name).absolute()))
    whole = copy.deepcopy({**values, **anchored})
    facts, scheme = whole.pop(_FACTS, {}), look_up(whole, SCHEME)
    plugins = dict(plugins or {})
    try:
        if isinstance(scheme, str) and not (is_built_in("scheme", scheme) or SCHEME in plugins):
            plugins[SCHEME] = SchemeName.stored(scheme, SchemeFacts.parse(facts, _FACTS))
        for key, name in plugins.items():
            assign(whole, key, name)
        return Bench.parse(whole)
    except InputError as error:
        raise InputError(
            f"The bench stored in {folder} is damaged, or comes from a newer vlc-testbed. Restore "
            f"it from a copy, or install the version that wrote it. {error}"
        ) from error


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """One line for each key that differs.

    >>> differences({"frame": {"n_leds": 2}, "seed": 0}, {"frame": {"n_leds": 1}, "seed": 0})
    ['frame.n_leds: stored 2, now 1']
    """
    before, now = dict(flattened(stored)), dict(flattened(wanted))

    def shown(value: Any) -> str:
        return "unset" if value is None else json.dumps(value, ensure_ascii=False)

    return [
        f"{key}: stored {shown(before.get(key))}, now {shown(now.get(key))}"
        for key in before | now
        if before.get(key) != now.get(key) and shown(before.get(key)) != shown(now.get(key))  # NaN
    ]


@cache
def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("vlc-testbed", "numpy", "scipy")}
    system = f"{platform.system()} {platform.machine()}"
    return packages | {"python": platform.python_version(), "system": system}
