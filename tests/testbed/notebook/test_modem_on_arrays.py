"""``modulate`` and ``demodulate``, and the signals between the receiver's steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from drivers.base.plugins import plugin_names
from testbed.phy.schemes.blocks import BlockScheme
from testbed.phy.schemes.otfs import Otfs
from tests.golden_frames import NAMES, assert_matches, load_golden

BENCH = testbed.load_bench("sim", {"frame.n_doppler": 16, "frame.modulation": "qpsk"})
N_BITS = BENCH.frame.payload_bits
PLAIN = {f"receiver.{key}": False for key in ("refine", "remove_flicker", "undo_highpass")}


def through_a_wire(bench, sent, **options):
    samples = np.pad(-0.3 * sent.samples, ((0, 0), (77, 0))) + 2
    samples += np.random.default_rng(0).normal(0, 1e-3, samples.shape)
    return testbed.demodulate(bench, samples, rate_hz=sent.sample_rate_hz, **options)


@pytest.mark.parametrize("scheme", plugin_names("scheme"))
@pytest.mark.sampled(every=2)
def test_every_scheme_carries_the_users_bits(scheme):
    keys = {"frame.scheme": scheme, "frame.n_doppler": 16, "frame.code": "crc"}
    bench = testbed.load_bench("sim", keys | {"waveform.bias_db": 13})
    bits = np.random.default_rng(1).integers(0, 2, (2, bench.frame.payload_bits))
    sent = testbed.modulate(bench, bits)
    got = through_a_wire(bench, sent)
    np.testing.assert_array_equal(got.bits, bits)
    assert (got.numbers.tolist(), got.intact.tolist()) == ([0, 1], [True, True])
    assert_matches(got.symbols, sent.symbols, 0.1)
    assert got.after_sync.shape == got.after_front_end.shape == sent.chips.shape
    if scheme != "otfs":
        with pytest.raises(testbed.InputError, match=f"{scheme} has no SFFT"):
            _ = got.after_sfft
    if isinstance(bench.frame.modem, BlockScheme):
        assert got.after_cp_removal.shape == (2, 2, 64, 16)
    else:
        with pytest.raises(testbed.InputError, match="cyclic prefixes"):
            _ = got.after_cp_removal
        with pytest.raises(testbed.InputError, match="does not use the estimators"):
            got.observation(0)


@settings(max_examples=5)
@given(st.integers(1, 3), st.sampled_from(["bpsk", "64qam"]), st.sampled_from([bool, float]))
def test_bits_as_a_matlab_column_come_back(n_frames, modulation, kind):
    bench = testbed.load_bench(BENCH, {"frame.modulation": modulation, "waveform.bias_db": 13})
    bits = np.random.default_rng(0).integers(0, 2, (n_frames * bench.frame.payload_bits, 1))
    got = through_a_wire(bench, testbed.modulate(bench, bits.astype(kind)))
    np.testing.assert_array_equal(got.bits.reshape(-1, 1), bits)
    np.testing.assert_array_equal(got.soft_bits < 0, got.bits)


def test_the_test_bits_are_those_of_transmit_and_receive(tmp_path):
    sent = testbed.modulate(BENCH, frames=2, seed=5)
    written = testbed.transmit(BENCH, tmp_path / "tx.npy", frames=2, seed=5)
    np.testing.assert_array_equal(np.load(tmp_path / "tx.npy").T, sent.samples)
    assert sent.clipped_share == written.clipped_share > 0
    rate_hz = sent.sample_rate_hz
    result = testbed.receive(BENCH, tmp_path / "tx.npy", seed=5, rate_hz=rate_hz)
    got = testbed.demodulate(BENCH, tmp_path / "tx.npy", rate_hz=rate_hz)
    assert_matches(sent.symbols, result.sent_symbols())
    assert_matches(got.symbols, result.symbols())
    np.testing.assert_array_equal(got.bits, sent.bits)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.sampled(every=2)
def test_the_golden_frames_signals(name, monkeypatch):
    """R is complex and light is not, so its two parts go over the air one after the other."""
    golden = load_golden(name)
    n_channels, n_delay, n_blocks = golden.rx_blocks.shape
    keys = {"n_leds": n_channels, "n_photodiodes": n_channels, "n_delay": n_delay}
    keys |= {"n_doppler": n_blocks, "prefix_chips": 4, "rx_window": golden.rx_pulse.tolist()}
    keys = {f"frame.{key}": value for key, value in keys.items()}
    bench = testbed.load_bench("sim", keys | PLAIN | {"waveform.bias_db": 30, "receiver.n_taps": 1})
    prefixed = np.hstack([golden.rx_blocks[:, -4:], golden.rx_blocks])
    chips = np.array([own.ravel(order="F") for own in prefixed])
    parts = []
    for part in (chips.real, chips.imag):
        monkeypatch.setattr(Otfs, "modulate", lambda *_, part=part: part)
        sent = testbed.modulate(bench, frames=1)
        samples = sent.samples / bench.waveform.rms
        parts.append(testbed.demodulate(bench, samples, rate_hz=sent.sample_rate_hz))

    def joined(signal):
        return getattr(parts[0], signal)[0] + 1j * getattr(parts[1], signal)[0]

    def centred(signal):
        return signal - signal.mean(axis=tuple(range(1, signal.ndim)), keepdims=True)

    assert_matches(centred(joined("after_sync")), centred(chips), 0.01)
    assert_matches(centred(joined("after_cp_removal")), centred(golden.rx_blocks), 0.01)
    columns = joined("after_sfft")[..., 1 : n_blocks // 2] @ golden.unitary
    assert_matches(columns, np.dstack([golden.rx_data, golden.rx_pilots]), 0.01)


@pytest.mark.parametrize("scheme", ["otfs", "ofdm"])
@pytest.mark.sampled(every=2)
def test_an_observation_is_what_the_estimator_had(scheme):
    bench, given = testbed.load_bench(BENCH, {"frame.scheme": scheme}), []

    def spy(observation):
        given.append(observation)
        return testbed.estimate(observation, "dd-pbl")

    sent = testbed.modulate(bench, frames=2)
    times_s = np.arange(sent.samples.shape[1]) / sent.sample_rate_hz
    hummed = sent.samples + np.sin(2 * np.pi * 1.1e6 * times_s)
    got = testbed.demodulate(bench, hummed, rate_hz=sent.sample_rate_hz, estimator=spy)
    assert got.after_front_end.std() < 0.7 * got.after_sync.std()
    for index in (0, 1):
        for name in ("rx_pilots", "rx_data", "noise_variance"):
            assert_matches(getattr(got.observation(index), name), getattr(given[index], name))


def test_a_stored_point_meets_the_noise_that_it_had(tmp_path):
    bench = testbed.load_bench(BENCH, {"receiver.added_noise_snr_db": 10})
    testbed.run(bench, frames=2, out=tmp_path / "run")
    (point,) = testbed.open_run(tmp_path / "run").points
    got = testbed.demodulate(point.bench(), point)
    assert_matches(got.symbols, point.symbols())
    assert_matches(got.gains, point.gains())


def test_a_lost_frame_is_named(caplog):
    sent = testbed.modulate(BENCH, frames=3)
    cut = sent.samples[:, 4 * BENCH.frame.frame_chips :]
    got = testbed.demodulate(BENCH, cut, rate_hz=sent.sample_rate_hz)
    np.testing.assert_array_equal(got.bits, sent.bits[1:])
    assert got.numbers.tolist() == [1, 2]
    assert "1 of 3 frames are missing" in caplog.text
    with pytest.raises(testbed.LinkError, match="No frame was found"):
        testbed.demodulate(BENCH, cut[:, :500], rate_hz=sent.sample_rate_hz)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bits": np.ones(N_BITS - 5)}, "Add 5 more"),
        ({"bits": []}, "whole frames"),
        ({"bits": -np.ones(N_BITS)}, "0 and 1"),
        ({"bits": b"light"}, "unpackbits"),
        ({"bits": np.ones((N_BITS, 2))}, "has the shape"),
        ({"bits": [[1], [1, 0]]}, "each frame's row"),
        ({"bits": np.ones(N_BITS), "frames": 2}, "Leave them out"),
        ({"frames": 1_000_000}, "fewer at a time"),
    ],
)
def test_bad_bits_are_named(arguments, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.modulate(BENCH, **arguments)


def test_bits_before_the_bench_are_named():
    with pytest.raises(testbed.InputError, match="The bench comes first"):
        testbed.modulate(np.ones(N_BITS), BENCH)


@pytest.mark.parametrize(
    ("samples", "rate_hz", "message"),
    [
        (np.ones((2, 9000)), None, "Give rate_hz"),
        (np.ones((9000, 2)), 6e7, "Transpose"),
        (np.ones(9000), 6e7, "1 channel"),
        (np.ones((2, 9000), complex), 6e7, "real samples"),
        (np.full((2, 9000), np.nan), 6e7, "not a measurement"),
        (np.ones((2, 9000)), 61.44, "needs at least"),
        (np.broadcast_to(0.0, (2, 1 << 30)), 6e7, "a part at a time"),
        (np.ones((2, 9000)), [6e7, 6e7], "one number"),
        (np.ones((2, 9000)), "61.44 Sa/s", "needs at least"),
        (np.ones((1, 2, 9000)), np.array([[6e7]]), "no sync fields"),
        ([[1], [1, 2]], 6e7, "same number"),
        (None, 6e7, "no array of samples"),
        (testbed.Capture(samples=np.ones((2, 9)), sample_rate_hz=1), 6e7, "Leave rate_hz out"),
    ],
)
def test_bad_samples_are_named(samples, rate_hz, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.demodulate(BENCH, samples, rate_hz=rate_hz)
