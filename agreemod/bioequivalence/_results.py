"""The results of a bioequivalence crossover."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from agreemod.bioequivalence._average import USUAL, average_test, ratio_limits
from agreemod.bioequivalence._criteria import LIMITS, scaled_criterion
from agreemod.bioequivalence._outcomes import MODELS, AverageBioequivalence, ScaledBioequivalence
from agreemod.bioequivalence._report import CrossoverReport
from agreemod.bioequivalence._scaled import (
    SWITCHES,
    ReferenceScaledBioequivalence,
    is_scaled,
    scaled_test,
)
from agreemod.data._errors import DataError, check_between, check_choice, listing, show
from agreemod.data._notes import Note

if TYPE_CHECKING:
    pass

Model = Literal["fixed", "random", "fda"]
Scaling = Literal["mixed", "reference", "constant"]


class BioequivalenceResults(CrossoverReport):
    """A fitted crossover. `average` and `reference_scaled` give the regulators' verdicts.

    `population` and `individual` test the older criteria, which compare the variances too.

    `params` holds the ``ratio`` of geometric means, test over reference; its logarithm
    ``mean_diff``; the within-subject coefficient of variation ``cv_within``; and, for a
    replicated formulation, its own ``cv_within_ref`` or ``cv_within_test``.

    With three or more formulations, each key names its test formulation, as ``ratio[T1]`` does,
    and the verdicts take ``pair=``. No level is adjusted for the number of comparisons.

    The default ``inference`` is ``"t"``, with chi-square limits for the CVs. ``"robust"`` widens
    those wherever a jackknife of the subjects reaches further. As for every model, `conf_int`
    gives 95% intervals by default; the regulators' 90% interval is `average`'s.

    The plots are ``"limits"``, each test that the design allows against its limits;
    ``"concordance"``; ``"residuals"``; and ``"qq"``.

    Examples
    --------
    >>> import agreemod as am
    >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
    ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
    >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
    >>> round(res.ratio, 3)
    1.017
    """

    @property
    def ratio(self) -> float:
        """The ratio of geometric means, test over reference, if there is one test formulation."""
        if self._several:
            keys = listing(self._leading(), last="or")
            raise AttributeError(
                f"Each test formulation has its own ratio: take {keys} from params."
            )
        return float(self._params["ratio"])

    def average(
        self,
        *,
        model: Model = "fixed",
        alpha: float = 0.05,
        limits: tuple[float, float] = USUAL,
        pair: Sequence[Any] | None = None,
        inference: str | None = None,
    ) -> AverageBioequivalence:
        """Test average bioequivalence, by two one-sided tests of the ratio of geometric means.

        Parameters
        ----------
        model : {"fixed", "random", "fda"}
            ``"fixed"`` (the EMA's method A) has fixed subjects, and uses those with two or more
            periods. ``"random"`` (method B) has random subjects, and uses them all. ``"fda"`` also
            has an unstructured subject-by-formulation covariance, and an error variance for each
            formulation. It needs a replicate design. Those two are fitted by REML, with
            Satterthwaite's degrees of freedom.
        alpha : float
            The level of each one-sided test: 0.05 gives the 90% interval.
        limits : (float, float)
            The acceptable ratios.
        pair : pair of labels, optional
            With three or more formulations, the two to compare. The first is the reference,
            unless the model's is the second.
        inference : {"t", "robust"}, optional
            As for `conf_int`.

        Returns
        -------
        AverageBioequivalence

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
        >>> res.average(limits=(0.9, 1.1111)).equivalent
        False
        """
        own, robust = self._comparison(pair), self._method(inference).robust
        alpha, limits = self._level(alpha), ratio_limits(limits)
        check_choice("model", model, list(MODELS))
        found = average_test(own, model, alpha, limits, robust, self._shared_cautions)
        variance = own.errors.get("cv_within_ref")
        if found.equivalent or limits != USUAL or not (variance and is_scaled(variance, "ema")):
            return found
        note = Note(
            "highly_variable",
            f"The reference is highly variable (CV {100 * own.cvs['cv_within_ref']:.1f}%), so "
            "regulators may allow wider limits, if the protocol planned for them.",
            'See reference_scaled("ema") and reference_scaled("fda").',
        )
        return replace(found, notes=(*found.notes, note))

    def reference_scaled(
        self,
        agency: Literal["ema", "fda"],
        *,
        model: Model | None = None,
        alpha: float = 0.05,
        pair: Sequence[Any] | None = None,
        inference: str | None = None,
    ) -> ReferenceScaledBioequivalence:
        r"""Test average bioequivalence of a highly variable drug. The reference must be replicated.

        With :math:`s` the reference's within-subject SD, the EMA widens the limits to
        :math:`\exp(\pm 0.76 s)` once its CV exceeds 30%, and no further beyond 50%. From
        :math:`s = 0.294`, the FDA requires an upper bound of

        .. math:: (\mu_T - \mu_R)^2 - (\ln 1.25 / 0.25)^2 \sigma^2_{WR}

        not to exceed zero. Both also require the ratio itself to lie within 0.80 to 1.25, and
        both use the usual limits for a less variable reference.

        Parameters
        ----------
        agency : {"ema", "fda"}
            Whose procedure to follow.
        model : {"fixed", "random", "fda"}, optional
            The model of the EMA's interval, as for `average`; by default ``"fixed"``. The FDA's
            unscaled test always uses ``"fda"``.
        alpha, pair, inference
            As for `average`.

        Returns
        -------
        ReferenceScaledBioequivalence

        Examples
        --------
        >>> import numpy as np
        >>> import agreemod as am
        >>> res = am.BioequivalenceModel.from_formula(
        ...     "np.log(auc) ~ formulation", am.datasets.simulated_crossover(), groups="subject",
        ...     period="period",
        ... ).fit()
        >>> res.average().equivalent, res.reference_scaled("fda").equivalent
        (False, True)
        """
        name = agency.lower() if isinstance(agency, str) else agency
        check_choice("agency", name, list(SWITCHES))
        check_choice("model", model, [*MODELS, None])
        if name == "fda" and model not in ("fda", None):
            raise DataError(
                f"The FDA's procedure has no choice of model: leave out model={show(model)}."
            )
        own, robust = self._comparison(pair), self._method(inference).robust
        return scaled_test(own, name, model, self._level(alpha), robust, self._shared_cautions)

    def _scaled(
        self,
        kind: str,
        alpha: float,
        limit: float | None,
        scaling: str,
        pair: Any,
        inference: str | None,
    ) -> ScaledBioequivalence:
        check_choice("scaling", scaling, ("mixed", "reference", "constant"))
        limit = LIMITS[kind] if limit is None else check_between("limit", limit, 0, np.inf)
        own, robust = self._comparison(pair), self._method(inference).robust
        return scaled_criterion(own, kind, alpha, limit, scaling, robust, self._shared_cautions)

    def population(
        self,
        *,
        alpha: float = 0.05,
        limit: float | None = None,
        scaling: Scaling = "mixed",
        pair: Sequence[Any] | None = None,
        inference: str | None = None,
    ) -> ScaledBioequivalence:
        r"""Test population bioequivalence: may a new patient start on either formulation?

        With total variances, the criterion is

        .. math:: \frac{(\mu_T - \mu_R)^2 + \sigma^2_{TT} - \sigma^2_{TR}}
            {\max(\sigma^2_{TR}, 0.04)}.

        Only subjects who completed every period are used.

        Parameters
        ----------
        alpha : float
            The level of the test.
        limit : float, optional
            The largest acceptable criterion; by default the FDA's, 1.7448.
        scaling : {"mixed", "reference", "constant"}
            The denominator. ``"mixed"`` takes the larger of the estimated variance and 0.04.
        pair, inference
            As for `average`.

        Returns
        -------
        ScaledBioequivalence

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
        >>> res.population().components.index.tolist()
        ['mean_diff', 'var_total_ref', 'var_total_test']
        """
        return self._scaled("population", self._level(alpha), limit, scaling, pair, inference)

    def individual(
        self,
        *,
        alpha: float = 0.05,
        limit: float | None = None,
        scaling: Scaling = "mixed",
        pair: Sequence[Any] | None = None,
        inference: str | None = None,
    ) -> ScaledBioequivalence:
        r"""Test individual bioequivalence: may a patient switch between the formulations?

        With within-subject variances and the subject-by-formulation variance, the criterion is

        .. math:: \frac{(\mu_T - \mu_R)^2 + \sigma^2_D + \sigma^2_{WT} - \sigma^2_{WR}}
            {\max(\sigma^2_{WR}, 0.04)}.

        The reference must be replicated. Only subjects who completed every period are used.

        Parameters
        ----------
        alpha, scaling, pair, inference
            As for `population`.
        limit : float, optional
            The largest acceptable criterion; by default the FDA's, 2.4948.

        Returns
        -------
        ScaledBioequivalence

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RTR", "TRR", "RRT"] * 2, "R1": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "R2": [4.0, 5.1, 4.7, 4.0, 4.4, 4.9], "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> columns = {"R": ["R1", "R2"], "T": ["T"]}
        >>> res = am.BioequivalenceModel.from_wide(data, columns, sequence="order").fit()
        >>> res.individual().scaling
        'constant'
        """
        return self._scaled("individual", self._level(alpha), limit, scaling, pair, inference)
