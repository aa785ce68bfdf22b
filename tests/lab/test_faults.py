"""One fault at each step of an exchange in turn.

A step is the first use of a command between two switchings of an output. All pairs of step and
fault, on every VISA family, are slow: VLC_TESTBED_ALL_FAULTS=1 runs them. Otherwise each fault
meets every fourth step on one bench, staggered so that each step meets several faults.
"""

import os
import re
import signal
import threading
from contextlib import contextmanager, nullcontext
from itertools import count
from unittest.mock import patch

import numpy as np
import pytest

import testbed
from drivers.instruments.connection import Connection
from drivers.interrupts import Terminated, endings_raised, interrupts_held, wait_for_clean_up
from drivers.visa.connection import VisaConnection
from sim_backend.instruments.instrument import InjectedFault, text_of
from testbed.bench.assemble import request_for
from tests.links import assert_clean
from tests.processes import posix
from tests.virtual_benches import (
    assert_safe_and_dark,
    assert_within_limits,
    one_led,
    several_leds,
    watched,
)

EXHAUSTIVE = bool(os.environ.get("VLC_TESTBED_ALL_FAULTS"))
PATIENT_S, HASTY_S = 10, 0.1
BENCHES = [
    ("tee, cv", "33622A", "DSOX3034T"),
    ("resistor", "33522B+DG1062Z", "DSOX3034T"),
    ("tee, cc", "AWG70002A", "DSOX3034T"),
    ("driver, 50 ohms", "AWG5204", "DSOX3034T"),
    ("tee, cc", "33522B", "DSO9404A", "socket", "2400"),
    ("tee, cv", "33522B", "HDO6104", "socket", "E36312A"),
]
if EXHAUSTIVE:
    BENCHES += [
        ("resistor", "SDG2042X", "DS1054Z"),
        ("tee, cc", "DG1062Z", "MSO44"),
        ("driver, 50 ohms", "AFG3252", "SDS2104X-HD"),
        ("tee, cc", "33522B", "DSOX2024A", "vxi11"),
    ]
SIGNALS = {signal.SIGINT: KeyboardInterrupt, signal.SIGTERM: Terminated}
ANSWERED = (
    *SIGNALS,
    InjectedFault.SATURATE,
    InjectedFault.CURRENT_LIMIT,
)  # No time-out follows these.


def bench_of(wiring, generator="33622A", scope="DSOX3034T", transport="socket", supply="DP832"):
    """Two generators, as in ``A+B``, have an LED each."""
    first, _, second = generator.partition("+")
    models = {"generator": first, "scope": scope, "transport": transport, "supply": supply}
    change = {"virtual": models, "lab.timeout_s": PATIENT_S, "frames": 1}
    if first.startswith("AWG70"):
        change["drive.swing_a"] = 0.009
    if second:
        return several_leds([1, 2], wiring, **change, **{"virtual.generators.2.model": second})
    return one_led(wiring, **change)


def steps_of(bench):
    """Each step as (instrument, command without its numbers, how often that came before)."""
    backend = watched(bench)
    assert_clean(testbed.run(bench, backend=backend), 1)
    seen, steps, phase, covered = {}, [], 0, set()
    for instrument, command in backend.instruments.log:
        kind = instrument, kind_of(command)
        n_before = seen[kind] = seen.get(kind, -1) + 1
        phase += bool(re.search(r"^:?OUTP.* *(ON|OFF|1|0)(,\(@\d\))?$", command, re.I))
        is_new = (kind, instrument != "scope" and phase) not in covered
        covered.add((kind, instrument != "scope" and phase))
        if is_new:
            steps.append((*kind, n_before))
    return steps


def kind_of(command):
    return re.sub(r"(?<=[ ,])[-+.\d][-+.\deE]*", "", command)


def finder(step):
    """Is given each command in turn, and says whether it is that step."""
    counts = count()
    return lambda name, text: (name, kind_of(text)) == step[:2] and next(counts) == step[2]


@contextmanager
def hasty_after(step, backend):
    """The time-out is short only from that step until its connection is opened again.

    A busy computer can so add one time-out after the fault, which the run must bear like the fault
    itself, and none before the fault or in the recovery.
    """
    is_step, write, open_ = finder(step), Connection.write_raw, Connection.open

    def write_and_hurry(connection, data):
        write(connection, data)
        servers = backend.instruments._servers
        name = next(name for name in servers if servers[name].address == connection.address)
        if is_step(name, text_of(data)):
            connection.timeout_s = HASTY_S

    def open_patiently(connection):
        connection.timeout_s = PATIENT_S
        open_(connection)

    with patch.multiple(Connection, write_raw=write_and_hurry, open=open_patiently):
        yield


def run_with(bench, step, fault):
    """The result or the exception, and the backend."""
    is_step = finder(step)

    def on_command(instrument, command):
        if not is_step(instrument, command):
            return None
        backend.instruments.late_reply_s = 3 * HASTY_S
        if fault in SIGNALS:
            signal.pthread_kill(threading.main_thread().ident, fault)
        return None if fault in SIGNALS else fault

    backend = watched(bench, on_command)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with endings_raised(), nullcontext() if fault in ANSWERED else hasty_after(step, backend):
            return testbed.run(bench, backend=backend), backend
    except (testbed.BackendError, *SIGNALS.values()) as error:
        return error, backend
    finally:
        signal.signal(signal.SIGINT, earlier)


def suits(fault, step):
    instrument, command, _ = step
    if fault is InjectedFault.LATE_REPLY:
        return "?" in command
    if fault is InjectedFault.SHORT_BLOCK:
        return bool(re.search(r"DATA\?|CURV|PRE\?|WF\?", command))
    if fault in (InjectedFault.NO_TRIGGER, InjectedFault.STALE):
        return instrument == "scope" and "?" not in command
    if fault is InjectedFault.CURRENT_LIMIT:
        return instrument.startswith("supply")
    if fault is InjectedFault.CLAMP:  # Where a number was cut out.
        return "?" not in command and bool(re.search(r"[ ,](,|$)", command))
    if fault is InjectedFault.QUEUED_ERROR:
        return "?" not in command
    return True


@pytest.mark.parametrize("fault", [*InjectedFault, *SIGNALS], ids=lambda fault: fault.name)
@pytest.mark.parametrize("models", BENCHES, ids=lambda models: "-".join(models[1:3]))
@pytest.mark.sampled(every=37)
def test_a_fault_at_every_step(models, fault):
    if fault in SIGNALS and os.name == "nt":
        pytest.skip("sends POSIX signals")
    bench = bench_of(*models)
    n_felt = 0
    steps = [step for step in steps_of(bench) if suits(fault, step)]
    if re.search(r"\+|AWG", models[1]):  # The scope's steps are those of any other bench.
        steps = [step for step in steps if step[0] != "scope"] or steps[-8:]
    if not EXHAUSTIVE and len(steps) > 20:
        stride = 4 * bench.frame.n_leds
        steps = steps[[*InjectedFault, *SIGNALS].index(fault) % stride :: stride]
    for step in steps:
        outcome, backend = run_with(bench, step, fault)
        print(step, repr(outcome)[:200])  # Shown if the step fails.
        assert_safe_and_dark(backend)
        n_felt += bool(backend.instruments.faults_applied) or fault in SIGNALS
        if fault in SIGNALS:
            assert isinstance(outcome, SIGNALS[fault])
        elif isinstance(outcome, testbed.Result) and not outcome.frames_found:
            assert step[1].startswith("DATA:")  # A Tektronix's table is not read back.
            assert outcome.warnings[0].startswith("No frame was found")
        elif isinstance(outcome, testbed.Result) and None in outcome.generator_skew_s:
            assert "skew could not be measured" in outcome.warnings[-1]
        elif isinstance(outcome, testbed.Result):
            assert_clean(outcome, 1)
        else:
            assert re.match(
                r"The instrument at (TCPIP|VICP)|Photodiode 1|Generator 2 is", str(outcome)
            )
    assert n_felt or (fault is InjectedFault.CURRENT_LIMIT and "tee" not in models[0])


@pytest.mark.parametrize(
    "fault",
    [
        InjectedFault.NO_REPLY,
        InjectedFault.LATE_REPLY,
        InjectedFault.DROP,
        InjectedFault.SHORT_BLOCK,
    ],
)
@pytest.mark.parametrize(("scope", "transport"), [("DSOX3034T", "socket"), ("DSOX2024A", "vxi11")])
@pytest.mark.sampled(every=2)
def test_a_scope_that_stumbles_is_recovered(fault, scope, transport):
    bench = bench_of("tee, cc", scope=scope, transport=transport)
    outcome, backend = run_with(bench, ("scope", ":WAV:DATA?", 5), fault)
    assert backend.instruments.faults_applied
    assert_clean(outcome, 1)


@pytest.mark.parametrize(
    ("fault", "message"),
    [(InjectedFault.CURRENT_LIMIT, "current limit"), (InjectedFault.SATURATE, "saturates")],
)
def test_a_fault_during_the_capture_is_not_scored(fault, message):
    step = (
        ("generator", "OUTP:SYNC ON", 0)
        if fault is InjectedFault.SATURATE
        else ("supply1", ":OUTP? CH1", 2)
    )
    outcome, _ = run_with(bench_of("tee, cv"), step, fault)
    assert message in str(outcome)


@pytest.mark.parametrize(
    ("wiring", "lost"),
    [("resistor", "generator"), ("tee, cc", "supply1"), ("tee, cc", "generator")],
)
def test_a_source_that_cannot_be_reached_is_the_first_thing_said(wiring, lost):
    def on_command(instrument, command):
        if instrument == "scope" and backend.instruments.leds[0].peak_a > 0.03:
            backend.instruments.unplug(lost)

    bench = bench_of(wiring)
    backend = watched(bench, on_command)
    with pytest.raises(
        testbed.BackendError, match=r"^The LED may still be on(?s:.*)had stopped because"
    ):
        testbed.run(bench, backend=backend)
    assert_within_limits(backend)
    if (wiring, lost) == ("tee, cc", "generator"):  # The supply could be reached, and is off.
        assert backend.instruments.leds[0].history[-1][0] < 0.002


def test_a_source_that_was_reached_only_at_the_second_try_is_not_left_out_of_off():
    drops = iter([InjectedFault.DROP])
    bench = bench_of("tee, cc")
    backend = watched(bench, lambda name, _: next(drops, None) if name == "supply1" else None)
    with backend:
        with pytest.raises(testbed.InstrumentError):
            backend.plan(request_for(bench))
        plan = backend.plan(request_for(bench))
        flat = testbed.Waveform(
            samples=np.zeros((1, 840), "f4"), sample_rate_hz=plan.sample_rate_hz
        )
        backend.exchange(plan, flat, seed=0)
        backend.instruments.on_command = lambda _, text: (
            InjectedFault.DROP if "CURR" in text else None
        )
    assert_safe_and_dark(backend)  # Although its ramp down failed.


@pytest.mark.parametrize(("wiring", "mute"), [("resistor", "generator"), ("tee, cc", "supply1")])
def test_a_source_that_obeys_but_no_longer_answers_is_still_told_off(wiring, mute, monkeypatch):
    def lose_the_reply(connection):
        line, instruments = receive(connection), backend.instruments
        is_lit = instruments.leds[0].peak_a > 0.03
        if is_lit and connection.address == instruments._servers[mute].address:
            raise TimeoutError
        return line

    receive = VisaConnection._receive_line
    monkeypatch.setattr(VisaConnection, "_receive_line", lose_the_reply)
    bench = bench_of(wiring)
    backend = watched(bench)
    with pytest.raises(testbed.BackendError, match=r"^The LED may still be on"):
        testbed.run(bench, backend=backend)
    assert_safe_and_dark(backend)


def test_a_bias_set_by_hand_is_the_first_thing_said(caplog):
    bench = bench_of("tee, by hand")
    assert_clean(testbed.run(bench), 1)
    assert "may still be on" in caplog.text
    outcome, _ = run_with(bench, ("scope", "*IDN?", 0), InjectedFault.SATURATE)
    assert str(outcome).startswith("The LED may still be on: the bias of LED 1 is set by hand.")


@posix
def test_ctrl_c_during_the_shutdown_does_not_swallow_that_warning(caplog):
    outcome, _ = run_with(bench_of("tee, by hand"), ("generator", "OUTP1 OFF", 2), signal.SIGINT)
    assert isinstance(outcome, KeyboardInterrupt)
    assert "may still be on" in caplog.text


def test_a_trigger_cable_that_fell_out_is_done_without(caplog):
    bench = testbed.load_bench(bench_of("tee, cc"), {"lab.trigger": "external"})
    backend = watched(bench)
    backend._declared = bench.lab.model_copy(update={"trigger": "none"})
    start = backend.open
    backend.open = lambda: (
        start(),
        setattr(backend, "settings", backend.settings.model_copy(update={"trigger": "external"})),
    )
    with hasty_after(("scope", ":TRIG:SOUR EXT", 0), backend):
        assert_clean(testbed.run(bench, backend=backend), 1)
    assert "No trigger came" in caplog.text


def test_a_closing_console_interrupts_and_then_waits():
    finished, order = threading.Event(), []
    assert not wait_for_clean_up(0, finished)
    handler = threading.Thread(target=lambda: order.append(wait_for_clean_up(2, finished)))
    with pytest.raises(Terminated), endings_raised(), interrupts_held():  # noqa: PT012
        handler.start()
        handler.join(0.3)
        order.append("cleaned up")
    finished.set()
    handler.join()
    assert order == ["cleaned up", True]
