import uuid

import pytest

from scripts.broker import Broker, lacks
from tests.consumers.kafka.support import CLIENTS


@pytest.fixture(scope="session")
def broker(need, tmp_path_factory):
    need(lacks())
    with Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture(params=CLIENTS)
def client(request):
    return request.param


@pytest.fixture
def topic():
    """A name that no topic has."""
    return f"claims-{uuid.uuid4().hex[:8]}"
