"""The results of a TDI model."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from agreemod.data._errors import DataError, check_choice
from agreemod.data._types import Seed
from agreemod.deviation.tdi._report import TDIReport
from agreemod.deviation.tdi._single import LinBounds
from agreemod.inference._intervals import sidedness
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._resampling import MonteCarlo


class TDIResults(TDIReport):
    """A fitted distribution of differences, with its `tdi`, `cp` and `test`.

    `params` holds ``bias`` and the maximum-likelihood ``sd`` of a single difference, and with
    replicates its parts ``var_between`` and ``var_within``. With three or more methods each key
    names its method, as in ``bias[B]``, and the methods below take ``pair=``.

    ``inference`` chooses how the TDI and the CP are bounded. For single pairs:

    - ``"exact"`` (default): the exact test of Choudhary and Nagaraja.
    - ``"mnut"``, ``"nut"``: its closed-form approximation, and Wang and Hwang's test.
    - ``"lin"``: Lin's TDI and CP tests, with his own estimates; for comparison only.
    - ``"bootstrap-t"``: the parametric bootstrap-t, for 30 pairs or more.
    - ``"robust"``: the jackknife of subjects, or the default wherever that reaches further.
    - ``"nonparametric"``: an order statistic and the binomial; it does not assume normality.

    For replicates:

    - ``"gci"`` (default): generalized pivots.
    - ``"bootstrap-t"``, ``"bootstrap-basic"``: parametric bootstraps of log TDI.
    - ``"robust"``: as above.
    - ``"nonparametric"``: the binomial, with an effective sample size.

    For `params`, `conf_int` has three intervals: the jackknife's under ``"robust"``, a bootstrap
    of subjects under ``"nonparametric"``, and t and chi-square intervals under every other
    choice, with a note that says so.

    The plots are ``"difference"`` (against the mean, with ±TDI at ``p=``), ``"cp"`` (against the
    margin, with its lower bound; ``p=`` and ``delta=`` mark a requirement), ``"qq"`` and
    ``"concordance"``. The first two take the options of `tdi`; the first also ``digits`` and
    ``against="reference"``.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
    >>> res.cp(0.10)
    CP(0.1) = 0.973, 95% lower bound 0.869 (exact test)
    """

    def tdi(
        self,
        p: float = 0.9,
        *,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bound:
        """Give the total deviation index: the margin that holds a share of the differences.

        Parameters
        ----------
        p : float
            The share of differences inside the margin.
        pair : pair of labels, optional
            The two methods, if there are more than two.
        alpha : float
            One minus the confidence level of the upper bound.
        inference : str, optional
            How to find the bound; see the class.
        n_resamples : int, optional
            The draws of a Monte Carlo method: 20,000 by default.
        rng : int, Generator or None
            The seed. It is fixed by default, so that a table does not change between runs.
        n_jobs, progress
            As for `conf_int`. No bound here refits the model, so none needs workers or a bar.

        Returns
        -------
        Bound

        Examples
        --------
        >>> import agreemod as am
        >>> am.TDIModel.from_moments(mean=1.1, sd=4.4, n=15).fit().tdi(0.95)
        TDI(0.95) = 8.8..., 95% upper bound 13.05... (exact test)
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return self._one(pair)._bounds(inference, options).tdi(p, alpha)

    def cp(
        self,
        delta: float,
        *,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bound:
        """Give the coverage probability: the share of differences within a margin.

        Parameters
        ----------
        delta : float
            The margin, in the measurement's units.
        alpha : float
            One minus the confidence level of the lower bound.
        pair, inference, n_resamples, rng, n_jobs, progress
            As for `tdi`.

        Returns
        -------
        Bound

        Examples
        --------
        >>> import agreemod as am
        >>> round(am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit().cp(0.14).bound, 4)
        0.9642
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return self._one(pair)._bounds(inference, options).cp(delta, alpha)

    def tolerance_interval(self, p: float = 0.9, **options: Any) -> tuple[float, float]:
        """Give the interval about zero that holds at least a share of the differences.

        It does so with confidence ``1 - alpha``, and its ends are ± the TDI's upper bound.

        Parameters
        ----------
        p, **options
            As for `tdi`.

        Returns
        -------
        lower, upper : float

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
        >>> [round(end, 4) for end in res.tolerance_interval(0.95)]
        [-0.1305, 0.1305]
        """
        bound = self.tdi(p, **options).bound
        return -bound, bound

    def test(  # type: ignore[override]
        self,
        p: float | None = None,
        delta: float | None = None,
        *,
        value: float | None = None,
        key: str | None = None,
        alternative: str = "larger",
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        index: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test whether more than a share of the differences lie within a margin.

        Rejecting shows agreement. The test rejects when the bound of ``tdi(p)`` is below `delta`,
        which is when that of ``cp(delta)`` is above `p`; only Lin's two tests can disagree.

        Parameters
        ----------
        p, delta : float
            The share and the margin that agreement requires.
        value, key, alternative
            To test one of `params` instead, as in every model: ``test(0, key="bias")``.
        alpha : float
            The level of the test.
        index : {"tdi", "cp"}, optional
            With ``inference="lin"``, which of his tests to run; by default that of the TDI.
        pair, inference, n_resamples, rng, n_jobs, progress
            As for `tdi`.

        Returns
        -------
        HypothesisTest
            Its statistic is the estimated CP; for Lin's tests, a standard normal deviate.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
        >>> round(res.test(p=0.95, delta=0.14).pvalue, 3)
        0.026
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        check_choice("index", index, ("tdi", "cp", None))
        given = [number for number in (p, value) if number is not None]
        if key is not None and len(given) == 1 and delta is None and index is None:
            fit = self if pair is None else self._one(pair)
            asked: dict[str, Any] = {
                "alternative": alternative,
                "alpha": alpha,
                "inference": inference,
            }
            return TDIReport.test(fit, given[0], key=key, **asked, **vars(options))
        if p is None or delta is None or (value, key) != (None, None):
            raise DataError(
                "Give a share and a margin, as in test(p=0.9, delta=10), or a value and one of "
                'params, as in test(0, key="bias").'
            )
        if sidedness(alternative) != "larger":
            raise DataError("The test of agreement is one-sided: leave out alternative.")
        bounds = self._one(pair)._bounds(inference, options)
        if isinstance(bounds, LinBounds):
            return bounds.test(p, delta, alpha, index or "tdi")
        if index is not None and inference != "lin":
            raise DataError('index is for inference="lin": the other tests serve both indices.')
        return bounds.test(p, delta, alpha)

    def anova(self, *, pair: Sequence[Any] | None = None) -> pd.DataFrame:
        """Give the one-way analysis of variance of replicated differences.

        With unequal replicates the subjects' row is that of unweighted means, at the harmonic
        mean number of replicates. Its F test is of a subject-by-method interaction.

        Parameters
        ----------
        pair : pair of labels, optional
            As for `tdi`.

        Returns
        -------
        DataFrame
            Rows ``subject`` and ``error``, with the columns of statsmodels' ``anova_lm``.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_anova(5.971, 2209.9, 629.68, n_subjects=17, n_replicates=2).fit()
        >>> res.anova()["df"].tolist()
        [16, 17]
        """
        return self._one(pair)._first.anova()
