"""Tiny sweeps, and what two run folders must share to count as the same."""

import subprocess
import sys

import pytest

import testbed
from tests.links import set_options
from tests.virtual_benches import ONE_LINK, SMALL

TINY = SMALL | ONE_LINK | {"receiver.estimator": "lmmse", "sim.max_delay_s": 1e-6}
SET_TINY = set_options(TINY)
WITH_PROCESSES = pytest.mark.sampled(every=11, pool="slow tests with other processes")


def tiny(**changes):
    return testbed.load_bench("sim", TINY | changes)


def contents(run):
    """Every figure and every stored symbol."""
    return [(p.settings, p.repeat, p.error, p.result, p.symbols().tobytes()) for p in run.points]


def start(*words, **options):
    """The program, as a process of its own."""
    command = [sys.executable, "-m", "testbed", *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(command, text=True, **pipes | options)
