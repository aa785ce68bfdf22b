"""A small run folder with one point of each kind, written through the store itself."""

import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path
from shutil import copytree
from tempfile import TemporaryDirectory

import testbed
from testbed.bench.assemble import build_receiver, choose_backend, request_for
from testbed.jobs.points import Attempt, Redecoding
from testbed.link.workers import one_thread
from testbed.store.schema import Point
from testbed.store.writer import writing

LABELS = {"formula": "=1+1", "<script>": "<script>", "größe": '5 µm, "光"', "ber": -5, "on": True}
AXES = {"sim.snr_db": [2.0, 30.0, -40.0, 9.0], "frame.n_leds": [2, 1]}
GRID = [(2.0, 2), (30.0, 1), (-40.0, 2), (9.0, 2)]
NOISY, ONE_LED, DARK, FAILED, REPLAYED = range(5)  # Their places among the rows.
REPLAY = {"receiver.estimator": "omp"}
CAUSE = '-113,"Undefined header"\nThe scope stopped.'


def copy_of_run(folder):
    return Path(copytree(_original().name, folder))


def execute(folder, statement, *values):
    with closing(sqlite3.connect(folder / "run.sqlite")) as database, database:
        return database.execute(statement, values).fetchall()


def file_of(folder, place, name):
    return folder / "points" / testbed.open_run(folder).points[place].name / name


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@cache
def _original():
    scratch = TemporaryDirectory()
    keys = {"frames": 3, "seed": 7, "receiver.estimator": "lmmse", "labels": LABELS}
    bench = testbed.load_bench("sim", keys)
    with one_thread(), writing(Path(scratch.name)) as writer:
        writer.describe(bench, axes=AXES, via=None)
        writer.launch({"command": "sweep"})
        for place, values in enumerate(GRID):
            settings = dict(zip(AXES, values, strict=True))
            point = Point(settings=settings, repeat=0, bench=testbed.load_bench(bench, settings))
            attempt = Attempt(point, writer.clear(point.name, keep_captures=False))
            measured = attempt.failed(CAUSE) if place == FAILED else _take(attempt)
            writer.commit_point(point, measured)
            if place == NOISY:
                number, other = writer.add_decoding(REPLAY), testbed.load_bench(point.bench, REPLAY)
                decoded = Redecoding(
                    bench=other, folder=attempt.folder, captures=measured.captures, decoding=number
                )()
                writer.commit_replay(point.name, number, decoded)
    return scratch


def _take(attempt):
    bench = attempt.point.bench
    with choose_backend(bench, None) as backend:
        plan = backend.plan(request_for(bench))
        return attempt.take(backend, plan, build_receiver(bench))[0]
