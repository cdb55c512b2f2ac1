"""Run the manual's examples before Sphinx reads it.

A page's ``python`` blocks run in order, in one namespace and a temporary folder. A ``text`` block
straight after one must match what it printed, but for spacing; ``...`` matches anything. The PNG
files that a page saves go to ``images/``.

To try pages without a build: ``python docs/_ext/run_examples.py docs/models/ccc.md``. With
``--update``, a ``text`` block that does not match is rewritten.
"""

import argparse
import contextlib
import doctest
import io
import os
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\s*^```text\n(?P<output>.*?)^```$)?", re.M | re.S
)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def mismatches(page: Path, text: str) -> list[tuple[re.Match, str]]:
    namespace, wrong = {"__name__": "__main__"}, []
    for block in BLOCK.finditer(text):
        above = "\n" * text.count("\n", 0, block.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(above + block["code"], page, "exec"), namespace)
        output = printed.getvalue()
        if block["output"] and not doctest.OutputChecker().check_output(
            block["output"], output, FLAGS
        ):
            wrong.append((block, output))
    return wrong


def run_page(page: Path, update: bool = False) -> None:
    """Run one page; raise if its code fails, warns, or prints something other than it shows."""
    matplotlib.use("Agg")
    from matplotlib import pyplot

    page, home = page.resolve(), Path.cwd()
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        os.chdir(folder)
        try:
            with matplotlib.rc_context({"savefig.dpi": 130}):
                wrong = mismatches(page, text)
        finally:
            os.chdir(home)
            pyplot.close("all")
        (DOCS / "images").mkdir(exist_ok=True)
        for image in Path(folder).glob("*.png"):
            shutil.copy(image, DOCS / "images")
    for block, output in reversed(wrong):
        if not update:
            raise AssertionError(f"{page} shows\n{block['output']}but its code printed\n{output}")
        text = text[: block.start("output")] + output + text[block.end("output") :]
        page.write_text(text, encoding="utf-8")


def _run_all(app: object) -> None:
    for page in [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]:
        run_page(page)


def setup(app):
    """Register with Sphinx."""
    app.connect("builder-inited", _run_all)
    return {"parallel_read_safe": True}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--update", action="store_true")
    options = parser.parse_args()
    for path in options.pages:
        run_page(path, options.update)
