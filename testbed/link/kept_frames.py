"""Each frame's figures, and the first frames' arrays, for a result that has no run folder."""

import math
from array import array
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.base.arrays import Integers
from drivers.base.errors import InputError
from testbed.phy.schemes.contract import Detection

KEPT_BYTES = 1 << 25
_COUNTS = ("number", "bit_errors", "raw_bit_errors")


def frame_places(n_frames: int, frames: slice) -> Integers:
    """The chosen frames' indices. Any NumPy index of one axis serves, and a number drops it."""
    try:
        return np.asarray(np.arange(n_frames)[frames])
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{frames!r:.40} chooses none of {n_frames} frames. Give a slice, such as slice(10)."
        ) from error


class KeptFrames:
    """A result's frames. Their symbols and gains are kept only until they fill ``room_bytes``.

    Args:
        most_frames: Nothing is kept of any later one.
    """

    def __init__(self, room_bytes: int, most_frames: float = math.inf) -> None:
        self._room_bytes, self._most_frames = room_bytes, most_frames
        self._columns: dict[str, array[Any]] = {key: array("q") for key in _COUNTS}
        self._columns["snr_db"] = array("d")
        self._arrays: dict[str, list[NDArray[np.complex64]]] = {"symbols": [], "gains": []}

    @property
    def has_truth(self) -> bool:
        """Every frame was scored against the test bits, as those of a file cannot be."""
        return len(self._columns["bit_errors"]) == len(self._columns["number"])

    def add(self, number: int, detection: Detection) -> None:
        if len(self._columns["number"]) >= self._most_frames:
            return
        self._columns["number"].append(number)
        if self._room_bytes > 0:
            for name, values in (("symbols", detection.symbols.values), ("gains", detection.gains)):
                self._arrays[name].append(values.astype(np.complex64))
                self._room_bytes -= self._arrays[name][-1].nbytes

    def add_score(self, bit_errors: int, raw_bit_errors: int, snr_db: float) -> None:
        """Of the frame that was added last."""
        if self.has_truth:
            return
        self._columns["bit_errors"].append(bit_errors)
        self._columns["raw_bit_errors"].append(raw_bit_errors)
        self._columns["snr_db"].append(snr_db)

    def columns(self) -> dict[str, NDArray[Any]]:
        keys = self._columns if self.has_truth else ["number"]
        return {key: np.array(self._columns[key]) for key in keys}

    def places(self, frames: slice) -> Integers:
        """Raises ``InputError`` unless all of these frames' arrays are there."""
        n_found, n_kept = len(self._columns["number"]), len(self._arrays["symbols"])
        places = frame_places(n_found, frames)
        if np.any(places >= n_kept):
            raise InputError(
                f"A result keeps {KEPT_BYTES >> 20} MiB of symbols and gains: here the first "
                f"{n_kept:,} of {n_found:,} frames. Ask for slice({n_kept}), or keep them all with "
                "run(..., out=FOLDER) and read them through open_run."
            )
        return places

    def stacked(self, name: str, frames: slice, n_axes: int) -> NDArray[np.complex64]:
        kept, places = self._arrays[name], self.places(frames)
        chosen = np.array([kept[place] for place in places.flat], np.complex64)
        return chosen.reshape(*places.shape, *(kept[0].shape if kept else (0,) * (n_axes - 1)))
