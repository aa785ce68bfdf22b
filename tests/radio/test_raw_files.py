"""GNU Radio's raw files: through its own File Source and File Sink, and with the wrong word."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import testbed
from drivers.files.formats import read_recording, write_waveform
from drivers.files.recording import Choices
from tests.flowgraphs import gnuradio_python, its_environment

SHORT = ("gnuradio", "--set", "frames=2", "--set", "frame.n_doppler=16")
THROUGH_THE_MODEL = """
from gnuradio import blocks, channels, gr

top, floats, pairs = gr.top_block(), gr.sizeof_float, gr.sizeof_gr_complex
model = channels.channel_model(0.003, 0, 1 / (1 + 30e-6), [0.5], 1)
top.connect(blocks.file_source(pairs, "tx.cfile"), model, blocks.file_sink(pairs, "rx"))
top.connect(model, blocks.complex_to_imag(), blocks.file_sink(floats, "rx.dat"))
top.connect(model, blocks.file_meta_sink(pairs, "rx.meta", 1e6))
source = blocks.file_source(floats, "tx.f32")
top.connect(source, blocks.float_to_complex(), blocks.file_sink(pairs, "wrapped"))
top.connect(source, blocks.float_to_short(1, 2**14), blocks.file_sink(2, "shorts"))
top.run()
"""


def test_files_cross_gnu_radios_own_source_model_and_sink(cli, tmp_path):
    python = gnuradio_python()
    assert cli("transmit", *SHORT, "--out", "tx.cfile", "--part", "imag").exit_code == 0
    assert cli("transmit", *SHORT, "--out", "tx.f32").exit_code == 0
    subprocess.run([python, "-c", THROUGH_THE_MODEL], check=True, env=its_environment(tmp_path))

    for name, part, clock_ppm in (
        ("rx", "imag", 30),
        ("rx.dat", "float", 30),
        ("wrapped", "real", 0),
    ):
        found = cli("receive", *SHORT, name, "--part", part, "--rate", "1MHz", "--json").json
        assert (found["frames_found"], found["bit_errors"]) == (2, 0)
        assert found["clock_ppm"] == pytest.approx(clock_ppm, abs=3)
    for words, cause in (
        (["rx"], "--part float for real samples"),
        (["rx", "--part", "float"], "come in pairs"),
        (["wrapped", "--part", "float"], "come in pairs"),
        (["rx.meta", "--part", "imag"], "File Meta Sink"),
        (["shorts", "--part", "float"], "no measurements|no whole number"),
        (["tx.cfile"], "Say which part"),
    ):
        done = cli("inspect", *words, "--rate", "1MHz")
        assert done.exit_code == 2
        assert any(text in done.stderr for text in cause.split("|"))
    assert "not in its real part" in cli("inspect", "rx", "--part", "real", "--rate", 1).stderr


def noise(seed, band, n_samples=4000):
    white = np.random.default_rng(seed).normal(0, 0.1, n_samples)
    return signal.lfilter(signal.firwin(31, band), 1, white).astype("<f4")


def read(path, part=None, **choices):
    capture = read_recording(path, Choices(rate_hz=1e6, part=part, **choices)).capture
    return capture.read(0, capture.shape[1])


@given(seed=st.integers(0, 99), band=st.floats(0.05, 0.99), offset=st.floats(-0.5, 0.5))
def test_floats_of_any_band_are_read_as_they_are(tmp_path_factory, seed, band, offset):
    path = tmp_path_factory.getbasetemp() / "floats"
    (samples := noise(seed, band) + np.float32(offset)).tofile(path)
    assert np.array_equal(read(path, "float"), [samples])


@given(band=st.floats(0.05, 0.7), angle=st.floats(0, 6.3), is_two=st.booleans())
def test_complex_samples_are_never_read_as_floats(tmp_path_factory, band, angle, is_two):
    path = tmp_path_factory.getbasetemp() / "pairs.f32"
    samples = (noise(0, band) + 1j * is_two * noise(1, band)) * np.exp(1j * angle)
    samples.astype("<c8").tofile(path)
    with pytest.raises(testbed.InputError, match="come in pairs"):
        read(path)


def test_two_leds_are_the_two_parts(tmp_path):
    path, rows = tmp_path / "two.cf32", np.stack([noise(0, 0.3), noise(1, 0.3)])
    sizes = {"n_channels": 2, "n_samples": rows.shape[1], "sample_rate_hz": 1e6}
    write_waveform(path, np.array_split(rows, 3, axis=1), part="both", **sizes)
    assert np.array_equal(np.fromfile(path, "<c8"), rows[0] + 1j * rows[1])
    assert np.array_equal(read(path, "both", channels=(2, 1)), rows[::-1])


@pytest.mark.usefixtures("in_a_new_folder")
def test_a_file_is_still_read_after_a_change_of_folder(monkeypatch):
    (samples := noise(0, 0.3)).tofile("a.f32")
    capture = read_recording(Path("a.f32"), Choices(rate_hz=1e6)).capture
    monkeypatch.chdir("..")
    assert np.array_equal(capture.read(0, len(samples)), [samples])


def test_floats_that_are_read_as_complex_get_a_warning(tmp_path, caplog):
    noise(0, 0.3).tofile(tmp_path / "floats")
    read(tmp_path / "floats", "real")
    assert "give --part float" in caplog.text


@pytest.mark.parametrize(
    ("name", "content", "part", "cause"),
    [
        ("a.cfile", noise(0, 0.3).tobytes(), "float", "By its name"),
        ("a.f32", noise(0, 0.3).tobytes(), "real", "By its name"),
        ("a", noise(0, 0.3).tobytes(), "I", "There is no part"),
        ("a", noise(0, 0.3).tobytes()[:-4], "real", "no whole number"),
        ("a", noise(0, 0.3).astype(float).tobytes(), "float", "no measurements"),
        ("a", noise(0, 0.3).astype(">f4").tobytes(), "float", "no measurements"),
        ("a", (1000 * noise(0, 0.3)).astype("<i2").tobytes(), "float", "no measurements"),
        ("a", b"1,2\n" * 100, "float", "Leave it out"),
        ("a", b"RIFF" + bytes(100), "float", "Leave it out"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_word_is_refused(tmp_path, name, content, part, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(testbed.InputError, match=cause):
        read(tmp_path / name, part)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--out", "tx.cfile"], "Say which part"),
        (["--out", "tx.wav", "--part", "real"], "Leave it out"),
        (["--out", "tx.cfile", "--part", "both"], "has 1 channel(s)"),
    ],
)
def test_transmit_writes_no_file_in_doubt(cli, words, cause):
    assert cause in cli("transmit", *SHORT, *words).stderr
    assert not list(Path().iterdir())
