"""A long signal on another clock, piped from `transmit --repeat` to `receive -`.

Between the two commands, this program resamples by cubic splines from 192 kSa/s, which shares no
code with the product, and adds noise 30 dB down. It reads both commands' memory on the way.

    python benchmarks/live_endurance.py [--minutes 3] [--ppm 300 -300] [--speed X]

A pipe that runs flat out is decoded in long pieces. `--speed` holds it to so many times real time,
where the listener decodes each frame as it comes.
"""

import argparse
import json
import subprocess
import sys
import time

import numpy as np
import psutil
from scipy.ndimage import map_coordinates

RATE_HZ = 48_000
FINE = 4
BLOCK_SAMPLES = 4800
EDGE = 32  # Fine samples, over which a spline forgets the end of its block.
PROGRAM = [sys.executable, "-m", "testbed"]


def on_another_clock(source, ppm):
    """Blocks of 16-bit samples, without end."""
    rng, step = np.random.default_rng(0), FINE / (1 + ppm * 1e-6)
    held, place = np.zeros(EDGE), float(EDGE)
    while True:
        places = place + step * np.arange(BLOCK_SAMPLES)
        n_wanted = int(places[-1]) + EDGE - len(held)
        held = np.hstack([held, np.frombuffer(source.read(4 * n_wanted), "<f4")])
        samples = 0.5 * map_coordinates(held, [places], mode="nearest")
        samples += rng.normal(0, 0.0035, BLOCK_SAMPLES)
        yield np.rint(samples * 32767).astype("<i2").tobytes()
        n_done = int(places[-1]) - EDGE
        held, place = held[n_done:], places[-1] + step - n_done


def endure(minutes, ppm, speed):
    sending = ["transmit", "audio", "--out", "-", "--repeat", "--frames", "500", "--pcm", "f32le"]
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    n_blocks, memory_mb = round(minutes * 60 * RATE_HZ / BLOCK_SAMPLES), []
    with (
        subprocess.Popen([*PROGRAM, *sending, "--rate", str(FINE * RATE_HZ)], **quiet) as sender,
        subprocess.Popen(
            [*PROGRAM, "receive", "audio", "-", "--json"], stdin=subprocess.PIPE, **quiet
        ) as listener,
    ):
        both, start_s = [psutil.Process(each.pid) for each in (listener, sender)], time.monotonic()
        for index, block in zip(
            range(n_blocks), on_another_clock(sender.stdout, ppm), strict=False
        ):
            time.sleep(max(start_s + index * BLOCK_SAMPLES / RATE_HZ / speed - time.monotonic(), 0))
            listener.stdin.write(block)
            if index % 10 == 0:
                memory_mb.append([each.memory_info().rss / 1e6 for each in both])
        cpu_s = sum(both[0].cpu_times()[:2])
        heard = json.loads(listener.communicate()[0])
    quarters = np.array([part.max(axis=0) for part in np.array_split(memory_mb, 4)]).round(1)
    print(
        f"{ppm:+g} ppm, {heard['duration_s'] / 60:.1f} min: {heard['frames_found']:,} found, "
        f"{heard['frames_lost']} lost, {heard['bit_errors']} bit errors, {heard['dropouts']} "
        f"dropouts, clock {heard['clock_ppm']:+.1f} ppm, {cpu_s:.0f} s of the listener's CPU\n"
        f"  peak MB in each quarter: listener {quarters[:, 0]}, sender {quarters[:, 1]}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=3)
    parser.add_argument("--ppm", type=float, nargs="+", default=[300, -300])
    parser.add_argument("--speed", type=float, default=np.inf)
    options = parser.parse_args()
    for ppm in options.ppm:
        endure(options.minutes, ppm, options.speed)
