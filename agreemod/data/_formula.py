"""A patsy formula, the columns it uses and the caller's names it needs."""

import ast
import builtins
import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from tokenize import TokenError
from typing import Any

import cloudpickle
import numpy as np
import patsy
import patsy.builtins
from typing_extensions import override

from agreemod.data._columns import match_column
from agreemod.data._errors import DataError, quoted, show, unknown_column
from agreemod.data._notes import Note

_STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_LETTER = r"(?:\w|[^\x00-\x7f\s])"
# A quoted name; any other string; or a bare name that is no function, attribute or keyword.
_VARIABLE = re.compile(
    rf"\bQ\(\s*({_STRING})\s*\)|{_STRING}"
    rf"|(?<![\w.])([^\W\d]{_LETTER}*)(?!{_LETTER}|\s*\(|\s*=[^=])"
)
_RANDOM_TERM = re.compile(r"(?<![\w)\]])\(((?:[^()|]|\([^()]*\))*)\|\|?([^()]+)\)")


@lru_cache(maxsize=1024)
def _names(code: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """List an expression's variables, reading ``Q("a b")`` as one, and the functions it calls."""
    names, local = [], set()
    nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    called = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    for node in nodes:
        if isinstance(node, ast.Name) and node not in called:
            names.append(node.id)
            if isinstance(node.ctx, ast.Store):
                local.add(node.id)
        elif isinstance(node, ast.arg):
            local.add(node.arg)
        elif (name := _quoted_name(node)) is not None:
            names.append(name)
    variables = tuple(name for name in dict.fromkeys(names) if name not in local)
    return variables, tuple(function.id for function in called)


@lru_cache(maxsize=256)
def _parse(text: str) -> patsy.ModelDesc:
    return patsy.ModelDesc.from_formula(text)


def _respelt(text: str, spell: Callable[[str, bool], str | None]) -> str:
    """Replace each variable by ``spell(name, is_bare)``, unless that is None."""

    def replacement(match: re.Match[str]) -> str:
        name = match[2] or (match[1] and ast.literal_eval(match[1]))
        return (name and spell(name, bool(match[2]))) or match[0]

    return _VARIABLE.sub(replacement, text)


def _readable(name: str, bare: bool) -> str | None:
    """Quote a name that patsy cannot tokenise, such as one with a combining mark."""
    return quoted(name) if bare and not re.fullmatch(r"\w+", name) else None


def _refuse_random_terms(text: str) -> None:
    if match := _RANDOM_TERM.search(re.sub(_STRING, '""', text)):
        effects, (outer, *inner) = match[1].strip(), re.split(r"\s*/\s*", match[2].strip())
        options = f'groups="{inner[-1]}", cluster="{outer}"' if inner else f'groups="{outer}"'
        if ":" in match[2]:
            options = "groups= with interaction=True (subject by method) or time= (subject by time)"
        elif effects != "1":
            options += f', re_formula="{effects}"'
        raise DataError(
            f"Random effects are not written in the formula: remove {match[0]} and pass {options}. "
            "Every model allows for its subjects; the richer structures are CCCModel's."
        )


def _is_call(node: ast.AST, function: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == function


def _quoted_name(node: Any) -> str | None:
    if _is_call(node, "Q") and node.args and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return None


@lru_cache(maxsize=1024)
def plain_column(code: str, *, through_c: bool = False) -> str | None:
    """Return the column that a factor is, if it is ``x``, ``Q("x")`` or (optionally) ``C(x)``."""
    node: Any = ast.parse(code.strip(), mode="eval").body
    if through_c and _is_call(node, "C") and node.args:
        node = node.args[0]
    return node.id if isinstance(node, ast.Name) else _quoted_name(node)


def _has_options(code: str) -> bool:
    """Tell whether a factor is a call with more than one argument, as ``C(x, Sum)`` is."""
    node = ast.parse(code.strip(), mode="eval").body
    return isinstance(node, ast.Call) and len(node.args) + len(node.keywords) > 1


class Formula:
    """A parsed formula. Of the caller's names it keeps only those it uses, so it pickles.

    With ``response=False`` it has a right side alone, as ``re_formula`` does.
    """

    def __init__(
        self,
        text: str,
        scope: Mapping[str, Any],
        columns: Iterable[Any] = (),
        *,
        response: bool = True,
    ) -> None:
        if not isinstance(text, str):
            example = "y ~ method" if response else "1 + time"
            raise DataError(f"The formula must be text such as {example!r}, not {show(text)}.")
        if "|" in text:
            _refuse_random_terms(text)
        self.text = text
        try:
            self.text = _respelt(text, _readable)
            left, right = self.description.lhs_termlist, self.description.rhs_termlist
            codes = [factor.code for term in left + right for factor in term.factors]
            self.names = {code: _names(code)[0] for code in codes}
        except (patsy.PatsyError, SyntaxError, TokenError) as error:
            hint = self._quoting_hint(columns) or (
                ' Write a name with spaces or signs as Q("the name").'
            )
            reason = getattr(error, "message", None) or error.args[0]
            raise DataError(f"Cannot read the formula {text!r}: {reason}.{hint}") from error
        if not response and left:
            raise DataError(f"The formula {text!r} takes no response: remove what is left of ~.")
        if response and (len(left) != 1 or len(left[0].factors) != 1):
            raise DataError(
                f"The formula {text!r} needs one response on the left of ~, as in 'y ~ method'."
                + self._quoting_hint(columns)
            )
        self.response: str = left[0].factors[0].code if response else ""
        self.functions = {name for code in codes for name in _names(code)[1]}
        used = self.functions.union(*self.names.values())
        self.scope = {name: scope[name] for name in used if name in scope}

    @property
    def description(self) -> patsy.ModelDesc:
        """Patsy's reading of the formula."""
        return _parse(self.text)

    @property
    def can_change(self) -> bool:
        """Whether it uses a function or an object of the caller's, whose behaviour can change."""
        return any(v is not np and not np.isscalar(v) for v in self.scope.values())

    def for_columns(self, columns: list[Any], notes: list[Note]) -> "Formula":
        """Return the formula with each column spelt as the data spell it, and quoted if need be."""
        plain = {plain_column(code, through_c=True) for code in self.names}

        def spell(name: str, bare: bool) -> str | None:
            if bare and name not in columns and self._is_in_scope(name, name in plain):
                return None
            column = match_column(name, columns, notes)
            if column not in columns or (column == name and not bare):
                return None
            return f'Q("{column}")' if column in self.functions else quoted(column)

        text = _respelt(self.text, spell)
        # A caller's variable that a column hides must not travel in a pickle.
        scope = {k: v for k, v in self.scope.items() if k in self.functions or k not in columns}
        if text == self.text and len(scope) == len(self.scope):
            return self
        return Formula(text, scope, response=bool(self.response))

    def renamed(self, old: str, new: Any) -> "Formula":
        """Return the formula with another column in the place of one."""
        spelt = f'Q("{new}")' if new in self.functions else quoted(new)
        text = _respelt(self.text, lambda name, _: spelt if name == old else None)
        return Formula(text, self.scope, response=bool(self.response))

    def plainly_coded(self, column: str) -> "Formula":
        """Return the formula without a coding of a column, which may name levels that are gone."""
        codes = [f.code for term in self.terms for f in term.factors]
        coded = {c for c in codes if plain_column(c, through_c=True) == column and _has_options(c)}
        if not coded:
            return self
        terms = [
            ":".join(f"C({quoted(column)})" if f.code in coded else f.code for f in term.factors)
            for term in self.terms
        ]
        return self._with_terms(terms, patsy.INTERCEPT in self.description.rhs_termlist)

    def _with_terms(self, terms: list[str], intercept: bool) -> "Formula":
        right = " + ".join(terms if intercept else ["0", *terms]) or "1"
        text = f"{self.response} ~ {right}" if self.response else right
        return Formula(text, self.scope, response=bool(self.response))

    def without(self, columns: Iterable[str]) -> "Formula":
        """Return the formula for rows in which some columns are constant."""
        constant, terms = set(columns), []
        if not constant.intersection(name for term in self.terms for name in self.variables(term)):
            return self
        for term in self.terms:
            used = {f.code: set(self.unknowns(f.code, constant)) for f in term.factors}
            terms.append(":".join(c for c, names in used.items() if not names or names - constant))
        # A constant term stands for the intercept.
        intercept = "" in terms or patsy.INTERCEPT in self.description.rhs_termlist
        return self._with_terms([code for code in dict.fromkeys(terms) if code], intercept)

    def unknowns(self, code: str, columns: Iterable[Any] = ()) -> list[str]:
        """List a factor's names that the data must supply, or that are among `columns`."""
        plain, headers = plain_column(code, through_c=True), set(columns)
        names = self.names[code]
        return [n for n in names if n == plain or n in headers or not self._is_in_scope(n, False)]

    def _is_in_scope(self, name: str, as_column: bool) -> bool:
        """Tell whether the caller or Python defines a name; with `as_column`, as a vector."""
        if as_column:
            value = self.scope.get(name)
            return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
        return name in self.scope or hasattr(patsy.builtins, name) or hasattr(builtins, name)

    @property
    def right_text(self) -> str:
        """The text to the right of the ~."""
        return self.text.partition("~")[2].strip()

    @property
    def terms(self) -> list[patsy.Term]:
        """The terms on the right, without the intercept."""
        return [term for term in self.description.rhs_termlist if term.factors]

    def variables(self, term: patsy.Term) -> list[str]:
        """List the names that a term uses, columns or not."""
        return [name for factor in term.factors for name in self.names[factor.code]]

    def resolve(self, columns: Iterable[Any], n_rows: int) -> tuple[list[str], dict[str, Any]]:
        """Find the formula's columns, and the caller's vectors that stand in for columns."""
        headers = [str(column) for column in columns]
        used, vectors = [], {}
        for code, names in self.names.items():
            for name in names:
                if name in headers:
                    used.append(name)
                elif self._is_in_scope(name, True) and len(self.scope[name]) == n_rows:
                    vectors[name] = self.scope[name]
                elif name == plain_column(code, through_c=True) or not self._is_in_scope(
                    name, False
                ):
                    error = unknown_column(name, headers, in_formula=True)
                    hint = " For np, import numpy as np." if name == "np" else ""
                    raise DataError(f"{error}{self._quoting_hint(headers)}{hint}")
        return list(dict.fromkeys(used)), vectors

    def _quoting_hint(self, columns: Iterable[Any]) -> str:
        for column in columns:
            awkward = isinstance(column, str) and column.strip() and quoted(column) != column
            if awkward and column in self.text and quoted(column) not in self.text:
                return f" In a formula, write the column {column!r} as {quoted(column)}."
        return ""

    @override
    def __getstate__(self) -> dict[str, Any]:
        # Modules and lambdas do not pickle without cloudpickle.
        return {**vars(self), "scope": cloudpickle.dumps(self.scope)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, scope=cloudpickle.loads(state["scope"]))
