"""The browser can name no module and no file outside the starting folder, by any way in."""

import os
import sys

import pytest

from testbed import InputError
from testbed.panel.actions import ACTIONS
from testbed.panel.confinement import Confinement
from testbed.panel.draft import Draft

LINKS = pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege there")
MODULE_KEYS = [
    "backend",
    "frame.scheme",
    "receiver.estimator",
    "receiver.equaliser",
    "play.scorer",
    "lab.generator.driver",
    "lab.led.1.supply.driver",
    "meters.light_w.driver",
    "axes.distance_m.driver",
    "lab.generators.2.driver",
]
FILE_KEYS = [
    "sim.calibration",
    "waveform.calibration_file",
    "play.waveform_file",
    "sim.led.1.curve_file",
    "sim.led.1.s21_file",
    "sim.photodiode.1.impulse_files",
    "lab.led.1.supply.address",
    "plugins.mine.log",
    "axes.distance_m.options.log",
    "gnuradio.play_address",
]


@pytest.fixture
def draft(tmp_path, monkeypatch):
    folder = tmp_path / "panel"
    (folder / "sub").mkdir(parents=True)
    (folder / "trap.py").write_text("open('imported', 'w').close()\n", encoding="utf-8")
    (tmp_path / "outside.toml").write_text("frames = 3\n", encoding="utf-8")
    monkeypatch.chdir(folder)
    yield Draft(Confinement.around("sim", {}), "sim")
    assert not (folder / "imported").exists()


def ways_in(draft, key, text):
    """As an edit, in a table, in a file, and among a sweep's values in the form and in a file."""
    section, _, name = key.rpartition(".")
    yield lambda: draft.edited({key: f"'{text}'"}).bench
    if section:
        yield lambda: draft.edited({section: f"{{{name} = '{text}'}}"}).bench
    for axis in ("vary", "manual"):
        yield lambda axis=axis: draft.edited({f"sweep.{axis}.{key}": f"['{text}']"}).bench
        for line in (f"{key}='{text}'", f"{section or 'sweep.vary'}={{{name} = '{text}'}}"):
            sweep = ACTIONS["sweep"].from_texts({axis: line, "out": "run"})
            yield lambda sweep=sweep: sweep.check(draft)
    for line in (f"{key} = '{text}'", f"sweep.vary.'{key}' = \"'{text}'\""):
        with open("picked.toml", "w", encoding="utf-8") as file:  # noqa: PTH123
            file.write(line)
        yield lambda: Draft(draft.confinement, "picked.toml").bench


@pytest.mark.parametrize("key", MODULE_KEYS)
@pytest.mark.parametrize("text", ["trap:thing", "trap.py:thing"])
def test_no_module_can_be_named(draft, key, text):
    for attempt in ways_in(draft, key, text):
        with pytest.raises(InputError, match="names a module"):
            attempt()


def test_a_module_behind_an_escape_is_seen(draft):
    sweep = ACTIONS["sweep"].from_texts({"vary": r'frame.scheme="trap\u003ax"', "out": "run"})
    with pytest.raises(InputError, match="names a module"):
        sweep.check(draft)


@pytest.mark.parametrize("key", FILE_KEYS)
@pytest.mark.parametrize("way", ["up", "whole path", pytest.param("link", marks=LINKS)])
def test_no_key_can_name_an_outside_file(draft, tmp_path, key, way):
    if way == "link":
        (tmp_path / "panel" / "door").symlink_to(tmp_path)
    text = {"up": "sub/../../x", "whole path": (tmp_path / "x").as_posix(), "link": "door/x"}[way]
    for attempt in ways_in(draft, key, text):
        with pytest.raises(InputError, match="leads outside"):
            attempt()


@pytest.mark.parametrize("address", ["ASRL../x::INSTR", "/dev/pts/../../x", "spy://a?file=b"])
def test_an_address_is_no_way_to_a_file(draft, address):
    with pytest.raises(InputError, match=r"leads outside|may not name"):
        _ = draft.edited({"lab.scope.address": address}).bench


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("lab.scope.address", "TCPIP::127.0.0.1::5025::SOCKET"),
        ("lab.led.1.supply.address", "/dev/ttyACM0"),
        ("lab.led.1.supply.address", "ASRL/dev/serial/by-id/usb-Korad_1.0-if00::INSTR"),
        ("lab.led.1.supply.address", "COM3"),
        ("lab.scope.driver", "rigol-scope"),
        ("audio.input_device", "hw:USB"),
        ("frame.code", "1/2"),
        ("labels.note", "see ../notes:today"),
        ("sim.calibration", "sub/desk.json"),
    ],
)
def test_what_a_lab_types_is_let_through(draft, key, text):
    assert text in repr(draft.edited({key: text}).bench).replace("\\\\", "/")


def test_a_port_of_windows_is_not_taken_for_a_file(draft, monkeypatch):
    real = os.path.realpath  # There, COM3 in any folder resolves to the device.
    monkeypatch.setattr(
        os.path, "realpath", lambda path, **_: real("/COM3" if "COM3" in str(path) else path)
    )
    for address in ("COM3", "ASRLCOM3::INSTR"):
        assert draft.edited({"lab.scope.address": address}).bench.lab.scope.address == address


@LINKS
def test_benches_outputs_and_runs_stay_inside(draft, tmp_path):
    folder = tmp_path / "panel"
    (folder / "link.toml").symlink_to(tmp_path / "outside.toml")
    (folder / "cal.png").symlink_to(tmp_path / "new.png")
    (folder / "sub" / "points").symlink_to(tmp_path)
    for source in ("../outside.toml", "link.toml"):
        with pytest.raises(InputError, match="leads outside"):
            _ = Draft(draft.confinement, source).bench
        with pytest.raises(InputError, match="leads outside"):
            draft.saved(source, force=True)
    outputs = [("tune", "link.toml"), ("calibrate", "cal.json"), ("sweep", "sub"), ("sweep", "..")]
    for action, out in outputs:
        with pytest.raises(InputError, match="leads outside"):
            ACTIONS[action].from_texts({"out": out}).check(draft)
    assert (tmp_path / "outside.toml").read_text(encoding="utf-8") == "frames = 3\n"


def test_no_module_can_be_written_and_no_program_named(draft):
    with pytest.raises(InputError, match=r"End the name .* in \.toml"):
        draft.saved("trap.py", force=True)
    with pytest.raises(InputError, match="via"):
        _ = draft.edited({"via": "python trap.py"}).bench
    for action in ACTIONS.values():
        with pytest.raises(InputError, match="Unknown key via"):
            action.from_texts({"via": "python trap.py"})


def test_the_command_line_is_trusted_for_what_it_names_and_no_more(draft, tmp_path):
    text = 'receiver.estimator = "mine:fit"\nsim.calibration = "desk.json"\n'
    for folder in (tmp_path, tmp_path / "panel" / "sub"):
        (folder / "own.toml").write_text(text, encoding="utf-8")
    own = Draft(Confinement.around("../own.toml", {}), "../own.toml")
    assert own.edited({"frames": "2"}).bench.receiver.estimator == "mine:fit"
    with pytest.raises(InputError, match="names a module"):
        _ = own.edited({"receiver.estimator": "mine:other"}).bench
    with pytest.raises(InputError, match="names a module"):  # There it is another mine.py.
        _ = Draft(own.confinement, "sub/own.toml").bench
