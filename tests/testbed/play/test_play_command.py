"""`play` on each kind of bench, its files and its refusals."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import testbed
from tests.exact_path import ExactPath, hard_waveform, peak_lags
from tests.links import ON_OUTSIDE_PATHS, python_via
from tests.loopback import loopback_command
from tests.paths import ROOT
from tests.virtual_benches import assert_safe_and_dark, one_led, watched

OOK = 0.7 * hard_waveform("ook", 16_000)


def assert_aligned(sent, received):
    assert received.shape == sent.shape
    assert np.abs(peak_lags(sent[0], received[0])).max() < 0.1


def test_a_lead_in_is_cut_short_at_a_high_rate():
    changes = {"frame.n_leds": 1, "frame.n_photodiodes": 1, "waveform.lead_in_s": 0.03}
    pair = testbed.play(testbed.load_bench("sim", changes), OOK, rate_hz=5e7, raw=True)
    assert_aligned(pair.sent, pair.received)
    assert pair.raw.shape[1] < 600_000
    assert "cut to at most 10.49 ms" in pair.warnings[0]


@pytest.mark.parametrize("name", ["pair.npz", "pair.mat", "pair.h5"])
def test_each_format_holds_the_pair(cli, name):
    savemat("tx.mat", {"x": OOK, "other": -OOK, "fs": 5e7})
    words = "play", "sim", "tx.mat", "--variable", "x", "--out", name, "--json", "--raw"
    done = cli(*words, "--set", "sim.clock_ppm=-200")
    if name.endswith(".h5"):
        with pytest.importorskip("h5py").File(name) as file:
            found = {key: file[key][()] for key in file}
    else:
        found = dict(np.load(name)) if name.endswith(".npz") else loadmat(name)
    assert done.json["clock_ppm"] == pytest.approx(-200, abs=1)
    assert (found["sample_rate_hz"], found["vlc_testbed_pair_format"]) == (5e7, 1)
    assert np.allclose(found["sent"], [OOK])
    assert_aligned(found["sent"], found["received"])
    assert found["raw"].shape[1] > len(OOK)
    assert "exists already" in cli(*words).stderr
    assert cli("inspect", name, "--variable", "received", "--json").json["sample_rate_hz"] == 5e7


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (np.where(np.arange(99) == 7, np.nan, 0), "sample 8.*NaN or infinity cannot be played"),
        (np.ones(99) * 1j, "complex"),
        (2 * OOK, "--scale"),
        (np.zeros((99, 3, 2)), "shape"),
        (np.zeros(50_001), "too long.*50,000"),
        (np.ones(999), "mean is \\+1.00.*mean_current_a"),
    ],
)
def test_refusals_leave_the_led_dark(cli, samples, words):
    np.save("tx.npy", samples)
    bench = one_led("driver, 50 ohms", **{"lab.max_points": 50_000})
    for source in (samples, "tx.npy"):
        backend = watched(bench)
        with pytest.raises(testbed.InputError, match=words):
            testbed.play(bench, source, rate_hz=1e7, backend=backend, out="rx.npz")
        assert not backend.instruments or backend.instruments.leds[0].peak_a == 0
    assert not Path("rx.npz").exists()


def test_a_missing_rate_is_refused(cli):
    np.save("tx.npy", OOK)
    done = cli("play", "virtual", "tx.npy", "--out", "rx.npz")
    assert (done.exit_code, "--rate" in done.stderr) == (2, True)
    with pytest.raises(testbed.InputError, match="rate_hz"):
        testbed.play("virtual", OOK)


def test_lists_columns_and_scaled_integers_are_one_waveform():
    codes = (OOK[:800] * 1000).astype(np.int16)
    pairs = [
        testbed.play("sim", each, rate_hz="20 MHz", scale=True)
        for each in (codes, codes[:, None], [codes.tolist()])
    ]
    assert np.abs(pairs[0].sent).min() == 1
    assert all(np.array_equal(pair.received, pairs[0].received) for pair in pairs)


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (np.where(np.arange(9000) % 100, -1.0, 1.0), "mean is -0.9"),
        (np.repeat([-1.0, 1.0], 20_000), "bias tee takes away"),
    ],
)
def test_a_bias_tee_would_lift_these_past_the_limit(samples, words):
    with pytest.raises(testbed.InputError, match=f"{words}.*peak_current_a"):
        testbed.play("virtual", samples, rate_hz=1e7)


def test_a_backend_may_be_named_as_for_run():
    pair = testbed.play("audio", OOK[:2000], rate_hz=8e3, backend="sim")
    assert_aligned(pair.sent, pair.received)


def test_a_backends_own_limits_cover_the_mean():
    path = ExactPath()
    path.sets_drive = True
    path.led_limits = lambda: [testbed.LedLimits(peak_current_a=0.2, mean_current_a=0.12)]
    bench = testbed.load_bench("sim", {"drive.bias_a": 0.1, "drive.swing_a": 0.1})
    with pytest.raises(testbed.InputError, match="mean_current_a"):
        testbed.play(bench, np.abs(OOK), rate_hz=1e6, backend=path)
    assert not path.played


def test_resampling_is_said_and_its_overshoot_turned_down():
    bench = testbed.load_bench("sim", {"sim.sample_rate_hz": 5e7})
    pair = testbed.play(bench, OOK / 0.7, rate_hz=2e7)
    assert (pair.sample_rate_hz, pair.played_rate_hz) == (2e7, 5e7)
    assert 1.5 < pair.backoff_db < 3
    assert "resampled" in pair.warnings[0]
    assert_aligned(pair.sent, pair.received)
    assert "cuts off" in testbed.play(bench, OOK, rate_hz=8e7).warnings[1]
    with pytest.raises(testbed.InputError, match="cuts off"):
        testbed.play(bench, hard_waveform("white", 999), rate_hz=8e7)


def test_the_simulated_snr_is_that_of_the_waveform_alone():
    bench = testbed.load_bench("sim", {"sim.snr_db": 15, "sim.coupling_hz": 0})
    assert testbed.play(bench, OOK[:4000], rate_hz=2e7).sndr_db == pytest.approx(15, abs=0.4)


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize(
    "change",
    [
        {"sim.clock_ppm": 200},
        {"sim.clock_ppm": -200, "lab.max_points": len(OOK)},
        {"virtual.generator": "AFG3252", "virtual.scope": "DS1054Z"},
    ],
)
def test_virtual_instruments(change):
    bench = one_led("tee, cc", **change)
    backend = watched(bench)
    pair = testbed.play(bench, OOK, rate_hz=2.4e7, backend=backend)
    assert pair.played_rate_hz == (2.5e7 if "virtual.scope" in change else 2.4e7)
    assert pair.clock_ppm == pytest.approx(bench.sim.clock_ppm, abs=2)
    assert_aligned(pair.sent, pair.received)
    assert_safe_and_dark(backend)


def test_the_twin():
    stored = ROOT / "tests" / "stored" / "calibration-v1.json"
    rate_hz = testbed.Calibration.load(stored).sample_rate_hz / 2
    pair = testbed.play(
        testbed.load_bench("sim", {"sim.calibration": str(stored)}), OOK, rate_hz=rate_hz
    )
    assert_aligned(pair.sent, pair.received)


@pytest.mark.parametrize(
    ("tool", "rate_hz"), [("light-path led", 44_100), ("lab-path blue", 100e6)]
)
@ON_OUTSIDE_PATHS
def test_the_outside_paths(tools, tool, rate_hz):
    name, preset = tool.split()
    via = python_via(tools / name, preset, "{tx} {rx} clock_ppm=-200")
    pair = testbed.play("sim", OOK, rate_hz=rate_hz, via=via)
    assert (pair.played_rate_hz, pair.warnings) == (rate_hz, ())
    assert pair.clock_ppm == pytest.approx(-200, abs=3)
    assert_aligned(pair.sent, pair.received)


@ON_OUTSIDE_PATHS
def test_the_portaudio_loop_returns_the_samples(tmp_path):
    loop, environment = loopback_command()
    np.save(tmp_path / "tx.npy", OOK / 0.7)
    files = [str(tmp_path / "tx.npy"), "--out", str(tmp_path / "rx.npz")]
    words = [sys.executable, "-m", "testbed", "play", "audio", *files, "--rate", "48000", "--json"]
    done = subprocess.run(
        [*loop, *words], env=environment, cwd=ROOT, capture_output=True, text=True
    )
    assert json.loads(done.stdout)["warnings"] == [], done.stderr
    with np.load(tmp_path / "rx.npz") as pair:
        assert np.abs(pair["received"] - pair["sent"]).max() < 0.01


@pytest.mark.skipif(not shutil.which("octave-cli") or os.name == "nt", reason="needs Octave and sh")
@ON_OUTSIDE_PATHS
def test_the_octave_example(tmp_path):
    program = tmp_path / "vlc-testbed"
    program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m testbed "$@"\n')
    program.chmod(0o755)
    environment = {**os.environ, "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    words = ["octave-cli", "--norc", "examples/own_waveform.m"]
    done = subprocess.run(words, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert "\n0 symbol errors in 18000" in done.stdout, done.stderr
