import os
from pathlib import Path

import pytest

from marl_grid.meters import ReadOptions, read_table


@pytest.fixture
def read(tmp_path):
    """Reads lines, text or bytes as a file."""

    def read(content, name="meter.csv", **options):
        content = "\n".join(content) + "\n" if isinstance(content, list) else content
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options))

    return read


@pytest.fixture
def shared():
    """The folder that holds `data` and `meters`."""
    data = os.environ.get("MARL_GRID_DATA")
    if not data or not (Path(data).parent / "meters").is_dir():
        pytest.skip("needs the sample exports in ../meters beside MARL_GRID_DATA")
    return Path(data).parent
