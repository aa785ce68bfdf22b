"""Files that are too long to hold are read rightly, in little memory."""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import savemat

from drivers.base.errors import InputError
from drivers.files import spool
from drivers.files.formats import read_recording, write_waveform

ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's /proc")
N = 600_000
PAIR = np.random.default_rng(0).integers(-100, 100, (2, N)) / 128
TIMES = np.arange(N) / 1e5


def hdf5(path):
    with h5py.File(path, "w") as root:
        root.create_dataset("y", data=1e3 * PAIR, compression="lzf").attrs["units"] = "mV"
        root["fs"] = 1e5


def table(path, times=TIMES, digits=9):
    values = tuple(np.vstack([times, PAIR]).T.ravel().tolist())
    path.write_text(f"%.{digits}e,%s,%s\n" * N % values, encoding="ascii")


WRITERS = {
    "a.npy": lambda path: np.save(path, np.vstack([TIMES, PAIR]).T),
    "a.npz": lambda path: np.savez(path, y=PAIR, t=-TIMES.astype("f4")),
    "a.mat": lambda path: savemat(path, {"y": PAIR, "fs": 1e5}, do_compression=True),
    "four.mat": lambda path: savemat(path, {"y": PAIR.T, "fs": 1e5, "note": "a"}, format="4"),
    "a.h5": hdf5,
    "a.flac": lambda path: soundfile.write(path, PAIR.T, 100_000),
    "a.sigmf": lambda path: write_waveform(
        path, [PAIR], n_channels=2, n_samples=N, sample_rate_hz=1e5
    ),
    "rounded.csv": lambda path: table(path, digits=3),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_read_through_the_temporary_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(spool, "HELD_BYTES", 1 << 20)
    WRITERS[name](tmp_path / name)
    capture = read_recording(tmp_path / name).capture
    assert capture.sample_rate_hz == pytest.approx(1e5, rel=1e-5)
    np.testing.assert_allclose(capture.read(0, N), PAIR, atol=1e-6)


def test_a_late_fault_is_found_at_its_place(tmp_path):
    np.savez(tmp_path / "gap.npz", y=PAIR, t=TIMES + 1e-5 * (np.arange(N) >= 1 << 19))
    with pytest.raises(InputError, match="sample 524289: there is a gap"):
        read_recording(tmp_path / "gap.npz")
    np.savez(tmp_path / "nan.npz", y=np.where(np.arange(N) == 590_000, np.nan, PAIR), fs=1)
    with pytest.raises(InputError, match="sample 590001: an overflow"):
        read_recording(tmp_path / "nan.npz")


@ON_LINUX
def test_a_full_temporary_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: Path("/dev/full").open("w+b"))  # noqa: SIM115
    np.save(tmp_path / "a.npy", PAIR)
    with pytest.raises(InputError, match=r"No space left.*TMPDIR"):
        read_recording(tmp_path / "a.npy")


PEAK = """
import atexit, pathlib
from testbed.cli.app import main
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text()))
main()
"""


def peak_and_errors(*words):
    command = [sys.executable, "-c", PEAK, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return 1024 * int(done.stdout.partition("VmHWM:")[2].split()[0]), done.stderr


@ON_LINUX
def test_a_long_record_of_less_than_a_frame_is_refused_in_under_200_mb(tmp_path):
    np.savez(tmp_path / "a.npz", y=np.tile(PAIR[0], 20), t=np.arange(20 * N) / 1e9)
    peak_bytes, errors = peak_and_errors("receive", "audio", tmp_path / "a.npz")
    assert "lasts 12 ms, and a frame" in errors
    assert peak_bytes < 200e6


@ON_LINUX
def test_a_short_waveform_at_a_high_rate_is_played_in_little_memory(tmp_path):
    np.save(tmp_path / "a.npy", PAIR[0, :16_000])
    words = "play", "sim", tmp_path / "a.npy", "--rate", "1e11", "--out", tmp_path / "pair.npz"
    peak_bytes, _ = peak_and_errors(*words, "--set", "sim.led_bandwidth_hz=3e10")
    assert (tmp_path / "pair.npz").exists()
    assert peak_bytes < 250e6
