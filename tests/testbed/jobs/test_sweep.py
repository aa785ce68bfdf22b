"""Simulated sweeps: their results, their order, and what resumes them."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import sigmf

import testbed
from testbed.bench.load import load_sweep
from testbed.jobs.sweep.grid import Grid
from testbed.store.writer import writing
from tests.sweeps import SET_TINY, TINY, contents, tiny

SNRS = {"sim.snr_db": [0, 6]}
CURVE = "current (A),light (W)\n0,0\n0.1,0.05\n0.3,{}\n"


def order_of(run):
    return [
        (*p.settings.values(), p.repeat) for p in sorted(run.points, key=lambda p: p.started_utc)
    ]


def test_each_point_is_what_run_gives_wherever_it_stands(tmp_path):
    shadow = {"sim.shadow.1": {"start_s": 0, "duration_s": 1e-4, "loss_db": 3}}  # Follows a clock.
    run = testbed.sweep(tiny(**shadow), tmp_path, vary={"sim.snr_db": [6, 0, 3]})
    for point, snr_db in zip(run.points, (6, 0, 3), strict=True):
        assert point.result == testbed.run(tiny(**shadow, **{"sim.snr_db": snr_db})).to_dict()
    captures = list(tmp_path.rglob("*.sigmf-meta"))
    assert len(captures) == 3
    for path in captures:
        sigmf.sigmffile.fromfile(str(path)).validate()


def test_the_command_lists_the_whole_grid_and_runs_only_what_is_new(cli):
    def sweep(values, *more):
        words = "--vary", f"frame.chip_rate_hz={values}", "--out", "run", "--workers", 1, "--json"
        return cli("sweep", "sim", *SET_TINY, *words, *more)

    first = sweep("2 MHz,2e6,4M")
    assert [p["settings"] for p in first.json["points"]] == [
        {"frame.chip_rate_hz": hz} for hz in (2e6, 4e6)
    ]
    assert "1/2" in first.stderr
    assert "left" in first.stderr
    before = {p.name: p.started_utc for p in testbed.open_run("run").points}
    second = sweep("1MHz:x2:4MHz", "--repeats", 2)
    assert second.json["points"][2::2] == first.json["points"]
    assert second.json["points"][0]["snr_db"] != second.json["points"][1]["snr_db"]
    assert before.items() < {p.name: p.started_utc for p in testbed.open_run("run").points}.items()
    assert len(sweep("3e6").json["points"]) == 1
    assert testbed.open_run("run").axes == {"frame.chip_rate_hz": [1e6, 2e6, 4e6, 3e6]}


def test_a_person_reads_each_value_with_its_unit(cli):
    words = "sweep", "sim", *SET_TINY, "--vary=frame.chip_rate_hz=500e3,1e7", "--out=run"
    assert "frame.chip_rate_hz: 500 kHz, 10 MHz" in cli(*words, "--dry-run").stdout
    swept = cli(*words, "--workers=1")
    table = [line.split()[:2] for line in swept.stdout.splitlines()[1:3]]
    assert table == [["500", "kHz"], ["10", "MHz"]]
    assert "2/2 frame.chip_rate_hz = 10 MHz:" in swept.stderr


@pytest.mark.parametrize(
    ("changes", "options", "shown"),
    [
        ({"seed": 1}, {}, "seed: stored 0, now 1"),
        ({"labels.filter": "blue"}, {}, 'labels.filter: stored unset, now "blue"'),
        ({"sweep.stop_errors": 5}, {}, "sweep.stop_errors: stored unset, now 5"),
        ({}, {"manual": {"distance_m": [1]}}, "the axes: stored"),
        ({}, {"via": "python {tx} {rx}"}, "--via: stored unset"),
    ],
)
def test_other_settings_are_refused_with_the_difference(tmp_path, changes, options, shown):
    testbed.sweep(tiny(), tmp_path, vary={"sim.snr_db": [6]})
    stored = (tmp_path / "run.sqlite").read_bytes()
    with pytest.raises(testbed.InputError, match=shown):
        testbed.sweep(tiny(**changes), tmp_path, vary=SNRS, **options)
    assert (tmp_path / "run.sqlite").read_bytes() == stored


def test_a_key_from_a_later_release_does_not_block_resuming(tmp_path):
    testbed.sweep(tiny(), tmp_path, vary={"sim.snr_db": [0]})
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as database, database:
        database.execute(
            "UPDATE run SET value = json_remove(value, '$.sim.adc_bits') WHERE key = 'bench'"
        )
    assert len(testbed.sweep(tiny(), tmp_path, vary=SNRS).points) == 2


def test_a_varied_file_is_known_by_its_content(tmp_path):
    home = tmp_path / "lab"
    home.mkdir()
    for name, top in (("a", 0.15), ("b", 0.08)):
        (home / f"{name}.csv").write_text(CURVE.format(top))
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in TINY.items())
    (home / "bench.toml").write_text(f'{keys}[sweep.vary]\nsim.led.1.curve_file = "a.csv, b.csv"')
    first = testbed.sweep(home / "bench.toml", home / "run").points
    assert first[0].result["snr_db"] != first[1].result["snr_db"]
    home = Path(shutil.move(home, tmp_path / "elsewhere"))
    again = testbed.sweep(home / "bench.toml", home / "run").points
    assert [p.started_utc for p in again] == [p.started_utc for p in first]
    (home / "b.csv").write_text(CURVE.format(0.09))
    with pytest.raises(testbed.InputError, match=r"curve_file: stored .*b\.csv"):
        testbed.sweep(home / "bench.toml", home / "run")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "nothing to sweep"),
        ("--vary sim.snr=1,2", "Did you mean sim.snr_db"),
        ("--vary distance_m=1,2", "--manual distance_m="),
        ("--vary sim.snr_db=1,999", "At sim.snr_db = 999"),
        ("--vary receiver.estimator=omp,opm", "no estimator named 'opm'"),
        ("--vary sim.sample_rate_hz=1e8,1e3", "needs at least"),
        ("--vary seed=0:1:999 --vary frames=1:1:999", "the limit is 100,000"),
        ("--vary seed=1 --vary seed=2", "twice"),
        ("--vary seed=1 --manual seed=2", "both varied and manual"),
        ("--vary sweep.repeats=1,2", "cannot be varied"),
        ("--vary seed=1 --workers 0", "--workers 0"),
        ("--manual x=nan", "finite"),
    ],
)
def test_a_bad_grid_is_refused_before_the_folder_is_made(cli, words, message):
    result = cli("sweep", "--out", "run", "--workers", 1, *words.split())
    assert result.exit_code == 2
    assert message in result.stderr
    assert not Path("run").exists()


def test_an_axis_may_supply_a_key_that_the_bench_requires(cli):
    words = "--set drive.swing_a=20mA --vary drive.bias_a=50mA,60mA --out run --workers 1 --json"
    points = cli("sweep", *SET_TINY, *words.split()).json["points"]
    assert [point["settings"] for point in points] == [{"drive.bias_a": a} for a in (0.05, 0.06)]


def test_other_files_and_a_second_writer_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(testbed.InputError, match="holds other files"):
        testbed.sweep(tiny(), tmp_path, vary=SNRS)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    with writing(tmp_path / "run"), pytest.raises(testbed.InputError, match="Another vlc-testbed"):
        testbed.sweep(tiny(), tmp_path / "run", vary=SNRS)


def test_a_failed_point_is_recorded_and_tried_again(cli):
    Path("moody.py").write_text(
        "import os\nfrom testbed.phy.estimation.baselines import lmmse\n"
        "def fit(seen):\n    os.stat('mended')\n    return lmmse(seen)\n"
    )
    words = "--vary receiver.estimator=moody:fit,omp --vary sim.snr_db=9,-40 --out run --workers 1"
    first = cli("sweep", *SET_TINY, *words.split(), "--json")
    failed, dark, sound, _ = first.json["points"]
    assert first.exit_code == 1
    assert "mended" in failed["error"]
    assert failed.keys() == sound.keys()
    assert (dark["error"], dark["frames_found"], failed["frames_found"]) == (None, 0, None)
    Path("mended").touch()
    second = cli("sweep", *SET_TINY, *words.split())
    assert second.exit_code == 0
    assert "3 of 4 points are stored already" in second.stderr


def test_a_point_stops_at_its_errors(tmp_path):
    bench = tiny(**{"frames": 12, "sweep.stop_errors": 20})
    noisy, clean = testbed.sweep(bench, tmp_path, vary={"sim.snr_db": [0, 30]}).points
    assert (noisy.result["frames_sent"], clean.result["frames_sent"]) == (4, 12)
    assert noisy.result["bit_errors"] >= 20
    assert contents(testbed.replay(tmp_path))[0][3] == noisy.result


def test_manual_axes_are_outermost_and_end_resumably(tmp_path):
    bench, asked = tiny(**{"sweep.repeats": 2}), []

    def ask(question):
        asked.append(question)
        if len(asked) == 2:
            raise EOFError

    axes = {"vary": SNRS, "manual": {"distance_m": "500 mm, 1.0"}, "ask": ask}
    with pytest.raises(testbed.VlcError, match="input has ended"):
        testbed.sweep(bench, tmp_path, **axes)
    run = testbed.sweep(bench, tmp_path, **axes)
    assert asked == [f"set distance_m = {m} m, then Enter" for m in (0.5, 1, 1)]
    assert order_of(run) == [(m, snr, n) for m in (0.5, 1) for n in (0, 1) for snr in (0, 6)]


def test_shuffling_keeps_positions_rounds_and_rivals_together():
    axes = {"vary": {"frame.scheme": "otfs,ofdm", "seed": range(12)}, "manual": {"x": [2, 1]}}
    grid = Grid(load_sweep("sim", {"sweep.shuffle": True, "sweep.repeats": 2}, **axes))
    schedule = list(grid.schedule(grid.points()))
    assert [position for position, _ in schedule] == [{"x": 2}, {"x": 1}]
    there = schedule[0][1]
    seeds = [place.settings["seed"] for place in there]
    assert [place.repeat for place in there] == [0] * 24 + [1] * 24
    assert [place.settings["frame.scheme"] for place in there] == ["otfs", "ofdm"] * 24
    assert seeds[::2] == seeds[1::2]
    assert sorted(seeds[:24:2]) == list(range(12)) != seeds[:24:2] != seeds[24::2]


def test_the_example_is_a_sound_sweep():
    grid = Grid(testbed.load_bench(Path(__file__).parents[3] / "examples/snr_sweep.toml"))
    assert len(grid.points()) == 14
