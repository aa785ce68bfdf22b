"""How fast `receive` is. Run it on idle cores.

    python benchmarks/receive_speed.py release         beside the first release, on one core
    python benchmarks/receive_speed.py cores [SECONDS] on one core and on two
    python benchmarks/receive_speed.py file PRESET BENCH.toml    a 400 kB file over light-path
    python benchmarks/receive_speed.py start           `--help` and a first `run`

`release` needs this repository's history. Only `start` counts the imports, but `cores` counts
the start of its worker.
"""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import soundfile
from tuned_link import FILE_BYTES, TOOLS

import testbed

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "0450cb1"
ROUNDS = 3
ONE_BY_ONE = {"frame.n_leds": 1, "frame.n_photodiodes": 1, "frame.modulation": "16qam"}
CASES = {
    "500 audio frames, light-path led": ("audio", {"frames": 500}, "light-path", "led"),
    "120 sim frames, lab-path blue": ("sim", ONE_BY_ONE | {"frames": 120}, "lab-path", "blue"),
}
# Its arguments: the folder to import from, the bench, its keys, and the recording.
TIMED = """
import json, sys, time
sys.path.insert(0, sys.argv[1])
import numpy, psutil, testbed
if hasattr(process := psutil.Process(), "cpu_affinity"):
    process.cpu_affinity(process.cpu_affinity()[:1])
bench = testbed.load_bench(sys.argv[2], json.loads(sys.argv[3]))
rate_hz = 4 * bench.frame.chip_rate_hz
testbed.receive(bench, testbed.Capture(samples=numpy.zeros((1, 999)), sample_rate_hz=rate_hz))
start = time.perf_counter()
result = testbed.receive(bench, sys.argv[4])
print(json.dumps([time.perf_counter() - start, result.snr_db, result.frames_found]))
"""
# Its arguments: the recording and the workers. Linux's rusage would count this parent's memory.
ON_WORKERS = """
import json, pathlib, sys, time, testbed
bench, receive = testbed.load_bench("audio"), testbed.receive
start = time.perf_counter()
result = receive(bench, sys.argv[1], workers=int(sys.argv[2]))
seconds, status = time.perf_counter() - start, pathlib.Path("/proc/self/status")
peak_kb = int(status.read_text().split("VmHWM:")[1].split()[0]) if status.exists() else 0
print(json.dumps([seconds, peak_kb, result.to_dict()]))
"""


def python(*words: object, folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=True, cwd=folder)


def record(folder: Path, bench: str, keys: dict, tool: str, preset: str, **sending) -> Path:
    sent, recorded = folder / "sent.wav", folder / "recorded.wav"
    testbed.transmit(testbed.load_bench(bench, keys), sent, **sending)
    python(TOOLS / tool, preset, sent, recorded)
    return recorded


def timed(source: Path, bench: str, keys: dict, recording: Path) -> tuple[float, float, int]:
    return json.loads(python("-P", "-c", TIMED, source, bench, json.dumps(keys), recording).stdout)


def release(folder: Path) -> None:
    archive, released = folder / "release.zip", folder / "release"
    subprocess.run(["git", "-C", ROOT, "archive", "-o", archive, RELEASE], check=True)
    python("-m", "pip", "install", "--quiet", "--no-deps", "--target", released, archive)
    for name, (bench, keys, tool, preset) in CASES.items():
        recording = record(folder, bench, keys, tool, preset)
        rounds = [
            [timed(source, bench, keys, recording) for source in (released, ROOT)]
            for _ in range(ROUNDS)
        ]
        then, now = (min(each) for each in zip(*rounds, strict=True))
        print(f"{name}: {then[0] / now[0]:.2f} times as fast")
        for label, (seconds, snr_db, n_frames) in ((RELEASE, then), ("now", now)):
            print(f"  {label:8} {seconds:5.2f} s, {snr_db:.2f} dB, {n_frames} frames")


def cores(folder: Path, seconds: str = "1200") -> None:
    """360 frames through the outside path, again and again. Each repeat is decoded."""
    recording = record(folder, "audio", {"frames": 360}, "light-path", "led")
    samples, rate_hz = soundfile.read(recording, dtype="int16")
    samples = np.tile(samples, round(float(seconds) * rate_hz / len(samples)))
    soundfile.write(recording, samples, rate_hz)

    def run(n_workers: int) -> list:
        return json.loads(python("-c", ON_WORKERS, recording, n_workers).stdout)

    rounds = [[run(1), run(2)] for _ in range(ROUNDS)]
    alone, shared = (min(each, key=lambda run: run[0]) for each in zip(*rounds, strict=True))
    for n_workers, (elapsed_s, peak_kb, _) in enumerate((alone, shared), 1):
        speed = len(samples) / rate_hz / elapsed_s
        print(f"{n_workers}: {speed:.1f} times real time, {peak_kb / 1000:.0f} MB")
    is_same = alone[2] == shared[2]
    print(f"Two cores: {alone[0] / shared[0]:.2f} times as fast, and the same result: {is_same}")
    with ThreadPoolExecutor(2) as pool:
        side_by_side_s = max(each[0] for each in pool.map(run, (1, 1)))
    print(f"Two unrelated processes, the machine's limit: {2 * alone[0] / side_by_side_s:.2f}")


def file(folder: Path, preset: str, bench: str) -> None:
    (payload := folder / "payload").write_bytes(np.random.default_rng(0).bytes(FILE_BYTES))
    recording = record(folder, bench, {}, "light-path", preset, send=payload)
    seconds, snr_db, _ = min(timed(ROOT, bench, {}, recording) for _ in range(2))
    speed = soundfile.info(recording).duration / seconds
    print(f"{preset}: {speed:.1f} times real time, {snr_db:.1f} dB")


def start(folder: Path) -> None:
    for words in (["--help"], ["run"]):
        began = time.perf_counter()
        python("-m", "testbed", *words, folder=folder)
        print(f"{words[0]}: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (release, cores, file, start)}
    if not sys.argv[1:] or sys.argv[1] not in parts:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        parts[sys.argv[1]](Path(scratch), *sys.argv[2:])
