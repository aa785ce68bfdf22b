"""The emulated channels, and the receiver that follows them."""

import numpy as np
import pytest

import testbed
from benchmarks.receiver_benches import faults_of
from sim_backend.paper import PaperChannel
from testbed.link.acquire import known_burst, whole_drive
from testbed.phy.emulator import Emulator
from testbed.phy.estimation.bem import slow_shapes
from testbed.phy.receiver.removers import payloads_of
from testbed.phy.schemes.blocks import add_prefixes, drop_prefixes
from tests.links import (
    LINEAR,
    RATE_HZ,
    assert_clean,
    played,
    received,
    sample_of_frame,
    with_noise,
)

MOVING = {"backend": "sim", "emulator.channel": "moving", "sim.snr_db": 30}
TWO_LEDS = {"frame": {"n_leds": 2, "n_photodiodes": 2, "n_doppler": 24, "n_pilots": 2}}


def emulator_of(**keys):
    bench = testbed.load_bench("sim", {"emulator": keys})
    return Emulator(bench.emulator, bench.frame), bench.frame


def test_the_papers_channel_is_the_real_part_of_its_matrix():
    emulator, frame = emulator_of(channel="paper", max_cycles=7, seed=4)
    blocks = np.random.default_rng(0).normal(size=(2, 64, 64))
    chips = np.pad(add_prefixes(blocks, 16), ((0, 0), (frame.sync_chips, frame.preamble_length)))
    arrived = drop_prefixes(
        payloads_of(emulator.apply(chips, 3 * frame.frame_chips), frame, 0), frame
    )[:, 0]
    paths = emulator.paths(3)
    assert len(set(paths.cycles[0])) > 2
    channel = PaperChannel(np.eye(2)[..., None] * paths.amplitudes, paths.cycles[0])
    assert arrived == pytest.approx(channel.apply(blocks).real)
    assert not np.array_equal(paths.amplitudes, emulator.paths(4).amplitudes)


def test_a_moving_channel_has_unit_power_and_no_faster_part():
    emulator, frame = emulator_of(channel="moving", max_cycles=2)
    gains = emulator.gains(np.arange(0, 16 * frame.frame_chips, 40))
    assert np.sum(np.mean(gains**2, axis=2), axis=1) == pytest.approx(1, abs=0.01)
    power = np.abs(np.fft.rfft(gains * np.hanning(gains.shape[2]))) ** 2
    assert power[..., 16 * 2 + 3 :].sum() < 1e-4 * power.sum()
    assert power[..., 8:].sum() > 0.3 * power.sum()


def test_a_seed_gives_the_same_paths_for_ever():
    paths = emulator_of(channel="moving", n_paths=2)[0].paths(0)
    assert paths.cycles[0] == pytest.approx([0.481578, 0.785122], abs=1e-6)


@pytest.mark.parametrize("channel", ["paper", "moving"])
def test_a_frame_is_the_same_in_any_burst(channel):
    bench = testbed.load_bench("sim", {"frames": 3, "emulator.channel": channel})
    whole, last = (
        whole_drive(known_burst(bench, numbers), 61.44e6)[0] for numbers in (range(3), range(2, 3))
    )
    assert np.abs(whole[:, -20_000:-1000] - last[:, -20_000:-1000]).max() < 1e-3


@pytest.mark.parametrize(("name", "seed"), [("sim", 2), ("audio", 3), ("audio", 4)])
@pytest.mark.sampled(every=2)
def test_tracking_gains_10_db_on_five_moving_paths(name, seed):
    keys = MOVING | {"frames": 3, "emulator.seed": seed, "waveform.bias_db": 13}
    tracked, plain = (
        testbed.run(testbed.load_bench(name, keys | {"receiver.refine": on}))
        for on in (True, False)
    )
    assert_clean(tracked, 3)
    assert plain.frames_found == 3
    assert tracked.snr_db > max(plain.snr_db + 10, 26)
    assert (tracked.frames_tracked, plain.frames_tracked, tracked.warnings) == (3, 0, ())
    assert tracked.clock_ppm == pytest.approx(25, abs=2)


def test_movement_too_slow_for_the_preambles_to_show_is_tracked():
    keys = {"frames": 2, "frame": {"n_leds": 1, "n_photodiodes": 1, "modulation": "16qam"}}
    keys |= {"emulator.channel": "moving", "emulator.max_cycles": 0.06, "waveform.bias_db": 13}
    result = testbed.run(testbed.load_bench("sim", keys))
    assert (result.frames_tracked, result.snr_db > 27) == (2, True)


@pytest.mark.parametrize("seed", [3, 4])
@pytest.mark.sampled(every=2)
def test_clipping_is_cancelled_in_a_tracked_frame(seed):
    keys = {"frames": 2, "frame.modulation": "16qam", "emulator.seed": seed}
    result = testbed.run(testbed.load_bench("sim", MOVING | keys))
    assert result.frames_tracked == 2
    assert result.snr_db > 22  # The clip alone leaves 17 dB.


@pytest.mark.parametrize("max_cycles", [0.25, 3, 64])
def test_the_shapes_hold_any_slower_path(max_cycles):
    times = np.linspace(0, 1, 2000)
    shapes = slow_shapes(times, max_cycles)
    paths = np.exp(2j * np.pi * np.outer(np.linspace(0, 0.7 * max_cycles, 9), times))
    assert np.mean(np.abs(paths - paths @ shapes.T @ shapes / len(times)) ** 2) < 1e-3


def test_a_hand_before_one_led_hides_no_dropout():
    bench = testbed.load_bench("audio", TWO_LEDS | {"frames": 6, "receiver.refine": False})
    light = played(bench)
    light[0] *= 1 + 0.4 * np.sin(9.4 * np.arange(light.shape[1]) / RATE_HZ)
    samples = with_noise(np.array([[1, 0.4], [0.4, 1]]) @ light)
    for n_lost in (2, 3, 4):
        result = received(
            bench, np.delete(samples, sample_of_frame(bench, 3.5) + np.arange(n_lost), 1)
        )
        assert (result.frames_found, result.dropouts) == (5, 1)


def test_a_dead_link_costs_the_other_nothing():
    bench = testbed.load_bench("audio", TWO_LEDS | {"frames": 1})
    samples = with_noise(played(bench) * [[1], [0]])
    plain = received(testbed.load_bench(bench, {"receiver.refine": False}), samples)
    assert received(bench, samples).snr_db_per_led[0] > plain.snr_db_per_led[0] - 0.5


@pytest.mark.parametrize("seed", [3, 5])
def test_ofdm_is_tracked_through_its_fades(seed):
    keys = MOVING | {"frames": 3, "frame.scheme": "ofdm", "emulator.seed": seed}
    assert testbed.run(testbed.load_bench("audio", keys)).snr_db > 17


def test_a_gain_alone_cannot_follow_them():
    keys = MOVING | {"frames": 2, "receiver.track_paths": False}
    assert testbed.run(testbed.load_bench("audio", keys)).snr_db < 10


def test_the_doppler_grid_follows_the_papers_channel():
    keys = LINEAR | {"frames": 6, "frame.n_leds": 1, "frame.n_photodiodes": 1, "sim.snr_db": 45}
    keys |= {"emulator": {"channel": "paper", "max_cycles": 7}, "receiver.max_iterations": 8}
    still, grid = (
        testbed.run(testbed.load_bench("sim", keys | {"receiver.doppler_span": span})).snr_db
        for span in (1, 15)
    )
    assert grid > max(still + 6, 38)


def test_more_paths_than_a_block_holds_are_refused():
    with pytest.raises(testbed.InputError, match="outlasts a block"):
        testbed.load_bench("sim", MOVING | {"frame.n_delay": 32, "emulator.n_paths": 33})


def test_deep_noise_is_not_taken_for_a_moving_gain_or_path():
    assert faults_of(46)[0] == []  # BPSK on OFDM at 2 dB.
