import pytest
from matplotlib.figure import Figure


@pytest.fixture
def no_plots(monkeypatch):
    """Rendering the figures takes longer than all the rest."""
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
