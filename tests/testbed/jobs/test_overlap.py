"""A sweep on devices decodes one point while it captures the next."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import testbed
from sim_backend.instruments.instrument import InjectedFault
from testbed.jobs.events import BenchClosed, FrameScored, Job, Planned
from testbed.jobs.executor import Finished, WorkerPool
from testbed.jobs.progress import PointStored
from tests.processes import posix
from tests.sweeps import SET_TINY, WITH_PROCESSES, contents, start
from tests.virtual_benches import assert_safe_and_dark, one_led, watched

LEVELS = {"waveform.bias_db": [8, 9, 10]}
# It goes on only once the test has seen what it waits for.
GATED = """
import os, time
from testbed.phy.estimation.baselines import lmmse
def fit(seen):
    for _ in range(3000):
        if os.path.exists({gate!r}):
            return lmmse(seen)
        time.sleep(0.02)
    raise TimeoutError
"""

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


class Threads(WorkerPool):
    """The pool's own scheduling, without the cost of processes."""

    def start(self, n_tasks):
        self.executor = ThreadPoolExecutor(self._size)
        return self._size

    def shutdown(self):
        self.executor.shutdown()

    def _submit(self, slot, task):
        return self.executor.submit(task)

    def _outcome(self, slot, task, future):
        return future.result()


def gated(folder):
    (folder / "gated.py").write_text(GATED.format(gate=str(folder / "gate")))
    sys.modules.pop("gated", None)
    return one_led("tee, cc", frames=1, **{"receiver.estimator": "gated:fit", "lab.timeout_s": 2})


@pytest.mark.parametrize("size", [1, 3])
def test_the_pool_keeps_the_order_and_a_bound_on_what_is_under_way(size):
    made, finished, ahead = [], [], []

    def prepare(item):
        if item == 9:
            return None
        made.append(item)
        ahead.append(len(made) - len(finished))
        return Finished(None) if item % 4 == 3 else partial(time.sleep, 0.06 * (item % 3 == 0))

    Threads(size).run(range(12), prepare, lambda item, _: finished.append(item), in_order=True)
    assert finished == made == list(range(9))
    assert max(ahead) == size + 1


@pytest.mark.parametrize("workers", ["threads", pytest.param("processes", marks=WITH_PROCESSES)])
def test_all_is_captured_and_dark_before_the_first_point_is_decoded(tmp_path, monkeypatch, workers):
    bench, events = gated(tmp_path), []
    if workers == "threads":
        monkeypatch.setattr("testbed.jobs.executor.ProcessPool", lambda size, _: Threads(size))

    def on_event(event):
        events.append(event)
        if isinstance(event, BenchClosed):
            assert_safe_and_dark(backend)
            (tmp_path / "gate").touch()

    with Job(on_event):
        run = testbed.sweep(
            bench, "two", vary=LEVELS, backend=(backend := watched(bench)), workers=2
        )
    kinds = [type(event) for event in events if type(event) in (Planned, BenchClosed, PointStored)]
    assert kinds == [Planned] * 3 + [BenchClosed] + [PointStored] * 3
    labels = [event.label for event in events if isinstance(event, PointStored)]
    assert labels == [f"waveform.bias_db = {db} dB" for db in (8, 9, 10)]
    assert all(point.result["frames_found"] for point in run.points)
    if workers == "processes":
        # Without kept captures, each is decoded from memory as it is made.
        direct = testbed.load_bench(bench, {"store.captures": False})
        alone = testbed.sweep(direct, "one", vary=LEVELS, backend=watched(bench))
        assert contents(run) == contents(alone)


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("keys", [{}, {"sweep.stop_errors": 9}, {"store.captures": False}])
def test_one_process_too_decodes_the_last_capture_in_the_dark(keys):
    lit, backend = [], watched(bench := one_led("tee, cc", frames=1, **keys))

    def on_event(event):
        if isinstance(event, FrameScored):
            lit.append(not backend.instruments.leds[0].is_dark)

    with Job(on_event):
        testbed.sweep(bench, "run", vary={"waveform.bias_db": [8, 9]}, backend=backend)
    assert lit == [True, False]


@WITH_PROCESSES
def test_points_that_were_captured_are_stored_when_an_instrument_is_lost(tmp_path):
    plans, bench = [], gated(tmp_path)
    backend = watched(
        bench, lambda name, _: InjectedFault.DROP if name == "scope" and plans[2:] else None
    )

    def on_event(event):
        if isinstance(event, Planned):
            plans.append(event)
        elif isinstance(event, BenchClosed):
            (tmp_path / "gate").touch()

    vary = {"waveform.bias_db": [8, 9, 10, 11]}
    with Job(on_event), pytest.raises(testbed.BackendError, match="outputs are off"):
        testbed.sweep(bench, "run", vary=vary, backend=backend, workers=2)
    assert [point.error is None for point in testbed.open_run("run").points] == [True, True, False]
    assert_safe_and_dark(backend)


@posix
@WITH_PROCESSES
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_an_ending_loses_no_stored_point(cli, ending):
    Path("wire.py").write_text("import shutil, sys\nshutil.copy(*sys.argv[1:])\n")
    via = f'"{sys.executable}" -S wire.py {{tx}} {{rx}}'
    words = "sweep", *SET_TINY, "--via", via, "--vary=seed=1:1:8", "--out=run"
    with start(*words, "--workers=2", start_new_session=True) as process:
        assert any(" errors in " in line for line in process.stderr)
        os.killpg(process.pid, signal.SIGINT) if ending == "SIGINT" else process.kill()
        assert "Traceback" not in process.communicate(timeout=60)[1]
    before = testbed.open_run("run").points
    assert 0 < len(before) < 8
    assert [point.settings["seed"] for point in before] == list(range(1, len(before) + 1))
    assert cli(*words, "--workers=1").exit_code == 0
    after = testbed.open_run("run").points
    assert [p.started_utc for p in after[: len(before)]] == [p.started_utc for p in before]
    assert [(p.result["frames_found"], p.result["bit_errors"]) for p in after] == [(2, 0)] * 8
