"""What a folder records of its sweep, and whether a later call is that same sweep."""

import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from drivers.base.errors import InputError
from drivers.base.plugins import load_plugin
from drivers.program import split_command
from testbed.bench.assemble import plugin_folders
from testbed.bench.keys import flattened
from testbed.bench.load import sections_with_files, with_files
from testbed.bench.model import Bench
from testbed.bench.plugins import PLUGIN_KINDS
from testbed.jobs.sweep.edits import Stamp, edited, stamp_of
from testbed.jobs.sweep.grid import Grid, distinct
from testbed.store.reader import open_run
from testbed.store.schema import ORIGINAL
from testbed.store.snapshots import FILES, differences, restore
from testbed.store.writer import RunWriter

_log = logging.getLogger(__name__)

_MOST_SHOWN = 20


def plugin_stamps(grid: Grid, via: str | None) -> dict[str, Stamp]:
    """Of the plug-ins in use, before they have run."""
    is_replaced = via is not None or grid.base.sim.calibration is not None
    return {
        text: stamp_of(load_plugin(kind, name, plugin_folders(grid.base)))
        for (kind, text), name in grid.plugins.items()
        if name.is_object or not (kind == "backend" and is_replaced)
    }


def _stored_stamps(writer: RunWriter) -> dict[str, Stamp]:
    """Of those that gave a result. One whose points all failed may be mended."""
    stored = writer.description()
    if not (stamps := (stored.get("sweep") or {}).get("plugins")):
        return {}
    base = {key: value for key, value in flattened(stored["bench"]) if key in PLUGIN_KINDS}
    points = (p for p in open_run(writer.folder).points if p.result and p.replay == ORIGINAL)
    used = {(base | dict(flattened(point.settings))).get(key) for point in points for key in base}
    return {name: Stamp(**stamp) for name, stamp in stamps.items() if name in used}


def finished_points(
    writer: RunWriter, grid: Grid, via: str | None, stamps: Mapping[str, Stamp]
) -> set[str]:
    """The names of the points that need not run. A folder of other settings is refused."""
    if not writer.holds_results():
        return set()
    stored = writer.description()
    before, now = _stored_bench(stored["bench"], writer.folder), grid.files.snapshot(grid.base)
    sweep, varied = stored.get("sweep") or {}, grid.always_set() & _keys_set_by(stored["axes"])
    lines = differences(
        _decisive(before, varied, stored["axes"], sweep),
        _decisive(now, varied, grid.axes(), _sweep_keys(grid)),
    )
    if _without_folders(stored["via"]) != _without_folders(via):
        lines += differences({"--via": stored["via"]}, {"--via": via})
    lines += _changed_files(stored["axes"], grid.axes())
    earlier = {} if lines else _stored_stamps(writer)
    for (_, text), name in grid.plugins.items():
        if (
            text in earlier
            and text in stamps
            and (why := edited(name, earlier[text], stamps[text]))
        ):
            lines.append(why)
    if lines:
        shown = [*lines[:_MOST_SHOWN], "..."] if lines[_MOST_SHOWN:] else lines
        raise InputError(
            "\n  ".join([f"{writer.folder} holds a run with other settings:", *shown])
            + "\nIt was not changed. Go back to the stored settings, or give a new folder."
        )
    if via != stored["via"]:
        _log.warning(
            "The stored points came through a program in another folder: %s", stored["via"]
        )
    return writer.finished()


def describe(writer: RunWriter, grid: Grid, via: str | None, stamps: Mapping[str, Stamp]) -> None:
    """Values of an earlier command stay on their axis, since their points stay too."""
    axes, first_via = grid.axes(), via
    if writer.holds_results():
        stored = writer.description()
        first_via, stamps = stored["via"], {**stamps, **_stored_stamps(writer)}
        for key, values in axes.items():
            merged = distinct([*stored["axes"][key], *values])
            axes[key] = values if len(merged) == len(values) else merged
    writer.files = grid.files
    noted = {"plugins": {name: each._asdict() for name, each in stamps.items()}} if stamps else {}
    writer.describe(grid.base, axes=axes, via=first_via, sweep=_sweep_keys(grid) | noted)
    writer.launch({"command": "sweep", "via": via, "sweep": _sweep_keys(grid)})


def _sweep_keys(grid: Grid) -> dict[str, Any]:
    return grid.sweep.model_dump(exclude={"vary"}) | {"manual": list(grid.sweep.manual)}


def _stored_bench(snapshot: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """As today's release spells it, so that a key added since then has its default."""
    values = restore(snapshot, folder).model_dump(mode="json", exclude={"sweep"}, warnings=False)
    return values | sections_with_files(values, lambda n: "/".join(Path(n).parts[-3:]))


def _keys_set_by(axes: Mapping[str, list[Any]]) -> set[str]:
    return {name for key, values in axes.items() for v in values for name, _ in flattened({key: v})}


def _decisive(
    bench: Mapping[str, Any], varied: set[str], axes: Mapping[str, Any], sweep: Mapping[str, Any]
) -> dict[str, Any]:
    keys = {key: value for key, value in bench.items() if key in Bench.model_fields}
    varied = varied | {f"axes.{name}.settle_s" for name in bench["axes"]}  # A wait, like the rest.
    return {key: value for key, value in flattened(keys) if key not in varied} | {
        "the axes": sorted(axes),
        "the manual axes": sorted(sweep.get("manual", ())),
        "sweep.stop_errors": sweep.get("stop_errors"),
    }


def _without_folders(via: str | None) -> list[str]:
    """A program that has only moved is the same program."""
    return [re.sub(r"^[^=]*[/\\]", "", word) for word in split_command(via or "")]


def _changed_files(before: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    """A varied file that was edited would pass for a new value with an old one's name."""
    for key in before.keys() & now.keys():
        old, new = _files_among(key, before[key]), _files_among(key, now[key])
        gone = {PurePosixPath(name).name: name for name in old - new}
        for name in sorted(new - old):
            if earlier := gone.get(PurePosixPath(name).name):
                yield f'{key}: stored "{earlier}", now "{name}"'


def _files_among(key: str, values: list[Any]) -> set[str]:
    names: set[str] = set()

    def note(name: str) -> str:
        names.add(name)
        return name

    with_files(values, note, key)
    return {name for name in names if name.startswith(f"{FILES}/")}
