"""What a release offers must stay: exports, commands, plug-ins, bench keys and JSON keys."""

import json
import runpy
from dataclasses import fields
from pathlib import Path

import numpy as np

from drivers.audio.devices import Device
from tests.links import set_options
from tests.panels import panel_in
from tests.surface import json_keys
from tests.surface.listing import PROMISED, surface
from tests.virtual_benches import ONE_LINK, SMALL

NOW = set(surface())
BEFORE = set(PROMISED.read_text(encoding="utf-8").splitlines())


def test_nothing_that_was_promised_has_gone():
    assert sorted(BEFORE - NOW) == []


def test_nothing_is_promised_by_accident():
    assert sorted(NOW - BEFORE) == []


def test_every_command_that_prints_json_has_its_keys_pinned():
    printing = {line.split()[1] for line in NOW if line.endswith(" --json")}
    assert printing == {line.split(":")[0].split(".")[0] for line in json_keys.PROMISED}


def test_the_reference_is_current():
    writer = runpy.run_path(str(Path(__file__).parents[2] / "docs/write_reference.py"))
    assert writer["PAGE"].read_text(encoding="utf-8") == writer["page"]()


def test_the_keys_of_a_file_and_of_the_sound_devices(cli, monkeypatch):
    Path("sent").write_bytes(b"light")
    assert (
        cli("transmit", "virtual", "--out", "a.wav", "--send", "sent", "--json").json["bytes"] == 5
    )
    assert cli("receive", "virtual", "a.wav", "--save", "got", "--json").json["complete"]
    card = Device(**dict.fromkeys((field.name for field in fields(Device)), 0) | {"host_api": ""})
    monkeypatch.setattr("drivers.audio.devices.list_devices", lambda: [card])
    assert cli("devices", "--json").json["devices"][0]["input_channels"] == 0


def test_the_keys_that_only_sampled_tests_would_print(cli):
    """The fixture checks each object's keys, and those of its lists if they are not empty."""
    small = set_options(SMALL | ONE_LINK)
    assert cli("doctor", *small, "--set=sim.beam_blocked=true", "--json").json["findings"]
    one_trial = ("--snr-db=10", "--estimator=lmmse", "--trials=1", "--workers=1")
    assert cli("paper", *one_trial, "--json").json["rows"]
    np.save("own.npy", np.random.default_rng(0).uniform(-0.5, 0.5, 1000))
    played = ("--play=own.npy", "--rate=20MHz", "--vary=seed=1", "--workers=1", "--out=run")
    assert cli("sweep", *set_options(ONE_LINK), *played, "--json").json["points"]


def test_the_keys_of_the_panel(tmp_path):
    with panel_in(tmp_path, "--json") as server:
        json_keys.assert_promised("panel", json.loads(server.url))  # That is its first line.
