"""The fixed-effects design of a formula, for the observed rows or for new ones."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from typing_extensions import override

from agreemod.data._columns import as_frame, column_of, to_numbers
from agreemod.data._errors import DataError, NotEstimableError, check_units, listing, show
from agreemod.data._formula import Formula, plain_column
from agreemod.data._types import Array

MAX_COLUMNS = 2000
# Below this share of its length, what is left of a column is rounding error.
_DEPENDENT = 1e-11
# With more rows than this, a Cholesky factor is worth trying before a QR factorisation.
_TALL = 2000
# The Cholesky factor is used only if each column keeps this share of its length.
_WELL_APART = 1e-2


def _too_wide(cause: str, n_columns: int) -> DataError:
    return DataError(
        f"{cause} would give the design {n_columns:,} columns or more; the limit is "
        f"{MAX_COLUMNS:,}. An ID or a continuous value is probably being used as a category: "
        "remove it from the formula, or convert it to numbers."
    )


def _c_for_observed_rows(data: Any, contrast: Any = None, levels: Any = None) -> Any:
    """Patsy's ``C``, handed a categorical so that it does not loop over the rows."""
    if isinstance(data, pd.Series | np.ndarray) and data.ndim == 1:
        data = pd.Series(data).astype("category")
        if len(data.cat.categories) > MAX_COLUMNS:
            raise _too_wide("A term in C()", len(data.cat.categories))
        categories = data.cat.categories
        if (
            categories.dtype.kind == "f"
            and (abs(categories) < 2**53).all()
            and (categories % 1 == 0).all()
        ):
            # Numbers are stored as floats, but visit 3 should not be called 3.0.
            data = data.cat.rename_categories(categories.astype(int))
        if levels is not None:
            data = data.cat.set_categories(list(levels))
    return patsy.builtins.C(data, contrast, levels)


def _c_for_new_rows(data: Any, contrast: Any = None, levels: Any = None) -> Any:
    """Patsy's ``C`` for new rows, which need not hold every level."""
    return patsy.builtins.C(np.asarray(data, dtype=object), contrast, levels)


@contextmanager
def _evaluating(formula: Formula) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except patsy.PatsyError as error:
        if isinstance(error.__cause__, DataError):
            raise error.__cause__ from None
        where = f" in {error.origin.relevant_code()}" if error.origin else ""
        raise DataError(
            f"Cannot evaluate the formula {formula.text!r}{where}: {error.message}."
        ) from error


def _namespace(formula: Formula, frame: pd.DataFrame) -> dict[str, Any]:
    """Return the columns for patsy, so that one called C does not hide the function."""
    columns = {name: frame[name] for name in frame.columns if name not in formula.functions}
    return columns | {"Q": frame.__getitem__}


def _build(formula: Formula, info: patsy.DesignInfo, frame: pd.DataFrame) -> Array:
    keep_all = patsy.NAAction(on_NA="raise", NA_types=[])
    data = _namespace(formula, frame)
    return np.asarray(patsy.build_design_matrices([info], data, NA_action=keep_all)[0])


def _describe(
    formula: Formula, terms: list[patsy.Term], frame: pd.DataFrame, c_function: Any
) -> patsy.DesignInfo:
    scope = patsy.EvalEnvironment([{"C": c_function}, formula.scope, vars(patsy.builtins)])
    keep_all, data = patsy.NAAction(NA_types=[]), _namespace(formula, frame)
    return patsy.design_matrix_builders([terms], lambda: iter([data]), scope, keep_all)[0]


@lru_cache(maxsize=64)
def _plain_info(text: str, columns: tuple[tuple[str, tuple | None], ...]) -> patsy.DesignInfo:
    """Describe a formula of plain columns, which depends on nothing but their levels."""
    formula = Formula(text, {}, response=False)
    rows: dict[str, list[float] | pd.Categorical] = {}
    for name, typed in columns:
        if typed is None:
            rows[name] = [0.0]
        else:
            levels = pd.Index([label for label, _ in typed], dtype="object", tupleize_cols=False)
            rows[name] = pd.Categorical.from_codes([0], levels)
    return _describe(formula, formula.description.rhs_termlist, pd.DataFrame(rows), None)


def _typed_levels(values: Any) -> tuple | None:
    # The levels 1, 1.0 and True are equal, but name their columns differently.
    if not isinstance(values, pd.Categorical):
        return None
    return tuple((label, repr(label)) for label in values.categories.tolist())


def _plain_matrix(
    info: patsy.DesignInfo, terms: list[patsy.Term], columns: Mapping[str, Any], n_rows: int
) -> Array:
    """Multiply out some terms of plain columns as patsy would, without its copies."""
    subterms = [subterm for term in terms for subterm in info.term_codings[term]]
    matrix, place = np.empty((n_rows, sum(s.num_columns for s in subterms)), order="F"), 0
    for subterm in subterms:
        block = np.ones((1, 1))
        for factor in subterm.factors:
            values = columns[str(plain_column(factor.code))]
            if factor in subterm.contrast_matrices:
                part = subterm.contrast_matrices[factor].matrix.T.take(values.codes, axis=1)
            else:
                part = np.asarray(values)[None]
            # The first factor's columns vary fastest.
            first = block.shape == (1, 1) and factor is subterm.factors[0]
            block = part if first else (part[:, None] * block).reshape(-1, n_rows)
        matrix[:, place : place + len(block)] = block.T
        place += len(block)
    return matrix


def evaluate_response(formula: Formula, frame: pd.DataFrame) -> Array:
    """Evaluate a transformed response such as ``np.log(y)``."""
    with _evaluating(formula):
        info = _describe(formula, formula.description.lhs_termlist, frame, _c_for_observed_rows)
        values = _build(formula, info, frame)
    if values.shape[1] != 1:
        raise DataError(f"The response {formula.response} must be one column of numbers.")
    return values[:, 0]


def check_width(formula: Formula, frame: Mapping[str, Any], random: str | None = None) -> None:
    """Refuse a design that is too wide, from the numbers of levels alone.

    The main effect of the column `random` takes no columns.
    """
    total = 0
    for term in formula.terms:
        if random and [plain_column(f.code, through_c=True) for f in term.factors] == [random]:
            continue
        sizes = []
        for factor in term.factors:
            name = plain_column(factor.code, through_c=True)
            if name is None or name not in frame:
                continue
            if isinstance(frame[name].dtype, pd.CategoricalDtype):
                sizes.append(len(frame[name].dtype.categories))
            elif plain_column(factor.code) is None:
                sizes.append(len(pd.unique(frame[name])))
        total += math.prod(max(size - 1, 1) for size in sizes)
        if total > MAX_COLUMNS:
            raise _too_wide(f"The term {show(term.name())}", total)


def gram_triangle(gram: Array) -> Array | None:
    """Return the R of a QR factorisation from the cross-products, or None if that is inaccurate.

    The Cholesky factor equals R and is far quicker, but it loses twice as many digits. It is
    therefore not used when a column nearly depends on the others.
    """
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        lengths = np.sqrt(np.diag(gram))
        lower = np.linalg.cholesky(gram / lengths / lengths[:, None])
        if lengths.min() > 1e-140 and np.diag(lower).min() > _WELL_APART:
            return lower.T * lengths
    return None


def triangle(matrix: Array) -> Array:
    """Return the square R of a QR factorisation, a slice of rows at a time to save memory."""
    width = matrix.shape[1]
    if len(matrix) > _TALL and width:
        with np.errstate(all="ignore"):
            if (cholesky := gram_triangle(matrix.T @ matrix)) is not None:
                return cholesky
    upper, step = np.zeros((width, width)), max(8 * width, 8192)
    for start in range(0, len(matrix), step):
        upper = np.asarray(np.linalg.qr(np.vstack([upper, matrix[start : start + step]]), mode="r"))
    return upper


class Design:
    """The design matrix of a formula's right side. It is finite and of full rank."""

    def __init__(self, formula: Formula, frame: pd.DataFrame) -> None:
        self._formula, self._frame = formula, frame
        self._observed = True
        self.names: list[str] = list(self.info.column_names)
        if len(self.names) > MAX_COLUMNS:
            raise _too_wide(f"The formula {formula.text!r}", len(self.names))
        with _evaluating(formula):
            if self._plain_columns is None:
                self.matrix = _build(formula, self.info, frame)
            else:
                info = self.info
                self.matrix = _plain_matrix(info, info.terms, self._plain_columns, len(frame))
        self._observed = False
        self._check_finite(self.matrix, frame, self.names)
        self._check_rank()

    def _categorical(self, data: Any, contrast: Any = None, levels: Any = None) -> Any:
        return (_c_for_observed_rows if self._observed else _c_for_new_rows)(data, contrast, levels)

    @cached_property
    def _plain_columns(self) -> dict[str, Any] | None:
        """The columns by name, if the formula does nothing to them but cross them."""
        names = [plain_column(f.code) for term in self._formula.terms for f in term.factors]
        if None in names:
            return None
        return {str(name): self._frame[name].array for name in dict.fromkeys(names)}

    @cached_property
    def info(self) -> patsy.DesignInfo:
        """The description of the columns that patsy and statsmodels use."""
        if self._plain_columns is not None:
            terms = [term.name() for term in self._formula.terms]
            intercept = patsy.INTERCEPT in self._formula.description.rhs_termlist
            columns = tuple(
                (name, _typed_levels(values)) for name, values in self._plain_columns.items()
            )
            return _plain_info(" + ".join([str(int(intercept)), *terms]), columns)
        was_observed, self._observed = self._observed, True
        try:
            with _evaluating(self._formula):
                terms = self._formula.description.rhs_termlist
                return _describe(self._formula, terms, self._frame, self._categorical)
        finally:
            self._observed = was_observed

    @override
    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in vars(self).items() if key not in ("info", "_plain_columns")
        }

    def _columns_in(self, term: patsy.Term) -> list[str]:
        return [name for name in self._formula.variables(term) if name in self._frame]

    def is_categorical(self, column: str) -> bool:
        """Tell whether the formula treats a column as a set of labels."""
        return isinstance(self._frame[column].dtype, pd.CategoricalDtype) or any(
            info.type == "categorical" and plain_column(factor.code, through_c=True) == column
            for factor, info in self.info.factor_infos.items()
        )

    def _terms_with(self, columns: set[str]) -> list[patsy.Term]:
        return [term for term in self.info.terms if columns.intersection(self._columns_in(term))]

    def companions(self, columns: set[str]) -> list[str]:
        """List every column of the terms that use any of `columns`."""
        names = [name for term in self._terms_with(columns) for name in self._columns_in(term)]
        return list(dict.fromkeys(names))

    def positions(self, columns: set[str]) -> Array:
        """Return where the terms that use any of `columns` are in the matrix."""
        spans = [self.info.term_slices[term] for term in self._terms_with(columns)]
        return np.array([j for span in spans for j in range(span.start, span.stop)], dtype=int)

    def rows(self, columns: set[str], frame: pd.DataFrame) -> tuple[Array, Array]:
        """Build, for new rows, the terms that use any of `columns`: their positions and values."""
        terms = self._terms_with(columns)
        if not terms:
            return np.zeros(0, int), np.zeros((len(frame), 0))
        where, values = self.positions(columns), self._plain_rows(terms, frame)
        if values is None:
            self.check_unchanged()
            info = self.info.subset([term.name() for term in terms])
            with _evaluating(self._formula):
                values = _build(self._formula, info, frame)
        self._check_finite(values, frame, [self.names[j] for j in where])
        return where, values

    def _plain_rows(self, terms: list[patsy.Term], frame: pd.DataFrame) -> Array | None:
        """Build plain terms for rows that are coded as the observed ones; None for any others."""
        if self._plain_columns is None:
            return None
        columns: dict[str, Any] = {}
        for name in {name for term in terms for name in self._columns_in(term)}:
            columns[name] = values = column_of(frame, name).array
            observed = self._plain_columns[name]
            if values.dtype != observed.dtype or _typed_levels(values) != _typed_levels(observed):
                return None
            if isinstance(values, pd.Categorical) and (values.codes < 0).any():
                return None
        with _evaluating(self._formula):
            return _plain_matrix(self.info, terms, columns, len(frame))

    def matrix_for(self, data: Any) -> Array:
        """Build the whole design for a table of new rows."""
        table = as_frame(data)
        if self._frame.shape[1] == 0:
            return np.ones((len(table), len(self.names)))
        matrix = self._plain_rows(self.info.terms, table)
        if matrix is not None and np.isfinite(matrix).all():
            return matrix
        frame = pd.DataFrame({name: column_of(table, name) for name in self._frame})
        for name in self._frame:
            labelled = isinstance(self._frame[name].dtype, pd.CategoricalDtype)
            frame[name] = frame[name].astype(object) if labelled else to_numbers(frame[name])
        self.check_unchanged()
        with _evaluating(self._formula):
            matrix = _build(self._formula, self.info, frame)
        self._check_finite(matrix, frame, self.names)
        return matrix

    def check_unchanged(self) -> None:
        """Refuse to go on if the formula's functions do not repeat the fitted columns."""
        formula = self._formula
        if self._plain_columns is not None or not formula.can_change:
            return
        info, self._observed = self.info, True
        try:
            with _evaluating(formula):
                matrix = _build(formula, info, self._frame)
        finally:
            self._observed = False
        differs = ~np.isclose(matrix, self.matrix, rtol=1e-9, atol=1e-9 * abs(self.matrix).max(0))
        if differs.any():
            raise DataError(
                f"The term {show(self.names[differs.any(0).argmax()])} has changed since the model "
                "was built: a function or a variable that it uses gives other values for the same "
                "rows. Restore it or fit the model again; computing the term as a column "
                "beforehand avoids this."
            )

    def check_rowwise(self, columns: set[str], sample: Array) -> None:
        """Refuse terms such as ``I(x - x.mean())``, whose value depends on the other rows."""
        if self._plain_columns is not None:
            return
        where, values = self.rows(columns, self._frame.iloc[sample])
        expected = self.matrix[np.ix_(sample, where)]
        differs = ~np.isclose(values, expected, rtol=1e-9, atol=1e-9 * abs(expected).max(0))
        if differs.any():
            raise DataError(
                f"The term {show(self.names[where[differs.any(0).argmax()]])} is computed from "
                "all rows at once, so it cannot be evaluated for another method or covariate "
                "value. Use center() or standardize(), or compute it as a column beforehand."
            )

    def _check_finite(self, matrix: Array, frame: pd.DataFrame, names: list[str]) -> None:
        if np.isfinite(matrix).all():
            return
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        position = self.names.index(names[column])
        term = next(t for t, s in self.info.term_slices.items() if s.start <= position < s.stop)
        raise NotEstimableError(
            f"The term {show(term.name())} is {matrix[row, column]} where "
            f"{values_in(frame, self._columns_in(term), row)}.",
            "Correct or remove those rows.",
        )

    def _check_rank(self) -> None:
        upper = triangle(self.matrix)
        for name, size in zip(self.names, abs(upper).max(0, initial=0), strict=True):
            check_units(size / len(self.matrix) ** 0.5, show(name))
        lengths = np.linalg.norm(upper, axis=0)
        dependent = abs(np.diag(upper)) <= _DEPENDENT * lengths
        if not dependent.any():
            return
        j = int(dependent.argmax())
        shares = abs(np.linalg.solve(upper[:j, :j], upper[:j, j])) * lengths[:j]
        partners = [self.names[i] for i in np.flatnonzero(shares > 1e-7 * lengths[j])]
        if not partners:
            cause = "is zero in every row (a combination of levels that never occurs?)"
        elif partners == ["Intercept"]:
            cause = "is constant"
        else:
            cause = f"can be computed from {listing(partners)}"
        raise NotEstimableError(
            f"The covariates are collinear: {show(self.names[j])} {cause}.",
            "Remove one of these terms from the formula.",
        )


def values_in(frame: pd.DataFrame | Mapping[str, pd.Series], columns: list[str], row: int) -> str:
    """Write one row's values, as "age is 0 and sex is 'male'"."""
    return " and ".join(f"{name} is {show(frame[name].iloc[row])}" for name in columns)
