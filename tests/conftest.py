import json
import os
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

from tests.surface.json_keys import assert_promised

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(config, items):
    """Of a slow test's cases, only every so many run, unless VLC_TESTBED_THOROUGH is set."""
    if os.environ.get("VLC_TESTBED_THOROUGH"):
        return
    counts, left_out = Counter(), []
    for item in items:
        if mark := item.get_closest_marker("sampled"):
            if counts[item.function] % mark.kwargs["every"]:
                left_out.append(item)
            counts[item.function] += 1
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def external():
    """The folder of data and tools that are not ours to ship."""
    folder = os.environ.get("VLC_TESTBED_EXTERNAL")
    if not folder or not Path(folder).is_dir():
        pytest.skip("VLC_TESTBED_EXTERNAL does not name the folder of outside data and tools")
    return Path(folder).resolve()


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in a scratch folder. Its result has ``json`` if it printed any."""
    from typer.testing import CliRunner

    from testbed.cli.app import app

    monkeypatch.chdir(tmp_path)

    def invoke(*words):
        result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
        assert "Traceback" not in result.stderr or "--debug" in words
        if "--json" in words:
            result.json = json.loads(result.stdout, parse_constant=pytest.fail)
            assert_promised(words[0], result.json)
        return result

    return invoke
