"""Voltages and currents worked out by hand, and every refusal that needs no instrument."""

import numpy as np
import pytest

import testbed
from drivers.safety.led import LedSettings, OperatingPoint
from testbed.bench.assemble import choose_backend, request_for
from tests.virtual_benches import LIMITS, WIRINGS, assert_safe_and_dark, one_led


def point(wiring, bias_a=0.02, swing_a=0.015, **change):
    return OperatingPoint(1, LedSettings(**LIMITS | WIRINGS[wiring] | change), bias_a, swing_a)


@pytest.mark.parametrize(
    ("wiring", "offset_v", "amplitude_vpp"),
    [
        ("resistor", 2 + 0.02 * 97, 0.03 * 97),
        ("resistor, amplifier", (9 + 0.02 * 222) / 5.2, 0.03 * 222 / 5.2),
        ("tee, cc", 0, 1.5),
        ("tee, amplifier", 0, 0.15),  # Half at its input, and twice its gain into an open circuit.
        ("driver, 50 ohms", 2, 3),
        ("driver, high impedance", 1, 1.5),
    ],
)
def test_generator_volts(wiring, offset_v, amplitude_vpp):
    assert point(wiring).offset_v(0.02) == pytest.approx(offset_v, rel=1e-3)
    assert point(wiring).amplitude_vpp == pytest.approx(amplitude_vpp, rel=1e-3)


def test_supply_settings():
    assert point("tee, cc").supply_setting(0.01) == pytest.approx((4.25, 0.01))
    assert point("tee, cv").supply_setting(0.01) == pytest.approx((4, 0.024))


def test_the_worst_case():
    warm = point("resistor").stress()
    assert (warm.peak_a, warm.mean_a) == pytest.approx((0.0365 + 0.2 / 97, 0.02 + 0.2 / 97))
    assert point("resistor", 0.005, 0.04).stress().reverse_v == pytest.approx(0.039 * 97 - 2)
    assert point("driver, 50 ohms", 0.01, 0.03).stress().mean_a == pytest.approx(0.02)
    assert point("driver, 50 ohms").stress(waveform_mean=1).mean_a == pytest.approx(0.035)
    assert point("tee, cc").stress(waveform_mean=-0.5).peak_a == pytest.approx(0.02 + 1.5 * 0.0165)
    assert point("tee, cv").stress().mean_a == pytest.approx(0.024)
    assert point("tee, cc", swing_a=0.1).stress().reverse_v == pytest.approx(11 - 2.7)
    assert point("tee, cc", swing_a=0.1, protection_diode=True).stress().reverse_v == 0
    assert point("tee, cc", swing_a=0.5, protection_diode=True).stress().mean_a == pytest.approx(
        0.26
    )


def test_a_missing_termination_is_warned_of_only_if_it_would_harm(caplog):
    point("driver, high impedance").warn_if_unterminated()
    point("driver, 50 ohms", 0.01, 0.01).warn_if_unterminated()
    assert not caplog.text
    point("driver, 50 ohms").warn_if_unterminated()
    assert "73 mA" in caplog.text


@pytest.mark.parametrize("job", ["sweep", "measure_loading", "calibrate"])
def test_a_job_warns_of_a_termination_once_and_names_its_devices_once(job, caplog, tmp_path):
    caplog.set_level("INFO")
    given = {
        "sweep": {"out": tmp_path / "run", "vary": {"drive.swing_a": [0.015, 0.016]}},
        "calibrate": {"search": False},
    }
    getattr(testbed, job)(one_led("driver, 50 ohms", frames=1), **given.get(job, {}))
    assert (caplog.text.count("really has 50 ohms"), caplog.text.count("Scope:")) == (1, 1)


@pytest.mark.parametrize("swing_a", [(np.nan,), (np.inf,), (-1.0,), (0.01, 0.01)])
def test_a_drive_that_no_limit_could_judge_is_refused(swing_a):
    with pytest.raises(testbed.InputError, match="finite and not negative"):
        testbed.Drive(bias_a=(0.02,), swing_a=swing_a)


def test_the_advice_past_a_limit_suits_a_drive_in_volts():
    with pytest.raises(testbed.InputError, match=r"Lower .*swing_vpp"):
        point("resistor", swing_a=1).check()


def test_inverting_a_photodiode_that_does_not_exist_is_said(caplog):
    assert testbed.run(one_led("resistor", **{"virtual.inverted_photodiode": 2})).frames_found
    assert caplog.text.count("no [lab.photodiode.2]") == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drive.swing_a": 0.028}, "50.8 mA, above its peak_current_a"),
        ({"drive.bias_a": 0.031}, "above its mean_current_a"),
        ({"drive.swing_a": 0.026, "lab.led.1.reverse_voltage_v": 0}, "reverse_voltage_v"),
        ({"lab.led.1.peak_current_a": None}, "needs these keys: lab.led.1.peak_current_a"),
        ({"lab.led.1.wiring": None}, "lab.led.1.wiring"),
        ({"lab.led.1.amplifier_gain": 3}, "lab.led.1.input_ohm"),
        ({"lab.led.1.supply_mode": "cv"}, "lab.led.1.bias_ohm"),
        ({"lab.photodiode.1.saturation_v": None}, "lab.photodiode.1.saturation_v"),
        ({"drive": None}, "drive.bias_a"),
        ({"frame.n_leds": 2}, "lab.led.2.mean_current_a"),
        ({"backend": "lab"}, "lab.generator.address, lab.scope.address, lab.led.1.supply.address"),
        ({"lab.trigger": 1}, "share one scope_channel"),
        ({"lab.led.1.bias_from": "generator"}, "supply or hand"),
        ({"lab.led.1.driver_a_per_v": 1}, "no effect"),
        ({"lab.led.peak_current_a": 1}, "Number each LED"),
        ({"lab.led.2.peak_current": 1}, "Did you mean lab.led.2.peak_current_a"),
        ({"lab.photodiode.1.termination_ohm": "75 ohm"}, "50 or 1e6"),
        ({"virtual.scope": "none"}, "DS1054Z"),
    ],
)
def test_refused_before_any_instrument_is_reached(change, message):
    def check():
        bench = one_led("tee, cc", **change)
        choose_backend(bench).check(request_for(bench))

    with pytest.raises(testbed.InputError, match=message):
        check()


def test_a_waveform_whose_mean_passes_the_limit_never_plays():
    bench = one_led("driver, 50 ohms")  # 20 mA at rest, and 35 mA at +1: too much to stay at.
    backend = choose_backend(bench)
    with backend:
        plan = backend.plan(request_for(bench))
        held = testbed.Waveform(
            samples=np.ones((1, 4096), "f4"), sample_rate_hz=plan.sample_rate_hz
        )
        with pytest.raises(testbed.InputError, match="mean_current_a"):
            backend.exchange(plan, held, seed=0)
    assert_safe_and_dark(backend)


def test_an_exchange_checks_the_request_of_a_plan_that_was_changed():
    class Careful(testbed.Backend):
        plan = off = play_and_record = lambda *_: None

    request = request_for(one_led("resistor"))
    plan = testbed.Plan(request=request, sample_rate_hz=1e8, max_samples=100)
    rest = testbed.Waveform(samples=np.zeros((1, 10), "f4"), sample_rate_hz=1e8)
    with Careful() as backend, pytest.raises(testbed.InputError, match="cannot set an LED's bias"):
        backend.exchange(plan, rest, seed=0)
