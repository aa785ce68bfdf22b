"""A sender and a listener as users start them: on PortAudio's loop, and joined by a pipe."""

import io
import json
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import testbed
from tests.loopback import loopback_command
from tests.processes import posix
from tests.streams import BENCH, SET_SMALL

PROGRAM = [sys.executable, "-m", "testbed"]
CONTENT = random.Random(0).randbytes(900)
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
# The first to start says on standard error when it has its device. On a busy computer the loop
# itself loses samples, so a listener that still waits gets the file again.
BOTH = """
import contextlib, json, subprocess, sys, time
first, second, pause_s = json.loads(sys.argv[1])
with subprocess.Popen(first, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as early:
    try:
        early.stderr.readline()
        time.sleep(pause_s)
        for n_runs in range(1, 5):
            late = subprocess.run(second, stdout=subprocess.PIPE, timeout=60)
            with contextlib.suppress(subprocess.TimeoutExpired):
                if "--repeat" not in first:
                    early.wait(8)
                break
    finally:
        early.terminate()
        outputs = early.communicate()
        print(outputs[1].decode(), file=sys.stderr)
statuses = [early.returncode, late.returncode]
print(json.dumps([statuses, n_runs, json.loads(outputs[0]), json.loads(late.stdout)]))
"""


@pytest.fixture
def words(tmp_path):
    """Of the sender and the listener."""
    (tmp_path / "sent").write_bytes(CONTENT)
    common = ["audio", *SET_SMALL, "--json"]
    return (
        [*PROGRAM, "transmit", *common, "--send", str(tmp_path / "sent")],
        [*PROGRAM, "receive", *common, "--save", str(tmp_path / "got")],
    )


def on_the_loop(first, second, pause_s):
    prefix, env = loopback_command()
    command = [*prefix, sys.executable, "-c", BOTH, json.dumps([first, second, pause_s])]
    done = subprocess.run(command, env=env, timeout=120, check=False, **PIPES)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


@pytest.mark.sampled(every=2, pool="loop")
def test_a_file_that_is_played_once_arrives_byte_for_byte(words, tmp_path):
    statuses, n_plays, heard, sent = on_the_loop([*words[1], "--listen"], [*words[0], "--play"], 0)
    assert (statuses, heard["frames_found"]) == ([0, 0], sent["frames_sent"])
    assert n_plays == 1 or heard["dropouts"]
    assert (tmp_path / "got").read_bytes() == CONTENT


@pytest.mark.sampled(every=2, pool="loop")
def test_a_listener_that_joins_a_repeating_sender_gets_the_file(words, tmp_path):
    sender = [*words[0], "--play", "--repeat"]
    statuses, _, sent, heard = on_the_loop(sender, [*words[1], "--listen"], 0.5)
    assert (statuses, heard["complete"]) == ([143, 0], True)
    assert sent["frames_sent"] > heard["frames_sent"]
    assert (tmp_path / "got").read_bytes() == CONTENT


@pytest.mark.sampled(every=3, pool="pipe")
def test_a_repeating_sender_ends_quietly_when_the_listener_has_its_file(words, tmp_path):
    with subprocess.Popen([*words[0], "--out", "-", "--repeat"], **PIPES) as sender:
        sender.stdout.read(2 * 40_000)
        with subprocess.Popen([*words[1], "-"], stdin=sender.stdout, **PIPES) as listener:
            sender.stdout.close()
            heard = json.loads(listener.communicate(timeout=60)[0])
        said = sender.stderr.read().decode().splitlines()
    assert (sender.returncode, listener.returncode, heard["complete"]) == (0, 0, True)
    assert (len(said), json.loads(said[1])["bytes"]) == (2, len(CONTENT))
    assert (tmp_path / "got").read_bytes() == CONTENT


@posix
@pytest.mark.sampled(every=3, pool="pipe")
def test_a_closed_input_is_named(words):
    done = subprocess.run(["sh", "-c", '"$@" - <&-', "sh", *words[1]], check=False, **PIPES)
    assert (done.returncode, b"input, which is closed" in done.stderr) == (2, True)


@posix
@pytest.mark.sampled(every=3, pool="pipe")
def test_sigterm_leaves_a_pipe_at_rest(words, tmp_path):
    with Path(tmp_path, "raw").open("wb") as raw:
        command = [*words[0], "--out", "-", "--repeat"]
        with subprocess.Popen(command, stdout=raw, stderr=subprocess.PIPE) as sender:
            while not Path(raw.name).stat().st_size and sender.poll() is None:
                time.sleep(0.01)
            sender.send_signal(signal.SIGTERM)
            said = sender.stderr.read().decode().splitlines()
    samples = np.fromfile(tmp_path / "raw", "<i2")
    assert (sender.returncode, said[2], samples[-1]) == (143, "Terminated.", 0)
    assert json.loads(said[1])["sample_count"] == len(samples) - 1


@posix
@pytest.mark.sampled(every=3, pool="pipe")
def test_a_listener_on_a_stalled_pipe_shows_the_last_frame_and_ends_on_sigterm():
    testbed.broadcast(BENCH, pipe=(raw := io.BytesIO()))
    command = [*PROGRAM, "receive", "audio", *SET_SMALL, "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, **PIPES) as listener:
        listener.stdin.write(raw.getvalue())
        listener.stdin.flush()
        assert any(b"6 found" in line for line in listener.stdout)
        listener.send_signal(signal.SIGTERM)
        assert listener.wait(30) == 143
        assert b"6 of 6 found" in listener.stdout.read()
        assert listener.stderr.read().splitlines()[1:] == [b"Terminated."]
