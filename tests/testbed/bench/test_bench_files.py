import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from testbed.bench.load import BUILT_IN, parse_assignment
from testbed.bench.render import bench_template

TEXT = '# 5 µs\nbackend = "sim"\n[frame]\nchip_rate_hz = "1 MHz"\n[waveform]\ntail_s = "5 µs"\n'


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("every_key", [False, True])
def test_init_prints_the_built_in_bench(name, every_key, tmp_path):
    path, text = tmp_path / "bench.toml", bench_template(name, every_key=every_key)
    assert (len(text.splitlines()) <= 35) != every_key
    path.write_text(text, encoding="ascii")
    assert testbed.load_bench(path).model_dump() == testbed.load_bench(name).model_dump()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(encoding, line_end, tmp_path):
    path = tmp_path / "my bench.toml"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    bench = testbed.load_bench(path)
    assert (bench.frame.chip_rate_hz, bench.waveform.tail_s) == (1e6, 5e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no settings"),
        (b"RIFF\0\0\0\0WAVE", "not a text file"),
        (b"[frame]\nchip_rate_hz = 32 kHz\n", r"line 2(?s:.*)chip_rate_hz = 32 kHz"),
        (b"format = 2\nnew_key = 1", "newer vlc-testbed"),
        (b"#" * 5_000_000, "over 4194304 bytes"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
    ],
    ids=range(6),
)
def test_bad_files(content, message, tmp_path):
    (tmp_path / "bench.toml").write_bytes(content)
    with pytest.raises(testbed.InputError, match=message):
        testbed.load_bench(tmp_path / "bench.toml")


@pytest.mark.parametrize(
    ("key", "nearest"),
    [
        ("frame.modulaton", "frame.modulation"),
        ("frame.chip_rate", "frame.chip_rate_hz"),
        ("frame.estimator", "receiver.estimator"),
        ("snr_db", "sim.snr_db"),
        ("reciever.estimator", "receiver"),
        ("Frame.n_leds", "frame"),
    ],
)
def test_an_unknown_key_is_refused_with_the_nearest(key, nearest):
    with pytest.raises(testbed.InputError, match=rf"Unknown key .* Did you mean {nearest}\?"):
        testbed.load_bench("sim", {key: 1})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frame.n_doppler": 33}, "odd.*Use 34"),
        ({"frame.n_pilots": 31}, "no room for data.*use 30 or fewer"),
        ({"frame.prefix_chips": 65}, "longer than the block"),
        ({"frame.n_delay": 65536, "frame.n_doppler": 1024}, "the limit is"),
        ({"frame.modulation": "17qam"}, "choose from bpsk"),
        ({"frame.tx_window": [1, 2]}, "lists 2 weights"),
        ({"frame.tx_window": [0] * 64}, "positive weight"),
        ({"frame.n_leds": 5, "frame.preamble_chips": 256}, "preamble of 640"),
        ({"frame.n_leds": True}, "not true or false"),
        ({"frame.n_leds": 1.5}, "n_leds = 1.5"),
        ({"frame.chip_rate_hz": float("nan")}, "chip_rate_hz = nan"),
        (["frame.n_leds=1"], "by dotted key"),
        ({1: 2}, "by dotted key"),
        ({"frame": 3}, "it is a section"),
        ({"seed": 1, "seed.x": 3}, "not a section"),
        ({"receiver.n_taps": 65}, "exceeds the block"),
        ({"receiver.doppler_points": 5}, "no span"),
        ({"frame.n_delay": 4096, "frame.tx_window": "sine"}, "at most 2048"),
        ({"drive.bias_a": 0.1}, "drive.swing_a is required"),
        ({"drive.bias_a": [0.1] * 3, "drive.swing_a": 0.1}, "lists 3 currents"),
    ],
)
def test_an_impossible_bench_says_why(change, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.load_bench("sim", change)


@pytest.mark.parametrize("spelling", ["16qam", "16-QAM", "QAM16"])
def test_modulation_spellings(spelling):
    assert testbed.load_bench("sim", {"frame.modulation": spelling}).frame.modulation == "16qam"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e3", 1000.0),
        ("true", True),
        ("[1, 2]", [1, 2]),
        ("32 kHz", "32 kHz"),
        ('"a=b"', "a=b"),
        ("1,5", "1,5"),
        ("1,", "1,"),
        ("2 # USB", "2 # USB"),
        ("1]\nother=[2", "1]\nother=[2"),
    ],
)
def test_set_takes_toml_or_a_bare_word(text, value):
    assert parse_assignment(f"key={text}") == ("key", value)


def test_overrides_leave_their_source_alone():
    first = testbed.load_bench("audio", {"frame.n_delay": 256})
    second = testbed.load_bench(first, {"frame.n_pilots": 3})
    assert (second.frame.n_delay, second.frame.n_pilots, first.frame.n_pilots) == (256, 3, 2)
    assert testbed.load_bench("audio").frame.n_delay == 128


VALUES = st.one_of(
    st.floats(),
    st.integers(),
    st.booleans(),
    st.text(max_size=6),
    st.lists(st.floats(), max_size=2),
)


@settings(max_examples=400)
@given(st.sampled_from(list(testbed.Bench.dotted_keys())), VALUES)
def test_any_value_gives_a_bench_that_reloads_or_a_message(key, value):
    try:
        bench = testbed.load_bench("sim", {key: value})
    except testbed.InputError:
        return
    assert testbed.load_bench(bench) == bench
