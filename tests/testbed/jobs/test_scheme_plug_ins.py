"""A plug-in scheme in bench files and run folders."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import pytest

import testbed
from drivers.base import plugins
from testbed.report.write import chosen_rows
from tests.links import LONG_COMMANDS
from tests.own_schemes import CAP_FILE, Cap, Ppm
from tests.sweeps import SET_TINY, contents, tiny

NAMED = {"frame.scheme": "cap:Cap"}
SHORT = {"plugins.Cap.n_symbols": 200}
HOSTILE = "open('imported', 'w')\n"


@pytest.fixture(autouse=True)
def _cap_in_the_current_folder(in_a_new_folder, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    shutil.copy(CAP_FILE, "cap.py")
    yield
    for module in ("cap", "moved"):
        sys.modules.pop(module, None)


def rewrite(text):
    Path("cap.py").write_text(text)
    sys.modules.pop("cap", None)


def test_only_the_class_and_its_settings_count_in_the_fingerprint():
    def fingerprint(scheme, **table):
        return tiny(**{"frame.scheme": scheme, "plugins.Cap": table}).frame.fingerprint

    shutil.copy("cap.py", "moved.py")
    assert len({fingerprint(name) for name in ("cap:Cap", "cap.py:Cap", "moved:Cap", Cap)}) == 1
    assert fingerprint(Cap, rolloff=0.5, a=1) == fingerprint("cap:Cap", a=1.0, rolloff=0.5)
    assert len({fingerprint(Cap), fingerprint(Cap, rolloff=0.5), fingerprint(Ppm)}) == 3


def test_a_file_beside_the_bench_is_swept_by_workers():
    Path("lab").mkdir()
    Path("cap.py").rename("lab/cap.py")
    Path("lab/bench.toml").write_text('frames = 1\nframe.scheme = "cap:Cap"')
    vary = {"plugins.Cap.n_symbols": [200, 400]}
    run = testbed.sweep("lab/bench.toml", "a", vary=vary, workers=2)
    assert [point.result["bits"] for point in run.points] == [400, 800]
    assert contents(run) == contents(testbed.sweep("lab/bench.toml", "b", vary=vary, scheme=Cap))


@LONG_COMMANDS
def test_one_report_has_plug_ins_beside_the_built_in_schemes_and_needs_no_file(cli, monkeypatch):
    def only_the_last(*given):
        """Each point's own figures take seconds."""
        return dict([chosen_rows(*given).popitem()])

    monkeypatch.setattr("testbed.report.write.chosen_rows", only_the_last)
    names = ["otfs", "ofdm", "pam", "dft-s-ofdm", "aco-ofdm", "cap:Cap"]
    keys = {"frames": 1, "frame.n_leds": 1, "frame.n_photodiodes": 1, "frame.code": "crc"}
    bench = testbed.load_bench("sim", keys | NAMED | {"frame.modulation": "qpsk"})
    testbed.sweep(bench, "run", vary={"frame.scheme": [*names, Ppm]})
    rewrite(HOSTILE)
    run = testbed.open_run("run")
    assert [row["bit_errors"] for row in run.rows()] == [0] * 7
    for point in run.points[-2:]:
        assert np.array_equal(np.sign(point.symbols().real), np.sign(point.sent_symbols().real))
    page = testbed.write_report("run").read_text("utf-8")
    ccdf = Path("run/figures/papr_ccdf.csv").read_text("utf-8").splitlines()[1:]
    schemes = ["DCO-OTFS", "DCO-OFDM", "DFT-spread DCO-OFDM", "ACO-OFDM", "Cap"]
    names = {"OOK", "Ppm", *(f"QPSK {scheme}" for scheme in schemes)}
    assert {line.split(",")[0] for line in ccdf} == names
    assert all(name in page for name in [*names, "cap:Cap"])
    assert "CAP:CAP" not in page
    for out in ("a.csv", "a.h5"):
        testbed.export("run", out)
    refusal = cli("replay", "run")
    assert (refusal.exit_code, "--set frame.scheme=cap:Cap" in refusal.stderr) == (2, True)
    with pytest.raises(testbed.InputError, match="never loads code"):
        testbed.run(run.bench)
    with pytest.raises(testbed.InputError, match="A plug-in scheme has no delay-Doppler map"):
        testbed.plot(run.points[-2], what="delay_doppler")
    assert "cap" not in sys.modules
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    "facts", [None, [], {"n_symbols": 10**12}, {"modulation": "x"}, {"payload_chips": -1}]
)
def test_damaged_facts_cause_no_import(facts):
    testbed.run(tiny(**SHORT, **NAMED), out="run")
    rewrite(HOSTILE)
    with closing(sqlite3.connect("run/run.sqlite")) as database, database:
        change = json.dumps({"scheme_facts": facts})
        database.execute(
            "UPDATE run SET value = json_patch(value, ?) WHERE key = 'bench'", [change]
        )
    with pytest.raises(testbed.InputError, match="is damaged"):
        testbed.open_run("run")
    assert not Path("imported").exists()


def test_a_replay_takes_the_same_scheme_under_any_name_and_no_other(cli):
    words = *SET_TINY, "--set=plugins.Cap.n_symbols=200", "--workers=1"
    cli("sweep", *words, "--vary=frame.scheme=ofdm,cap:Cap", "--out=run")
    stored = contents(testbed.open_run("run"))
    assert cli("replay", "run", "--set=frame.scheme=cap:Cap", "--workers=1").exit_code == 0
    assert contents(testbed.open_run("run")) == stored * 2
    shutil.copy("cap.py", "moved.py")
    for same in ("moved:Cap", [Ppm, Cap]):
        assert contents(testbed.replay("run", scheme=same)) == stored
    for overrides, message in [
        (NAMED | {"plugins.Cap.rolloff": 0.5}, r"cannot change \[plugins.Cap\]"),
        ({"frame.scheme": "otfs"}, "cannot change frame.scheme"),
        ({"frame.scheme": Ppm}, "is not that one"),
    ]:
        with pytest.raises(testbed.InputError, match=message):
            testbed.replay("run", overrides)
    source = CAP_FILE.read_text()
    rewrite(source.replace("received.equalised", "received.equalised / 2"))
    halved = testbed.replay("run", NAMED).points[1]
    assert halved.symbols() == pytest.approx(testbed.open_run("run").points[1].symbols() / 2)
    rewrite(source.replace("- 0.25", "- 0.26"))
    with pytest.raises(testbed.InputError, match="no longer sends"):
        testbed.replay("run", NAMED)


def test_an_entry_point_is_the_same_scheme_and_is_not_loaded_by_a_folder(monkeypatch):
    point = EntryPoint("my-cap", "cap:Cap", "vlc_testbed.schemes")
    monkeypatch.setitem(plugins._registered("scheme"), "my-cap", point)
    monkeypatch.syspath_prepend(Path.cwd())
    bench = tiny(**{"frame.scheme": "my-cap", "plugins.my-cap.n_symbols": 200})
    assert testbed.run(bench, out="run").to_dict() == testbed.run(tiny(**SHORT, **NAMED)).to_dict()
    rewrite(HOSTILE)
    stored = contents(testbed.open_run("run"))
    assert contents(testbed.replay("run", scheme=Cap)) == stored
    assert not Path("imported").exists()


def test_a_sweep_warns_of_an_edited_file(caplog):
    testbed.sweep(tiny(**SHORT, **NAMED), "run", vary={"seed": [1]})
    testbed.sweep(tiny(**SHORT, **NAMED), "run", vary={"seed": [1, 2]})
    assert "edited" not in caplog.text
    rewrite(CAP_FILE.read_text().replace("- 0.25", "- 0.26"))
    testbed.sweep(tiny(**SHORT, **NAMED), "run", vary={"seed": [1, 2]})
    assert "cap:Cap are kept, but it has been edited" in caplog.text


def test_off_never_loads_the_scheme(cli):
    rewrite(HOSTILE)
    Path("bench.toml").write_text('frame.scheme = "cap:Cap"')
    assert cli("off", "bench.toml").exit_code == 0
    assert not Path("imported").exists()
