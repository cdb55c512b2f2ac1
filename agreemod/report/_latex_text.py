"""Any text as LaTeX that pdflatex sets with no package loaded."""

import re
import unicodedata

from agreemod.report._format import runs

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P S Sigma T Upsilon Phi X Psi Omega"
_SIGNS = (
    "≥geq ≤leq ⩾geq ⩽leq ≠neq ≈approx ≃simeq ≡equiv ∼sim ∝propto ±pm ∓mp ×times ÷div ·cdot ⋅cdot "
    "∞infty √surd ∑Sigma ∏Pi ∆Delta ∂partial ∈in →rightarrow ←leftarrow ↔leftrightarrow ↑uparrow "
    "↓downarrow ⇒Rightarrow ≪ll ≫gg ∗ast ϕphi ϵepsilon ϑvartheta µmu ℓell •bullet"
)
_MATHS = {
    chr(first + i): f"\\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}"
    for first, names in ((ord("α"), _GREEK), (ord("Α"), _CAPITALS))
    for i, name in enumerate(names.split())
}
_MATHS |= {sign[0]: f"\\{sign[1:]}" for sign in _SIGNS.split()}
_MATHS |= {"−": "-", "°": r"^\circ", "′": "'", "″": "''"}
_MATHS_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304", ["grave", "acute", "hat", "tilde", "bar"], strict=True)
)

_TEXT = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": "{`}",
    '"': "''",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "‘": "{`}",
    "’": "'",
    "“": "{``}",
    "”": "''",
    "…": r"\dots{}",
    "\xa0": "~",
    **dict.fromkeys("‐‑", "-"),
}
_TEXT |= {
    letter[0]: f"\\{letter[1:]}{{}}"
    for letter in ("ßss", "øo", "ØO", "æae", "ÆAE", "œoe", "ŒOE", "łl", "ŁL", "ıi", "§S", "†dag")
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327",
        "`'^~=u.\"rHvdcc",
        strict=True,
    )
)
# LaTeX knows these, but its default font encoding lacks them.
_T1 = "ąĄęĘįĮųŲǫǪðÐþÞđĐŋŊ«»‹›„‚"

# A character that the engine or the loaded encodings know is set; any other shows its code point.
FALLBACK = (
    r"\def\agreemodchar#1#2{\ifdefined\Umathcode#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}"
)


def _symbol(cluster: str) -> str:
    """Translate one character with any accents on it."""
    if cluster in _TEXT:
        return _TEXT[cluster]
    if cluster.isascii():
        return cluster
    if cluster in _T1:
        return rf"{{\fontencoding{{T1}}\selectfont {cluster}}}"
    base, *marks = list(unicodedata.normalize("NFD", cluster))
    if cluster in _MATHS:
        base, marks = cluster, []
    if base in _MATHS and all(mark in _MATHS_ACCENTS for mark in marks):
        text = _MATHS[base]
        for mark in marks:
            text = rf"\{_MATHS_ACCENTS[mark]}{{{text}}}"
        return rf"\ensuremath{{{text}}}"
    if base.isascii() and base.isalpha() and all(mark in _ACCENTS for mark in marks):
        text = r"\i" if base == "i" and marks[0] < "\u0320" else base
        for i, mark in enumerate(marks):
            # A text accent sits only on a bare letter.
            if i and mark in _MATHS_ACCENTS:
                text = rf"\ensuremath{{\{_MATHS_ACCENTS[mark]}{{\mbox{{{text}}}}}}}"
            else:
                text = rf"\{_ACCENTS[mark]}{{{text}}}"
        return text
    plain = unicodedata.normalize("NFKC", cluster)
    kind = unicodedata.decomposition(cluster[0]).partition(" ")[0]
    if plain != cluster and kind != "<fraction>":
        command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind, "")
        return f"{command}{{{escape(plain)}}}"
    return "".join(
        _symbol(c) if c.isascii() else rf"\agreemodchar{{{c}}}{{{ord(c):04X}}}"
        for c in cluster
        if unicodedata.category(c) != "Cf"
    )


_TOKEN = re.compile(
    r"(?P<negative>(?<![^\s(\[])-\d+(?:\.\d+)?(?![^\s)\],;.%e]))"
    r"|(?P<minus>(?<=\de)-(?=\d)|(?<![^\s(\[])-(?=inf\b))"
    r"|(?P<opening>(?<![^\s(\[=])['\"](?=\S))"
    r"|(?P<ligature>-(?=-))"
    r"|(?P<tilde>(?<= )~(?= ))"
    "|.[\u0300-\u036f]*"
)


def _token(match: re.Match[str]) -> str:
    text = match[0]
    forms = {
        "negative": f"${text}$",
        "minus": "$-$",
        "opening": "`" if text == "'" else "``",
        "ligature": "-{}",
        "tilde": r"\ensuremath{\sim}",
    }
    return forms[match.lastgroup] if match.lastgroup else _symbol(text)


def escape(text: str) -> str:
    """Write text so that LaTeX prints it and runs none of it."""
    # After the end of a row, LaTeX would take a bracket or a star as an option.
    return "{}" * text.lstrip().startswith(("[", "*")) + "".join(
        rf"\textsuperscript{{{part}}}" if raised else _TOKEN.sub(_token, part)
        for part, raised in runs(text)
    )


def width_of_codes(text: str) -> float:
    """Return the ems that printing code points would add."""
    return 0.0 if text.isascii() else 4.3 * escape(text).count(r"\agreemodchar")
