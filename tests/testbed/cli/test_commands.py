import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from matplotlib import image
from scipy.io import wavfile

from tests.links import python_via
from tests.paths import EXAMPLES
from tests.processes import posix

PROGRAM = [sys.executable, "-m", "testbed"]


def script(source):
    Path("my script.py").write_text(f"import shutil, sys, time\n{source}\n")
    return python_via("my script.py", "{tx} {rx}")


def test_run_prints_a_summary_or_json(cli):
    summary, data = cli("run", "--frames", 2), cli("run", "--frames", 2, "--json")
    assert (summary.exit_code, data.exit_code) == (0, 0)
    assert "2 of 2 found, 0 lost" in summary.stdout
    assert f"{data.json['snr_db']:.1f} dB" in summary.stdout


def test_init_transmit_receive(cli):
    Path("bench.toml").write_text(cli("init", "audio").stdout)
    sent = cli(
        "transmit", "bench.toml", "--out", "tx.wav", "--frames", 3, "--seed", 9, "--json"
    ).json
    rate_hz, samples = wavfile.read("tx.wav")
    assert (rate_hz, len(samples) / rate_hz) == (48_000, sent["duration_s"])
    result = cli("receive", "bench.toml", "tx.wav", "--seed", 9, "--json").json
    assert (result["frames_sent"], result["frames_found"], result["ber"]) == (3, 3, 0)
    assert result["bits"] == sent["bits"]
    wrong = cli("receive", "bench.toml", "tx.wav", "--json")
    assert (wrong.exit_code, round(wrong.json["ber"], 1)) == (0, 0.5)


def test_one_file_for_each_photodiode(cli):
    cli("transmit", "sim", "--out", "tx.wav", "--frames", 2)
    rate_hz, samples = wavfile.read("tx.wav")
    for channel in (0, 1):
        wavfile.write(f"{channel}.wav", rate_hz, samples[:, channel])
    result = cli("receive", "sim", "0.wav", "1.wav", "--json").json
    assert (rate_hz, result["frames_found"], result["ber"]) == (61_440_000, 2, 0)


def test_limits_fail_the_command_and_still_report(cli):
    noisy = ["run", "--frames", 2, "--set", "sim.snr_db=3", "--json"]
    assert cli(*noisy).exit_code == cli(*noisy, "--max-ber", 0.2).exit_code == 0
    failed = cli(*noisy, "--max-ber", 1e-3)
    assert (failed.exit_code, failed.json["frames_found"]) == (1, 2)
    assert "above the limit of 0.001" in failed.stderr

    cli("transmit", "audio", "--out", "tx.wav", "--frames", 3)
    wavfile.write("late.wav", 48_000, wavfile.read("tx.wav")[1][20_000:])
    assert cli("receive", "audio", "late.wav", "--max-lost-frames", 1).exit_code == 0
    failed = cli("receive", "audio", "late.wav", "--max-lost-frames", 0)
    assert failed.exit_code == 1
    assert "2 of 3 found, 1 lost" in failed.stdout


def test_no_frame_exits_with_1_and_plots_the_spectrum(cli):
    result = cli("run", "--set", "sim.gain_v_per_a=0", "--json", "--plot", "dark.png")
    assert (result.exit_code, result.json["frames_lost"], result.json["ber"]) == (1, 10, None)
    assert result.stderr.count("No frame was found") == 1
    assert image.imread("dark.png").std() > 0


def test_silence_names_the_microphone_permission(cli):
    wavfile.write("zeros.wav", 48_000, np.zeros(48_000, np.int16))
    result = cli("receive", "audio", "zeros.wav", "--plot", "zeros.png")
    assert result.exit_code == 1
    assert "microphone permission" in result.stderr


@pytest.mark.parametrize(
    ("name", "magic"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")]
)
def test_plot(cli, name, magic):
    assert cli("run", "--frames", 1, "--plot", name).exit_code == 0
    assert Path(name).read_bytes().startswith(magic)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run nowhere.toml", "no bench file"),
        ("run .", "Cannot read"),
        ("run --set frame.n_doppler=7", "odd"),
        ("run --set frame.n_led=1", "Did you mean frame.n_leds"),
        ("run --set frame", "KEY=VALUE"),
        ("run --frames 0", "frames = 0"),
        ("run --seed -1", "seed = -1"),
        ("run --max-ber nan", "no error rate"),
        ("run --plot a.jpg", ".png"),
        ("run --plot nowhere/a.png", "does not exist"),
        ("run --set receiver.estimator=best", "dd-dbl, dd-pbl, dd-soft"),
        ("run --set receiver.estimator=nowhere:best", "did not load"),
        ("run --set receiver.estimator=math:pi", "must be a function"),
        ("run --set backend=math:pi", "subclass"),
        ("run --set backend=testbed:Backend", "must define off, plan"),
        ("run --set backend=audio", "chip_rate_hz"),
        ("run audio --set drive.bias_a=1 --set drive.swing_a=1", "bias and modulation"),
        ("run audio --via no-such-program{rx}", "not found"),
        ("transmit audio --out tx.mp3", ".wav"),
        ("transmit audio --out tx.wav --frames 4000000", "4 GB"),
        ("transmit audio --out tx.wav --set waveform.sample_rate_hz=8000", "40 kSa/s"),
        ("receive audio nowhere.wav", "nowhere.wav"),
        ("receive audio cut.wav", "cut.wav"),
    ],
)
def test_bad_input_is_one_message_and_status_2(cli, words, message):
    wavfile.write("cut.wav", 48_000, np.ones(9000, np.int16))
    os.truncate("cut.wav", 5000)
    result = cli(*words.split(), "--json")
    assert (result.exit_code, len(re.findall("^Error:", result.stderr, re.M))) == (2, 1)
    assert message in result.json["error"]
    assert [path.name for path in Path().iterdir()] == ["cut.wav"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("sys.exit('no scope')", "no scope"),
        ("1 / 0", "ZeroDivisionError"),
        ("pass", "without writing"),
        ("open(sys.argv[2], 'w').write('oops')", "cannot be used"),
        ("time.sleep(99)", "via.timeout_s"),
    ],
)
def test_a_failing_program_is_one_message_and_status_1(cli, source, message):
    result = cli("run", "audio", "--frames", 1, "--via", script(source), "--set", "via.timeout_s=3")
    assert (result.exit_code, len(re.findall("^Error:", result.stderr, re.M))) == (1, 1)
    assert message in result.stderr


def test_via_goes_before_the_backend_and_cannot_come_from_a_file(cli):
    via = script("print('chatter'); shutil.copy(*sys.argv[1:])")
    drive = ["--set", "drive.bias_a=1", "--set", "drive.swing_a=1"]
    result = cli("run", "--set", "backend=absent", *drive, "--frames", 1, "--via", via, "--json")
    assert (result.json["ber"], round(result.json["clock_ppm"])) == (0, 0)
    assert "[drive] is not applied" in result.stderr
    assert cli("run", "--set", "via.command=echo").exit_code == 2


def test_plug_ins_are_found_beside_the_bench_file(cli):
    shutil.copytree(EXAMPLES, "lab")
    Path("lab/bench.toml").write_text(
        'frames = 2\nbackend = "own_backend:NoisyWire"\n'
        'receiver.estimator = "own_estimator:least_squares"\nplugins.NoisyWire.noise_rms = 0.3\n'
    )
    noisy = cli("run", "lab/bench.toml", "--json").json
    assert 2 < noisy["input_snr_db"] < 5
    damped = cli("run", "lab/bench.toml", "--set", "plugins.least_squares.ridge=1e3", "--json").json
    assert damped["snr_db"] < noisy["snr_db"] - 3
    misspelt = cli("run", "lab/bench.toml", "--set", "plugins.NoisyWire.noise=1")
    assert "Did you mean plugins.NoisyWire.noise_rms" in misspelt.stderr


def test_a_plug_ins_crash_shows_its_traceback_only_with_debug(cli):
    Path("crashing.py").write_text("def estimate(seen):\n    print('hello')\n    1 / 0\n")
    words = ["run", "--frames", 1, "--set", "receiver.estimator=crashing:estimate"]
    result = cli(*words, "--json")
    assert result.exit_code == 1
    assert "crashing.py, line 3" in result.json["error"]
    assert "Traceback" in cli(*words, "--debug").stderr


@posix
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_switches_the_backend_off(tmp_path, number, status):
    (tmp_path / "slow.py").write_text(
        "import pathlib, time\nfrom sim_backend.backend import SimBackend\n"
        "class Slow(SimBackend):\n"
        "    def play_and_record(self, *_): pathlib.Path('on').touch(); time.sleep(60)\n"
        "    def off(self): pathlib.Path('off').touch()\n"
    )
    with subprocess.Popen(
        [*PROGRAM, "run", "--set", "backend=slow:Slow"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        while not (tmp_path / "on").exists() and child.poll() is None:
            time.sleep(0.05)
        child.send_signal(number)
        assert "Traceback" not in child.communicate(timeout=30)[1]
    assert child.returncode == status
    assert (tmp_path / "off").exists()


def test_help_and_the_simulator_load_only_what_they_need():
    source = (
        "import sys, testbed, testbed.cli.app\n"
        "assert not {'numpy', 'pydantic'} & set(sys.modules)\n"
        "testbed.run(frames=1)\n"
        "assert not {'sounddevice', 'soundfile', 'matplotlib'} & set(sys.modules)\n"
    )
    assert subprocess.run([sys.executable, "-c", source]).returncode == 0


@pytest.mark.parametrize("name", ["calibration.py", "drivers/__init__.py"])
def test_a_lab_file_that_hides_our_package_is_named(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).touch()
    command = [sys.executable, "-c", "import testbed"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert f"{Path(name)} hides vlc-testbed's own package" in done.stderr


@pytest.mark.parametrize("name", ["first_run", "own_backend", "own_estimator"])
@pytest.mark.sampled(every=2)
def test_examples_run(name):
    done = subprocess.run([sys.executable, EXAMPLES / f"{name}.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert " dB" in done.stdout
