"""``channel``, the example benches, and the keys of real optics."""

from pathlib import Path

import pytest

import testbed
from tests.paths import EXAMPLES

DESK = EXAMPLES / "desk_link.toml"
COARSE = ("--set", "sim.room.patches=100")
TABLE = "I (mA),P (mW)\n100,40\n200,75\n"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.sampled(every=2)
def test_examples_run_without_errors(cli, path):
    no_sound_card = ["--set", "backend=sim", "--set", "sim.coupling_hz=20"] * ("audio" in path.stem)
    result = cli("run", path, "--frames", 2, *no_sound_card, "--json")
    assert (result.json["frames_found"], result.json["bit_errors"]) == (2, 0)


def test_a_room_is_printed_and_drawn(cli):
    drawing = "--plot", "a.svg", "--label", "Delay=Lag", "--style", "grayscale"
    result = cli("channel", EXAMPLES / "four_lamp_room.toml", *COARSE, *drawing, "--json")
    (got,) = result.json["photodiodes"]
    assert sum(got["power_by_reflection_w"]) == pytest.approx(got["power_w"])
    powers_w = [power_w for row in result.json["map"]["power_w"] for power_w in row]
    assert min(powers_w) < got["power_w"] < max(powers_w)
    svg = Path("a.svg").read_text(encoding="utf-8")
    assert ("Power for photodiode 1" in svg, "Lag (ns)" in svg, "#0072b2" in svg) == (1, 1, 0)


def test_plain_echoes(cli):
    result = cli("channel", "--set", "sim.echo_share=0", "--seed", 1, "--via", "x", "--json")
    direct, cross = result.json["links"][:2]
    assert direct["gain_v_per_a"] == pytest.approx(2 / (1 + 0.1 / 4) ** 2)
    assert cross["gain_v_per_a"] == pytest.approx(0.3 * direct["gain_v_per_a"])
    assert direct["bandwidth_hz"] == pytest.approx(20e6, rel=0.01)
    assert result.json["map"] is None
    assert "not run" in result.stderr


def test_a_photodiode_that_faces_away(cli):
    assert "no light" in cli("channel", DESK, "--set", "sim.photodiode.1.aim=[1,0,0]").stdout


@pytest.mark.parametrize(
    ("bench", "assignment", "cause"),
    [
        ("sim", "sim.led.1.half_angle_deg=20", "has no effect"),
        ("sim", "sim.room.size_m=[1,1,1]", "has no effect"),
        ("sim", "sim.led.first.side_m=1", "is no such number"),
        ("sim", "sim.led.1.curve_file=none.csv", "none.csv"),
        ("sim", "sim.shadow.1={start_s=0,duration_s=1,loss_db=1,led=3}", "not there"),
        ("virtual", "sim.shadow.1={start_s=0,duration_s=1,loss_db=1}", "cannot model sim.shadow"),
        (DESK, "sim.crosstalk=0.1", "has no effect"),
        (DESK, "sim.led.1.aim=[0,0,0]", "points nowhere"),
        (DESK, "sim.led.1.position_m=[0,0]", "three numbers"),
        (DESK, "sim.room.size_m=[0.3,1,1]", "outside the room"),
        (DESK, "sim.led.2.half_angle=3", "sim.led.2.half_angle_deg?"),
        (DESK, "frame.n_photodiodes=3", "Give each one table"),
        (DESK, "frame.n_leds=1", "would send signal 2"),
    ],
)
def test_refusals(cli, bench, assignment, cause):
    result = cli("channel", bench, "--set", assignment)
    assert result.exit_code == 2
    assert cause in result.stderr


def test_paths_follow_the_bench_file_and_leave_the_noise_alone(cli):
    for folder in (Path("one"), Path("two")):
        folder.mkdir()
        (folder / "led.csv").write_text(TABLE)
        (folder / "bench.toml").write_text('frames = 1\n[sim.led.1]\ncurve_file = "led.csv"\n')
    Path("two/led.csv").rename("here.csv")
    first = cli("run", "one/bench.toml", "--json").json
    second = cli("run", "two/bench.toml", "--set", "sim.led.1.curve_file=here.csv", "--json").json
    assert first["snr_db"] == second["snr_db"]


def test_virtual_instruments_see_the_same_room(tmp_path):
    (tmp_path / "led.csv").write_text(TABLE)
    keys = {"frames": 1, "sim.room": {"size_m": [2, 2, 1], "patches": 100}}
    # The room is compared, and refining would lay bare the two converters' different noise.
    keys["receiver.refine"] = False
    for n, x_m in [(1, 0.5), (2, 1.5)]:
        lamp = {"position_m": [x_m, 1, 1], "curve_file": str(tmp_path / "led.csv")}
        keys[f"sim.led.{n}"] = lamp
        keys[f"sim.photodiode.{n}"] = {"position_m": [x_m, 1, 0], "transimpedance_ohm": 1e6}
    keys["sim.ambient.irradiance_w_per_m2"] = 0.01
    virtual, sim = (
        testbed.run(testbed.load_bench("virtual", keys | {"backend": name}))
        for name in ("virtual", "sim")
    )
    assert virtual.bit_errors == 0
    assert virtual.snr_db == pytest.approx(sim.snr_db, abs=1.5)
