"""Each LED with its own modulation, bandwidth and crosstalk."""

import numpy as np
import pytest

import testbed
from testbed.link.metrics import gray_ber
from testbed.phy.constellations import Constellation

# Two links that know nothing of each other, on white noise.
APART = {
    "sim.crosstalk": 0,
    "sim.echo_share": 0,
    "sim.led_bandwidth_hz": 1e9,
    "sim.led_saturation_a": 1e6,
    "waveform.bias_db": 13,
}


@pytest.mark.parametrize("scheme", ["otfs", "ofdm", "dft-s-ofdm", "aco-ofdm", "pam"])
def test_a_weak_led_with_fewer_bits_makes_no_error_beside_a_strong_one(scheme):
    weak = {"sim.led.1.crosstalk": [1, 0.2], "sim.led.2.crosstalk": [0.05, 0.2]}
    keys = weak | {"frame.scheme": scheme, "waveform.bias_db": 12, "sim.noise_v_per_rthz": 4e-7}

    def run(modulation):
        bench = testbed.load_bench("sim", keys | {"frame.modulation": modulation})
        return testbed.run(bench, frames=2)

    own, swapped = run("64qam/qpsk"), run("qpsk/64qam")
    assert (own.frames_found, own.bit_errors, own.warnings) == (2, 0, ())
    assert own.net_bit_rate_per_led == pytest.approx(np.multiply(own.net_bit_rate, [0.75, 0.25]))
    assert swapped.ber_per_led[0] == 0 < swapped.ber_per_led[1]


def test_each_leds_ber_is_the_textbooks_at_its_own_snr():
    keys = {"frame.modulation": ["QAM-16", "qpsk"], "sim.led.2.crosstalk": [0, 0.5]}
    bench = testbed.load_bench("sim", APART | keys | {"sim.noise_v_per_rthz": 3e-6})
    result = testbed.run(bench, frames=8)
    first_db, second_db = result.snr_db_per_led
    assert first_db - second_db == pytest.approx(6, abs=0.5)
    for bits, snr_db, ber in zip((4, 2), result.snr_db_per_led, result.ber_per_led, strict=True):
        assert ber == pytest.approx(gray_ber(Constellation(bits), 10 ** (snr_db / 10)), rel=0.2)


def test_a_file_crosses_leds_of_unlike_modulation_under_one_code(tmp_path):
    bench = testbed.load_bench("sim", {"frame.modulation": "16qam/bpsk", "frame.code": "3/4"})
    (tmp_path / "sent").write_bytes(content := np.random.default_rng(0).bytes(2000))
    testbed.transmit(bench, tmp_path / "tx.wav", send=tmp_path / "sent")
    testbed.receive(bench, tmp_path / "tx.wav", save=tmp_path / "saved")
    assert (tmp_path / "saved").read_bytes() == content
    other = testbed.load_bench(bench, {"frame.modulation": "bpsk/16qam"})
    assert not testbed.receive(other, tmp_path / "tx.wav").frames_found


@pytest.mark.parametrize("source", ["sim", "virtual"])
def test_each_led_has_its_own_corner_and_its_own_row_of_the_matrix(source):
    chip_rate_hz = testbed.load_bench(source).frame.chip_rate_hz
    corners_hz, rows = np.array([0.4, 0.1]) * chip_rate_hz, np.array([[1, 0.5], [0.25, 0.8]])
    keys = {"frame.n_leds": 2, "frame.n_photodiodes": 2, "sim.echo_share": 0}
    for led, (corner_hz, row) in enumerate(zip(corners_hz, rows, strict=True), 1):
        keys |= {f"sim.led.{led}.bandwidth_hz": corner_hz, f"sim.led.{led}.crosstalk": [*row]}
    gains = testbed.run(testbed.load_bench(source, keys), frames=2).gains()
    heard = np.abs(np.fft.fft(gains.sum(axis=-1), 16)[..., [1, 4]]).mean(axis=0)
    roll_offs = 1 / np.hypot(1, np.array([1, 4]) / 16 * chip_rate_hz / corners_hz[:, None])
    common = heard / (rows.T[..., None] * roll_offs)
    np.testing.assert_allclose(common / common[0, 0], 1, atol=0.05)


def test_the_summary_and_the_plot_show_each_led(cli, tmp_path):
    done = cli("run", "--set", "frame.modulation=16qam/qpsk", "--plot", tmp_path / "link.png")
    rates = testbed.load_bench("sim", {"frame.modulation": "16qam/qpsk"}).frame.net_bit_rate
    assert f"{rates * 2 / 3e6:.4g} Mbit/s, {rates / 3e6:.4g} Mbit/s" in done.output
    assert (tmp_path / "link.png").stat().st_size


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"frame.modulation": "qpsk/16qam/bpsk"}, "names 3 modulations, but frame.n_leds = 2"),
        ({"frame.modulation": "qpsk/"}, "choose from bpsk"),
        ({"frame.modulation": []}, "choose from bpsk"),
        ({"frame.modulation": "qpsk/4pam"}, '"4pam" is for frame.scheme = "pam"'),
        ({"frame.modulation": "qpsk/8qam", "frame.scheme": "pam"}, '"8qam" has no PAM'),
        ({"sim.led.1.crosstalk": [1, 0, 0]}, "one for each of the 2 photodiode"),
        ({"sim.led.1.crosstalk": [1, -1]}, "crosstalk"),
    ],
)
def test_what_does_not_fit_the_leds_is_refused(keys, said):
    with pytest.raises(testbed.InputError, match=said):
        testbed.run(testbed.load_bench("sim", keys))
