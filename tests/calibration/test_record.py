import json
from pathlib import Path

import pytest

import testbed
from testbed import Calibration, InputError

STORED = Path(__file__).parents[1] / "stored" / "calibration-v1.json"


def test_the_first_format_opens_and_drives_the_twin():
    """It was made from the simulator: the bench `audio`, with a gain of -2 V/A."""
    found = Calibration.load(STORED)
    assert (found.inverted, found.flicker_hz, found.crosstalk_db) == (True, None, None)
    assert found.clock_ppm == pytest.approx(25, abs=0.1)
    assert found.bandwidth_hz == pytest.approx(15e3, rel=0.02)
    twin = testbed.run(testbed.load_bench("audio", {"sim.calibration": str(STORED)}), frames=2)
    real = testbed.run(testbed.load_bench("audio", {"backend": "sim"}), frames=2)
    assert (twin.frames_found, twin.bit_errors) == (2, 0)
    assert twin.snr_db == pytest.approx(real.snr_db, abs=1)


def test_it_comes_back_as_it_was_and_overwrites_nothing_unasked(tmp_path):
    found = Calibration.load(STORED).model_copy(update={"description": 'a "[\n1, 2\n]" \u03a9'})
    found.save(path := tmp_path / "new.json")
    assert Calibration.load(path) == found
    with pytest.raises(InputError, match="exists already"):
        Calibration.load(STORED).save(path)
    path.write_text(path.read_text(), encoding="utf-16", newline="\r\n")
    assert Calibration.load(path) == found


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda values: values.update(format=3), "newer vlc-testbed"),
        (lambda values: values.pop("kind"), "not a calibration"),
        (lambda values: values.pop("clock_ppm"), "clock_ppm is required"),
        (lambda values: values.update(clock_ppm=float("nan")), "clock_ppm"),
        (lambda values: values.update(clock_ppm=True), "clock_ppm"),
        (lambda values: values.update(top_hz=1e9), "top_hz"),
        (lambda values: values["leds"].append({}), "one link from each LED"),
        (lambda values: values["leds"][0]["curve"]["drive"].reverse(), "rising"),
        (lambda values: values["photodiodes"][0].update(rails=[1, -1]), "lowest input limit"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, spoil, words):
    spoil(values := json.loads(STORED.read_text()))
    (path := tmp_path / "bad.json").write_text(json.dumps(values))
    with pytest.raises(InputError, match=words):
        Calibration.load(path)


@pytest.mark.parametrize("text", ["", "[1]", "[" * 9999, "format = 1", STORED.read_text()[:900]])
def test_another_kind_of_file_is_refused(tmp_path, text):
    (path := tmp_path / "bad.json").write_text(text)
    with pytest.raises(InputError, match="not a calibration"):
        Calibration.load(path)
