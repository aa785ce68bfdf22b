"""Pickup that bypasses the light, and a blocked beam."""

import numpy as np
import pytest

import testbed
from tests.sim_backend.test_sim_backend import N, record, tone

BLOCKED = {"beam_blocked": True}


def test_leakage_follows_the_current_and_not_the_led():
    drive = np.stack([0.5 * tone(5e4) * np.hanning(N), np.zeros(N)])
    slow_led = {"led_bandwidth_hz": 1e3, "led_saturation_a": 0.1}
    volts = record(drive, leakage_v_per_a=-3, **BLOCKED, **slow_led)
    np.testing.assert_allclose(volts[:, :N], -3 * 0.1 * drive, atol=1e-5)


def test_leakage_adds_to_the_light():
    drive = 0.5 * tone(5e4) * np.hanning(N)
    np.testing.assert_allclose(record(drive, leakage_v_per_a=2)[0, :N], 1 + 1.2 * drive, atol=1e-4)


def test_blocking_the_beam_leaves_the_noise_of_snr_db():
    noise = record(tone(5e4), snr_db=20, **BLOCKED)[0]
    assert noise.std() == pytest.approx(0.1 * np.sqrt(0.5) * np.sqrt(5e5 / 2e5), rel=0.02)


@pytest.mark.parametrize("bench", ["sim", "virtual"])
def test_only_leakage_carries_a_link_past_a_blocked_beam(bench):
    dark = testbed.load_bench(bench, {"sim.beam_blocked": True, "frames": 1})
    assert testbed.run(dark).frames_found == 0
    leaking = testbed.run(testbed.load_bench(dark, {"sim.leakage_v_per_a": 1}))
    assert (leaking.frames_found, leaking.bit_errors) == (1, 0)
