import csv

import numpy as np
import pytest

import testbed
from tests.links import LINEAR

NOISY = LINEAR | {"frame.modulation": "16qam", "sim.snr_db": 13, "frames": 3}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    bench, folder = testbed.load_bench("sim", NOISY), tmp_path_factory.mktemp("coded") / "run"
    return testbed.sweep(bench, folder, vary={"frame.code": "none,crc,1/2,0.97"})


def test_errors_are_counted_before_and_after_decoding(stored):
    plain, checked, strong, weak = (point.result for point in stored.points)
    assert [r["frames_failed"] for r in (plain, checked, strong, weak)] == [None, 3, 0, 3]
    assert plain["ber"] == plain["raw_ber"] < plain["ser"] < 4 * plain["ber"]
    assert (strong["ber"], strong["raw_ber"] > 0.01) == (0, True)
    assert weak["ber"] == pytest.approx(weak["raw_ber"], rel=0.1)
    assert checked["bits"] == plain["bits"] - 3 * 32
    assert strong["net_bit_rate"] / plain["net_bit_rate"] == pytest.approx(0.49, abs=0.01)


def test_a_stored_run_gives_the_coded_symbols_that_were_sent(stored):
    point = stored.points[2]
    error = np.mean(np.abs(point.symbols() - point.sent_symbols()) ** 2)
    assert -10 * np.log10(error) == pytest.approx(point.result["snr_db"], abs=0.2)
    assert point.frames()["raw_bit_errors"].all()
    assert not point.frames()["bit_errors"].any()


def test_a_bound_counts_words_since_their_errors_come_together(stored, tmp_path):
    testbed.export(stored.folder, tmp_path / "run.csv")
    row = list(csv.DictReader((tmp_path / "run.csv").read_text("utf-8-sig").splitlines()))[2]
    n_words, wrong_in_a_failed_word = 3 * 7, 972 / 8
    wanted = 3 / n_words * wrong_in_a_failed_word / 972
    assert float(row["ber_bound"]) == pytest.approx(wanted, rel=0.02)
    assert float(row["ber_high"]) == pytest.approx(wanted, rel=0.02)
