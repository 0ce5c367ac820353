"""Files are replaced whole, or not at all."""

import pytest

from marl_grid.core.errors import InputError
from marl_grid.core.files import replacing, write_atomically


def test_an_interrupted_write_leaves_only_the_old_file(tmp_path):
    write_atomically(tmp_path / "a.txt", "old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a.txt") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.txt": "old"}


def test_a_name_that_is_too_long_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="cannot write"):
        write_atomically(tmp_path / ("a" * 300), "text")


def test_text_may_quote_a_file_name_that_is_not_utf8(tmp_path):
    write_atomically(tmp_path / "a.html", b"z\xe4hler.csv".decode(errors="surrogateescape"))
    assert (tmp_path / "a.html").read_text() == "z?hler.csv"
