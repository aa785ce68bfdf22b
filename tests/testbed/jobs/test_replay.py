import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

import testbed
from testbed.phy.estimation.baselines import lmmse
from tests.sweeps import contents, tiny

SNRS = {"sim.snr_db": [0, 3, 6]}
PLUG_IN = """
import testbed
from testbed.phy.estimation.baselines import lmmse
def fit(seen):
    return testbed.Estimate(gains=lmmse(seen).gains * float(open("scale").read()) * {})
"""


@pytest.fixture
def swept(in_a_new_folder, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield testbed.sweep(tiny(), "run", vary=SNRS)
    sys.modules.pop("scaled", None)


def write_plug_in(factor, scale):
    Path("scaled.py").write_text(PLUG_IN.format(factor))
    Path("scale").write_text(str(scale))
    sys.modules.pop("scaled", None)


def snrs(run):
    return [point.result["snr_db"] for point in run.points]


def test_no_change_gives_the_same_and_really_decodes(swept, cli):
    original = contents(swept)
    assert contents(testbed.replay("run")) == contents(testbed.replay("run")) == original
    assert list(testbed.open_run("run").replays) == [0, 1]
    data = next(Path("run/points", swept.points[1].name).glob("*.sigmf-data"))
    data.write_bytes(data.read_bytes()[:-4] + b"oops")
    result = cli("replay", "run", "--workers", 1, "--json")
    assert result.exit_code == 1
    assert [
        point["error"] and "is damaged" in point["error"] for point in result.json["points"]
    ] == [None, True, None]
    assert contents(testbed.open_run("run"))[:6] == original * 2


def test_counts_that_are_not_reproduced_are_named(swept, cli):
    assert "other counts" not in cli("replay", "run", "--workers", 1).stderr
    with closing(sqlite3.connect("run/run.sqlite")) as database, database:
        database.execute(
            "UPDATE results SET result = json_set(result, '$.bit_errors', 9999) "
            "WHERE decoding = 0 AND point = ?",
            [swept.points[0].name],
        )
    assert "1 point(s) gave other counts" in cli("replay", "run", "--workers", 1).stderr


def test_each_combination_is_a_replay_that_later_points_extend(swept, cli):
    words = (
        "replay run --vary receiver.estimator=omp,dd-pbl --set receiver.n_taps=8 --workers 1 --json"
    )
    points = cli(*words.split()).json["points"]
    changes = {"sim.snr_db": 0, "receiver.estimator": "dd-pbl"}
    assert points[3]["settings"] == changes
    assert points[3]["snr_db"] == testbed.run(tiny(**changes, **{"receiver.n_taps": 8})).snr_db
    testbed.sweep(tiny(), "run", vary={"sim.snr_db": [9]})
    again = cli(*words.split())
    assert "6 of 8 points are stored already" in again.stderr
    assert [point["replay"] for point in again.json["points"]] == [1] * 4 + [2] * 4


def test_a_plug_in_that_changed_never_gets_old_numbers(swept):
    def replayed():
        return testbed.replay("run", {"receiver.estimator": "scaled:fit"})

    write_plug_in(1, scale=1)
    assert snrs(replayed()) == pytest.approx(snrs(swept))
    assert replayed().points[0].replay == 1
    write_plug_in(0.5, scale=1)
    halved = replayed()
    write_plug_in(0.5, scale=4)  # Only a file that it reads has changed.
    doubled = replayed()
    assert len({snrs(run)[0] for run in (swept, halved, doubled)}) == 3
    testbed.sweep(tiny(), "run", vary={"sim.snr_db": [9]})
    write_plug_in(0.5, scale=2)  # And now there is a replay to extend.
    assert snrs(replayed())[:3] == pytest.approx(snrs(swept))


def test_a_function_is_always_called(swept):
    def scaled_by(factor):
        return lambda seen: testbed.Estimate(gains=factor * lmmse(seen).gains)

    one, two = (testbed.replay("run", estimator=scaled_by(factor)) for factor in (1, 2))
    assert snrs(one) == pytest.approx(snrs(swept))
    assert snrs(two) != pytest.approx(snrs(swept))


def test_a_stored_plug_in_is_not_imported_until_it_is_named(swept):
    write_plug_in(1, scale=1)
    named = {"receiver.estimator": "scaled:fit"}
    result = testbed.run(tiny(**named), out="mine")
    del sys.modules["scaled"]
    with pytest.raises(testbed.InputError, match="never loads code"):
        testbed.replay("mine", {"receiver.n_taps": 8})
    assert "scaled" not in sys.modules
    assert testbed.replay("mine", named).points[0].result == result.to_dict()


def test_what_cannot_be_replayed_is_refused_and_leaves_no_trace(swept):
    for changes, message in [
        ({"sim.snr_db": 3}, "cannot change sim.snr_db"),
        ({"receiver.n_taps": 999}, "exceeds the block"),
        ({"receiver.estimater": "omp"}, "Did you mean"),
    ]:
        with pytest.raises(testbed.InputError, match=message) as refusal:
            testbed.replay("run", changes)
        assert "damaged" not in str(refusal.value)
    assert list(testbed.open_run("run").replays) == [0]
    testbed.run(tiny(**{"store.captures": False}), out="bare")
    with pytest.raises(testbed.InputError, match=r"store\.captures"):
        testbed.replay("bare")
