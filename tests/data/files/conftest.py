import ast
import re
import warnings

import pytest

import agreemod as am

# Collected for doctests, this module would clash with any other of its name.
collect_ignore = ["conftest.py"]


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        file = tmp_path / "study.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return am.read_table(file, **options)

    return run


@pytest.fixture
def noted(read):
    """Read, and return the table with its notes by code, which must be the warnings given."""

    def run(content, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            is_file = hasattr(content, "suffix")
            table = (am.read_table if is_file else read)(content, **options)
        given = [str(w.message) for w in caught if w.category is am.AgreementWarning]
        assert given == table.attrs["notes"]
        return table, {note.code: note for note in table.attrs["notes"]}

    return run


@pytest.fixture
def advice():
    """Return the argument that a message advises, ready to pass."""

    def run(message, name):
        value = re.search(rf"{name}=(\{{.*?\}}|\[.*?\]|'\w+'|\d+)", str(message))[1]
        return {name: ast.literal_eval(value)}

    return run
