"""What real recorders do to a transmission, one thing at a time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import testbed
from testbed.phy import transmitter
from testbed.phy.header import Header
from testbed.phy.receiver import stream
from tests.links import RATE_HZ, assert_clean, played, received, sample_of_frame, with_noise

FRAMES = 8
BENCH = testbed.load_bench("audio", {"frames": FRAMES})


@pytest.fixture(scope="module")
def sent():
    return played(BENCH)


@pytest.fixture(scope="module")
def recording(sent):
    return with_noise(0.5 * sent)


def lamp(n_samples, frequency_hz):
    t = np.arange(n_samples) / RATE_HZ
    return sum(0.1 / k**2 * np.sin(2 * np.pi * k * frequency_hz * t + k) for k in (1, 2, 3))


def coupled(samples, *corners_hz):
    for corner_hz in corners_hz:
        samples = signal.lfilter(*signal.butter(1, corner_hz, "high", fs=RATE_HZ), samples)
    return samples


HARMLESS = {
    "inverted": lambda x: -x,
    "faint": lambda x: x * 1e-12,
    "in millivolts, DC coupled": lambda x: 1000 * x + 2500,
    "start muted": lambda x: x * (np.arange(x.shape[1]) > 0.2 * RATE_HZ),
    "end cut": lambda x: x[:, : -RATE_HZ // 10],
    "opens with zeros": lambda x: np.hstack([np.zeros((1, 7 * RATE_HZ)), x]),
    "both channels": lambda x: np.vstack([x, x]),
    "channels in antiphase": lambda x: np.vstack([x, -x]),
    "right channel only": lambda x: np.vstack([0 * x, x]),
    "left channel louder, but noise": lambda x: np.vstack([with_noise(0 * x, 0.5, 1), x]),
    "left channel only leaks": lambda x: np.vstack([with_noise(0.05 * x, 1e-3, 1), x]),
    "played twice": lambda x: np.hstack([x, x]),
    "100 Hz flicker": lambda x: x + lamp(x.shape[1], 99.93),
    "120 Hz flicker": lambda x: x + lamp(x.shape[1], 120.05),
    "three couplings": lambda x: coupled(x, 20, 10, 3),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_it_costs_next_to_nothing(recording, change):
    result = received(BENCH, HARMLESS[change](recording))
    assert_clean(result, FRAMES)
    assert result.snr_db > 40.5  # The noise alone leaves 42.7.


@pytest.mark.parametrize(
    ("key", "change"), [("remove_flicker", "100 Hz flicker"), ("undo_highpass", "three couplings")]
)
def test_a_stage_can_be_switched_off(recording, key, change):
    bench = testbed.load_bench(BENCH, {f"receiver.{key}": False, "receiver.refine": False})
    assert received(bench, HARMLESS[change](recording)).snr_db < 30


def test_hum_hidden_under_the_signal_is_removed(recording):
    humming = recording + 0.05 * lamp(recording.shape[1], 50.02)
    assert received(BENCH, humming).snr_db > 39  # The hum itself is 30 dB down.


@pytest.mark.parametrize("rate_hz", [44_100, 96_000, 192_000])
def test_a_recorder_at_another_rate(sent, rate_hz):
    samples = signal.resample(sent, sent.shape[1] * rate_hz // RATE_HZ, axis=1)
    result = received(BENCH, with_noise(samples), rate_hz)
    assert_clean(result, FRAMES)
    assert result.snr_db > 45


@settings(max_examples=8)
@given(st.floats(-1000, 1000), st.integers(0, 9000))
def test_any_clock_and_latency(clock_ppm, latency):
    samples = np.pad(played(BENCH, RATE_HZ * (1 + clock_ppm * 1e-6)), ((0, 0), (latency, 0)))
    result = received(BENCH, with_noise(samples))
    assert_clean(result, FRAMES)
    assert result.clock_ppm == pytest.approx(clock_ppm, abs=0.2)
    assert result.snr_db > 48


def test_two_leds_of_equal_strength_skewed_by_chips():
    bench = testbed.load_bench(BENCH, {"frame.n_leds": 2, "frame.n_photodiodes": 2})
    first, second = played(bench)
    second = np.roll(second, 5)
    result = received(bench, with_noise(np.array([first + second, first - second]) / 3))
    assert_clean(result, FRAMES)
    assert result.snr_db > 35


@settings(max_examples=20)
@given(
    st.floats(0.2, FRAMES - 0.6),
    st.sampled_from([1, 3, 64, 480, 1024, 4096]),
    st.sampled_from(["lost", "zeros added", "repeated"]),
)
def test_a_dropout_costs_two_frames_at_most_and_is_reported(recording, place, length, kind):
    at = sample_of_frame(BENCH, place)
    rest = {
        "lost": [recording[:, at + length :]],
        "zeros added": [np.zeros((1, length)), recording[:, at:]],
        "repeated": [recording[:, at - length :]],
    }[kind]
    result = received(BENCH, np.hstack([recording[:, :at], *rest]))
    assert result.frames_lost <= 2
    assert result.dropouts == 1
    assert result.bit_errors == 0
    assert abs(result.clock_ppm) < 1
    assert "Samples were lost" in result.warnings[-1]


@pytest.mark.parametrize(("place", "lost"), [(3.5, 1), (3.015, 2)])
def test_samples_overwritten_with_zeros_are_one_dropout(recording, place, lost):
    spoilt, at = recording.copy(), sample_of_frame(BENCH, place)
    spoilt[:, at : at + 128] = 0
    result = received(BENCH, np.vstack([with_noise(0 * spoilt, 1e-4), spoilt]))
    assert (result.frames_lost, result.dropouts, result.bit_errors) == (lost, 1, 0)


def test_a_slip_inside_a_sync_field_is_one_dropout(recording):
    result = received(BENCH, np.delete(recording, sample_of_frame(BENCH, 3) + 190, axis=1))
    assert (result.frames_lost, result.dropouts, result.bit_errors) == (2, 1, 0)


def test_a_stall_longer_than_a_piece_is_a_dropout(recording):
    before, after = np.split(recording, [sample_of_frame(BENCH, 3.5)], axis=1)
    result = received(BENCH, np.hstack([before, np.zeros((1, 500_000)), after]))
    assert (result.frames_lost, result.dropouts, result.bit_errors) == (1, 1, 0)


def test_a_drop_of_exactly_one_frame_does_not_splice_two(recording):
    start, stop = sample_of_frame(BENCH, 2.5), sample_of_frame(BENCH, 3.5)
    result = received(BENCH, np.delete(recording, np.s_[start:stop], axis=1))
    assert (result.frames_lost, result.dropouts, result.bit_errors) == (2, 1, 0)


def test_the_devices_own_dropouts_count_if_anything_was_harmed(recording):
    repeated, at = recording.copy(), sample_of_frame(BENCH, 3.5)
    repeated[:, at : at + 1024] = repeated[:, at - 1024 : at]
    assert received(BENCH, repeated, dropouts=(at,)).dropouts == 1
    assert received(BENCH, recording, dropouts=(5,)).dropouts == 0
    assert received(BENCH, recording[:, sample_of_frame(BENCH, 0.5) :], dropouts=(5,)).dropouts == 1


def test_a_late_start_and_an_early_end_are_lost_frames(recording):
    result = received(
        BENCH, recording[:, sample_of_frame(BENCH, 1.5) : sample_of_frame(BENCH, 6.5)]
    )
    assert (result.frames_sent, result.frames_found, result.frames_lost) == (FRAMES, 4, 4)
    with pytest.raises(testbed.LinkError, match="4 of 8 frames were lost"):
        result.check(max_lost_frames=np.nan)
    assert (result.bit_errors, result.dropouts) == (0, 0)


def test_a_blocked_beam_loses_frames_and_adds_no_errors(sent):
    shadowed = sent.copy()
    shadowed[:, sample_of_frame(BENCH, 2.5) : sample_of_frame(BENCH, 4.5)] = 0
    result = received(BENCH, with_noise(shadowed))
    assert (result.frames_lost, result.bit_errors, result.dropouts) == (3, 0, 0)


def test_unreadable_headers_take_their_numbers_from_the_frame_period(sent):
    spoilt = sent.copy()
    for number in (0, 3, 4, FRAMES):
        at = sample_of_frame(BENCH, number) + 420
        spoilt[:, at : at + 440] = with_noise(np.zeros(440), 0.2, number)
    assert_clean(received(BENCH, with_noise(spoilt)), FRAMES)


def test_a_loop_may_be_entered_anywhere(recording):
    entered = np.roll(recording, -sample_of_frame(BENCH, 3.5), axis=1)
    result = received(BENCH, entered)
    assert (result.frames_lost, result.bit_errors, result.dropouts) == (1, 0, 0)


@pytest.mark.parametrize("place", [3.3, 4.02, 4.5, 7.9, 8.5, 12.1])
@pytest.mark.sampled(every=2)
def test_no_frame_or_dropout_is_missed_or_doubled_between_pieces(monkeypatch, place):
    bench = testbed.load_bench(BENCH, {"frames": 15})
    at = sample_of_frame(bench, place)
    samples = np.delete(with_noise(played(bench)), np.s_[at : at + 100], axis=1)
    whole = received(bench, samples)
    monkeypatch.setattr(stream, "_PIECE_CHIPS", 1)
    pieces = received(bench, samples)
    # A preamble that lost samples may cost the frame before it too.
    assert pieces.frames_found == pytest.approx(whole.frames_found, abs=int(place % 1 < 0.05))
    assert (pieces.frames_found > 12, pieces.dropouts) == (True, 1)
    assert (pieces.bit_errors, pieces.warnings) == (0, whole.warnings)


def test_several_captures_fill_one_anothers_gaps(recording):
    parts = recording[:, : sample_of_frame(BENCH, 5.5)], recording[:, sample_of_frame(BENCH, 3.5) :]
    captures = [testbed.Capture(samples=part, sample_rate_hz=RATE_HZ) for part in parts]
    assert_clean(testbed.receive(BENCH, *captures), FRAMES)


NOTHING = {
    "zeros": (lambda x: 0 * x, "microphone permission"),
    "noise": (lambda x: with_noise(np.zeros((1, 30 * RATE_HZ)), 0.1), "no readable preamble"),
    "lamp": (lambda x: with_noise(0 * x + lamp(x.shape[1], 100)), "no readable preamble"),
    "constant": (lambda x: 0 * x + 0.3, "no readable preamble"),
    "backwards": (lambda x: x[:, ::-1], "no readable preamble"),
    "one sample": (lambda x: x[:, 900:901], "Record for longer"),
    "no sample": (lambda x: x[:, :0], "Record for longer"),
    "pinned": (lambda x: np.clip(with_noise(0 * x, 9), -1, 1), "overloaded"),
    "one sync field": (lambda x: x[:, : sample_of_frame(BENCH, 0.9)], "no two of them"),
}


@pytest.mark.parametrize("case", NOTHING)
def test_no_frame_comes_with_its_cause(recording, case):
    change, cause = NOTHING[case]
    result = received(BENCH, change(recording), rails=(-1, 1))
    assert (result.frames_found, result.bits, result.ber, result.snr_db) == (0, 0, None, None)
    with pytest.raises(testbed.LinkError, match=cause):
        result.check()


@pytest.mark.parametrize("level", [1, 0.3])
def test_overload_is_named_at_the_rails_and_below_them(recording, level):
    result = received(BENCH, level * np.clip(5 * recording, -1, 1), rails=(-1, 1))
    assert "overloaded" in result.warnings[0]


def test_overload_is_named_behind_a_resampler_and_a_dc_blocker(recording):
    hidden = signal.resample_poly(coupled(0.4 * np.clip(7 * recording, -1, 1), 10), 2, 1, axis=1)
    assert "overloaded" in received(BENCH, hidden, 96_000, rails=(-1, 1)).warnings[0]


@pytest.mark.parametrize("wiring", [[[1, 1], [1, 1]], [[1, 0], [0.3, 0]], [[1, 0.3], [0, 0]]])
def test_leds_that_cannot_be_told_apart_are_named(wiring):
    bench = testbed.load_bench(BENCH, {"frames": 2, "frame.n_leds": 2, "frame.n_photodiodes": 2})
    result = received(bench, with_noise(0.4 * np.array(wiring) @ played(bench)))
    assert "different mixtures" in result.warnings[0]


def test_neither_the_transmitters_clipping_nor_a_faint_signal_is_overload(recording):
    bench = testbed.load_bench(BENCH, {"waveform.bias_db": 7})
    assert received(bench, played(bench), rails=(-1, 1)).warnings == ()
    (warning,) = received(BENCH, np.round(recording * 30) / 2**15, rails=(-1, 1)).warnings
    assert "converter's codes" in warning


def test_another_seed_gives_half_the_bits_wrong(recording):
    result = received(testbed.load_bench(BENCH, {"seed": 1}), recording)
    assert result.ber == pytest.approx(0.5, abs=0.01)
    assert result.snr_db < 0
    assert "--seed" in result.warnings[0]


@pytest.mark.parametrize(
    "change", [{"frame.modulation": "qpsk"}, {"frame.n_delay": 64}, {"frame.n_pilots": 3}]
)
def test_other_frame_settings_are_named_and_not_misread(recording, change):
    result = received(testbed.load_bench(BENCH, change), recording)
    assert result.frames_found == 0
    assert "other [frame] settings" in result.warnings[0]


@pytest.mark.parametrize("newer", [{"version": 2}, {"kind": 7}])
def test_frames_of_a_newer_version_are_named(monkeypatch, newer):
    monkeypatch.setattr(transmitter, "Header", lambda **fields: Header(**fields | newer))
    assert "newer vlc-testbed" in received(BENCH, played(BENCH)).warnings[0]


def test_unusable_captures_are_refused(recording):
    for unusable in (recording, ["a.wav", "b.wav"]):
        with pytest.raises(testbed.InputError, match="all as Capture objects"):
            testbed.receive(BENCH, unusable)
    with pytest.raises(testbed.InputError, match="'fast' cannot be used"):
        testbed.receive(BENCH, "a.wav", rate_hz="fast")
    spoilt = recording.copy()
    spoilt[0, 77] = np.nan
    with pytest.raises(testbed.InputError, match="Sample 77 of channel 1 is nan"):
        received(BENCH, spoilt)
    with pytest.raises(testbed.InputError, match="Transpose"):
        received(BENCH, recording.T)
    with pytest.raises(testbed.InputError, match="at least 40 kSa/s"):
        received(BENCH, recording, 22_050)
    with pytest.raises(testbed.InputError, match="n_photodiodes is 2"):
        received(testbed.load_bench(BENCH, {"frame.n_photodiodes": 2}), recording)
