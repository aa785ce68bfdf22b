"""``verify`` on virtual instruments: sound ones, faulty ones, and with the LED left in place.

The instruments are served as ``virtual-bench`` serves them, and are reached as real ones would be.
Every fault is planted in them, behind their read-backs.
"""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import testbed
from sim_backend.instruments.circuit import Table
from sim_backend.instruments.instrument import InjectedFault
from sim_backend.instruments.scopes.record import Record
from tests.lab.benches import taken_for_real
from tests.links import set_options
from tests.virtual_benches import GENERATORS, LIMITS, SCOPES, WIRINGS, assert_safe_and_dark, one_led

NAMES = [
    "cable",
    "amplitude",
    "offset",
    "polarity",
    "rate",
    "length",
    "byte-order",
    "scope-scaling",
]
SHORT = {"lab.max_points": 9001}
TWO_LEDS = {"frame.n_leds": 2, "lab.led.2": LIMITS | WIRINGS["resistor"]}

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def served(wiring="resistor", *, cable=True, **change):
    return taken_for_real(one_led(wiring, **SHORT | {"virtual.cable": cable} | change))


def verified(bench):
    return {check.name: check for check in testbed.verify(bench, ask=lambda _: None).checks}


def having(checks, holds):
    return {name for name, check in checks.items() if check.holds is holds}


def generator_fault(change):
    """``change`` gives the fields in which each signal differs from what the generator shows."""

    def plant(instruments, _):
        generator = instruments.instruments["generator"]
        sound, made = generator.output, {}

        def faulty(n):
            if (signal := sound(n)) and signal not in made:
                made[signal] = replace(signal, **change(signal))
            return made.get(signal)

        generator.output = faulty

    return plant


def table_fault(change):
    return generator_fault(lambda signal: {"table": Table(change(signal.table.samples))})


def scope_fault(change):
    """``change`` gets a record's codes, and their width in bits."""

    def plant(_, monkeypatch):
        sound = Record.codes
        monkeypatch.setattr(Record, "codes", lambda *args: change(sound(*args), args[-1]))

    return plant


def view_fault(change):
    def plant(instruments, _):
        scope = instruments.instruments["scope"]
        sound = scope._view
        scope._view = lambda n: replace(sound(n), **change(sound(n)))

    return plant


def gain_before_the_scope(gain_of_scale):
    def plant(instruments, monkeypatch):
        scene = type(instruments._look())
        sound, scope = scene.volts, instruments.instruments["scope"]
        monkeypatch.setattr(
            scene,
            "volts",
            lambda self, n, *more: gain_of_scale(scope.scale_v[n]) * sound(self, n, *more),
        )

    return plant


def shifted(codes, n_bits):
    top = 1 << (n_bits - 1)
    return np.clip(codes.astype(int) - top // 6, -top, top - 1).astype(np.int16)


def about_the_wrong_centre(record, n, digitise=Record._digitise):
    view = replace(record.views[n], centre_v=-record.views[n].centre_v)
    return digitise(replace(record, views={n: view}), n)


def swapped_codes(samples):
    return np.rint(samples * 32767).astype(np.int16).byteswap() / 32768


def scaled(amplitude=1.0, offset=1.0, rate=1.0, plus_v=0.0):
    return generator_fault(
        lambda signal: {
            "peak_v": amplitude * signal.peak_v,
            "offset_v": offset * signal.offset_v + plus_v,
            "rate_hz": rate * signal.rate_hz,
        }
    )


LEVELS = {"amplitude", "offset", "polarity"}
# Each fault: how it is planted, the checks that fail, those that it hides, and words of the advice.
GENERATOR_FAULTS = {
    "amplitude a third high": (scaled(amplitude=4 / 3), {"amplitude"}, set(), "1.33 times"),
    "amplitude a quarter low": (scaled(amplitude=3 / 4), {"amplitude"}, set(), "the generator's"),
    "amplitude 10 % high": (scaled(amplitude=1.1), {"amplitude"}, set(), "the generator's"),
    "amplitude doubled": (scaled(amplitude=2), {"amplitude"}, set(), "2.00 times"),
    "load of 50 ohms": (scaled(2, 2), {"amplitude", "offset"}, set(), "cannot tell"),
    "offset doubled": (scaled(offset=2), {"offset"}, set(), "generator's offset"),
    "offset ignored": (scaled(offset=0), {"offset"}, set(), "generator's offset"),
    "offset inverted": (scaled(offset=-1), {"offset"}, set(), "generator's offset"),
    "offset a third high": (scaled(offset=4 / 3), {"offset"}, set(), "generator's offset"),
    "inverted": (scaled(amplitude=-1), {"polarity"}, set(), "it is the generator"),
    "inverted with its offset": (scaled(-1, -1), {"polarity"}, set(), "cannot tell"),
    "rate 0.05 % low": (scaled(rate=0.9995), {"rate"}, set(), "clock"),
    "rate halved": (scaled(rate=0.5), {"rate"}, set(), "clock"),
    "rate doubled": (scaled(rate=2), {"rate"}, set(), "clock"),
    "last sample lost": (table_fault(lambda s: s[:-1]), {"length"}, set(), "max_points"),
    "padded": (table_fault(lambda s: np.pad(s, (0, -len(s) % 128))), {"length"}, set(), "loop"),
    "cut short": (table_fault(lambda s: s[:4096]), {"length"}, set(), "max_points=4096"),
    "cut short, in the same time": (
        generator_fault(
            lambda s: {
                "table": Table(s.table.samples[:8192]),
                "rate_hz": s.rate_hz * min(8192 / len(s.table.samples), 1),
            }
        ),
        {"length"},
        set(),
        "loop",
    ),
    "unsigned codes": (table_fault(lambda s: s % 2 - 1), {"byte-order"}, LEVELS, "kind of integer"),
    "generator's bytes": (table_fault(swapped_codes), {"byte-order"}, LEVELS, "The generator"),
}
SCOPE_FAULTS = {
    "25 codes a division for 30": (
        scope_fault(lambda codes, _: (codes / 1.2).astype(np.int16)),
        {"scope-scaling"},
        set(),
        "plays no part",
    ),
    "zero a division off": (
        scope_fault(shifted),
        {"scope-scaling"},
        set(),
        "plays no part",
    ),
    "one range a fifth off": (
        gain_before_the_scope(lambda scale_v: 0.8 if scale_v < 0.3 else 1),
        {"scope-scaling"},
        set(),
        "plays no part",
    ),
    "scope inverts": (view_fault(lambda _: {"inverts": True}), {"polarity"}, set(), "invert"),
    "offset's sign": (
        lambda _, monkeypatch: monkeypatch.setattr(Record, "_digitise", about_the_wrong_centre),
        {"scope-scaling"},
        set(),
        "plays no part",
    ),
    "scope's sign bit": (
        scope_fault(lambda codes, n_bits: codes ^ np.int16(-(1 << (n_bits - 1)))),
        {"scope-scaling"},
        LEVELS | {"byte-order"},
        "plays no part",
    ),
    "a terminator": (
        gain_before_the_scope(lambda _: 0.5),
        {"amplitude", "offset"},
        set(),
        "terminator",
    ),
    "a probe factor": (
        gain_before_the_scope(lambda _: 10),
        {"amplitude", "offset"},
        set(),
        "probe factor",
    ),
}
FAULTS = GENERATOR_FAULTS | SCOPE_FAULTS


def assert_named(fault, monkeypatch, **change):
    plant, failing, hidden, words = FAULTS[fault]
    with served(**change) as (backend, bench):
        plant(backend.instruments, monkeypatch)
        checks = verified(bench)
    assert list(checks) == NAMES
    assert (having(checks, False), having(checks, None)) == (failing, hidden), checks
    first = checks[min(failing)]
    assert words in first.advice
    assert first.found != first.expected != ""


@pytest.mark.sampled(every=59)
@pytest.mark.parametrize(("generator", "scope"), list(product(GENERATORS, SCOPES)))
def test_it_passes_on_sound_instruments(generator, scope):
    models = {"virtual.generator": generator, "virtual.scope": scope}
    found = testbed.verify(testbed.load_bench("virtual", models))
    assert [(check.name, check.holds) for check in found.checks] == [(n, True) for n in NAMES]


@pytest.mark.sampled(every=7)
@pytest.mark.parametrize("generator", GENERATORS)
def test_it_passes_under_the_other_amplitude_convention(generator):
    with served(**{"virtual.generator": generator, "drive.swing_a": 0.01}) as (backend, bench):
        backend.instruments.instruments["generator"].amplitude_spans_data ^= True
        assert having(verified(bench), True) == set(NAMES)


@pytest.mark.parametrize("sign", [-1, 1])
def test_it_passes_at_the_edge_of_the_data_sheets(sign, monkeypatch):
    with served(**{"sim.clock_ppm": sign * 125}) as (backend, bench):
        gain = 1 + sign * 0.01
        scaled(gain, gain, 1 - sign * 50e-6, plus_v=sign * 0.018)(backend.instruments, monkeypatch)
        gain_before_the_scope(lambda scale_v: 1 + sign * (0.04 if scale_v < 0.3 else -0.04))(
            backend.instruments, monkeypatch
        )
        assert having(verified(bench), True) == set(NAMES)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.sampled(every=2)
def test_a_planted_fault_is_named_and_no_other(fault, monkeypatch):
    assert_named(fault, monkeypatch)


@pytest.mark.sampled(every=251)
@pytest.mark.parametrize(
    ("generator", "scope"),
    [(GENERATORS[n % len(GENERATORS)], scope) for n, scope in enumerate(SCOPES)],
)
@pytest.mark.parametrize("fault", FAULTS)
def test_so_it_is_on_every_model(fault, generator, scope, monkeypatch):
    models = {"virtual.generator": generator, "virtual.scope": scope}
    assert_named(fault, monkeypatch, **models, **{"drive.swing_a": 0.01})  # An AFG gives no more.


def test_a_keysight_that_ignores_the_byte_order_command():
    with served() as (backend, bench):
        backend.instruments.on_command = lambda _, text: (
            InjectedFault.NO_REPLY if "BORD" in text else None
        )
        assert having(verified(bench), False) == {"byte-order"}


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize(
    "scope", ["DSOX3034T", "DHO814", "SDS2104X-HD", "MSO44", "DSOX2024A", "DSO9404A", "HDO6104"]
)
def test_a_scope_that_sends_the_other_byte_first(scope):
    with served(**{"virtual.scope": scope}) as (backend, bench):
        instrument = backend.instruments.instruments["scope"]
        sound = instrument.carry_out

        def swapping(command):
            reply = sound(command)
            if not command.upper().endswith((b"DATA?", b"CURV?", b"DAT1")):
                return reply
            digits = reply.index(b"#") + 2
            start = digits + int(reply[digits - 1 : digits])
            stop = start + int(reply[digits:start]) if start > digits else -1  # Or it streams.
            words = np.frombuffer(reply[start:stop], np.uint16)
            return reply[:start] + words.byteswap().tobytes() + reply[stop:]

        instrument.carry_out = swapping
        checks = verified(bench)
    assert having(checks, True) == set(NAMES) - {"byte-order"}
    assert "scope's words" in checks["byte-order"].found


def test_a_scope_with_only_50_ohms(monkeypatch):
    driver = "drivers.visa.scopes.keysight_infiniium.KeysightInfiniium"
    monkeypatch.setattr(f"{driver}.has_1_megohm_inputs", False)
    with served(**{"virtual.scope": "DSO9404A"}) as (backend, bench):
        with pytest.raises(testbed.InputError, match="termination_ohm = 50"):
            verified(bench)
        bench = testbed.load_bench(bench, {"lab.photodiode.1.termination_ohm": 50})
        assert having(verified(bench), True) == set(NAMES)
        assert backend.instruments.instruments["scope"].load_ohm[1] == 50


def test_a_scope_with_a_wrong_time_step():
    with served(**{"sim.clock_ppm": 20_000}) as (_, bench):
        assert having(verified(bench), True) == set(NAMES) - {"rate"}


def test_two_faults_are_both_named(monkeypatch):
    with served() as (backend, bench):
        scaled(amplitude=-1, rate=0.9)(backend.instruments, monkeypatch)
        assert having(verified(bench), False) == {"polarity", "rate"}


def test_a_second_led_gets_a_spare_channel_and_its_own_verdict():
    with served(**TWO_LEDS | {"lab.trigger": 2}) as (backend, bench):
        generator = backend.instruments.instruments["generator"]
        sound, questions = generator.output, []
        generator.output = lambda n: sound(n) and replace(sound(n), offset_v=sound(n).offset_v / n)
        found = testbed.verify(bench, ask=questions.append)
    assert "generator channel 2 to scope channel 3" in questions[0]
    (failed,) = [check for check in found.checks if not check.holds]
    assert (failed.name, failed.found[:6]) == ("offset", "LED 2:")


@pytest.mark.parametrize(
    ("cables", "words"),
    [({(1, 1): 1}, "LED 2: nothing"), ({(1, 1): 2, (1, 2): 1}, "generator channel 2")],
)
def test_a_missing_or_crossed_cable_is_the_only_finding(cables, words):
    with served(**TWO_LEDS) as (backend, bench):
        backend.instruments.cables = cables
        (check,) = verified(bench).values()
    assert (check.name, check.holds) == ("cable", False)
    assert words in check.found


@pytest.mark.parametrize("wiring", WIRINGS)
def test_an_led_left_in_place_is_named_and_stays_within_its_limits(wiring):
    with served(wiring, cable=False) as (backend, bench):
        (check,) = verified(bench).values()
    assert (check.name, check.holds) == ("cable", False)
    assert "still in place" in check.advice
    if "by hand" not in wiring:
        assert_safe_and_dark(backend)
    assert backend.instruments.leds[0].peak_a <= 0.035  # The bench's own bias and swing.
    assert not [
        text for name, text in backend.instruments.log if "supply" in name and ",ON" in text
    ]


WORST = {
    "large": scaled(2 * 4 / 3, 2),
    "large and inverted": scaled(-2 * 4 / 3, 2),
    "all inverted": scaled(-2 * 4 / 3, -2),
    "large and scrambled": generator_fault(
        lambda s: {
            "peak_v": 2 * 4 / 3 * s.peak_v,
            "offset_v": 2 * s.offset_v,
            "table": Table(np.where(s.table.samples > -0.9, 1.0, -1.0)),
        }
    ),
}


@pytest.mark.sampled(every=9)
@pytest.mark.parametrize("fault", WORST)
@pytest.mark.parametrize("wiring", WIRINGS)
def test_it_stays_within_them_on_a_faulty_generator_too(wiring, fault, monkeypatch):
    tight = {"lab.led.1.peak_current_a": 0.042, "lab.led.1.reverse_voltage_v": 2}
    with served(wiring, cable=False, **tight) as (backend, bench):
        WORST[fault](backend.instruments, monkeypatch)
        assert not testbed.verify(bench, ask=lambda _: None).holds
    led = backend.instruments.leds[0]
    assert (led.peak_a <= 0.042, led.max_mean_a <= 0.03, led.reverse_v <= 2) == (True,) * 3


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("wiring", WIRINGS)
def test_every_wiring_leaves_enough_signal_to_pass_and_to_fail(wiring, monkeypatch):
    with served(wiring) as (backend, bench):
        assert having(verified(bench), True) == set(NAMES)
        scaled(amplitude=4 / 3)(backend.instruments, monkeypatch)
        assert having(verified(bench), False) == {"amplitude"}


def test_an_led_that_allows_no_reverse_voltage(caplog):
    none = {"lab.led.1.reverse_voltage_v": 0}
    with served(**none) as (_, bench):
        assert having(verified(bench), True) == set(NAMES)
    assert "inverts its offset" in caplog.text
    with (
        served("tee, cc", cable=False, **none, **{"drive.swing_a": 0.005}) as (backend, bench),
        pytest.raises(testbed.InputError, match=r"lab\.led\.1\.reverse_voltage_v"),
    ):
        verified(bench)
    assert backend.instruments.leds[0].reverse_v == 0


def test_all_is_off_and_the_input_is_high_while_the_user_is_asked():
    with served("tee, cc", cable=False, **{"lab.photodiode.1.termination_ohm": 50}) as both:
        instruments, states = both[0].instruments, []
        generator, scope, supply = instruments.instruments.values()
        generator.execute(b"VOLT 0.1;:VOLT:OFFS 0;:OUTP1 ON")
        scope.execute(b"CHAN1:IMP FIFT")
        supply.execute(b":SOUR1:CURR 0.01;:SOUR1:VOLT 4;:OUTP CH1,ON")
        assert not instruments.leds[0].is_dark

        def plug_in(_):
            states.append((instruments.leds[0].is_dark, generator.output(1), scope.load_ohm[1]))
            instruments.cables = {(1, 1): 1}

        assert testbed.verify(both[1], ask=plug_in).holds
    assert states == [(True, None, 1e6)]
    assert generator.output(1) is None


def test_a_failure_midway_leaves_the_traffic_and_the_outputs_off():
    with served() as (backend, bench):
        instruments = backend.instruments
        instruments.on_command = lambda _, text: InjectedFault.DROP if "WAV:DATA" in text else None
        with pytest.raises(testbed.InstrumentError, match=r"put the LED .* saved\.json") as raised:
            testbed.verify(bench, out="saved.json", ask=lambda _: None)
    assert "The outputs are off" in str(raised.value)
    assert instruments.instruments["generator"].output(1) is None
    saved = json.loads(Path("saved.json").read_text(encoding="utf-8"))
    assert "WAV:DATA" in saved["error"]
    assert "OUTP1 OFF" in " ".join(saved["traffic"][-4:])


def arguments(bench):
    """For the command line: the built-in bench `lab`, with the served instruments' addresses."""
    keys = {f"lab.led.1.{key}": value for key, value in LIMITS.items()} | SHORT
    keys |= {f"lab.{n}.address": getattr(bench.lab, n).address for n in ("generator", "scope")}
    keys["lab.ramp_s"] = 0
    return ["lab", *set_options(keys)]


def test_the_command_asks_saves_and_never_overwrites(cli, monkeypatch):
    with served() as (backend, bench):
        refused = cli("verify", *arguments(bench))
        assert (refused.exit_code, "--yes" in refused.stderr) == (2, True)
        assert not list(Path().iterdir())

        passed = cli("verify", *arguments(bench), "--yes", "--json", "--trace", "trace.txt")
        assert (passed.exit_code, passed.json["holds"]) == (0, True)
        assert "put the LED and the photodiode back" in passed.stderr
        kept = Path(passed.json["file"]).read_text(encoding="utf-8")
        saved = json.loads(kept)
        assert (saved["format"], saved["checks"]) == (1, passed.json["checks"])
        assert len(saved["traffic"]) == len(Path("trace.txt").read_text("utf-8").splitlines())

        again = cli("verify", *arguments(bench), "--yes", "--out", passed.json["file"])
        assert (again.exit_code, "exists already" in again.stderr) == (2, True)

        scaled(amplitude=-1)(backend.instruments, monkeypatch)
        failed = cli("verify", *arguments(bench), "--yes")
    assert failed.exit_code == 1
    assert "Found: a higher sample gives a lower voltage" in failed.stdout
    assert Path(passed.json["file"]).read_text(encoding="utf-8") == kept
    assert len(list(Path().glob("verify-*.json"))) == 2


@pytest.mark.parametrize(
    ("words", "answer"),
    [
        (["sim"], "drives neither"),
        (["audio"], "drives neither"),
        (["virtual", "--via", "play {tx} {rx}"], "uses none"),
        (["lab"], "needs these keys"),
        (["virtual", "--out", "nowhere/saved.json"], "does not exist"),
    ],
)
def test_what_cannot_be_verified_is_refused(words, answer, cli):
    done = cli("verify", *words, "--json")
    assert (done.exit_code, answer in done.json["error"]) == (2, True)
    assert not list(Path().iterdir())
