"""Sweeps that move a lab's own axes and read its meters."""

import csv
import math
import signal
import sys
import time
from pathlib import Path
from shutil import copytree

import pytest

import testbed
from testbed.report.layout import choose_layout
from testbed.report.table import build_table
from tests.links import set_options
from tests.processes import posix
from tests.sweeps import SET_TINY, WITH_PROCESSES, contents, start, tiny
from tests.virtual_benches import SMALL, assert_safe_and_dark, one_led, watched

EXAMPLE = Path(__file__).parents[3] / "examples/rail_sweep.toml"  # It names own_rail.py.
STORED = Path(__file__).parents[2] / "stored"
QUICK = [*set_options(SMALL), "--vary=filter=open"]

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


class Logged:
    def __init__(self, log, fails=None):
        self.log, self.fails = log, fails

    def note(self, entry):
        self.log.append(entry)
        if entry == self.fails:
            raise OSError("the cable is out")

    def open(self):
        self.note(f"open {type(self).__name__}")

    def close(self):
        self.note(f"close {type(self).__name__}")


class Rail(Logged, testbed.Axis):
    unit, travel = "m", (0, 3)

    def move_to(self, position):
        self.note(position)

    def stop(self):
        self.note("stop")


class Meter(Logged, testbed.Meter):
    unit = "W"

    def read(self):
        self.note("read")
        return 1e-6 * next(entry for entry in reversed(self.log) if isinstance(entry, float))


def sweep(folder, log, bench=None, *, fails=None, meter=None, vary=None, **more):
    devices = {"axes": {"x_m": Rail(log, fails)}, "meters": {"p_w": meter or Meter(log, fails)}}
    vary = vary or {"x_m": [1, 2, 3]}
    return testbed.sweep(bench or tiny(frames=1), folder, vary=vary, **devices, **more)


@posix
def test_the_examples_rail_killed_and_resumed_has_each_position_once(cli):
    words = "sweep", EXAMPLE, *QUICK, "--vary=distance_m=0.2:0.1:1.1", "--out=run", "--workers=1"
    with start(*words) as process:
        assert any(" errors in " in line for line in process.stderr)
        process.kill()
    before = {point.name: point.started_utc for point in testbed.open_run("run").points}
    assert 0 < len(before) < 10
    assert cli(*words, "--dry-run", "--json").json["stored_count"] == len(before)
    assert cli(*words, "--set=axes.distance_m.settle_s=0").exit_code == 0
    points = testbed.open_run("run").points
    assert before.items() < {point.name: point.started_utc for point in points}.items()
    distances_m = [n / 10 for n in range(2, 12)]
    assert [point.settings["distance_m"] for point in points] == distances_m
    readings_w = [point.readings["light_w"] for point in points]
    assert readings_w == pytest.approx([0.5e-6 / metres**2 for metres in distances_m])
    # The simulator follows the rail: half the distance gives 12 dB.
    snr_db = {point.settings["distance_m"]: point.result["input_snr_db"] for point in points}
    assert snr_db[0.5] - snr_db[1] == pytest.approx(12, abs=2)


@pytest.mark.parametrize("dry", [[], ["--dry-run"]])
@pytest.mark.parametrize(
    ("axis", "message"),
    [
        ("distance_m=0.5,1,1.25", "travels from 0.1 to 1.2 m"),
        ("distance_m=500mm,99mm", "cannot go to '99mm'"),
        ("filter=open,nd20", "Choose from open, nd03, nd10"),
        ("axes.distance_m.options.length_m=1,9", "cannot be varied"),
        ("sim.photodiode.1.position_m=[1,0,0]", "Two axes set"),
    ],
)
def test_a_bad_position_is_refused_by_the_command(cli, dry, axis, message):
    refused = cli("sweep", EXAMPLE, f"--vary={axis}", "--out=run", *dry)
    assert (refused.exit_code, message in refused.stderr) == (2, True)
    assert not Path("run").exists()


def test_nothing_is_opened_or_moved_if_the_last_position_is_past_the_limits():
    log = []
    with pytest.raises(testbed.InputError, match="travels from 0 to 3 m"):
        sweep("run", log, vary={"x_m": [1, 2, 3.001]})
    assert log == []


def test_an_axis_moves_only_when_it_must_and_all_is_closed():
    log, vary = [], {"x_m": "1,1.0,2000 mm", "seed": [1, 2]}
    sweep("run", log, vary=vary)
    work = [1, "read", "read", 2, "read", "read"]
    assert log == ["open Rail", "open Meter", *work, "close Meter", "close Rail"]
    sweep("run", log := [], vary=vary)
    assert log == []


def test_it_is_set_again_after_hands_were_on_the_bench():
    sweep(
        "run", log := [], vary={"x_m": [1]}, manual={"lens": "a,b"}, ask=lambda _: log.append("?")
    )
    assert log[2:-2] == ["?", 1, "read"] * 2


def test_the_meter_is_read_once_the_axis_has_settled():
    class Clock(list):
        def append(self, entry):
            times_s[entry] = time.monotonic()
            super().append(entry)

    times_s, bench = {}, tiny(frames=1, **{"axes.x_m": {"driver": Rail, "settle_s": 0.25}})
    sweep("run", Clock(), bench, vary={"x_m": [1]})
    assert times_s["read"] - times_s[1] >= 0.25


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("fails", "message", "errors"),
    [(2, "x_m could not move to 2 m", [False, True]), ("read", "p_w could not be read", [True])],
)
def test_a_failure_stops_the_sweep_in_the_dark_and_it_resumes(fails, message, errors):
    log, backend = [], watched(bench := one_led("tee, cc", frames=1))
    with pytest.raises(testbed.BackendError, match=f"{message}.*cable is out.*outputs are off"):
        sweep("run", log, bench, fails=fails, backend=backend)
    assert log[-2:] == ["close Meter", "close Rail"]
    assert (3 in log, "stop" in log) == (False, fails == 2)
    assert_safe_and_dark(backend)
    assert [bool(point.error) for point in testbed.open_run("run").points] == errors
    run = sweep("run", [], bench, backend=watched(bench))
    assert [point.readings["p_w"] for point in run.points] == pytest.approx([1e-6, 2e-6, 3e-6])


def test_a_meter_that_does_not_open_leaves_no_folder():
    with pytest.raises(testbed.BackendError, match="p_w could not open"):
        sweep("run", log := [], fails="open Meter")
    assert log == ["open Rail", "open Meter", "close Meter", "close Rail"]
    assert not Path("run").exists()


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("keys", [{}, {"sweep.stop_errors": 9}, {"store.captures": False}])
def test_the_meter_sees_the_bias_of_each_point(keys):
    class Light(testbed.Meter):
        def read(self):
            return float(not backend.instruments.leds[0].is_dark)

    backend = watched(bench := one_led("resistor", frames=1, **keys))
    run = sweep("run", [], bench, meter=Light(), backend=backend, vary={"x_m": [1, 2]})
    assert [point.readings for point in run.points] == [{"p_w": 1}] * 2
    assert_safe_and_dark(backend)


@posix
@WITH_PROCESSES
def test_sigterm_stops_a_move_and_closes_the_axis():
    Path("slow.py").write_text(
        "import sys, time, testbed\n"
        "class Rail(testbed.Axis):\n"
        "    travel = 0, 9\n"
        "    def move_to(self, _): print('moving', file=sys.stderr); time.sleep(60)\n"
        "    def stop(self): print('halted', file=sys.stderr)\n"
        "    def close(self): print('released', file=sys.stderr)\n"
    )
    words = *SET_TINY, "--set=axes.x.driver=slow:Rail", "--vary=x=1,2", "--out=run", "--workers=1"
    with start("sweep", *words) as process:
        assert any("moving" in line for line in process.stderr)
        process.send_signal(signal.SIGTERM)
        said = process.stderr.read().split()
    assert said.index("halted") < said.index("released")


@WITH_PROCESSES
def test_workers_change_nothing_though_the_devices_are_objects(caplog):
    two, one = (sweep(f"run{n}", [], workers=n) for n in (2, 1))
    assert contents(two) == contents(one)
    assert [point.readings for point in two.points] == [point.readings for point in one.points]
    assert "object" not in caplog.text


def test_readings_reach_the_table_the_export_the_report_and_a_replay(cli, caplog):
    class Overranged(Meter):
        def read(self):
            return math.nan if self.log[-1] == 1 else super().read()

    sweep("run", log := [], meter=Overranged(log))
    assert "p_w gave no finite reading" in caplog.text
    replayed = cli("replay", "run", "--workers=1")
    table = [line.strip().split("  ", 1) for line in replayed.stdout.splitlines()[:4]]
    table = [[position, rest.split()[0]] for position, rest in table]
    assert table == [["x_m", "p_w"], ["1 m", "none"], ["2 m", "2e-06"], ["3 m", "3e-06"]]
    assert cli("export", "run", "--out=a.csv").exit_code == 0
    with Path("a.csv").open(newline="") as file:
        cells = [(row["x_m"], row["readings.p_w"]) for row in csv.DictReader(file)]
    assert cells == [("1", ""), ("2", "2e-06"), ("3", "3e-06")] * 2
    table = build_table({"run": testbed.open_run("run")})
    layout = choose_layout(table, "p_w", None)
    assert (layout.along.label, layout.measured_x.label) == ("x (m)", "p (µW)")
    assert [layout.measured_x.text(row.get(layout.measured_x)) for row in table.rows[:3]] == [
        *("", "2", "3")
    ]


def test_an_entry_point_names_an_axis(monkeypatch):
    from drivers.base import plugins

    Path("lab-1.dist-info").mkdir()
    Path("lab-1.dist-info/METADATA").write_text("Name: lab\nVersion: 1\n")
    Path("lab-1.dist-info/entry_points.txt").write_text(
        "[vlc_testbed.axes]\nrail = own_rail:Rail\n[vlc_testbed.meters]\npm = own_rail:PowerMeter\n"
    )
    for folder in Path.cwd(), EXAMPLE.parent:
        monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(plugins, "_registered", plugins._registered.__wrapped__)
    names = {"axes": {"distance_m": "rail"}, "meters": {"light_w": "pm"}}
    bench = testbed.load_bench(EXAMPLE, SMALL)
    run = testbed.sweep(bench, "run", vary={"distance_m": [1], "filter": ["open"]}, **names)
    assert run.points[0].readings == {"light_w": 0.5e-6}


def test_a_stored_run_of_format_2_opens_and_replays_without_its_plug_ins(monkeypatch):
    monkeypatch.setitem(sys.modules, "own_rail", None)  # Importing it would raise.
    folder = copytree(STORED / "run-v2", "run")
    for run in testbed.open_run(folder), testbed.replay(folder):
        rows = [(row["distance_m"], row["filter"], row["readings.light_w"]) for row in run.rows()]
        assert rows == [(0.5, "open", 2e-6), (1, "open", 0.5e-6)]
        assert [point.result["frames_found"] for point in run.points] == [1, 1]
