"""What a front relies on: events, questions, cancelling, and the limits of a plug-in's LEDs."""

import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import testbed
from sim_backend.backend import SimBackend
from testbed.jobs.events import (
    BenchClosed,
    BenchOpening,
    FrameScored,
    Job,
    Planned,
    Progressed,
    ask_user,
    callbacks,
)
from testbed.jobs.monitor import MonitorReading, monitor
from tests.virtual_benches import ONE_LINK

SMALL = ONE_LINK | {"frames": 2, "frame.n_doppler": 16}


def small(**drive):
    return testbed.load_bench("sim", SMALL | {"drive": drive})


class Lamp(testbed.Backend):
    """A plug-in with hardware, which lights up in an exchange and stays so."""

    sets_drive = True

    def __init__(self, while_lit=lambda: None, limits=()):
        super().__init__()
        self.is_lit, self.drives = False, []
        self._optics, self._while_lit, self._limits = SimBackend(), while_lit, limits

    def led_limits(self):
        return self._limits

    def plan(self, request):
        return self._optics.plan(request)

    def play_and_record(self, plan, waveform, seed):
        self.is_lit = True
        self.drives.append(plan.request.drive)
        self._while_lit()
        return self._optics.play_and_record(plan, waveform, seed)

    def off(self):
        self.is_lit = False


def test_a_run_tells_its_front_and_its_progress_argument_the_same():
    events, shares = [], []
    with Job(events.append):
        result = testbed.run(small(), progress=shares.append)
    assert events[0] == BenchOpening(has_hardware=False)
    assert isinstance(events[1], Planned)
    assert events[-1] == BenchClosed(is_off=True)
    assert [each.share for each in events if isinstance(each, Progressed)] == shares
    assert shares == sorted(shares)
    assert shares[-1] == 1
    frames = [each.frame for each in events if isinstance(each, FrameScored)]
    assert [frame.number for frame in frames] == [0, 1]
    assert sum(frame.bit_errors for frame in frames) == result.bit_errors
    assert len(pickle.loads(pickle.dumps(events))) == len(events)  # As between processes.


def test_the_two_runs_of_loading_share_one_progress():
    events = []
    with Job(events.append):
        testbed.measure_loading(testbed.load_bench(small(), {"frame.n_doppler": 128}))
    shares = [each.share for each in events if isinstance(each, Progressed)]
    assert shares == sorted(shares)
    assert 0.5 in shares
    assert shares[-1] == 1


def test_a_question_goes_to_the_ask_argument_or_else_to_the_front():
    front, own = [], []
    with Job(ask=front.append):
        with callbacks():
            ask_user("first")
        with callbacks(ask=own.append):
            ask_user("second")
    assert (front, own) == (["first"], ["second"])


def test_cancelling_interrupts_a_waiting_device_and_leaves_the_folder_usable(tmp_path, ctrl_c):
    events, waited = [], []
    job = Job(events.append)

    def wait():
        threading.Thread(target=job.cancel).start()
        time.sleep(20)
        waited.append(True)

    lamp = Lamp(wait)
    with pytest.raises(KeyboardInterrupt), job:
        testbed.run(small(), backend=lamp, out=tmp_path / "run")
    assert lamp.drives
    assert not lamp.is_lit
    assert not waited
    assert events[-1] == BenchClosed(is_off=True)
    testbed.run(small(), out=tmp_path / "run")
    assert testbed.open_run(tmp_path / "run").points[0].result["frames_found"] == 2


@pytest.mark.parametrize("work", [testbed.run, testbed.tune, testbed.calibrate])
def test_a_job_in_another_thread_is_cancelled_there(work):
    job = Job()
    lamp = Lamp(job.cancel)

    def in_thread():
        with job:
            work(small(bias_a=0.05, swing_a=0.05), backend=lamp)

    with ThreadPoolExecutor() as pool:
        assert isinstance(pool.submit(in_thread).exception(), KeyboardInterrupt)
    assert len(lamp.drives) in (1, 2)  # Calibrating plays two probes before its search.
    assert not lamp.is_lit


def test_a_monitor_emits_readings_until_it_is_cancelled():
    events = []

    def on_event(event):
        events.append(event)
        if len(events) == 4:
            job.cancel()

    with pytest.raises(KeyboardInterrupt), Job(on_event) as job:
        monitor(small())
    kinds = [BenchOpening, Planned, MonitorReading, MonitorReading, BenchClosed]
    assert list(map(type, events)) == kinds


def test_a_sweep_cancelled_while_it_warms_up_ends_dark_and_resumes(tmp_path):
    bench, events = testbed.load_bench("virtual", SMALL), []

    def on_event(event):
        events.append(event)
        if isinstance(event, Planned):
            threading.Timer(0.1, job.cancel).start()

    with pytest.raises(KeyboardInterrupt), Job(on_event) as job:
        testbed.sweep(
            testbed.load_bench(bench, {"sweep.warm_up_s": 20}), tmp_path, vary={"seed": [1]}
        )
    assert events[-1] == BenchClosed(is_off=True)
    assert testbed.sweep(bench, tmp_path, vary={"seed": [1]}).points[0].error is None


def test_a_job_cancelled_beforehand_lights_nothing_and_one_that_has_ended_is_left_alone():
    lamp, early = Lamp(), Job()
    early.cancel()
    with pytest.raises(KeyboardInterrupt), early:
        testbed.run(small(), backend=lamp)
    assert not lamp.drives
    with Job() as ended:
        pass
    ended.cancel()
    assert testbed.run(small()).frames_found == 2


def test_a_run_from_a_thread_works_and_warns_only_with_real_leds(caplog):
    with ThreadPoolExecutor() as pool:
        assert pool.submit(testbed.run, small()).result().frames_found == 2
        assert "main thread" not in caplog.text
        assert pool.submit(testbed.run, small(), backend=Lamp()).result().frames_found == 2
    assert "main thread" in caplog.text


def test_leds_that_did_not_go_off_are_not_reported_as_off():
    class Stuck(Lamp):
        def off(self):
            raise testbed.BackendError("No answer.")

    events = []
    with pytest.raises(testbed.BackendError), Job(events.append):
        testbed.run(small(), backend=Stuck())
    assert events[-1] == BenchClosed(is_off=False)


def test_sigterm_to_a_script_switches_a_plug_in_off():
    script = (
        "import signal, testbed\n"
        "class Lamp(testbed.Backend):\n"
        "    def plan(self, request): signal.raise_signal(signal.SIGTERM)\n"
        "    def play_and_record(self, *_): ...\n"
        "    def off(self): print('off')\n"
        "testbed.run(backend=Lamp())"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.stdout == "off\n"
    assert ended.returncode


LIMITS = [testbed.LedLimits(peak_current_a="120 mA", mean_current_a="60 mA")]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"drive": {"bias_a": 0.06, "swing_a": 0.061}}, "121 mA, above its peak_current_a"),
        ({"drive": {"bias_a": 0.061, "swing_a": 0.01}}, "61 mA, above its mean_current_a"),
        ({"drive": {"bias_a": 0.01, "swing_a": 0.01}, "frame.n_leds": 2}, "limits of 1 LED"),
        ({}, "Add drive.bias_a"),
    ],
)
def test_a_plug_in_never_gets_a_drive_past_its_limits(keys, cause):
    lamp = Lamp(limits=LIMITS)
    with pytest.raises(testbed.InputError, match=cause):
        testbed.run(testbed.load_bench(small(), keys), backend=lamp)
    assert not lamp.drives


def test_a_plug_in_never_gets_a_waveform_whose_mean_is_past_its_limits():
    drive = testbed.Drive(bias_a=(0.05,), swing_a=(0.06,))
    request = testbed.Request(
        n_leds=1, n_photodiodes=1, bandwidth_hz=1e6, min_duration_s=1e-4, drive=drive
    )
    with Lamp(limits=LIMITS) as lamp:
        plan = lamp.plan(request)
        steady = testbed.Waveform(samples=np.full((1, 99), 0.5), sample_rate_hz=plan.sample_rate_hz)
        with pytest.raises(testbed.InputError, match="80 mA, above"):
            lamp.exchange(plan, steady, seed=0)
    assert not lamp.drives


def test_a_plug_in_reads_its_limits_from_the_bench_file(cli):
    Path("limited_lamp.py").write_text(
        "import testbed\n"
        "class Own(testbed.Settings):\n"
        "    led: testbed.LedLimits\n"
        "class Lamp(testbed.Backend):\n"
        "    settings_type, sets_drive = Own, True\n"
        "    plan = play_and_record = off = None\n"
        "    def led_limits(self): return [self.settings.led] * 2\n"
    )
    Path("bench.toml").write_text(
        'backend = "limited_lamp:Lamp"\n'
        "drive = {bias_a = 0.02, swing_a = 0.02}\n"
        'plugins.Lamp.led = {peak_current_a = "30 mA", mean_current_a = "20 mA"}\n'
    )
    refused = cli("run", "bench.toml")
    assert refused.exit_code == 2
    assert "40 mA, above its peak_current_a of 30 mA" in refused.stderr


def test_a_plug_in_may_be_driven_right_up_to_its_peak():
    bench = small(bias_a=0.055, swing_a=0.065)
    assert testbed.run(bench, backend=Lamp(limits=LIMITS)).frames_found == 2
