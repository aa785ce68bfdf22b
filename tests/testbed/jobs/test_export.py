"""What other programs find in an export."""

import csv
import errno
import json
import re
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.io import loadmat

import testbed
from drivers.files.csv.table import write_csv
from testbed.jobs import export
from testbed.jobs.export import field_names, typed_columns
from tests.run_folders import (
    CAUSE,
    DARK,
    FAILED,
    LABELS,
    NOISY,
    ONE_LED,
    REPLAYED,
    contents,
    copy_of_run,
    execute,
    file_of,
)

ARRAYS = ("sent_symbols", "symbols", "gains")


@pytest.fixture
def folder(tmp_path):
    return copy_of_run(tmp_path / "run")


def read_csv(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def read_mat(path):
    plain, whole = loadmat(path, simplify_cells=True), loadmat(path, uint16_codec="utf-16")
    for point, stored in zip(plain["points"], whole["points"][:, 0], strict=True):
        for name in ARRAYS:
            del point[name]
        point.update({name: stored[name] for name in ARRAYS if stored[name].size})
    return plain


def read_hdf5(path):
    def plain(node):
        if isinstance(node, h5py.Group):
            return {name: plain(inner) for name, inner in node.items()}
        return node.asstr()[()] if node.dtype == object else node[()]

    with h5py.File(path) as root:
        found = plain(root) | dict(root.attrs)
    return found | {"points": list(found["points"].values())}


READERS = {"a.mat": read_mat, "a.h5": read_hdf5}


def test_csv_has_a_row_for_each_point_and_replay(cli, folder):
    done = cli("export", folder, "--out", "a.csv", "--json")
    assert done.json == {"row_count": 5, "warnings": []}
    rows, run = read_csv("a.csv"), testbed.open_run(folder)
    assert [row["sim.snr_db"] for row in rows] == ["2.0", "30.0", "-40.0", "9.0", "2.0"]
    assert [row["replay.receiver.estimator"] for row in rows] == ["", "", "", "", "omp"]
    assert [c for c in rows[0] if c not in ("ber_low", "ber_high")] == list(run.rows()[0])
    result = run.points[NOISY].result
    for key in ("ber", "snr_db", "bit_errors"):
        assert float(rows[NOISY][key]) == result[key]
    assert float(rows[NOISY]["ber_per_led.2"]) == result["ber_per_led"][1]
    assert (rows[ONE_LED]["ber_per_led.1"], rows[ONE_LED]["ber_per_led.2"]) == ("0.0", "")
    assert (rows[DARK]["frames_found"], rows[DARK]["ber"], rows[DARK]["error"]) == ("0", "", "")
    assert rows[DARK]["warnings"].startswith(run.points[DARK].result["warnings"][0])
    assert (rows[FAILED]["error"], rows[FAILED]["bits"]) == (f"'{CAUSE}", "")


def test_the_interval_widens_when_the_errors_cluster_in_one_frame(folder, tmp_path):
    testbed.export(folder, tmp_path / "even.csv")
    point = testbed.open_run(folder).points[NOISY]
    change = "UPDATE frames SET bit_errors = (place = 0) * ? WHERE point = ?"
    execute(folder, change, point.result["bit_errors"], point.name)
    testbed.export(folder, tmp_path / "clustered.csv")
    even, clustered = read_csv(tmp_path / "even.csv"), read_csv(tmp_path / "clustered.csv")
    ends = [
        float(rows[NOISY][end]) for end in ("ber_low", "ber_high") for rows in (even, clustered)
    ]
    assert ends[1] < ends[0] < point.result["ber"] < ends[2] < ends[3]
    clean = even[ONE_LED]
    assert float(clean["ber_high"]) == pytest.approx(3 / int(clean["bits"]), rel=0.01)


def test_labels_stay_text_and_numbers_stay_numbers(folder, tmp_path):
    testbed.export(folder, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    row = read_csv(tmp_path / "a.csv")[NOISY]
    cells = [row[f"labels.{name}"] for name in LABELS]
    assert cells == ["'=1+1", "<script>", LABELS["größe"], "-5", "True"]


@given(st.text(st.sampled_from("=+-@ \t\r\n\",'1aµ"), min_size=1))
def test_no_heading_or_cell_can_start_a_formula(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "formula.csv"
    write_csv(path, [{text: text, "n": -5}])
    (row,) = read_csv(path)
    assert row.pop("n") == "-5"
    for cell in row.popitem():
        assert cell in (text, f"'{text}")
        assert not cell.lstrip().startswith(tuple("=+-@"))


@pytest.mark.parametrize("name", READERS)
def test_arrays_and_rows_are_the_stored_ones(folder, tmp_path, monkeypatch, name):
    monkeypatch.setattr(export, "_BLOCK_BYTES", 60_000)  # Two frames, and then one.
    testbed.export(folder, tmp_path / name)
    found, run = READERS[name](tmp_path / name), testbed.open_run(folder)
    rows = dict(zip(found["columns"], found["rows"].values(), strict=True))
    assert found["vlc_testbed_export_format"] == 1
    assert json.loads(found["bench"])["labels"] == LABELS
    assert (rows["labels.formula"][0], rows["labels.größe"][0]) == ("=1+1", LABELS["größe"])
    assert rows["error"][FAILED] == CAUSE
    assert np.isnan(rows["ber"][[DARK, FAILED]]).all()
    for place in (NOISY, ONE_LED, REPLAYED):
        point, stored = found["points"][place], run.points[place]
        for array in ARRAYS:
            np.testing.assert_array_equal(point[array], getattr(stored, array)(), strict=True)
        wrong = point["symbols"].real * point["sent_symbols"].real < 0
        assert wrong.sum(axis=(1, 2)).tolist() == point["frames"]["bit_errors"].tolist()
        assert wrong.sum() == rows["bit_errors"][place]
    assert json.loads(found["points"][REPLAYED]["bench"])["receiver"]["estimator"] == "omp"
    assert not {*ARRAYS} & {*found["points"][DARK], *found["points"][FAILED]}


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_octave_loads_the_mat_file(folder, tmp_path):
    testbed.export(folder, tmp_path / "a.mat")
    script = """s = load("a.mat"); p = s.points(1);
        printf("%s\\n", s.rows.labels_gro_e{1});
        printf("%d ", all(cellfun(@isvarname, fieldnames(s.rows))), size(p.gains, 1:5),
               nnz(real(p.symbols) .* real(p.sent_symbols) < 0), isempty(s.points(4).symbols));"""
    words = ["octave-cli", "--norc", "--no-history", "--eval", script]
    label, numbers = subprocess.check_output(words, cwd=tmp_path, encoding="utf-8").split("\n")
    point = testbed.open_run(folder).points[NOISY]
    assert label == LABELS["größe"]
    expected = [1, *point.gains().shape, point.result["bit_errors"], 1]
    assert list(map(int, numbers.split())) == expected


@given(st.lists(st.text(st.sampled_from("a_2./é光 "), max_size=4) | st.text(), unique=True))
@example(["a" * 70, "a" * 71, "a" * 63, "end", "xend", "snr.db"])
def test_field_names_are_valid_and_distinct_and_spare_the_results(columns):
    names = field_names(dict.fromkeys([*columns, "snr_db"]))
    assert names["snr_db"] == "snr_db"
    assert len(set(names.values())) == len(names)
    assert all(re.fullmatch(r"(?!end$)[A-Za-z]\w{0,62}", n, re.ASCII) for n in names.values())


def test_columns_lose_no_digit_and_no_text():
    rows = [{"a": 2**63 - 1, "b": 2**53 + 1, "c": "x\0y"}, {"a": 1, "b": None, "c": 2.5}]
    columns = {name: cells.tolist() for name, cells in typed_columns(rows).items()}
    assert columns == {"a": [2**63 - 1, 1], "b": [str(2**53 + 1), ""], "c": [r"x\x00y", "2.5"]}


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_array_costs_only_itself(cli, folder, name):
    damaged = file_of(folder, NOISY, "symbols-0.npy")
    damaged.write_bytes(damaged.read_bytes()[:-8])
    done = cli("export", folder, "--out", name, "--json")
    (warning,) = done.json["warnings"]
    assert (done.exit_code, str(damaged) in warning, warning in done.stderr) == (0, True, True)
    found = READERS[name](name)
    assert np.ravel(found["warnings"]).tolist() == [warning]
    assert ["symbols" in point for point in found["points"]] == [False, True, False, False, True]
    assert "gains" in found["points"][NOISY]


def test_no_interval_is_taken_over_part_of_the_frames(folder, tmp_path):
    execute(folder, "DELETE FROM frames WHERE decoding = 1 AND place = 2")
    warnings = testbed.export(folder, tmp_path / "a.h5")["warnings"]
    assert ["2 of the point's 3 frames" in warning for warning in warnings] == [True, True]
    highs = read_hdf5(tmp_path / "a.h5")["rows"]["ber_high"]
    assert np.isnan(highs[[NOISY, REPLAYED]]).tolist() == [False, True]


@pytest.mark.parametrize("name", ["a.csv", *READERS])
def test_a_run_of_failures_keeps_the_result_columns(folder, tmp_path, name):
    execute(folder, "UPDATE results SET result = NULL, error = 'Lost.'")
    testbed.export(folder, tmp_path / name)
    if name in READERS:
        assert np.isnan(READERS[name](tmp_path / name)["rows"]["ber"]).tolist() == [True] * 5
    else:
        assert [row["ber"] for row in read_csv(tmp_path / name)] == [""] * 5


def test_too_much_for_mat_points_to_hdf5(cli, folder, monkeypatch):
    testbed.export(folder, "fits.mat")
    monkeypatch.setattr(export, "MAX_MAT_BYTES", Path("fits.mat").stat().st_size - 20_000)
    done = cli("export", folder, "--out", "a.mat")
    assert (done.exit_code, ".h5" in done.stderr, Path("a.mat").exists()) == (2, True, False)


def test_hdf5_holds_a_block_in_memory_and_not_a_point(folder, tmp_path, monkeypatch):
    point, n_frames = testbed.open_run(folder).points[ONE_LED], 600
    for name in ("symbols", "gains"):
        longer = getattr(point, name)(slice(1)).repeat(n_frames, axis=0)
        np.save(file_of(folder, ONE_LED, f"{name}-0.npy"), longer)
    more = """WITH RECURSIVE n(i) AS (SELECT 3 UNION SELECT i + 1 FROM n WHERE i + 1 < ?)
              INSERT INTO frames SELECT ?, 0, i, i, 0, 0, 30 FROM n"""
    execute(folder, more, n_frames, point.name)
    result = json.dumps(point.result | {"frames_found": n_frames})
    execute(folder, "UPDATE results SET result = ? WHERE point = ?", result, point.name)
    monkeypatch.setattr(export, "_BLOCK_BYTES", 1 << 18)
    tracemalloc.start()
    try:
        testbed.export(folder, tmp_path / "a.h5")
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < read_hdf5(tmp_path / "a.h5")["points"][ONE_LED]["symbols"].nbytes / 3


def test_a_file_is_replaced_only_when_asked(cli, folder):
    out = folder / "results.CSV"
    out.write_text("mine")
    done = cli("export", folder, "--out", out)
    assert (done.exit_code, "--force" in done.stderr, out.read_text()) == (2, True, "mine")
    assert cli("export", folder, "--out", out, "--force").exit_code == 0
    assert len(read_csv(out)) == 5


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        ("run/run.sqlite", "End its name in .csv"),
        ("run/files/0123/led.csv", "run's own files"),
        ("run/points/../files/0123/led.csv", "run's own files"),
        ("link.csv", "run's own files"),
        ("loop.csv", "Cannot write"),
        ("nowhere/a.csv", "does not exist"),
        ("a" * 300 + ".csv", "too long"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_place_is_refused_even_with_force(cli, folder, out, cause):
    (folder / "files/0123").mkdir(parents=True)
    (folder / "files/0123/led.csv").write_text("I (mA),P (mW)")
    Path("link.csv").symlink_to(folder / "run.sqlite")
    Path("loop.csv").symlink_to("loop.csv")
    before = contents(folder)
    done = cli("export", "run", "--out", out, "--force", "--json")
    assert (done.exit_code, cause in done.json["error"]) == (2, True)
    assert contents(folder) == before


@pytest.mark.parametrize("name", READERS)
def test_a_failure_half_way_leaves_the_old_file(folder, tmp_path, name):
    def full(share):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / name).write_text("old")
    before = contents(tmp_path)
    with pytest.raises(testbed.InputError, match="No space left"):
        testbed.export(folder, tmp_path / name, force=True, progress=full)
    assert contents(tmp_path) == before


def test_what_is_missing_is_named(cli, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "'files' extra" in cli("export", folder, "--out", "a.hdf5").stderr
    execute(folder, "DELETE FROM results")
    assert "no point yet" in cli("export", folder, "--out", "a.csv").stderr
