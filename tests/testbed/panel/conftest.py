import pytest

from tests.panels import QUICK_BENCH, Client, lab_bench, panel_in


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One for all tests, since it takes seconds to start. Its folder's parent is outside."""
    folder = tmp_path_factory.mktemp("outside") / "panel"
    folder.mkdir()
    (folder / "quick.toml").write_text(QUICK_BENCH, encoding="utf-8")
    with panel_in(folder, "quick.toml") as server:
        yield server


@pytest.fixture
def client(server):
    client = Client(server.url)
    client.do("choose", source="quick.toml")
    yield client
    client.close()
    tidying = Client(server.url)
    tidying.do("stop")
    tidying.do("drop_doubt")
    tidying.close()


@pytest.fixture
def instruments(server, client):
    with lab_bench(server.folder / "desk.toml") as instruments:
        client.do("choose", source="desk.toml")
        yield instruments
        if not client.is_closed:
            client.do("stop")
