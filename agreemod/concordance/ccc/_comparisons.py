"""The methods of `CCCResults` that set one fit against another."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from agreemod.concordance.ccc._difference import Difference, difference
from agreemod.data._errors import DataError, check_between
from agreemod.data._types import Seed
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.mixed.linear._nested import likelihood_ratio_test

if TYPE_CHECKING:
    from agreemod.concordance.ccc._results import CCCResults


class ComparisonMixin:
    """Likelihood-ratio tests and differences of CCCs."""

    estimator: str

    def lr_test(self: Any, other: "CCCResults", *, alpha: float = 0.05) -> HypothesisTest:
        """Compare two nested models of the same data by their likelihood ratio.

        A variance cannot be negative, so the statistic is referred to a mixture of chi-square
        distributions when the larger model adds one.

        Parameters
        ----------
        other : CCCResults
            The smaller or the larger model. Their fixed effects may differ only under
            ``estimator="ml"``.
        alpha : float
            The level of the test.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> plain, richer = (
        ...     am.CCCModel.from_formula("sbp ~ method", data, groups="subject", error=error).fit()
        ...     for error in ("pooled", "by_method")
        ... )
        >>> richer.lr_test(plain).df
        1
        """
        res: Any
        for res in (self, other):
            if not isinstance(res, ComparisonMixin) or res.estimator not in ("reml", "ml"):
                raise DataError('lr_test compares two CCC fits by estimator="reml" or "ml".')
        return likelihood_ratio_test(self._fit, other._fit, check_between("alpha", alpha))

    def difference(
        self: Any,
        other: "CCCResults",
        *,
        paired: bool | None = None,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Difference:
        """Estimate this CCC minus another, with its interval and the test of no difference.

        Parameters
        ----------
        other : CCCResults
            The CCC to subtract.
        paired : bool, optional
            Whether equal IDs in the two fits are the same subjects. It must be given if any are.
        inference : str, optional
            For independent studies ``"z"`` (default), ``"gci"`` or ``"bootstrap"``; for the
            same subjects ``"jackknife"`` (default) or ``"bootstrap"``.
        alpha, alternative, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        Difference

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
        >>> data = am.datasets.simulated_blood_pressure()
        >>> men, women = (spec.fit(data[data.sex == sex]) for sex in ("male", "female"))
        >>> print(men.difference(women))
        Difference of CCCs (95% CI): ...
        """
        if not isinstance(other, ComparisonMixin):
            raise DataError(f"other must be a fitted CCCModel, not {type(other).__name__}.")
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return difference(self, other, paired, alpha, alternative, inference, options)

    def pair_difference(
        self: Any, first: Sequence[Any], second: Sequence[Any], **options: Any
    ) -> Difference:
        """Estimate one pair of methods' CCC minus another's, on the same subjects.

        Parameters
        ----------
        first, second : pair of labels
            Two rows of `pairwise`.
        **options
            As for `difference`.

        Returns
        -------
        Difference

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects().assign(Z=lambda d: d.X + 100 * (d.index % 3))
        >>> res = am.CCCModel.from_wide(data, ["X", "Y", "Z"]).fit()
        >>> res.pair_difference(("X", "Z"), ("X", "Y")).reject
        True
        """
        for pair in (first, second):
            if not pd.api.types.is_list_like(pair) or len(pair) != 2 or len(set(pair)) != 2:
                raise DataError(
                    f"A pair is two different methods, such as ('A', 'B'), not {pair!r}."
                )
        return self._pair_fit(*first).difference(self._pair_fit(*second), paired=True, **options)
