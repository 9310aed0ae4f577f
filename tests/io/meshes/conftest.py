import pytest

from lgf_fem.io.meshes import isolation


@pytest.fixture
def in_process(monkeypatch):
    """Parse here, which saves starting a process for each file."""
    monkeypatch.setattr(isolation, "parse", isolation.parse_here)
