"""Whole runs through real pyvisa."""

import re
from dataclasses import replace
from itertools import cycle, islice

import numpy as np
import pytest

import testbed
from drivers.instruments import lookup
from testbed.bench.assemble import request_for
from testbed.bench.load import parse_assignment
from testbed.jobs.dry_run import dry_run
from tests.links import assert_clean, played
from tests.processes import posix
from tests.virtual_benches import (
    GENERATORS,
    LIMITS,
    SCOPES,
    SMALL,
    WIRINGS,
    assert_safe_and_dark,
    assert_within_limits,
    one_led,
    watched,
)


def run(bench):
    backend = watched(bench)
    return testbed.run(bench, backend=backend), backend


def test_the_built_in_bench():
    result, backend = run(testbed.load_bench("virtual"))
    assert_clean(result, 10)
    assert result.snr_db > 19
    assert result.clock_ppm == pytest.approx(25, abs=1)
    assert result.warnings == ()
    assert_safe_and_dark(backend)


def test_a_waveform_that_is_played_again_keeps_its_bias():
    bench, was_dark = one_led("resistor"), []
    backend = watched(bench, lambda *_: was_dark.append(backend.instruments.leds[0].is_dark))
    with backend:
        plan = backend.plan(request_for(bench))
        samples = played(bench, plan.sample_rate_hz).astype(np.float32)
        went_dark = []
        for seed, sign in enumerate((1, 1, -1)):
            was_dark.clear()
            waveform = testbed.Waveform(samples=sign * samples, sample_rate_hz=plan.sample_rate_hz)
            assert_clean(testbed.receive(bench, backend.exchange(plan, waveform, seed=seed)), 2)
            went_dark.append(any(was_dark))
    assert went_dark == [True, False, True]
    assert_safe_and_dark(backend)


@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.sampled(every=18)
def test_every_generator_with_every_scope(generator, scope):
    result, backend = run(
        testbed.load_bench("virtual", SMALL | {"virtual": {"generator": generator, "scope": scope}})
    )
    assert_clean(result, 2)
    assert result.snr_db > 15
    assert_safe_and_dark(backend)


@pytest.mark.parametrize(
    ("generator", "scope"),
    list(islice(zip(cycle(GENERATORS), cycle(SCOPES)), max(len(GENERATORS), len(SCOPES)))),
)
@pytest.mark.sampled(every=6)
def test_every_generator_and_every_scope_over_vxi11(generator, scope, caplog):
    models = {"generator": generator, "scope": scope, "transport": "vxi11"}
    result, backend = run(testbed.load_bench("virtual", SMALL | {"virtual": models}))
    assert backend.instruments.scope_address.endswith("::INSTR")
    assert_clean(result, 2)
    assert result.snr_db > 15
    assert "Trying again" not in caplog.text
    assert_safe_and_dark(backend)


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"virtual.generator": "DG1062Z", "frame.chip_rate_hz": 80e6}, "frame.chip_rate_hz"),
        (
            {
                "virtual.scope": "DS1054Z",
                "frame.chip_rate_hz": 400e6,
                "sim.led_bandwidth_hz": 1e9,
                "sim.echo_share": 0,
            },
            "frame.chip_rate_hz",
        ),
        ({"virtual.scope": "DHO814", "frame.chip_rate_hz": 2e3}, "frame.chip_rate_hz"),
        ({"lab.max_points": 4000, "frame.n_doppler": 64}, "frame.n_doppler"),
        ({"lab.led.1.series_ohm": 1000, "lab.led.1.protection_diode": True}, "drive.swing_a"),
    ],
)
def test_a_refusal_names_a_setting_that_works(change, key):
    bench = one_led("tee, cc", **change)
    backend = watched(bench)
    with pytest.raises(testbed.InputError, match=f"--set {key}=") as refusal:
        testbed.run(bench, backend=backend)
    assert backend.instruments.leds[0].peak_a == 0
    advice = parse_assignment(re.search(r"--set (\S+) would work", str(refusal.value))[1])
    assert_clean(testbed.run(testbed.load_bench(bench, dict([advice]))), 2)


@pytest.mark.parametrize("wiring", WIRINGS)
@pytest.mark.sampled(every=2)
def test_each_wiring_gives_the_currents_asked_for(wiring):
    result, backend = run(one_led(wiring))
    (led,) = backend.instruments.leds
    assert_clean(result, 2)
    assert (led.max_mean_a, led.peak_a) == pytest.approx((0.02, 0.035), rel=0.05)
    assert_within_limits(backend)
    assert led.is_dark != ("by hand" in wiring)


@pytest.mark.parametrize("wiring", ["resistor", "tee, cc", "tee, cv", "driver, 50 ohms"])
def test_bias_ramps_up_before_the_signal_and_down_after_it(wiring):
    history = run(one_led(wiring))[1].instruments.leds[0].history
    means, swings = np.array(history).T
    assert np.abs(np.diff(means)).max() < 0.0065
    assert means[swings > 0.002].min() > 0.019


def test_a_long_run_has_fresh_payload_in_each_capture_under_one_bias():
    result, backend = run(one_led("tee, cc", **{"frames": 7, "lab.max_points": 13_000}))
    assert_clean(result, 7)
    assert result.warnings == ()
    means, swings = np.array(backend.instruments.leds[0].history).T
    playing = np.flatnonzero(swings > 0.002)
    assert np.count_nonzero(np.diff(playing) > 1) == 3
    assert means[playing[0] : playing[-1]].min() > 0.019


@pytest.mark.parametrize(
    "change",
    [
        {"lab.trigger": "external"},
        {"lab.trigger": 3, "virtual.scope": "DS1054Z"},
        {"virtual.skew_s": 220e-9, "virtual.inverted_photodiode": 2},
        {"lab.photodiode.1.termination_ohm": 50, "lab.photodiode.2.scope_channel": 4},
        {
            "lab.led.1.supply.address": "one",
            "lab.led.2.supply.address": "one",
            "lab.led.2.supply_channel": 2,
        },
        {
            "lab.generator.address": "TCPIP::127.0.0.1::1::SOCKET",
            "lab.generator.driver": "siglent-sdg",
        },
        {"sim.gain_v_per_a": 25},
        {"sim.gain_v_per_a": 0.1, "sim.noise_v_per_rthz": 1e-8},
        {"drive.swing_a": 0.006, "sim.gain_v_per_a": 20},
        {"frame.chip_rate_hz": 100e3},
        pytest.param(
            {"virtual.supply": "KA3005P"},
            marks=posix,
        ),
    ],
    ids=lambda change: next(iter(change)),
)
@pytest.mark.sampled(every=4)
def test_other_benches(change, caplog):
    result, backend = run(testbed.load_bench("virtual", SMALL | change))
    assert_clean(result, 2)
    assert result.snr_db > 17
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    assert_safe_and_dark(backend)


def test_a_swing_that_would_harm_the_led_is_not_suggested():
    bench = one_led(
        "driver, high impedance", **{"lab.led.1.driver_a_per_v": 2, "virtual.generator": "AFG3252"}
    )
    with pytest.raises(testbed.InputError, match="attenuator"):
        testbed.run(bench)


def test_a_level_beyond_the_scopes_reach_counts_as_saturation():
    photodiode = {"termination_ohm": 50, "saturation_v": 8}
    with pytest.raises(testbed.BackendError, match="saturates"):
        testbed.run(
            one_led("tee, cc", **{"lab.photodiode.1": photodiode, "sim.gain_v_per_a": 5000})
        )


@pytest.mark.parametrize("scope", SCOPES)
def test_first_light_fits_every_scope(scope):
    bench = testbed.load_bench(
        "lab", {"backend": "virtual", "virtual.scope": scope, "lab.led.1": LIMITS}
    )
    assert 1 <= dry_run(bench).captures <= bench.frames


def test_peaks_that_saturate_the_detector_come_back_marked():
    result, _ = run(one_led("tee, cc", **{"lab.photodiode.1.saturation_v": 0.5}))
    assert "overloaded" in result.warnings[0]


def test_a_saturated_detector_stops_the_ramp():
    bench = one_led("tee, cc", **{"lab.photodiode.1.saturation_v": 0.15})
    backend = watched(bench)
    with pytest.raises(
        testbed.BackendError, match=r"Photodiode 1 stands at .* The outputs are off"
    ):
        testbed.run(bench, backend=backend)
    assert backend.instruments.leds[0].peak_a < 0.011
    assert_safe_and_dark(backend)


def test_the_drive_can_change_between_exchanges_and_each_waveform_is_checked():
    bench = one_led("driver, high impedance")
    backend, request = watched(bench), request_for(bench)
    square = np.tile(np.repeat(np.float32([-1, 1]), 50), (1, 20))
    with backend:
        spans = []
        for swing_a in (0.001, 0.015, 0.003):
            plan = backend.plan(
                replace(request, drive=testbed.Drive(bias_a=(0.02,), swing_a=(swing_a,)))
            )
            waveform = testbed.Waveform(samples=square, sample_rate_hz=plan.sample_rate_hz)
            capture = backend.exchange(plan, waveform, seed=0)
            volts = capture.read(0, capture.shape[1])
            assert capture.rails[0][0] < volts.min() < volts.max() < capture.rails[0][1]
            spans.append(np.median(np.abs(volts - volts.mean())) / swing_a)
        assert spans == pytest.approx([20] * 3, rel=0.05)
        with pytest.raises(testbed.InputError, match="mean_current_a"):
            backend.exchange(
                backend.plan(request), replace(waveform, samples=np.abs(square)), seed=0
            )
    assert_safe_and_dark(backend)


def test_a_broken_driver_plug_in_stops_no_other(monkeypatch, caplog):
    names = lookup.plugin_names("instrument")
    monkeypatch.setattr(lookup, "plugin_names", lambda _: [*names, "gone:Driver"])
    assert testbed.run(one_led("resistor", frames=1)).ber == 0
    assert "gone" in caplog.text
