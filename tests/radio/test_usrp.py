"""The USRP's flowgraph in real GNU Radio, on a stand-in whose DAC holds its last sample."""

import signal
import subprocess
import sys
import threading
from contextlib import closing, contextmanager, nullcontext

import numpy as np
import pytest

import testbed
from drivers.gnuradio.ports import PlayerPort
from testbed.bench.assemble import choose_backend, request_for
from tests.flowgraphs import RATE_HZ, usrp
from tests.processes import posix, until
from tests.sweeps import WITH_PROCESSES

CABLE = {"gnuradio.amplitude": 0.5}
# 0.1 A/V behind a 50-ohm input: 50 mA for each volt of the open circuit, and 100 mA at full scale.
LED = {
    "gnuradio.full_scale_v": 2,
    "drive.bias_a": 0.04,
    "drive.swing_a": 0.03,
    "lab.led.1.wiring": "driver",
    "lab.led.1.driver_a_per_v": 0.1,
    "lab.led.1.input_ohm": 50,
    "lab.led.1.peak_current_a": 0.16,
    "lab.led.1.mean_current_a": 0.1,
    "lab.led.1.reverse_voltage_v": 0,
}


@pytest.fixture(scope="module")
def shared_radio(tmp_path_factory):
    with usrp(tmp_path_factory.mktemp("radio")) as running:
        assert running.process.poll() is None, running.printed()
        yield running


@pytest.fixture
def radio(shared_radio):
    """With nothing played yet."""
    (shared_radio.folder / "dac.f32").unlink(missing_ok=True)
    yield shared_radio
    until(lambda: is_at_rest(shared_radio), "rest")


@pytest.fixture
def own_radio(tmp_path):
    with usrp(tmp_path / "radio") as running:
        yield running


def steady(level, duration_s):
    samples = np.full((1, round(duration_s * RATE_HZ)), level, np.float32)
    return testbed.Waveform(samples=samples, sample_rate_hz=RATE_HZ)


@contextmanager
def planned(bench):
    with choose_backend(bench) as backend:
        yield backend, backend.plan(request_for(bench))


def is_at_rest(radio):
    return not radio.dac()[-1000:].any()


@pytest.mark.parametrize(
    ("model", "choice"),
    [("n200", "set_subdev_spec A:A"), pytest.param("x300", "set_antenna A ", marks=WITH_PROCESSES)],
)
def test_a_declared_led_gets_its_currents_and_ends_dark(tmp_path, radio, model, choice):
    with nullcontext(radio) if model == "n200" else usrp(tmp_path, model=model) as radio:
        result = testbed.run(radio.bench(LED))
        currents_a = 0.1 * radio.dac()
        with planned(radio.bench(LED)) as (backend, plan):
            capture = backend.exchange(plan, steady(0, 0.05), seed=0)
    assert (result.frames_found, result.bit_errors) == (3, 0)
    assert currents_a[-1] == 0
    lit_a = currents_a[currents_a > 0]
    assert (lit_a.min(), lit_a.max()) == pytest.approx((0.01, 0.07), abs=1e-3)
    assert lit_a.mean() == pytest.approx(0.04, abs=1e-3)
    assert all(f"{way} {choice}" in (radio.folder / "calls").read_text() for way in ("tx", "rx"))
    recorded = capture.read(0, capture.shape[1])[0]  # DC passes, with nothing taken off.
    assert recorded[recorded > 0.1].mean() == pytest.approx(0.2, abs=1e-3)


@WITH_PROCESSES
@pytest.mark.parametrize("model", ["n200", "x300"])
def test_two_leds_travel_as_i_and_q(tmp_path, model):
    with usrp(tmp_path, "--channels", 2, model=model) as radio:
        result = testbed.run(radio.bench(CABLE | {"frame.n_leds": 2, "frame.n_photodiodes": 2}))
    assert (result.frames_found, result.bit_errors) == (3, 0)


@WITH_PROCESSES
def test_a_radio_board_is_refused(tmp_path):
    with usrp(tmp_path, model="rf") as radio:
        assert radio.process.wait(60) == 1
    assert "This flowgraph needs an LFTX" in radio.printed()
    assert not radio.dac().size


@WITH_PROCESSES
def test_a_rate_that_uhd_rounds_is_found_out(tmp_path):
    with usrp(tmp_path, "--rate", 300e3) as radio, pytest.raises(testbed.BackendError) as error:
        testbed.run(radio.bench(CABLE | {"gnuradio.sample_rate_hz": 300e3}))
    assert "gnuradio.sample_rate_hz=300300.3" in str(error.value)


def test_nothing_plays_for_an_undeclared_led_or_past_its_limits(radio):
    with pytest.raises(testbed.InputError, match="declares no LED"):
        testbed.run(radio.bench())
    with (
        planned(radio.bench(LED | {"lab.led.1.mean_current_a": 0.05})) as (backend, plan),
        pytest.raises(testbed.InputError, match="mean_current_a"),
    ):
        backend.exchange(plan, steady(0.9, 0.1), seed=0)
    assert not radio.dac().any()


def test_a_burst_that_lost_samples_is_played_again_and_never_returned(radio, caplog):
    with planned(radio.bench(CABLE)) as (backend, plan):
        (radio.folder / "faults").write_text("overflow underflow none")
        capture = backend.exchange(plan, steady(1, 0.1), seed=0)
        assert np.sum(capture.read(0, capture.shape[1]) > 0.1) == 0.1 * RATE_HZ
        assert caplog.text.count("played again") == 2
        (radio.folder / "faults").write_text("overflow " * 3)
        with pytest.raises(testbed.BackendError, match=r"lost samples .* each of 3 tries"):
            backend.exchange(plan, steady(1, 0.1), seed=0)


def test_what_a_killed_command_left_queued_is_neither_played_on_nor_recorded(radio):
    bench = radio.bench(CABLE)
    with closing(PlayerPort(bench.gnuradio)) as killed:
        turn = killed.rest().turn
        killed.play(turn, [np.full((round(60 * RATE_HZ), 1), -1, "<f4")])
        until(lambda: radio.dac().any(), "the old signal")
        with planned(bench) as (backend, plan):
            capture = backend.exchange(plan, steady(1, 0.1), seed=0)
        assert killed.play(turn, [np.ones((1000, 1), "<f4")]).queued == 0  # A late message.
    recorded = capture.read(0, capture.shape[1])
    assert recorded.min() > -0.01
    assert np.sum(recorded > 0.1) == 0.1 * RATE_HZ


def test_an_interrupt_drops_what_is_queued(radio):
    with planned(radio.bench(CABLE)) as (backend, plan):
        stream = backend.stream(plan, [steady(1, 10)])
        next(filter(lambda _: radio.dac().any(), stream))
        with pytest.raises(KeyboardInterrupt):
            stream.throw(KeyboardInterrupt)
    with closing(PlayerPort(radio.bench().gnuradio)) as player:
        assert player.status().queued == 0
    until(lambda: is_at_rest(radio), "rest")


@contextmanager
def playing(radio, *words):
    """A command in a process of its own, in the middle of a burst of seconds."""
    command = [sys.executable, "-m", "testbed", *words, *radio.options(LED)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            until(lambda: radio.dac().any(), "the burst")
            yield process
        finally:
            process.kill()


@posix
@WITH_PROCESSES
@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL", "off"])
def test_the_output_ends_at_rest_however_the_command_ends(radio, cli, ending):
    with playing(radio, "run", "gnuradio", "--frames", "150") as process:
        if ending == "off":
            assert "is in use by" in cli("run", "gnuradio", *radio.options(LED)).stderr
            assert cli("off", "gnuradio", *radio.options(), "--json").json == {"off": True}
        else:
            process.send_signal(getattr(signal, ending))
        assert process.wait(60) == {"SIGINT": 130, "SIGKILL": -9}.get(ending, 143)
    until(lambda: is_at_rest(radio), "rest")
    assert np.count_nonzero(radio.dac()) < 150 * 4 * radio.bench().frame.frame_chips


@posix
@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("ending", ["SIGTERM", "SIGKILL", "SIGSTOP"])
def test_a_flowgraph_that_stops_in_mid_run_gives_one_message(own_radio, cli, ending):
    radio = own_radio

    def stop():
        until(lambda: radio.dac().any(), "the burst")
        radio.process.send_signal(getattr(signal, ending))

    stopper = threading.Thread(target=stop)
    stopper.start()
    done = cli("run", "gnuradio", *radio.options(LED | {"frames": 150, "gnuradio.timeout_s": 2}))
    stopper.join()
    *devices, message = done.stderr.splitlines()
    assert (done.exit_code, done.stdout, len(devices)) == (1, "", 2)
    assert "The flowgraph stopped in mid-run" in message
    if ending == "SIGTERM":
        assert radio.process.wait(60) == 0
        assert is_at_rest(radio)
    else:
        assert message.startswith("Error: The LED may still be on")
