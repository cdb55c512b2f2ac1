"""The intraclass correlation coefficients of Shrout and Fleiss."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._model import AgreementModel
from agreemod.concordance.icc._results import ICCResults
from agreemod.concordance.icc._variances import Anova, crossed_reml, one_way_reml
from agreemod.data._columns import Factor
from agreemod.data._design import Design
from agreemod.data._errors import DataError, check_between, listing, quoted, show
from agreemod.data._formula import Formula, plain_column
from agreemod.data._measurements import Measurements


class ICCModel(AgreementModel):
    r"""The intraclass correlation coefficient (ICC), in its six forms.

    Rater :math:`j`'s rating of subject :math:`i` is

    .. math:: y_{ij} = x_{ij}'\beta + s_i + r_j + e_{ij},

    with subjects, raters and errors random and normal. The headline is the absolute agreement
    of single ratings,

    .. math:: \mathrm{ICC}(2,1) = \frac{\sigma^2_s}{\sigma^2_s + \sigma^2_r + \sigma^2_e}.

    A complete table is solved by analysis of variance, and an incomplete one by restricted
    maximum likelihood (REML), which keeps every subject. Without raters (``"y ~ 1"``), or where
    no rater saw two subjects, only the one-way forms exist, and ``icc1`` is the headline.
    Most callers use `from_formula` or `from_wide`, which take the same options.

    Parameters
    ----------
    endog : array_like
        The ratings.
    exog : array_like, optional
        Covariates of the subjects, the raters or the ratings. The intercept is added.
    groups : array_like
        Each rating's subject.
    method : array_like, optional
        Each rating's rater, device or occasion. A rater rates a subject at most once.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    n_averaged : float, optional
        The k of the average forms: how many ratings will be averaged in practice. By default
        the number that each subject has, or its harmonic mean if that varies.

    See Also
    --------
    ICCResults : What `fit` returns, and its choices of ``inference``.
    CCCModel : For fixed methods, and for replicates.

    References
    ----------
    Shrout, P. E. and Fleiss, J. L. (1979). Intraclass correlations: uses in assessing rater
    reliability. *Psychological Bulletin* 86, 420-428.

    McGraw, K. O. and Wong, S. P. (1996). Forming inferences about some intraclass correlation
    coefficients. *Psychological Methods* 1, 30-46.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.ICCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.params[["icc1", "icc2", "icc3"]].round(2).tolist()
    [0.51, 0.58, 0.78]
    """

    _takes_covariates = True
    _random_methods = True
    _min_methods = 1

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any,
        method: Any = None,
        missing: str = "drop",
        n_averaged: float | None = None,
    ) -> None:
        if n_averaged is not None and check_between("n_averaged", n_averaged, 0, np.inf) < 1:
            raise DataError(f"n_averaged must be at least 1, not {show(n_averaged)}.")
        self._n_averaged = n_averaged
        if method is None and np.ndim(exog):
            # Otherwise the first covariate would be taken for the raters.
            method = np.full(len(exog), "rating")
        super().__init__(endog, exog, groups=groups, method=method, missing=missing)

    def _check_terms(self, data: Measurements) -> None:
        formula, rater = data.formula, data.method.name
        terms = [
            term
            for term in formula.terms
            if [plain_column(f.code, through_c=True) for f in term.factors] != [rater]
        ]
        if tangled := [term.name() for term in terms if rater in formula.variables(term)]:
            raise DataError(
                f"The raters in column {show(rater)} are random, so the formula cannot have "
                f"{listing(tangled)}. Write {quoted(rater)} as a term of its own, or use "
                "CCCModel, whose methods are fixed."
            )
        self._covariate_terms = [term.name() for term in terms]

    def _check_sample(self, data: Measurements) -> None:
        # Unlike fixed methods, a rater who shares no subject with another can be kept.
        anyone = Factor(data.method.name, np.zeros(data.nobs, np.intp), pd.Index([""]))
        super()._check_sample(replace(data, method=anyone))
        if data.nobs == len(data.subject):
            raise DataError(
                f"No subject in column {show(data.subject.name)} has two ratings. Check that a "
                "subject has the same ID under every rater."
            )
        if len(data.method) > 1:
            cells = data.subject.codes * len(data.method) + data.method.codes
            cells.sort(kind="stable")
            if (cells[1:] == cells[:-1]).any():
                data.check_unique(
                    advice="The ICC's forms take one rating from each rater: keep one, or average "
                    "them. For replicates use CCCModel with interaction=True. If "
                    f"{show(data.method.name)} is a covariate, name the raters with method= (a "
                    "column with a single label, if they are unknown)."
                )

    def _prepare(self) -> None:
        data, formula = self._data, self._data.formula
        self._exog, self._exog_names = np.ones((data.nobs, 1)), ["Intercept"]
        if self._covariate_terms:
            text = f"{formula.response} ~ {' + '.join(self._covariate_terms)}"
            design = Design(Formula(text, formula.scope), data.frame)
            self._exog, self._exog_names = design.matrix, design.names

    def fit(self) -> ICCResults:
        """Fit the model.

        Returns
        -------
        ICCResults

        Examples
        --------
        >>> import agreemod as am
        >>> am.ICCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit().estimator
        'anova'
        """
        data, exog = self._data, self._exog
        n, k = len(data.subject), len(data.method)
        crossed = 1 < k < data.nobs
        if (data.nobs == n * k or not crossed) and Anova.suits(data, exog):
            table, estimator = Anova(data, exog), "anova"
            one_way, two_way = table.fit(False), table.fit(True) if crossed else None
        else:
            two_way, estimator = crossed_reml(data, exog) if crossed else None, "reml"
            one_way = one_way_reml(data, exog)
        if not (two_way or one_way).point[[0, -1]].any():
            cause = "the covariates and raters" if exog.shape[1] > 1 else "the raters"
            raise DataError(
                f"The response {show(data.response)} does not vary between subjects once {cause} "
                "are allowed for, so there is no ICC. Check that it is the right column."
            )
        return ICCResults(self, one_way, two_way, estimator)
