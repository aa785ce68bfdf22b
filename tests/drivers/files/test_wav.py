import shutil
import struct
import subprocess
import tracemalloc
import wave

import numpy as np
import pytest
import soundfile
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.io import wavfile

from drivers.base.errors import InputError
from drivers.files.audio import read_wav, write_wav

CODES = np.random.default_rng(0).integers(-128, 128, (2, 1001))
SIGNAL = (CODES / 128).astype(np.float32)  # exact in every width
LIST = b"LIST\x04\0\0\0INFO"
needs_sox = pytest.mark.skipif(not shutil.which("sox"), reason="needs sox")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """SIGNAL as Python's own writer saves it: 44 bytes of header, then 16-bit samples."""
    path = tmp_path_factory.mktemp("wav") / "plain.wav"
    with wave.open(str(path), "wb") as file:
        file.setparams((2, 2, 48000, 0, "NONE", ""))
        file.writeframes((CODES.T * 256).astype("<i2").tobytes())
    return path.read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "take é.raw"  # The name must not matter.


def patched(data, offset, value, code="<I"):
    return data[:offset] + struct.pack(code, value) + data[offset + struct.calcsize(code) :]


def whole(path):
    capture = read_wav(path)
    return capture.read(0, capture.shape[1])


@pytest.mark.parametrize(
    ("container", "endian"), [("WAV", "FILE"), ("WAV", "BIG"), ("WAVEX", "FILE"), ("RF64", "FILE")]
)
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
def test_every_encoding(path, container, endian, subtype):
    soundfile.write(path, SIGNAL.T, 44100, subtype, endian, container)
    capture = read_wav(path)
    assert (capture.sample_rate_hz, capture.unit) == (44100, "FS")
    assert (capture.rails is None) == (subtype in ("FLOAT", "DOUBLE"))
    np.testing.assert_array_equal(whole(path), SIGNAL)
    np.testing.assert_array_equal(capture.read(7, 500), SIGNAL[:, 7:500])
    assert capture.read(2000, 3000).shape == (2, 0)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int32])
def test_the_rails_are_the_extreme_codes(path, dtype):
    wavfile.write(path, 8000, np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype))
    np.testing.assert_array_equal(whole(path)[0], np.float32(read_wav(path).rails))


def test_float_samples_may_pass_full_scale(path):
    wavfile.write(path, 8000, np.float32([-3, 2]))
    assert whole(path).tolist() == [[-3, 2]]


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data + LIST,
        lambda data: data + b"id3 \0\x10\0\0" + bytes(4096),
        lambda data: data + b"ID3\x03\0" + bytes(4096),
        lambda data: data + b"DISP\4\0\0\0abcd" * 2,
        lambda data: data + b"\r\n",
        lambda data: data[:12] + b"JUNK\x03\0\0\0abc\0" + data[12:],
        lambda data: data[:36] + b"bext\x03\0\0\0abc" + data[36:],
        lambda data: patched(data, 4, 0),
        lambda data: patched(data, 40, 0x7FFF0000) + data[:44],
    ],
)
def test_what_surrounds_the_samples_is_skipped(plain, path, change):
    path.write_bytes(change(plain))
    np.testing.assert_array_equal(whole(path), SIGNAL)


@pytest.mark.parametrize("size", [0, 0xFFFFFFFF, 0x7FFFFFFF, 0x80000000, 0x7FFFF000, 0x7FFF0000])
def test_an_unfinished_header_is_read_whole(plain, path, size):
    path.write_bytes(patched(patched(plain, 40, size), 4, (size + 36) % 2**32) + b"\x01")
    np.testing.assert_array_equal(whole(path), SIGNAL)


def test_a_stale_header_is_read_whole_with_a_warning(plain, path, caplog):
    path.write_bytes(patched(patched(plain, 40, 400), 4, 436))
    np.testing.assert_array_equal(whole(path), SIGNAL)
    assert "claims 100 samples, but it holds 1001" in caplog.text


CLOSINGS = {
    "nothing": b"",
    "a list": b"LIST\x10\0\0\0INFOINAM\x04\0\0\0led\0",
    "an odd chunk of no usual name": b"acid\x03\0\0\0abc\0" + LIST,
    "a long chunk of no usual name": b"levl\0\x10\0\0" + b"\x01" * 4096,
    "a picture": b"id3 \0\0\x02\0" + b"\x55" * 2**17,
}


@pytest.mark.parametrize("closing", CLOSINGS)
@pytest.mark.parametrize("n_lacking", [1, 2, 5])
@pytest.mark.parametrize(
    ("subtype", "n_channels", "frame_bytes"),
    [("PCM_U8", 1, 1), ("PCM_16", 1, 2), ("PCM_24", 1, 3), ("PCM_16", 2, 4)],
)
def test_a_header_that_is_a_little_short_loses_no_sample_and_gains_none(
    path, caplog, subtype, n_channels, frame_bytes, n_lacking, closing
):
    soundfile.write(path, SIGNAL[:n_channels].T, 8000, subtype, format="WAV")  # It pads.
    data = patched(path.read_bytes(), 40, (1001 - n_lacking) * frame_bytes)
    path.write_bytes(data + CLOSINGS[closing])
    np.testing.assert_array_equal(whole(path), SIGNAL[:n_channels])
    assert f"claims {1001 - n_lacking} samples, but it holds 1001" in caplog.text


@pytest.mark.parametrize("size", [1001, 0, 0xFFFFFFFF])
def test_a_pad_byte_is_no_sample(path, caplog, size):
    soundfile.write(path, SIGNAL[0], 8000, "PCM_U8", format="WAV")
    path.write_bytes(patched(path.read_bytes(), 40, size))
    np.testing.assert_array_equal(whole(path), SIGNAL[:1])
    assert not caplog.text


@pytest.mark.parametrize(("n_samples", "size"), [(1000, 0xFFFFFFFF), (1000, 1000), (1001, 1001)])
def test_a_signal_that_ends_clipped_is_no_pad_byte(path, caplog, n_samples, size):
    soundfile.write(path, -np.ones(n_samples), 8000, "PCM_U8", format="WAV")
    path.write_bytes(patched(path.read_bytes(), 40, size))
    assert whole(path).shape == (1, n_samples)
    assert not caplog.text


@pytest.mark.parametrize("closing", [b"", LIST])
@pytest.mark.parametrize("size", [34222, 0, 0xFFFFFFFF, 400])
def test_a_keyed_signal_is_no_chunk(path, size, closing):
    """At 0.8 of full scale it spells "ffff", and then a size that leads to its end."""
    codes = np.resize(np.int16([0x6666, 0x6666, 0x6666, 0]), 17111)
    wavfile.write(path, 8000, codes)
    path.write_bytes(patched(path.read_bytes(), 40, size) + closing)
    np.testing.assert_array_equal(whole(path)[0] * 32768, codes)


@pytest.mark.parametrize("closing", [b"", LIST])
def test_a_header_that_fits_outweighs_samples_that_spell_a_chunk(plain, path, caplog, closing):
    path.write_bytes(plain[:-12] + b"a7Qz\4\0\0\0" + plain[-4:] + closing)
    assert whole(path).shape == SIGNAL.shape
    assert not caplog.text


@pytest.mark.parametrize("padding", [bytes(4), b"\x1a" * 100])
def test_padding_that_could_be_samples_is_named(plain, path, caplog, padding):
    path.write_bytes(plain + padding)
    np.testing.assert_array_equal(whole(path), SIGNAL)
    assert "taken for padding" in caplog.text


@pytest.mark.parametrize("between", [b"", LIST, b"\x01"])
@pytest.mark.parametrize("size", [4004, 0, 0xFFFFFFFF, 0x7FFFF000, 400, 5000, 8000])
def test_joined_files_are_refused_whatever_length_they_state(plain, path, size, between):
    first = patched(plain, 40, size)
    for second in (first, plain, plain + LIST, b"fLaC\0\0\0\x22" + bytes(34)):
        path.write_bytes(first + between + second)
        with pytest.raises(InputError, match="several sound files"):
            read_wav(path)


def test_a_join_is_found_across_two_reads(plain, path):
    one = patched(plain, 40, 0)
    path.write_bytes(one.ljust(44 + 2**20 - 6, b"\x01") + one)
    with pytest.raises(InputError, match="several sound files"):
        read_wav(path)


@needs_sox
def test_the_advice_for_a_recording_that_was_cut_off_works(plain, tmp_path):
    (tmp_path / "cut.wav").write_bytes(plain[:-402])
    with pytest.raises(InputError, match="cut short") as caught:
        read_wav(tmp_path / "cut.wav")
    subprocess.run(str(caught.value).split("`")[1].split(), cwd=tmp_path, capture_output=True)
    np.testing.assert_array_equal(whole(tmp_path / "whole.wav"), SIGNAL[:, :900])


@needs_sox
@pytest.mark.parametrize("bits", ["16", "24"])
def test_what_sox_streams_into_a_pipe(plain, path, bits):
    command = f"sox -t s16 -L -r 48000 -c 2 - -t wav -b {bits} -".split()
    path.write_bytes(subprocess.run(command, input=plain[44:], capture_output=True).stdout)
    np.testing.assert_array_equal(whole(path), SIGNAL)


def test_a_long_file_stays_on_disk(plain, path):
    path.write_bytes(patched(plain, 40, 0))
    with path.open("ab") as file:
        file.truncate(44 + 4 * 600 * 48000)
    tracemalloc.start()
    try:
        capture = read_wav(path)
        end = capture.read(600 * 48000 - 10, 10**9)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert end.shape == (2, 10)
    assert peak < 5e6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: b"", "is empty"),
        (lambda data: b"time,volts\n0,1\n", "looks like text"),
        (lambda data: b"fLaC" + data, "looks like a FLAC"),
        (lambda data: data[:8] + b"AVI " + data[12:], "not a WAV"),
        (lambda data: data[:30], "cut short"),
        (lambda data: data[:-400], "claims 1001 samples, but it holds 901"),
        (lambda data: patched(data[:44], 40, 0), "no samples"),
        (lambda data: patched(data[:44], 40, 0) + LIST, "no samples"),
        (lambda data: data[:12] + data[36:], "no format"),
        (lambda data: data[:12] + bytes(10**5), "leads to no samples"),
        (lambda data: patched(data, 20, 0x55, "<H"), "compressed"),
        (lambda data: patched(data, 22, 0, "<H"), "0 channels"),
        (lambda data: patched(data, 22, 65, "<H"), "65 channels"),
        (lambda data: patched(data, 22, 1, "<H"), "1 x 16 bits in 4 bytes"),
        (lambda data: patched(data, 24, 0), "0 samples"),
        (lambda data: patched(data, 24, 0xFFFFFFFF), "bytes a second"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(plain, path, change, message):
    path.write_bytes(change(plain))
    with pytest.raises(InputError, match=message) as caught:
        read_wav(path)
    assert str(path) in str(caught.value)


def test_a_missing_file_a_folder_and_a_file_that_shrinks(plain, path):
    with pytest.raises(InputError, match="does not exist"):
        read_wav(path)
    with pytest.raises(InputError, match="is a folder"):
        read_wav(path.parent)
    path.write_bytes(plain)
    capture = read_wav(path)
    path.write_bytes(plain[:100])
    with pytest.raises(InputError, match="shrank"):
        capture.read(0, 1000)


@given(offset=st.integers(0, 39), value=st.integers(0, 255))
@example(offset=24, value=0)
def test_a_damaged_header_byte_never_changes_the_result(plain, tmp_path_factory, offset, value):
    path = tmp_path_factory.getbasetemp() / "damaged.wav"
    path.write_bytes(patched(plain, offset, value, "B"))
    try:
        capture = read_wav(path)
    except InputError:
        return
    assert capture.sample_rate_hz == 48000
    np.testing.assert_array_equal(whole(path), SIGNAL)


def write(path, samples, rate_hz=48000, n_chunks=1):
    n_channels, n_samples = samples.shape
    chunks = np.array_split(samples, n_chunks, axis=1)
    write_wav(path, chunks, n_channels=n_channels, n_samples=n_samples, sample_rate_hz=rate_hz)


@given(
    values=st.lists(st.floats(-1, 1, width=32), min_size=1),
    n_channels=st.integers(1, 5),
    n_chunks=st.integers(1, 4),
)
@example(values=[1.0, -1.0, 0.7 / 32768], n_channels=2, n_chunks=1)
def test_scipy_reads_the_nearest_codes(tmp_path_factory, values, n_channels, n_chunks):
    path = tmp_path_factory.getbasetemp() / "written.wav"
    samples = np.float32([np.roll(values, shift) for shift in range(n_channels)])
    write(path, samples, 61.44e6 / 4, n_chunks)
    rate_hz, codes = wavfile.read(path)
    assert (rate_hz, codes.dtype) == (15_360_000, np.int16)
    exact = np.minimum(samples * 32768, 32767)
    assert np.abs(codes.reshape(-1, n_channels).T - exact).max() <= 0.5


def test_the_file_is_byte_for_byte_what_python_writes(plain, path):
    write(path, SIGNAL, n_chunks=3)
    assert path.read_bytes() == plain


@needs_sox
def test_sox_reads_a_radio_rate(plain, path):
    write(path, SIGNAL, 61.44e6)
    command = ["sox", "-t", "wav", path, "-t", "s16", "-L", "-"]
    assert subprocess.run(command, capture_output=True).stdout == plain[44:]
    assert read_wav(path).sample_rate_hz == 61.44e6


@pytest.mark.parametrize(
    ("rate_hz", "n_samples", "message"),
    [(44100.5, 1, "whole"), (2e9, 1, "rates from"), (np.nan, 1, "rates"), (8000, 2**30, "4 GB")],
)
def test_what_wav_cannot_hold_is_refused_before_any_work(path, rate_hz, n_samples, message):
    chunks = iter([SIGNAL])
    with pytest.raises(InputError, match=message):
        write_wav(path, chunks, n_channels=2, n_samples=n_samples, sample_rate_hz=rate_hz)
    assert next(chunks) is SIGNAL


@pytest.mark.parametrize("chunk", [SIGNAL[:, 1:], SIGNAL[:1], SIGNAL * 2, SIGNAL * np.nan])
def test_a_failed_write_leaves_the_old_file(path, chunk):
    path.write_text("old")
    with pytest.raises(ValueError, match="sample"):
        write_wav(path, [chunk], n_channels=2, n_samples=1001, sample_rate_hz=8000)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
