"""A point's raw captures, as SigMF pairs that hold all that the receiver is given."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers.base.arrays import Samples
from drivers.base.errors import InputError
from drivers.files import sigmf
from drivers.signals import Capture
from testbed.store.durable import durably, sync_folder

_WINDOW_SAMPLES = 1 << 20
_DESCRIPTION = "Photodiode signals, one channel each, as the recorder gave them."


def write_capture(folder: Path, first_frame: int, capture: Capture) -> str:
    """Returns the name of the description, which is written last."""
    meta_path = folder / f"capture-{first_frame:07}{sigmf.META}"
    digest = hashlib.sha512()
    with durably(meta_path.with_suffix(sigmf.DATA)) as file:
        for start in range(0, capture.shape[1], _WINDOW_SAMPLES):
            window = np.ascontiguousarray(capture.read(start, start + _WINDOW_SAMPLES).T, "<f4")
            digest.update(window.data)
            file.write(window.data)
    rails = None if capture.rails is None else np.asarray(capture.rails, dtype=float)
    own = {
        "unit": capture.unit,
        # JSON has no infinity, which marks a rail that is not known.
        "rails": None if rails is None else np.where(np.isfinite(rails), rails, None).tolist(),  # type: ignore[call-overload]
        "dropouts": [int(place) for place in capture.dropouts],
    }
    with durably(meta_path) as file:
        file.write(
            sigmf.describe(
                capture.shape[0], capture.sample_rate_hz, digest.hexdigest(), _DESCRIPTION, own
            )
        )
    sync_folder(folder)
    return meta_path.name


def read_capture(meta_path: Path) -> Capture:
    """The capture as it was written. Its checksum is verified, and its samples stay on disk."""
    data_path = meta_path.with_suffix(sigmf.DATA)
    try:
        info = json.loads(meta_path.read_bytes())["global"]
        with data_path.open("rb") as file:
            if hashlib.file_digest(file, "sha512").hexdigest() != info["core:sha512"]:
                raise ValueError("it is cut short or changed, as its SHA-512 shows")
        n_channels = int(info["core:num_channels"])
        shape = n_channels, data_path.stat().st_size // (4 * n_channels)
        rails = info["vlc_testbed:rails"]
        if rails is not None:
            rails = np.array(rails, dtype=float)
            rails = np.where(np.isnan(rails), [-np.inf, np.inf], rails).tolist()
            rails = tuple(map(tuple, rails) if isinstance(rails[0], list) else rails)
        return Capture(
            samples=_Samples(data_path, shape),
            sample_rate_hz=info["core:sample_rate"],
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


@dataclass(frozen=True)
class _Samples:
    path: Path
    shape: tuple[int, int]

    def read(self, start: int, stop: int) -> Samples:
        n_channels = self.shape[0]
        count, offset = (stop - start) * n_channels, 4 * start * n_channels
        window = np.fromfile(self.path, "<f4", count, offset=offset).reshape(-1, n_channels)
        return np.ascontiguousarray(window.T, np.float32)
