import pytest

from tests.service.support import Server


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """For tests that keep to contracts of their own."""
    with Server(tmp_path_factory.mktemp("service")) as server:
        yield server
    assert "Traceback" not in server.log.read_text()


@pytest.fixture
def server(tmp_path):
    with Server(tmp_path) as own:
        yield own
    assert "Traceback" not in own.log.read_text()
