"""One command on a bench at a time, and ``off`` against that command."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import product
from pathlib import Path

import psutil
import pytest

import testbed
from drivers.interrupts import Terminated
from drivers.safety import hold
from drivers.safety.device_keys import address_keys, identity_keys, sound_key, unit_keys
from drivers.safety.hold import DeviceHeldError, Hold, Takeover
from testbed.bench.assemble import choose_backend, request_for
from testbed.jobs.dry_run import dry_run
from tests.drivers.test_audio import card, device  # noqa: F401
from tests.lab.benches import taken_for_real, write_bench
from tests.links import LONG_COMMANDS
from tests.processes import posix
from tests.virtual_benches import assert_safe_and_dark, one_led, several_leds

PROGRAM = [sys.executable, "-m", "testbed"]
KORAD = {"virtual.supply": "KA3005P"}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(hold.FOLDER_VARIABLE, str(tmp_path / "locks"))


@contextmanager
def served(wiring="resistor", **change):
    """A virtual backend, and a bench, also in bench.toml, that takes its instruments for real."""
    with taken_for_real(one_led(wiring, **change)) as (backend, bench):
        write_bench(bench)
        yield backend, bench


@contextmanager
def started(*words):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(words, text=True, **pipes) as child:
        try:
            yield child
        finally:
            child.kill()


def wait_until(is_so, child):
    while not is_so():
        assert child.poll() is None, child.stderr.read()
        time.sleep(0.01)


@pytest.fixture
def names(monkeypatch):
    """A name service that never leaves this process."""
    known = {"awg": ["192.0.2.10", "2001:db8::a"], "localhost": ["::1", "127.0.0.1"]}
    numeric = socket.getaddrinfo

    def look_up(host, port):
        flags = socket.AI_NUMERICHOST
        return [each for ip in known.get(host, [host]) for each in numeric(ip, port, flags=flags)]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)


# Each row is one instrument, and no two rows are the same one.
SPELLINGS = [
    [
        "TCPIP::192.0.2.10::INSTR",
        "tcpip0::192.0.2.10::inst0::instr",
        "TCPIP1::AWG::5025::SOCKET",
        "TCPIP::awg::hislip0::INSTR",
        "TCPIP::192.0.2.10",
    ],
    ["TCPIP::[2001:db8::b]::INSTR", "TCPIP::[2001:DB8:0::B]::5025::SOCKET"],
    ["TCPIP::unknown::INSTR", "TCPIP0::Unknown::5025::SOCKET"],
    ["TCPIP::192.0.2.11::gpib0,5::INSTR", "TCPIP0::192.0.2.11::GPIB0,5"],
    ["TCPIP::192.0.2.11::gpib0,6::INSTR"],
    ["TCPIP::127.0.0.1::5025::SOCKET", "TCPIP0::localhost::05025::SOCKET"],
    ["TCPIP::127.0.0.1::5026::SOCKET"],
    ["TCPIP::127.0.0.1,5027::INSTR", "TCPIP::LOCALHOST,5027::inst0::INSTR"],
    ["USB0::0x0957::0x2C07::MY1::INSTR", "usb::2391::11271::my1::0::INSTR"],
    ["USB0::0x0957::0x2C07::MY2::INSTR"],
    ["GPIB::7::INSTR", "gpib0::07"],
    ["GPIB1::7::INSTR"],
    ["COM3", "com3", r"\\.\COM3", "ASRLCOM3::INSTR"],
    ["COM4"],
]


def test_an_instrument_is_one_however_it_is_spelt(names):
    listed = [(row, address) for row, each in enumerate(SPELLINGS) for address in each]
    for (row, address), (other_row, other) in product(listed, repeat=2):
        is_shared = bool(address_keys(address) & address_keys(other))
        assert is_shared == (row == other_row), (address, other)


@posix
def test_a_serial_port_is_one_by_any_link_or_number(tmp_path, monkeypatch):
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyACM0")
    assert address_keys(f"ASRL{tmp_path}/by-id::INSTR") == address_keys(f"{tmp_path}/ttyACM0")
    monkeypatch.setattr(sys, "platform", "win32")
    assert address_keys("ASRL3::INSTR") == address_keys("COM3")


def test_a_unit_is_known_by_its_serial_number_unless_it_has_none(names):
    unit = "Agilent Technologies,33522B,MY5200,5.00"
    assert identity_keys("MyAlias", unit) == identity_keys("TCPIP::awg::INSTR", unit) != set()
    assert not identity_keys("MyAlias", unit.replace("MY5200", "0"))
    assert not identity_keys("COM3", "KORAD KA3005P V5.8 SN:0331")
    assert not identity_keys("TCPIP::localhost::5025::SOCKET", unit)


def test_a_sound_card_is_one_through_every_host_api():
    name = "Speakers (Realtek High Definition Audio)"
    assert sound_key(name, "Windows WASAPI") == sound_key(name[:31], "MME")


COMMANDS = [
    ["run"],
    ["run", "--dry-run"],
    ["calibrate", "--out", "desk.json"],
    ["doctor"],
    ["tune", "--out", "tuned.toml"],
    ["monitor", "--count", "1"],
    ["sweep", "--vary", "drive.swing_a=5mA,10mA", "--out", "swept"],
    ["verify", "--yes"],
    ["loading", "--set", "frame.scheme=ofdm", "--out", "loaded.toml"],
]


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_the_second_command_is_told_who_holds_the_bench_and_sends_nothing(words, cli):
    with served("tee, cc") as (backend, bench), choose_backend(bench):
        address = bench.lab.generator.address.lower().replace("127.0.0.1", "localhost")
        done = cli(words[0], "bench.toml", *words[1:], f"--set=lab.generator.address={address}")
        assert backend.instruments.log == []
    assert done.exit_code == 1
    assert f"(pid {os.getpid()}, user {psutil.Process().username()}, since 20" in done.stderr
    assert "outputs are off" not in done.stderr
    assert not Path("swept").exists()


def test_an_alias_is_refused_after_one_question(monkeypatch):
    monkeypatch.setattr("drivers.lab.backend.address_keys", lambda _: set())
    monkeypatch.setattr("drivers.lab.backend.identity_keys", lambda _, identity: {identity})
    with served() as (backend, bench), choose_backend(bench) as first:
        first.plan(request_for(bench))
        del backend.instruments.log[:]
        with pytest.raises(DeviceHeldError, match="generator at TCPIP"):
            testbed.run(bench)
        assert backend.instruments.log == [("generator", "*IDN?")]


@pytest.mark.parametrize("channel", [1, 2])
def test_two_leds_on_one_supply_under_two_addresses_need_a_channel_each(channel):
    with taken_for_real(several_leds([1, 1])) as (_, bench):
        alias = bench.lab.led["1"].supply.address.replace("TCPIP", "TCPIP0")
        keys = {"lab.led.2.supply.address": alias, "lab.led.2.supply_channel": channel}
        refusal = pytest.raises(testbed.InputError, match="share one supply_channel")
        with refusal if channel == 1 else nullcontext():
            dry_run(testbed.load_bench(bench, keys))


@pytest.mark.parametrize(
    ("first", "second", "serial", "is_one"),
    [
        ("GPIB0::5::INSTR", "USB0::1::2::A7::INSTR", "A7", True),
        ("GPIB0::5::INSTR", "GPIB::05", "0", True),
        ("GPIB0::5::INSTR", "GPIB0::6::INSTR", "0", False),
        ("TCPIP::192.0.2.10::4001::SOCKET", "tcpip0::192.0.2.10::4001::socket", "0", True),
        ("TCPIP::192.0.2.10::4001::SOCKET", "TCPIP::192.0.2.10::4002::SOCKET", "0", False),
    ],
)
def test_units_are_told_apart_by_serial_number_or_else_by_address(first, second, serial, is_one):
    identity = f"Maker,Model,{serial},1.0"
    assert bool(unit_keys(first, identity) & unit_keys(second, identity)) is is_one


def test_separate_virtual_benches_never_collide():
    with served() as (_, first), served() as (_, second), choose_backend(first) as backend:
        backend.plan(request_for(first))
        assert testbed.run(second).ber == testbed.run(one_led("resistor")).ber == 0


def test_a_sound_cards_output_is_held_and_off_finds_the_right_one(card, cli):  # noqa: F811
    card([device("Left"), device("Right")])
    with Hold() as held:
        held.take({sound_key("Right", "ALSA"): "device"})
        refused = cli("run", "audio", "--set", "audio.output_device=right")
    assert "The sound output Right (ALSA) is in use by" in refused.stderr
    with deaf_holder(sound_key("Right", "ALSA")) as child:
        assert (cli("off", "audio").exit_code, child.poll()) == (0, None)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(hold, "GRACE_S", 0.1)
            done = cli("off", "audio", "--set", "audio.output_device=1")
        assert (done.exit_code, "was killed" in done.stderr) == (0, True)


def test_a_sweep_keeps_the_bench_while_it_asks():
    with served() as (_, bench):
        refusals = []

        def rival():
            with pytest.raises(DeviceHeldError) as refusal:
                testbed.run(bench)
            refusals.append(refusal)

        def ask(_):
            thread = threading.Thread(target=rival)
            thread.start()
            thread.join()
            assert testbed.off(bench)  # A program's own call does not end the program.

        run = testbed.sweep(bench, "swept", manual={"labels.filter": ["a", "b"]}, ask=ask)
    assert (len(refusals), [point.error for point in run.points]) == (2, [None, None])


@posix
def test_every_user_may_use_the_files():
    earlier = os.umask(0o077)
    try:
        with Hold() as held:
            held.take({"key": "device"})
            modes = [path.stat().st_mode & 0o7777 for path in Path("locks").iterdir()]
    finally:
        os.umask(earlier)
    assert (Path("locks").stat().st_mode & 0o7777, modes) == (0o777, [0o666] * 2)


def test_without_a_usable_folder_nothing_plays_and_off_still_switches():
    Path("locks").touch()
    with served() as (backend, bench):
        with pytest.raises(testbed.BackendError, match=hold.FOLDER_VARIABLE):
            testbed.run(bench)
        assert backend.instruments.log == []
        with pytest.raises(testbed.BackendError, match=r"^The LED may still be on, or come on"):
            testbed.off(bench)
        assert ("generator", "OUTP1 OFF") in backend.instruments.log


@pytest.mark.parametrize(
    ("wiring", "change", "is_frozen"),
    [
        ("resistor", {}, False),
        pytest.param("tee, cc", KORAD, False, marks=posix),
        pytest.param("tee, cc", KORAD, True, marks=posix),
        pytest.param("tee, cv", {"virtual.transport": "vxi11"}, True, marks=posix),
    ],
)
@LONG_COMMANDS
def test_off_stops_a_sweep_which_then_resumes(wiring, change, is_frozen, cli):
    words = ["sweep", "bench.toml", "--vary", "drive.swing_a=5mA,10mA", "--out", "swept"]
    with served(wiring, **change) as (backend, _):
        led = backend.instruments.leds[0]

        def is_at_second_point():
            return led.history[-1][1] > 0.006

        def stall_until_off(*_):
            if is_at_second_point():
                wait_until(lambda: any(Path("locks").glob("*.stop")), child)
                backend.instruments.on_command = None

        backend.instruments.on_command = stall_until_off
        with started(*PROGRAM, *words) as child:
            wait_until(is_at_second_point, child)
            if is_frozen:
                child.send_signal(signal.SIGSTOP)
            done = cli("off", "bench.toml", "--json")
            assert (done.json, led.is_dark) == ({"off": True}, True)
            n_changes = len(led.history)
            assert f"pid {child.pid}" in done.stderr
            assert f"(pid {os.getpid()}," in child.stderr.read().partition("Stopped by `")[2]
            assert (child.wait(), len(led.history)) == (143, n_changes)
        # The first point is there unless a worker still had it: a stop waits for no decoding.
        assert [p.settings["drive.swing_a"] for p in testbed.open_run("swept").points] in (
            [],
            [0.005],
        )
        assert cli(*words).exit_code == 0
        resumed = testbed.open_run("swept").points
        assert [(p.settings["drive.swing_a"], p.error) for p in resumed] == [
            (0.005, None),
            (0.01, None),
        ]
        assert_safe_and_dark(backend)


@posix
@pytest.mark.parametrize(
    "words",
    [
        ["sweep", "--manual", "labels.filter=a,b", "--out", "swept"],
        ["verify"],
        ["doctor", "--block-beam"],
    ],
)
@LONG_COMMANDS
def test_off_stops_a_command_that_waits_for_enter(words):
    with served() as (_, bench), started(*PROGRAM, words[0], "bench.toml", *words[1:]) as child:
        assert any("Enter" in line for line in child.stderr)
        assert testbed.off(bench)
        assert ("Stopped by" in child.stderr.read(), child.wait()) == (True, 143)


DEAF = """
import signal, sys, time
from drivers.safety.hold import Hold
signal.signal(signal.SIGTERM, signal.SIG_IGN)
with Hold() as held:
    held.take(dict.fromkeys(sys.argv[1:], "device"))
    print(flush=True)
    time.sleep(100)
"""


@contextmanager
def deaf_holder(*keys):
    with started(sys.executable, "-c", DEAF, *keys) as child:
        assert child.stdout.readline()
        yield child


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(hold, "GRACE_S", 0.1)


def test_a_holder_that_does_not_end_is_killed_and_leaves_no_lock(impatient, caplog):
    with deaf_holder("a", "b") as child:
        with Takeover() as takeover:
            takeover.take({"a": "device"})
        assert takeover.doubts == []
        child.wait(10)  # It has ended, or this raises.
    assert caplog.text.count("was killed") == 1
    with Hold() as held:  # The note of "b" is still there.
        held.take({"a": "device", "b": "device"})
        held.check()


def test_only_the_real_holder_is_stopped_and_off_says_when_it_could_not(impatient, monkeypatch):
    monkeypatch.setattr(hold, "_DYING_S", 0)
    with served() as (backend, bench), started(sys.executable, "-c", "input()") as bystander:
        with deaf_holder(*address_keys(bench.lab.generator.address)):
            (note,) = Path("locks").glob("*.note")
            note.write_text(json.dumps(json.loads(note.read_text()) | {"pid": bystander.pid}))
            with pytest.raises(testbed.BackendError, match=r"come on again.\n.* not be stopped"):
                testbed.off(bench)
            assert ("generator", "OUTP1 OFF") in backend.instruments.log
        assert testbed.off(bench)  # Now the note is a killed holder's.
        assert bystander.poll() is None


def test_a_run_in_another_thread_stops_before_its_next_exchange():
    with served(frames=10**4, **{"lab.max_points": 9001}) as (backend, bench):
        endings = []

        def run():
            with pytest.raises(Terminated, match="Stopped by") as ending:
                testbed.run(bench)
            endings.append(ending)

        thread = threading.Thread(target=run)
        thread.start()
        while thread.is_alive() and not backend.instruments.leds[0].peak_a:
            time.sleep(0.01)
        assert testbed.off(bench)
        thread.join()
        assert endings
        assert_safe_and_dark(backend)


RIVALS = [
    ["run", "--frames", "2"],
    ["run", "--frames", "2", "--set", "drive.bias_a=9mA", "--set", "drive.swing_a=8mA"],
    ["monitor", "--count", "1"],
    ["sweep", "--vary", "drive.swing_a=5mA,10mA", "--out", "swept"],
    ["doctor"],
]


@pytest.mark.sampled(every=40)
@pytest.mark.parametrize(
    ("wiring", "second", "first"), list(product(["resistor", "tee, cc"], RIVALS, RIVALS[:2]))
)
def test_of_two_commands_started_together_one_is_refused_and_one_runs_as_alone(
    wiring, first, second, cli
):
    """The instruments wait until one has ended, so that the two overlap on any computer."""
    pair = [[words[0], "bench.toml", *words[1:], "--json"] for words in (first, second)]
    with served(wiring) as (backend, _), ExitStack() as stack:
        children = [stack.enter_context(started(*PROGRAM, *words)) for words in pair]

        def wait_for_one_to_end(*_):
            end_s = time.monotonic() + 25
            while all(child.poll() is None for child in children) and time.monotonic() < end_s:
                time.sleep(0.01)
            backend.instruments.on_command = None

        backend.instruments.on_command = wait_for_one_to_end
        results = [json.loads(child.communicate()[0]) for child in children]
        (winner,) = [n for n in (0, 1) if "error" not in results[n]]
        assert f"pid {children[winner].pid}," in results[1 - winner]["error"]
        assert_safe_and_dark(backend)
        traffic = backend.instruments.log
    if Path("swept").exists():
        Path("swept").rename("swept together")
    with served(wiring) as (backend, _):
        alone = cli(*pair[winner]).json
    assert backend.instruments.log == traffic
    assert without_times(alone) == without_times(results[winner])


def without_times(value):
    if isinstance(value, dict):
        return {k: without_times(v) for k, v in value.items() if k not in TIMES}
    return [without_times(each) for each in value] if isinstance(value, list) else value


TIMES = {"time_s", "elapsed_s", "duration_s"}
