"""The recipes for extending the library run, and print what the manual shows."""

import runpy
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def test_the_recipes_print_what_the_page_shows():
    page = DOCS / "architecture.md"
    text = page.read_text(encoding="utf-8")
    examples = runpy.run_path(str(DOCS / "_ext" / "run_examples.py"))
    assert sum(bool(block["output"]) for block in examples["BLOCK"].finditer(text)) == 4
    assert examples["mismatches"](page, text) == []
