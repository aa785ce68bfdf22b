"""The emulator's paths, written beside each capture so that they can be read without us."""

import json
import os
from pathlib import Path

from testbed.bench.model import Bench
from testbed.phy.air.emulator import emulator_for

_FORMAT = 1


def write_emulator_truth(folder: Path, bench: Bench, numbers: range) -> None:
    """For the frames of one burst. A bench without an emulator has none."""
    frame, emulator = bench.frame, emulator_for(bench.emulator, bench.frame)
    if emulator is None:
        return
    truth = {
        "format": _FORMAT,
        "channel": bench.emulator.channel,
        **{key: getattr(frame, key) for key in ("frame_chips", "mark_chips", "prefix_chips")},
        **{key: getattr(frame, key) for key in ("n_delay", "n_doppler")},
        "frames": {
            number: {name: values.tolist() for name, values in vars(emulator.paths(number)).items()}
            for number in numbers
        },
    }
    with (folder / f"emulator-{numbers.start:07d}.json").open("w", encoding="ascii") as file:
        json.dump(truth, file)
        file.flush()
        os.fsync(file.fileno())
