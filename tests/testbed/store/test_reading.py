"""Opening run folders that have travelled, aged or suffered."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import testbed
from tests.run_folders import (
    DARK,
    FAILED,
    NOISY,
    ONE_LED,
    REPLAYED,
    contents,
    copy_of_run,
    execute,
    file_of,
)

MANUAL = (Path(__file__).parents[3] / "docs/formats.md").read_text(encoding="utf-8")
SPOILERS = {
    "missing": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "other": lambda path: path.write_bytes(b"not what it was " * 100),
}


@pytest.fixture
def folder(tmp_path):
    return copy_of_run(tmp_path / "my-run")


def everything(folder):
    run = testbed.open_run(folder)
    arrays = [read() for p in run.points for read in (p.symbols, p.sent_symbols, p.gains)]
    arrays += [c.read(0, c.shape[1]) for point in run.points for c in point.captures()]
    return run.rows(), [array.tobytes() for array in arrays]


def test_a_moved_folder_reads_the_same(folder, tmp_path):
    before = everything(folder)
    assert everything(folder.rename(tmp_path / "größe #1 %20")) == before


def test_reading_writes_nothing_and_needs_no_leave_to(folder, tmp_path):
    expected, before = everything(folder), contents(folder)
    paths = [folder, *before]
    times = [path.stat().st_mtime_ns for path in paths]
    for path in paths:
        path.chmod(0o555)
    try:
        assert everything(folder) == expected
        assert testbed.export(folder, tmp_path / "a.h5")["warnings"] == []
    finally:
        for path in paths:
            path.chmod(0o755)
    assert (contents(folder), [path.stat().st_mtime_ns for path in paths]) == (before, times)


@pytest.mark.parametrize(
    ("pragma", "cause"),
    [("user_version = 99", "format 99.*newer"), ("application_id = 1", "another program")],
)
def test_a_newer_or_foreign_folder_is_refused_unchanged(folder, pragma, cause):
    execute(folder, f"PRAGMA {pragma}")
    before = contents(folder)
    for use in (testbed.open_run, lambda out: testbed.run(out=out)):
        with pytest.raises(testbed.InputError, match=cause):
            use(folder)
    assert contents(folder) == before


@pytest.mark.parametrize("spoil", SPOILERS)
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("capture-0000000.sigmf-data", "captures"),
        ("capture-0000000.sigmf-meta", "captures"),
        ("symbols-0.npy", "symbols"),
        ("gains-0.npy", "gains"),
    ],
)
def test_a_damaged_file_is_named_and_the_rest_opens(folder, name, method, spoil):
    rows, path = testbed.open_run(folder).rows(), file_of(folder, NOISY, name)
    SPOILERS[spoil](path)
    run = testbed.open_run(folder)
    with pytest.raises(testbed.InputError, match=f"{path.stem}.* is damaged"):
        getattr(run.points[NOISY], method)()
    assert run.rows() == rows
    assert len(getattr(run.points[ONE_LED], method)()) == (1 if method == "captures" else 3)


def test_one_changed_bit_of_a_capture_is_noticed(folder):
    path = file_of(folder, NOISY, "capture-0000000.sigmf-data")
    data = np.fromfile(path, np.uint8)
    data[1000] ^= 1
    data.tofile(path)
    with pytest.raises(testbed.InputError, match="SHA-512"):
        testbed.open_run(folder).points[NOISY].captures()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        ("missing", "not a run folder"),
        ("empty", "no run"),
        ("cut", "damaged"),
        ("other", "damaged"),
    ],
)
def test_a_damaged_database_says_so(cli, folder, spoil, cause):
    SPOILERS[spoil](folder / "run.sqlite")
    before = contents(folder)
    done = cli("export", folder, "--out", "a.csv")
    assert (done.exit_code, cause in done.stderr) == (2, True)
    assert contents(folder) == before


@pytest.mark.parametrize("text", ["{", "[]", "{}", '{"bits": "many"}', None])
def test_a_damaged_result_fails_its_own_point_alone(folder, text):
    before = testbed.open_run(folder).points
    execute(folder, "UPDATE results SET result = ? WHERE point = ?", text, before[ONE_LED].name)
    after = testbed.open_run(folder).points
    assert after[ONE_LED].result is None
    assert "damaged" in after[ONE_LED].error
    assert after[NOISY].result == before[NOISY].result


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("DELETE FROM run WHERE key = 'axes'", "damaged"),
        ("UPDATE run SET value = '3' WHERE key = 'bench'", "damaged"),
        ("UPDATE launches SET notes = '[]'", "damaged"),
        ("UPDATE decodings SET overrides = '1'", "damaged"),
        ("""UPDATE run SET value = '{"later": 1}' WHERE key = 'bench'""", "newer vlc-testbed"),
    ],
)
def test_a_misshapen_row_says_so(folder, statement, cause):
    execute(folder, statement)
    with pytest.raises(testbed.InputError, match=cause):
        testbed.open_run(folder)


def test_a_stored_name_causes_no_import(folder, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    for place in (tmp_path, folder):
        (place / "stored_plugin.py").write_text("def thing(): ...")
    name = "stored_plugin:thing"
    change = f"'$.backend', '{name}', '$.receiver.estimator', '{name}'"
    execute(folder, f"UPDATE points SET bench = json_set(bench, {change})")
    execute(folder, f"UPDATE run SET value = json_set(value, {change}) WHERE key = 'bench'")
    overrides = json.dumps({"receiver.estimator": name})
    execute(folder, "UPDATE decodings SET overrides = ? WHERE number = 1", overrides)
    everything(folder)
    for out in ("a.csv", "a.mat", "a.h5"):
        assert testbed.export(folder, out)["warnings"] == []
    run = testbed.open_run(folder)
    assert run.bench.backend == run.points[REPLAYED].bench().receiver.estimator == name
    assert "stored_plugin" not in sys.modules


def test_rows_take_new_result_keys_and_no_axis_clobbers_one(folder):
    ber = testbed.open_run(folder).points[NOISY].result["ber"]
    later = """json_set(result, '$.evm', json('[1, 2]'), '$.code', json('{"rate": 0.5}'))"""
    execute(folder, f"UPDATE results SET result = {later}")
    axes = {"ber": 1, "settings.ber": 2, "error": 3, "ber_low": 4, "labels.on": False}
    axes |= {"drive.bias_a": [0.1], "sim.led.1.position_m": [1, 2]}
    execute(folder, "UPDATE points SET settings = ? WHERE settings LIKE '% 2.0%'", json.dumps(axes))
    rows = testbed.open_run(folder).rows()
    assert all(list(row) == list(rows[0]) for row in rows)
    expected = {"ber": ber, "error": None, "evm.2": 2, "code.rate": 0.5, "labels.ber": -5}
    expected |= {"settings.ber": 1, "settings.settings.ber": 2, "settings.error": 3}
    expected |= {"settings.ber_low": 4, "drive.bias_a": 0.1, "sim.led.1.position_m.2": 2}
    assert {key: rows[NOISY][key] for key in expected} == expected
    assert [row["labels.on"] for row in rows] == [False, True, True, True, False]


@pytest.mark.parametrize("name", ["symbols", "sent_symbols", "gains"])
def test_frames_are_chosen_as_in_an_array_and_a_wrong_choice_is_no_damage(folder, name):
    read = getattr(testbed.open_run(folder).points[NOISY], name)
    for frames in (1, -1, [2, 0], np.array([True, False, True]), slice(None, None, -1)):
        assert np.array_equal(read(frames), read()[frames])
    for frames in (3, "all", 0.5):
        with pytest.raises(testbed.InputError, match="Give a slice"):
            read(frames)


def test_points_without_frames_give_empty_arrays(folder):
    run = testbed.open_run(folder)
    for point in (run.points[DARK], run.points[FAILED]):
        arrays = point.symbols(), point.sent_symbols(), point.gains(), point.frames()["number"]
        assert [array.shape[0] for array in arrays] == [0] * 4


def test_the_manuals_example_counts_the_same_errors(folder):
    section = MANUAL.partition("## Reading it yourself")[2]
    (code,) = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    lines = subprocess.check_output([sys.executable, "-c", code], cwd=folder.parent, text=True)
    counts = sorted(tuple(map(int, line.split()[-2:])) for line in lines.splitlines())
    errors = testbed.open_run(folder).points[NOISY].result["bit_errors"]
    assert errors > 0
    assert counts == [(0, 0), (0, 0), (errors, errors)]


def test_the_manual_names_every_table_column_and_extension_key(folder):
    tables = "sqlite_master AS t, pragma_table_info(t.name) AS c WHERE t.type = 'table'"
    names = {
        name for row in execute(folder, f"SELECT t.name, c.name FROM {tables}") for name in row
    }
    meta = json.loads(file_of(folder, NOISY, "capture-0000000.sigmf-meta").read_text())
    names |= {key for key in meta["global"] if key.startswith("vlc_testbed:")}
    assert {name for name in names if f"`{name}`" not in MANUAL} == set()


def test_stored_gains_have_the_captures_scale(tmp_path):
    sizes = []
    for gain_v_per_a in (2, 20):
        keys = {"frames": 1, "sim.snr_db": 30, "sim.gain_v_per_a": gain_v_per_a}
        testbed.run(testbed.load_bench("sim", keys), out=tmp_path / str(gain_v_per_a))
        (point,) = testbed.open_run(tmp_path / str(gain_v_per_a)).points
        sizes.append(np.linalg.norm(point.gains()))
    assert sizes[1] / sizes[0] == pytest.approx(10, rel=0.02)
