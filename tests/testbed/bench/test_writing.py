"""Bench files that a job writes."""

import shutil
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.bench.render import write_bench
from tests.paths import EXAMPLES

FILES = [EXAMPLES / f"{name}.toml" for name in ("four_lamp_room", "snr_sweep")]


@pytest.mark.parametrize("source", ["sim", "audio", "virtual", "lab", *FILES])
def test_the_file_gives_the_same_bench(source, tmp_path):
    bench = testbed.load_bench(source, {"plugins.mine": {"a": [1, 2], "inner": {"b": "c"}}})
    write_bench(bench, tmp_path / "copy.toml", opening="Two\nlines", chosen=["frame.code"])
    assert testbed.load_bench(tmp_path / "copy.toml").model_dump() == bench.model_dump()


@given(label=st.text(), value=st.text() | st.floats(allow_nan=False, allow_infinity=False))
def test_any_label_survives(label, value, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "labelled.toml"
    write_bench(testbed.Bench(labels={label: value}), path, opening="", chosen=[])
    assert tomllib.loads(path.read_text(encoding="utf-8"))["labels"] == {label: value}


def test_named_files_resolve_from_anywhere_and_move_with_the_bench(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "far").mkdir()
    named = tmp_path / "lab" / "cal.json"
    bench = testbed.load_bench("audio", {"waveform.calibration_file": str(named)})
    for folder in ("lab", "far"):
        write_bench(bench, tmp_path / folder / "tuned.toml", opening="", chosen=[])
    shutil.move(tmp_path / "lab", tmp_path / "moved")
    for folder, expected in (("far", named), ("moved", tmp_path / "moved" / "cal.json")):
        loaded = testbed.load_bench(tmp_path / folder / "tuned.toml")
        assert Path(loaded.waveform.calibration_file) == expected
