import _thread
import shlex
import shutil
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import process
from drivers.backend import Request
from drivers.base.errors import BackendError, InputError
from drivers.program import ProgramBackend, ViaSettings, split_command
from drivers.signals import Waveform
from tests.processes import posix, until

PYTHON = f'"{sys.executable}"'
REQUEST = Request(n_leds=1, n_photodiodes=1, bandwidth_hz=10e3, min_duration_s=0.1)
RAMP = np.arange(-2400, 2400, dtype=np.float32)[None] / 4096


def exchange(command, **settings):
    with ProgramBackend(command, 48000, ViaSettings(**settings)) as backend:
        waveform = Waveform(samples=RAMP, sample_rate_hz=48000)
        return backend.exchange(backend.plan(REQUEST), waveform, seed=0)


@pytest.fixture
def script(tmp_path):
    def command(body, arguments="{tx} {rx}"):
        path = tmp_path / "my lab.py"
        head = "import os, pathlib, shutil, signal, subprocess, sys, time\n"
        path.write_text(f"{head}here = pathlib.Path(__file__).parent\n{body}")
        return f'{PYTHON} "{path}" {arguments}'

    return command


def test_a_copy_comes_back_and_nothing_else_is_left(script, tmp_path, capfd):
    body = """
assert sys.stdin.read() == "" and sys.argv[3:] == ["{other}", "|", "$HOME", "#1"]
print("x" * 10**6); print("noise", file=sys.stderr)
shutil.copy(sys.argv[1].removeprefix("--in="), sys.argv[2])
(here / "rx").write_text(sys.argv[2])
"""
    capture = exchange(script(body, "--in={tx} {rx} {other} '|' $HOME #1"))
    np.testing.assert_array_equal(capture.read(0, 10**6), RAMP)
    assert not Path((tmp_path / "rx").read_text()).parent.exists()
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(not shutil.which("sox"), reason="needs sox")
def test_the_recording_may_have_another_rate_width_and_channel_count():
    capture = exchange("sox {tx} -r 96000 -c 2 -b 24 {rx}")
    assert (capture.shape, capture.sample_rate_hz) == ((2, 9600), 96000)
    np.testing.assert_allclose(capture.read(1000, 8000)[1, ::2], RAMP[0, 500:4000], atol=1e-3)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (" ", "is empty"),
        ("'' {rx}", "is empty"),
        ('PYTHON "x {rx}', "never closes"),
        ("PYTHON {tx}", r"no \{rx\}"),
        ("no-such-program {tx} {rx}", "no-such-program was not found"),
        ("PYTHON {tx} | cat {rx}", r"no shell, so `\|`"),
        ("PYTHON {tx} >{rx}", "no shell, so `>`"),
        ("PYTHON {tx} {rx} 2>&1", "no shell, so `2>`"),
        ("PYTHON {tx} && PYTHON {rx}", "no shell, so `&&`"),
    ],
)
def test_check_refuses_a_bad_command(command, message):
    with pytest.raises(InputError, match=message):
        ProgramBackend(command.replace("PYTHON", PYTHON), 48000).check(REQUEST)


@pytest.mark.parametrize(("rate_hz", "message"), [(8000, "at least 20 kSa/s"), (48000.5, "whole")])
def test_check_refuses_a_bad_rate(script, rate_hz, message):
    with pytest.raises(InputError, match=message):
        ProgramBackend(script(""), rate_hz).check(REQUEST)


@posix
def test_a_script_that_cannot_run_by_itself_asks_for_its_interpreter(script):
    command = script("").removeprefix(PYTHON)
    with pytest.raises(InputError, match="interpreter"):
        exchange(command)
    Path(split_command(command)[0]).chmod(0o700)
    with pytest.raises(BackendError, match=r"did not start.*interpreter"):
        exchange(command)


def test_a_missing_tx_warns_once(script, caplog):
    backend = ProgramBackend(script("", "{rx}"), 48000)
    backend.check(REQUEST)
    backend.plan(REQUEST)
    assert ["no {tx}" in message for message in caplog.messages] == [True]


@given(st.lists(st.text("a\\ '\"{}#é$")))
def test_quoted_words_survive_splitting(words):
    assert split_command(shlex.join(words)) == words


def test_a_failure_shows_only_the_last_lines(script):
    body = "for i in range(9999): print(i, 'x' * 300)\nprint('\\x1b[31mno scope'); sys.exit(3)"
    with pytest.raises(BackendError, match=r"(?s)exit status 3.*\n  no scope$") as caught:
        exchange(script(body))
    assert len(str(caught.value)) < 1500


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("print('usage: x')", r"(?s)without writing \{rx\}.*usage: x"),
        ("open(sys.argv[2], 'w').write('1,2')", r"\{rx\} is not a WAV"),
        ("shutil.copy(*sys.argv[1:]); os.truncate(sys.argv[2], 99)", r"\{rx\} is cut short"),
        pytest.param("os.kill(os.getpid(), 9)", "signal 9", marks=posix),
    ],
)
def test_no_usable_recording_is_the_programs_failure(script, body, message):
    with pytest.raises(BackendError, match=message):
        exchange(script(body))


def test_a_time_out_names_its_key_and_warns_of_the_led(script):
    with pytest.raises(BackendError, match=r"LED.*may still be on.*via\.timeout_s"):
        exchange(script("time.sleep(60)"), timeout_s="200 ms")


def interrupt_once_there_is(path):
    def watch():
        until(path.exists)
        _thread.interrupt_main()

    threading.Thread(target=watch).start()


@posix
@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_lets_the_script_switch_its_led_off(script, tmp_path):
    body = """
try:
    (here / "on").touch(); time.sleep(60)
finally:
    time.sleep(0.2); (here / "off").touch()
"""
    interrupt_once_there_is(tmp_path / "on")
    with pytest.raises(KeyboardInterrupt):
        exchange(script(body))
    assert (tmp_path / "off").exists()


@posix
@pytest.mark.usefixtures("ctrl_c")
def test_a_child_that_ignores_signals_is_killed(script, tmp_path, monkeypatch):
    monkeypatch.setattr(process, "_CLEAN_UP_S", 0.2)
    monkeypatch.setattr(process, "_TERMINATE_S", 0.2)
    body = """
if sys.argv[1:]:
    subprocess.Popen([sys.executable, __file__]).wait()
signal.signal(signal.SIGINT, signal.SIG_IGN); signal.signal(signal.SIGTERM, signal.SIG_IGN)
for _ in range(3000):
    (here / "alive").touch(); time.sleep(0.01)
"""
    interrupt_once_there_is(tmp_path / "alive")
    with pytest.raises(KeyboardInterrupt):
        exchange(script(body))
    time.sleep(0.1)
    (tmp_path / "alive").unlink()
    time.sleep(0.2)
    assert not (tmp_path / "alive").exists()


def test_on_windows_the_whole_tree_is_ended(monkeypatch):
    commands = []
    monkeypatch.setattr(process, "_CLEAN_UP_S", 0)
    monkeypatch.setattr(process.subprocess, "run", lambda argv, **_: commands.append(argv))
    with process.subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"]) as child:
        process._stop_on_windows(child)
    assert commands == [["taskkill", "/F", "/T", "/PID", str(child.pid)]]
    assert child.returncode != 0
