"""One contract for every backend. The sound card meets it in a child, inside the audio loop."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import testbed
from testbed.bench.assemble import choose_backend, request_for
from tests.links import LONG_COMMANDS, python_via
from tests.loopback import loopback_command
from tests.paths import EXAMPLES

IN_THE_LOOP = "LOOPBACK_SERVER_PID" in os.environ
BACKENDS = ["audio"] if IN_THE_LOOP else ["sim", "via", "virtual", "own_backend:NoisyWire"]


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    if request.param == "via":
        via = python_via(EXAMPLES / "via_echo.py", "{tx} {rx}")
        return choose_backend(testbed.load_bench("audio"), via)
    if request.param == "virtual":
        return choose_backend(testbed.load_bench("virtual"))
    return choose_backend(testbed.load_bench("audio", {"backend": request.param}))


@pytest.fixture
def wanted(backend):
    bench = testbed.load_bench("audio", {"frame.n_leds": 2, "frame.n_photodiodes": 2})
    drive = testbed.Drive(bias_a=(0.04, 0.04), swing_a=(0.03, 0.03)) if backend.sets_drive else None
    return replace(request_for(bench), drive=drive)


def tones(plan):
    t = np.arange(int(0.3 * plan.sample_rate_hz)) / plan.sample_rate_hz
    samples = 0.5 * np.sin(2 * np.pi * np.outer([1000, 3000], t))
    return testbed.Waveform(samples=samples.astype(np.float32), sample_rate_hz=plan.sample_rate_hz)


def test_the_plan_meets_the_request(backend, wanted):
    backend.check(wanted)
    with backend:
        plan = backend.plan(wanted)
    assert plan.request == wanted
    assert plan.sample_rate_hz >= 2 * wanted.bandwidth_hz
    assert plan.max_samples >= wanted.min_duration_s * plan.sample_rate_hz


@pytest.mark.sampled(every=2)
def test_each_led_reaches_its_photodiode_exchange_after_exchange(backend, wanted):
    with backend:
        plan = backend.plan(wanted)
        captures = [backend.exchange(plan, tones(plan), seed=seed) for seed in (0, 1)]
    for capture in captures:  # They stay readable after the backend has closed.
        samples = capture.read(0, capture.shape[1])
        assert (samples.dtype, samples.shape) == (np.float32, capture.shape)
        assert capture.shape[1] >= 0.3 * capture.sample_rate_hz
        assert np.array_equal(capture.read(100, 300), samples[:, 100:300])
        frequencies_hz, power = signal.periodogram(samples, capture.sample_rate_hz)
        np.testing.assert_allclose(frequencies_hz[power.argmax(axis=1)], [1000, 3000], atol=5)


def test_a_waveform_that_misses_the_plan_is_not_played(backend, wanted):
    with backend:
        plan = backend.plan(wanted)
        waveform = tones(plan)
        for bad_plan, bad_waveform in (
            (replace(plan, max_samples=10), waveform),
            (plan, replace(waveform, sample_rate_hz=1.0)),
            (plan, replace(waveform, samples=waveform.samples[:1])),
        ):
            with pytest.raises(testbed.InputError, match="waveform"):
                backend.exchange(bad_plan, bad_waveform, seed=0)
    with pytest.raises(testbed.BackendError, match="not open"):
        backend.exchange(plan, waveform, seed=0)


def test_a_lacking_control_is_refused_offline(backend, wanted):
    driven = replace(wanted, drive=testbed.Drive(bias_a=(0.05, 0.05), swing_a=(0.02, 0.02)))
    if backend.sets_drive:
        with backend:
            assert backend.plan(driven).request.drive == driven.drive
    else:
        with pytest.raises(testbed.InputError, match="bias and modulation"):
            backend.check(driven)


@pytest.mark.parametrize("ending", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("while_opening", [False, True])
def test_it_is_switched_off_however_things_end(backend, monkeypatch, ending, while_opening):
    backend.off()
    calls, off = [], backend.off
    monkeypatch.setattr(backend, "off", lambda: (off(), off(), calls.append("off")))

    def fail():
        raise ending

    if while_opening:
        monkeypatch.setattr(backend, "open", fail)
    with pytest.raises(ending), backend:
        fail()
    assert calls == ["off"]


@pytest.mark.parametrize("value", [1.001, -1.001, np.nan, np.inf])
def test_no_waveform_can_leave_the_drive_range(value):
    with pytest.raises(testbed.InputError, match="within -1 and 1"):
        testbed.Waveform(samples=np.array([[0, value]], np.float32), sample_rate_hz=1e3)


@pytest.mark.skipif(IN_THE_LOOP, reason="this is the child")
@LONG_COMMANDS
def test_the_sound_card_keeps_the_contract():
    prefix, environment = loopback_command()
    command = [*prefix, sys.executable, "-m", "pytest", "-q", "-k", "audio", __file__]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
