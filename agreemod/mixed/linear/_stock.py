"""A covariance structure in statsmodels' terms, and an unmodified ``MixedLM`` of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.base.data import PandasData
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

from agreemod.data._design import Design
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import Term


class FormulaData(PandasData):
    """A model's data with their formula's terms, which statsmodels' own cannot pickle."""

    def __init__(self, data: PandasData, design: Design) -> None:
        self.__dict__.update(vars(data), _design=design)

    @property
    def model_spec(self) -> Any:
        """Patsy's description of the design."""
        return self._design._info

    design_info = model_spec

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


def user_columns(term: Term, n_rows: int) -> Array:
    """Return a term's columns as its formula gives them."""
    if term.columns is None:
        return np.ones((n_rows, 1))
    return np.linalg.solve(term.to_user.T, term.columns.T).T


@dataclass(frozen=True)
class Translation:
    """A structure's first term as ``MixedLM``'s ``cov_re``, and the others as its ``vcomp``."""

    data: Measurements
    structure: Structure

    @property
    def re_names(self) -> list[str]:
        """The names of the subject's own effects."""
        return [name.replace("Intercept", "Group") for name in self.structure.terms[0].column_names]

    @property
    def components(self) -> list[tuple[str, Term, Array]]:
        """Each variance component's name and term, and which of the term's columns it has."""
        found = []
        for term in self.structure.terms[1:]:
            names = term.column_names if len(term.basis) > 1 else [term.name]
            found += [(n, term, np.diag(b) > 0) for n, b in zip(names, term.basis, strict=True)]
        return found

    @property
    def span(self) -> slice:
        """Where the terms are in theta."""
        return slice(int(self.structure.cluster is not None), self.structure.spans[-1].start)

    @property
    def to_user(self) -> Array:
        """The matrix that turns that stretch of theta into ``cov_re``, packed, and ``vcomp``."""
        terms = self.structure.terms
        return linalg.block_diag(*(term.report(np.eye(len(term.basis))).T for term in terms))

    def theta(self, cov_re: Any, vcomp: Any, scale: float) -> Array:
        """Return the theta of a plain structure."""
        packed = np.asarray(cov_re)[np.tril_indices(len(self.re_names))]
        return np.append(np.linalg.solve(self.to_user, np.append(packed, vcomp)), scale)

    def labelled(self) -> tuple[pd.Series, pd.DataFrame]:
        """Return the response and the design, with the labels of the user's rows."""
        data, index = self.data, self.data.index
        exog = pd.DataFrame(data.design.matrix, index, data.design.names)
        return pd.Series(data.y, index, name=data.response), exog

    def add_formula(self, model: MixedLM) -> None:
        """Give a model what ``from_formula`` does, so that it predicts and tests by terms."""
        model.data = data = FormulaData(model.data, self.data.design)
        model.formula = data.formula = self.data.formula.text
        names, components = self.re_names, [name for name, _, _ in self.components]
        data.exog_re_names = names
        data.exog_re_names_full = [
            f"{names[i]} Var" if i == j else f"{names[j]} x {names[i]} Cov"
            for i, j in zip(*np.tril_indices(len(names)), strict=True)
        ] + [f"{name} Var" for name in components]
        data.param_names = [*self.data.design.names, *data.exog_re_names_full]
        data.vcomp_names = components

    def groups(self) -> tuple[Array, list[int]]:
        """Return each row's group, and the subjects in the order of their groups."""
        subject = self.structure.subject
        try:
            order = sorted(range(len(subject)), key=list(subject.labels).__getitem__)
        except TypeError:
            # MixedLM sorts its groups, which IDs of mixed types do not allow.
            return subject.codes, list(range(len(subject)))
        return pd.Series(subject.labels[subject.codes]).to_numpy(object), order

    def build(self) -> MixedLM:
        """Build an unmodified ``MixedLM`` of the terms, subject by subject."""
        subject, (groups, order) = self.structure.subject.codes, self.groups()
        rows = np.split(np.argsort(subject, kind="stable"), np.cumsum(np.bincount(subject))[:-1])
        colnames, mats, components = [], [], self.components
        for _, term, own in components:
            if term.levels is None:
                columns = user_columns(term, len(subject))[:, own]
                colnames.append([np.array(term.column_labels)[own].tolist()] * len(order))
                mats.append([columns[rows[i]] for i in order])
                continue
            codes, labels = term.levels.codes, np.array([str(x) for x in term.levels.labels])
            levels = [np.unique(codes[rows[i]]) for i in order]
            colnames.append([labels[own].tolist() for own in levels])
            mats.append(
                [1.0 * (codes[rows[i], None] == x) for i, x in zip(order, levels, strict=True)]
            )
        exog_re = user_columns(self.structure.terms[0], len(subject))
        spec = VCSpec([name for name, _, _ in components], colnames, mats)
        model = MixedLM(*self.labelled(), groups, exog_re=exog_re, exog_vc=spec)
        self.add_formula(model)
        return model
