"""The README, the docs and the examples do what they say, on one frame or trial each."""

import re
import runpy
import shlex
import shutil
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tomlkit
import typer

import testbed
from testbed.bench.load import load_sweep, parse_assignment
from testbed.cli.app import app
from testbed.jobs.sweep.grid import Grid
from tests.paths import EXAMPLES, ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
FENCE = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)

# Lines that start with these are parsed and have their keys checked, but are not run.
ONLY_PARSED = {
    "devices": "needs PortAudio",
    "run audio": "needs a sound card",
    "tune audio": "needs a sound card",
    "transmit audio --play": "needs a sound card",
    "receive audio --listen": "needs a sound card",
    "transmit audio --out -": "needs a pipe",
    "receive audio - ": "needs a pipe",
    "transmit tuned.toml": "needs the file of `tune`",
    "run gnuradio": "needs a flowgraph; tests/radio runs it",
    "off": "reaches real instruments",
    "panel": "serves until Ctrl-C",
    "doctor": "long",
    "paper": "long",
    "sweep examples/measured_paper.toml": "test_measured_paper.py runs it",
    "replay measured": "test_measured_paper.py runs it",
    "report measured": "test_measured_paper.py runs it",
}
RUN_ANYWAY = ("run audio --via", "paper --setup")
SMALLER = {
    "run": "--frames 1 --set frame.n_doppler=16",
    "sweep": "--frames 1 --set frame.n_doppler=16 --workers 1",
    "replay": "--workers 1",
    "paper": "--trials 1 --workers 1 --max-iterations 2",
    "calibrate": "--keep-drive",
    "monitor": "--count 1",
    "channel": "--set sim.room.patches=50",
}
# What the reader makes between two lines: each file stands for a recording of another.
RECORDINGS = {"scope_0.csv": "tx.csv", "rx.wav": "tx.wav"}
RUN_ELSEWHERE = {
    "formats.md": "testbed/store/test_reading.py",  # Its Python block.
    "first_run.py": "testbed/cli/test_commands.py",
    "own_scheme.py": "testbed/link/test_own_scheme.py",
    "own_backend.py": "testbed/cli/test_commands.py",
    "own_estimator.py": "testbed/cli/test_commands.py",
    "own_equaliser.py": "testbed/equalise/test_equalise_command.py",
    "own_waveform.m": "testbed/play/test_play_command.py",
    "own_scorer.py": "testbed/play/test_played_sweeps.py",
    "paper_receiver.ipynb": "testbed/notebook/test_example_notebook.py",
    "own_rail.py": "testbed/jobs/test_axes_and_meters.py",
    "own_supply.py": "lab/test_lab_commands.py",
}
COMMANDS = typer.main.get_command(app).commands


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def lines_of(block):
    lines = block.replace("\\\n", " ").replace(" | ", "\n").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


def check_keys(command, words):
    """Parse the line as the program does, and load its bench with every value that it names."""
    given = COMMANDS[command].make_context(command, list(words)).params
    overrides = dict(map(parse_assignment, given.get("assignments") or ()))
    axes = dict(text.split("=", 1) for text in given.get("vary") or ())
    name = given.get("bench", "sim")
    if name == "tuned.toml":
        name = "audio"
    bench = load_sweep(name, overrides, vary=axes)
    if axes:
        Grid(bench)
    return bench


def one_point(name, words):
    """Cut each axis to its last value, those of the bench's file too. Estimators all stay."""
    but_the_last = r"^(?!receiver\.estimator)([\w.]+=).*(,|:(?![A-Za-z]))"
    words = [re.sub(but_the_last, r"\1", word) for word in words]
    if name == "sweep" and words[0].endswith(".toml"):
        for key, values in testbed.load_bench(words[0]).sweep.vary.items():
            words += ["--vary", f"{key}={values[-1]}"]
    return words


class Reader:
    """Follows one page from top to bottom, in an empty folder beside the examples."""

    def __init__(self, page, cli, monkeypatch):
        self.page, self.cli, self.monkeypatch = page, cli, monkeypatch
        self.names = {"__name__": "page"}

    def sh(self, block):
        for program, *words in lines_of(block):
            if program == "vlc-testbed":
                self.command(*words)
            elif program == "cd":
                self.monkeypatch.chdir(words[0])
            elif words[0] == "examples/play_and_record.py":
                self.monkeypatch.setattr(sys, "argv", words)
                runpy.run_path(words[0])
            elif "python" in program:
                assert Path(words[0]).is_file() or (ROOT / words[0]).is_file()

    def command(self, name, *words):
        line = " ".join([name, *words])
        words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
        bench = check_keys(name, words)
        if line.startswith(tuple(ONLY_PARSED)) and not line.startswith(RUN_ANYWAY):
            return
        is_offline = name in ("transmit", "receive") or "--via" in words
        assert is_offline or bench.backend in ("sim", "virtual"), f"{line} would reach a device"
        self.record(line)
        words = [re.sub("^python ", lambda _: f'"{sys.executable}" ', word) for word in words]
        done = self.cli(name, *one_point(name, words), *SMALLER.get(name, "").split())
        assert done.exit_code == 0, f"{line}\n{done.stderr}"
        if target:
            Path(target).write_text(done.stdout, encoding="utf-8")

    def python(self, block):
        if self.page not in RUN_ELSEWHERE:
            exec(re.sub(r"frames=\d+", "frames=1", block), self.names)

    def toml(self, block):
        """A block must load. An LED's bare limits go into bench.toml, which is then virtual."""
        if "peak_current_a" not in tomllib.loads(block):
            Path("examples/block.toml").write_text(block, encoding="utf-8")
            testbed.load_bench("examples/block.toml")
            return
        text = Path("bench.toml").read_text(encoding="utf-8")
        for line in block.splitlines():
            text = text.replace(f"# {line.split()[0]} =", line)
        bench = tomlkit.parse(text)
        bench["backend"], bench["lab"]["ramp_s"] = "virtual", 0
        Path("bench.toml").write_text(tomlkit.dumps(bench.unwrap()), encoding="utf-8")

    def record(self, line):
        for recording, played in RECORDINGS.items():
            if recording in line and Path(played).exists() and not Path(recording).exists():
                shutil.copy(played, recording)


def cable(played, rate_hz, *, channels, blocking):
    """What sounddevice.playrec gives with a cable: as long as what was played, but late."""
    assert blocking
    return 0.5 * np.pad(played, ((rate_hz // 2, 0), (0, 0)))[: len(played), :channels]


@pytest.mark.parametrize("page", [p for p in PAGES if re.search("```(sh|python)", text_of(p))])
def test_a_pages_commands_run_in_order(page, cli, monkeypatch):
    shutil.copytree(EXAMPLES, "examples")
    Path("photo.jpg").write_bytes(bytes(range(256)))
    monkeypatch.setitem(sys.modules, "sounddevice", SimpleNamespace(playrec=cable))
    monkeypatch.setattr("calibration.sounder._MOST_SAMPLES", 20_000)
    # These figures are slow, and have tests of their own.
    monkeypatch.setattr("testbed.report.calibration.plot_calibration", lambda *_: None)
    monkeypatch.setattr("testbed.report.write.overview", lambda *_: ([], []))
    monkeypatch.setattr("testbed.report.write.chosen_rows", lambda _: {})

    reader = Reader(page, cli, monkeypatch)
    for language, block in FENCE.findall(text_of(page)):
        if language != "text":
            getattr(reader, language)(block)
    if "copy.jpg" in text_of(page):
        assert Path("copy.jpg").read_bytes() == Path("photo.jpg").read_bytes()


@pytest.mark.parametrize(
    "line", ["run audio --set audio.volum=1", "sweep --vary sim.snr_db=1,x --out a"]
)
def test_a_line_that_is_only_parsed_can_fail(line):
    command, *words = line.split()
    with pytest.raises(testbed.InputError):
        check_keys(command, words)


def test_every_exception_is_still_needed():
    manual = "\n".join(map(text_of, PAGES))
    assert [
        line for line in [*ONLY_PARSED, *RUN_ANYWAY] if f"vlc-testbed {line}" not in manual
    ] == []
    for name, test in RUN_ELSEWHERE.items():
        assert Path(name).stem in (ROOT / "tests" / test).read_text(encoding="utf-8")


def test_every_example_is_linked_and_run():
    """test_channel.py runs each bench file."""
    manual = "\n".join(map(text_of, PAGES))
    for path in (EXAMPLES).glob("*.*"):
        assert f"examples/{path.name})" in manual
        if path.suffix != ".toml" and path.name not in RUN_ELSEWHERE:
            assert f"python examples/{path.name}" in manual


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", path.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_and_anchors_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", text_of(page))):
        file, _, anchor = link.partition("#")
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


def test_the_readme_links_every_page():
    assert {p for p in PAGES if f"(docs/{p})" not in text_of("README.md")} == {"README.md"}
