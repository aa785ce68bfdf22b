"""What needs no GNU Radio: refusals, the ports against strangers, and the shipped files."""

import json
import re
import subprocess
import sys
import threading
import tomllib
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq

import testbed
from drivers.gnuradio.ports import RecorderPort
from drivers.gnuradio.settings import GnuRadioSettings
from drivers.gnuradio.shipping import FOLDER
from testbed.bench.assemble import choose_backend, request_for
from testbed.bench.keys import flattened
from tests.flowgraphs import bench_keys
from tests.links import set_options
from tests.processes import free_addresses

LED = {
    "gnuradio.full_scale_v": 2,
    "drive.bias_a": 0.02,
    "drive.swing_a": 0.01,
    "lab.led.1.wiring": "bias-tee",
    "lab.led.1.bias_from": "hand",
    "lab.led.1.forward_v": 3,
    "lab.led.1.series_ohm": 0,
    "lab.led.1.peak_current_a": 0.1,
    "lab.led.1.mean_current_a": 0.03,
    "lab.led.1.reverse_voltage_v": 5,
}
FROM_THE_OFFSET = {
    "gnuradio.full_scale_v": 5,
    "lab.led.1.wiring": "resistor",
    "lab.led.1.bias_from": "generator",
}


@pytest.fixture
def nowhere():
    return bench_keys(free_addresses(2)) | {"gnuradio.timeout_s": 0.1}


def test_a_flowgraph_that_is_not_there_gives_one_message(cli, nowhere):
    done = cli("run", "gnuradio", *set_options(nowhere))
    assert (done.exit_code, done.stderr.count("\n")) == (1, 1)
    assert done.stderr.startswith("Error: No flowgraph's Player answered")
    done = cli("off", "gnuradio", *set_options(nowhere))
    assert done.exit_code == 1
    assert done.stderr.startswith("Error: The LED may still be on")


def test_a_flowgraph_of_stock_blocks_is_told_what_to_replace(nowhere):
    with zmq.Context.instance().socket(zmq.PULL) as stock:  # It never answers our kind of socket.
        stock.bind(nowhere["gnuradio.play_address"])
        with pytest.raises(testbed.BackendError, match=r"stock ZMQ .* docs/instruments\.md"):
            testbed.run(testbed.load_bench("gnuradio", nowhere))


def test_a_python_without_gnu_radio_is_told_which_to_use():
    command = [sys.executable, "-B", "-E", "-S", FOLDER / "channel_model.py", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "GNU Radio's own Python" in done.stderr


@pytest.mark.parametrize(("keys", "is_dark"), [(LED | FROM_THE_OFFSET, True), ({}, False)])
def test_a_sweep_warns_that_its_meters_see_no_bias(cli, nowhere, keys, is_dark):
    Path("pm.py").write_text("import testbed\nclass Meter(testbed.Meter):\n    read = float\n")
    words = *set_options(nowhere | keys), "--set=meters.light.driver=pm:Meter", "--vary=seed=1,2"
    done = cli("sweep", "gnuradio", *words, "--out=run", "--dry-run")
    assert "No flowgraph's Player" in done.stderr
    assert ("dark while the meters are read" in done.stderr) == is_dark


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"drive.swing_a": 0.09}, "peak_current_a"),
        ({"drive.bias_a": 0.04}, "mean_current_a"),
        ({"drive.swing_a": 0.04, "lab.led.1.reverse_voltage_v": 0}, "reverse_voltage_v"),
        ({"gnuradio.full_scale_v": 0.4}, "needs 500 mV"),
        ({"gnuradio.full_scale_v": None}, "add: gnuradio.full_scale_v"),
        ({"lab.led.1.peak_current_a": None}, "add: lab.led.1.peak_current_a"),
        ({"gnuradio.amplitude": 0.1}, "go round the LED's limits"),
        ({"lab.led.1.bias_from": "supply"}, "no supply"),
        ({"frame.chip_rate_hz": 250e3}, "gnuradio.sample_rate_hz has 250 kSa/s"),
        ({"gnuradio.play_address": "127.0.0.1:5600"}, "tcp://HOST:PORT"),
    ],
)
def test_a_bench_is_refused_before_the_flowgraph_is_asked(nowhere, keys, cause):
    given = {key: value for key, value in (nowhere | LED | keys).items() if value is not None}
    with pytest.raises(testbed.InputError, match=re.escape(cause)):
        testbed.run(testbed.load_bench("gnuradio", given))


def test_a_missing_pyzmq_names_its_extra(nowhere, monkeypatch):
    monkeypatch.setitem(sys.modules, "zmq", None)
    with pytest.raises(testbed.InputError, match=re.escape('".[gnuradio]"')):
        testbed.run(testbed.load_bench("gnuradio", nowhere))


@contextmanager
def subscribed(*messages):
    """To a publisher that sends these, and no more."""
    with zmq.Context.instance().socket(zmq.XPUB) as socket:
        socket.linger, socket.rcvtimeo = 0, 20_000
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"

        def publish():
            socket.recv()
            for message in messages:
                socket.send_multipart(message)

        publisher = threading.Thread(target=publish)
        publisher.start()
        try:
            settings = GnuRadioSettings(record_address=address, timeout_s=20)
            with closing(RecorderPort(settings)) as port:
                yield port
        finally:
            publisher.join()


def block(first, **changed):
    fields = {"format": 1, "device": "", "rate_hz": 1e6, "channels": 1, "run": "a", "overflows": []}
    return [json.dumps(fields | {"first": first} | changed).encode(), np.ones(10, "<f4").tobytes()]


def read_losses(port, n_samples):
    count, places = 0, []
    while count < n_samples:
        samples, losses = port.read(n_samples)
        places += [count + place for place in losses]
        count += samples.shape[1]
    return places


def test_a_dropped_message_and_an_overflow_are_both_placed():
    with subscribed(block(0), block(10), block(30), block(40, overflows=[3])) as port:
        assert read_losses(port, 30) == [10, 23]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ([np.ones(100, "<f4").tobytes()], "stock ZMQ"),
        (block(10, channels=3), "is not vlc-testbed's Recorder"),
        (block(10, format=2), "has format 2"),
        (block(10, run="b"), "restarted"),
        (block(10, rate_hz=2e6), "changed in mid-run"),
    ],
)
def test_a_strange_message_is_never_taken_for_samples(message, cause):
    with subscribed(block(0), message) as port, pytest.raises(testbed.BackendError, match=cause):
        read_losses(port, 10)


def test_flowgraphs_replaces_no_edited_file_unasked(cli):
    assert cli("flowgraphs", "radio").exit_code == 0
    Path("radio/usrp.grc").write_text("edited")
    Path("radio/common.py").unlink()
    assert "--force" in cli("flowgraphs", "radio").stderr
    assert Path("radio/usrp.grc").read_text() == "edited"
    assert not Path("radio/common.py").exists()
    assert cli("flowgraphs", "radio", "--force").exit_code == 0
    assert "uhd_usrp_sink" in Path("radio/usrp.grc").read_text()


def test_init_gives_the_built_in_bench(cli):
    Path("bench.toml").write_text(cli("init", "gnuradio").stdout, encoding="utf-8")
    ours, built_in = map(testbed.load_bench, ("bench.toml", "gnuradio"))
    assert ours.model_dump() == built_in.model_dump()


def test_the_led_of_the_docs_is_inside_its_limits():
    page = (Path(__file__).parents[2] / "docs/instruments.md").read_text(encoding="utf-8")
    keys = dict(flattened(tomllib.loads(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])))
    bench = testbed.load_bench("gnuradio", keys)
    (led,) = choose_backend(bench).operating_points(request_for(bench))
    assert (led["generator_offset_v"], led["generator_amplitude_vpp"]) == pytest.approx((0.8, 1.2))
