"""Whole commands through a real GNU Radio process, with its own noise and clock offset."""

import os
import shutil
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from itertools import repeat
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import testbed
from drivers.gnuradio.ports import PlayerPort
from drivers.gnuradio.shipping import FOLDER, write_flowgraphs
from testbed.bench.assemble import choose_backend, request_for
from tests.flowgraphs import RATE_HZ, flowgraph, gnuradio_python, its_environment
from tests.processes import until
from tests.sweeps import WITH_PROCESSES

GAIN, NOISE, CLOCK_PPM = 0.4, 0.004, -35
PATH = ("--gain", GAIN, "--noise", NOISE, "--clock-ppm", CLOCK_PPM)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Started where it lies in a clone."""
    with flowgraph(tmp_path_factory.mktemp("radio"), FOLDER / "channel_model.py", *PATH) as running:
        assert running.process.poll() is None, running.printed()
        yield running


# As docs/instruments.md has it. It comes to rest when told, and then runs on.
OWN_FLOWGRAPH = """
import os, sys, time
import common
from gnuradio import blocks, gr

args = common.options("", 1).parse_args()
top = gr.top_block()
player = common.Player(args.play_address, rate_hz=args.rate, channels=1, is_model=True)
recorder = common.Recorder(args.record_address, rate_hz=args.rate, channels=1)
top.connect(player, blocks.multiply_const_ff(0.5), recorder)
top.start()
while not os.path.exists(sys.path[0] + "/close"):
    time.sleep(0.01)
player.come_to_rest()
print("at rest", flush=True)
top.wait()
"""


def test_run_is_error_free_and_finds_the_models_noise_and_clock(model, cli):
    found = cli("run", "gnuradio", *model.options(), "--frames", 6, "--json").json
    assert (found["frames_found"], found["bit_errors"], found["dropouts"]) == (6, 0, 0)
    assert found["clock_ppm"] == pytest.approx(CLOCK_PPM, abs=1)
    in_band = NOISE**2 / 4  # The chips take a quarter of the recorded band.
    snr_db = 10 * np.log10((GAIN * model.bench().waveform.rms) ** 2 / in_band)
    assert found["snr_db"] == pytest.approx(snr_db, abs=2.5)


def test_calibrate_finds_the_models_gain_noise_and_clock(model, monkeypatch):
    monkeypatch.setattr("calibration.sounder._MOST_SAMPLES", 60_000)
    found = testbed.calibrate(model.bench())
    assert found.clock_ppm == pytest.approx(CLOCK_PPM, abs=0.5)
    in_band_hz = np.linspace(0.01, 0.2, 20) * RATE_HZ
    np.testing.assert_allclose(abs(found.response(0, 0, in_band_hz)), GAIN, rtol=0.02)
    density = np.mean(found.photodiodes[0].noise.at(in_band_hz))
    assert density == pytest.approx(NOISE / (RATE_HZ / 2) ** 0.5, rel=0.15)


def test_play_returns_the_samples_on_their_own_clock(model, cli):
    sent = signal.resample_poly(np.random.default_rng(0).choice([-0.3, 0.3], 8000), 4, 1)
    np.save("own.npy", sent)
    words = ("own.npy", "--rate", RATE_HZ, "--out", "pair.npz", "--json")
    found = cli("play", "gnuradio", *words, *model.options()).json
    assert found["clock_ppm"] == pytest.approx(CLOCK_PPM, abs=1)
    error = np.load("pair.npz")["received"][0] - GAIN * sent
    assert error.std() == pytest.approx(NOISE, rel=0.15)


@WITH_PROCESSES
def test_two_leds_reach_their_own_photodiodes(tmp_path):
    with flowgraph(tmp_path, "channel_model.py", "--channels", 2) as model:
        result = testbed.run(model.bench({"frame.n_leds": 2, "frame.n_photodiodes": 2}))
    assert (result.frames_found, result.bit_errors) == (3, 0)


@WITH_PROCESSES
def test_a_stream_has_no_seam_and_a_listener_needs_no_lock(model):
    bench = model.bench()
    tone = np.sin(2 * np.pi * np.arange(400_000) / 50).astype(np.float32)[None]
    parts = [testbed.Waveform(samples=p, sample_rate_hz=RATE_HZ) for p in np.split(tone, 64, 1)]
    request = request_for(bench)
    with choose_backend(bench) as player, choose_backend(bench) as listener:
        plan = player.plan(request)
        with closing(listener.stream(listener.plan(replace(request, plays=False)))) as heard:
            assert next(filter(None, heard)).sample_rate_hz == RATE_HZ
        blocks = list(filter(None, player.stream(plan, parts)))
    assert len(blocks) > 5
    assert not any(block.dropouts for block in blocks)
    recorded = np.hstack([block.read(0, block.shape[1])[0] for block in blocks])
    lit = np.flatnonzero(abs(recorded) > GAIN / 2)
    assert lit[-1] - lit[0] == pytest.approx(400_000 * (1 + CLOCK_PPM * 1e-6), abs=12)
    middle = recorded[lit[0] : lit[-1]]
    bends = middle[2:] + middle[:-2] - 2 * np.cos(2 * np.pi / 50) * middle[1:-1]
    assert abs(bends).max() < 6 * NOISE * 6**0.5


@WITH_PROCESSES
def test_one_command_listens_to_the_file_that_another_plays(model, cli):
    Path("sent").write_bytes(content := np.random.default_rng(0).bytes(1000))
    words = ["transmit", "gnuradio", "--play", "--repeat", "--send", "sent", *model.options()]
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    with subprocess.Popen(
        [sys.executable, "-m", "testbed", *words], env=os.environ | root
    ) as sender:
        try:
            listening = ("--listen", "--duration", 60, "--save", "got")
            assert cli("receive", "gnuradio", *listening, *model.options()).exit_code == 0
        finally:
            sender.terminate()
    assert Path("got").read_bytes() == content


@WITH_PROCESSES
def test_a_stream_that_runs_dry_is_marked(model):
    def late():
        yield from repeat(testbed.Waveform(samples=np.ones((1, 50_000)), sample_rate_hz=RATE_HZ), 5)
        until(lambda: watcher.status().rested_s, "the queue to empty")
        yield testbed.Waveform(samples=np.ones((1, 1000)), sample_rate_hz=RATE_HZ)

    bench = model.bench()
    with choose_backend(bench) as backend, closing(PlayerPort(bench.gnuradio)) as watcher:
        blocks = filter(None, backend.stream(backend.plan(request_for(bench)), late()))
        assert sum(len(block.dropouts) for block in blocks) == 1


@WITH_PROCESSES
def test_a_flowgraph_that_is_closing_gives_no_dark_capture(tmp_path):
    (tmp_path / "own.py").write_text(OWN_FLOWGRAPH)
    with flowgraph(tmp_path, "own.py") as own:
        result = testbed.run(own.bench())
        assert (result.frames_found, result.bit_errors) == (3, 0)
        (tmp_path / "close").touch()
        until(lambda: "at rest" in own.printed(), "the flowgraph to close")
        with pytest.raises(testbed.BackendError, match="stopped in mid-run"):
            testbed.run(own.bench())


def test_another_rate_or_too_few_channels_is_refused_with_the_cure(model, cli):
    for keys, cure in (
        ({"gnuradio.sample_rate_hz": 500e3}, "gnuradio.sample_rate_hz=250000"),
        ({"frame.n_leds": 2, "frame.n_photodiodes": 2}, "lower frame.n_leds"),
        ({"frame.n_photodiodes": 2}, "lower frame.n_photodiodes"),
    ):
        done = cli("run", "gnuradio", *model.options(keys))
        assert (done.exit_code, done.stderr.count("\n")) == (1, 1)
        assert cure in done.stderr


@WITH_PROCESSES
def test_a_second_flowgraph_on_the_same_ports_ends_and_says_why(model, tmp_path):
    with flowgraph(tmp_path / "second", "channel_model.py", addresses=model.addresses) as second:
        assert second.process.wait(60) == 1
        assert "Is a flowgraph running?" in second.printed()


@WITH_PROCESSES
def test_the_companion_files_compile_and_carry_a_link(tmp_path):
    if not (grcc := shutil.which("grcc", path=Path(gnuradio_python()).parent)):
        pytest.skip("this GNU Radio has no grcc")
    write_flowgraphs(tmp_path)
    command = [gnuradio_python(), grcc, "-o", ".", "channel_model.grc", "usrp.grc"]
    subprocess.run(command, cwd=tmp_path, env=its_environment(tmp_path), check=True)
    with flowgraph(tmp_path, "vlc_channel_model.py") as model:
        result = testbed.run(model.bench())
    assert (result.frames_found, result.bit_errors, round(result.clock_ppm)) == (3, 0, 20)
    with flowgraph(tmp_path, "vlc_usrp.py", "--device", "serial=stand-in", usrp="x300") as radio:
        result = testbed.run(radio.bench({"gnuradio.amplitude": 0.5}))
        radio.process.terminate()
        assert radio.process.wait(60) == 0, radio.printed()
    assert (result.frames_found, result.bit_errors) == (3, 0)
