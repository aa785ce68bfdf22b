"""The commands, against instruments that outlive them."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import testbed
from testbed.bench.assemble import virtual_backend
from tests.paths import EXAMPLES
from tests.processes import posix
from tests.virtual_benches import LIMITS

PROGRAM = [sys.executable, "-m", "testbed"]


def filled_in(template, generator, scope):
    """As a user would: two addresses and the LED's limits."""
    for key, value in [("address", generator), ("address", scope), *LIMITS.items()]:
        template = template.replace(f"# {key} =\n", f"{key} = {json.dumps(value)}\n", 1)
    return template


@pytest.fixture
def instruments(cli):
    backend = virtual_backend(testbed.load_bench("lab"))
    backend.open()
    served = backend.instruments
    Path("lab.toml").write_text(
        filled_in(cli("init", "lab").stdout, served.generator_addresses[1], served.scope_address)
    )
    backend._guards.close()
    yield served
    backend.close()


def light(instruments):
    for command in (b"OUTP1:LOAD INF", b"SOUR1:VOLT 0.1", b"SOUR1:VOLT:OFFS 4", b"OUTP1 ON"):
        instruments.instruments["generator"].execute(command)
    assert not instruments.leds[0].is_dark


def test_init_lab_runs_once_it_is_filled_in_and_leaves_a_trace(cli, instruments):
    result = cli("run", "lab.toml", "--frames", 2, "--trace", "traffic.log", "--json")
    assert (result.json["frames_found"], result.json["bit_errors"]) == (2, 0)
    assert "33622A" in result.stderr
    assert instruments.leds[0].is_dark
    assert instruments.leds[0].peak_a < 0.014
    trace = Path("traffic.log").read_text()
    assert trace.count(" > ") >= len(instruments.log)
    assert len(trace) < 200 * len(trace.splitlines())


def test_a_dry_run_only_asks(cli, instruments):
    light(instruments)
    del instruments.log[:]
    summary, data = (
        cli("run", "lab.toml", "--dry-run"),
        cli("run", "lab.toml", "--dry-run", "--json"),
    )
    assert "4.2 V offset and 1.5 Vpp" in summary.stdout
    assert data.json["leds"][0]["worst_peak_a"] == pytest.approx(0.0155)
    assert instruments.log
    assert all("?" in command for _, command in instruments.log)
    assert not instruments.leds[0].is_dark


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["--via", "absent {tx} {rx}"],
        ["--set", "backend=sim"],
        ["--set", "frame.n_doppler=7"],
        ["--set", "drive.bias_a=9"],
        ["--set", "lab.photodiode.1.termination_ohm=75"],
        ["--set", "lab.led.1.peak_current_a=much"],
    ],
)
def test_off_always_reaches_the_instruments(cli, instruments, words):
    light(instruments)
    assert cli("off", "lab.toml", *words, "--json").json == {"off": True}
    assert instruments.leds[0].is_dark


def test_off_does_not_vouch_for_a_supply_without_an_address(cli, instruments):
    light(instruments)
    result = cli("off", "lab.toml", "--set", "lab.led.1.wiring=bias-tee", "--json")
    assert (result.json, instruments.leds[0].is_dark) == ({"off": False}, True)
    assert result.stderr.startswith("Warning: The LED may still be on")


def test_off_says_first_when_it_failed(cli, instruments):
    instruments.unplug("generator")
    for bench, status in (("lab.toml", 1), ("lab", 2), ("nowhere.toml", 2)):
        result = cli("off", bench)
        assert result.exit_code == status
        assert result.stderr.startswith("Error: The LED may still be on")


def test_wrong_addresses_and_drivers(cli, instruments):
    for assignment, status, message in (
        (f"lab.generator.address={instruments.scope_address}", 2, "no generator driver knows"),
        ("lab.generator.address=generator", 2, "TCPIP"),
        ("lab.scope.driver=siglent-sdg", 2, "no scope driver"),
    ):
        result = cli("run", "lab.toml", "--set", assignment)
        assert (result.exit_code, message in result.stderr) == (status, True), result.stderr
    instruments.unplug("scope")
    result = cli("run", "lab.toml")
    assert (result.exit_code, result.stderr.count("Error")) == (1, 1)
    assert instruments.leds[0].peak_a == 0


def test_a_driver_of_ones_own_in_one_file(cli):
    shutil.copy(EXAMPLES / "own_supply.py", ".")
    bench = testbed.load_bench("virtual")
    backend = virtual_backend(bench)
    with backend:
        lab = backend.settings
        words = [
            "backend=lab",
            f"lab.generator.address={lab.generator.address}",
            f"lab.scope.address={lab.scope.address}",
        ]
        for number, led in lab.led.items():
            words += [
                f"lab.led.{number}.supply.address={led.supply.address}",
                f"lab.led.{number}.supply.driver=own_supply:MySupply",
            ]
        result = cli(
            "run", "virtual", "--frames", 1, "--json", *(f"--set={word}" for word in words)
        )
        assert result.json["ber"] == 0
        assert all(led.is_dark for led in backend.instruments.leds)


@posix
@pytest.mark.parametrize(
    ("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGHUP", 143), ("SIGQUIT", 143)]
)
@pytest.mark.sampled(every=4)
def test_a_signal_and_then_more_of_them_leave_the_led_dark(instruments, name, status):
    number = getattr(signal, name)
    with subprocess.Popen(
        [*PROGRAM, "run", "lab.toml", "--frames", "200"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    ) as child:
        while instruments.leds[0].peak_a < 0.012 and child.poll() is None:
            time.sleep(0.01)
        while not instruments.leds[0].is_dark and child.poll() is None:
            for _ in range(50):  # As a closing terminal does: more than one, at once.
                child.send_signal(number)
                time.sleep(5e-5)
            time.sleep(0.15)
        assert b"Traceback" not in child.communicate(timeout=60)[1]
    assert child.returncode == status
    assert instruments.leds[0].is_dark


def test_virtual_bench_serves_the_lab_template(cli):
    with subprocess.Popen([*PROGRAM, "virtual-bench", "--json"], stdout=subprocess.PIPE) as server:
        try:
            addresses = json.loads(server.stdout.readline())["addresses"]
            assert all(address.startswith("TCPIP::127.0.0.1::") for address in addresses.values())
            Path("lab.toml").write_text(filled_in(cli("init", "lab").stdout, *addresses.values()))
            assert cli("run", "lab.toml", "--frames", 1, "--max-ber", 0).exit_code == 0
        finally:
            server.terminate()
