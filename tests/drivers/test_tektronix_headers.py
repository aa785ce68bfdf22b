"""What we send to a Tektronix, against the maker's own lists in the ``tm_devices`` wheel."""

import re
import sys
import zipfile
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

import testbed
from drivers.base.errors import InstrumentError
from drivers.visa.scopes.tektronix import TektronixScope
from tests.drivers.scope_steps import Direct
from tests.sim_backend.sockets import build
from tests.virtual_benches import SMALL, several_leds, watched

WHEEL = max(Path(sys.prefix, "references").glob("tm_devices-*.whl"), default=None)
pytestmark = pytest.mark.skipif(WHEEL is None, reason="`python start.py test` fetches tm_devices")

# A model of each family that has a list, by the virtual scope that speaks its dialect.
FAMILIES = {
    "MSO44": {
        "mso2": "MSO24",
        "mso4": "MSO44",
        "mso4b": "MSO44B",
        "mso5": "MSO54",
        "mso5b": "MSO54B",
        "mso5lp": "MSO58LP",
        "mso6": "MSO64",
        "mso6b": "MSO64B",
    },
    "MDO3014": {
        "mdo3": "MDO32",
        "mdo3k": "MDO3012",
        "mdo4k": "MDO4104-6",
        "mdo4kb": "MDO4104B-6",
        "mdo4kc": "MDO4104C",
        "mso4k": "MSO4104",
        "mso4kb": "MSO4104B",
        "dpo4k": "DPO4104",
        "dpo4kb": "DPO4104B",
    },
}


# The lists spell out the nodes that SCPI lets a sender leave out.
OPTIONAL = re.compile(r":LEVel:IMMediate(:AMPLitude)?|(?<=FREQuency):CW|(?<=ERRor):NEXT|:IMMediate")


@cache
def listed(module):
    """Headers and arguments. A few queries stand only in their command's description."""
    with zipfile.ZipFile(WHEEL) as wheel:
        source = wheel.read(f"tm_devices/commands/{module}.py").decode()
    lines = re.findall(r"^    - (\S+) ?(.*)", source.split('"""', 2)[1], re.MULTILINE)
    described = (
        r"The ``(\S+)`` command\.\s+Description:\s+- This command sets or (?:queries|returns)"
    )
    lines += [(f"{header}?", "") for header in re.findall(described, source)]
    numbered = [(re.sub(r"\[[nm]]", "<x>", header), arguments) for header, arguments in lines]
    return [(OPTIONAL.sub("", header), arguments) for header, arguments in numbered]


@cache
def commands_of(family):
    with zipfile.ZipFile(WHEEL) as wheel:
        source = wheel.read(f"tm_devices/commands/{family}_commands.py").decode()
    modules = re.findall(r"^from \.(gen_\w+)\.(\w+) import", source, re.MULTILINE)
    by_start = defaultdict(list)
    for module in modules:
        for header, arguments in listed("/".join(module)):
            by_start[header[:2].upper()].append((header, arguments))
    return by_start


def spells(word, spelling):
    """From the capitals up to the whole of it, as in ``HOR`` to ``HORIZONTAL``."""
    if "<" in spelling or spelling[-1:].isdigit():
        stem, suffix = re.fullmatch(r"(.*?)(<.*|\d+)", spelling).groups()
        found = re.fullmatch(r"(.*?)(\d+)", word)
        return bool(found) and suffix in (found[2], "<x>") and spells(found[1], stem)
    shortest = re.match(r"[^a-z]*", spelling)[0]
    return len(word) >= len(shortest) and spelling.upper().startswith(word)


def is_listed(command, family):
    """Its header, and its argument too where the list names the words that are allowed."""
    header, _, argument = command.upper().lstrip(":").partition(" ")
    words = header.removesuffix("?").split(":")
    for spelling, arguments in commands_of(family)[header[:2]]:
        parts = spelling.removesuffix("?").split(":")
        if (
            spelling.endswith("?") == header.endswith("?")
            and len(parts) == len(words)
            and all(map(spells, words, parts))
        ):
            choices = re.fullmatch(r"\{(.*)}", arguments)
            if not (choices and argument[:1].isalpha()):
                return True
            if any(spells(argument, choice) for choice in choices[1].split("|")):
                return True
    return False


def scope_traffic(virtual, model):
    """Every path through the driver."""
    link = Direct(build(scope=virtual).instruments["scope"])
    scope = TektronixScope(link, f"TEKTRONIX,{model},SN,1")
    link.instrument.n_channels = scope.n_channels
    scope.prepare({1: 50 if scope.has_50_ohm_inputs else 1e6})
    scope.set_trigger(2, 1)
    scope.set_trigger(None, 1)
    scope.set_timebase(1e7, 1e-4)
    scope.set_range(1, -0.3, 0.4)
    scope.acquire()
    scope.read(1)
    link.instrument.refuse()
    with pytest.raises(InstrumentError, match="reported"):
        scope.acquire()
    if scope.has_trigger_input:
        link.instrument.add("TRIGger:A:EDGE:SOUrce", lambda _: None, lambda _: "AUX")
        link.instrument.add_number("TRIGger:A:LEVel:AUXin", (-8, 8), 1.4)
        scope.set_trigger("external", 1)
    return set(link.sent)


@pytest.mark.parametrize(
    ("virtual", "family", "model"),
    [(virtual, *pair) for virtual, pairs in FAMILIES.items() for pair in pairs.items()],
)
def test_a_scope_knows_every_command(virtual, family, model):
    assert TektronixScope.recognises(f"TEKTRONIX,{model},SN,1")
    sent = scope_traffic(virtual, model)
    assert {"CURV?", "TRIG FORC", "ALLEV?"} <= sent
    assert [command for command in sent if not is_listed(command, family)] == []


@pytest.mark.parametrize("change", [{}, {"lab.led.2.generator": 2}], ids=["alone", "two"])
def test_an_afg3000_knows_every_command(change):
    bench = testbed.load_bench("virtual", SMALL | {"virtual.generator": "AFG3252"} | change)
    backend = watched(bench)
    testbed.run(bench, backend=backend)
    sent = {text for name, text in backend.instruments.log if name.startswith("generator")}
    assert len(sent) > 30
    for family in ("afg3k", "afg3kb", "afg3kc"):
        assert [command for command in sent if not is_listed(command, family)] == []


@pytest.mark.parametrize(
    ("model", "families"), [("AWG70002A", ["awg70ka", "awg70kb"]), ("AWG5202", ["awg5200"])]
)
def test_an_awg_knows_every_command(model, families):
    bench = several_leds(
        [1, 2], **{"virtual.generator": model, "drive.swing_a": 0.009, "frames": 1}
    )
    backend = watched(bench)
    testbed.run(bench, backend=backend)
    sent = {text for name, text in backend.instruments.log if name.startswith("generator")}
    assert {"SOUR1:RMOD TCON", "AWGC:RUN"} <= sent
    for family in families:
        unlisted = {command.split()[0] for command in sent if not is_listed(command, family)}
        # The AWG70000's list has this header only as the parent of DATA:I and DATA:Q.
        assert unlisted == ({"WLIS:WAV:DATA", "WLIS:WAV:DATA?"} if "70" in family else set())


@pytest.mark.parametrize(
    "command", ["HOR:MODE MAN", "HO:RECO?", "HOR:RECORDS?", "ACQ:MOD NORM", "CURV:X?", "CH:SCA 1"]
)
def test_a_wrong_command_is_noticed(command):
    assert not is_listed(command, "mdo3")
