"""Beams and reflections, against closed forms and published rooms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from sim_backend.optics.optics import Optics
from sim_backend.optics.propagation import Paths
from sim_backend.settings import SimSettings
from testbed.jobs.channel import ChannelSurvey
from tests.paths import EXAMPLES

OFFICE = {"size_m": [7.5, 5.5, 3.5], "ceiling_reflectivity": 0.69, "floor_reflectivity": 0.09}
# Barry, Kahn, Krause, Lee and Messerschmitt, IEEE JSAC 11(3), 1993, Tables I and II, as quoted by
# the comnum project. The walls are south, north, east, west. The last figure is the total power.
BARRY = {
    "A": ({"size_m": [5, 5, 3]}, {"position_m": [2.5, 2.5, 3]}, [0.5, 1, 0], 85, 2.4e-6),
    "B": (
        OFFICE | {"wall_reflectivity": [0.56, 0.3, 0.3, 0.12]},
        {"position_m": [2, 4, 3.3]},
        [6.6, 2.8, 0.8],
        70,
        307.0e-9,
    ),
    "D": (
        OFFICE | {"wall_reflectivity": [0.56, 0.58, 0.3, 0.12]},
        {"position_m": [3.75, 2.75, 1], "aim": [0, 0, 1]},
        [6, 0.8, 0.8],
        70,
        689.8e-9,
    ),
}


def one_link(lamp, detector, room=None):
    return Optics(SimSettings.parse({"led": [lamp], "photodiode": [detector], "room": room}), 1, 1)


def by_reflection(optics):
    return optics.gains_by_reflection(optics.detectors[0], optics.positions_m(0)[0])[0]


@pytest.mark.parametrize("name", BARRY)
def test_barrys_rooms(name):
    room, lamp, at_m, view_deg, total_w = BARRY[name]
    optics = one_link(lamp, {"position_m": at_m, "field_of_view_deg": view_deg}, room)
    powers_w = by_reflection(optics)
    assert powers_w.sum() == pytest.approx(total_w, rel=0.05)
    assert optics.paths().gains.sum() == pytest.approx(powers_w.sum(), rel=1e-9)
    if name == "A":
        assert powers_w == pytest.approx([1.23e-6, 0.505e-6, 0.430e-6, 0.269e-6], rel=0.05)
        return
    magnitudes = np.abs(optics.paths().response(0, 0, 1e5, 1000))
    bandwidth_hz = 1e5 * np.argmax(magnitudes < magnitudes[0] / math.sqrt(2))
    assert bandwidth_hz == pytest.approx({"B": 19.5e6, "D": 32e6}[name], rel=0.1)


def test_komines_line_of_sight():
    """Komine and Nakagawa, IEEE Trans. Consumer Electronics 50(1), 2004, Fig. 4, by comnum."""
    sim = testbed.load_bench(EXAMPLES / "four_lamp_room.toml", {"sim.room.reflections": 0}).sim
    optics, steps_m = Optics(sim, 1, 1), np.linspace(0, 5, 51)
    quarter = [
        [optics.gains_by_reflection(optics.detectors[0], np.r_[x, y, 0.85]) for x in steps_m[:26]]
        for y in steps_m[:26]
    ]
    gains = np.pad(np.sum(quarter, axis=(2, 3)), (0, 25), mode="reflect")
    dbm = 10 * np.log10(3600 * 20 * gains)
    assert [dbm.min(), dbm.max(), dbm.mean()] == pytest.approx([-2.8, 4.0, 2.0], abs=0.2)


@given(st.floats(5, 80), st.floats(0.5, 5))
def test_intensity_halves_at_the_half_angle(angle_deg, distance_m):
    angle = math.radians(angle_deg)
    lamp = {"position_m": [0, 0, 0], "aim": [3, 0, 0], "half_angle_deg": angle_deg}
    at_m = [distance_m * math.cos(angle), distance_m * math.sin(angle), 0]
    paths = one_link(lamp, {"position_m": at_m, "aim": [-x for x in at_m]}).paths()
    order = math.log(0.5, math.cos(angle))
    assert paths.gains.sum() == pytest.approx((order + 1) / (4 * math.pi) * 1e-4 / distance_m**2)
    assert paths.delays_s.item() == pytest.approx(distance_m / 299792458, abs=1e-18)


@pytest.mark.parametrize(("view_deg", "gain"), [(44, 0), (46, 1e-4 / (4 * math.pi))])
def test_field_of_view(view_deg, gain):
    detector = {"position_m": [1, 0, 0], "field_of_view_deg": view_deg}
    assert one_link({"position_m": [0, 0, 1]}, detector).paths().gains.sum() == pytest.approx(gain)


def test_late_light_is_as_in_an_integrating_sphere():
    room = {"size_m": [3, 3, 3], "floor_reflectivity": 0.8, "reflections": 6, "patches": 150}
    gains = by_reflection(one_link({"position_m": [1, 1, 2]}, {"position_m": [2, 2, 1]}, room))
    assert gains[-1] == pytest.approx(0.8**6 * 1e-4 / 54, rel=0.02)


def test_many_paths_give_their_exact_response():
    gains, delays_s = np.random.default_rng(0).random((2, 1, 1, 50)) * [[[[1]]], [[[1e-7]]]]
    exact = gains[0, 0] @ np.exp(-2j * np.pi * np.outer(delays_s, np.arange(20_000) * 1e3))
    assert np.abs(Paths(gains, delays_s).response(0, 0, 1e3, 20_000) - exact).max() < 1e-3


def test_a_room_too_large_is_refused():
    room = {"size_m": [200, 1, 1], "reflections": 10, "patches": 3000}
    with pytest.raises(testbed.InputError, match=r"Lower sim\.room\.patches"):
        one_link({"position_m": [1, 1, 1]}, {"position_m": [2, 0, 0]}, room).paths()


def test_noise_from_physical_values():
    bench = testbed.load_bench(EXAMPLES / "desk_link.toml")
    got = ChannelSurvey(bench).photodiodes[0]
    assert got.ambient_w == pytest.approx(1.5 * 7.5e-6 * 0.75)
    shot = 2 * 1.602e-19 * 0.35 * (got.power_w + got.ambient_w)
    squared = shot + 4 * 1.381e-23 * 295 / 20e3 + 4e-12**2
    assert got.noise_v_per_rthz == pytest.approx(20e3 * math.sqrt(squared), rel=1e-3)
