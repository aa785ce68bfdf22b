"""Whatever plays, the virtual LED stays inside limits that only just allow it."""

import os
import re
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sim_backend.virtual import VirtualBackend
from tests.lab.benches import (
    assert_borne_in_a_row,
    assert_safe_and_at_rest,
    few_levels,
    tight_bench,
    write_bench,
)
from tests.virtual_benches import GENERATORS, WIRINGS

COMMANDS = {
    "run": [],
    "sweep": ["--vary", "waveform.headroom=0.4,1,3", "--out", "swept"],
    "monitor": ["--count", "2"],
    "verify": ["--set", "virtual.cable=false"],
    "loading": ["--set", "frame.scheme=ofdm", "--out", "loaded.toml"],
    "doctor": [],
    "calibrate": ["--out", "desk.json"],
    "tune": ["--out", "tuned.toml"],
}


# Every command on every wiring, but the slow ones on a few. The conventions take turns.
SLOW = {"doctor": 2, "calibrate": 2, "tune": 4}
CASES = [
    (command, wiring, bool((n + turn) % 2))
    for turn, command in enumerate(COMMANDS)
    for n, wiring in enumerate(list(WIRINGS)[:: SLOW.get(command, 1)])
]
MOST_EXCHANGES = 30  # Then Ctrl-C ends it: a whole `tune` takes a minute.


@pytest.mark.sampled(every=25)
@pytest.mark.parametrize(
    ("seed", "command", "wiring", "spans_data"), [(n, *case) for n, case in enumerate(CASES)]
)
def test_under_any_command(seed, command, wiring, spans_data, cli, monkeypatch):
    rng, benches, exchanges = np.random.default_rng(seed), [], count()
    build, play = VirtualBackend._build, VirtualBackend.play_and_record

    def watched(backend):
        benches.append(build(backend))
        benches[-1].instruments["generator"].amplitude_spans_data = spans_data
        return benches[-1]

    def counted(*args):
        if next(exchanges) == MOST_EXCHANGES:
            raise KeyboardInterrupt
        return play(*args)

    monkeypatch.setattr(VirtualBackend, "_build", watched)
    monkeypatch.setattr(VirtualBackend, "play_and_record", counted)
    bench = tight_bench(
        wiring,
        str(rng.choice(GENERATORS)),
        bias_a=rng.uniform(0.01, 0.014),
        swing_a=rng.uniform(0.011, 0.014),
        spare=rng.uniform(0.01, 0.05),
        **{
            "seed": seed,
            "waveform.headroom": float(rng.choice([0.3, 0.5, 1, 2, 3, 6])),
            "waveform.bias_db": rng.uniform(3, 16),
            "frame.chip_rate_hz": 1e6,
        },
    )
    write_bench(bench)
    done = cli(command, "bench.toml", *COMMANDS[command])
    for instruments in benches:
        assert_safe_and_at_rest(SimpleNamespace(instruments=instruments, settings=bench.lab))
    sent = [text for each in benches for name, text in each.log if name == "generator"]
    has_played = any(re.fullmatch(r"\S*OUTP\d?(:STAT)? ON", text) for text in sent)
    assert has_played or re.search("above its|too much for", done.stderr), done.stderr


@example("driver, 50 ohms", "33522B", True, 0.008, 0.014, [[1, -0.3, -0.3, -0.3, -0.3]])
@example("resistor, amplifier", "AFG3252", False, 0.008, 0.012, [[0, -1]])
@settings(max_examples=300 if os.environ.get("VLC_TESTBED_THOROUGH") else 15)
@given(
    st.sampled_from(list(WIRINGS)),
    st.sampled_from(GENERATORS),
    st.booleans(),
    st.floats(0.005, 0.014),
    st.floats(0.011, 0.014),
    st.lists(few_levels(), min_size=1, max_size=2),
)
def test_under_any_waveforms_in_a_row(wiring, generator, spans_data, bias_a, swing_a, waveforms):
    bench = tight_bench(wiring, generator, bias_a, swing_a, spare=0.02)
    assert_borne_in_a_row(bench, waveforms, spans_data=spans_data)
