import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.base.errors import InputError
from drivers.files.csv.table import read_table
from drivers.files.formats import read_recording
from drivers.files.recording import Choices
from drivers.files.time_stamps import time_step

VOLTS = np.round(np.random.default_rng(1).normal(size=(2, 150)), 4)


def rows(form="{t:.6f},{a},{b}"):
    return [
        form.format(n=n, t=n * 1e-6, ms=n * 1e-3, a=a, b=b, ma=a * 1e3, mb=b * 1e3)
        for n, (a, b) in enumerate(VOLTS.T)
    ]


def table(head="Time (s),CH1 (V),CH2 (V)", form="{t:.6f},{a},{b}"):
    return "\n".join([head, *rows(form)]) + "\n"


def european(text, separator=";"):
    return text.replace(",", separator).replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "export.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


DIALECTS = {
    "commas": table(),
    "semicolons": european(table()),
    "tabs": table().replace(",", "\t"),
    "tabs and decimal commas": european(table(), "\t"),
    "spaces and decimal commas": european(table(), " "),
    "spaced units": table("Time (ms) CH 1 (mV) CH 2 (mV)", "{ms:.3f}  {ma:.1f} {mb:.1f}"),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table().encode("utf-16"),
    "windows-1252": table("Zeit [µs],Kanal ä,Kanal ö", "{n},{a},{b}").encode("cp1252"),
    "title": "Run 3; desk, 25.12.2024\n\n" + table(),
    "footer": table() + "End of data\n",
    "blank rows": table().replace("\n", "\n\n,,\n"),
    "russian": table("Время (мс),А (мВ),Б (мВ)", "{ms:.3f},{ma:.1f},{mb:.1f}"),  # noqa: RUF001
    "units row": european(table("Temps,Voie A,Voie B\n(ms),(mV),(V)\n", "{ms:.3f},{ma:.1f},{b}")),
    "no headings": table(""),
    "quoted": table('"t","a, b","c"', '"{t:.6f}","{a}","{b}"'),
    "quoted commas": table('"t","a","c"', '"{t:.6f}","{a}","{b}"').replace(".", ","),
    "row numbers": table(",time,a,b", "{n},{t:.6f},{a},{b}"),
    "time last": table("a,b,Time", "{a},{b},{t:.6f}"),
    "two times": table("TIME,CH1,,TIME,CH2", "{t:.6f},{a},,{t:.6f},{b}"),
    "sequence": table("X,CH1,CH4,Start,Increment,\nSequence,Volt,Volt,0,1e-6,", "{n},{a},{b},"),
    "interval in the heading": table("CH1(V),CH2(V),t0 = -1e-3s, tInc = 1e-06,", "{a},{b},,"),
    "peak detect": table("TIME,CH1,CH1 Peak Detect,CH2", "{t:.6f},{a},inf,{b}"),
    "settings beside": "Sample Interval,1e-6" + table("", ",,,{t:.6f},{a},{b},")[2:],
    "labelled settings": table(
        '"BlockNumber",1,1\n"VUnit","mV","V"\n"HResolution",1e-6,1e-6\n"HOffset",0,0',
        ",{ma:.1f},{b}",
    ),
    "settings on the right": table("", "{a},{b}").lstrip().replace("\n", ",,dt,1e-6\n", 1),
    "a column of text": table("when,t,a,b", "12:00:00,{t:.6f},{a},{b}"),
    "wide digits": table().replace("0", "\N{FULLWIDTH DIGIT ZERO}", 9),
    "settings with units beside": '"Record Length",150,"Points"'
    + table("", ",,,{t:.6f},{a},{b}")[3:],
    "wide brackets": table("t\uff08ms\uff09,a,b", "{ms:.3f},{a},{b}"),
    "comments": table("#Sample rate: 1 MHz\n#CH1,CH2", "{a},{b}"),
    "labview": table(
        "LabVIEW Measurement\t\nDelta_X\t1E-6\t1E-6\n***End_of_Header***\nX_Value\tA\tB\tComment",
        "\t{a}\t{b}",
    ),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_every_dialect_gives_the_same_capture(saved, name):
    capture = read_recording(saved(DIALECTS[name])).capture
    assert capture.sample_rate_hz == pytest.approx(1e6, rel=1e-9)
    np.testing.assert_allclose(capture.read(0, 999), VOLTS, rtol=1e-6)


@pytest.mark.parametrize("line", [2, 40, 130])
@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("{t},1", "ragged"),
        ("{t},1,2,3", "ragged"),
        ("{t},1,9.9e37", "overflow"),
        ("{t},-∞,1", "overflow"),
        ("{t},NaN,1", "overflow"),
        ("{t},1x,1", "not a number"),
        ("n/a,1.5,1", "not a number"),
        ("#DIV/0!,1.5,1", "not a number"),
    ],
)
def test_a_faulty_row_is_named(saved, line, form, cause):
    lines = table().split("\n")
    lines[line - 1] = form.format(t=lines[line - 1].split(",")[0])
    with pytest.raises(InputError, match=f"line {line}: .*{cause}"):
        read_recording(saved("\n".join(lines)))


@pytest.mark.parametrize("dialect", ["commas", "sequence"])
@pytest.mark.parametrize("line", [4, 76, 149])
def test_one_lost_row_is_a_gap(saved, dialect, line):
    lines = DIALECTS[dialect].split("\n")
    del lines[line - 1]
    with pytest.raises(InputError, match=f"line {line}: .*gap"):
        read_recording(saved("\n".join(lines)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t\ta\n1\t1,234\n2\t2,345\n", "line 2: '1,234' is ambiguous"),
        ("1,25\n3,75\n2,50\n", "line 1: .* is ambiguous"),
        (table("a,b", "{a},{b}"), "no sample rate.*--rate"),
        (table("Index,a", "{n},{a}"), "no sample rate.*--rate"),
        (table("Sample Interval,1e-6\nTime,a", "{ms},{a}"), "line 3: .*--rate"),
        (table() + "\n".join(rows()), "line 152: the time goes backwards"),
        (table() + table(), "line 152: .*not a number"),
        ("t,a\n0,1.5\n1e-3,\n2e-3,2.5\n3e-3,1.5\n", "line 3: a value is missing"),
        ("just words\n", "no rows of numbers"),
        (table(form="{t},{a} V,{b}"), "line 2: .*unit in the cell"),
    ],
    ids=range(10),
)
def test_doubt_is_a_message(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_recording(saved(text))


def test_options_give_the_rate_and_leave_out_an_overloaded_channel(saved):
    path = saved(table("a,x1,b", "{a},9.9e37,{b}"))
    capture = read_recording(path, Choices(rate_hz=5e3, channels=(3, 1))).capture
    assert capture.sample_rate_hz == 5e3
    np.testing.assert_allclose(capture.read(0, 999), VOLTS[::-1], rtol=1e-6)


@pytest.mark.parametrize("setting", ["XInc:,1e-6", "Sample Interval;0,000001;", "Fs = 1 MHz"])
def test_one_column_takes_its_rate_from_a_setting(saved, setting):
    capture = read_recording(saved(table(setting + "\nData:", "{a}"))).capture
    assert (capture.shape, capture.sample_rate_hz) == ((1, 150), pytest.approx(1e6))


@pytest.mark.parametrize(("blank", "end"), [("", ""), ("", "\r\n\r\n"), ("\r\n", "\r\n")])
def test_a_long_table_keeps_its_lines(saved, blank, end):
    text = "t,v\r\n" + "0.123456789,0.987654321\r\n" * 50_000 + blank
    read = read_table(saved(text + "1,2" + end))
    assert (read.values.shape, read.values[-1].tolist()) == ((50_001, 2), [1, 2])
    line = 50_002 + bool(blank)
    assert read.line_of(50_000) == line
    with pytest.raises(InputError, match=f"line {line}: .*ragged"):
        read_table(saved(text + "1,2,3" + end))


def test_a_table_keeps_its_headings_and_lines(saved):
    read = read_table(saved("LED 3\nI;P\nmA;µW\n1;0,5\n\n2;1.234,5\n"))
    assert read.headings == ("I (mA)", "P (µW)")
    assert read.values.tolist() == [[1, 0.5], [2, 1234.5]]
    assert [read.line_of(0), read.line_of(1)] == [4, 6]


@given(st.floats(1e6, 2e7), st.floats(-1, 0), st.sampled_from(["%.6f", "%.3e", "%.5g", "single"]))
def test_rounded_stamps_give_the_rate(rate_hz, start, form):
    times_s = (start + np.arange(20_000) / 20_000) * 20_000 / rate_hz
    if form == "single":
        stamps = (times_s + 1).astype(np.float32).astype(float)
    else:
        stamps = np.array([float(form % time_s) for time_s in times_s.tolist()])
    assert time_step(stamps, str)[0] * rate_hz == pytest.approx(1, abs=5e-5)


def test_real_exports_give_their_known_values(external, cli):
    folder = external / "data" / "scope_exports"
    warned = 0
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        result = cli("inspect", folder / name, "--json")
        assert result.json["sample_rate_hz"] == pytest.approx(expected["sample_rate_hz"], rel=1e-7)
        for key in ("channel_count", "sample_count", "first_values_v", "last_value_v"):
            np.testing.assert_allclose(result.json[key], expected[key], 1e-6, 1e-6, err_msg=name)
        warned += "but it has 400 rows" in result.stderr
    assert warned == 5


def test_whole_numbers_beside_exponents_are_two_columns(tmp_path):
    (tmp_path / "taps.csv").write_text("time (ns),gain\n0,1e-6\n1,0\n2,3e-6\n")
    assert read_table(tmp_path / "taps.csv").values.tolist() == [[0, 1e-6], [1, 0], [2, 3e-6]]
