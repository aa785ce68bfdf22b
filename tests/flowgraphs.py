"""Real GNU Radio processes on 127.0.0.1, from the files that `flowgraphs` writes."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import testbed
from drivers.gnuradio.shipping import write_flowgraphs
from tests.links import set_options
from tests.processes import free_addresses, until

RATE_HZ = 250e3
STAND_IN = Path(__file__).parent / "tools" / "usrp-stand-in"
QUICK = {
    "gnuradio.sample_rate_hz": RATE_HZ,
    "gnuradio.timeout_s": 20,
    "frame.chip_rate_hz": RATE_HZ / 4,
    "frame.n_doppler": 16,
    "frames": 3,
}


def gnuradio_python():
    """A Python that VLC_TESTBED_GNURADIO names must work, so that CI cannot skip."""
    if named := os.environ.get("VLC_TESTBED_GNURADIO"):
        return named
    if not (program := shutil.which("gnuradio-config-info")):
        pytest.skip("GNU Radio is not on the path, and VLC_TESTBED_GNURADIO names no Python of it")
    return shutil.which("python3", path=Path(program).parent) or "python"


def its_environment(folder):
    """GNU Radio keeps notes in the home folder, and must not see our packages."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    return kept | {"HOME": str(folder)}


def bench_keys(addresses):
    return QUICK | {"gnuradio.play_address": addresses[0], "gnuradio.record_address": addresses[1]}


@dataclass
class Flowgraph:
    process: subprocess.Popen
    folder: Path
    addresses: list

    def bench(self, keys=None):
        return testbed.load_bench("gnuradio", bench_keys(self.addresses) | (keys or {}))

    def options(self, keys=None):
        return set_options(bench_keys(self.addresses) | (keys or {}))

    def dac(self):
        """All that the stand-in USRP has played."""
        path = self.folder / "dac.f32"
        return np.fromfile(path, "<f4") if path.exists() else np.empty(0)

    def printed(self):
        return (self.folder / "log").read_text()

    def listens(self):
        if self.process.poll() is not None:
            return True
        try:
            for address in self.addresses:
                socket.create_connection(("127.0.0.1", int(address.split(":")[2]))).close()
        except ConnectionRefusedError:
            return False
        return True


@contextmanager
def flowgraph(folder, script, *options, usrp=None, addresses=None):
    """The USRP's flowgraph never runs but on the stand-in."""
    assert usrp or "usrp" not in Path(script).name
    write_flowgraphs(folder, force=True)
    addresses = addresses or free_addresses(2)
    command = [gnuradio_python(), *([STAND_IN, usrp, folder] if usrp else []), folder / script]
    command += ["--play-address", addresses[0], "--record-address", addresses[1]]
    command += ["--samp-rate" if str(script).startswith("vlc_") else "--rate", RATE_HZ, *options]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            list(map(str, command)), stdout=log, stderr=log, env=its_environment(folder)
        )
    try:
        running = Flowgraph(process, folder, addresses)
        until(running.listens, "the flowgraph")
        yield running
    finally:
        process.kill()
        process.wait()


def usrp(folder, *options, model="n200"):
    return flowgraph(folder, "usrp.py", "serial=stand-in", *options, usrp=model)
