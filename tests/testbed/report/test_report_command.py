"""``report`` on real run folders. A figure takes half a second, so few reports are drawn."""

import base64
import csv
import re
import shutil
import subprocess
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import testbed
from testbed.report.run_warnings import RunWarnings
from testbed.report.sealed_files import BLANK_SEAL, write_files
from testbed.report.table import build_table
from tests import run_folders

NAMES = ["<script>", "$\\frac$", "=1+1", "_光\x01"]
KEY = "labels.<b>$\\x$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "$x^$ &lt; run"
    bench = testbed.load_bench("sim", {"frames": 2, "labels.note": "</dd><script>"})
    run = testbed.sweep(bench, vary={KEY: NAMES}, out=folder)
    for point in run.points[1:]:  # Damage, which also leaves fewer figures to draw.
        (folder / "points" / point.name / "symbols-0.npy").write_bytes(b"cut")
        run_folders.execute(folder, "UPDATE results SET traces = '{}' WHERE point = ?", point.name)
    run_folders.execute(
        folder, "UPDATE results SET result = json_set(result, '$.snr_db', 99) WHERE traces != '{}'"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert testbed.write_report(folder) == folder / "report.html"
    return folder


def test_the_page_is_whole_and_needs_no_network(folder):
    page = Page(folder / "report.html")
    figures = {f"figures/{path.name}" for path in (folder / "figures").iterdir()}
    assert {link for link in page.links if not link.startswith(("#", "data:"))} == figures
    views = ("constellation", "channel", "subcarriers", "spectrum", "convergence", "delay_doppler")
    names = ["ber", "snr_db", "ber_per_led", "condition_number", "clipped_share", "worst-channel"]
    assert {f"figures/{name}.pdf" for name in names + [f"best-{v}" for v in views]} <= figures
    for words in ("4 of 4 points", "Simulated", "symbols-0.npy is damaged", "frame.n_delay"):
        assert words in page.text


def test_labels_stay_text(folder):
    page = Page(folder / "report.html")
    assert "script" not in page.tags
    assert all(text in page.text for text in [*NAMES[:3], "</dd><script>", folder.name])
    first = next(link for link in page.links if link.startswith("data:"))
    drawn = set(ElementTree.fromstring(base64.b64decode(first.partition(",")[2])).itertext())
    assert {*NAMES[:3], "_光\ufffd", KEY.removeprefix("labels.")} <= drawn
    with (folder / "figures" / "ber.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = [row[KEY.removeprefix("labels.")] for row in csv.DictReader(file)]
    assert cells == [*NAMES[:2], "'=1+1", NAMES[3]]


def test_the_pdfs_fit_a_column_and_embed_truetype(folder):
    for path in (folder / "figures").glob("*.pdf"):
        assert path.with_suffix(".csv").exists()
        content = path.read_bytes()
        assert re.search(rb"/MediaBox \[ 0 0 252 ", content)
        assert b"/FontFile2" in content
        assert b"/Type3" not in content


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs Poppler")
def test_poppler_reads_the_main_figure(folder):
    words = ["pdftotext", folder / "figures" / "ber.pdf", "-"]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", check=True)
    assert "HD-FEC limit" in done.stdout
    assert not done.stderr


def test_a_run_without_a_frame_replaces_an_earlier_report_elsewhere(folder, cli, tmp_path):
    shutil.copytree(folder, "out")
    shutil.copy("out/figures/ber.pdf", "out/figures/for-the-paper.pdf")
    testbed.run(testbed.load_bench("sim", {"sim.snr_db": -40}), frames=1, out="dark")
    before = run_folders.contents(tmp_path / "dark")
    result = cli("report", "dark", "--out", "out", "--json")
    assert result.exit_code == 0
    assert result.json["summary"] == ["No frame was found, so there is no BER."]
    assert result.json["warnings"] == ["No frame found at 1 point."]
    left = {path.name for path in (tmp_path / "out" / "figures").iterdir()}
    assert left == {"no_frame-spectrum.pdf", "no_frame-spectrum.csv", "for-the-paper.pdf"}
    assert run_folders.contents(tmp_path / "dark") == before


@pytest.mark.parametrize("name", ["report.html", "figures/ber.pdf"])
@pytest.mark.parametrize("edit", [lambda _: b"mine", lambda ours: ours + b"my note"])
def test_a_users_file_is_never_replaced(tmp_path, name, edit):
    write_files(tmp_path, BLANK_SEAL, {"ber.pdf": BLANK_SEAL.encode()})
    (tmp_path / name).write_bytes(edit((tmp_path / name).read_bytes()))
    before = run_folders.contents(tmp_path)
    with pytest.raises(testbed.InputError, match="--out"):
        write_files(tmp_path, f"{BLANK_SEAL} new", {"ber.pdf": f"{BLANK_SEAL} new".encode()})
    assert run_folders.contents(tmp_path) == before


def test_what_is_missing_failed_or_damaged_is_said(tmp_path):
    folder = run_folders.copy_of_run(tmp_path / "run")
    run_folders.file_of(folder, run_folders.ONE_LED, "capture-0000000.sigmf-data").write_bytes(b"")
    run_folders.execute(folder, "DELETE FROM frames WHERE decoding = 1 AND place = 0")
    table = build_table({"run": testbed.open_run(folder)})
    run_warnings = RunWarnings(table)
    assert run_warnings.alerts() == [
        "The sweep is incomplete: 4 of 8 measurements made. Run its command again to go on.",
        "Replay 1 is incomplete: 1 of 3 decoded.",
        "A failure at 1 point.",
        "No frame found at 1 point.",
        "Damaged files at 2 points.",
    ]
    assert run_warnings.entries[0].text == run_folders.CAUSE


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--x", "snr_bd"], "Did you mean snr_db?"),
        (["--kind", "pie"], "curves or map"),
        (["--kind", "map"], "two keys"),
        (["--kind", "map", "--x", "snr_db"], "is a result"),
        (["--style", "no-such-style"], "ggplot"),
        (["--label", "BER"], "lacks its new words"),
        (["--curve", "absent.csv"], "absent.csv"),
        (["--calibration", "absent.json"], "absent.json"),
        (["nowhere"], "not a run folder"),
        (["SAME"], "given twice"),
    ],
)
def test_bad_input_is_refused(folder, cli, words, message):
    result = cli("report", folder, *(folder if word == "SAME" else word for word in words))
    assert result.exit_code == 2
    assert message in result.stderr
