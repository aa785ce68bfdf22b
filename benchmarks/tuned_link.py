"""Our side of the comparisons: `tune` through a path of tests/tools, send a file, and count.

Run as a program, it is the `--via` command, which gives every capture a new noise seed.
"""

import argparse
import random
import runpy
import shlex
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import testbed

TOOLS = Path(__file__).parents[1] / "tests" / "tools"
FILE_BYTES = 400_000
SCHEMES = ("otfs", "ofdm")
SEEDS_APART = 10_000  # Each series of captures has so many noise seeds. The tries take the first.


@cache
def load_tool(name):
    return runpy.run_path(str(TOOLS / name))


@dataclass(frozen=True)
class ToolPath:
    """A tool, its preset, and the key=value words that change that."""

    tool: str
    preset: str
    changes: tuple[str, ...] = ()

    def __str__(self):
        return " ".join([self.tool, self.preset, *self.changes])

    @property
    def via(self):
        """The tool as a program, whose noise is the same in every capture."""
        words = [TOOLS / self.tool, self.preset, "{tx}", "{rx}", *self.changes]
        return shlex.join([sys.executable, *map(str, words)])

    def travel(self, tx, rx, seed):
        load_tool(self.tool)["main"](self.preset, tx, rx, *self.changes, f"seed={seed}")


class Captures:
    """A `via` command that counts its calls in a file, and takes each noise seed from the count."""

    def __init__(self, path, folder, series):
        self._counter, self._first = Path(folder, "next-seed"), SEEDS_APART * series
        self._counter.write_text(str(self._first))
        self.via = f'"{sys.executable}" "{__file__}" "{self._counter}" {{tx}} {{rx}} {path}'

    @property
    def count(self):
        return int(self._counter.read_text()) - self._first


def capture(counter, tx, rx, tool, preset, *changes):
    seed = int(Path(counter).read_text())
    Path(counter).write_text(str(seed + 1))
    ToolPath(tool, preset, changes).travel(tx, rx, seed)


def parse_options(description, tool, default_preset, parts):
    """The options, with the ``path`` that they name."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", metavar="PRESET | key=value", help=f"for {tool}")
    parser.add_argument("--part", action="append", choices=parts, help="default: all")
    parser.add_argument("--scheme", action="append", choices=SCHEMES, help="default: both")
    parser.add_argument("--tries", type=int, default=10, help="transfers of the file")
    parser.add_argument("--seeds", type=int, default=1, help="how often to tune each scheme")
    options = parser.parse_intermixed_args()
    if min(options.tries, options.seeds) < 1:
        parser.error("--tries and --seeds must be at least 1")
    presets = load_tool(tool)["PRESETS"]
    preset, *more = [word for word in options.words if "=" not in word] or [default_preset]
    if more or preset not in presets:
        parser.error(f"name one preset of {', '.join(presets)}")
    options.path = ToolPath(tool, preset, tuple(word for word in options.words if "=" in word))
    options.part, options.scheme = options.part or parts, options.scheme or SCHEMES
    sys.stdout.reconfigure(line_buffering=True)
    return options


def random_file():
    return random.Random(0).randbytes(FILE_BYTES)


def tune_through(path, bench, seed, **keywords):
    """What `tune` gives, and the captures that it took."""
    with tempfile.TemporaryDirectory() as folder:
        captures = Captures(path, folder, series=seed)
        return testbed.tune(bench, via=captures.via, seed=seed, **keywords), captures.count


def send_file(path, bench, tries):
    """The goodput, which is the file's bits over the whole waveform, and the exact tries."""
    content, n_exact = random_file(), 0
    with tempfile.TemporaryDirectory() as folder:
        sent, tx, rx = (Path(folder, name) for name in ("sent", "tx.wav", "rx.wav"))
        sent.write_bytes(content)
        duration_s = testbed.transmit(bench, tx, send=sent).duration_s
        for seed in range(1, tries + 1):
            path.travel(tx, rx, seed)
            with tempfile.TemporaryDirectory() as own:  # No try may add to another's pieces.
                saved = Path(own, "saved")
                testbed.receive(bench, rx, save=saved)
                n_exact += saved.exists() and saved.read_bytes() == content
    return 8 * FILE_BYTES / duration_s, n_exact


def rate_text(bit_rate, rival_bit_rate=None):
    text = f"{bit_rate / 1e6:.1f} Mbit/s" if bit_rate >= 1e6 else f"{bit_rate / 1e3:.1f} kbit/s"
    return f"{text} ({bit_rate / rival_bit_rate:.2f} times the rival)" if rival_bit_rate else text


def print_spread(label, rates):
    if len(rates) > 1:
        print(f"{label}: the fastest seed is {max(rates) / min(rates) - 1:.1%} above the slowest")


def compare_goodput(options, bench, rival_bit_rate):
    for scheme in options.scheme:
        start, rates = testbed.load_bench(bench, {"frame.scheme": scheme}), []
        for seed in range(1, options.seeds + 1):
            try:
                tuning, n_captures = tune_through(options.path, start, seed)
            except testbed.LinkError as error:
                print(f"{scheme}, seed {seed}: tune failed. {error}")
                continue
            goodput, n_exact = send_file(options.path, tuning.bench, options.tries)
            rates.append(tuning.net_bit_rate)
            print(
                f"{scheme}, seed {seed}: goodput {rate_text(goodput, rival_bit_rate)}, exact in "
                f"{n_exact} of {options.tries} tries; tune took {n_captures} captures, for "
                f"{rate_text(tuning.net_bit_rate)} net"
            )
        print_spread(scheme, rates)


if __name__ == "__main__":
    capture(*sys.argv[1:])
