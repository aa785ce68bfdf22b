"""The forms follow the settings models, and each command shown does what its form says."""

import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import typer

import testbed
from drivers.base.settings import section_type
from testbed.bench.load import BUILT_IN
from testbed.bench.model import Bench
from testbed.cli.app import app
from testbed.cli.options import overrides
from testbed.panel.actions import ACTIONS
from testbed.panel.confinement import Confinement
from testbed.panel.draft import Draft
from testbed.panel.forms import bench_forms
from tests.paths import EXAMPLES

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def draft_of(source):
    return Draft(Confinement.around(str(source), {}), str(source))


def keys_of(groups):
    return [field["key"] for group in groups for field in group["fields"]]


def test_with_a_program_the_set_up_asks_for_no_sound_card():
    draft = draft_of("audio")
    assert "audio.output_device" in keys_of(bench_forms(draft)["first"])
    first = keys_of(bench_forms(replace(draft, via="true {tx} {rx}"))["first"])
    assert {key.partition(".")[0] for key in first} == {"via", "frame"}


def test_every_key_of_the_models_has_a_field():
    def leaves(model, prefix):
        for name, info in model.model_fields.items():
            is_tables = getattr(info.annotation, "__origin__", None) is dict
            if (inner := section_type(info.annotation)) and (info.metadata or not is_tables):
                number = "2." if name == "generators" else "1."
                yield from leaves(inner, f"{prefix}{name}.{number * is_tables}")
            elif not is_tables:
                yield prefix + name

    assert set(keys_of(bench_forms(draft_of("sim"))["sections"])) >= set(leaves(Bench, ""))


@pytest.mark.parametrize("source", [*BUILT_IN, EXAMPLES / "moving_receiver.toml"])
def test_typing_back_what_each_field_shows_changes_nothing(source):
    draft = draft_of(source)
    fields = [field for each in bench_forms(draft)["sections"] for field in each["fields"]]
    again = draft.edited({field["key"]: field["value"] for field in fields})
    assert len(again.edits) > 60
    assert again.bench.model_dump(warnings=False) == draft.bench.model_dump(warnings=False)


def test_what_a_real_bench_lacks_comes_first():
    first = bench_forms(draft_of("lab"))["first"]
    needed = [field["key"] for group in first for field in group["fields"] if field["is_needed"]]
    assert {"lab.generator.address", "lab.led.1.peak_current_a"} <= set(needed)
    assert needed[0] == keys_of(first)[0]
    assert len(keys_of(first)) < 25
    assert keys_of(bench_forms(draft_of("audio"))["first"])[0] == "audio.output_device"


@pytest.mark.parametrize(
    ("source", "offered", "withheld"),
    [
        ("sim", ["drive.bias_a", "drive.swing_a", "sim.snr_db"], ["audio.volume"]),
        ("audio", ["waveform.bias_db", "audio.volume"], ["drive.bias_a", "sim.snr_db"]),
        ("lab", ["drive.bias_a", "frame.chip_rate_hz", "receiver.estimator"], ["sim.snr_db"]),
        (EXAMPLES / "moving_receiver.toml", ["sim.photodiode.1.position_m"], []),
    ],
)
def test_only_knobs_with_an_effect_are_offered(source, offered, withheld):
    knobs = {knob["key"] for knob in bench_forms(draft_of(source))["knobs"]}
    assert knobs >= {"frame.scheme", "frame.modulation", *offered}
    assert not knobs & set(withheld)


def test_a_drive_in_volts_is_turned_in_volts():
    draft = draft_of("virtual").edited({"drive.swing_a": "", "drive.swing_vpp": "1 V"})
    knobs = {knob["key"]: knob["value"] for knob in bench_forms(draft)["knobs"]}
    assert (knobs["drive.swing_vpp"], "drive.swing_a" in knobs) == ("1", False)
    assert draft.edited(knobs).problem is None


def test_only_a_scheme_that_has_one_offers_an_estimator_or_an_equaliser():
    shutil.copy(EXAMPLES / "own_scheme.py", "cap.py")
    for scheme, offered in {"ofdm": ["estimator"], "pam": ["equaliser"], "cap:Cap": []}.items():
        Path("own.toml").write_text(f"frame.scheme = '{scheme}'", encoding="utf-8")
        keys = [knob["key"].split(".") for knob in bench_forms(draft_of("own.toml"))["knobs"]]
        assert [key[1] for key in keys if key[0] == "receiver"] == offered


def test_a_bias_alone_keeps_the_swing_that_the_simulator_assumed():
    drive = draft_of("sim").edited({"drive.bias_a": "120 mA"}).bench.drive
    assert (drive.bias_a, drive.swing_a) == ((0.12,), (0.1,))


def test_a_saved_bench_is_the_edited_one_and_replaces_nothing_unasked():
    draft = draft_of("virtual").edited({"drive.swing_a": "40 mA", "labels.lens": 'f "25" # µm'})
    assert draft.saved("desk.toml", force=False).edits == {}
    saved = testbed.load_bench("desk.toml")
    assert saved.model_dump(warnings=False) == draft.bench.model_dump(warnings=False)
    with pytest.raises(FileExistsError):
        draft_of("sim").saved("desk.toml", force=False)
    assert testbed.load_bench("desk.toml").backend == "virtual"


@pytest.mark.skipif(sys.platform == "win32", reason="it is quoted for another shell there")
@pytest.mark.parametrize(
    ("action", "texts", "parsed"),
    [
        ("dry-run", {}, {"dry_run": True}),
        ("verify", {}, {}),
        ("doctor", {"block_beam": "true"}, {"block_beam": True}),
        ("calibrate", {"out": "a b.json", "keep_drive": "true"}, {"keep_drive": True}),
        ("tune", {"out": "t.toml", "max_ber": "1e-3", "force": "false"}, {"max_ber": 1e-3}),
        (
            "sweep",
            {"out": "$(x)", "vary": "seed=1,2\n\nframes=1:1:2", "repeats": "2"},
            {"out": Path("$(x)"), "vary": ["seed=1,2", "frames=1:1:2"], "repeats": 2},
        ),
    ],
)
def test_the_command_line_reads_each_command_as_the_form_meant_it(action, texts, parsed):
    draft = draft_of("virtual").edited({"drive.bias_a": "50 mA", "labels.note": "it's; $HOME"})
    _, name, *words = shlex.split(ACTIONS[action].from_texts(texts).command(draft))
    given = typer.main.get_command(app).commands[name].make_context(name, words).params
    assert {key: given[key] for key in parsed} == parsed
    assert testbed.load_bench(given["bench"], overrides(given["assignments"])) == draft.bench
