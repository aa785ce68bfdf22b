"""Short ways to send a burst, spoil it, and decode it."""

import shlex
import sys

import numpy as np
import pytest

import testbed
from testbed.bench.model import frames_on_air
from testbed.link.acquire import known_burst, whole_drive

RATE_HZ = 48_000
# A simulated bench on which only noise is left.
LINEAR = {"waveform.bias_db": 16, "sim.led_saturation_a": 1e6, "sim.adc_bits": 16}
# Each of these cases starts other programs, which takes seconds.
ON_OUTSIDE_PATHS = pytest.mark.sampled(every=12, pool="outside paths")
# Each of these runs whole commands for ten seconds or more.
LONG_COMMANDS = pytest.mark.sampled(every=9, pool="long commands")


def played(bench, rate_hz=RATE_HZ):
    """The whole run as ``(led, sample)``."""
    drive, _ = whole_drive(known_burst(bench, range(frames_on_air(bench))), rate_hz)
    return drive.astype(float)


def with_noise(samples, rms=1e-3, seed=0):
    return samples + np.random.default_rng(seed).normal(0, rms, samples.shape)


def received(bench, samples, rate_hz=RATE_HZ, **capture):
    return testbed.receive(
        bench, testbed.Capture(samples=samples, sample_rate_hz=rate_hz, **capture)
    )


def sample_of_frame(bench, number, rate_hz=RATE_HZ):
    """Where a frame starts in ``played``; ``number`` may have a fraction."""
    frame = bench.frame
    return round(
        (bench.waveform.lead_in_s + number * frame.frame_chips / frame.chip_rate_hz) * rate_hz
    )


def assert_clean(result, frames):
    assert (result.frames_sent, result.frames_found) == (frames, frames)
    assert (result.bit_errors, result.dropouts) == (0, 0)


def set_options(values):
    """Bench keys as words of a command line."""
    return [f"--set={key}={value}" for key, value in values.items()]


def python_via(script, *words):
    return " ".join([shlex.quote(sys.executable), shlex.quote(str(script)), *words])
