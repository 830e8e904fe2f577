import pytest

from tests.consumers.kafka.support import CLIENTS
from tests.support import marked


@pytest.fixture(params=marked(CLIENTS, pytest.mark.exhaustive, but=["kafka-python"]))
def client(request):
    """`make test` tries the second client in test_consume.py, which names both itself."""
    return request.param
