"""Benches with a leading generator and followers."""

import numpy as np
import pytest
import tomlkit

import testbed
from drivers.lab.backend import LabBackend
from drivers.lab.skew import measure_skews
from drivers.safety.hold import DeviceHeldError
from drivers.signals import Capture, Waveform
from testbed.bench.assemble import choose_backend, request_for
from testbed.jobs.dry_run import dry_run
from tests.lab.benches import taken_for_real
from tests.links import assert_clean
from tests.virtual_benches import (
    SHORT_RECORDS,
    assert_safe_and_dark,
    assert_within_limits,
    several_leds,
    watched,
)

SECOND = "virtual.generators.2."
SLOW = pytest.mark.sampled(every=5, pool="several generators")


def pair(wiring="tee, cc", **change):
    return several_leds([1, 2], wiring, **{"frames": 1} | SHORT_RECORDS | change)


@SLOW
@pytest.mark.parametrize(
    ("generators", "first", "second"),
    [
        ([1, 1, 2], "33622A", "33522B"),
        ([1, 2, 2], "SDG2042X", "DG1062Z"),
        ([2, 1, 3], "DG1062Z", "AFG31252"),
        ([1, 1, 2, 2], "AFG3252", "33622A"),
    ],
)
def test_they_play_as_one(generators, first, second):
    models = {"virtual.generator": first, SECOND + "model": second}
    bench = several_leds(generators, **models, **{"frame.n_delay": 64, "frames": 1} | SHORT_RECORDS)
    backend = watched(bench)
    result = testbed.run(bench, backend=backend)
    assert_clean(result, 1)
    assert result.generator_skew_s == pytest.approx([100e-9] * (max(generators) - 1), abs=10e-9)
    assert_safe_and_dark(backend)


@SLOW
def test_the_advised_deskew_mends_a_late_trigger():
    late = pair(**{SECOND + "trigger_delay_s": 1.5e-6})
    spoilt = testbed.run(late)
    key, value = spoilt.warnings[-1].partition("--set ")[2].split()[0].split("=")
    mended = testbed.run(testbed.load_bench(late, {key: float(value)}))
    assert spoilt.bit_errors != 0
    assert_clean(mended, 1)
    assert abs(mended.generator_skew_s[0]) < 10e-9


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({SECOND + "reference_cable": False}, "did not lock to its reference"),
        ({SECOND + "trigger_delay_s": 2e-5}, "20 us late.*lab.max_skew_s"),
        ({"lab.max_skew_s": 5e-8}, "lab.max_skew_s allows 50 ns"),
        (
            {SECOND + "model": "AFG3252", SECOND + "reference_cable": False}
            | {SECOND + "clock_ppm": 80, "frames": 6},
            r"drift of \+[78]\d\..*not locked",
        ),
        ({SECOND + "model": "SDG2042X"}, "cannot make it follow"),
    ],
)
@SLOW
def test_generators_that_are_not_in_step_are_refused(change, words):
    bench = pair(**change)
    backend = watched(bench)
    with pytest.raises(testbed.VlcError, match=words):
        testbed.run(bench, backend=backend)
    assert_safe_and_dark(backend)


@pytest.mark.parametrize("model", ["33622A", "DG1062Z"])
@SLOW
def test_a_follower_without_its_trigger_holds_a_level_that_the_led_bears(model):
    change = {SECOND + "trigger_cable": False, SECOND + "model": model}
    bench = pair("driver, 50 ohms", **change, **{"lab.led.2.mean_current_a": 0.021})
    samples = np.random.default_rng(0).uniform(-1, 1, (2, 4000)).astype(np.float32)
    samples[:, 0] = 1  # Held, that would be 35 mA.
    with (backend := choose_backend(bench)):
        plan = backend.plan(request_for(bench))
        waveform = Waveform(samples=samples, sample_rate_hz=plan.sample_rate_hz)
        readback = backend.exchange(plan, waveform, seed=0).readback
    assert readback["generator2_skew_s"] == "unknown"
    assert "trigger cable" in readback["skew_warning"]
    assert_safe_and_dark(backend)


@pytest.mark.parametrize(
    ("lost", "named", "lit"),
    [
        ("generator", ["Generator channel 1, of LED 1", "Generator channel 2, of LED 2"], [1, 2]),
        ("generator2", ["Generator 2 channel 1, of LED 3"], [3]),
    ],
)
def test_when_one_fails_the_others_go_dark_and_its_leds_are_named(lost, named, lit):
    def on_command(instrument, command):
        if instrument == "scope" and backend.instruments.leds[2].peak_a > 0.03:
            backend.instruments.unplug(lost)

    bench = several_leds([1, 1, 2], "resistor", frames=1, **SHORT_RECORDS)
    backend = watched(bench, on_command)
    with pytest.raises(testbed.BackendError, match=r"^The LED may still be on") as caught:
        testbed.run(bench, backend=backend)
    assert [line.partition(":")[0] for line in str(caught.value).splitlines()[1:-1]] == named
    assert [n for n, led in enumerate(backend.instruments.leds, 1) if not led.is_dark] == lit
    assert_within_limits(backend)


@pytest.fixture
def served():
    """Virtual instruments, and a lab bench with their addresses."""
    with taken_for_real(several_leds([1, 2, 2], "driver, 50 ohms")) as (backend, bench):
        yield backend.instruments, bench


def test_off_reaches_every_generator_despite_a_mistake_in_the_file(served, tmp_path):
    instruments, bench = served
    for name, n in ("generator", 1), ("generator2", 1), ("generator2", 2):
        instruments.instruments[name].execute(
            b"SOUR%d:VOLT:OFFS 0.5;:OUTP%d:POL NORM;:OUTP%d ON" % (n, n, n)
        )
    assert not any(led.is_dark for led in instruments.leds)
    values = bench.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    values["lab"]["generators"]["2"]["deskew_s"] = "soon"
    (tmp_path / "bench.toml").write_text(tomlkit.dumps(values), encoding="utf-8")
    assert testbed.off(tmp_path / "bench.toml")
    assert all(led.is_dark for led in instruments.leds)


def test_a_follower_is_held_too(served):
    _, bench = served
    only_that = type(bench.lab)(generator={"address": bench.lab.generators["2"].address})
    with LabBackend(bench.lab), pytest.raises(DeviceHeldError), LabBackend(only_that):
        pass


def test_a_dry_run_names_them_all_and_only_asks(served):
    instruments, bench = served
    planned = dry_run(bench)
    assert planned.devices[1].startswith("Generator 2: Keysight")
    outputs = [(led["generator"], led["generator_channel"]) for led in planned.leds]
    assert outputs == [(1, 1), (2, 1), (2, 2)]
    assert all("?" in text for _, text in instruments.log)


def test_one_unit_under_two_numbers_is_refused(served):
    _, bench = served
    alias = bench.lab.generator.address.replace("127.0.0.1", "localhost")
    with pytest.raises(testbed.InputError, match="are one instrument"):
        dry_run(testbed.load_bench(bench, {"lab.generators.2.address": alias}))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"backend": "lab"}, "lab.generators.2.address"),
        ({"lab.generators.1.address": "x"}, r"Generator 1 is \[lab.generator\]"),
        ({"virtual.generators.3.clock_ppm": 1}, "has no effect"),
    ],
)
def test_a_mistaken_bench(change, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.run(pair(**change))


@SLOW
@pytest.mark.parametrize(("delay_s", "holds"), [(1e-7, True), (1e-6, False)])
def test_verify_times_them_through_cables(delay_s, holds, tmp_path):
    bench = pair(**{SECOND + "trigger_delay_s": delay_s, "lab.max_points": 8000})
    *others, skew = testbed.verify(bench, out=tmp_path / "found.json").checks
    assert all(check.holds for check in others)
    assert (skew.name, skew.holds) == ("skew", holds)


@SLOW
def test_play_reports_the_skew():
    samples = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 4000))
    played = testbed.play(pair(**{SECOND + "trigger_delay_s": 4e-7}), samples, rate_hz=20e6)
    assert played.generator_skew_s == pytest.approx([4e-7], abs=5e-9)
    assert any("deskew_s" in warning for warning in played.warnings)


def measured(tones, lag, ppm=0.0, second=None):
    """Two sums of sinusoids, worked out at each instant, on one photodiode."""
    rng, n = np.random.default_rng(1), 8000
    cycles = rng.choice(np.arange(1, 1600), tones, replace=False) / n
    phases = rng.uniform(0, 7, (2, tones))[[0, 1 if second is None else second]]

    def at(times, row):
        """The times are evenly spaced, so each cosine is that of a sum of two angles."""
        coarse = np.exp(1j * (2 * np.pi * np.outer(times[::100], cycles) + phases[row]))
        fine = np.exp(2j * np.pi * np.outer(cycles, times[:100] - times[0]))
        return (coarse @ fine).real.ravel() / tones

    times = 777 + np.arange(24000) / 2.7
    volts = at(times, 0) - 0.5 * at((times - times.mean()) * ppm * 1e-6 + times - lag, 1)
    played = np.float32([at(np.arange(n), row) for row in (0, 1)])
    capture = Capture(samples=volts[None], sample_rate_hz=2.7)
    return measure_skews(Waveform(samples=played, sample_rate_hz=1), capture, [1, 2], 0.2)[2]


@pytest.mark.parametrize(("lag", "ppm"), [(3.3, 0), (-2500.6, 600)])
def test_the_skew_of_closed_forms(lag, ppm):
    skew = measured(400, lag, ppm)
    assert skew.lag_s == pytest.approx(lag, abs=0.2)
    assert skew.drift[0] == pytest.approx(ppm * 1e-6, abs=skew.drift[1])
    assert skew.drifts(0.2) == bool(ppm)


@pytest.mark.parametrize(("tones", "second"), [(1, None), (400, 0)])
def test_a_tone_or_a_copy_gives_no_number(tones, second):
    assert measured(tones, 40, second=second) is None
