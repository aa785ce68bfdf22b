"""Each effect of the simulator against its closed form."""

import numpy as np
import pytest
from scipy import signal

import testbed
from sim_backend.backend import SimBackend
from sim_backend.settings import SimSettings

RATE_HZ = 1e6
N = 1 << 15
IDEAL = {
    "sample_rate_hz": RATE_HZ,
    "dac_bits": 24,
    "adc_bits": 24,
    "led_saturation_a": 1e9,
    "led_bandwidth_hz": 1e15,
    "gain_v_per_a": 10,
    "echo_share": 0,
    "coupling_hz": 0,
    "noise_v_per_rthz": 0,
    "max_delay_s": 0,
    "clock_ppm": 0,
}


def record(drive, seed=0, currents=None, **settings):
    drive = np.atleast_2d(drive).astype(np.float32)
    request = testbed.Request(
        n_leds=len(drive), n_photodiodes=2, bandwidth_hz=2e5, min_duration_s=0, drive=currents
    )
    with SimBackend(SimSettings(**IDEAL | settings)) as backend:
        waveform = testbed.Waveform(samples=drive, sample_rate_hz=RATE_HZ)
        capture = backend.exchange(backend.plan(request), waveform, seed=seed)
    return capture.read(0, capture.shape[1]).astype(float)


def tone(frequency_hz):
    return np.cos(2 * np.pi * frequency_hz / RATE_HZ * np.arange(N))


def phasor(volts, frequency_hz):
    taper = signal.windows.blackmanharris(N)
    turning = np.exp(-2j * np.pi * frequency_hz / RATE_HZ * np.arange(N))
    return 2 * (volts[..., :N] * taper) @ turning / taper.sum()


def test_gain_polarity_and_crosstalk():
    volts = record([tone(1e4), 0.5 * tone(3e4)], gain_v_per_a=-10, crosstalk=0.2)
    np.testing.assert_allclose(phasor(volts, 1e4), [-1, -0.2], atol=1e-4)
    np.testing.assert_allclose(phasor(volts, 3e4), [-0.1, -0.5], atol=1e-4)


def test_both_corners():
    for key, expected in (("led_bandwidth_hz", 1 / (1 + 1j)), ("coupling_hz", 1j / (1 + 1j))):
        assert phasor(record(tone(5e4), **{key: 5e4})[0], 5e4) == pytest.approx(expected, abs=1e-4)


def test_bias_shows_only_with_dc_coupling():
    currents = testbed.Drive(bias_a=(0.3,), swing_a=(0.05,))
    volts = record(tone(1e4), currents=currents)[0]
    assert (volts[:N].mean(), abs(phasor(volts, 1e4))) == pytest.approx((3, 0.5), abs=1e-3)
    assert abs(record(tone(1e4), currents=currents, coupling_hz=1e3)[0].mean()) < 1e-3


def test_curve_makes_the_second_harmonic_of_its_taylor_series():
    volts = record(0.1 * tone(1e4), led_saturation_a=0.4)[0]
    assert phasor(volts, 2e4) / phasor(volts, 1e4) == pytest.approx(-0.01 / 0.5 / 2, rel=1e-2)


def test_an_led_gives_no_negative_light():
    volts = record(tone(1e3), currents=testbed.Drive(bias_a=(0.05,), swing_a=(0.1,)))[0]
    assert volts[1000:30_000].min() == pytest.approx(0, abs=5e-3)


def test_echoes_keep_the_dc_gain_and_arrive_at_their_mean_delay():
    delays = []
    for echo_seed in range(20):
        gain = phasor(
            record(tone(1e3), echo_share=0.5, echo_delay_s=4e-6, echo_seed=echo_seed), 1e3
        )
        np.testing.assert_allclose(abs(gain), 1, atol=1e-3)
        delays += list(-np.angle(gain) / (2 * np.pi * 1e3))
    assert np.mean(delays) == pytest.approx(0.5 * 4e-6, rel=0.15)


def test_a_fast_recorder_sees_lower_frequencies():
    volts = record(tone(1e5), clock_ppm=1000)[0]
    assert phasor(volts, 1e5 / 1.001) == pytest.approx(1, abs=1e-3)


def test_noise_has_its_density():
    volts = record(np.zeros(N), noise_v_per_rthz=1e-5)
    assert volts.std() == pytest.approx(1e-5 * np.sqrt(RATE_HZ / 2), rel=0.02)
    assert abs(np.corrcoef(volts)[0, 1]) < 0.02


def test_snr_counts_the_noise_in_the_band():
    noise = record(tone(1e4), snr_db=20, noise_v_per_rthz=1) - record(tone(1e4))
    assert noise.var() * 2e5 / (RATE_HZ / 2) == pytest.approx(0.5 / 100, rel=0.03)


def test_converters_have_their_steps_and_rails():
    volts = record(tone(1e3), coupling_hz=10, adc_bits=3, adc_range_v=0.7)
    np.testing.assert_allclose(np.unique(volts), np.linspace(-0.7, 0.7, 8), atol=1e-6)
    square = record(0.3 * tone(1e3), dac_bits=1)[0]
    assert abs(phasor(square, 1e3)) == pytest.approx(4 / np.pi, rel=1e-3)


def test_the_seed_decides_delay_and_noise():
    first, again, other = (
        record(tone(1e4), seed, max_delay_s=1e-3, noise_v_per_rthz=1e-6) for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert first.shape != other.shape
    assert N < first.shape[1] < N + 1300


def test_leakage_follows_the_current_and_not_the_led():
    drive = np.stack([0.5 * tone(5e4) * np.hanning(N), np.zeros(N)])
    slow_led = {"led_bandwidth_hz": 1e3, "led_saturation_a": 0.1}
    volts = record(drive, leakage_v_per_a=-3, beam_blocked=True, **slow_led)
    np.testing.assert_allclose(volts[:, :N], -3 * 0.1 * drive, atol=1e-5)


def test_leakage_adds_to_the_light():
    drive = 0.5 * tone(5e4) * np.hanning(N)
    np.testing.assert_allclose(record(drive, leakage_v_per_a=2)[0, :N], 1 + 1.2 * drive, atol=1e-4)


def test_blocking_the_beam_leaves_the_noise_of_snr_db():
    noise = record(tone(5e4), snr_db=20, beam_blocked=True)[0]
    assert noise.std() == pytest.approx(0.1 * np.sqrt(0.5) * np.sqrt(5e5 / 2e5), rel=0.02)


@pytest.mark.parametrize("bench", ["sim", "virtual"])
def test_only_leakage_carries_a_link_past_a_blocked_beam(bench):
    dark = testbed.load_bench(bench, {"sim.beam_blocked": True, "frames": 1})
    assert testbed.run(dark).frames_found == 0
    leaking = testbed.run(testbed.load_bench(dark, {"sim.leakage_v_per_a": 1}))
    assert (leaking.frames_found, leaking.bit_errors) == (1, 0)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("sim.adc_range_v", 1e300),
        ("sim.adc_range_v", 1e-320),
        ("sim.shadow.1.start_s", 1e308),
        ("sim.shadow.1.duration_s", 1e-320),
        ("sim.shadow.1.edge_s", 1e-320),
    ],
)
def test_a_value_that_would_overflow_is_refused(key, value):
    shadow = {"sim.shadow.1": {"start_s": 0, "duration_s": 1, "loss_db": 3}}
    with pytest.raises(testbed.InputError, match=f"{key} = .* cannot be used"):
        testbed.load_bench("sim", shadow | {key: value})


def test_echoes_that_come_after_the_recording_are_not_in_it():
    direct, late = record(tone(1e3)), record(tone(1e3), echo_share=0.5, echo_delay_s=1)
    # None of this photodiode's comes within the 41 ms. Those of the bias have long since arrived.
    assert np.ptp(late[1] - direct[1] / 2) < 1e-3


def test_the_slowest_coupling_is_as_any_slow_one_or_is_refused():
    slow, slowest = (record(tone(1e3), coupling_hz=hz) for hz in (1e-9, 3e-308))
    np.testing.assert_allclose(slowest, slow, atol=1e-6)
    with pytest.raises(testbed.InputError, match="0 couples DC"):
        testbed.load_bench("sim", {"sim.coupling_hz": 1e-320})
