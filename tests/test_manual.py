"""The manual lists every public name, and every source that it or the package cites."""

import re
from pathlib import Path

import pytest

import agreemod as am

DOCS = Path(__file__).parents[1] / "docs"
REFERENCES = DOCS / "references.md"

NAME = r"[A-Z][^\W\d_]+(?:-[^\W\d_]+)?"
YEAR = r"(?:19|20)\d\d"
AUTHORS = rf"{NAME}(?:(?:,| and|, and)? {NAME})*"
CITATION = re.compile(
    rf"({AUTHORS})(?: et al\.| and others)?(?:'s|')?,? \(?({YEAR}(?:, {YEAR})*)\b"
)
INITIALS = re.compile(r",(?: [A-Z]\.)+")


def citations(text):
    """Return the last author and the year of each citation, which may be broken across lines."""
    text = re.sub(r"(?<!`)`[^`\n]+`", "code", text)
    text = INITIALS.sub("", re.sub(r"\s+(?:# )?", " ", text))
    return {
        (authors.split()[-1], year)
        for authors, years in CITATION.findall(text)
        for year in years.split(", ")
    }


def listed():
    """Return every author of every entry, with the entry's year."""
    text = REFERENCES.read_text(encoding="utf-8")
    entries = re.findall(rf"^- (.*?) \(({YEAR})\)", text, re.M)
    return {(name, year) for authors, year in entries for name in re.findall(NAME, authors)}


def test_citations_are_recognised_in_each_form():
    text = """Bland and Altman 1986, 1999; Lin et al. 2002; Zou's (2013); Korn and
    # Graubard (1998); Passing, H. and Bablok, W. (1983); n_resamples=2000; `15 Mar 2024`"""
    assert citations(text) == {
        ("Altman", "1986"),
        ("Altman", "1999"),
        ("Lin", "2002"),
        ("Zou", "2013"),
        ("Graubard", "1998"),
        ("Bablok", "1983"),
    }


@pytest.mark.parametrize(
    ("folder", "pattern"),
    [(Path(am.__file__).parent, "*.py"), (DOCS, "*.md")],
    ids=["package", "manual"],
)
def test_every_cited_source_is_in_the_references(folder, pattern):
    cited = {
        citation: path.name
        for path in folder.rglob(pattern)
        if path != REFERENCES
        for citation in citations(path.read_text(encoding="utf-8"))
    }
    assert ("Jover", "2003") in cited
    assert {citation: cited[citation] for citation in cited.keys() - listed()} == {}


def test_every_public_name_is_in_the_api_reference():
    modules = {"datasets": am.datasets, "power": am.power}
    public = set(am.__all__) - set(modules)
    public |= {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    text = (DOCS / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^   (\w[\w.]*)$", text, re.M)) == public
