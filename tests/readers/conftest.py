import pytest


@pytest.fixture
def saved(tmp_path):
    """Writes a text or bytes to a file, and gives its path. Any other input is passed on."""

    def save(content, name="graph"):
        if not isinstance(content, str | bytes):
            return content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
