"""``drive.swing_vpp``."""

import numpy as np
import pytest

import testbed
from testbed.bench.assemble import request_for
from tests.lab.benches import exchange
from tests.virtual_benches import SHORT_RECORDS, SMALL, WIRINGS, one_led

BOTH = "two ways to give one amplitude"


@pytest.mark.sampled(every=8)
@pytest.mark.parametrize("wiring", WIRINGS)
@pytest.mark.parametrize(("into", "open_vpp"), [("open-circuit", 0.1), ("50-ohm", 0.2)])
def test_the_generator_gives_those_volts_on_any_wiring(wiring, into, open_vpp):
    bench = one_led(wiring, **{"drive.vpp_into": into} | SHORT_RECORDS)
    bench = testbed.load_bench(bench, {"drive.swing_vpp": "100 mVpp"})
    _, volts = exchange(bench, np.resize([-1, 1], 512), spans_data=True)
    assert np.ptp(volts) == pytest.approx(open_vpp, rel=1e-3)


def in_volts(vpp, **change):
    return testbed.load_bench(
        one_led("tee, cc", **SHORT_RECORDS | change), {"drive.swing_vpp": vpp}
    )


def test_the_limits_are_the_same():
    with pytest.raises(testbed.InputError, match=r"could see 53 mA, above its peak_current_a"):
        testbed.run(in_volts(3))  # 20 mA, and 1.1 times 1.5 V across 50 ohms.


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(("vpp", "series_ohm"), [(0.25, 33), (0.5, 47)])
def test_the_very_ends_of_a_generators_range_are_given(vpp, series_ohm):
    keys = {"virtual.generator": "AWG70002A", "lab.led.1.series_ohm": series_ohm}
    bench = in_volts(vpp, **keys, **{"drive.vpp_into": "50-ohm"})
    _, volts = exchange(bench, np.resize([-1, 1], 2400), spans_data=False)
    assert np.ptp(volts) == pytest.approx(2 * vpp, rel=1e-3)


def test_a_sweep_stores_the_volts_and_a_replay_keeps_them(tmp_path):
    bench = one_led("tee, cc", backend="sim", frames=1)
    run = testbed.sweep(bench, vary={"drive.swing_vpp": "0.5V:1V:1.5V"}, out=tmp_path / "run")
    assert [row["swing_vpp.1"] for row in run.rows()] == [0.5, 1.5]
    assert [request_for(p.bench()).drive.swing_a for p in run.points] == [(0.005,), (0.015,)]
    again = testbed.replay(tmp_path / "run", {"receiver.estimator": "lmmse"})
    assert [point.result["swing_vpp"] for point in again.points][-2:] == [[0.5], [1.5]]


def test_amperes_are_reported_in_volts_too_where_there_are_any():
    samples = np.random.default_rng(0).uniform(-1, 1, 2000)
    assert testbed.play(one_led("tee, cc", **SHORT_RECORDS), samples, rate_hz=1e7).swing_vpp == (
        1.5,
    )
    assert testbed.run(testbed.load_bench("sim", SMALL)).swing_vpp == ()


@pytest.mark.parametrize(
    ("bench", "change", "words"),
    [
        ("virtual", {"drive.swing_a": 0.01}, BOTH),
        ("audio", {"drive.bias_a": 0.01}, "'audio' has no volts"),
        ("sim", {"drive.bias_a": 0.01}, "has no volts until.*lab.led.1.wiring"),
        ("virtual", {"drive.swing_vpp": [1, 2, 3]}, "lists 3 voltages"),
        ("virtual", {"drive.swing_vpp": "2 Vrms"}, "swing_vpp"),
    ],
)
def test_what_is_refused(bench, change, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.load_bench(bench, {"drive.swing_vpp": 1} | change)


def test_both_in_one_file_or_on_one_command_line(cli, tmp_path):
    (tmp_path / "both.toml").write_text("[drive]\nbias_a = 0.1\nswing_a = 0.1\nswing_vpp = 1\n")
    assert BOTH in cli("run", "both.toml").stderr
    words = "--set=drive.swing_a=0.01", "--vary=drive.swing_vpp=1,2", "--out=run"
    assert BOTH in cli("sweep", "virtual", *words).stderr
