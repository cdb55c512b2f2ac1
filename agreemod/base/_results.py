"""What every result offers: its checks and tests, its summary and plots, and pairs of methods."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from agreemod.base._checks import shared_checks
from agreemod.base._describe import describe
from agreemod.base._fit import Fit
from agreemod.base._habits import no_attribute
from agreemod.base._model import AgreementModel
from agreemod.base._pairwise import pair_table
from agreemod.base._rows import headline_table as headline_table
from agreemod.base.plots._plots import concordance_plot, draw, forest_plot
from agreemod.data._errors import (
    DataError,
    check_between,
    check_choice,
    check_count,
    counted,
    listing,
)
from agreemod.data._notes import Note, merged
from agreemod.data._types import Seed
from agreemod.diagnostics._check import Check, tabulate
from agreemod.inference._intervals import check_null, sidedness
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._document import Document, Table
from agreemod.report._format import confidence, number, with_interval
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ModelT = TypeVar("ModelT", bound=AgreementModel, covariant=True)
Results = TypeVar("Results", bound="AgreementResults[Any]")


class AgreementResults(Fit[ModelT]):
    """Base class of the results.

    Attributes
    ----------
    model
        The model that was fitted.
    estimator : str
        How it was fitted.
    cov_type : {"nonrobust", "robust"}
        Whether standard errors and intervals are the robust ones by default.
    nobs, n_groups : int
        The rows and the subjects used.
    n_dropped : int
        The rows left out; `notes` says why.
    """

    @cached_property
    def _checked(self) -> list[Check]:
        return [*shared_checks(self), *self._checks()]

    def diagnose(self) -> pd.DataFrame:
        """Check the model's assumptions against the data.

        A check is flagged only if the evidence is clear and the departure matters to the answer.
        Each flagged check is also one of `notes`.

        Returns
        -------
        DataFrame
            A row for each check that applies, indexed by its code, with the columns
            ``flagged``, ``statistic``, ``pvalue``, ``finding`` and ``remedy``. A check that is a
            matter of design, and not a test, has no p-value.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> list(res.diagnose())
        ['flagged', 'statistic', 'pvalue', 'finding', 'remedy']
        """
        return tabulate(self._checked)

    def test(
        self,
        value: float,
        *,
        key: str | None = None,
        alternative: str = "larger",
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test an index against a stated value. The test agrees with `conf_int`.

        Parameters
        ----------
        value : float
            The index under the null hypothesis.
        key : str, optional
            Which of `params` to test. By default the headline index.
        alternative : {"larger", "smaller", "two-sided"}
            By default the test asks whether the index is above `value`.
        alpha : float
            The level of the test.
        inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> am.CCCModel.from_formula("sbp ~ method", data, groups="subject").fit().test(0.8).reject
        True
        """
        key = self._headline if key is None else key
        check_choice("key", key, self._estimand.keys)
        parameter = self._parameter(key)
        value = check_null(value, parameter.low, parameter.high)
        if parameter.assumed:
            raise DataError(f"{parameter.label} is an assumption of this model, so it has no test.")
        if pd.isna(self._params[key]):
            raise DataError(f"{parameter.label} is undefined for these data, so it has no test.")
        side, alpha = sidedness(alternative), check_between("alpha", alpha)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        found = self._method(inference).test(
            self._estimand, key, float(value), side, alpha, options
        )
        level: dict[str, Any] = {"alternative": side}
        wider: list[Note] = []
        if side == "two-sided" or alpha < 0.5:
            shown = self.conf_int(alpha, inference=inference, **level, **vars(options))
            wider = self._wider(shown, [key], alpha, inference, level)[1]
        return replace(found, notes=merged(found.notes, wider, self._cautions))

    def at(self: Results, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> Results:
        """Evaluate the same fit at a covariate pattern, in a model that has covariates.

        Parameters
        ----------
        pattern : mapping, optional
            Covariates whose names are not Python identifiers.
        **values
            Covariates and their values.

        Returns
        -------
        results

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * sex", data, groups="subject").fit()
        >>> res.at(sex="male").ccc != res.at(sex="female").ccc
        True
        """
        raise DataError(
            "at() needs covariates, and this model has none. For a subgroup's own fit, pass "
            "subset= to from_formula, or use fit_each(by=)."
        )

    def summary(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Summary:
        """Summarise the design, each estimate with its interval, and the notes.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        digits : int
            Decimals. More are shown where rounding would turn a number into 0 or 1.
        labels : mapping, optional
            Your own names for rows, by their keys in `params`.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> print(res.summary())
        Concordance correlation coefficient
        ...
        """
        digits, names = check_count("digits", digits, 0), dict(labels or {})
        if unknown := [key for key in names if key not in self._params]:
            raise DataError(
                f"labels has the unknown key {listing(unknown)}. "
                f"The keys are {listing(self._params.index, 30)}."
            )
        frame = self.to_frame(alpha, inference, **options)
        robust, wider = self._wider(frame, self._leading(), alpha, inference, options, digits)
        level = confidence(alpha, sidedness(options.get("alternative", "two-sided")) != "two-sided")
        header = ["", f"Estimate ({level})", "SE"]
        rows = [
            [
                str(names.get(key, self._label(key))),
                with_interval(estimate, lower, upper, digits),
                number(se, digits),
            ]
            for key, estimate, se, lower, upper in frame.itertuples()
        ]
        if robust is not None:
            header.append(f"Robust {level}")
            for row, ends in zip(rows, robust.to_numpy(), strict=True):
                row.append(" to ".join(number(end, digits) for end in ends))
        assumed = [self._parameter(key).assumed for key in frame.index]
        tables = [
            Table(None, self._design_facts()),
            *self._verdict_tables(inference, digits),
            Table(header, [row for row, fixed in zip(rows, assumed, strict=True) if not fixed]),
            *self._tables(alpha, digits),
        ]
        how = f"Estimator: {self._estimator_name}. Interval: {frame.attrs['inference']}."
        notes = merged([Note("method", how)], frame.attrs["notes"], wider, self.notes)
        return Summary(Document(self._title, tables, notes))

    def describe(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        key: str | None = None,
        digits: int = 3,
        **options: Any,
    ) -> str:
        """Write the sentences for a paper's methods and results, with the method's citation.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        key : str, optional
            Which of `params` to report. By default the headline index.
        digits : int
            Decimals.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> print(res.describe(digits=2))
        Agreement between methods X and Y ... was 0.58 (95% CI 0.28 to 0.77).
        """
        return describe(self, key, alpha, inference, digits, options)

    def pairwise(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Fit each pair of methods alone.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`. The intervals are not adjusted for multiplicity.

        Returns
        -------
        DataFrame
            A row for each pair, indexed by ``first`` and ``second``. The columns ``estimate``,
            ``se``, ``lower`` and ``upper`` describe the headline index; ``n_groups`` and the
            pair's `params` follow. ``attrs["notes"]`` holds each pair's notes. Where a robust
            interval is materially wider, it is in ``robust_lower`` and ``robust_upper``. A pair
            that cannot be fitted has NaN, and a ``reason``. There can be 5,000 pairs at most.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects().assign(Z=lambda d: d.X + 100 * (d.index % 3))
        >>> am.CCCModel.from_wide(data, ["X", "Y", "Z"]).fit().pairwise().index.tolist()
        [('X', 'Y'), ('X', 'Z'), ('Y', 'Z')]
        """
        return self._pair_table(alpha, inference, options)

    def _pair_table(
        self,
        alpha: float,
        inference: str | None,
        options: Mapping[str, Any],
        extra: Callable[[Any], Mapping[str, Bound]] | None = None,
    ) -> pd.DataFrame:
        """Tabulate the pairs; each bound that `extra` finds of a pair's fit gets its columns."""
        return pair_table(self, alpha, inference, options, extra)

    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the fit. This needs matplotlib (the ``plot`` extra).

        Parameters
        ----------
        kind : str, optional
            Which plot; the results class lists them, the default first. Every model also has
            ``"forest"``, of `pairwise`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure, one journal column wide.
        **options
            That plot's own options. Every plot takes ``units`` (those of the readings, such as
            ``"mmHg"``), ``xlabel``, ``ylabel`` and ``title``.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.plot().get_xlabel()
        'X'
        """
        plots = dict(self._plots())
        data = self.model._measurements
        if data is not None and data.categories is None and len(data.method) > 1:
            plots.setdefault("concordance", partial(concordance_plot, self))
        plots["forest"] = partial(forest_plot, self)
        kind = self._default_plot(next(iter(plots)), options) if kind is None else kind
        check_choice("kind", kind, list(plots))
        return draw(kind, plots[kind], ax, options)

    def __repr__(self) -> str:
        headline = f"{self._headline} = {number(self._params[self._headline])}"
        return f"<{type(self).__name__}: {headline}, {counted(self.n_groups, 'subject')}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    if not TYPE_CHECKING:
        # Hidden from type checkers, to which it would make every misspelling valid.
        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):
                # A property has refused, and its own message says why.
                return object.__getattribute__(self, name)
            raise no_attribute(self, name)
