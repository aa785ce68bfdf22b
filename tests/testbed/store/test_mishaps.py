"""A flipped bit, a killed writer, a name that is too long and a full standard output."""

import os
import subprocess
import sys
import zlib
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

import testbed
from drivers.base.errors import InputError
from drivers.files.atomic import replacing
from testbed.store.frame_arrays import read_frame_array

STORED = Path(__file__).parents[2] / "stored"
WRITER = """
import sys, pathlib
from drivers.files.atomic import replacing
with replacing(pathlib.Path("killed.h5")) as scratch:
    scratch.write_text("half")
    print(scratch, flush=True)
    sys.stdin.read()
"""


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def test_no_flipped_bit_changes_an_array_unseen(tmp_path):
    original, path = STORED / "symbols-crc32.npy", tmp_path / "symbols.npy"
    values = (np.arange(12) * (1 + 2j)).reshape(3, 1, 4).astype("<c8")
    with original.open("rb") as file:  # As the manual describes it.
        assert np.array_equal(np.load(file), values)
        assert np.load(file)["crc32"].tolist() == [zlib.crc32(frame) for frame in values]
    assert np.array_equal(read_frame_array(original, 3, np.array([2, 0])), values[::-2])
    for offset in range(original.stat().st_size):
        path.write_bytes(original.read_bytes())
        flip(path, offset)
        with suppress(InputError):
            assert np.array_equal(read_frame_array(path, 3, np.arange(3)), values), offset


def test_export_leaves_out_changed_symbols_and_replay_makes_them_anew(cli):
    small = ["--set", "frame.n_delay=32", "--set", "frame.n_doppler=16", "--frames", 2]
    assert cli("run", "sim", *small, "--out", "run").exit_code == 0
    assert cli("replay", "run", "--set", "receiver.estimator=omp", "--workers", 1).exit_code == 0
    (path,) = Path("run").glob("points/*/symbols-1.npy")
    flip(path, 128 + np.load(path).nbytes - 8)  # The last symbol's lowest bit.
    for name in ("out.h5", "out.mat"):
        (warning,) = cli("export", "run", "--out", name, "--json").json["warnings"]
        assert "Left out the symbols" in warning
        assert "frame 1 has changed" in warning
    with h5py.File("out.h5") as file:
        assert {"symbols", "gains"} & set(file["points/1"]) == {"gains"}
        assert np.array_equal(file["points/0/symbols"], testbed.open_run("run").points[0].symbols())
    assert [bool(p["symbols"].size) for p in loadmat("out.mat")["points"][:, 0]] == [True, False]
    assert cli("replay", "run", "--set", "receiver.estimator=omp", "--workers", 1).exit_code == 0
    assert len(testbed.open_run("run").points[-1].symbols()) == 2


def test_a_killed_writer_leaves_nothing_on_linux(tmp_path):
    try:
        os.close(os.open(tmp_path, os.O_TMPFILE | os.O_RDWR))
    except (AttributeError, OSError):
        pytest.skip("this system has no nameless files")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WRITER], cwd=tmp_path, **pipes) as writer:
        assert writer.stdout.readline()
        writer.kill()
    assert not list(tmp_path.iterdir())


def test_the_next_writer_removes_a_killed_ones_part_but_not_a_living_ones(tmp_path):
    def write():
        with replacing(tmp_path / "other.csv") as scratch:
            scratch.write_text("whole")

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    as_off_linux = f"import os; vars(os).pop('O_TMPFILE', None){WRITER}"
    with subprocess.Popen([sys.executable, "-c", as_off_linux], cwd=tmp_path, **pipes) as writer:
        part = Path(writer.stdout.readline().strip())
        write()
        assert part.read_text() == "half"
        writer.kill()
    write()
    assert [path.name for path in tmp_path.iterdir()] == ["other.csv"]


@pytest.mark.parametrize(
    "words",
    [
        "transmit audio --out {}.wav",
        "run --out {}",
        "run --plot {}.png",
        "run {}",
        "inspect {}",
        "replay {}",
        "report {}",
        "export {} --out a.csv",
        "export RUN --out {}.csv",
        "report RUN --out {}",
    ],
)
def test_a_name_that_is_too_long(cli, words):
    result = cli(*(STORED / "run-v2" if w == "RUN" else w.format("x" * 300) for w in words.split()))
    assert result.exit_code == 2
    assert "x" * 40 in result.stderr
    assert "OSError" not in result.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("words", [["--version"], ["inspect", "a", "--json"]])
def test_a_full_standard_output(tmp_path, words):
    (tmp_path / "a").write_text("t,v\n0.0,0.5\n0.1,0.2\n")
    command = [sys.executable, "-c", "from testbed.cli.app import main; main()", *words]
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(command, cwd=tmp_path, stdout=full, stderr=subprocess.PIPE, text=True)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, "standard output: No space" in line) == (1, True)
