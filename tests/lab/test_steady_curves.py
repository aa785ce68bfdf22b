"""An LED's light, current and voltage curves, against the virtual LED's closed forms."""

from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import testbed
from calibration.liv import with_curves
from calibration.record import Led
from drivers.lab.steady import SteadyReadings
from drivers.visa.supplies.rigol_dp800 import RigolDp800
from sim_backend.instruments.instrument import InjectedFault
from sim_backend.optics.measured import LedCurve
from testbed.bench.assemble import request_for
from tests.virtual_benches import (
    SHORT_RECORDS,
    assert_safe_and_dark,
    one_led,
    several_leds,
    watched,
)

STORED = Path(__file__).parents[1] / "stored" / "calibration-v2.json"
BENT = {"sim.led_saturation_a": 0.05, "lab.max_points": 8192} | SHORT_RECORDS
SLOW = pytest.mark.sampled(every=9, pool="steady curves")


def drooping(current_a):
    return np.divide(current_a, 1 + np.divide(current_a, 0.05))


@pytest.fixture
def no_search(monkeypatch):
    """The search for the best drive takes longer than the curves, and has its own tests."""
    monkeypatch.setattr("testbed.jobs.calibrate.search_drive", lambda _, __, found, **___: found)


def stepped(bench, light=1, ceiling_a=1.0, on_command=None, check_cancelled=lambda: None):
    backend, request = watched(bench, on_command), request_for(bench)
    light = (lambda: backend.instruments.leds[0].history[-1][0]) if light == "meter" else light
    try:
        with backend:
            backend.plan(request)
            (found,) = backend.steady_readings(request, [ceiling_a], [light], check_cancelled)
            assert backend.instruments.leds[0].is_dark
    finally:
        assert_safe_and_dark(backend)
    return found, backend.instruments.leds[0]


@SLOW
@pytest.mark.parametrize(
    ("wiring", "change"),
    [
        ("tee, cc", {"virtual.supply": "2400", "virtual.inverted_photodiode": 1}),
        ("tee, cv", {"virtual.supply": "E36312A"}),
        ("tee, cc", {"virtual.scope": "DS1054Z"}),
    ],
)
def test_the_curves_are_the_leds_own(wiring, change):
    found, led = stepped(one_led(wiring, **BENT | change))
    liv = with_curves(Led(), found, "photodiode 1", None).liv
    assert 0.02 < liv.current_a[-1] <= led.peak_a * 1.001 < 0.0271  # 0.9 of the mean limit.
    assert liv.voltage_v == pytest.approx(3 + 0.5 * np.array(liv.current_a), abs=0.011)
    assert liv.light == pytest.approx(20 * drooping(liv.current_a), abs=0.004)


@pytest.mark.usefixtures("no_search")
@SLOW
def test_calibrate_writes_a_table_that_the_simulator_reads(tmp_path):
    class Meter(testbed.Meter):
        unit = "dBm"

        def read(self):
            lit = sum(drooping(led.history[-1][0]) for led in backend.instruments.leds)
            return 10 * np.log10(0.01 + 100 * lit)

    change = {"meters.power_dbm.driver": Meter(), "lab.led.2.bias_from": "hand"}
    backend = watched(bench := several_leds([1, 1], **BENT | change))
    out = tmp_path / "desk.json"
    testbed.calibrate(bench, backend=backend, out=out, meter="power_dbm", search_factor=1)
    lit, by_hand = testbed.Calibration.load(out).leds
    assert lit.liv.light == pytest.approx(0.1 * drooping(lit.liv.current_a), rel=1e-3)
    assert (lit.liv.light_unit, by_hand.liv) == ("W", None)
    assert "set by hand" in by_hand.liv_note
    assert [path.name for path in tmp_path.glob("*.csv")] == ["desk-led1.csv"]

    curve, at_a = LedCurve(tmp_path / "desk-led1.csv", None, None), np.array([0.0042, 0.02, 0.027])
    assert curve.light(at_a) == pytest.approx(0.027 * drooping(at_a) / drooping(0.027), rel=2e-3)
    assert curve.w_per_a is None  # What a meter caught is not all the LED's light.
    with pytest.raises(testbed.InputError, match=r"desk-led1\.csv exists"):
        testbed.calibrate(bench, out=out.unlink() or out)


def test_a_supply_that_gives_too_much_ends_the_steps_inside_the_limit(monkeypatch):
    sound = RigolDp800.set_current
    monkeypatch.setattr(RigolDp800, "set_current", lambda s, n, a: sound(s, n, a + 0.006 * bool(a)))
    found, led = stepped(one_led("tee, cc"), "meter")
    assert 0.027 < led.peak_a <= 0.03
    assert "gave more" in found.note


def test_no_light_is_read_while_the_led_is_past_its_limit(monkeypatch):
    sound, lit = RigolDp800.set_current, []
    monkeypatch.setattr(RigolDp800, "set_current", lambda s, n, a: sound(s, n, a + 0.03 * bool(a)))
    backend, request = watched(bench := one_led("tee, cc")), request_for(bench)

    def read():
        lit.append(backend.instruments.leds[0].history[-1][0])
        return lit[-1]

    with backend:
        (found,) = backend.steady_readings(request, [1], [read], lambda: None)
    assert lit == pytest.approx([0, 0], abs=1e-9)
    assert "gave more" in found.note


def test_cancelling_ends_the_steps_at_once():
    readings = count()

    def check_cancelled():
        if next(readings) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stepped(one_led("tee, cc", **BENT), check_cancelled=check_cancelled)


class Failing(testbed.Meter):
    """Its readings rise, until it has none."""

    unit = "W"

    def __init__(self, n_readings, then):
        super().__init__()
        self.readings, self.then = iter(range(n_readings)), then

    def read(self):
        return self.then() if (reading := next(self.readings, None)) is None else reading


@pytest.mark.parametrize(
    ("n_readings", "then", "n_points"), [(7, lambda: np.inf, 5), (3, lambda: 1 / 0, 0)]
)
@pytest.mark.usefixtures("no_search")
@pytest.mark.sampled(every=2)
def test_a_meter_that_fails_loses_only_the_rest(n_readings, then, n_points, tmp_path, caplog):
    keys = BENT | {"meters.power_w.driver": Failing(n_readings, then)}
    backend, out = watched(bench := one_led("tee, cc", **keys)), tmp_path / "desk.json"
    (tmp_path / "desk-led1.csv").touch()
    testbed.calibrate(bench, backend=backend, out=out, meter="power_w", force=True)
    (led,) = testbed.Calibration.load(out).leds
    assert "the meter gave no reading" in led.liv_note
    assert len(led.liv.light if led.liv else ()) == n_points
    assert ("desk-led1.csv is from an earlier calibration" in caplog.text) == (not n_points)
    assert_safe_and_dark(backend)


def test_a_meter_without_a_dark_reading_is_refused_before_any_light():
    keys = {"meters.power_w.driver": Failing(0, lambda: -np.inf)}
    backend = watched(bench := one_led("tee, cc", **keys))
    with pytest.raises(testbed.BackendError, match="no reading with the LEDs off"):
        testbed.calibrate(bench, backend=backend, meter="power_w")
    assert backend.instruments.leds[0].peak_a < 1e-9


def test_a_meter_that_lags_is_waited_for(monkeypatch):
    sound, shown = RigolDp800.measure, [0.0]

    def lagging(*args):
        shown.append((reading := sound(*args)).current_a)
        return replace(reading, current_a=shown[max(len(shown) - 3, 0)])

    monkeypatch.setattr(RigolDp800, "measure", lagging)
    found, _ = stepped(one_led("tee, cc"), "meter", ceiling_a=0.004)
    assert found.currents_a == pytest.approx(found.lights, abs=1e-4)


@SLOW
@pytest.mark.parametrize("nth", range(3, 60, 7))
@pytest.mark.parametrize(
    "fault",
    [
        InjectedFault.DROP,
        InjectedFault.CLAMP,
        InjectedFault.QUEUED_ERROR,
        InjectedFault.CURRENT_LIMIT,
    ],
)
def test_a_fault_on_the_way_leaves_the_led_dark_and_no_wrong_point(fault, nth):
    commands = count()

    def on_command(name, text):
        is_due = name == "supply1" and "?" not in text and next(commands) == nth // 3
        return fault if is_due else None

    try:
        found, _ = stepped(one_led("tee, cc", **{"lab.timeout_s": 2}), "meter", 1, on_command)
    except testbed.InstrumentError:
        return
    assert found.currents_a == pytest.approx(found.lights, abs=1e-4)


@pytest.mark.parametrize(
    ("wiring", "change", "ceiling_a", "words", "n_points"),
    [
        ("resistor", {}, 1, "nothing reads its current", 0),
        ("tee, cc", {}, 0.003, "steps of 1 mA are too coarse", 0),
        ("tee, cc", {"lab.photodiode.1.saturation_v": 0.1}, 0.008, "photodiode saturated", 5),
    ],
)
@SLOW
def test_it_says_what_the_bench_cannot(wiring, change, ceiling_a, words, n_points):
    found, _ = stepped(one_led(wiring, **BENT | change), ceiling_a=ceiling_a)
    assert words in with_curves(Led(), found, "photodiode 1", None).liv_note
    assert len(found.currents_a) == n_points


@pytest.mark.parametrize(
    ("lights", "darks"),
    [((1e-4, -2e-4, 0, 3e-4), (0, 0)), ((0.1, 0.2, 0.3, 0.4), (0, 0.1)), ((1, 0, 0, 1), (0, 0))],
    ids=["AC coupled", "the room changed", "unrelated"],
)
def test_light_that_is_not_the_leds_is_left_out(lights, darks):
    found = SteadyReadings(currents_a=(1, 2, 3, 4), voltages_v=(3,) * 4, lights=lights, darks=darks)
    led = with_curves(Led(), found, "photodiode 1", None)
    assert (led.liv.voltage_v, led.liv.light) == ((3,) * 4, None)
    assert "did not follow" in led.liv_note


@pytest.mark.parametrize(
    ("bench", "words"), [("sim", "need a lab bench"), ("virtual", r"no \[meters.power_w\]")]
)
def test_a_meter_that_cannot_be_used(bench, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.calibrate(bench, meter="power_w")


def test_the_second_format_opens():
    """It was made on a virtual bench, whose LED's efficiency halves at 50 mA."""
    (led,) = testbed.Calibration.load(STORED).leds
    assert led.liv.light == pytest.approx(20 * drooping(led.liv.current_a), abs=0.004)
    assert led.swing_vpp == 1.5
