import pytest

from napari_tvnmf.io.files import limits


@pytest.fixture
def all_lazy(monkeypatch):
    """Open even the smallest file as a large one is opened."""
    monkeypatch.setattr(limits, "LAZY_BYTES", 0)
