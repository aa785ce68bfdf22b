import logging
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import testbed
from drivers.base.units import format_quantity
from testbed.jobs.events import Job, Planned
from testbed.jobs.tune import trials as budget
from testbed.jobs.tune.design import Designer
from testbed.jobs.tune.goals import Coded, Uncoded
from testbed.jobs.tune.profile import NoiseProfile
from testbed.link.metrics import information_rate
from testbed.phy.constellations import Constellation
from tests.links import python_via
from tests.paths import EXAMPLES

RATE_HZ = 4000
SLOW = {"frame.chip_rate_hz": 2000, "frame.n_delay": 64, "waveform.sample_rate_hz": RATE_HZ}
WHOLE_TUNING = pytest.mark.sampled(every=6, pool="whole tunings")


class Wire(testbed.Backend):
    """White noise behind a sharp edge of the band. It keeps its own account of what it played."""

    def __init__(
        self,
        noise=0.01,
        top_hz=RATE_HZ,
        gain=0.5,
        deaf_s=0.0,
        max_samples=10**6,
        corners_hz=math.inf,
    ):
        super().__init__()
        self.corners_hz, self.captures = np.reshape(corners_hz, (-1, 1)), 0
        self.noise, self.top_hz, self.gain, self.deaf_s = noise, top_hz, gain, deaf_s
        self.max_samples = max_samples
        self.played_s, self.opened, self.is_on = 0.0, 0, False

    def open(self):
        self.opened += 1

    def plan(self, request):
        return testbed.Plan(request=request, sample_rate_hz=RATE_HZ, max_samples=self.max_samples)

    def play_and_record(self, plan, waveform, seed):
        self.played_s, self.is_on = self.played_s + waveform.duration_s, True
        drive = np.pad(waveform.samples, ((0, 0), (0, 100)))
        drive[:, : round(self.deaf_s * RATE_HZ)] = 0
        hz, self.captures = np.fft.rfftfreq(drive.shape[1], 1 / RATE_HZ), self.captures + 1
        passed = (hz < self.top_hz) / (1 + 1j * (hz / self.corners_hz))
        light = self.gain * np.fft.irfft(np.fft.rfft(drive) * passed, drive.shape[1])
        heard = light + np.random.default_rng(seed).normal(0, self.noise, light.shape)
        samples = np.clip(heard, -1, 1).astype(np.float32)
        return testbed.Capture(samples=samples, sample_rate_hz=RATE_HZ, rails=(-1, 1))

    def off(self):
        self.is_on = False


def slow_bench(**keys):
    return testbed.load_bench("audio", SLOW | keys)


def test_the_devices_are_named_before_anything_plays():
    wire, plans = Wire(), []

    def on_event(event):
        if isinstance(event, Planned):
            plans.append(event.plan)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), Job(on_event):
        testbed.tune(slow_bench(), backend=wire)
    assert (plans[0].sample_rate_hz, wire.played_s) == (RATE_HZ, 0)


def capacity(wire, rms):
    """Shannon's, by water-filling the drive's power over the wire's band."""
    hz = np.linspace(0, RATE_HZ / 2, 2000)
    noise = (wire.noise / wire.gain / rms) ** 2 * (1 + (hz / wire.corners_hz) ** 2)
    levels = np.geomspace(1, 1 + noise.max(), 2000)
    rates = []
    for own in noise:
        level = levels[np.searchsorted(np.maximum(levels[:, None] - own, 0).mean(axis=1), 1)]
        rates.append(RATE_HZ / 2 * np.log2(np.maximum(level / own, 1)).mean())
    return sum(rates)


def assert_holds(tuning, wire):
    assert wire.captures == tuning.trials <= 25
    assert not wire.is_on
    result = testbed.run(tuning.bench, backend=wire, frames=3, seed=999)
    assert (result.frames_found, result.bit_errors) == (3, 0)


@pytest.mark.parametrize("scheme", ["otfs", "ofdm"])
@WHOLE_TUNING
def test_a_slow_led_gets_a_good_part_of_its_capacity_without_an_error(scheme, tmp_path):
    wire, out = Wire(noise=0.004, corners_hz=200), tmp_path / "tuned.toml"
    tuning = testbed.tune(slow_bench(**{"frame.scheme": scheme}), backend=wire, out=out)
    assert wire.opened == 1
    tuned = testbed.load_bench(out)
    assert tuned.model_dump() == tuning.bench.model_dump()
    assert tuned.frame.scheme == scheme
    assert tuned.frame.chip_rate_hz > 3000
    assert 0.35 < tuning.net_bit_rate / capacity(wire, tuned.waveform.rms) < 1
    assert_holds(tuning, wire)


@pytest.mark.parametrize("scheme", ["pam", "dft-s-ofdm", "aco-ofdm", "own_scheme:Cap"])
@WHOLE_TUNING
def test_every_scheme_gets_faster(scheme, monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    bench, wire = slow_bench(**{"frame.scheme": scheme}), Wire(noise=0.004, corners_hz=1000)
    tuning = testbed.tune(bench, backend=wire)
    assert tuning.bench.frame.scheme == scheme
    assert tuning.net_bit_rate > 2 * bench.frame.net_bit_rate
    assert_holds(tuning, wire)


@WHOLE_TUNING
def test_each_led_gets_its_own_table_under_a_ber_limit():
    two = {"frame.scheme": "ofdm", "frame.n_leds": 2, "frame.n_photodiodes": 2}
    wire = Wire(noise=0.004, corners_hz=[100, 1000])
    tuning = testbed.tune(slow_bench(**two), backend=wire, max_ber=3.8e-3)
    slow, fast = map(sum, tuning.bench.frame.subcarrier_bits)
    assert fast > 1.4 * slow
    assert tuning.bench.frame.code == "none"
    assert tuning.gross_bit_rate > tuning.net_bit_rate
    assert tuning.post_fec_bit_rate == pytest.approx(tuning.net_bit_rate / 1.07)
    assert "after a FEC overhead of 7%" in str(tuning)
    fresh = testbed.run(tuning.bench, backend=wire, frames=6, seed=999)
    assert 3.8e-4 < fresh.ber < 3.8e-3
    assert 3.8e-4 < tuning.ber < 3.8e-3


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--max-ber", "0"], "between 1e-05 and 0.1"),
        (["--max-ber", "nan"], "between 1e-05 and 0.1"),
        (["--max-ber", "3.8"], "between 1e-05 and 0.1"),
        (["--max-ber", "0.05"], "--fec-overhead"),
        (["--fec-overhead", "7"], "Add --max-ber"),
        (["--max-ber", "1e-3", "--fec-overhead", "0.07"], "in percent"),
    ],
)
def test_a_limit_that_makes_no_sense_is_refused(cli, words, said):
    done = cli("tune", "sim", "--out", "tuned.toml", *words)
    assert done.exit_code == 2
    assert said in " ".join(done.output.split())


def test_a_slow_waking_path_with_little_memory_is_tuned_within_two_minutes():
    wire = Wire(deaf_s=7.9, max_samples=int(9.5 * RATE_HZ))
    tuning = testbed.tune(slow_bench(**{"waveform.lead_in_s": 8}), backend=wire)
    assert 60 < wire.played_s <= tuning.signal_s <= 120
    assert wire.played_s == pytest.approx(tuning.signal_s, rel=0.001)
    assert tuning.bench.waveform.lead_in_s == 8
    result = testbed.run(tuning.bench, backend=wire, frames=2, seed=999)
    assert (result.frames_found, result.bit_errors) == (2, 0)


@pytest.mark.parametrize("fault", [{"top_hz": 200}, {"noise": 0.3}])
@WHOLE_TUNING
def test_contact_is_made_where_the_benchs_own_frame_is_of_no_use(fault):
    own = testbed.run(slow_bench(), backend=Wire(**fault), frames=1)
    assert not own.frames_found or own.ber > 0.1
    assert_holds(testbed.tune(slow_bench(), backend=(wire := Wire(**fault))), wire)


def test_a_dead_path_is_named_and_no_file_is_written(tmp_path):
    wire = Wire(gain=0)
    with pytest.raises(testbed.LinkError, match="The path is dead"):
        testbed.tune(slow_bench(), backend=wire, out=tmp_path / "tuned.toml")
    assert wire.played_s <= 120
    assert not wire.is_on
    assert not list(tmp_path.iterdir())


@pytest.fixture
def few_captures(monkeypatch):
    monkeypatch.setattr(budget, "BUDGET_CAPTURES", 5)
    monkeypatch.setattr(budget, "CAPTURE_CHIPS", 8000)


def test_a_noiseless_path_gets_the_densest_symbols(few_captures):
    tuning = testbed.tune(slow_bench(**{"waveform.bias_db": 16}), backend=Wire(0), max_ber=1e-5)
    assert tuning.bench.frame.modulation == "65536qam"
    assert tuning.ber == 0 < tuning.margin_db
    assert "too few to show a BER under 1e-05" in tuning.warnings[0]


def test_a_noiseless_path_is_loaded_to_the_brim_on_all_subcarriers_alike():
    bench = slow_bench(**{"frame.scheme": "ofdm", "frame.n_delay": 1024, "frame.n_doppler": 8})
    hz = np.arange(1, 512) / 1024 * 2000
    modem = (
        Designer(Coded(), 2000).filled(bench, NoiseProfile(hz, hz[None] * 0 + 1e-10)).frame.modem
    )
    assert np.median(modem.bit_counts) == 16
    assert modem.powers.max() < 2


@pytest.mark.parametrize("scheme", ["otfs", "ofdm"])
@pytest.mark.sampled(every=4)
def test_three_unlike_leds_on_two_generators_get_three_rates(scheme, monkeypatch):
    monkeypatch.setattr(budget, "BUDGET_CAPTURES", 8)
    monkeypatch.setattr(budget, "CAPTURE_CHIPS", 24_000)
    keys = {"frame.scheme": scheme, "frame.n_leds": 3, "frame.n_photodiodes": 3}
    keys |= {"waveform.sample_rate_hz": 20e6}  # It bounds the band, and with that the search.
    lab = testbed.load_bench("virtual").lab.model_dump(exclude_defaults=True)
    keys |= {"lab.led.3": lab["led"]["1"] | {"generator": 2}, "sim.crosstalk": 0.05}
    keys |= {"lab.photodiode.3": lab["photodiode"]["1"]}
    keys |= {f"sim.led.{n}.bandwidth_hz": hz for n, hz in enumerate([3e5, 2e7, 2e6], 1)}
    tuning = testbed.tune(testbed.load_bench("virtual", keys))
    slow, fast, middle = tuning.net_bit_rate_per_led
    assert 1.1 * slow < middle < fast / 1.1
    assert slow + middle + fast == pytest.approx(tuning.net_bit_rate)
    assert f"the LEDs carry {format_quantity(slow, 'bit/s', 4)}, " in str(tuning)
    result = testbed.run(tuning.bench, frames=2, seed=999)
    assert (result.frames_found, result.bit_errors) == (2, 0)
    assert max(result.ber_per_led) < 0.1
    assert result.net_bit_rate_per_led == tuning.net_bit_rate_per_led


@WHOLE_TUNING
def test_a_calibrated_bench_is_tuned_and_loses_no_gross_rate_by_a_second_tuning(tmp_path):
    bench, path = slow_bench(**{"frame.scheme": "ofdm"}), {"noise": 0.004, "corners_hz": 500}
    testbed.calibrate(bench, backend=Wire(**path), out=tmp_path / "cal.json")
    bench = testbed.load_bench(bench, {"waveform.calibration_file": str(tmp_path / "cal.json")})
    first = testbed.tune(bench, backend=Wire(**path), out=tmp_path / "tuned.toml")
    again = testbed.tune(tmp_path / "tuned.toml", backend=Wire(**path), seed=2)
    assert again.bench.waveform.calibration_file == bench.waveform.calibration_file
    # Not the net rate: the code varies by seed, and the second rate is often lower.
    assert again.gross_bit_rate > 0.95 * first.gross_bit_rate


@WHOLE_TUNING
def test_a_dark_led_is_named():
    two = {"frame.n_leds": 2, "frame.n_photodiodes": 2}
    tuning = testbed.tune(slow_bench(**two), backend=Wire(gain=np.array([[0.5], [0]])))
    assert [text[:18] for text in tuning.warnings if "seen" in text] == ["LED 2 was not seen"]
    assert tuning.net_bit_rate > slow_bench().frame.net_bit_rate / 2


def test_a_player_that_holds_only_a_faster_frame_is_tuned(few_captures):
    tuning = testbed.tune(slow_bench(), backend=(wire := Wire(max_samples=5000)))
    assert_holds(tuning, wire)


@pytest.mark.parametrize("fault", ["dies", "is refused"])
@WHOLE_TUNING
def test_a_path_that_fails_in_the_confirmation_ends_it(fault, few_captures, caplog):
    class Failing(Wire):
        def plan(self, request):
            if "Best without a margin" in caplog.text:
                self.gain, self.max_samples = 0, 10**6 if fault == "dies" else 100
            return super().plan(request)

    said = "the last capture held none" if fault == "dies" else "backend plays at most"
    with caplog.at_level(logging.INFO), pytest.raises(testbed.LinkError, match=said):
        testbed.tune(slow_bench(), backend=Failing())


@pytest.mark.parametrize("keys", [{}, {"receiver.turbo_rounds": 0}])  # Its trials meet it first.
@WHOLE_TUNING
def test_it_steps_down_if_the_path_worsens_before_the_confirmation(keys, caplog):
    class Fading(Wire):
        def play_and_record(self, plan, waveform, seed):
            self.noise = 0.025 if "Best without a margin" in caplog.text else 0.01
            return super().play_and_record(plan, waveform, seed)

    with caplog.at_level(logging.INFO):
        tuning = testbed.tune(slow_bench(**keys), backend=(wire := Fading()))
        assert "Stepping down" in caplog.text
        assert_holds(tuning, wire)


def test_a_step_down_that_overshot_is_taken_back_if_fresh_frames_hold(monkeypatch, caplog):
    monkeypatch.setattr(budget, "CAPTURE_CHIPS", 8000)
    bench = slow_bench(**{"frame.scheme": "ofdm"})

    def tuned(*bursts_after):
        words = list(bursts_after)

        class Bursting(Wire):
            def play_and_record(self, plan, waveform, seed):
                self.noise = 0.1 if words and words[0] in caplog.text and words.pop(0) else 0.02
                return super().play_and_record(plan, waveform, seed)

        caplog.clear()
        with caplog.at_level(logging.INFO):
            tuning = testbed.tune(bench, backend=Bursting(), max_ber=3.8e-3)
        assert not words
        assert tuning.ber < 3.8e-3
        return tuning.net_bit_rate

    assert tuned("Best without") > 1.2 * tuned("Best without", "Stepping up")


def test_the_command_keeps_a_users_file_and_leaves_the_program_out(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "BUDGET_CAPTURES", 6)
    out = tmp_path / "tuned.toml"
    out.write_text("mine")
    via = python_via(EXAMPLES / "via_echo.py", "{tx}", "{rx}")
    words = "tune", "audio", "--via", via, "--out", out, "--json"
    words += tuple(f"--set={key}={value}" for key, value in SLOW.items())
    assert (cli(*words).exit_code, out.read_text()) == (2, "mine")

    done = cli(*words, "--force")
    assert done.exit_code == 0
    tuned = testbed.load_bench(out)
    assert done.json["net_bit_rate"] == tuned.frame.net_bit_rate
    assert (tuned.backend, tuned.frame.n_leds) == ("audio", 1)
    assert "via_echo" not in out.read_text(encoding="utf-8")


def test_a_drive_past_an_leds_limit_is_refused_before_anything_plays(cli):
    done = cli("tune", "virtual", "--set", "drive.bias_a=0.2", "--out", "tuned.toml")
    assert done.exit_code == 2
    assert not Path("tuned.toml").exists()


@pytest.mark.parametrize(("bits", "snr_db"), [(1, 2), (2, 5), (5, 17), (8, 25), (14, 43)])
def test_the_predicted_loss_is_that_of_random_white_noise(bits, snr_db):
    rng, constellation = np.random.default_rng(0), Constellation(bits)
    sent = constellation.modulate(rng.integers(0, 2, 40_000 * bits, dtype=np.uint8))
    variances = np.full(sent.shape, 10 ** (-snr_db / 10))
    heard = sent + np.sqrt(variances / 2) * (rng.normal(size=(len(sent), 2)) @ [1, 1j])
    lost = 1 - information_rate(constellation, heard, variances, sent) / bits
    assert Coded().loss(constellation, 1 / variances[0]) == pytest.approx(lost, rel=0.06)


@given(corner=st.floats(0.02, 2), snr_db=st.floats(15, 40))
@settings(max_examples=6)
def test_a_table_meets_its_ber_by_the_textbook(corner, snr_db):
    bench = slow_bench(**{"frame.scheme": "ofdm"})
    hz = np.arange(1, 32) / 64 * 2000
    noise = 10 ** (-snr_db / 10) * (1 + (hz / 1000 / corner) ** 2)
    designer = Designer(Uncoded(1e-3, None), 2000)
    modem = designer.filled(bench, NoiseProfile(hz, noise[None] / 1000)).frame.modem
    wrong = 0
    for bits, snr in zip(modem.bit_counts[0], modem.powers[0] / noise, strict=True):
        levels = 2 ** np.array([bits - bits // 2, bits // 2])
        half_step = math.sqrt(3 / max(np.sum(levels**2 - 1), 1))
        wrong += np.sum(2 * (1 - 1 / levels)) * ndtr(-half_step * math.sqrt(2 * snr))
    assert wrong / modem.bit_counts.sum() == pytest.approx(1e-3, rel=0.5)


def test_frames_that_scatter_cost_margin():
    assert Coded().counted([0.04, 0.06]) == 0.06
    assert Coded().counted([0.04, 0.04, 0.04, 0.08]) == pytest.approx(0.11)
    assert Coded().outage([[0.1, 0.1], [0.1]]) == pytest.approx(0.1)
    assert Coded().outage([[0.09, 0.1, 0.11]]) == pytest.approx(0.145)
    assert Coded().outage([[0.1] * 40, [0.1] * 39 + [0.2]]) == 0.2
    assert Coded().outage([[0.1, 0.1], [0.13, 0.13]]) == pytest.approx(0.13)


def test_only_a_lone_spoilt_frame_is_left_to_the_decoder():
    lone = (0.013, 0.057, 0.018, 0.014)
    assert Coded().without_outlier(lone) == (0.013, 0.018, 0.014)
    assert Uncoded(0.02, None).without_outlier(lone) == lone
    for losses in (0.013, 0.057), (0.013, 0.057, 0.04, 0.014), (0.013, 0.025, 0.014):
        assert Coded().without_outlier(losses) == losses
