"""What a run folder keeps beside its database, all in open formats.

A snapshot is a bench with every value spelled out, and its files copied. In a point's folder, raw
captures are SigMF pairs that hold all that the receiver is given. The emulator's paths are JSON.
"""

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

import numpy as np

from drivers.base.errors import InputError
from drivers.base.plugins import is_built_in
from drivers.files import sigmf
from drivers.files.atomic import durably, sync_folder
from drivers.signals import Capture
from testbed.bench.keys import flattened, look_up
from testbed.bench.load import assign, sections_with_files
from testbed.bench.model import Bench
from testbed.phy.emulator import emulator_for
from testbed.phy.schemes.naming import SchemeFacts, SchemeName
from testbed.phy.schemes.plugin import StoredScheme

FILES = "files"
_WINDOW_SAMPLES = 1 << 20  # At a time, so that memory does not grow with the capture.
_TEXT = "Photodiode signals, one channel each, as the recorder gave them."
_EMULATOR_FORMAT = 1
_SCHEME, _FACTS = "frame.scheme", "scheme_facts"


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
    facts, scheme = whole.pop(_FACTS, {}), look_up(whole, _SCHEME)
    plugins = dict(plugins or {})
    try:
        if isinstance(scheme, str) and not (is_built_in("scheme", scheme) or _SCHEME in plugins):
            plugins[_SCHEME] = SchemeName.stored(scheme, SchemeFacts.parse(facts, _FACTS))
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


def write_capture(folder: Path, first_frame: int, capture: Capture) -> str:
    """Returns the name of the description, which is written last."""
    meta_path = folder / f"capture-{first_frame:07}{sigmf.META}"
    write_recording(meta_path, capture, _TEXT, {})
    return meta_path.name


def write_recording(meta_path: Path, capture: Capture, text: str, more: Mapping[str, Any]) -> None:
    starts = range(0, capture.shape[1], _WINDOW_SAMPLES)
    with durably(meta_path.with_suffix(sigmf.DATA)) as file:
        sha512 = sigmf.write_samples(file, (capture.read(n, n + _WINDOW_SAMPLES) for n in starts))
    rails = None if capture.rails is None else np.asarray(capture.rails, dtype=float)
    own = {
        "unit": capture.unit,
        # JSON has no infinity, which marks a rail that is not known.
        "rails": None if rails is None else np.where(np.isfinite(rails), rails, None).tolist(),  # type: ignore[call-overload]
        "dropouts": [int(place) for place in capture.dropouts],
        **more,
    }
    with durably(meta_path) as file:
        file.write(sigmf.describe(capture.shape[0], capture.sample_rate_hz, sha512, text, own))
    sync_folder(meta_path.parent)


def read_capture(meta_path: Path) -> Capture:
    """The capture as it was written. Its checksum is verified, and its samples stay on disk."""
    data_path = meta_path.with_suffix(sigmf.DATA)
    try:
        meta = json.loads(meta_path.read_bytes())
        info = meta["global"]
        if not info["core:sha512"] or info["core:datatype"] != "rf32_le":
            raise ValueError("its description was changed")
        samples, rate_hz = sigmf.open_dataset(data_path, meta, size=data_path.stat().st_size)
        rails = info["vlc_testbed:rails"]
        if rails is not None:
            rails = np.array(rails, dtype=float)
            rails = np.where(np.isnan(rails), [-np.inf, np.inf], rails).tolist()
            rails = tuple(map(tuple, rails) if isinstance(rails[0], list) else rails)
        return Capture(
            samples=samples,
            sample_rate_hz=rate_hz,
            unit=info["vlc_testbed:unit"],
            rails=rails,
            dropouts=tuple(info["vlc_testbed:dropouts"]),
        )
    except (OSError, ValueError, LookupError, TypeError, ArithmeticError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        if isinstance(error, LookupError | TypeError | json.JSONDecodeError):
            cause = "its description cannot be read"
        raise InputError(
            f"The capture {data_path.with_suffix('')} is damaged: {str(cause).rstrip('.')}. "
            "Restore it from a copy. The results that were stored from it still hold."
        ) from error


def write_emulator_truth(folder: Path, bench: Bench, numbers: range) -> None:
    """The emulator's paths for the frames of one burst. A bench without an emulator has none."""
    frame, emulator = bench.frame, emulator_for(bench.emulator, bench.frame)
    if emulator is None:
        return
    truth = {
        "format": _EMULATOR_FORMAT,
        "channel": bench.emulator.channel,
        "frame_chips": frame.frame_chips,
        "mark_chips": frame.sync_chips,
        **{key: getattr(frame, key) for key in ("prefix_chips", "n_delay", "n_doppler")},
        "frames": {
            number: {name: values.tolist() for name, values in vars(emulator.paths(number)).items()}
            for number in numbers
        },
    }
    with durably(folder / f"emulator-{numbers.start:07d}.json") as file:
        file.write(json.dumps(truth).encode())
