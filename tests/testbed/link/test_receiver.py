"""The receiver that users get: it mends each impairment, and harms no path that lacks it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import testbed
from calibration.dsp.resampling import BandLimited
from testbed.bench.assemble import build_receiver
from testbed.link.decode import Decoding
from testbed.phy.estimation.dd_pbl import dd_pbl
from testbed.phy.receiver import stream
from tests.links import LINEAR, RATE_HZ, assert_clean, played, received, sample_of_frame, with_noise
from tests.virtual_benches import ONE_LINK

AUDIO = testbed.load_bench("audio", {"frames": 4, "waveform.lead_in_s": 0.05, "waveform.tail_s": 0})
NOISE_ALONE_DB = 48.6  # 0.22 RMS against 1e-3, of which two thirds are in the band.
PLAIN = {"receiver.refine": False}
LONG_BLOCKS = {"frames": 1, "frame": {"n_delay": 512, "n_doppler": 32, "modulation": "256qam"}}


def time_s(sent):
    return np.arange(sent.shape[1]) / RATE_HZ


def curved(sent):
    """A cubic between the samples too, and then a roll-off, as in an LED."""
    fine = signal.resample(sent, 4 * sent.shape[1], axis=1)
    light = signal.lfilter(*signal.butter(1, 0.3), fine - 0.1 * fine**2 - 0.1 * fine**3)
    return signal.resample(light, sent.shape[1], axis=1)


def coupled(corner_hz):
    high_pass = signal.butter(1, corner_hz, "high", fs=RATE_HZ)
    return lambda sent: signal.lfilter(*high_pass, signal.lfilter(*high_pass, sent))


def toned(rms, hz):
    return lambda sent: sent + rms * 2**0.5 * np.sin(2 * np.pi * hz * time_s(sent))


def dimmed(rms, hz):
    """A lamp that is on for 30% of each period."""
    orders = np.arange(1, 20e3 // hz)[:, None]

    def add(sent):
        turns = 2 * np.pi * hz * orders * time_s(sent)
        lamp = np.sum(np.sin(0.3 * np.pi * orders) / orders * np.cos(turns), axis=0)
        return sent + rms * lamp / lamp.std()

    return add


def shaded(sent):
    """A hand takes the bias with it, and the recorder's coupling comes after that."""
    swing = 0.3 * np.sin(2 * np.pi * 8 * time_s(sent))
    return coupled(15)(sent + (1 + sent) * swing)


def swaying(sent):
    sway = signal.lfilter(*signal.butter(2, 60, fs=RATE_HZ), with_noise(0 * sent, rms=1.2, seed=1))
    return sent + sway


def snr_db(bench, samples, **receiver):
    return received(testbed.load_bench(bench, {"receiver": receiver}), samples).snr_db


# The bench, the fault, and the least SNR. Without any one part of the receiver, one fails.
IMPAIRMENTS = {
    "none": ({"frames": 20}, lambda sent: sent, 48),
    "clipping": ({"waveform.bias_db": 7}, lambda sent: sent / 2, 47),
    "an LED's curve": ({}, curved, 47),
    "AC coupling": (PLAIN | {"frames": 2}, coupled(10), 47),
    "strong AC coupling": (PLAIN | {"frames": 24}, lambda sent: coupled(120)(sent) / 3, 26),
    "wander": ({}, swaying, 35.3),
    "a swinging gain": ({}, lambda sent: sent * (1 + 0.3 * np.sin(44 * time_s(sent))), 47),
    "a fast one": ({}, lambda sent: sent * (1 + 0.01 * np.sin(3300 * time_s(sent))), 47),
    "a hand": ({}, shaded, 44.5),
    "a hand over long blocks": (LONG_BLOCKS, shaded, 46),
    "a tone 19 dB above the signal": ({}, lambda sent: toned(2, 7311)(sent) / 4, 36),
    "a faint tone": ({}, toned(0.004, 7311), 48),
    "a tone on OFDM's subcarrier": ({"frame.scheme": "ofdm"}, toned(0.014, 7743.4), 48),
    "faint flicker": (PLAIN | {"frames": 8}, toned(0.007, 119.9), 48),
    "a dimmed lamp": ({"frames": 8}, dimmed(0.05, 313), 47),
    "a hundred harmonics": ({}, dimmed(0.22, 200), 38),
    "a lamp dimmed at a high rate": (PLAIN | {"frames": 8}, dimmed(0.22, 1911), 46),
}


@pytest.mark.parametrize("name", IMPAIRMENTS)
def test_each_impairment_is_mended(name):
    keys, fault, least_db = IMPAIRMENTS[name]
    bench = testbed.load_bench(AUDIO, keys)
    result = received(bench, with_noise(fault(played(bench))))
    assert_clean(result, bench.frames)
    assert (result.frames_tracked, result.warnings) == (0, ())
    assert least_db < result.snr_db < NOISE_ALONE_DB + 1.5  # More would be noise taken for a fault.


@pytest.mark.parametrize("hz", [61.3, 977, 6000, 15625, 16000, 18500])
@pytest.mark.sampled(every=3)
def test_a_line_is_named_at_its_true_frequency(hz):
    result = received(AUDIO, with_noise(toned(0.11, hz)(played(AUDIO))))
    assert result.lines_hz == pytest.approx([hz], abs=0.2)
    assert result.lines_db[0] == pytest.approx(-6, abs=0.5) or hz > 12e3  # The filter's edge.
    assert result.snr_db > 40


@pytest.mark.parametrize(("source", "hz"), [(dimmed, 500), (dimmed, 250), (toned, 20)])
def test_a_source_that_shares_a_harmonic_with_the_flicker_is_named_beside_it(source, hz):
    result = received(AUDIO, with_noise(toned(0.03, 100)(source(0.1, hz)(played(AUDIO)))))
    assert result.lines_hz == pytest.approx([hz, 100], abs=0.2)


def test_a_line_above_half_the_chip_rate_is_not_named_by_its_alias():
    assert received(AUDIO, with_noise(toned(0.2, 17e3)(played(AUDIO)))).lines_hz[0] > 16e3


def stepped(bench, places, ppm):
    """The clock's rate goes up and back by turns, at these frames."""
    sent = played(bench)
    steps = np.arange(sent.shape[1] - 100.0)
    late = sum(
        (-1) ** k * np.maximum(steps - sample_of_frame(bench, p), 0) for k, p in enumerate(places)
    )
    exact = BandLimited.from_samples(sent, bandwidth=0.5, padding=100)
    return with_noise(exact.at(steps - ppm * 1e-6 * late))


@settings(max_examples=5)
@given(st.floats(1.2, 6.8), st.floats(10, 200), st.sampled_from([-1, 1]))
def test_a_clock_step_is_followed(place, ppm, sign):
    bench = testbed.load_bench(AUDIO, {"frames": 8, "frame.modulation": "64qam"})
    result = received(bench, stepped(bench, [place], sign * ppm))
    assert_clean(result, 8)
    assert (result.clock_steps, result.warnings) == (1, ())
    assert result.snr_db > NOISE_ALONE_DB - 3


@pytest.mark.parametrize("place", [0.4, 7.6])
def test_a_step_in_the_first_or_last_frame_costs_it_and_is_no_dropout(place):
    bench = testbed.load_bench(AUDIO, PLAIN | {"frames": 8})
    result = received(bench, stepped(bench, [place], 200))
    assert (result.frames_lost, result.clock_steps, result.warnings) == (1, 1, ())


def test_samples_may_come_in_any_parts_and_a_step_may_lie_between_two_pieces(monkeypatch):
    monkeypatch.setattr(stream, "_PIECE_CHIPS", 13 * AUDIO.frame.frame_chips)
    bench = testbed.load_bench(AUDIO, {"frames": 17})
    samples = stepped(bench, [11.5], 200)
    whole = list(
        Decoding(
            testbed.Capture(samples=samples, sample_rate_hz=RATE_HZ), build_receiver(bench)
        ).frames()
    )
    parts, frames = stream.Stream(build_receiver(bench), RATE_HZ, 1), []
    for part in np.split(samples.astype(np.float32), [1, 5000, 5000, 99_999], axis=1):
        frames += parts.push(part)
        part[:] = 0  # As a recorder that fills one buffer again and again would.
    assert 8 < len(frames) < 17
    frames += parts.close()
    assert [frame.header.number for frame in frames] == list(range(17))
    assert [frame.payload for frame in frames] == [frame.payload for frame in whole]
    assert (parts.observed.clock_steps, parts.observed.dropouts) == (1, 0)


@pytest.mark.parametrize("place", [1.01, 1.03, 3.02])
@pytest.mark.parametrize("n_lost", [1, 3])
def test_samples_lost_in_a_preamble_are_no_clock_step(place, n_lost):
    bench = testbed.load_bench(AUDIO, PLAIN | {"frames": 4 + (place < 2)})
    lost = sample_of_frame(bench, place) + np.arange(n_lost)
    result = received(bench, np.delete(with_noise(played(bench)), lost, axis=1))
    assert (result.dropouts, result.clock_steps) == (1, 0)
    assert result.snr_db > 40


def test_expectation_propagation_nears_the_matched_filter_bound():
    sent = played(AUDIO)
    samples = with_noise(sent + 0.8 * np.roll(sent, 3), rms=0.01)  # An echo two chips late.
    bound_db = NOISE_ALONE_DB - 20 + 10 * np.log10(1 + 0.8**2)
    assert snr_db(AUDIO, samples) == pytest.approx(bound_db, abs=1)
    assert snr_db(AUDIO, samples, detector="lmmse") < bound_db - 5


def test_clipped_64qam_has_a_twentieth_of_the_plain_receivers_errors():
    keys = {"frames": 3, "frame.modulation": "64qam", "sim.snr_db": 30, "waveform.bias_db": 7}
    refined, plain = (
        testbed.run(testbed.load_bench("sim", keys | {"receiver.refine": on}))
        for on in (True, False)
    )
    assert plain.bit_errors > 200
    assert refined.bit_errors < plain.bit_errors / 20
    assert refined.input_snr_db == pytest.approx(plain.input_snr_db, abs=0.01)


@pytest.mark.parametrize(
    "keys",
    [
        {"sim.snr_db": 5},
        {"sim.snr_db": 22, "frame.modulation": "256qam"},
        {"sim.snr_db": 20, "frame.modulation": "16qam", "sim.crosstalk": 0.9},
        {"sim.snr_db": 20, "frame.modulation": "16qam", "sim.led_bandwidth_hz": 1e6},
    ],
    ids=str,
)
@pytest.mark.sampled(every=2)
def test_no_stage_harms_a_path_that_does_not_need_it(keys):
    bench = testbed.load_bench("sim", LINEAR | {"frames": 2, "sim.coupling_hz": 0} | keys)
    worth_db = testbed.run(bench, stages=True).stage_worth_db
    assert min(worth_db.values()) > -0.3


def test_the_command_shows_each_stages_worth(cli):
    words = ("run", "--frames", 1, "--set", "receiver.track_gain=false")
    full = cli(*words, "--stages", "--json").json
    plain = cli(*words, "--set", "receiver.refine=false", "--json").json
    assert full["stage_worth_db"]["refine"] == pytest.approx(full["snr_db"] - plain["snr_db"])
    assert full["stage_worth_db"]["cancel_clipping"] > 6
    switches = {key for key, value in AUDIO.receiver if value is True}
    assert set(full["stage_worth_db"]) == switches - {"track_gain"} | {"detector"}
    assert plain["stage_worth_db"] is None


@pytest.mark.parametrize("rms", [3e-3, 0.03])
def test_the_variances_are_the_symbols_true_errors(rms):
    samples = with_noise(curved(played(AUDIO)), rms)
    capture = testbed.Capture(samples=samples, sample_rate_hz=RATE_HZ)
    frames = Decoding(capture, build_receiver(AUDIO)).frames()
    claimed_db = -10 * np.log10(np.mean([f.detection.symbols.variances for f in frames]))
    assert claimed_db == pytest.approx(received(AUDIO, samples).snr_db, abs=0.4)


def errors_of(keys, **receiver):
    return testbed.run(testbed.load_bench("sim", keys | {"receiver": receiver})).bit_errors


def test_ep_does_not_swing_on_a_steep_channel():
    keys = ONE_LINK | {"frames": 6, "frame.modulation": "16qam", "frame.chip_rate_hz": 48e6}
    keys |= {"waveform.bias_db": 10, "sim.led_bandwidth_hz": 3e6, "sim.echo_share": 0}
    keys |= {"sim.coupling_hz": 0, "sim.noise_v_per_rthz": 3.6e-7}
    assert errors_of(keys) < errors_of(keys, detector="lmmse")


def test_ep_does_not_lock_onto_what_clipping_spoilt():
    keys = {"frames": 2, "frame.scheme": "ofdm", "frame.modulation": "512qam", "sim.snr_db": 60}
    keys |= {"waveform.bias_db": 10, "sim.crosstalk": 0.82}
    assert errors_of(keys) <= errors_of(keys, detector="lmmse") + 10


@pytest.mark.parametrize("seed", range(4))
def test_the_couplings_cut_leaves_ofdms_lowest_subcarrier(seed):
    keys = ONE_LINK | {"frame.scheme": "ofdm", "frame.modulation": "256qam", "waveform.bias_db": 13}
    result = testbed.run(testbed.load_bench("sim", keys | {"sim.snr_db": 28}), frames=4, seed=seed)
    assert result.snr_db == pytest.approx(28, abs=0.3)


def test_the_best_round_is_kept_where_ep_misjudges_coloured_noise():
    keys = ONE_LINK | {"frames": 2, "frame.modulation": "128qam", "sim.led_bandwidth_hz": 1.7e6}
    ours, theirs = (
        testbed.run(testbed.load_bench("sim", keys | {"sim.snr_db": 58, "receiver.detector": name}))
        for name in ("ep", "lmmse")
    )
    assert ours.snr_db > theirs.snr_db - 0.3


def test_the_channel_is_estimated_again_once_the_clipping_is_gone():
    calls = []

    def noted(observation):
        calls.append(observation.noise_variance.max())
        return testbed.Estimate(gains=dd_pbl(observation).gains)

    assert testbed.run(frames=1, estimator=noted).snr_db > 30
    assert calls[-1] < calls[0] / 3


def test_a_frame_with_few_pilots_is_given_no_false_gain():
    keys = {"scheme": "ofdm", "modulation": "16qam", "n_delay": 16, "n_doppler": 512}
    keys = ONE_LINK | {"frames": 3, "seed": 77, "frame": keys | {"prefix_chips": 8}}
    result = testbed.run(testbed.load_bench("sim", keys))
    assert (result.snr_db > 34, result.frames_tracked) == (True, 0)


def test_a_code_does_no_worse_behind_ep_under_strong_crosstalk():
    keys = {"frames": 4, "sim.crosstalk": 0.8, "sim.snr_db": 12, "frame.code": "5/6"}
    ours, theirs = (
        testbed.run(testbed.load_bench("sim", keys | {"receiver.detector": name}))
        for name in ("ep", "lmmse")
    )
    assert (ours.bit_errors, ours.ngmi > theirs.ngmi) == (0, True)


def test_an_estimate_from_wrong_decisions_does_not_make_the_soft_bits_too_sure():
    keys = {"frames": 1, "seed": 107, "frame.modulation": "512qam", "waveform.bias_db": 10}
    keys |= {"sim.led_bandwidth_hz": 2.6e6, "sim.crosstalk": 0.48, "sim.snr_db": 29.3}
    ours, plain = (testbed.run(testbed.load_bench("sim", keys | more)) for more in ({}, PLAIN))
    assert ours.ngmi > plain.ngmi - 0.01
