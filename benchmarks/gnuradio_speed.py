"""What the two ZMQ blocks cost: `python benchmarks/gnuradio_speed.py /usr/bin/python3`.

The argument is GNU Radio's Python. The Player is wired straight to the Recorder, on 127.0.0.1, and
every sample that comes back is compared with the one that was sent.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import testbed
from drivers.gnuradio.shipping import write_flowgraphs
from testbed.bench.assemble import choose_backend, request_for
from tests.processes import free_addresses

N_SAMPLES = 1 << 22
WIRE = """
import common
from gnuradio import gr
top = gr.top_block()
player, recorder = common.ports(common.options("", 1).parse_args(), is_model=True)
top.connect(player, recorder)
common.run(top, player)
"""


def measure(python, folder, rate_hz):
    play, record = free_addresses(2)
    keys = {"sample_rate_hz": rate_hz, "play_address": play, "record_address": record}
    bench = testbed.load_bench("gnuradio", {f"gnuradio.{k}": value for k, value in keys.items()})
    sent = np.random.default_rng(0).uniform(0.1, 1, (1, N_SAMPLES)).astype(np.float32)
    words = ["--rate", str(rate_hz), "--play-address", play, "--record-address", record]
    with psutil.Popen([python, "-c", WIRE, *words], cwd=folder, stdout=subprocess.PIPE) as graph:
        try:
            next(line for line in graph.stdout if line.startswith(b"Running"))
            with choose_backend(bench) as backend:
                plan = backend.plan(request_for(bench))
                waveform = testbed.Waveform(samples=sent, sample_rate_hz=rate_hz)
                before = time.monotonic(), sum(graph.cpu_times()[:2]), time.process_time()
                capture = backend.exchange(plan, waveform, seed=0)
                after = time.monotonic(), sum(graph.cpu_times()[:2]), time.process_time()
        finally:
            graph.terminate()
    recorded = capture.read(0, capture.shape[1])
    assert np.array_equal(recorded[recorded != 0], sent[0])
    wall, theirs, ours = np.subtract(after, before) / (capture.shape[1] / rate_hz)
    print(f"{rate_hz / 1e6:5g} {wall:10.2f} {theirs:13.2f} {ours:15.2f}")


if __name__ == "__main__":
    print("For each second recorded:\nMSa/s  wall time  flowgraph CPU  vlc-testbed CPU")
    with tempfile.TemporaryDirectory() as scratch:
        write_flowgraphs(Path(scratch))
        for each_hz in (1e6, 5e6, 25e6):
            measure(sys.argv[1], scratch, each_hz)
