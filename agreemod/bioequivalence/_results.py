"""The results of a bioequivalence crossover."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._legacy_intervals import Interval
from agreemod.base._legacy_results import AgreementResults
from agreemod.base._plots import concordance_plot, qq_plot, residual_plot
from agreemod.bioequivalence import _anova as anova
from agreemod.bioequivalence._criteria import LIMITS, Completers, scaled_criterion
from agreemod.bioequivalence._outcomes import (
    LABELS,
    AverageBioequivalence,
    ScaledBioequivalence,
    usage,
    verdicts_plot,
)
from agreemod.data._errors import DataError, check_between, check_choice, show, warn
from agreemod.data._types import Array
from agreemod.diagnostics._crossover import scale_doubt
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._document import Table
from agreemod.report._format import number, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Scaling = Literal["mixed", "reference", "constant"]
_USUAL = (0.8, 1.25)
_SINGLE = "one period gives no comparison within a subject"


def _ratio_limits(limits: Any) -> tuple[float, float]:
    ends = list(limits) if np.ndim(limits) == 1 else []
    if len(ends) == 2:
        low, high = (check_between("Each limit", end, 0, np.inf) for end in ends)
        if low < 1 < high:
            return low, high
    raise DataError(
        f"limits must be two ratios, one each side of 1, such as (0.8, 1.25), not {show(limits)}."
    )


class BioequivalenceResults(AgreementResults):
    """A fitted crossover. `average`, `population` and `individual` give the verdicts.

    `params` holds the ``ratio`` of geometric means, test over reference; its logarithm
    ``mean_diff``; the within-subject coefficient of variation ``cv_within``; and, for a
    replicated formulation, its own ``cv_within_ref`` or ``cv_within_test``.

    The only ``inference`` is ``"t"``, with chi-square limits for the CVs. As for every model,
    `conf_int` gives 95% intervals by default; the regulators' 90% interval is `average`'s.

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

    _title = "Bioequivalence"
    _headline = "ratio"
    _index_name = "ratio of geometric means"
    _inferences = ("t",)
    _labels = LABELS
    _ranges = dict.fromkeys(
        ("ratio", "cv_within", "cv_within_ref", "cv_within_test"), (0.0, np.inf)
    )
    _estimator_name = "least squares with fixed sequences, subjects, periods and formulations"
    _citation = "FDA 2001"

    def __init__(self, model: Any) -> None:
        data = model._data
        test = data.method.codes != model._reference_code
        self._used = data.counts.sum(1) > 1
        self._rows = self._used[data.subject.codes]
        self._contrast, error, self._residuals = anova.fixed_effects(data, test, self._rows)
        self._errors = {"cv_within": error}
        for key, rows in (("cv_within_ref", ~test), ("cv_within_test", test)):
            if (own := anova.within_variance(data, rows)) is not None:
                self._errors[key] = own
        variances, df = np.array([(s.value, s.df) for s in self._errors.values()]).T
        ratio, cv = anova.ratio_of(self._contrast.value), anova.log_normal_cv(variances)
        # A formulation's own residuals are part of the pooled ones.
        linked = np.eye(len(cv) + 2)
        linked[:2, :2] = 1
        linked[2, 2:] = linked[2:, 2] = np.sqrt(df / df[0])
        with np.errstate(over="ignore", invalid="ignore"):
            cv_se = (1 + cv**2) / np.where(cv > 0, cv, 1) * variances / np.sqrt(2 * df)
            se = np.array([ratio * self._contrast.se, self._contrast.se, *cv_se])
            cov = np.where(linked == 0, 0, linked * se * se[:, None])
        keys = ["ratio", "mean_diff", *self._errors]
        params: dict[str, Any] = dict(zip(keys, [ratio, self._contrast.value, *cv], strict=True))
        nobs, n_groups = int(self._rows.sum()), int(self._used.sum())
        super().__init__(model, params, cov, estimator="ols", nobs=nobs, n_groups=n_groups)
        self.n_dropped += data.nobs - self.nobs
        self._notes = list(usage(data, self._used, _SINGLE, ())["notes"])

    @property
    def ratio(self) -> float:
        """The ratio of geometric means, test over reference."""
        return float(self._params["ratio"])

    def _log_limits(self, tail: float) -> Array:
        return self._contrast.value + self._contrast.margin(tail) * np.array([-1, 1])

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        limits = {
            key: anova.log_normal_cv(np.array([error.limit(1 - tail), error.limit(tail)]))
            for key, error in self._errors.items()
        }
        ends = self._log_limits(tail)
        limits |= {"ratio": anova.ratio_of(ends), "mean_diff": ends}
        return Interval(limits, "Student's t; chi-square for the CVs")

    # The three tests.

    @cached_property
    def _doubts(self) -> list[str]:
        data = self.model._data
        doubt = scale_doubt(data.response, data.y.mean(), data.y.std(), data.y)
        return [
            f"The ratio, the CVs and the limits of bioequivalence need natural logarithms, but "
            f"{doubt}. Analyse np.log of the readings."
        ] * bool(doubt)

    def _level(self, alpha: float) -> float:
        """Check a test's level, and warn of the response's scale."""
        alpha = check_between("alpha", alpha, 0, 0.5)
        for doubt in self._doubts:
            warn(doubt)
        return alpha

    def _one_sided(self, limit: float, side: int, alpha: float) -> HypothesisTest:
        gap, se, df = self._contrast.value - np.log(limit), self._contrast.se, self._contrast.df
        statistic = float(gap / se if se else np.copysign(np.inf, gap))
        null = f"ratio {'<=' if side < 0 else '>='} {limit:g}"
        pvalue = float(special.stdtr(df, side * statistic))
        return HypothesisTest(statistic, pvalue, alpha, null, "Student's t", df)

    def _average(self, alpha: float, limits: tuple[float, float]) -> AverageBioequivalence:
        lower, upper = anova.ratio_of(self._log_limits(alpha)).tolist()
        cvs: dict[str, Any] = {key: float(self._params[key]) for key in self._errors}
        return AverageBioequivalence(
            name=f"Average bioequivalence: {self.model._direction}",
            estimate=self.ratio,
            lower=lower,
            upper=upper,
            alpha=alpha,
            limits=limits,
            tests=(self._one_sided(limits[0], -1, alpha), self._one_sided(limits[1], 1, alpha)),
            **cvs,
            **usage(self.model._data, self._used, _SINGLE, self._model_notes),
        )

    def average(
        self, *, alpha: float = 0.05, limits: tuple[float, float] = _USUAL
    ) -> AverageBioequivalence:
        """Test average bioequivalence, by two one-sided tests of the ratio of geometric means.

        Every subject with two or more periods is used.

        Parameters
        ----------
        alpha : float
            The level of each one-sided test: 0.05 gives the 90% interval.
        limits : (float, float)
            The acceptable ratios.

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
        return self._average(self._level(alpha), _ratio_limits(limits))

    def _scaled(
        self, kind: str, alpha: float, limit: float | None = None, scaling: str = "mixed"
    ) -> ScaledBioequivalence:
        check_choice("scaling", scaling, ("mixed", "reference", "constant"))
        limit = LIMITS[kind] if limit is None else check_between("limit", limit, 0, np.inf)
        return scaled_criterion(self.model, kind, alpha, limit, scaling, self._doubts)

    def population(
        self, *, alpha: float = 0.05, limit: float | None = None, scaling: Scaling = "mixed"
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
        return self._scaled("population", self._level(alpha), limit, scaling)

    def individual(
        self, *, alpha: float = 0.05, limit: float | None = None, scaling: Scaling = "mixed"
    ) -> ScaledBioequivalence:
        r"""Test individual bioequivalence: may a patient switch between the formulations?

        With within-subject variances and the subject-by-formulation variance, the criterion is

        .. math:: \frac{(\mu_T - \mu_R)^2 + \sigma^2_D + \sigma^2_{WT} - \sigma^2_{WR}}
            {\max(\sigma^2_{WR}, 0.04)}.

        The reference must be replicated. Only subjects who completed every period are used.

        Parameters
        ----------
        alpha, scaling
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
        return self._scaled("individual", self._level(alpha), limit, scaling)

    # Reporting.

    @cached_property
    def _model_notes(self) -> list[str]:
        notes = list(self._doubts)
        if self._contrast.se == 0:
            notes.append(
                "The model fits exactly, so the interval has no width. Check that one "
                "formulation's readings are not a copy of the other's."
            )
        # Without replicates of the reference there is no test of the interaction.
        with suppress(DataError):
            pvalue = Completers(self.model._data, self.model._reference_code).interaction_pvalue()
            if pvalue < 0.05:
                notes.append(
                    "The difference between the formulations varies more from subject to subject "
                    f"than the errors explain (p-value {p_value(pvalue)}). The fixed-effects "
                    "model leaves that out, so its interval of the ratio is too short."
                )
        return notes

    def _cautions(self) -> list[str]:
        return self._model_notes

    @cached_property
    def _verdicts(self) -> list[Any]:
        """Each test that the design allows, with the FDA's level and limits."""
        found: list[Any] = [self._average(0.05, _USUAL)]
        for kind in LIMITS:
            with suppress(DataError):
                found.append(self._scaled(kind, 0.05))
        return found

    def _facts(self) -> list[tuple[str, str]]:
        data = self.model._data
        sequence = data.factors["sequence"]
        sizes = pd.Series(data.subject.codes).groupby(sequence.codes).nunique()
        shown = [f"{label} ({n:,})" for label, n in zip(sequence.labels, sizes, strict=True)]
        return [
            ("Direction", self.model._direction),
            ("Sequences", ", ".join(shown[:6]) + ", ..." * (len(shown) > 6)),
            ("Periods", str(len(data.factors["period"]))),
        ]

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        average, *others = self._verdicts
        cells = [("Average: ratio (90% CI)", average._interval(digits), "0.80 to 1.25")]
        cells += [
            (f"{found.name.split()[0]}: 95% bound", number(found.upper, digits), "<= 0")
            for found in others
        ]
        rows = [
            [*row, f"{found.n_groups:,}", "yes" if found.equivalent else "no"]
            for row, found in zip(cells, self._verdicts, strict=True)
        ]
        return [Table(["Test at the 5% level", "Result", "Limits", "Subjects", "Passed"], rows)]

    def _verdict(self, digits: int) -> list[str]:
        # Bioequivalence is judged by the 90% interval, whatever the table's level.
        found = self._verdicts[0]
        return [
            f"For {self.model._direction}, the ratio and its 90% CI were "
            f"{found._interval(digits)}, so average bioequivalence within 0.80 to 1.25 was "
            f"{'shown' if found.equivalent else 'not shown'}."
        ]

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        return [*self._verdict(digits), *self._doubts]

    def _limits_plot(self, ax: "Axes | None" = None) -> "Axes":
        self._level(0.05)
        return verdicts_plot(self._verdicts, ax)

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        data, residuals = self.model._data, self._residuals
        reference = data.method.labels[self.model._reference_code]
        return {
            "limits": self._limits_plot,
            "concordance": partial(concordance_plot, self, reference=reference),
            "residuals": partial(residual_plot, data.y[self._rows] - residuals, residuals),
            "qq": partial(qq_plot, residuals, "Residual"),
        }
