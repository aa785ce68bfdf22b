"""The virtual bench's wiring and servers."""

import threading
from pathlib import Path

import pytest

from drivers.base.errors import InputError
from sim_backend.instruments.bench import SUPPLIES
from sim_backend.instruments.circuit import Detector
from tests.sim_backend.sockets import TEE, OnSockets, build


class TestBench(OnSockets):
    @pytest.mark.parametrize(
        ("wiring", "message"),
        [
            ({"scope": "X"}, "Choose from DSOX2024A"),
            ({"trigger": 1}, "Two cables"),
            ({"leds": [TEE]}, "no supply output"),
            ({"detectors": [Detector(scope_channel=5)]}, "no MDO3014 input 5"),
        ],
    )
    def test_impossible_wiring(self, wiring, message):
        with pytest.raises(InputError, match=message):
            build(**wiring)

    @pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="counts files as Linux does")
    def test_nothing_is_left_open(self):
        def in_use():
            return set(threading.enumerate()), set(Path("/proc/self/fd").iterdir())

        threads, files = in_use()
        with build(supplies=list(SUPPLIES)) as bench:
            bench.unplug("supply1")
        assert in_use()[0] <= threads
        assert len(in_use()[1]) <= len(files)

    def test_a_crash_in_a_server_surfaces(self, connect):
        bench = build().__enter__()
        bench.on_command = lambda *_: 1 / 0
        assert connect(bench.scope_address).ask("*IDN?") == ""
        with pytest.raises(ZeroDivisionError):
            bench.__exit__(None, None, None)
