"""An LED that is driven far past its bandwidth, through the outside model `lab-path`."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import welch

import testbed
from testbed.phy.constellations import Constellation, soft_symbols
from tests.links import played

RATE_HZ = 500e6
FAST = {
    "frames": 2,
    "frame": {"n_leds": 1, "n_photodiodes": 1, "chip_rate_hz": 160e6, "rolloff": 0.1},
    "frame.modulation": "qpsk",
    "frame.n_delay": 512,
    "frame.n_doppler": 32,
    "frame.n_pilots": 1,
    "frame.prefix_chips": 32,
    "waveform": {"sample_rate_hz": RATE_HZ, "bias_db": 6},
    "receiver": {"estimator": "dd-soft"},
}
RISING = {"waveform.spectrum_db": [0, 4, 7, 8.5, 9.5]}


def fast(keys):
    return testbed.load_bench("sim", FAST | keys)


@cache
def lab_path():
    return runpy.run_path(str(Path(__file__).parents[2] / "tools" / "lab-path"))


def through(preset, bench, **changes):
    path = lab_path()["replace"](lab_path()["PRESETS"][preset], **changes)
    samples = lab_path()["travel"](played(bench, RATE_HZ)[0], RATE_HZ, path)
    return testbed.Capture(samples=samples[None], sample_rate_hz=RATE_HZ)


def snr_db(bench, capture, **receiver):
    return testbed.receive(testbed.load_bench(bench, {"receiver": receiver}), capture).snr_db


def test_each_led_has_the_spectrum_that_is_asked_for_and_keeps_its_rms():
    keys = {"frame.n_leds": 2, "frame.n_photodiodes": 2, "waveform.bias_db": 20}
    plain, shaped = (
        played(fast(keys | {"waveform.spectrum_db": table}), RATE_HZ)
        for table in (None, [[0, 12], [3, 3, 3]])
    )
    (hz, before), (_, after) = (welch(x, RATE_HZ, nperseg=128) for x in (plain, shaped))
    band = (hz > 5e6) & (hz < 70e6)
    gains_db = 10 * np.log10(after / before)[:, band]
    assert np.ptp(gains_db[0] - 12 * hz[band] / 80e6) < 0.5
    assert gains_db[1] == pytest.approx(0, abs=0.01)
    assert shaped.std(axis=1) == pytest.approx(plain.std(axis=1), rel=0.02)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"waveform.spectrum_db": [1]}, "from 2 to 129"),
        ({"waveform.spectrum_db": [[0, 1]] * 2}, "each of the 1 LEDs"),
        ({"waveform.spectrum_db": [0, 100]}, "40"),
        (RISING | {"waveform.pre_emphasis": 1, "waveform.calibration_file": "a"}, "Remove one"),
    ],
)
def test_a_spectrum_that_cannot_apply_is_refused(keys, said):
    with pytest.raises(testbed.InputError, match=said):
        fast(keys)


def test_clipping_is_cancelled_behind_a_spectrum():
    bench = fast(RISING)
    capture = through("blue", bench, noise_db=-125)
    assert snr_db(bench, capture) > snr_db(bench, capture, cancel_clipping=False) + 3


@pytest.mark.parametrize("led_hz", [6e6, 25e6])
@pytest.mark.sampled(every=2)
def test_the_curve_is_cancelled_behind_the_leds_own_pole(led_hz, monkeypatch):
    bench = fast({"frame.scheme": "ofdm", "waveform.bias_db": 10})
    capture = through("blue", bench, noise_db=-140, led_hz=led_hz, scope_bits=8)
    with_memory = snr_db(bench, capture)
    monkeypatch.setattr("testbed.phy.receiver.led_memory._SEARCHES", 0)
    assert with_memory > snr_db(bench, capture) + 1.5


def test_a_phosphors_tail_and_its_distortion_pass_for_no_moving_gain():
    bench = fast({"frame.scheme": "ofdm", "frame.chip_rate_hz": 100e6, "frames": 3})
    capture = through("white", bench)
    assert snr_db(bench, capture) == pytest.approx(
        snr_db(bench, capture, track_gain=False), abs=0.02
    )


@pytest.mark.sampled(every=2)
def test_turbo_rounds_rescue_frames_and_leave_the_raw_figures_alone():
    keys = {"frame.modulation": "16qam", "frame.code": "long-0.89", "frame.chip_rate_hz": 205e6}
    bench = fast(RISING | keys | {"frame.n_doppler": 64})
    capture = through("blue", bench)
    plain = testbed.receive(testbed.load_bench(bench, {"receiver.turbo_rounds": 0}), capture)
    turbo = testbed.receive(bench, capture)
    assert (plain.frames_failed, turbo.frames_failed, turbo.bit_errors) == (2, 0, 0)
    assert (plain.raw_ber, plain.snr_db, plain.ngmi) == (turbo.raw_ber, turbo.snr_db, turbo.ngmi)


@given(bits=st.integers(1, 7), seed=st.integers(0, 99))
def test_soft_symbols_are_the_moments_over_all_points(bits, seed):
    constellation, soft = Constellation(bits), np.random.default_rng(seed).normal(0, 3, bits)
    labels = (np.arange(2**bits)[:, None] >> np.arange(bits) & 1).astype(np.uint8)
    points = constellation.modulate(labels.ravel())
    chances = np.prod(1 / (1 + np.exp(soft * (2.0 * labels - 1))), axis=1)
    mean = chances @ points
    found = soft_symbols(constellation, soft)
    assert np.ravel(found) == pytest.approx([mean, chances @ np.abs(points - mean) ** 2])


@pytest.mark.sampled(every=2)
def test_doctor_sends_a_flat_frame_to_tune_and_leaves_a_shaped_one_alone():
    keys = {"frame.n_leds": 1, "frame.n_photodiodes": 1, "sim.led_bandwidth_hz": 1e6, "frames": 2}
    flat, shaped = (
        {each.code: each.advice for each in testbed.doctor(testbed.load_bench("sim", own)).findings}
        for own in (keys, keys | RISING)
    )
    assert "vlc-testbed tune" in flat["bandwidth"]
    assert "chip_rate_hz =" not in flat["bandwidth"]
    assert "bandwidth" not in shaped
