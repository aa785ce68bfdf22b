"""A small, quick bench, and signals and backends to stream with it."""

import numpy as np

import testbed
from testbed.link.listening import Listening
from testbed.link.pump import Backlog
from testbed.link.transmit import Sending
from tests.links import set_options

RATE_HZ = 48_000
SMALL = {"frame.n_delay": 64, "frame.n_doppler": 16, "frame.n_pilots": 4}
SET_SMALL = set_options(SMALL)
BENCH = testbed.load_bench("audio", {**SMALL, "frames": 6})
FRAME_S = BENCH.frame.frame_chips / BENCH.frame.chip_rate_hz


def signal(content=None, *, bench=BENCH, repeat_s=None):
    """One row of what a sender plays: once, or again and again for so long."""
    sending, chunks = Sending(bench, content, repeats=bool(repeat_s)), []
    for chunk in sending.chunks(RATE_HZ):
        chunks.append(chunk[0])
        if repeat_s and sending.duration_s >= repeat_s:
            break
    return np.hstack(chunks)[: repeat_s and round(repeat_s * RATE_HZ)]


def noisy(*parts):
    samples = np.hstack(parts)
    return (samples + np.random.default_rng(0).normal(0, 1e-3, len(samples))).astype(np.float32)


def block(samples):
    return testbed.Capture(samples=samples[None], sample_rate_hz=RATE_HZ)


def hear(samples, listening=None, step_s=0.3):
    """As a listener that keeps up gets them. Returns it, and its readings."""
    listening, readings, step = listening or Listening(BENCH), [], round(step_s * RATE_HZ)
    for start in range(0, len(samples), step):
        capture = block(samples[start : start + step])
        backlog = Backlog(capture=capture, n_dropped=0, is_full=False, is_last=False)
        readings.append(listening.take(backlog)[0])
        if listening.is_done:
            break
    return listening, readings


class Source(testbed.Backend):
    """A plug-in that streams what a generator function yields, through public names alone."""

    def __init__(self, blocks, *, waits=True):
        super().__init__()
        self.blocks, self.waits, self.events = blocks, waits, []

    def plan(self, request):
        return testbed.Plan(
            request=request, sample_rate_hz=RATE_HZ, max_samples=5000, waits=self.waits
        )

    def play_and_record(self, plan, waveform, seed):
        raise AssertionError("a stream needs no burst")

    def stream_blocks(self, plan, waveforms, seed):
        try:
            yield from self.blocks(waveforms)
        finally:
            self.events.append("closed")

    def off(self):
        self.events.append("off")
