"""DCO-OFDM through the whole link, beside DCO-OTFS."""

import numpy as np
import pytest

import testbed
from testbed.phy.constellations import Constellation
from testbed.store.reader import traces_of
from tests.links import LINEAR, LONG_COMMANDS, assert_clean, played, python_via, set_options
from tests.sweeps import tiny

OFDM = {"frame.scheme": "ofdm"}
STEEP = {
    "backend": "sim",
    "sim.led_bandwidth_hz": 2e3,
    "sim.noise_v_per_rthz": 1e-5,
    "frames": 4,
} | LINEAR


def audio(**keys):
    return testbed.load_bench(
        "audio", OFDM | {"waveform.lead_in_s": 0, "waveform.tail_s": 0} | keys
    )


@pytest.mark.parametrize(("seed", "n_leds"), [(1, 1), (3, 2)])
@pytest.mark.sampled(every=2)
def test_it_is_error_free_through_an_led(tools, seed, n_leds):
    via = python_via(tools / "light-path", "led", "{tx} {rx}", f"seed={seed}")
    keys = OFDM | {"frame.n_leds": n_leds, "frame.n_photodiodes": n_leds}
    result = testbed.run(testbed.load_bench("audio", keys), frames=8, seed=seed, via=via)
    assert_clean(result, 8)
    assert result.snr_db > 35
    assert result.warnings == ()


def test_refining_cancels_its_clipping():
    keys = OFDM | {"frame.modulation": "16qam", "frame.n_photodiodes": 3, "frames": 2}
    refined, plain = (
        testbed.run(testbed.load_bench("sim", keys | {"receiver.refine": refine}))
        for refine in (True, False)
    )
    assert_clean(refined, 2)
    assert refined.snr_db > plain.snr_db + 10


def test_moving_paths_are_tracked():
    keys = {"emulator.channel": "moving", "frame.modulation": "qpsk", "sim.snr_db": 30}
    result = testbed.run(audio(**keys, backend="sim", frames=3))
    assert result.frames_found == 3
    assert result.ber < 3e-3  # Rayleigh fading alone gives 5e-4.
    assert result.snr_db > 17


def test_loading_gains_at_the_same_rate_and_its_file_carries_a_file(cli, tmp_path):
    words = set_options(STEEP)
    found = cli("loading", "audio", *words, "--out=loaded.toml", "--json").json
    plain, loaded = found["plain"], found["loaded"]
    assert 1 <= loaded["net_bit_rate"] / plain["net_bit_rate"] < 1.005
    assert loaded["snr_db"] > plain["snr_db"] + 1
    assert loaded["ber"] < plain["ber"] / 5
    assert found["subcarrier_bits"][1] > 4 > found["subcarrier_bits"][-1]
    assert cli("loading", "audio", "--out=loaded.toml").exit_code == 2

    bench = testbed.load_bench(tmp_path / "loaded.toml", {"frame.code": "3/4"})
    assert list(bench.frame.subcarrier_bits) == found["subcarrier_bits"]
    coded = testbed.run(bench)
    assert coded.raw_ber > 0 == coded.bit_errors
    (tmp_path / "in").write_bytes(content := np.random.default_rng(0).bytes(1500))
    testbed.transmit(bench, tmp_path / "tx.wav", send=tmp_path / "in")
    assert testbed.receive(bench, tmp_path / "tx.wav", save=tmp_path / "out").complete
    assert (tmp_path / "out").read_bytes() == content


def test_each_led_is_scored_by_its_own_table_and_the_run_is_kept(tmp_path):
    table = [[6] * 40 + [0] * 23, [0] * 10 + [2] * 50 + [1, 0, 0]]
    keys = {"frame.n_leds": 2, "frame.n_photodiodes": 2, "frame.subcarrier_bits": table}
    bench = audio(**keys | LINEAR | {"sim.snr_db": 22}, backend="sim", frames=3)
    result = testbed.run(bench, out=tmp_path / "run")
    (point,) = testbed.open_run(tmp_path / "run").points
    heard, sent = point.symbols(), point.sent_symbols()
    counts = bench.frame.modem.groups.bit_counts
    assert np.array_equal(sent[0] != 0, counts > 0)
    assert not heard[sent == 0].any()
    dense, first = Constellation(6), counts[0] > 0
    wrong = dense.demodulate(heard[:, 0, first]) != dense.demodulate(sent[:, 0, first])
    assert wrong.any()
    assert result.ber_per_led == (pytest.approx(wrong.mean()), 0)
    assert result.snr_db_per_led[1] > result.snr_db_per_led[0] + 3
    noise = result._traces.subcarrier_noise
    assert np.array_equal(np.isnan(noise), np.array(table) == 0)
    errors = np.abs(heard - sent)[:, 0, first] ** 2
    assert np.nanmean(noise[0]) == pytest.approx(errors.mean(), rel=0.05)
    assert [x is None for x in traces_of(point)["subcarriers"]["snr_db"][0]] == [
        bits == 0 for bits in table[0][:61]
    ]
    assert testbed.load_bench(tmp_path / "run" / "bench.toml").frame == bench.frame


def test_loading_gives_each_led_a_table(tmp_path):
    keys = {"frame.n_leds": 2, "frame.n_photodiodes": 2, "frames": 4}
    program = tmp_path / "dim.py"
    program.write_text(
        "import sys, numpy as np; from scipy.io import wavfile\n"
        "rate, x = wavfile.read(sys.argv[1])\n"
        "x = x / 32768 * [0.8, 0.2] + np.random.default_rng(0).normal(0, 0.01, x.shape)\n"
        "wavfile.write(sys.argv[2], rate, x.astype('f4'))\n"
    )
    out = tmp_path / "loaded.toml"
    found = testbed.measure_loading(audio(**keys), via=python_via(program, "{tx} {rx}"), out=out)
    strong, weak = np.mean(found.bench.frame.subcarrier_bits, axis=1)
    assert (strong, weak) == pytest.approx((6, 2), abs=0.3)  # 12 dB are four bits.
    assert np.ptp(found.loaded.snr_db_per_led) < 1
    assert found.loaded.ber < found.plain.ber / 5
    assert testbed.load_bench(out).frame == found.bench.frame
    assert max(len(line) for line in out.read_text().splitlines() if line[:1] != "#") <= 100


@pytest.mark.parametrize("scheme", ["otfs", "ofdm"])
@pytest.mark.sampled(every=2)
def test_a_cable_carries_16384_qam(tools, scheme):
    keys = {"frame.scheme": scheme, "frame.modulation": "16384qam", "frame.code": "0.9"}
    via = python_via(tools / "light-path", "cable", "{tx} {rx}")
    result = testbed.run(audio(**keys, **{"frame.n_delay": 512}), frames=2, via=via)
    assert_clean(result, 2)
    assert result.snr_db > 50


@LONG_COMMANDS
def test_sparse_pilots_cost_no_snr_under_a_flickering_lamp(tools):
    keys = {"n_delay": 2048, "n_doppler": 10, "prefix_chips": 32, "modulation": "256qam"}
    via = python_via(tools / "light-path", "led", "{tx} {rx}")
    dense, lean = (
        testbed.run(audio(frame=keys | {"pilot_spacing": n}, frames=3), via=via) for n in (4, 48)
    )
    assert lean.net_bit_rate > 1.3 * dense.net_bit_rate
    assert lean.snr_db > dense.snr_db - 0.3 > 34


@pytest.mark.parametrize("scheme", ["otfs", "ofdm"])
def test_papr_is_what_one_block_in_a_hundred_passes(scheme, tmp_path):
    bench = audio(**{"frame.scheme": scheme, "waveform.bias_db": 20}, frames=60)
    frame, drive = bench.frame, played(bench, 128e3)[0, 4 * 128 :]
    frames = drive[: 60 * 4 * frame.frame_chips].reshape(60, -1)
    power = frames[:, 4 * frame.sync_chips :].reshape(60 * 32, -1) ** 2
    level = 10 ** (testbed.transmit(bench, tmp_path / "tx.wav", frames=1).papr_db / 10)
    assert 0.004 < np.mean(power.max(axis=1) > level * power.mean()) < 0.02


def test_a_sweep_alternates_the_schemes_and_a_replay_keeps_their_papr(tmp_path):
    vary = {"frame.scheme": ["otfs", "ofdm"], "sim.snr_db": [0, 20]}
    testbed.sweep(tiny(**{"sweep.vary": vary}), out=tmp_path / "run")
    points = sorted(testbed.open_run(tmp_path / "run").points, key=lambda point: point.started_utc)
    assert [point.settings["frame.scheme"] for point in points] == ["otfs", "ofdm"] * 2
    replayed = testbed.replay(tmp_path / "run", {"receiver.estimator": "dd-pbl"})
    assert len({point.result["papr_db"] for point in points}) == 2
    assert [p.result["papr_db"] for p in replayed.points] == [p.result["papr_db"] for p in points]
