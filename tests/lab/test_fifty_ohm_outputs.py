"""Generators that always assume 50 ohms, have a least amplitude, and may have no offset."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from drivers.visa.generators.tektronix_awg import TektronixAwg
from tests.lab.benches import assert_borne_in_a_row, exchange, few_levels, tight_bench
from tests.links import assert_clean
from tests.virtual_benches import (
    AWGS,
    SHORT_RECORDS,
    assert_safe_and_dark,
    one_led,
    several_leds,
    watched,
)

SLOW = pytest.mark.sampled(every=6, pool="50 ohms")


def on(model, wiring="tee, cc", **change):
    keys = {"virtual.generator": model, "drive.swing_a": 0.009} | SHORT_RECORDS
    return one_led(wiring, **keys | change)


@SLOW
@pytest.mark.parametrize("transport", ["socket", "vxi11"])
@pytest.mark.parametrize("model", AWGS)
def test_each_is_error_free(model, transport, caplog):
    bench = on(model, **{"virtual.transport": transport, "lab.trigger": 4})
    backend = watched(bench)
    assert_clean(testbed.run(bench, backend=backend), 2)
    assert "No trigger" not in caplog.text  # Its marker is the sync output.
    assert_safe_and_dark(backend)


@SLOW
@pytest.mark.parametrize(
    ("first", "second"), [("AWG70001A", "33622A"), ("DG1062Z", "AWG70001A"), ("AWG5202", "AWG5204")]
)
def test_they_lead_and_follow(first, second):
    """The loop is short and odd, so an AWG70001A repeats it."""
    models = {"virtual.generator": first, "virtual.generators.2.model": second}
    bench = several_leds([1, 2], **models, **{"drive.swing_a": 0.009} | SHORT_RECORDS)
    samples = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 2001))
    played = testbed.play(bench, samples, rate_hz=20e6, markers=False)
    assert played.generator_skew_s == pytest.approx([100e-9], abs=10e-9)


@pytest.mark.parametrize("span", [(-1, 1), (-1 / 3, 0.8), (0.2, 0.3), (0, 0)])
@pytest.mark.parametrize(
    ("model", "bias_from", "offset_v"), [("AWG70002A", "hand", 0), ("AWG5202", "generator", 1)]
)
@SLOW
def test_a_high_impedance_gets_the_planned_volts(model, bias_from, offset_v, span):
    samples = np.resize(np.linspace(*span, 64), 4096)
    bench = on(model, "driver, high impedance", **{"lab.led.1.bias_from": bias_from})
    _, volts = exchange(bench, samples, spans_data=False)
    assert volts == pytest.approx(offset_v + 0.45 * samples, abs=0.002)


@SLOW
def test_verify_catches_a_driver_that_forgets_the_load(monkeypatch, tmp_path):
    monkeypatch.setattr(TektronixAwg, "stated_load_ohm", 1e9)
    bench = on("AWG5202", **{"lab.max_points": 4001, "drive.swing_a": 0.006})
    found = testbed.verify(bench, out=tmp_path / "found.json")
    amplitude = next(check for check in found.checks if check.name == "amplitude")
    assert "2.00 times the plan" in amplitude.advice


@SLOW
@pytest.mark.parametrize("model", AWGS)
def test_verify_holds(model, tmp_path):
    found = testbed.verify(on(model, **{"lab.max_points": 4001}), out=tmp_path / "found.json")
    assert [check for check in found.checks if not check.holds] == []


@pytest.mark.parametrize(
    ("model", "wiring", "change", "words"),
    [
        ("AWG70002A", "resistor", {"drive.swing_a": 0.004}, "its generator has none"),
        ("AWG70002A", "tee, cc", {"drive.swing_a": 0.015}, "0.5 to 1 Vpp.*swing_a=0.01 would"),
        ("AWG70002A", "tee, cc", {"drive.swing_a": 0.002}, "0.5 to 1 Vpp.*swing_a=0.005"),
        (
            "AWG70002A",
            "tee, cc",
            {"drive.swing_a": 0.002, "lab.led.1.peak_current_a": 0.023},
            "Fit an attenuator",
        ),
        ("AWG5202", "resistor", {"drive.swing_a": 0.004, "drive.bias_a": 0.022}, "reaches 4 V"),
    ],
)
def test_what_it_cannot_give_is_refused_with_the_led_dark(model, wiring, change, words):
    bench = on(model, wiring, **change)
    backend = watched(bench)
    with pytest.raises(testbed.InputError, match=words):
        testbed.run(bench, backend=backend)
    assert backend.instruments.leds[0].peak_a < 1e-9


@settings(max_examples=200 if os.environ.get("VLC_TESTBED_THOROUGH") else 4)
@given(
    st.sampled_from(
        [("AWG70002A", wiring) for wiring in ("tee, cc", "tee, cv", "tee, by hand")]
        + [("AWG5204", wiring) for wiring in ("resistor", "driver, 50 ohms", "tee, amplifier")]
    ),
    st.floats(0.005, 0.014),
    st.floats(0.0051, 0.0099),
    st.lists(few_levels(), min_size=1, max_size=2),
)
def test_the_led_bears_any_waveforms_in_a_row(models, bias_a, swing_a, waveforms):
    bench = tight_bench(models[1], models[0], bias_a, swing_a, spare=0.02, **SHORT_RECORDS)
    assert_borne_in_a_row(bench, waveforms, spans_data=False)
