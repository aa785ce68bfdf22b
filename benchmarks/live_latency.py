"""How long after its end a frame's result appears, in `vlc-testbed receive BENCH -`.

A recording through tests/tools/light-path is fed to the real command in real time, and the pipe
then stays open and silent. The delay runs from writing a frame's last sample to reading the line
that counts it. A sound card adds its own input latency.

    python benchmarks/live_latency.py [BENCH ...]

Without a bench it takes `audio`, and a frame as long and as heavily coded as `tune` writes them.
"""

import math
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import soundfile
from tuned_link import ToolPath

import testbed

RATE_HZ = 48_000
SIGNAL_S = 8
BLOCK_SAMPLES = 1024
LARGE = {
    "frame.modulation": "1024qam",
    "frame.code": "long-0.95",
    "frame.chip_rate_hz": 43300,
    "frame.n_delay": 1024,
    "frame.n_doppler": 80,
    "frame.n_pilots": 1,
    "frame.prefix_chips": 64,
    "frame.rolloff": 0.05,
    "waveform.bias_db": 12.1,
    "receiver.estimator": "dd-soft",
    "receiver.max_iterations": 8,
    "receiver.track_paths": False,
}


def recording(bench, folder):
    """16-bit samples, and the place at which each frame ends in them."""
    frame = bench.frame
    frame_s = frame.frame_chips / frame.chip_rate_hz
    n_frames = max(math.ceil(SIGNAL_S / frame_s), 4)
    tx, rx = Path(folder, "tx.wav"), Path(folder, "rx.wav")
    testbed.transmit(bench, tx, frames=n_frames)
    ToolPath("light-path", "led", ("lead_s=0.5",)).travel(tx, rx, seed=1)
    ends_s = 0.5 + bench.waveform.lead_in_s + frame_s * np.arange(1, n_frames + 1)
    samples = soundfile.read(rx, dtype="int16", always_2d=True)[0]
    stop_s = ends_s[-1] + frame.sync_chips / frame.chip_rate_hz + 0.02
    return samples[: round(stop_s * RATE_HZ)], ends_s


def measure(title, name, settings):
    bench = testbed.load_bench(name, settings)
    with tempfile.TemporaryDirectory() as folder:
        samples, ends_s = recording(bench, folder)
    words = [
        word for key, value in settings.items() for word in ("--set", f"{key}={value}".lower())
    ]
    command = [sys.executable, "-m", "testbed", "receive", name, "-", "--rate", "48kHz", *words]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    shown_s = []
    with subprocess.Popen(command, bufsize=0, **pipes) as listener:
        listener.stderr.readline()
        start_s = time.monotonic()

        def read():
            for line in listener.stdout:
                if found := re.search(rb"(\d+) found, \d+ lost, BER", line):
                    shown_s.extend([time.monotonic() - start_s] * (int(found[1]) - len(shown_s)))

        (reader := threading.Thread(target=read)).start()
        for first in range(0, len(samples), BLOCK_SAMPLES):
            time.sleep(max(start_s + (first + BLOCK_SAMPLES) / RATE_HZ - time.monotonic(), 0))
            listener.stdin.write(samples[first : first + BLOCK_SAMPLES].tobytes())
        deadline_s = time.monotonic() + 20
        while len(shown_s) < len(ends_s) and time.monotonic() < deadline_s:
            time.sleep(0.05)
        n_shown = len(shown_s)
        listener.stdin.close()
        reader.join()
    if n_shown < len(ends_s):
        sys.exit(f"{title}: only {n_shown} of {len(ends_s)} frames appeared.")
    delays_s = shown_s - ends_s
    print(
        f"{title}: {n_shown} frames of {ends_s[1] - ends_s[0]:.2f} s appear after "
        f"{np.median(delays_s):.2f} s (median), {delays_s.max():.2f} s at most; the first after "
        f"{delays_s[0]:.2f} s, and the last before silence after {delays_s[-1]:.2f} s"
    )


if __name__ == "__main__":
    cases = [(name, name, {}) for name in sys.argv[1:]]
    for case in cases or [("audio", "audio", {}), ("large frames", "audio", LARGE)]:
        measure(*case)
