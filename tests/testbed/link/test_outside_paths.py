"""The link on signals that our own code did not make."""

import json
import subprocess
import sys

import pytest

import testbed
from tests.links import LONG_COMMANDS, assert_clean, python_via
from tests.loopback import loopback_command


@pytest.mark.parametrize(
    ("path", "frames", "n_leds", "least_snr_db", "clock_ppm"),
    [
        ("cable", 6, 1, 45, 40),
        ("led", 6, 1, 29, -85),
        ("led seed=4", 60, 1, 29, -85),
        ("cable clock_ppm=1000", 12, 1, 45, 1000),
        ("led clock_ppm=-1000 flicker_hz=119.96", 12, 1, 29, -1000),
        ("cable flicker=0.02", 12, 1, 45, 40),
        ("cable coupling_hz=300 seed=3", 21, 1, 45, 40),
        ("led", 12, 2, 29, -85),
    ],
)
@pytest.mark.sampled(every=4)
def test_light_path(tools, path, frames, n_leds, least_snr_db, clock_ppm):
    preset, *changes = path.split()
    via = python_via(tools / "light-path", preset, "{tx} {rx}", *changes)
    bench = testbed.load_bench("audio", {"frame.n_leds": n_leds, "frame.n_photodiodes": n_leds})
    result = testbed.run(bench, frames=frames, via=via)
    assert_clean(result, frames)
    assert result.snr_db >= least_snr_db
    assert result.clock_ppm == pytest.approx(clock_ppm, abs=0.5)
    assert result.net_bit_rate >= n_leds * 40e3
    assert result.warnings == ()


@pytest.mark.parametrize(
    ("change", "lines_hz", "clock_steps"),
    [
        ("pwm=0.025", [977, 100], 0),
        ("tone=0.025", [15625, 100], 0),
        ("step_ppm=45", [100], 1),
    ],
)
@pytest.mark.sampled(every=3)
def test_a_lamp_a_tone_and_a_clock_step_cost_next_to_nothing(tools, change, lines_hz, clock_steps):
    via = python_via(tools / "light-path", "led {tx} {rx}", change)
    result = testbed.run("audio", frames=12, via=via)
    assert_clean(result, 12)
    assert (result.snr_db > 35, result.clock_steps, result.warnings) == (True, clock_steps, ())
    assert result.lines_hz == pytest.approx(lines_hz, abs=0.2)


def long_frames(tools, preset, seed, **frame):
    """Two, with few pilots, as ``tune`` sends them."""
    keys = {"chip_rate_hz": 42_900, "rolloff": 0.05, "n_delay": 1024, "n_doppler": 80}
    keys |= {"n_pilots": 1, "prefix_chips": 64, "code": "none"}
    receiver = {"estimator": "dd-soft", "max_iterations": 8, "track_paths": False}
    bench = testbed.load_bench("audio", {"frame": keys | frame, "receiver": receiver})
    via = python_via(tools / "light-path", preset, "{tx} {rx}", f"seed={seed}")
    return testbed.run(bench, frames=2, via=via, seed=seed)


def test_a_line_below_the_couplings_corner_does_not_mislead_its_fit(tools):
    """A hand's swing is such a line, and long frames have few pilots to tell the two apart."""
    assert long_frames(tools, "hand", 0, modulation="256qam").snr_db > 33.5


@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.sampled(every=3)
def test_flicker_and_wander_leave_no_rows_on_the_next_level(tools, seed):
    assert long_frames(tools, "hand", seed, modulation="1024qam").ngmi > 0.988


@pytest.mark.parametrize("rate_hz", [44_100, 48_000, 96_000])
@LONG_COMMANDS
def test_a_real_portaudio_device(rate_hz):
    prefix, environment = loopback_command(rate_hz)
    command = [*prefix, sys.executable, "-m", "testbed", "run", "audio", "--frames", "6", "--json"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["frames_found"], result["bit_errors"], result["dropouts"]) == (6, 0, 0)
    assert done.stderr.count("loopback") == 2
