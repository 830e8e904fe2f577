import pytest

from stream_cred.store.tuning import TUNING


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.db"


@pytest.fixture
def short_segments(monkeypatch):
    """Limits so low that a few events fill a segment, and a few segments are merged."""
    monkeypatch.setattr(TUNING, "segment_events", 16)
    monkeypatch.setattr(TUNING, "most_small_segments", 6)
