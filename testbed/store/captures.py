"""A point's files, all in open formats.

Raw captures are SigMF pairs that hold all that the receiver is given. The emulator's paths are
JSON.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from drivers.base.errors import InputError
from drivers.files import sigmf
from drivers.files.atomic import durably, sync_folder
from drivers.signals import Capture
from testbed.bench.model import Bench
from testbed.phy.emulator import emulator_for

_WINDOW_SAMPLES = 1 << 20  # At a time, so that memory does not grow with the capture.
_TEXT = "Photodiode signals, one channel each, as the recorder gave them."
_EMULATOR_FORMAT = 1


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
