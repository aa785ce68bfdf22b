"""The HDF5 export. Frames pass through in blocks, so memory does not grow with the run."""

from pathlib import Path
from typing import Any

import numpy as np

from drivers.base.extras import import_extra
from drivers.files.atomic import replacing
from testbed.experiments.export.columns import printable, typed_columns
from testbed.experiments.export.contents import EXPORT_FORMAT, FORMAT_KEY, Contents, Frames

_BLOCK_BYTES = 4 << 20


def write_hdf5(path: Path, contents: Contents) -> None:
    h5py = import_extra("h5py", "files")
    text = h5py.string_dtype()
    points = contents.run.points
    # Through our own file, a full disk is a plain OSError, and no lock troubles a network drive.
    with replacing(path) as scratch, scratch.open("w+b") as file, h5py.File(file, "w") as root:
        root.attrs[FORMAT_KEY] = EXPORT_FORMAT
        root.update(contents.texts())
        root.create_dataset("columns", data=list(map(printable, contents.rows[0])), dtype=text)
        table = root.create_group("rows", track_order=True)
        for name, cells in typed_columns(contents.rows).items():
            table.create_dataset(name, data=cells, dtype=text if cells.dtype == object else None)
        groups = root.create_group("points", track_order=True)
        for place, point in enumerate(points):
            found, group = contents.of_point(point), groups.create_group(str(place))
            group.update(bench=found.bench, devices=printable(point.devices))
            group.create_group("frames").update(found.counts)
            for name, frames in found.arrays.items():
                _copy(frames, group.create_dataset(name, frames.shape, np.complex64))
            contents.progress((place + 1) / len(points))
        warnings = np.array(list(map(printable, contents.warnings)), object)
        root.create_dataset("warnings", data=warnings, dtype=text)


def _copy(frames: Frames, dataset: Any) -> None:
    n_frames = frames.shape[0]
    step = max(1, _BLOCK_BYTES * n_frames // max(frames.n_bytes, 1))
    for start in range(0, n_frames, step):
        chosen = slice(start, start + step)
        dataset[chosen] = frames.read(chosen)
