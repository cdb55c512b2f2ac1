"""The results of a CCC model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from agreemod.base._estimates import _INTERVAL_OPTIONS, Estimates
from agreemod.base._rows import Request, lazy_table
from agreemod.base.plots._plots import _FINISHING
from agreemod.concordance.ccc._curve import MOST_POINTS, Curve, curve
from agreemod.concordance.ccc._curve_points import Wanted
from agreemod.concordance.ccc._deviation import Deviations, derived_frame
from agreemod.concordance.ccc._difference import Difference, difference
from agreemod.concordance.ccc._indices import agreement_levels
from agreemod.concordance.ccc._intervals import FisherZ, ccc_methods
from agreemod.data._errors import DataError, check_choice, show
from agreemod.data._types import Seed
from agreemod.inference._estimand import Estimand
from agreemod.inference._resampling import MonteCarlo

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CCCResults(Deviations):
    """A fitted concordance correlation coefficient.

    `params` holds ``ccc``; its factors ``precision`` (the CCC if the methods had equal means)
    and ``accuracy``; the within-subject coefficient of variation ``wcv``; the variances and
    covariances of the subjects' effects; ``var_method`` and ``var_error``; and the parameters of
    any error model. With clusters, ``ccc`` is within a cluster, and ``ccc_overall`` counts the
    variance between clusters as agreement.

    The choices of ``inference`` are:

    - ``"z"`` (default): the delta method on Fisher's z scale. Variances get chi-square limits.
    - ``"robust"``: a jackknife of subjects (or clusters), which does not assume normality.
    - ``"wald"``: estimate ± z · SE for the CCC, precision and accuracy.
    - ``"f"``: Fleiss and Shrout's, for the CCC of randomly sampled methods.
    - ``"gci"``: generalized pivots; the choice for fewer than 30 subjects with normal readings.
    - ``"bootstrap"``, ``"bca"``: resample subjects (or clusters).
    - ``"parametric-bootstrap"``: refit data simulated from the model.

    ``"f"`` and ``"gci"`` need mean squares, which random slopes and error models do not have.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.params[["ccc", "precision", "accuracy"]].round(2).tolist()
    [0.58, 0.78, 0.74]
    """

    def by_time(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Give the CCC at each time: the whole sample's model, evaluated there.

        There can be 500 times at most. For continuous time, use `curve`.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.

        Returns
        -------
        DataFrame
            A row for each time, with the columns of `pairwise`.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_formula(
        ...     "sbp ~ method * C(replicate)", groups="subject", time="replicate"
        ... ).fit(am.datasets.simulated_blood_pressure())
        >>> res.by_time().index.tolist()
        [1, 2]
        """
        time = self._view.data.factors.get("time")
        if time is None:
            raise DataError(
                "by_time() needs a model with time=, the column of visits. Along a covariate, "
                "use curve()."
            )
        if len(time) > MOST_POINTS:
            raise DataError(
                f"by_time() gives at most {MOST_POINTS:,} rows, and column {show(time.name)} has "
                f"{len(time):,} distinct times. Choose some with curve(), as in "
                f"curve({{{show(time.name)}: values}})."
            )
        fits = [partial(self.at, {time.name: label}) for label in time.labels]
        return lazy_table(fits, time.labels.rename(time.name), Request(alpha, inference, options))

    def curve(
        self,
        along: str | Mapping[str, Any] | None = None,
        /,
        *,
        key: str = "ccc",
        pair: Sequence[Any] | None = None,
        p: float | None = None,
        delta: float | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        **values: Any,
    ) -> Curve:
        """Give an index along the time or a covariate, with pointwise and simultaneous bands.

        Each row is what `at` gives for that value. The simultaneous band is the same interval at
        the stricter level that holds all the rows at once.

        Parameters
        ----------
        along : str or mapping, optional
            A column's name, to span its observed range. Or columns and values as in `**values`,
            for names that are not Python identifiers or are those of other arguments here.
        key : str
            The index: a key of `params` or of `limits`, ``"tdi"`` or ``"cp"``.
        pair, p, delta
            As for `limits`, `tdi` and `cp`. The same label twice gives a method's repeatability,
            as a TDI.
        alpha, inference
            As for `conf_int`, or for that index's own interval.
        **values
            One column with up to 500 values, and any others with one value each to hold them at.
            Also the other options of `conf_int`.

        Returns
        -------
        Curve
            A DataFrame with a row for each value.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * age", data, groups="subject").fit()
        >>> res.curve(age=[30, 70], key="tdi", p=0.9)["estimate"].round().tolist()
        [17.0, 18.0]
        """
        options = {name: values.pop(name) for name in _INTERVAL_OPTIONS if name in values}
        wanted = Wanted(key, pair, p, delta)
        return curve(self, along, values, wanted, Request(alpha, inference, options))

    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the fit. This needs matplotlib (the ``plot`` extra).

        Parameters
        ----------
        kind : str, optional
            ``"concordance"`` (the default), ``"residuals"``, ``"qq"`` (of the residuals),
            ``"qq_subjects"`` (of the subjects' effects), ``"forest"`` (of `pairwise`),
            ``"limits"`` or ``"curve"``. The last two take the arguments of `limits` and `curve`.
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
        >>> res.plot("limits").get_ylabel()
        'Y minus X'
        """
        check_choice("kind", kind or "concordance", [*self._plots(), "forest", "limits", "curve"])
        if kind == "limits":
            own = {name: options.pop(name) for name in ("pair", "multiplier") if name in options}
            return self.limits(**own).plot(ax=ax, **options)
        if kind == "curve":
            finishing = {name: options.pop(name) for name in _FINISHING if name in options}
            return self.curve(options.pop("along", None), **options).plot(ax, **finishing)
        return super().plot(kind, ax, **options)

    def agreement_levels(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Give intra-method, inter-method and total agreement, from a replicated fit.

        ``intra`` is the agreement of a method with itself (also by method, with
        ``error="by_method"``); ``inter`` that of the methods' error-free values; and ``total``
        that of single readings, which is the CCC.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`, except that there is no ``"f"``.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_formula(
        ...     "sbp ~ method", groups="subject", interaction=True
        ... ).fit(am.datasets.simulated_blood_pressure())
        >>> res.agreement_levels().index.tolist()
        ['intra', 'inter', 'total']
        """
        view = self._view
        if not view.readings.separates_error:
            raise DataError(
                "Telling intra-method from inter-method agreement needs replicates and a mixed "
                "model with interaction=True."
            )
        labels = list(view.data.method.labels) if view.readings.by_method else []
        estimand = Estimand(view.source, agreement_levels(view.readings, labels))
        pivots = "gci" in self._inferences
        methods = ccc_methods(FisherZ(), pivots=pivots, on_boundary=view.on_boundary)
        levels = Estimates(estimand, methods, self.cov_type, view.refusals)
        return derived_frame(levels, alpha, inference, options, self._cautions)

    def difference(
        self,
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
            For independent studies ``"z"`` (default), ``"gci"``, ``"robust"`` or
            ``"bootstrap"``; for the same subjects ``"jackknife"`` (default), ``"robust"`` or
            ``"bootstrap"``. If either fit has ``cov_type="robust"``, that is the default.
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
        if not isinstance(other, CCCResults):
            raise DataError(f"other must be a fitted CCCModel, not {type(other).__name__}.")
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return difference(self, other, paired, alpha, alternative, inference, options)

    def pair_difference(
        self, first: Sequence[Any], second: Sequence[Any], **options: Any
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
