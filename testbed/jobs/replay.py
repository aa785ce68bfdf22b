"""Stored captures through other receiver settings. The results go beside the originals."""

import hashlib
import logging
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import calibration.dsp
import testbed.link
import testbed.phy
from drivers.base.errors import InputError
from drivers.base.plugins import (
    PluginName,
    as_plugin_name,
    is_built_in,
    is_object,
    load_plugin,
    short_name,
)
from drivers.base.progress import OnProgress
from testbed.bench.assemble import build_receiver
from testbed.bench.keys import axes_of, flattened, look_up
from testbed.bench.load import assign
from testbed.bench.model import Bench, frames_on_air
from testbed.bench.plugins import PLUGIN_KINDS, SCHEME, given_keys, plugins_of
from testbed.jobs.events import callbacks
from testbed.jobs.executor import WorkerLostError, WorkerPool, open_pool
from testbed.jobs.named_schemes import NamedSchemes
from testbed.jobs.points import Redecoding
from testbed.jobs.progress import PointProgress, label_of
from testbed.jobs.sweep.grid import check_size, combinations, distinct, refusing
from testbed.link.workers import one_thread
from testbed.store.reader import StoredPoint, StoredRun, capture_entries, is_played, open_run
from testbed.store.schema import ORIGINAL, PointResult
from testbed.store.snapshots import digest_of, versions
from testbed.store.writer import RunWriter, writing

_VERIFIED_FRAMES = 64  # At a time, so that memory does not grow with a point.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Replay:
    """One numbered decoding of a run's captures.

    Attributes:
        code: The fingerprint of what decodes. ``None`` for an object, which may hold any state.
        finished: The points that need no decoding.
        earlier: The last replay with these overrides, if this is a new one.
    """

    number: int
    overrides: Mapping[str, Any]
    code: str | None
    finished: frozenset[str] = frozenset()
    earlier: int | None = None


_Item = tuple[_Replay, StoredPoint]


def replay(
    folder: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    vary: Mapping[str, Any] | None = None,
    scheme: object = None,
    estimator: object = None,
    equaliser: object = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: OnProgress | None = None,
) -> StoredRun:
    """Decode a run folder's captures again.

    Args:
        overrides: Values for ``receiver.*`` and ``plugins.*``, by dotted key.
        vary: Such keys with several values. Each combination becomes a replay.
        scheme: The plug-in scheme that the run used, or a list of them, named again.
        estimator, equaliser: As for ``run``. With an object, all runs in this process.
        workers, scheduler: As for ``sweep``.

    Returns:
        The run, with only these replays' points. One that failed has an ``error``.
    """
    overrides = dict(flattened(overrides or {}))
    given = given_keys(scheme=scheme, estimator=estimator, equaliser=equaliser)
    if both := given.keys() & (overrides | axes_of(vary or {})):
        raise InputError(f"{min(both)} is given twice. Keep one of the two.")
    workers = None if scheduler and workers == 1 else workers
    with callbacks(progress):
        return run_replay(Path(folder), overrides | given, vary or {}, workers, scheduler)


def run_replay(
    folder: Path,
    overrides: Mapping[str, Any],
    vary: Mapping[str, Any],
    workers: int | None,
    scheduler: str | None,
) -> StoredRun:
    axes, overrides = axes_of(vary), dict(overrides)
    schemes = NamedSchemes(overrides.pop(SCHEME, []), axes.pop(SCHEME, []))
    check_size(axes, 1)
    wanted = [dict(flattened({**overrides, **varied})) for varied in combinations(axes)]
    plugins = [name for changes in wanted for name in _plugins_among(changes).values()]
    with (
        open_pool(workers, scheduler, [*plugins, *schemes.names]) as pool,
        writing(folder, create=False) as writer,
        one_thread(),
    ):
        run = open_run(folder)
        if is_played(run):
            raise InputError(
                f"{folder} holds your own waveform, and no frames to decode. To score it anew, "
                "read each point's aligned_pairs(), or `export --waveforms`."
            )
        points = [point for point in run.points if point.replay == ORIGINAL]
        if not any(entry.file for point in points for entry in capture_entries(point)):
            cause = "store.captures was false" if writer.finished() else "no point has finished"
            raise InputError(f"{folder} holds no captures, since {cause}. Measure it first.")
        check_size(axes, len(points))
        schemes.match(points)
        wanted = distinct([_checked(points, changes, schemes) for changes in wanted])
        pool.start(len(wanted) * len(points))

        replayer = _Replayer(writer, schemes)
        replays = [replayer.choose(run, len(points), changes) for changes in wanted]
        writer.launch({"command": "replay", "code": {str(r.number): r.code for r in replays}})
        to_do = [(r, point) for r in replays for point in points if point.name not in r.finished]
        progress = PointProgress(len(replays) * len(points), len(to_do))
        with progress.saying_how_to_resume():
            replayer.decode(to_do, pool, progress)
        run = open_run(folder)
        numbers = [_drop_if_repeated(writer, run, each) for each in replays]
        run = open_run(folder)
    replayed = tuple(p for n in numbers for p in run.points if p.replay == n)
    if wanted == [{}]:
        _warn_of_other_counts(points, replayed)
    return replace(run, points=replayed)


def _plugins_among(changes: Mapping[str, Any]) -> dict[str, PluginName]:
    """Those that are not built in, by their keys."""
    return {
        key: as_plugin_name(value)
        for key, value in changes.items()
        if key in PLUGIN_KINDS
        and (
            is_object(value)
            or (isinstance(value, str) and not is_built_in(PLUGIN_KINDS[key], value))
        )
    }


def _checked(
    points: Sequence[StoredPoint], changes: Mapping[str, Any], schemes: NamedSchemes
) -> dict[str, Any]:
    """The changes as the bench resolves them, once every point is known to take them."""
    for key in changes:
        if key.partition(".")[0] not in ("receiver", "plugins"):
            raise InputError(
                f"A replay cannot change {key}: the captures are made. Only receiver.* and "
                "plugins.* can change. For the rest, run a new sweep."
            )
    for point in points:
        with refusing(label_of({**point.settings, **changes})):
            bench = _changed_bench(point, changes, schemes)
            for key, name in plugins_of(bench).items():
                if key not in ("backend", SCHEME) and key not in changes:
                    raise InputError(
                        f"The run used the plug-in {name!r}, and a stored run never loads code. If "
                        f"you trust it, name it with --set {key}=NAME."
                    )
            build_receiver(bench)
    values = bench.model_dump(mode="json", include={"receiver", "plugins"})
    return {key: look_up(values, key) for key in sorted(changes)} | _plugins_among(changes)


@dataclass(frozen=True)
class _Replayer:
    """The open run folder of a replay."""

    writer: RunWriter
    schemes: NamedSchemes

    def choose(self, run: StoredRun, n_points: int, overrides: dict[str, Any]) -> _Replay:
        """The earlier replay to resume, or a new one. Numbers from other code are never reused."""
        code = _fingerprint(
            [*_plugins_among(overrides).items(), *((SCHEME, n) for n in self.schemes.names)]
        )
        same = sorted(n for n, old in run.replays.items() if n != ORIGINAL and old == overrides)
        last = same.pop() if same else None
        if last is not None:
            points = [point for point in run.points if point.replay == last]
            good = frozenset(point.name for point in points if point.result)
            is_same_code = code is not None and _code_of(run, last) == code
            is_reusable = is_same_code and all(map(_arrays_open, points))
            if not good or (is_reusable and self._goes_on(overrides, points, n_points)):
                return _Replay(last, overrides, code, good, earlier=max(same, default=None))
        return _Replay(self.writer.add_decoding(overrides), overrides, code, earlier=last)

    def _goes_on(self, overrides: dict[str, Any], points: list[StoredPoint], n_points: int) -> bool:
        """A plain replay is a check, and a plug-in may read files that we know nothing of.

        So once they are complete, both decode everything again.
        """
        is_plug_in = bool(_plugins_among(overrides) or self.schemes.names)
        if overrides and not is_plug_in:
            return True
        found = (point for point in points if point.result and point.result["frames_found"])
        witness = next(found, None) if is_plug_in else None
        return len(points) < n_points and (
            witness is None or self._task(witness, overrides, None)().result == witness.result
        )

    def decode(self, items: list[_Item], pool: WorkerPool, progress: PointProgress) -> None:
        def prepare(item: _Item) -> Redecoding:
            return self._task(item[1], item[0].overrides, item[0].number)

        def finish(item: _Item, decoded: PointResult | WorkerLostError) -> None:
            if isinstance(decoded, WorkerLostError):
                decoded = PointResult(error=str(decoded))
            each, point = item
            self.writer.commit_replay(point.name, each.number, decoded)
            label = label_of({**point.settings, **each.overrides}, point.repeat)
            progress.count(label, decoded, point.readings)

        whole = []
        for item in items:
            if _lacks_captures(item[1]):
                finish(item, PointResult(error=f"It was not measured in full: {item[1].error}"))
            else:
                whole.append(item)
        pool.run(whole, prepare, finish)

    def _task(
        self, point: StoredPoint, changes: Mapping[str, Any], number: int | None
    ) -> Redecoding:
        return Redecoding(
            bench=_changed_bench(point, changes, self.schemes),
            folder=point._place,
            captures=tuple(capture_entries(point)),
            decoding=number,
        )


def _changed_bench(point: StoredPoint, changes: Mapping[str, Any], schemes: NamedSchemes) -> Bench:
    """In two steps, so that a bad change is not blamed on the folder."""
    stored = schemes.bench_of(point)
    values = stored.model_dump(warnings=False)
    for key, value in changes.items():
        assign(values, key, value)
    bench = Bench.parse(values)
    if bench.frame.modem.fingerprint != stored.frame.modem.fingerprint:
        raise InputError(
            f"A replay cannot change [plugins.{short_name(bench.frame.scheme)}]: those are the "
            "scheme's settings, and the captures are made. Run a new sweep."
        )
    return bench


def _warn_of_other_counts(originals: Sequence[StoredPoint], again: Sequence[StoredPoint]) -> None:
    def counts(result: Mapping[str, Any]) -> tuple[int, int]:
        return result["frames_found"], result["bit_errors"]

    stored = {point.name: counts(point.result) for point in originals if point.result}
    now = {point.name: counts(point.result) for point in again if point.result}
    if other := [name for name in stored.keys() & now.keys() if stored[name] != now[name]]:
        _log.warning(
            "%d point(s) gave other counts than the stored ones, though no setting changed. The "
            "receiver or its libraries differ: the folder's launches list their versions.",
            len(other),
        )


def _lacks_captures(point: StoredPoint) -> bool:
    """A point that failed only in its decoding has them all, and another receiver may do better."""
    if point.error is None:
        return False
    ends = (entry.first_frame + entry.n_frames for entry in capture_entries(point))
    return max(ends, default=0) < frames_on_air(point.bench())


def _drop_if_repeated(writer: RunWriter, run: StoredRun, replay: _Replay) -> int:
    """A replay that only confirmed the one before is not kept. Returns the number that holds."""

    def results(number: int) -> dict[str, Any]:
        return {point.name: point.result for point in run.points if point.replay == number}

    if replay.earlier is None or results(replay.number) != results(replay.earlier):
        return replay.number
    if not all(_arrays_open(point) for point in run.points if point.replay == replay.earlier):
        return replay.number
    writer.drop_decoding(replay.number)
    writer.launch({"command": "replay", "code": {str(replay.earlier): replay.code}})
    _log.info("The results equal those of replay %d, which is kept.", replay.earlier)
    return replay.earlier


def _fingerprint(plugins: Sequence[tuple[str, PluginName]]) -> str | None:
    """Of our receiver, its libraries, and the loaded modules that lie with a plug-in."""
    parts = [_our_code()]
    for key, plugin in plugins:
        if plugin.is_object:
            return None
        module = getattr(load_plugin(PLUGIN_KINDS[key], plugin, [Path.cwd()]), "__module__", "")
        tops = {name.partition(":")[0].partition(".")[0] for name in (plugin, module)}
        files = {name: getattr(each, "__file__", None) for name, each in list(sys.modules.items())}
        homes = {Path(file).parent for top in tops if (file := files.get(top))}
        parts += sorted(
            digest_of(Path(file))
            for name, file in files.items()
            if file and (name.partition(".")[0] in tops or Path(file).parent in homes)
            if Path(file).is_file()
        )
    return hashlib.shake_256(repr(parts).encode()).hexdigest(8)


def _arrays_open(point: StoredPoint) -> bool:
    """A replay is also the way to make damaged arrays anew."""
    try:
        for start in range(0, (point.result or {}).get("frames_found", 0), _VERIFIED_FRAMES):
            point.symbols(chosen := slice(start, start + _VERIFIED_FRAMES))
            point.gains(chosen)
    except ValueError:
        return False
    return True


def _code_of(run: StoredRun, number: int) -> object:
    noted = (launch.get("code", {}) for launch in reversed(run.launches))
    return next((codes[str(number)] for codes in noted if str(number) in codes), None)


@cache
def _our_code() -> str:
    """The version number alone stays the same between two commits."""
    folders = (
        Path(package.__path__[0]) for package in (testbed.phy, testbed.link, calibration.dsp)
    )
    digests = [digest_of(path) for folder in folders for path in sorted(folder.rglob("*.py"))]
    return repr([versions(), digests])
