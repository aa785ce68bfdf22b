"""A file of each small format, as its first release wrote it.

What the testbed reads must open for ever. What only other programs read must keep its names.
"""

import csv
import json
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

import testbed
from drivers.files.formats import open_captures
from drivers.files.recording import Choices
from sim_backend.optics.measured import LedCurve
from testbed.bench.keys import flattened
from testbed.report.sealed_files import write_files
from testbed.store.captures import write_emulator_truth
from tests.own_schemes import Ppm
from tests.virtual_benches import ONE_LINK, one_led

STORED = Path(__file__).with_name("stored")

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def copy_of(name):
    return shutil.copytree(STORED / name, name)


def names_in(value, path=""):
    """Every name of nested tables and lists, with the shapes of the arrays."""
    if isinstance(value, dict):
        return {name for key in value for name in names_in(value[key], f"{path}.{key}")}
    if isinstance(value, list):
        return {name for item in value for name in names_in(item, path)}
    return {(path, np.shape(value))}


def arrays_of(path):
    """By name. Of an HDF5 file: every dataset, by its path, and the root's attributes."""
    if path.suffix == ".mat":
        return loadmat(path, simplify_cells=True)
    if path.suffix == ".npz":
        with np.load(path) as file:
            return dict(file)
    with h5py.File(path) as root:
        names = []
        root.visit(names.append)
        datasets = [name for name in names if isinstance(root[name], h5py.Dataset)]
        return {**root.attrs, **{name: root[name][()] for name in datasets}}


def test_a_bench_file_keeps_every_value():
    path = STORED / "bench-v1-every-part.toml"
    written = dict(flattened(tomllib.loads(path.read_text(encoding="utf-8"))))
    loaded = dict(flattened(testbed.load_bench(path).model_dump(mode="json", warnings=False)))
    assert {key: loaded[key] for key in written} == written


@pytest.mark.parametrize("ending", ["npy", "mat", "sigmf", "csv"])
def test_a_waveform_opens(ending):
    (capture,) = open_captures([STORED / f"waveform-v1.{ending}"], 2, Choices())
    assert capture.sample_rate_hz == pytest.approx(48_000, rel=1e-11 * (ending == "csv"), abs=0)
    assert capture.read(0, 9) == pytest.approx(np.linspace([-1, 0.5], [1, -0.25], 9).T)


def test_an_leds_table_gives_its_calibrations_curve():
    (led,) = testbed.Calibration.load(STORED / "calibration-v2.json").leds
    curve = LedCurve(STORED / "led-curves-v1.csv", None, None)
    light = curve.light(np.array(led.liv.current_a))
    assert light / curve.top_a == pytest.approx(np.divide(led.liv.light, led.liv.light[-1]))


def test_a_newer_leds_table_is_refused():
    text = (STORED / "led-curves-v1.csv").read_text(encoding="utf-8")
    Path("led.csv").write_text(text.replace("format 1", "format 2"), encoding="utf-8")
    with pytest.raises(testbed.InputError, match="Update vlc-testbed"):
        LedCurve(Path("led.csv"), None, None)


@pytest.mark.parametrize("channel", ["moving", "paper"])
def test_the_emulators_paths_keep_their_names_and_values(channel):
    write_emulator_truth(Path(), testbed.load_bench("sim", {"emulator.channel": channel}), range(1))
    paths = (STORED / f"emulator-v1-{channel}.json", Path("emulator-0000000.json"))
    then, now = (dict(flattened(json.loads(path.read_bytes()))) for path in paths)
    assert then.pop("channel") == now["channel"]
    for name, value in then.items():
        np.testing.assert_allclose(now[name], value, rtol=1e-9, err_msg=name)


def test_a_table_of_the_papers_is_drawn_again():
    path = STORED / "paper-v1.csv"
    rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    stored = [float(row["nmse_gains_db"]) for row in rows if row["estimator"] == "omp"]
    lines = testbed.plot(path, what="3a").axes[0].lines
    assert any(list(line.get_ydata()) == stored for line in lines)


def test_a_played_run_opens_and_aligns_again():
    (point,) = testbed.open_run(copy_of("run-v2-played")).points
    (pair,) = point.aligned_pairs()
    assert np.array_equal(pair.sent[0], np.load(point.bench().play.waveform_file)[:, 0])
    assert pair.sndr_db == pytest.approx(point.result["sndr_db"], abs=1)
    assert point.result["scores"]["ber"] == 0


def test_a_run_of_an_own_scheme_opens_without_it_and_replays_with_it():
    (point,) = testbed.open_run(folder := copy_of("run-v2-own-scheme")).points
    assert point.symbols().shape == point.sent_symbols().shape == (1, 1, 1024)
    assert len(point.sent_waveforms()) == len(point.captures()) == 1
    again, stored = testbed.replay(folder, scheme=Ppm).points[-1], point.result["bit_errors"]
    assert again.replay == 1
    assert again.result["bit_errors"] == pytest.approx(stored, abs=2 * stored**0.5)


@pytest.mark.parametrize(
    ("run", "name"),
    [
        ("run-v2", "export-v1.mat"),
        ("run-v2", "export-v1.h5"),
        ("run-v2-played", "export-v1-played.mat"),
    ],
)
def test_an_export_keeps_its_names(run, name):
    testbed.export(copy_of(run), name, waveforms="played" in name)
    then, now = arrays_of(STORED / name), arrays_of(Path(name))
    assert set(then.pop("columns")) <= set(now["columns"])
    assert names_in(then) <= names_in(now)


def test_an_exported_table_keeps_its_cells():
    testbed.export(copy_of("run-v2"), "now.csv")
    then, now = (
        csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines())
        for path in (STORED / "export-v1.csv", Path("now.csv"))
    )
    for old, new in zip(then, now, strict=True):
        assert old.items() <= new.items()


def test_a_figures_table_is_known_as_the_reports_own():
    """So a later report clears it away, as it does no file of the user's."""
    Path("figures").mkdir()
    for name in ("ber.csv", "renamed.csv"):
        shutil.copy(STORED / "figure-v1.csv", Path("figures", name))
    write_files(Path(), "", {})
    assert [path.name for path in Path("figures").iterdir()] == ["renamed.csv"]


@pytest.mark.parametrize("name", ["pair-v1.npz", "pair-v1.mat", "pair-v1.h5"])
def test_plays_output_keeps_its_names(name):
    then, bench = arrays_of(STORED / name), testbed.load_bench("sim", ONE_LINK)
    testbed.play(bench, then["sent"], rate_hz=float(then["sample_rate_hz"]), out=name)
    now = arrays_of(Path(name))
    assert names_in(then) <= names_in(now)
    assert now["received"] == pytest.approx(then["received"], abs=0.2 * now["received"].std())


def test_equalises_output_keeps_its_names(cli):
    """Its scored symbols serve as a recording."""
    words = ["--sent=sent", "--received=symbols", "--equaliser=ffe", "--train=100", "--json"]
    assert cli("equalise", STORED / "equalised-v1.npz", *words, "--out=now.npz").json["ber"] == 0
    with np.load(STORED / "equalised-v1.npz") as then, np.load("now.npz") as now:
        assert all(now[name].ndim == then[name].ndim for name in then)


def test_verifys_file_keeps_its_names():
    testbed.verify(one_led("resistor", **{"lab.max_points": 9001}), out="now.json")
    then, now = (json.loads(p.read_bytes()) for p in (STORED / "verify-v1.json", Path("now.json")))
    assert names_in(then) <= names_in(now)
    assert {check["name"] for check in then["checks"]} <= {check["name"] for check in now["checks"]}
