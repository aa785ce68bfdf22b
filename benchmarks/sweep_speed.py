"""Sweeps: two workers against one, decoding beside capturing, the share of storing, and memory.

python benchmarks/sweep_speed.py [workers] [overlap] [storing] [memory]    default: all but memory

The folders go where TMPDIR points, so set it to the disk that you want to know about.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

import testbed
from testbed.jobs import points
from testbed.store.frame_arrays import FrameArray
from testbed.store.writer import RunWriter

ROUNDS = 2
STARTING_POINTS = 4
STORING_STEPS = {
    points: ("write_capture", "sync_folder", "_decoded"),
    FrameArray: ("append", "close"),
    RunWriter: ("clear", "with_own_files", "commit_point"),
}


def start(*words: object, stderr: int = subprocess.DEVNULL) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "testbed", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr)


def finish(process: subprocess.Popen[bytes]) -> None:
    if process.wait():
        raise subprocess.CalledProcessError(process.returncode, process.args)


def seconds(*words: object) -> tuple[float, float]:
    """For the whole command, and for a point once the workers have started."""
    start_s, process = time.perf_counter(), start(*words, stderr=subprocess.PIPE)
    stored_s = [time.perf_counter() for line in process.stderr or () if b" errors in " in line]
    finish(process)
    steady_s = stored_s[STARTING_POINTS - 1 :]
    return time.perf_counter() - start_s, (steady_s[-1] - steady_s[0]) / (len(steady_s) - 1)


def compare(scratch: Path, words: list[str], rivals: dict[str, list[str]]) -> None:
    """Each against the first. They take turns, against drift."""
    times_s: dict[str, list[tuple[float, float]]] = {name: [] for name in rivals}
    for _ in range(ROUNDS):
        for name, options in rivals.items():
            times_s[name].append(seconds("sweep", *words, *options, "--out", scratch / "run"))
            shutil.rmtree(scratch / "run")
    best_s = {name: list(map(min, zip(*each, strict=True))) for name, each in times_s.items()}
    first_s = next(iter(best_s.values()))
    print("sweep", *words)
    for name, (whole_s, point_s) in best_s.items():
        print(
            f"  {name}: {whole_s:.1f} s with start-up ({first_s[0] / whole_s:.2f} times as fast), "
            f"{1e3 * point_s:.0f} ms a point without ({first_s[1] / point_s:.2f} times)"
        )


def workers(scratch: Path) -> None:
    rivals = {"one worker": ["--workers=1"], "two workers": ["--workers=2"]}
    compare(scratch, ["sim", "--vary=seed=1:1:60"], rivals)


def overlap(scratch: Path) -> None:
    """Virtual instruments compute where real ones wait, and so need a core of their own."""
    rivals = {"in turn": ["--workers=1"], "decoding beside capturing": []}
    compare(scratch, ["virtual", "--vary=waveform.bias_db=8:0.25:11.75"], rivals)


def storing(scratch: Path) -> None:
    """Each step that only a stored point takes, with its waits for the disk."""
    n_points, spent_s = 20, []

    def timed(step: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(step)
        def call(*arguments: Any, **options: Any) -> Any:
            start_s = time.perf_counter()
            result = step(*arguments, **options)
            spent_s.append(time.perf_counter() - start_s)
            return result

        return call

    testbed.run("sim")  # Loads and caches what every point uses.
    with ExitStack() as stack:
        for owner, names in STORING_STEPS.items():
            for name in names:
                stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        start_s = time.perf_counter()
        testbed.sweep("sim", scratch, vary={"seed": range(n_points)})
        whole_s = time.perf_counter() - start_s
    stored_s, size = sum(spent_s), sum(path.stat().st_size for path in scratch.rglob("*"))
    print(
        f"A point takes {1e3 * (whole_s - stored_s) / n_points:.0f} ms, and storing its "
        f"{size / n_points / 1e6:.1f} MB adds {1e3 * stored_s / n_points:.0f} ms: "
        f"{stored_s / (whole_s - stored_s):.1%}"
    )


def memory(scratch: Path) -> None:
    """One frame a point keeps this to minutes."""
    for n_points in (100, 1000):
        words = f"--vary=seed=1:1:{n_points}", "--frames=1", "--workers=1", "--json"
        process = start("sweep", *words, "--out", scratch / str(n_points))
        watched, peak = psutil.Process(process.pid), 0
        while process.poll() is None:
            peak = max(peak, watched.memory_info().rss)
            time.sleep(0.01)
        finish(process)
        print(f"{n_points:,} points: at most {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (workers, overlap, storing, memory)}
    for chosen in sys.argv[1:] or ("workers", "overlap", "storing"):
        with tempfile.TemporaryDirectory() as folder:
            parts[chosen](Path(folder))
