"""Axes and meters as a bench builds them."""

import math

import numpy as np
import pytest

import testbed
from testbed.bench.auxiliary import BenchAxis, BenchMeter


class Port(testbed.Settings):
    port: str = "COM1"


class Scripted(testbed.Meter):
    settings_type, unit, reading = Port, "W", 1e-3

    def read(self):
        return self.reading


def meter(driver=Scripted, name="light_w", **keys):
    table = {"driver": driver, **keys}
    return BenchMeter(testbed.load_bench("sim", {f"meters.{name}": table}), name)


def axis(name="x_m", **members):
    base = {"unit": "m", "travel": (0.1, 2), "move_to": lambda self, position: position}
    driver = type("Stage", (testbed.Axis,), base | members)
    return BenchAxis(testbed.load_bench("sim", {f"axes.{name}.driver": driver}), name)


@pytest.mark.parametrize(
    ("given", "kept"), [(np.float32(0.5), 0.5), (3, 3.0), (math.nan, None), (-math.inf, None)]
)
def test_a_reading_is_a_finite_number_or_none(given, kept):
    device = Scripted()
    device.reading = given
    assert meter(device).read() == kept


@pytest.mark.parametrize("given", [None, "1.5", True, 1j, [1.0]])
def test_any_other_reading_is_an_error(given):
    device = Scripted()
    device.reading = given
    with pytest.raises(testbed.BackendError, match="must give a number"):
        meter(device).read()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"name": "light_mw"}, "must end in _w"),
        ({"name": "seed"}, "cannot be named"),
        ({"options": {"prot": "a"}}, r"Did you mean meters\.light_w\.options\.port"),
        ({"option": {}, "drivr": 1}, r"Did you mean meters\.light_w\.driver"),
        ({"driver": Scripted(), "options": {"port": "a"}}, "give its class"),
        ({"driver": "math:pi"}, "subclass of testbed.Meter"),
        ({"driver": testbed.Meter}, "could not be built.*read"),
        ({"driver": "pm100"}, "no meter named 'pm100'. Name your own"),
    ],
)
def test_a_mistaken_table_is_refused(keys, message):
    with pytest.raises(testbed.InputError, match=message):
        meter(**keys)


@pytest.mark.parametrize(
    "limits",
    [
        {"travel": None},
        {"travel": (2, 1)},
        {"travel": (0, math.inf)},
        {"travel": (0, math.nan)},
        {"travel": 3},
        {"positions": ["a"]},
        {"travel": None, "positions": "red"},
    ],
)
def test_an_axis_must_declare_its_limits(limits):
    with pytest.raises(testbed.InputError, match="its limits"):
        axis(**limits)


def test_positions_are_read_in_the_axis_unit():
    assert [axis().position(each) for each in (0.1, 2, "250 mm", "1 m")] == [0.1, 2, 0.25, 1]
    stage = axis("x_mm", unit="mm", travel=(0, 50))
    assert stage.position("5 mm") == 5
    with pytest.raises(testbed.InputError, match="cannot be used"):
        stage.position("5 m")  # Not 5 milli-millimetres.
    assert axis("tilt_deg", unit="°", travel=(-90, 90)).position(-30) == -30


@pytest.mark.parametrize("given", [0.0999, 2.0001, math.nan, math.inf, "3 m", "far", True, [1]])
def test_a_position_past_the_travel_never_reaches_the_driver(given):
    moves = []
    with pytest.raises(testbed.InputError):
        axis(move_to=lambda _, position: moves.append(position)).move_to(given)
    assert moves == []


@pytest.mark.parametrize("found", [1.02, math.nan, "1", True])
def test_an_axis_that_does_not_arrive_is_stopped(found):
    stops = []
    rail = axis(tolerance=0.01, move_to=lambda *_: found, stop=lambda _: stops.append(1))
    with pytest.raises(testbed.BackendError, match="was sent to 1 m"):
        rail.move_to(1)
    assert stops == [1]
    axis(tolerance=0.01, move_to=lambda *_: 1.009).move_to(1)


def test_it_is_closed_if_it_fails_to_open_and_that_error_stays(caplog):
    rail = axis(open=lambda _: {}["port"], close=lambda _: 1 / 0)
    with pytest.raises(testbed.BackendError, match=r"could not open \(.*line.*KeyError"), rail:
        pass
    assert "could not close" in caplog.text
