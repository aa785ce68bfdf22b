"""The files of tests/awkward, and others with the same kinds of fault, through the command line."""

import json
import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import savemat, wavfile

from drivers.base.errors import InputError
from drivers.files.arrays import read_arrays
from tests.drivers.files.test_binary_captures import changed, isf, keysight, npy, trc, wfm, written
from tests.drivers.files.test_odd_captures import STEPS, VOLTS, rows

FOLDER = Path(__file__).parents[2] / "awkward"
EXPECTED = json.loads((FOLDER / "expected.json").read_text("utf-8"))
WARNINGS = {"owon_falling_time.csv": "counts down", "wav_size_counts_header.wav": "claims 9622"}
SHORT = FOLDER / "short_fast_4g.csv"
PLAIN = rows("{s:.6e},{v:.4f}")
MILLIVOLTS = rows("{s:.6e},{mv:.2f}")
CODES = np.random.default_rng(1).integers(-9000, 9000, 20_000).astype("<i2")


@pytest.fixture
def inspect(cli):
    def run(content, *words):
        Path("capture").write_bytes(content.encode() if isinstance(content, str) else content)
        return cli("inspect", "capture", "--json", *words)

    return run


def assert_warns(result, warning):
    assert result.exit_code == 0, result.stderr
    assert warning in result.stderr if warning else not result.stderr


def hdf5(units=None, attribute="units", **datasets):
    def write(file):
        with h5py.File(file, "w") as root:
            root.update(datasets)
            for name, unit in (units or {}).items():
                root[name].attrs[attribute] = unit

    return written(write)


def mat(version="5", **variables):
    return written(lambda file: savemat(file, {"y": VOLTS, **variables}, format=version))


def mat73(text):
    def write(file):
        with h5py.File(file, "w", userblock_size=512) as root:
            root.update(y=VOLTS[None], dt=[[1e-6]], DataType=[[ord(letter)] for letter in text])
            root["DataType"].attrs["MATLAB_class"] = np.bytes_("char")

    return b"MATLAB 7.3" + written(write)[10:]


def falling(pattern):
    return "".join(pattern.format(ms=0.1 - n * 1e-3, v=v) + "\n" for n, v in enumerate(VOLTS))


@pytest.mark.parametrize("name", EXPECTED)
def test_an_awkward_file_gives_its_values(cli, name):
    result = cli("inspect", FOLDER / name, "--json")
    assert_warns(result, WARNINGS.get(name))
    for key, value in EXPECTED[name].items():
        if key == "unit":
            assert result.json[key] == value
        else:
            np.testing.assert_allclose(result.json[key], value, rtol=1e-6)


HANTEK = "#timebase=2000000(ns)\n,#voltbase=200000({})\n#size=500\n"
SAID = "read as a column's unit"
READ = {
    "Hantek in millivolts": (HANTEK.format("uV") + rows("{s:.6e},{mv:.0f}"), None),
    "Hantek in volts": (HANTEK.format("mv/100") + PLAIN, None),
    "Hantek's scale in millivolts": ("#timebase=400(us),#voltbase=500(mV)\n" + PLAIN, None),
    "Hantek in doubt": (HANTEK.format("uV") + rows("{s:.6e},{mv:.2f}"), "read as millivolts"),
    "settings without values": ("Time/div (ms),Volts/div (mV)\n" + PLAIN, "taken for a setting"),
    "settings with colons": ("Timebase: 2 ms,Range: 500 mV\n" + PLAIN, None),
    "settings with spaces": ("# Timebase 2 ms Range 500 mV\n" + PLAIN.replace(",", " "), None),
    "units in the keys": ("Sweep (ms): 2, Gain (mV): 500\nTime,CH1\n" + PLAIN, None),
    "a key and its value": ("Range (mV),500\nTimebase (ms),2\n" + PLAIN, None),
    "units a division": ("ms/div and mV/div as set\nTime,CH1\n" + PLAIN, None),
    "a range in a heading": ("Time (s),CH1 500mV\n" + PLAIN, "not understood"),
    "a range beside a unit": ("Time (s),CH1 (V) range=500 mV\n" + PLAIN, None),
    "any setting and its value": ("Holdoff (ns),100\n" + PLAIN, "taken for a setting"),
    "a level and its value": ("Hysteresis [mV],20\n" + PLAIN, "taken for a setting"),
    "values behind their units": ("#Holdoff(ns) 100,#Vpp(mV) 20\n" + PLAIN, "taken for a setting"),
    "keys over values": ("Rise time (ns),Vpp (mV)\n12.5,2000\nTime,CH1\n" + PLAIN, None),
    "units in capitals": ("TIME (US),CH1 (MV)\n" + rows("{us},{mv:.2f}"), None),
    "a numbered channel": ("Time (s),Channel 1 mV\n" + rows("{s:.6e},{mv:.2f}"), None),
    "falling time, unnamed": (falling("{ms:.4f}e-3,{v:.4f}"), "counts down"),
    "falling time in an array": (hdf5(t=-STEPS * 1e-6, y=VOLTS), "counts down"),
    "an index and an interval": (
        "Time interval  :,1.00000uS\n\nindex,CH1_Voltage(mV)\n" + rows("{us},{mv:.2f}"),
        None,
    ),
    "an index last": ("CH1,Time,#\n" + rows("{v:.4f},{s:.6e},{us}"), None),
    "an index among arrays": (hdf5(index=STEPS, y=VOLTS, dt=1e-6), None),
    "an interval with units": (hdf5({"SampleSpacing": "ns"}, y=VOLTS, SampleSpacing=[1e3]), None),
    "Units in capitals": (hdf5({"y": "mV", "dt": "ns"}, "Units", y=VOLTS * 1e3, dt=1e3), None),
    "a rate with units": (hdf5({"rate": "MSa/s"}, y=VOLTS, rate=1), None),
    "an interval a channel": (hdf5(ch1=VOLTS, ch2=VOLTS, XDelta=[1e-6, 1e-6]), None),
    "an interval in a MAT file": (mat(Spacing=1e-6), None),
    "an interval as text": (hdf5(y=VOLTS, SampleInterval="1000 ns"), None),
    "a rate as text": (hdf5(y=VOLTS, SampleRate="1e6"), None),
    "texts in a MAT file": (mat(Fs="1 MHz", DataType="real", note="in liquid", empty=""), None),
    "a text in MAT 7.3": (mat73("real"), None),
    "an interval's unit beside it": (mat(dt=1, dt_unit="us"), "applied to dt"),
    "a time's unit beside it": (hdf5(y=VOLTS, t=STEPS, XUnits="us"), "applied to t"),
    "a delay's unit": (mat(t=STEPS * 1e-6, delay_unit="ms"), "not applied"),
    "a timebase's unit": (mat(dt=1e-6, timebase_unit="ms"), "not applied"),
    "two things' units": (mat(t=STEPS / 1e3, time_unit="ms", delay_unit="us"), "applied to t"),
    "one array's unit": (mat(t=STEPS * 1e-6, dt=1, dt_unit="us"), "applied to dt."),
    "another array's axis": (mat(dt=1e-6, psd={"x_unit": "Hz"}), None),
    "texts that are no rates": (mat(dt=1e-6, rate="0.5", ts="20240101", iq_span="n/a"), None),
    "an I/Q modulation": (mat(dt=1e-6, modulation_type="IQ"), "not as I/Q pairs"),
    "a complex channel": (mat(dt=1e-6, channel_type="complex multipath"), "not as I/Q pairs"),
    "a complex transmitter": (mat(dt=1e-6, tx={"is_complex": True}), "not as I/Q pairs"),
    "real from complex": (mat(dt=1e-6, type="real, from complex"), "not as I/Q pairs"),
    "an I/Q modulation in a note": ("Modulation Type,IQ\nTime,CH1\n" + PLAIN, "not as I/Q pairs"),
    "an I/Q modulation in words": (
        "# Modulation Type: IQ\n" + PLAIN.replace(",", " "),
        "not as I/Q pairs",
    ),
    "I/Q within a name": (hdf5(rx_iq_mod_out=VOLTS, dt=1e-6), "not as I/Q pairs"),
    "I/Q within a heading": ("Time,IQ mod out\n" + PLAIN, "not as I/Q pairs"),
    "headings like knobs": ("Delay (ms),Trigger (mV)\n" + rows("{us}e-3,{mv:.2f}"), None),
    **{
        f"the samples' unit as {setting}": (f"{setting}\n{table}", SAID)
        for setting in ("# units='mV'", "% fs=1e6, units = 'mV';", '# {"y_unit": "mV"}')
        for table in ["Time,CH1\n" + MILLIVOLTS]
    },
    "a unit among spaces": ("# fs=1e6 units='mV'\n" + MILLIVOLTS.replace(",", " "), SAID),
    "a unit above one column": ("# fs=1e6\n# units='mV'\n" + rows("{mv:.2f}"), SAID),
    "one channel's unit": ("CH2 units: mV\nt,CH1,CH2\n" + rows("{s:.6e},{v:.4f},{mv:.2f}"), SAID),
    "the time's unit": ("# time_unit='us'\nTime,CH1\n" + rows("{us},{v:.4f}"), SAID),
    "a unit for each column": ("Units,ms,mV\nRun,1,a\nt,y\n" + rows("{ms:.3f},{mv:.2f}"), SAID),
    "a heading against a setting": ("# units='mV'\nTime,CH1 (V)\n" + PLAIN, None),
    **{
        f"no column's unit as {setting}": (f"{setting}\n{table}", "not applied")
        for setting in ("Level,20,Units,mV", "Units,500 mV", "Units,mV/div", "Horizontal Units,us")
        for table in ["Time,CH1\n" + PLAIN]
    },
    "a bias's unit": ("# bias=300; unit=mV\nTime,CH1\n" + PLAIN, "not applied"),
    "a section's unit": ("Trigger,Time Units,us\nTime,CH1\n" + PLAIN, "not applied"),
    "an unknown setting's unit": ("Ripple,20,Unit,mV\nTime,CH1\n" + MILLIVOLTS, SAID),
    "a cursor's unit": ("# cursor time units: us\nTime,CH1\n" + PLAIN, "not applied"),
    "a unit below a level": ("Level,20\nUnit,mV\nTime,CH1\n" + MILLIVOLTS, SAID),
    "headings that say unit": ("Time unit: s,CH1 unit: mV\n" + MILLIVOLTS, None),
    "a row that says unit": ("Time,CH1\nUnit:us,Unit:V\n" + rows("{us},{v:.4f}"), None),
    "a unit before its key": ("mV,Units\nTime,CH1\n" + PLAIN, "not applied"),
    "a trigger's unit": ("# trigger units=mV\n" + PLAIN.replace(",", " "), "not applied"),
    "a range's unit as headings": ("# range=500, units: mV\n" + PLAIN, "not applied"),
    "two units for one channel": ("units=mV\nunits=V\nTime,CH1\n" + PLAIN, "none was applied"),
    "the samples' unit beside them": (mat(y=VOLTS * 1e3, dt=1e-6, units="mV"), "applied to y"),
    "a unit in a header": (mat(y=VOLTS * 1e3, dt=1e-6, meta={"YUnits": "mV"}), "applied to y"),
    "one array's volts": (hdf5(ch1=VOLTS, ch2=VOLTS * 1e3, dt=1e-6, ch2_unit="mV"), "to ch2."),
    "the unit of scaled codes": (
        hdf5(y=np.int32(VOLTS * 1e4 - 4000), YInc=0.1, YOrg=400, YUnits="mV", dt=1e-6),
        "applied to y",
    ),
    "an attribute's unit, once": (hdf5({"y": "mV"}, y=VOLTS * 1e3, unit="mV", dt=1e-6), "not app"),
    "a trigger's unit in a struct": (mat(dt=1e-6, trigger={"units": "mV"}), "not applied"),
    "a range's unit in an array file": (mat(dt=1e-6, range=500, range_unit="mV"), "not applied"),
    "I/Q in a remark": ("# Interleaved IQ samples\n" + PLAIN, "not as I/Q pairs"),
    "I/Q in cells": (mat(dt=1e-6, info=np.array(["Type", "IQ"], object)), "not as I/Q pairs"),
    "I/Q in rows of text": (mat(dt=1e-6, columns=["I ", "Q "]), "not as I/Q pairs"),
    "an empty row and no time": (
        "Sample Rate,1e6\nCH1\n" + rows("{v:.4f}").replace("\n", '\n""\n', 1),
        "line 5 follows a line without values",
    ),
    "no first values": ("Time,CH1\n-2e-6,\n-1e-6,\n" + PLAIN, "line 2: a cell is empty"),
    "no first value or heading": ("-1e-6,\n" + PLAIN, "line 1: a cell is empty"),
    "no first time, and a value of 1": (",1\n" + PLAIN, "line 1: a cell is empty"),
    "no first time, and a value of 0": ("Time,CH1\n,0\n" + PLAIN, "line 2: a cell is empty"),
    "no first time, last": (
        "CH1,Time\n0.5,\n" + rows("{v:.4f},{s:.6e}"),
        "line 2: a cell is empty",
    ),
    "no first time": ("Time,CH1\n,0.5\n" + PLAIN, "line 2: a cell is empty"),
    "no first time or heading": (",5000\n" + PLAIN, "line 1: a cell is empty"),
    "no first time after an index": (
        "n,Time,CH1\n,,0.5\n" + rows("{us},{s:.6e},{v:.4f}"),
        "line 2",
    ),
    "no first time beside settings": (
        "Sample Interval,1e-6,,,0.5\n" + rows(",,,{s:.6e},{v:.4f}"),
        "line 1: a cell is empty",
    ),
}


@pytest.mark.parametrize("kind", READ)
def test_each_gives_the_same_signal(inspect, kind):
    content, warning = READ[kind]
    assert_warns(result := inspect(content), warning)
    assert (result.json["sample_rate_hz"], result.json["sample_count"]) == (pytest.approx(1e6), 500)
    for values in result.json["first_values_v"]:
        np.testing.assert_allclose(values, VOLTS[:3], atol=1e-3)


def test_a_line_of_many_units_warns_once(inspect):
    result = inspect("# " + "level=1 unit=mV " * 500 + "\nTime,CH1\n" + PLAIN)
    assert result.stderr.count("not applied") == 1


def flac(claimed):
    data = written(lambda file: soundfile.write(file, CODES, 8000, format="FLAC"))
    return changed(data, 22, ">I", claimed)


def wav(claimed):
    return changed(written(lambda file: wavfile.write(file, 8000, CODES)), 40, "<I", 2 * claimed)


TAGS = b"LIST\x40\0\0\0INFO" + b"a" * 60 + b"id3 \3\0\0\0ID3\0"
ID3 = b"ID3\4\0\0\0\0\2\1" + b"a" * 257
LONG_ID3 = b"ID3\4\0\x10\0\x08\0\0" + b"a" * 2**17 + b"3DI\4\0\x10\0\x08\0\0"
ID3V1 = b"TAG" + b"title".ljust(125, b"\0")
LENGTHS = {
    "FLAC, behind a tag": (ID3 + flac(20_000), 20_000, None),
    "FLAC, unknown, between tags": (LONG_ID3 + ID3 + bytes(9) + flac(0) + ID3V1, 20_000, None),
    "FLAC, broken off, behind a tag": (ID3 + flac(0)[:-100], 16_384, "breaks off"),
    "FLAC, long, with a tag": (flac(19_000) + ID3V1, 20_000, "claims 19000"),
    "FLAC, twice": (flac(20_000) * 2, 20_000, "is not read"),
    "WAV, between tags": (ID3 + wav(20_000) + ID3V1, 20_000, None),
    "WAV, unknown, with bare tags": (wav(0) + ID3 + ID3V1, 20_000, None),
    "FLAC, a little short": (flac(20_100), 20_000, "claims 20100"),
    "FLAC, long": (flac(5000), 20_000, "claims 5000"),
    "FLAC, broken off": (flac(0)[:-100], 16_384, "breaks off"),
    "FLAC, cut in its last block": (flac(16_500)[:-100], 16_384, "claims 16500"),
    "FLAC, with a tag": (flac(20_000) + b"TAG" + bytes(125), 20_000, None),
    "WAV, a little short": (wav(20_100), 20_000, "claims 20100"),
    "WAV, unknown, with tags": (wav(0) + TAGS, 20_000, None),
    "WAV, short, with tags": (wav(20_022) + TAGS, 20_000, "claims 20022"),
    "WAV, a placeholder less the header": (wav(2**30 - 18), 20_000, None),
    "WAV, a little long": (wav(19_982), 20_000, "claims 19982"),
}


@pytest.mark.parametrize("kind", LENGTHS)
def test_a_recorders_wrong_length(inspect, kind):
    content, count, warning = LENGTHS[kind]
    assert_warns(result := inspect(content), warning)
    assert result.json["sample_count"] == count
    assert result.json["last_value_v"] == [pytest.approx(CODES[count - 1] / 32768)]


BYTES_AS_FLOATS = np.frombuffer(bytes(range(100, 124)) * 20, "<f4")
REFUSED = {
    "Rigol's blocks": ((FOLDER / "rigol_blocks.bin").read_bytes(), "far longer.*CSV"),
    **{f"long {f.__name__}": (f() + b"xyz" * 999, "far longer") for f in (keysight, wfm, trc, npy)},
    "codes as floats": (keysight()[:-480] + BYTES_AS_FLOATS.tobytes(), "no measurement"),
    "codes as float WAV": (
        written(lambda f: wavfile.write(f, 8000, BYTES_AS_FLOATS)),
        "no measur",
    ),
    "tiny values": (hdf5(y=VOLTS * 1e-36, dt=1e-6), "no measurement"),
    "a rate too low": (hdf5(y=VOLTS, dt=1e300), "1e-300.*--rate"),
    "an absurd rate": (hdf5(y=VOLTS, dt=2e-19), "5e\\+18.*--rate"),
    "FLAC, much too short": (flac(30_000), "cut short"),
    "FLAC, cut off": (flac(20_000)[:20_000], "holds 8192.*recorder was cut off"),
    "I/Q WFM": ((FOLDER / "tek_iq.wfm").read_bytes(), "complex"),
    "I/Q TRC": (changed(trc(), 316, ">H", 5), "complex"),
    "I/Q ISF": (isf().replace(b":CURV", b"PT_F XY;:CURV"), "complex"),
    "I/Q table": ("Waveform Type,IQ\nTIME,CH1\n" + PLAIN, "complex"),
    "I/Q columns": ("Time,I (V),Q (V)\n" + rows("{s:.6e},{v:.4f},{low:.4f}"), "complex.*--chann"),
    "I/Q variables": (hdf5(I=VOLTS, Q=VOLTS, dt=1e-6), "complex.*--variable"),
    "I/Q suffixes": ("Time,CH1_I,CH1_Q\n" + rows("{s:.6e},{v:.4f},{low:.4f}"), "complex"),
    "I/Q cells": ("Time,a,b\n" + rows("{s:.6e},{v:.4f},{v:.4f}{low:+.4f}j"), "complex"),
    "I/Q by name": (hdf5(IQData=VOLTS, dt=1e-6), "complex.*--variable"),
    "I/Q as text": (hdf5(y=VOLTS, dt=1e-6, DataType="IQ"), "complex"),
    "I/Q as MAT text": (mat(dt=1e-6, meta={"format": "I/Q, interleaved"}), "meta.format.*complex"),
    "I/Q as MAT 4 text": (mat("4", dt=1e-6, SignalType="complex"), "is complex"),
    "I/Q as MAT 7.3 text": (mat73("IQ"), "complex"),
    "I/Q as NumPy text": (written(lambda f: np.savez(f, y=VOLTS, datatype="cf32_le")), "complex"),
    "I/Q by a flag": (hdf5(y=VOLTS, dt=1e-6, is_iq=True), "complex"),
    "I/Q by a heading": ("Time,IQ waveform\n" + PLAIN, "complex.*--channels"),
    "I/Q by a bare key": ("Type,IQ\nTime,CH1\n" + PLAIN, "complex.*--channels"),
    "two units of time": (mat(t=STEPS, time_unit="s", x_unit="us"), "different units.*--rate"),
    "a spectrum's spacing": (hdf5(y=VOLTS, Spacing=1e-6, XUnits="Hz"), "spectrum"),
    "channels at two rates": (
        hdf5(**{"a/ch1": VOLTS, "a/dt": 1e-6, "b/ch2": VOLTS, "b/dt": 2e-6}),
        "differ in rate",
    ),
    "an MP3 behind a tag": (ID3 + b"\xff\xfb" + bytes(999), "MP3"),
    "long ISF": (b":WFMP:BYT_N 1;NR_P 40;XIN 1;YMU 1;:CURV #44000" + bytes(4000), "far longer"),
    "I/Q settings": (hdf5(y=VOLTS, dt=1e-6, IQ_span=1e5), "complex"),
    "words in the second row": ("Time,CH1\n-1e-6,1\nbad,row\n" + PLAIN, "line 3"),
    "an index alone": ("Sample Interval,1e-6\nIndex,CH1\n" + rows("{us},"), "only an index"),
    "times alone": ("Sample Rate,1e6\n" + rows("{s:.6e}"), "only an even ramp.*--channels 1"),
    "rounded times with a gap": (
        "# fs=1e6\n" + rows("{ms:.2f}", np.delete(STEPS, range(200, 230))),
        "only an even ramp",
    ),
    "falling times alone": ("# fs=1e6\n" + falling("{ms:.4f}"), "only an even ramp"),
    "an index and times": ("# fs=1e6\n" + rows("{us},{s:.6e}"), "only an even ramp"),
    "times in a nameless array": (written(lambda f: np.savez(f, STEPS / 1e6, fs=1e6)), "even ramp"),
    "an index in a nameless array": (written(lambda f: np.save(f, STEPS)), "only an index"),
    "an index and no rate": ("Index,CH1\n" + rows("{us},{v:.4f}"), "--rate"),
    "falling time with a gap": (
        falling("{ms:.4f}e-3,{v:.4f}").replace("\n0.0500e-3", "\n#"),
        "gap",
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refused(inspect, kind):
    content, message = REFUSED[kind]
    assert (result := inspect(content)).exit_code == 2
    assert re.search(message, result.json["error"])


@pytest.mark.parametrize("kind", ["I/Q table", "I/Q as text", "I/Q by a flag"])
def test_a_user_may_overrule_a_setting_that_states_iq(inspect, kind):
    content, _ = REFUSED[kind]
    assert "--channels 1" in inspect(content).json["error"]
    assert_warns(inspect(content, "--channels", "1"), "not as I/Q pairs")


@pytest.mark.parametrize(
    ("content", "words", "warning"),
    [
        (rows("{ms:.3f}"), ["--channels", "1"], "only an even ramp"),
        ("CH1\n" + rows("{ms:.3f}"), [], "only an even ramp"),
        ("\n".join(map(str, np.linspace(-1, 1, 500))), [], "only an even ramp"),
        ("CH1 (V)\n" + rows("{ms:.3f}"), [], None),
        ("\n".join(map(str, 1 - np.exp(-STEPS / 100))), [], None),
    ],
    ids=["chosen", "named", "not at the rate", "in volts", "a step response"],
)
def test_a_lone_column_that_rises_may_be_the_signal(inspect, content, words, warning):
    assert_warns(result := inspect(content, "--rate", "1e6", *words), warning)
    assert result.json["sample_count"] == 500


@pytest.mark.parametrize("kind", ["I/Q table", "I/Q columns", "I/Q cells"])
def test_read_arrays_makes_no_real_arrays_of_a_table_of_iq_pairs(tmp_path, kind):
    (tmp_path / "pairs.npy").write_text(REFUSED[kind][0])
    with pytest.raises(InputError, match="is not a MAT, NPY, NPZ or HDF5 file"):
        read_arrays(tmp_path / "pairs.npy")


def test_a_rate_settles_two_units_of_time(inspect):
    assert inspect(REFUSED["two units of time"][0], "--rate", "1e6").exit_code == 0


def test_a_short_fast_capture_takes_little_memory(cli):
    cli("receive", "audio", SHORT, "--rate", "48kHz")  # The imports are not counted.
    tracemalloc.start()
    try:
        results = [cli("receive", "audio", SHORT, *more) for more in ([], ["--rate", "9e12"])]
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 30e6
    for result, duration in zip(results, ("100 ns", "44.44 ps"), strict=True):
        assert result.exit_code == 1
        assert f"lasts {duration}, and a frame" in result.stderr


@pytest.mark.parametrize("rate", ["1e13", "1e300"])
def test_every_command_refuses_a_rate_that_no_instrument_has(cli, rate):
    for words in (
        ["inspect", SHORT],
        ["receive", "audio", SHORT],
        ["receive", "audio", "-"],
        ["transmit", "audio", "--out", "-"],
        ["play", "sim", SHORT, "--out", "pair.npz"],
        ["sweep", "sim", "--play", SHORT, "--out", "run", "--vary", "sim.snr_db=10"],
    ):
        result = cli(*words, "--rate", rate)
        assert (result.exit_code, "to under 1e+13" in result.stderr) == (2, True), result.stderr


def test_a_pipe_refuses_a_frame_of_billions_of_samples(cli):
    result = cli("transmit", "audio", "--out", "-", "--rate", "1e12")
    assert (result.exit_code, "Lower --rate" in result.stderr) == (2, True)
