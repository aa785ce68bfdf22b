"""Reference frames, added noise, and the emulator's stored truth."""

import json
import re
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.bench.assemble import request_for
from testbed.bench.load import parse_assignment
from testbed.link.acquire import burst_numbers
from testbed.link.added_noise import AddedNoise
from testbed.phy.emulator import emulator_for
from testbed.phy.estimation.dd_dbl import dd_dbl
from testbed.phy.framing import frames_with_references, is_reference, scored_of
from testbed.phy.receiver import stream
from testbed.phy.transmitter import burst_chips
from tests.links import LINEAR, RATE_HZ, assert_clean, played, python_via, received, with_noise
from tests.true_nmse import scored_and_true

SMALL = {
    "reference": True,
    "frames": 4,
    "frame": {"n_leds": 1, "n_photodiodes": 1, "n_delay": 32, "n_doppler": 32, "prefix_chips": 8},
    "receiver.refine": False,
    "receiver.remove_flicker": False,
    "receiver.max_iterations": 10,
}
NOISE = "receiver.added_noise_snr_db"
AUDIO = testbed.load_bench("audio", SMALL | {"frame.modulation": "qpsk", "waveform.tail_s": 0})


def small(name="sim", **changes):
    return testbed.load_bench(testbed.load_bench(name, SMALL), changes)


@given(st.integers(1, 300), st.integers(3, 40), st.booleans())
def test_every_scored_frame_is_sent_once_between_references(n_scored, longest, growing):
    bench, total = small(frames=n_scored), frames_with_references(n_scored)
    plan = testbed.Plan(
        request=request_for(bench),
        sample_rate_hz=2 * bench.frame.chip_rate_hz,
        max_samples=2 * burst_chips(bench.frame, bench.waveform, longest),
    )
    bursts = list(burst_numbers(bench, plan, growing=growing))
    scored = [n for burst in bursts for n in burst if not is_reference(n, total)]
    assert len(scored) == len(set(scored)) == n_scored == scored_of(total)
    assert {n for burst in bursts for n in burst} == set(range(total))
    assert all(2 <= len(burst) <= longest for burst in bursts)
    assert all(is_reference(burst[end], total) for burst in bursts for end in (0, -1))
    assert all(first.start < second.start for first, second in pairwise(bursts))


@pytest.mark.parametrize(
    "changes",
    [
        {"sim.snr_db": 5, "frame.n_leds": 2, "frame.n_photodiodes": 2},
        {"sim.snr_db": 30, "receiver.estimator": "lmmse", "sim.echo_seed": 3, "frames": 1},
        {"sim.snr_db": 40, NOISE: 5},
        {"sim.snr_db": 30, "receiver.n_taps": 2},
        {"sim.snr_db": 15, "frame.scheme": "ofdm", "receiver.estimator": "dd-pbl"},
        {"sim.snr_db": 15, "frame.tx_window": "hamming", "receiver.estimator": "dd-pbl"},
        {"sim.snr_db": 15, "emulator.channel": "moving", "emulator.max_cycles": 0},
        {"sim.snr_db": 10, "emulator.channel": "paper", "emulator.max_cycles": 1},
    ],
    ids=str,
)
def test_the_nmse_is_within_1_db_of_the_true_one(changes):
    result, true_db = scored_and_true(small(**LINEAR, **changes))
    assert result.nmse_db > result.nmse_floor_db + 6
    assert result.nmse_db == pytest.approx(true_db, abs=1)


def test_what_moves_between_the_blocks_is_the_estimators_error():
    keys = {"sim.snr_db": 30, "emulator.channel": "moving", "emulator.max_cycles": 0.1}
    result, true_db = scored_and_true(small(**LINEAR, **keys), n_twins=3, by_block=True)
    assert result.emulated
    assert result.nmse_db == pytest.approx(true_db, abs=1)
    assert true_db > -30


def test_a_doppler_grid_gets_credit_for_following_the_papers_channel():
    keys = LINEAR | {"sim.snr_db": 45, "emulator.channel": "paper", "emulator.max_cycles": 3}
    keys |= {"sim.coupling_hz": 0, "emulator.n_paths": 3}
    still, following = (
        testbed.run(small(**keys, **{"receiver.doppler_span": span})).nmse_db for span in (1, 7)
    )
    assert following < still - 6


def test_references_count_nowhere_and_never_reach_the_estimator():
    seen = []
    result = testbed.run(small(), estimator=lambda given: seen.append(given) or dd_dbl(given))
    plain = testbed.run(small(), reference=False)
    assert_clean(result, 4)
    assert len(seen) == 4
    assert (result.bits, result.net_bit_rate) == (plain.bits, plain.net_bit_rate)
    assert (plain.nmse_db, plain.nmse_floor_db, plain.emulated) == (None, None, False)


def test_an_estimate_that_is_scaled_or_late_is_not_forgiven():
    def scored(change):
        def estimator(given):
            return testbed.Estimate(gains=change(dd_dbl(given).gains))

        return testbed.run(small(**LINEAR, **{"sim.snr_db": 30}), estimator=estimator).nmse_db

    assert scored(lambda gains: 0.9 * gains) == pytest.approx(-20, abs=0.3)
    assert scored(lambda gains: np.roll(gains, 1, axis=2)) > 0


def test_refining_leaves_the_score_alone():
    plain, refined = (testbed.run(small(**{"receiver.refine": on})) for on in (False, True))
    assert refined.snr_db > plain.snr_db + 3
    assert refined.nmse_db == pytest.approx(plain.nmse_db, abs=0.1)


@pytest.mark.parametrize("delay_samples", [0, 3], ids=["gain", "echo"])
def test_drift_raises_the_floor_and_is_reported(delay_samples):
    samples = played(AUDIO)
    swell = 0.02 * np.sin(np.linspace(0, 5, samples.shape[1]))
    steady = received(AUDIO, with_noise(samples, 0.003))
    drifting = received(AUDIO, with_noise(samples + swell * np.roll(samples, delay_samples), 0.003))
    assert steady.nmse_floor_db < min(steady.nmse_db - 6, drifting.nmse_floor_db - 15)
    assert steady.warnings == ()
    assert "floor" in drifting.warnings[-1]


class ShortLoop(testbed.Backend):
    """Holds three small frames, and records them at any place in the loop, with another gain."""

    def plan(self, request):
        rate_hz = 4 * request.bandwidth_hz
        return testbed.Plan(request=request, sample_rate_hz=rate_hz, max_samples=17_000, loops=True)

    def play_and_record(self, plan, waveform, seed):
        rng, n_samples = np.random.default_rng(seed), waveform.samples.shape[1]
        turn = np.exp(-2j * np.pi * np.fft.rfftfreq(n_samples) * rng.uniform(0, n_samples))
        loop = np.fft.irfft(np.fft.rfft(waveform.samples) * turn, n_samples)
        samples = np.tile(loop + 0.4 * np.roll(loop, 4), 2) * rng.uniform(0.5, 1)
        return testbed.Capture(
            samples=with_noise(samples, 0.04, seed), sample_rate_hz=plan.sample_rate_hz
        )

    def off(self):
        """Nothing shines."""


def test_a_short_looping_memory_is_refused_or_pooled_across_captures():
    bench = small(**{"waveform.bias_db": 16, "frame.n_doppler": 64, "receiver.estimator": "lmmse"})
    with pytest.raises(testbed.InputError, match="two references") as refusal:
        testbed.run(bench, backend=ShortLoop())
    advice = parse_assignment(re.search(r"--set (\S+) would work", str(refusal.value))[1])
    result = testbed.run(testbed.load_bench(bench, dict([advice])), backend=ShortLoop())
    assert_clean(result, 4)
    # Least squares with 8 complex taps on 32 x 4 pilots, each with 0.25 of a chip's 0.45.
    expected_db = 10 * np.log10(8 / (32 * 4) * 0.45 / 0.25) - result.input_snr_db
    assert result.nmse_db == pytest.approx(expected_db, abs=2)
    assert result.nmse_floor_db < result.nmse_db - 15


def test_a_frame_too_small_for_a_reference_is_refused_before_the_folder_is_made(tmp_path):
    tiny = small(frame={"n_delay": 8, "n_doppler": 6, "n_pilots": 1, "prefix_chips": 2})
    for job in (partial(testbed.run, tiny), partial(testbed.sweep, tiny, vary={"seed": [1, 2]})):
        with pytest.raises(testbed.InputError, match="four symbol periods each"):
            job(out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_data_aided_learning_beats_the_pilots_on_an_outside_path(tools, tmp_path):
    via = python_via(tools / "light-path", "cable {tx} {rx} noise_dbfs=-30")
    bench = testbed.load_bench("audio", {"frame.modulation": "qpsk", "frames": 4})
    data = testbed.run(bench, via=via, reference=True, out=tmp_path)
    pilots = testbed.replay(tmp_path, {"receiver.estimator": "dd-pbl"}).points[0].result
    assert data.nmse_floor_db + 6 < data.nmse_db < pilots["nmse_db"] - 4
    assert data.input_snr_db == pytest.approx(pilots["input_snr_db"], abs=0.3)


def test_added_noise_is_white_seeded_and_the_same_in_any_pieces():
    samples = np.hstack([np.zeros((1, 30_000)), played(AUDIO)])
    capture, other = (
        testbed.Capture(samples=with_noise(samples, seed=n), sample_rate_hz=RATE_HZ) for n in (0, 1)
    )
    noise = AddedNoise(capture, AUDIO.frame, 10, seed=0)
    whole = noise.read(0, 140_000)
    assert np.array_equal(np.hstack([noise.read(0, 65_537), noise.read(65_537, 74_463)]), whole)
    assert whole.var() == pytest.approx(0.1 * AUDIO.waveform.rms**2 * 48 / 32, rel=0.03)
    others = [
        AddedNoise(c, AUDIO.frame, 10, s).read(0, 140_000) for c, s in ((capture, 1), (other, 0))
    ]
    shifted = [np.roll(whole, lag) for lag in (1, 65_536)]
    assert np.abs(np.corrcoef(np.vstack([whole, *others, *shifted]))[0, 1:]).max() < 0.015


def test_added_noise_sets_the_snr_in_pieces_too_and_hides_no_dropout(monkeypatch):
    monkeypatch.setattr(stream, "_PIECE_CHIPS", 1)
    samples = with_noise(played(AUDIO), 1e-4)
    samples[:, 36_000:36_500] = 0
    result = received(testbed.load_bench(AUDIO, {NOISE: 15}), samples)
    assert result.input_snr_db == pytest.approx(15, abs=0.5)
    assert result.dropouts == 1
    assert result.nmse_floor_db < result.nmse_db - 20


@pytest.mark.parametrize("channel", ["moving", "paper"])
def test_the_emulators_truth_is_labelled_and_stored_as_documented(cli, tmp_path, channel):
    bench = testbed.load_bench("sim", {"emulator.channel": channel, "frames": 2})
    keys = ["--set", f"emulator.channel={channel}", "--set", "receiver.refine=false"]
    assert "Emulated" in cli("run", "--frames", 2, "--out", "run", *keys).stdout
    assert testbed.open_run(tmp_path / "run").rows()[0]["emulated"] is True

    truth = json.loads(next(tmp_path.glob("run/points/*/emulator-0000000.json")).read_text())
    paths = {key: np.array(value) for key, value in truth["frames"]["1"].items()}
    block, row = 5, 40
    chip = truth["frame_chips"] + truth["mark_chips"] + truth["prefix_chips"] + row
    chip += block * (truth["prefix_chips"] + truth["n_delay"])
    t = chip / truth["frame_chips"]
    if channel == "paper":
        t = (row - np.arange(5)) / (truth["n_delay"] * truth["n_doppler"])
    gains = paths["amplitudes"] * np.cos(2 * np.pi * paths["cycles"] * t + paths["phases"])
    used = emulator_for(bench.emulator, bench.frame).gains(np.array([chip]))[..., 0]
    assert gains == pytest.approx(used)
