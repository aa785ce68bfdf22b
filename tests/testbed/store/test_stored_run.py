"""A run folder of format 1 must open, whole, for ever."""

import csv
import sqlite3
from contextlib import closing
from pathlib import Path
from shutil import copytree

import numpy as np
import pytest

import testbed

STORED = Path(__file__).parents[2] / "stored/run-v1"
ERRORS = {(0, 8.0): 3, (0, 25.0): 0, (1, 8.0): 4, (1, 25.0): 0}  # By replay and SNR.


@pytest.fixture
def folder(tmp_path):
    return Path(copytree(STORED, tmp_path / "run"))


def errors_of(run):
    return {(p.replay, p.settings["sim.snr_db"]): p.result["bit_errors"] for p in run.points}


def test_it_opens_whole(folder):
    run = testbed.open_run(folder)
    assert errors_of(run) == ERRORS
    assert run.bench.labels == {"led": "weiß, 5 mm"}
    assert run.replays[1] == {"receiver.estimator": "omp"}
    for point in run.points:
        got, sent = point.symbols(), point.sent_symbols()
        wrong = np.sum(got.real * sent.real < 0) + np.sum(got.imag * sent.imag < 0)
        assert wrong == point.result["bit_errors"] == point.frames()["bit_errors"].sum()
        assert point.gains().shape == (2, 2, 2, 8, 1)
        assert [capture.shape[0] for capture in point.captures()] == [2]


def test_its_captures_decode_to_the_stored_counts(folder):
    for point in testbed.open_run(folder).points:
        again = testbed.receive(point.bench(), *point.captures())
        assert again.bits == point.result["bits"]
        # A later receiver decides some symbols near a boundary the other way.
        stored = point.result["bit_errors"]
        assert again.bit_errors == pytest.approx(stored, abs=2 * stored**0.5)
        assert again.snr_db == pytest.approx(point.result["snr_db"], abs=1)


def test_it_is_exported_reported_and_extended(cli, folder):
    assert cli("export", folder, "--out", folder.parent / "a.csv").exit_code == 0
    with (folder.parent / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [int(row["bit_errors"]) for row in csv.DictReader(file)] == list(ERRORS.values())
    assert cli("report", folder).exit_code == 0
    grid = ("--vary", "sim.snr_db=8,25,30", "--workers", "1")
    assert cli("sweep", folder / "bench.toml", *grid, "--out", folder).exit_code == 0
    assert errors_of(testbed.open_run(folder)) == ERRORS | {(0, 30.0): 0}


def test_extending_it_warns_that_two_receivers_gave_the_points(folder, caplog):
    bench = testbed.open_run(folder).bench
    testbed.sweep(bench, folder, vary={"sim.snr_db": [12]})
    assert "older" not in caplog.text
    testbed.sweep(bench, folder, vary={"sim.snr_db": [8, 12, 25]})
    assert "2 point(s) were decoded by an older vlc-testbed" in caplog.text


def test_only_a_new_point_changes_its_format(folder):
    def version():
        with closing(sqlite3.connect(folder / "run.sqlite")) as database:
            return database.execute("PRAGMA user_version").fetchone()[0]

    testbed.replay(folder, {"receiver.estimator": "lmmse"})
    assert version() == 1
    testbed.sweep(testbed.open_run(folder).bench, folder, vary={"sim.snr_db": [12]})
    assert version() == 2
    assert [point.readings for point in testbed.open_run(folder).points] == [{}] * 7
