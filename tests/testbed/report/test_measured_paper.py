"""The commands of docs/paper.md, on fewer and smaller frames."""

import re
import shlex
from pathlib import Path

from tests.links import LONG_COMMANDS
from tests.paths import ROOT

PAGE = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8").partition("## On a bench")[2]
SMALLER = """--frames 1 --vary frame.n_pilots=2,3 --set frame.n_doppler=16 --set frame.n_leds=1
    --set frame.n_photodiodes=1 --set receiver.max_iterations=3 --set virtual.scope=DSOX2024A
    --set emulator.max_cycles=0.1 --set receiver.refine_rounds=1 --set receiver.track_paths=false
    --set receiver.track_gain=false --set receiver.remove_flicker=false
    --set receiver.undo_highpass=false --set receiver.added_noise_snr_db=20"""
FEWER = {"5:5:20": "5", "lmmse,omp,focuss,dd-pbl,dd-dbl": "lmmse"}


@LONG_COMMANDS
def test_the_pages_commands_draw_every_figure(cli, tmp_path, monkeypatch):
    # The figures of every report are slow, and have tests of their own.
    monkeypatch.setattr("testbed.report.write.overview", lambda *_: ([], []))
    monkeypatch.setattr("testbed.report.write.chosen_rows", lambda _: {})
    script = re.search(r"```sh\n(.*?)```", PAGE, re.DOTALL)[1].replace("\\\n", " ")
    for full, fewer in FEWER.items():
        assert full in script
        script = script.replace(full, fewer)
    for line in script.splitlines():
        _, command, *words = shlex.split(line, comments=True)
        if command == "sweep":
            words = [ROOT / words[0], *words[1:], *SMALLER.split()]
        done = cli(command, *words, *["--workers", 1] * (command != "report"), "--json")
        assert done.exit_code == 0, done.stderr
        assert all(point["nmse_db"] is not None for point in done.json.get("points", ()))

    drawn = {Path(figure).stem for figure in done.json["figures"]}
    assert drawn == set(re.findall(r"`(paper-[\w-]+)`", PAGE))
    assert len(drawn) == 8
    assert "partly with an emulated channel" in Path(done.json["report"]).read_text("utf-8")
