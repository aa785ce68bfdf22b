"""``monitor`` against the simulator's settings, `run`, and paths written here."""

import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console
from scipy.signal import resample

import testbed
from testbed.bench.assemble import request_for
from testbed.cli.monitor_view import live_view
from testbed.jobs import monitor
from testbed.jobs.monitor import LevelMeter, Light, MonitorReading, Watch, metering
from tests.links import LINEAR, python_via, with_noise
from tests.loopback import loopback_command
from tests.paths import EXAMPLES
from tests.processes import posix

SLOW_SIM = ("audio", "--set", "backend=sim", "--set", "sim.max_delay_s=0.01")
TWO = {"frame.n_leds": 2, "frame.n_photodiodes": 2}


def readings(name, keys, count=1):
    with metering(testbed.load_bench(name, keys)) as meter:
        return [meter.read() for _ in range(count)]


class Wire(testbed.Backend):
    """Returns what a function makes of the samples and their times, at 48 kHz."""

    def __init__(self, path, max_samples=10**6):
        super().__init__()
        self.path, self.max_samples = path, max_samples

    def plan(self, request):
        return testbed.Plan(request=request, sample_rate_hz=48e3, max_samples=self.max_samples)

    def play_and_record(self, plan, waveform, seed):
        sent = np.pad(waveform.samples.astype(float), ((0, 0), (777, 1000)))
        heard = self.path(sent, np.arange(sent.shape[1]) / 48e3)
        return testbed.Capture(samples=heard, sample_rate_hz=48e3)

    def off(self):
        pass


def lights(path, keys=None, **limits):
    quick = {"waveform.lead_in_s": 0, "waveform.tail_s": 0}
    bench = testbed.load_bench("audio", quick | (keys or {}))
    with Wire(path, **limits) as wire:
        return LevelMeter(bench, wire, wire.plan(request_for(bench))).read().photodiodes


def expected(gain, noise_rms):
    """The audio bench's level and SNR: 16 of the noise's 24 kHz count."""
    level_db = 20 * np.log10(abs(gain) * testbed.load_bench("audio").waveform.rms)
    return level_db, level_db - 10 * np.log10(noise_rms**2 * 16 / 24)


@pytest.mark.parametrize(("snr_db", "within_db"), [(50, 0.3), (10, 0.3), (-15, 1.5)])
def test_the_snr_is_the_simulators(snr_db, within_db):
    (reading,) = readings("sim", LINEAR | {"sim.snr_db": snr_db})
    assert [p.snr_db for p in reading.photodiodes] == pytest.approx([snr_db] * 2, abs=within_db)


def test_the_snr_counts_the_benchs_own_clipping_as_run_does():
    light = readings("sim", {})[0].photodiodes[0]
    assert light.snr_db == pytest.approx(testbed.run("sim", frames=2).input_snr_db, abs=1)


@settings(max_examples=6)
@given(st.integers(-25, 25), st.sampled_from([-0.5, 0.003]), st.integers(0, 99))
def test_any_clock_and_polarity_give_the_closed_form(extra_samples, gain, seed):
    def path(sent, _):  # 25 samples more are 2400 ppm.
        return with_noise(gain * resample(sent, sent.shape[1] + extra_samples, axis=1), 1e-3, seed)

    (light,) = lights(path)
    assert (light.level_db, light.snr_db) == pytest.approx(expected(gain, 1e-3), abs=0.7)


def test_flicker_and_ambient_light_far_above_the_probe_change_nothing():
    def lamp(times_s):
        lines = sum(np.sin(2 * np.pi * 100.04 * k * times_s + k) / k**2 for k in range(1, 6))
        return 0.5 + 0.3 * times_s + 0.2 * lines

    (plain,) = lights(lambda sent, _: with_noise(1e-3 * sent, 1e-3))
    (lit,) = lights(lambda sent, times_s: with_noise(1e-3 * sent, 1e-3) + lamp(times_s))
    assert plain.snr_db < -10
    assert (lit.level_db, lit.snr_db) == pytest.approx((plain.level_db, plain.snr_db), abs=0.5)
    for seed in range(5):
        (dark,) = lights(lambda sent, t, seed=seed: with_noise(0 * sent, 1e-3, seed) + lamp(t))
        assert (dark.level_db, dark.snr_db, dark.led_shares) == (None, None, (0,))


@pytest.mark.parametrize("frequency_hz", [977, 15_625])
def test_a_steady_line_at_any_frequency_is_no_noise(frequency_hz):
    def path(sent, times_s):
        return with_noise(0.1 * sent, 1e-3) + 0.03 * np.sin(2 * np.pi * frequency_hz * times_s)

    (light,) = lights(path)
    assert (light.level_db, light.snr_db) == pytest.approx(expected(0.1, 1e-3), abs=0.3)


def test_an_led_far_below_the_noise_is_read_beside_a_strong_one():
    gains = np.array([[0.3, 0.0], [0.0, 8e-4]])
    strong, weak = lights(lambda sent, _: with_noise(gains @ sent, 1e-3), TWO)
    assert (strong.led_shares, weak.led_shares) == ((1, 0), (0, 1))
    assert weak.snr_db == pytest.approx(expected(8e-4, 1e-3)[1], abs=2)


def test_each_leds_share_and_a_dead_channel():
    gains = np.array([[0.1, -0.3], [0.2, 0.0], [0.0, 0.0]])
    swapped, lone, dead = lights(
        lambda sent, _: with_noise(gains @ sent, 1e-3) * [[1], [1], [0]], TWO
    )
    assert swapped.led_shares == pytest.approx((0.1, 0.9), abs=0.002)
    assert lone.led_shares == pytest.approx((1, 0), abs=1e-4)
    assert (dead.level_db, dead.noise_db, dead.clipped_share) == (None, None, 0)


def test_the_clipped_share_is_the_gaussian_one():
    rms = testbed.load_bench("audio").waveform.rms
    (light,) = lights(lambda sent, _: np.clip(with_noise(sent, 1e-4), -2 * rms, 2 * rms))
    assert light.clipped_share == pytest.approx(0.0455, abs=0.008)


def test_the_probe_shrinks_to_fit_and_what_cannot_fit_is_refused():
    (light,) = lights(lambda sent, _: with_noise(sent, 0.01), max_samples=3000)
    assert (light.level_db, light.snr_db) == pytest.approx(expected(1, 0.01), abs=0.7)
    with pytest.raises(testbed.InputError, match="plays at most"):
        lights(lambda sent, _: sent, max_samples=2000)
    with pytest.raises(testbed.BackendError, match="Record all that is played"):
        lights(lambda sent, _: sent[:, :3000])


def test_a_photodiode_that_passes_under_a_lamp_is_best_beneath_it():
    keys = {
        "sim.photodiode.1.position_m": [1.1, 1.5, 1],
        "sim.photodiode.1.velocity_m_per_s": [17.1, 0, 0],  # 0.36 m in a reading.
        "sim.room.reflections": 0,
        "sim.shadow.1.start_s": 9,
    }
    levels = [
        r.photodiodes[0].level_db for r in readings(EXAMPLES / "moving_receiver.toml", keys, 5)
    ]
    assert levels[0] < levels[1] < levels[2] > levels[3] > levels[4]


def test_the_bias_rises_once_and_the_leds_end_dark(cli, tmp_path):
    words = ["--set", "frame.n_leds=1", "--set", "frame.n_photodiodes=1", "--trace", "log"]
    first = cli("monitor", "virtual", *words, "--count", 2, "--json").json["photodiodes"][0]
    assert first["snr_db"] == pytest.approx(20.5, abs=1)
    log = (tmp_path / "log").read_text()
    currents_a = list(map(float, re.findall(r":SOUR1:CURR ([\d.]+)", log)))
    assert currents_a == pytest.approx([0, 0.015, 0.03, 0.045, 0.06, 0.045, 0.03, 0.015])
    assert re.findall(r"OUTP CH1,(\w+)", log)[-1] == re.findall(r"OUTP1 (\w+)", log)[-1] == "OFF"


def test_json_without_a_terminal_ends_by_itself(cli, monkeypatch):
    monkeypatch.setattr(monitor, "KEPT_READINGS", 4)
    result = cli("monitor", *SLOW_SIM, "--json")
    assert (result.exit_code, result.json["reading_count"]) == (0, 10)
    assert len(result.json["readings"]) == 4
    assert result.stderr.count("PD 1:") == 10
    (last,) = result.json["photodiodes"]
    assert last["best_snr_db"] >= last["snr_db"] > 20


def test_lines_through_a_program_until_the_time_is_up(cli):
    via = python_via(EXAMPLES / "via_echo.py", "{tx}", "{rx}")
    result = cli("monitor", "audio", "--via", via, "--duration", 0.01)
    line, summary = result.stdout.splitlines()
    assert "dBFS" in line
    assert summary.startswith("Photodiode 1: at best")


@pytest.mark.parametrize("limit", [("--count", 0), ("--duration", 0), ("--duration", "nan")])
def test_a_limit_that_takes_no_reading_is_refused(cli, limit):
    result = cli("monitor", "sim", *limit)
    assert result.exit_code == 2
    assert limit[0] in result.stderr


@pytest.mark.parametrize("width", [50, 80])
def test_the_view_is_ascii_and_shows_the_best_so_far(width):
    watch = Watch()
    for level_db in (-20.0, None, -32.0):
        light = Light(
            level_db=level_db,
            snr_db=level_db and level_db + 45,
            noise_db=-45,
            clipped_share=0.02,
            led_shares=(0.75, 0.25),
        )
        watch.add(MonitorReading(time_s=1, unit="dBFS", photodiodes=(light,)))
    console = Console(width=width)
    with console.capture() as shown:
        console.print(live_view(watch, width))
    text = shown.get()
    assert text.isascii()
    assert text.splitlines()[1].split()[:6] == ["1", "-32.0", "-20.0", "13.0", "25.0", "2.0%"]
    assert ("#" * 18 + "." * 12 in text) == (width == 80)
    assert "LED 2 25.0%" in text
    assert "PD 1 clips" in text


@posix
def test_ctrl_c_on_a_cp1252_terminal_still_gives_the_json():
    ours, theirs = os.openpty()
    words = [sys.executable, "-m", "testbed", "monitor", *SLOW_SIM, "--json", "--duration", "60"]
    env = os.environ | {"PYTHONIOENCODING": "cp1252", "TERM": "xterm"}
    with subprocess.Popen(
        words,
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=env,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(theirs)
        shown = b""
        while b"Reading 2" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        printed = process.communicate(timeout=30)[0]
    os.close(ours)
    assert process.returncode == 130
    assert json.loads(printed, parse_constant=pytest.fail)["reading_count"] >= 2
    assert shown.isascii()


def test_through_portaudio():
    prefix, env = loopback_command()
    words = [*prefix, sys.executable, "-m", "testbed", "monitor", "audio", "--count", "1", "--json"]
    done = subprocess.run(words, env=env, capture_output=True, timeout=60, check=True)
    (light,) = json.loads(done.stdout)["photodiodes"]
    assert light["level_db"] == pytest.approx(expected(1, 1)[0], abs=0.05)
    assert light["snr_db"] > 80
