"""The ``pam`` scheme from end to end."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import ndtr

import testbed
from tests.links import (
    ON_OUTSIDE_PATHS,
    RATE_HZ,
    assert_clean,
    played,
    python_via,
    received,
    with_noise,
)
from tests.loopback import loopback_command

EQUALISERS = ("ffe", "dfe", "volterra", "volterra-dfe")
SHORT_TRAINING = {"frame.n_delay": 32, "frame.n_doppler": 64, "frame.n_pilots": 1}


def pam(keys=None, name="audio"):
    return testbed.load_bench(name, {"frame.scheme": "pam", "frames": 2} | (keys or {}))


def on_white_noise(bench, snr_db):
    chip_samples = RATE_HZ / bench.frame.chip_rate_hz
    rms = bench.waveform.rms * math.sqrt(chip_samples / 10 ** (snr_db / 10))
    return received(bench, with_noise(played(bench), rms))


@pytest.mark.parametrize("qam", ["qpsk", "16qam", "64qam", "256qam"])
@pytest.mark.parametrize("name", ["sim", "audio"])
def test_rate_and_bandwidth_are_otfs_s(name, qam):
    ours, theirs = (
        testbed.load_bench(name, {"frame.scheme": scheme, "frame.modulation": qam}).frame
        for scheme in ("pam", "otfs")
    )
    assert (ours.net_bit_rate, ours.bandwidth_hz) == (theirs.net_bit_rate, theirs.bandwidth_hz)
    assert ours.constellation.bits_per_symbol * 2 == theirs.constellation.bits_per_symbol


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"frame.modulation": "32qam"}, "no PAM of the same rate"),
        ({"frame.modulation": "1024qam"}, "no PAM of the same rate"),
        ({"frame.n_pilots": 15}, "no room for data"),
        ({"frame.n_delay": 2, "frame.prefix_chips": 0, "receiver.n_taps": 1}, "12 training"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(testbed.InputError, match=words):
        pam(keys)


@pytest.mark.parametrize(("name", "bits", "snr_db"), [("ook", 1, 6), ("16pam", 4, 25)])
@pytest.mark.sampled(every=2)
def test_short_training_costs_under_0_3_db_on_white_noise(name, bits, snr_db):
    keys = {"frame.modulation": name, "frame.prefix_chips": 0, "waveform.bias_db": 20}
    bench = pam(keys | SHORT_TRAINING | {"frames": 16})
    assert bench.frame.modem.n_known == 128

    def closed_form(db):
        return 2 * (1 - 2**-bits) / bits * ndtr(-math.sqrt(3 * 10 ** (db / 10) / (4**bits - 1)))

    assert closed_form(snr_db + 0.3) < on_white_noise(bench, snr_db).ber < closed_form(snr_db - 0.3)


def test_the_soft_bits_let_a_code_work_near_its_limit():
    result = on_white_noise(pam({"frame.code": "3/4", "waveform.bias_db": 20}), 11.2)
    assert result.raw_ber > 0.03
    assert (result.frames_failed, result.bit_errors) == (0, 0)


@pytest.mark.parametrize(
    ("path", "n_leds", "least_snr_db"),
    [
        ("light-path led", 2, 34),
        ("light-path led pwm=0.025", 1, 35),
        ("light-path cable coupling_hz=300", 1, 49),
    ],
)
@ON_OUTSIDE_PATHS
def test_outside_paths(tools, path, n_leds, least_snr_db):
    tool, preset, *changes = path.split()
    keys = {"frame.modulation": "4pam", "frame.n_leds": n_leds, "frame.n_photodiodes": n_leds}
    via = python_via(tools / tool, preset, "{tx} {rx}", *changes)
    result = testbed.run(pam(keys), via=via)
    assert_clean(result, 2)
    assert result.snr_db > least_snr_db


@pytest.mark.parametrize("where", ["lab-path", "virtual", "portaudio"])
@ON_OUTSIDE_PATHS
def test_each_equaliser_is_error_free_on_one_recording(tools, tmp_path, where):
    out = tmp_path / "run"
    if where == "lab-path":
        keys = {"frame.modulation": "4pam", "frame.n_leds": 1, "frame.n_photodiodes": 1}
        via = python_via(tools / where, "blue {tx} {rx}")
        assert testbed.run(pam(keys, "sim"), via=via, out=out).snr_db > 33
    elif where == "virtual":
        testbed.run(pam(name="virtual"), out=out)
    else:
        prefix, environment = loopback_command(48_000)
        words = ["run", "audio", "--set", "frame.scheme=pam", "--frames", "2", "--out", out]
        command = [*prefix, sys.executable, "-m", "testbed", *words]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
        assert done.returncode == 0, done.stderr
    points = testbed.replay(out, vary={"receiver.equaliser": EQUALISERS}).points
    counts = [(point.result["frames_found"], point.result["bit_errors"]) for point in points]
    assert counts == [(2, 0)] * len(EQUALISERS)


@pytest.mark.parametrize("key", ["track_gain", "remove_wander"])
def test_a_plug_in_gains_from_the_steadied_samples_and_sees_only_known_symbols(key):
    trainings = []

    def one_tap(training):
        trainings.append(training)
        own, known = training.samples[0, ::2], training.symbols[0]
        return lambda samples: samples[:, ::2] * (known @ known) / (own @ known)

    keys = {"receiver.equaliser": one_tap, "plugins.one_tap.colour": "blue"}
    drive = played(pam(keys))
    if key == "track_gain":
        spoiled = drive * (1 + 0.4 * np.sin(2 * np.pi * 9 * np.arange(drive.shape[1]) / RATE_HZ))
    else:
        spoiled = drive + lfilter([1], [1, -0.999], with_noise(0 * drive, 0.002, seed=5))
    on, off = (
        received(pam(keys | {f"receiver.{key}": is_on}), with_noise(spoiled))
        for is_on in (True, False)
    )
    assert_clean(on, 2)
    assert on.snr_db > off.snr_db + 6
    for training in trainings:
        np.testing.assert_array_equal(training.symbols, pam().frame.modem.known)
        assert training.options == {"colour": "blue"}


def test_a_plug_ins_own_symbols_are_scored():
    bench = pam({"receiver.equaliser": lambda _: lambda samples: np.zeros(samples.shape[1] // 2)})
    assert received(bench, with_noise(played(bench))).ber == pytest.approx(0.5, abs=0.03)


def test_restoring_the_baseline_does_not_move_16_levels_by_one():
    result = testbed.run(pam({"frame.modulation": "16pam"}, "sim"), frames=1)
    assert result.snr_db > 32
    assert result.ber < 1e-3


def test_an_equaliser_that_the_scheme_does_not_use_is_named():
    bench = pam({"frame.scheme": "ofdm", "receiver.equaliser": "dfe", "frames": 1})
    (warning,) = received(bench, with_noise(played(bench))).warnings
    assert "ofdm does not use it" in warning


def test_a_dead_photodiode_overflows_nothing():
    bench = testbed.load_bench("sim", {"frame.scheme": "pam", "frames": 2})
    samples = played(bench, 61.44e6) * [[1], [0]]
    with np.errstate(over="raise"):
        result = testbed.receive(bench, testbed.Capture(samples=samples, sample_rate_hz=61.44e6))
    assert result.bit_errors > 0
