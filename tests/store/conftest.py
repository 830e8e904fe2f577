import pytest

from stream_cred.store import segments, sqlite


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.db"


@pytest.fixture
def short_segments(monkeypatch):
    """Limits so low that a few events fill a segment, and a few segments are merged."""
    monkeypatch.setattr(segments, "EVENTS", 16)
    monkeypatch.setattr(sqlite, "_MOST_SMALL", 6)
