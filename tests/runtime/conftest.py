import pytest


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, which does not exist yet."""
    monkeypatch.setenv("AGP_JAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
