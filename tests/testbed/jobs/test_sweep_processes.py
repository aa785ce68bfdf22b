"""Real processes: kills, a full disk, workers and a Dask cluster.

VLC_TESTBED_ALL_FAULTS=1 kills a sweep 20 times, in place of 3.
"""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path

import pytest

import testbed
from testbed.jobs import executor
from testbed.jobs.events import Job
from testbed.jobs.progress import PointStored
from tests.links import LONG_COMMANDS
from tests.own_schemes import CAP_FILE
from tests.processes import free_addresses, posix
from tests.sweeps import SET_TINY, TINY, contents, start, tiny

N_KILLS = 20 if os.environ.get("VLC_TESTBED_ALL_FAULTS") else 3
SNRS = {"sim.snr_db": "0:2:6"}
FIT = "from testbed.phy.estimation.baselines import lmmse as fit"
DYING = """
import os
from testbed.phy.estimation.baselines import lmmse
def fit(seen):
    try:
        os.close(os.open(os.path.join({deaths!r}, "0"), os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return lmmse(seen)
    os._exit(9)
"""
FATAL = """
import os
from testbed.phy.estimation.baselines import lmmse
def fit(seen):
    return os._exit(9) if os.path.exists("curse") else lmmse(seen)
"""
SLOW = """
import os, time
def fit(seen):
    os.write(2, b"busy\\n")
    time.sleep(100)
"""
SCRIPT = """
import testbed
from testbed.phy.estimation.baselines import lmmse
def fit(seen):
    return lmmse(seen)
if {guard}:
    bench = testbed.load_bench("sim", {keys} | {{"receiver.estimator": "__main__:fit"}})
    print([p.error for p in testbed.sweep(bench, "run", vary={{"seed": [1, 2]}}, workers=2).points])
"""


def dying(folder):
    """Settings for an estimator that takes one worker down."""
    (folder / "deaths").mkdir()
    (folder / "mortal.py").write_text(DYING.format(deaths=str(folder / "deaths")))
    sys.modules.pop("mortal", None)
    return {"receiver.estimator": "mortal:fit"}


def await_a_point(process):
    assert any(" errors in " in line for line in process.stderr)


@posix
@LONG_COMMANDS
def test_kills_and_ctrl_c_change_no_result(tmp_path):
    rng, n_points = random.Random(0), 8 * N_KILLS + 8
    words = "sweep", *SET_TINY, "--set=sim.snr_db=3", f"--vary=seed=1:1:{n_points}"
    stored = {}
    for turn, ending in enumerate([signal.SIGINT, *[signal.SIGKILL] * N_KILLS]):
        workers = f"--workers={2 - turn % 2}"
        with start(
            *words, workers, "--out", tmp_path / "broken", start_new_session=True
        ) as process:
            await_a_point(process)
            time.sleep(rng.uniform(0, 0.05))
            if ending == signal.SIGINT:
                os.killpg(process.pid, ending)
            else:
                process.kill()
            errors = process.communicate(timeout=60)[1]  # It waits for the worker too.
        assert process.returncode == (130 if ending == signal.SIGINT else -9)
        assert "Traceback" not in errors
        now = {p.name: p.started_utc for p in testbed.open_run(tmp_path / "broken").points}
        assert stored.items() < now.items()
        stored = now
    bench, vary = tiny(**{"sim.snr_db": 3}), {"seed": range(1, n_points + 1)}
    testbed.sweep(bench, tmp_path / "broken", vary=vary)
    resumed = testbed.open_run(tmp_path / "broken")
    assert contents(resumed) == contents(testbed.sweep(bench, tmp_path / "whole", vary=vary))
    assert all(point.captures() for point in resumed.points)


@posix
@pytest.mark.parametrize(
    "vary", [{"frames": "1,2,40"}, {"seed": "1:1:16"}], ids=["capture", "database"]
)
def test_a_full_disk_loses_only_the_point_in_flight(tmp_path, vary):
    import resource

    earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
    full, whole = tmp_path / "full", testbed.sweep(tiny(), tmp_path / "whole", vary=vary)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, earlier[1]))
    try:
        with pytest.raises(testbed.VlcError, match="Check the free space"):
            testbed.sweep(tiny(), full, vary=vary)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)
    kept = contents(testbed.open_run(full))
    assert len(kept) >= 2
    assert kept == contents(whole)[: len(kept)]
    assert contents(testbed.sweep(tiny(), full, vary=vary)) == contents(whole)


@LONG_COMMANDS
def test_a_crashed_point_gets_one_more_try_and_fails_alone(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    Path("fatal.py").write_text(FATAL)
    Path("curse").touch()
    bench, vary = tiny(**dying(tmp_path)), {"receiver.estimator": "mortal:fit,lmmse,fatal:fit"}
    once, never, always = testbed.sweep(bench, "a", vary=vary, workers=2).points
    assert (once.error, never.error, "process died" in always.error) == (None, None, True)
    assert caplog.text.count("tried once more") == 2
    Path("curse").unlink()
    resumed = testbed.sweep(bench, "a", vary=vary).points
    assert len({point.symbols().tobytes() for point in resumed}) == 1


@posix
@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL"])
@LONG_COMMANDS
def test_busy_workers_end_with_the_command(tmp_path, ending):
    (tmp_path / "slow.py").write_text(SLOW)
    words = *SET_TINY, "--set=receiver.estimator=slow:fit", "--vary=seed=1:1:4", "--workers=2"
    with start("sweep", *words, "--out=run", cwd=tmp_path) as process:
        assert list(islice(process.stderr, 2)) == ["busy\n"] * 2
        process.send_signal(getattr(signal, ending))
        errors = process.communicate(timeout=30)[1]  # The workers hold the pipes until they end.
    assert "Traceback" not in errors
    assert ("The same command resumes" in errors) == (ending != "SIGKILL")


@pytest.mark.parametrize("guard", ['__name__ == "__main__"', "True"])
@LONG_COMMANDS
def test_a_script_needs_its_guard_and_may_hold_the_estimator(tmp_path, guard):
    (tmp_path / "mine.py").write_text(SCRIPT.format(guard=guard, keys=TINY))
    words = sys.executable, "mine.py"
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    if guard == "True":
        assert "put the call under `if __name__" in done.stderr
    else:
        assert (done.stdout, done.stderr) == ("[None, None]\n", "")


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.sampled(every=2)
def test_a_sweep_and_a_replay_in_a_thread_can_be_cancelled(tmp_path, workers):
    def cancelled(function, *arguments, **options):
        stored = []

        def on_event(event):
            if isinstance(event, PointStored):
                stored.append(event.result)
                job.cancel()

        with Job(on_event) as job, pytest.raises(KeyboardInterrupt):
            function(*arguments, **options)
        return stored

    with ThreadPoolExecutor(1) as thread:
        stored = thread.submit(
            cancelled, testbed.sweep, tiny(), tmp_path, vary=SNRS, workers=workers
        ).result()
        assert not multiprocessing.active_children()
        assert 1 <= len(stored) == len(testbed.open_run(tmp_path).points) <= workers
        whole = testbed.sweep(tiny(), tmp_path, vary=SNRS).points
        assert stored[0] in [point.result for point in whole]
        assert thread.submit(cancelled, testbed.replay, tmp_path).result() == [whole[0].result]


@contextmanager
def dask(folder, *words):
    """In a folder of its own, where no relative path of ours means anything."""
    folder.mkdir()
    command = [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@LONG_COMMANDS
def test_a_dask_cluster_gives_the_same_and_survives_a_worker(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("led.csv").write_text("current (A),light (W)\n0,0\n0.1,0.05\n0.3,0.1\n")
    bench, address = tiny(**{"sim.led.1.curve_file": "led.csv"}), free_addresses(1)[0]
    here = contents(testbed.sweep(bench, "here", vary=SNRS))

    def refusal():
        with monkeypatch.context() as patch:
            patch.setattr(executor, "DASK_TIMEOUT_S", 1.0)
            with pytest.raises(testbed.VlcError) as caught:
                testbed.sweep(bench, "there", vary=SNRS, scheduler=address)
        assert not Path("there").exists()
        return str(caught.value)

    with ExitStack() as stack:
        scheduler = stack.enter_context(
            dask(tmp_path / "s", "scheduler", "--port", address.split(":")[2])
        )
        assert any("Scheduler at" in line for line in scheduler.stderr)
        assert "has no workers" in refusal()
        words = "worker", address, "--no-nanny", "--nthreads=1", "--local-directory=."
        for worker in [stack.enter_context(dask(tmp_path / name, *words)) for name in "ab"]:
            assert any("Registered to" in line for line in worker.stderr)
        with monkeypatch.context() as patch:
            patch.setitem(executor.versions(), "numpy", "0.1")
            assert "this computer has 0.1" in refusal()

        assert contents(testbed.sweep(bench, "there", vary=SNRS, scheduler=address)) == here
        assert contents(testbed.replay("there", scheduler=address)) == here
        assert not list(tmp_path.glob("[ab]/**/vlc-*"))
        for folder in ".ab":  # A package is not sent, and a worker keeps what it has loaded.
            Path(folder, "kit").mkdir()
            Path(folder, "kit/__init__.py").write_text(FIT)
        packaged = {"receiver.estimator": "kit:fit"}
        assert contents(testbed.replay("there", packaged, scheduler=address)) == here
        for folder in ".ab":
            Path(folder, "kit/__init__.py").write_text(FIT.replace("lmmse", "omp"))
        with pytest.raises(testbed.VlcError, match="another version of kit:fit"):
            testbed.replay("there", packaged, scheduler=address)
        survived = testbed.replay("there", dying(tmp_path), scheduler=address)
        assert contents(survived) == here
        assert len(list(Path("deaths").iterdir())) == 1
        assert len(testbed.open_run("there").points) == 16

        Path("cap.py").write_text(CAP_FILE.read_text())
        own = tiny(**{"frame.scheme": "cap:Cap", "plugins.Cap.n_symbols": 200})
        by_cap = contents(testbed.sweep(own, "cap here", vary=SNRS))
        assert contents(testbed.sweep(own, "cap", vary=SNRS, scheduler=address)) == by_cap
        assert contents(testbed.replay("cap", scheme="cap:Cap", scheduler=address)) == by_cap
    monkeypatch.setattr(executor, "DASK_TIMEOUT_S", 0.5)
    with pytest.raises(testbed.VlcError, match="does not answer"):
        testbed.replay("there", scheduler=address)
