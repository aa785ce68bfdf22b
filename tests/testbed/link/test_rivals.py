"""The five built-in schemes side by side, and what is particular to DFT-s-OFDM and ACO-OFDM."""

import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.phy.drive import drive_map
from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.settings import FrameSettings, ReceiverSettings, WaveformSettings
from tests.links import ON_OUTSIDE_PATHS, assert_clean, played, python_via, received, with_noise
from tests.loopback import loopback_command
from tests.virtual_benches import ONE_LINK
from tests.white_noise import loss_db

RIVALS = ["dft-s-ofdm", "aco-ofdm", "pam"]
SCHEMES = ["otfs", "ofdm", *RIVALS]
ACO = {"frame.scheme": "aco-ofdm"}


@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "256qam"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled(every=15)
def test_white_noise_gives_the_closed_forms_ber(scheme, modulation):
    assert abs(loss_db(scheme, modulation, frames=40)) < 0.3


@pytest.mark.parametrize("scheme", RIVALS)
@pytest.mark.parametrize("path", ["lab-path blue", "light-path led", "light-path hand", "virtual"])
@ON_OUTSIDE_PATHS
def test_each_is_error_free(tools, path, scheme):
    tool, _, preset = path.partition(" ")
    via = python_via(tools / tool, preset, "{tx} {rx}") if preset else None
    name = {"lab-path": "sim", "light-path": "audio", "virtual": "virtual"}[tool]
    keys = ONE_LINK | {"waveform.sample_rate_hz": 500e6} if tool == "lab-path" else {}
    keys = keys | {"frame.modulation": "qpsk"} if name != "audio" else keys
    bench = testbed.load_bench(name, keys | {"frame.scheme": scheme})
    result = testbed.run(bench, frames=3, via=via)
    assert_clean(result, 3)
    assert result.warnings == ()


@pytest.mark.parametrize("scheme", RIVALS)
@ON_OUTSIDE_PATHS
def test_each_is_error_free_through_portaudio(scheme):
    prefix, env = loopback_command(48000)
    words = ["run", "audio", "--frames", "3", "--set", f"frame.scheme={scheme}", "--json"]
    command = [*prefix, sys.executable, "-m", "testbed", *words]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=90, check=True)
    result = json.loads(done.stdout)
    assert (result["frames_found"], result["bit_errors"], result["warnings"]) == (3, 0, [])


@pytest.mark.parametrize("scheme", RIVALS)
@pytest.mark.sampled(every=3)
def test_each_carries_a_coded_file(scheme, tmp_path):
    bench = testbed.load_bench("audio", {"frame.scheme": scheme, "frame.code": "3/4"})
    (sent := tmp_path / "sent").write_bytes(np.random.default_rng(1).bytes(900))
    testbed.transmit(bench, tmp_path / "tx.npy", send=sent)
    samples = with_noise(np.load(tmp_path / "tx.npy").reshape(1, -1), rms=0.04)
    capture = testbed.Capture(samples=samples, sample_rate_hz=48_000)
    result = testbed.receive(bench, capture, save=tmp_path / "got")
    assert result.raw_ber > 0
    assert (tmp_path / "got").read_bytes() == sent.read_bytes()


@pytest.mark.parametrize("bench", ["sim", "audio", "lab"])
def test_the_same_keys_give_the_same_net_rate_and_half_of_it_for_aco_ofdm(bench):
    keys = {"frame.modulation": "16qam"}
    frames = [testbed.load_bench(bench, keys | {"frame.scheme": s}).frame for s in SCHEMES]
    rates = [frame.net_bit_rate / frames[0].net_bit_rate for frame in frames]
    assert rates == [1, 1, pytest.approx(1, abs=0.02), 0.5, 1]


@given(
    scheme=st.sampled_from(["dft-s-ofdm", "aco-ofdm"]),
    n_delay=st.integers(4, 12).map(lambda n: 4 * n),
    n_doppler=st.integers(6, 12).map(lambda n: 2 * n),
    n_leds=st.integers(1, 3),
    seed=st.integers(0, 99),
)
def test_any_grid_has_unit_power_and_comes_back_through_echoes(
    scheme, n_delay, n_doppler, n_leds, seed
):
    sizes = {"n_delay": n_delay, "n_doppler": n_doppler, "n_leds": n_leds, "n_photodiodes": n_leds}
    frame = FrameSettings(scheme=scheme, modulation="qpsk", n_pilots=3, prefix_chips=3, **sizes)
    modem, rng = frame.modem, np.random.default_rng(seed)
    symbols = modem.symbols_of(rng.integers(0, 2, modem.n_bits, np.uint8))
    blocks = modem.to_blocks(symbols)
    assert np.mean(blocks**2) == pytest.approx(modem.chip_power)
    light = np.maximum(blocks, 0) if modem.is_unipolar else blocks
    light = light + 0.3 * np.roll(light[::-1], 2, axis=1)
    heard = modem.demodulator(ReceiverSettings(), {}).estimate(light, dd_dbl)[0].symbols
    assert heard.values == pytest.approx(symbols, abs=1e-3)


def test_spreading_lowers_the_peaks():
    plain, spread = (
        testbed.run(testbed.load_bench("sim", ONE_LINK | {"frame.scheme": s}), frames=1).papr_db
        for s in ("ofdm", "dft-s-ofdm")
    )
    assert spread < plain - 3


@pytest.mark.parametrize("scheme", ["dft-s-ofdm", "aco-ofdm"])
@pytest.mark.sampled(every=2)
def test_clipping_is_cancelled(scheme):
    keys = ONE_LINK | {
        "frame.scheme": scheme,
        "frame.modulation": "16qam",
        "waveform.bias_db": 6,
        "frames": 2,
    }
    result = testbed.run(
        testbed.load_bench("sim", keys | {"sim.led_saturation_a": 1e6}), stages=True
    )
    assert result.stage_worth_db["cancel_clipping"] > 2


def test_aco_ofdm_is_dark_half_the_time_and_its_mean_is_a_half_gaussians():
    bench = testbed.load_bench("sim", ACO | {"waveform.unipolar_hold": "peak", "frames": 1})
    bench = testbed.load_bench(bench, {"waveform.bias_db": 13})
    payload = played(bench, 4 * 15.36e6)[:, 4 * 700 : 4 * 5500] + 1
    assert np.mean(payload == 0) == pytest.approx(0.5, abs=0.01)
    assert payload.mean() / np.sqrt(np.mean(payload**2)) == pytest.approx(np.pi**-0.5, rel=0.02)


@given(
    bias_db=st.floats(1, 25), headroom=st.floats(0.3, 20), hold=st.sampled_from(["mean", "peak"])
)
def test_a_unipolar_drive_stays_within_the_clips_and_holds_what_it_names(bias_db, headroom, hold):
    frame = FrameSettings(scheme="aco-ofdm")
    waveform = WaveformSettings(bias_db=bias_db, headroom=headroom, unipolar_hold=hold)
    mapping, (low, high) = drive_map(frame, waveform), waveform.clip_levels
    drive = mapping(frame.modem.typical_chips + mapping.payload_pedestal)
    assert low - 1e-12 <= drive.min() < drive.max() <= high
    assert (drive.mean() if hold == "mean" else drive.min() - low) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("rate_hz", [44_100, 48_000, 100_000])
def test_aco_ofdms_cut_stays_off_its_own_subcarriers(rate_hz):
    bench = testbed.load_bench("audio", ACO | {"frames": 2})
    result = received(bench, played(bench, rate_hz) / 2, rate_hz)
    assert (result.snr_db > 45, result.warnings) == (True, ())


def test_added_noise_is_set_against_a_unipolar_payload_and_not_its_weaker_preamble():
    quiet = {"waveform.bias_db": 16, "sim.noise_v_per_rthz": 1e-9}  # Or the path's noise adds.
    keys = ACO | ONE_LINK | quiet | {"frames": 10, "receiver.added_noise_snr_db": 12}
    assert testbed.run(testbed.load_bench("sim", keys)).input_snr_db == pytest.approx(12, abs=0.6)


@pytest.mark.parametrize(
    ("bench", "keys", "message"),
    [
        ("virtual", ACO | {"waveform.unipolar_hold": "peak"}, "DC-coupled"),
        ("audio", ACO | {"waveform.unipolar_hold": "peak"}, "DC-coupled"),
        ("sim", ACO | {"frame.n_delay": 62}, "Use 64"),
        ("sim", ACO | {"frame.prefix_chips": 40}, "at most 32 taps"),
        ("sim", {"frame.modulation": "4pam"}, "16qam gives the same rate"),
        ("sim", {"frame.scheme": "pam", "reference": True}, "Leave --reference out"),
    ],
)
def test_what_cannot_work_is_refused(bench, keys, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.run(testbed.load_bench(bench, keys))
