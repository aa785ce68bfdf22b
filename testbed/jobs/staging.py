"""A point's task with its files and plug-ins, for a Dask worker that shares no disk with us.

A plug-in's own file travels, but not what it imports or reads. One in a package must be installed
on the workers. A point's files travel whole, so they must fit in memory, on the scheduler too.
"""

import hashlib
import platform
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits

from drivers.base.errors import InputError, VlcError
from drivers.base.plugins import PluginName, import_extra, load_plugin, short_name
from testbed.bench.assemble import plugin_folders
from testbed.bench.plugins import PLUGIN_KINDS, plugins_of
from testbed.jobs.points import PointTask
from testbed.store.schema import PointResult, StoreError, explained
from testbed.store.snapshots import FileCopies, digest_of, restore, versions

_POINT = "point"
_loaded_digests: dict[str, str] = {}  # Each package as a Dask worker first saw it.


@dataclass(frozen=True)
class _StagedPlugin:
    """A plug-in as a worker finds it: in a file that is sent, or in a package that it has.

    Attributes:
        name: As the bench has it.
        source: As the worker loads it.
    """

    kind: str
    name: str
    source: str
    package_digest: str | None = None

    def load(self, scratch: Path) -> PluginName:
        name = PluginName(self.name)
        try:
            name.loaded = load_plugin(self.kind, self.source, [scratch, Path.cwd()])
        except InputError as error:
            raise VlcError(
                f"The {self.kind} did not load on a Dask worker: {error.__cause__ or error}. Only "
                "a lone file is sent, so install its package, or what it imports, there."
            ) from None
        package = _package_of(name, name.loaded)
        if (ours := self.package_digest) and ours != _loaded_digests.setdefault(
            package, _package_digest(package)
        ):
            raise VlcError(
                f"A Dask worker holds another version of {name} than this computer. Install the "
                "same one there and restart the workers, then run the same command again."
            )
        return name


@dataclass(frozen=True)
class StagedTask:
    """A task with its files.

    It holds no ``Path``: one made on Windows cannot be rebuilt on Linux.
    """

    make_task: Callable[..., PointTask]
    bench: dict[str, Any]
    plugins: dict[str, _StagedPlugin]
    files: dict[str, bytes]
    home_folder: str
    versions: Mapping[str, str]

    @classmethod
    def of(cls, task: PointTask) -> Self:
        copies, bench = FileCopies(), task.bench.model_dump(mode="json", warnings=False)
        names, plugins = plugins_of(task.bench), {}
        if task.reads_bench_files:
            bench = copies.snapshot(task.bench)
        else:
            names.pop("backend", None)  # Nothing is played, and its name is a stored one.
        sources = copies.sources() | {f"{_POINT}/{path.name}": path for path in task.inputs}
        for key, name in names.items():
            kind, text = PLUGIN_KINDS[key], str(name)
            loaded = load_plugin(kind, name, plugin_folders(task.bench))
            if own := _lone_module(name):
                # A worker lives on, and would keep an earlier version of the same name.
                module = f"{own.stem}_{digest_of(own)}"
                sources[f"{module}.py"] = own
                plugins[key] = _StagedPlugin(kind, text, f"{module}:{short_name(name)}")
            else:
                digest = _package_digest(_package_of(name, loaded))
                plugins[key] = _StagedPlugin(kind, text, text, digest)
        with explained(task.folder):
            files = {name: path.read_bytes() for name, path in sources.items()}
        rest = {key: value for key, value in vars(task).items() if key not in ("bench", "folder")}
        return cls(partial(type(task), **rest), bench, plugins, files, str(task.folder), versions())

    def run(self) -> tuple[object, dict[str, bytes]]:
        """On the worker. Returns the task's result, and the files that it made."""
        check_versions(self.versions)  # This worker may have joined late.
        threadpool_limits(limits=1)
        # Dask removes its worker's own folder even after a crash.
        root = import_extra("distributed", "cluster").get_worker().local_directory
        with tempfile.TemporaryDirectory(prefix="vlc-", dir=root) as scratch:
            (folder := Path(scratch, _POINT)).mkdir()
            for name, content in self.files.items():
                Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
                Path(scratch, name).write_bytes(content)
            brought = set(folder.iterdir())
            plugins = {key: each.load(Path(scratch)) for key, each in self.plugins.items()}
            bench = restore(self.bench, Path(scratch), plugins)
            try:
                result = self.make_task(bench=bench, folder=folder)()
            except StoreError as error:
                raise StoreError(f"On a Dask worker: {error}") from None
            if isinstance(result, PointResult) and result.error:  # It should name the user's files.
                result = replace(result, error=result.error.replace(str(folder), self.home_folder))
            return result, {p.name: p.read_bytes() for p in set(folder.iterdir()) - brought}


def check_versions(ours: Mapping[str, str]) -> None:
    """On a Dask worker."""
    for package in ("vlc-testbed", "numpy", "scipy"):
        if (theirs := versions()[package]) != ours[package]:
            raise VlcError(
                f"The Dask worker on {platform.node()} has {package} {theirs}, and this computer "
                f"has {ours[package]}, so their results could differ. Install the same on both."
            )


def _lone_module(plugin: str) -> Path | None:
    """The file of a plug-in that is no part of a package."""
    name, colon, _ = plugin.partition(":")
    module = sys.modules.get(name.removesuffix(".py")) if colon else None
    file = getattr(module, "__file__", None) or ""
    return Path(file) if module and not module.__package__ and file.endswith(".py") else None


def _package_of(name: str, loaded: object) -> str:
    owner = getattr(loaded, "__module__", None) or ""
    return (name.rpartition(":")[0] or owner).partition(".")[0]


def _package_digest(package: str) -> str:
    """Of the Python files of a package or a module, as they now are."""
    top = sys.modules.get(package)
    files = [path for home in getattr(top, "__path__", ()) for path in Path(home).rglob("*.py")]
    if not files and (file := getattr(top, "__file__", None) or "").endswith(".py"):
        files = [Path(file)]
    # A checkout on Windows has other line ends.
    sources = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in files)
    return hashlib.sha256(b"\0".join(sources)).hexdigest()
