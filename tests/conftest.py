import json
import os
import signal
import subprocess
from collections import defaultdict
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from tests.surface.json_keys import assert_promised

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@cache
def sample_offset():
    """Which of a slow test's cases run. Every xdist worker finds the same number."""
    if given := os.environ.get("VLC_TESTBED_SAMPLE"):
        if not given.isdecimal():
            raise pytest.UsageError(f"VLC_TESTBED_SAMPLE must be a whole number, not {given!r}.")
        return int(given)
    offset = 0
    with suppress(OSError, subprocess.CalledProcessError):  # No git, or no repository.
        command = ["git", "-C", Path(__file__).parent, "rev-parse", "HEAD^{tree}"]
        offset = int(subprocess.run(command, capture_output=True, check=True).stdout[:7], 16)
    os.environ["VLC_TESTBED_SAMPLE"] = str(offset)  # The workers inherit it.
    return offset


def pytest_configure():
    sample_offset()


def pytest_report_header():
    if os.environ.get("VLC_TESTBED_THOROUGH"):
        return "sampled cases: all"
    return f"sampled cases: VLC_TESTBED_SAMPLE={sample_offset()}"


def pytest_collection_modifyitems(config, items):
    """Of a slow test's cases, only every so many run, unless VLC_TESTBED_THOROUGH is set.

    The commit's files decide which. At least one runs, so a case that is named always does.
    Tests that name one ``pool`` are thinned together.
    """
    if os.environ.get("VLC_TESTBED_THOROUGH"):
        return
    cases, left_out = defaultdict(list), []
    for item in items:
        if mark := item.get_closest_marker("sampled"):
            cases[mark.kwargs.get("pool", item.function), mark.kwargs["every"]].append(item)
    for (_, every), group in cases.items():
        stride = min(every, len(group))
        left_out += [item for n, item in enumerate(group) if (n - sample_offset()) % stride]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def tools():
    """The folder of the light paths and the audio loop, which share no code with the product."""
    return Path(__file__).parent / "tools"


@pytest.fixture(scope="session", autouse=True)
def _locks_of_its_own(tmp_path_factory):
    """So that no test meets, or stops, a real command or another test run."""
    os.environ["VLC_TESTBED_LOCKS"] = str(tmp_path_factory.mktemp("locks"))


@pytest.fixture(scope="session")
def external():
    """The folder of data that are not ours to ship."""
    folder = os.environ.get("VLC_TESTBED_EXTERNAL")
    if not folder or not Path(folder).is_dir():
        pytest.skip("VLC_TESTBED_EXTERNAL does not name the folder of outside data")
    return Path(folder).resolve()


@pytest.fixture
def cli(in_a_new_folder):
    """Runs a command in a scratch folder. Its result has ``json`` if it printed any."""
    from typer.testing import CliRunner

    from testbed.cli.app import app

    def invoke(*words):
        result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
        assert "Traceback" not in result.stderr or "--debug" in words
        if "--json" in words:
            result.json = json.loads(result.stdout, parse_constant=pytest.fail)
            assert_promised(words[0], result.json)
        return result

    return invoke


@pytest.fixture
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ctrl_c():
    """A test run that a shell put in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
