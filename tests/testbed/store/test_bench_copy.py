"""A run folder's ``bench.toml`` gives the bench that was run, wherever the folder goes."""

import datetime
import math
import tomllib
from functools import partial
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import testbed
from testbed.bench.render import snapshot_as_toml
from testbed.store.snapshots import FileCopies, differences
from testbed.store.writer import writing
from tests.paths import EXAMPLES

BENCH_FILES = sorted(EXAMPLES.glob("*.toml"))
TEXT = st.text(max_size=6) | st.sampled_from(['a."b"', "\\", "\x7f\0\n", "😀", "x_file", "[a]"])
SCALARS = st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT
tables = partial(st.dictionaries, TEXT, max_size=3)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | tables(inner), max_leaves=6
)


def stored(bench, folder):
    with writing(folder) as writer:
        writer.describe(bench, axes={}, via=None)
    return folder


@given(labels=tables(SCALARS), plugins=tables(tables(VALUES)))
@example(labels={"": 1e22, "a.b": -0.0}, plugins={"p": {}, "q": {"t": {}, "l": [{"a": {}}, []]}})
def test_labels_and_plugin_tables_come_back(labels, plugins):
    bench = testbed.Bench.parse({"labels": labels, "plugins": plugins})
    again = testbed.Bench.parse(tomllib.loads(snapshot_as_toml(FileCopies().snapshot(bench))))
    assert (again.labels, again.plugins) == (labels, plugins)
    assert all(type(again.labels[name]) is type(value) for name, value in labels.items())


def test_infinite_values_come_back_from_the_database_and_equal_themselves(tmp_path):
    bench = testbed.Bench.parse({"plugins": {"p": {"limit": -math.inf, "gap": math.nan}}})
    again = testbed.open_run(stored(bench, tmp_path / "run")).bench
    assert again.plugins["p"]["limit"] == -math.inf
    assert math.isnan(again.plugins["p"]["gap"])
    assert differences(FileCopies().snapshot(again), FileCopies().snapshot(bench)) == []


@pytest.mark.parametrize("value", [datetime.date(2026, 1, 2), [1, None], object()])
def test_a_value_that_would_not_come_back_is_refused(value):
    with pytest.raises(testbed.InputError, match=r"plugins\.p\.when holds .* cannot keep"):
        FileCopies().snapshot(testbed.Bench.parse({"plugins": {"p": {"when": value}}}))


@pytest.mark.parametrize(
    "source", ["sim", "audio", "virtual", "lab", *BENCH_FILES], ids=lambda source: Path(source).stem
)
def test_built_in_benches_and_rooms_come_back(tmp_path, source):
    bench = testbed.load_bench(source)
    folder = stored(bench, tmp_path / "run")
    for again in (testbed.load_bench(folder / "bench.toml"), testbed.open_run(folder).bench):
        assert FileCopies().snapshot(again) == FileCopies().snapshot(bench)


def test_a_moved_folder_runs_again_without_the_files_that_it_named(tmp_path):
    curve = tmp_path / "größe.csv"
    curve.write_text("I (mA),P (mW)\n100,40\n200,75\n")
    keys = {"frames": 1, "receiver.estimator": "lmmse", "sim.led.1.curve_file": str(curve)}
    first = testbed.run(testbed.load_bench("sim", keys), out=tmp_path / "run")
    curve.unlink()
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    assert testbed.run(moved / "bench.toml") == first
    assert testbed.run(testbed.open_run(moved).points[0].bench()) == first
