"""The total deviation index and the coverage probability of paired differences."""

from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._builder import one_occasion
from agreemod.base._estimates import CovType
from agreemod.base._model import measurements_of
from agreemod.data import _columns as columns
from agreemod.data._errors import (
    DataError,
    check_between,
    check_choice,
    check_count,
    check_units,
    counted,
    listing,
)
from agreemod.data._notes import Note
from agreemod.data._sources import LongData
from agreemod.deviation._model import DifferenceModel
from agreemod.deviation.tdi._comparison import TDIComparison
from agreemod.deviation.tdi._results import TDIResults
from agreemod.deviation.tdi._source import TDISource
from agreemod.inference._paired import DifferenceAnova, Differences, pair_differences


def _not_negative(name: str, value: Any) -> float:
    number = check_between(name, value, -np.inf, np.inf)
    if number < 0:
        raise DataError(f"{name} cannot be negative, but is {number:g}.")
    return number


class TDIModel(DifferenceModel):
    r"""The total deviation index (TDI) and the coverage probability (CP) of paired readings.

    Difference :math:`k` of subject :math:`j` is normal,

    .. math:: D_{jk} = \mu + I_j + N_{jk},

    with a variance between subjects and, if there are replicates, one within them. Then
    :math:`\mathrm{CP}(\delta) = P(|D| \le \delta)`, and :math:`\mathrm{TDI}(p)` is the margin
    :math:`\delta` whose CP is :math:`p`. Most callers use `from_formula` or `from_wide`, which
    take the same options, or `from_differences`, `from_moments` or `from_anova`.

    Parameters
    ----------
    endog : array_like
        The readings.
    exog : None
        This model takes no covariates; the ``tdi`` of a fitted `CCCModel` does.
    groups, method : array_like
        Each reading's subject and method.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    reference : label, optional
        The method that is subtracted; by default the first. With three or more methods, each of
        the others is compared with it.
    replicate, time : str or array_like, optional
        The label that readings taken together share. Replicates in long data need it. Those in
        wide data are paired by their position in each method's list of columns. The two names
        mean the same.

    See Also
    --------
    TDIResults : What `fit` returns, and its choices of ``inference``.

    References
    ----------
    Choudhary, P. K. and Nagaraja, H. N. (2007). Tests for assessment of agreement using
    probability criteria. *Journal of Statistical Planning and Inference* 137, 279-290.

    Quiroz, J. and Burdick, R. K. (2009). Assessment of individual agreements with repeated
    measurements based on generalized confidence intervals. *Journal of Biopharmaceutical
    Statistics* 19, 345-359.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.TDIModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> round(res.tdi(0.9).estimate)
    2175
    """

    # This maps a number of pairs to the number of subjects that have it.
    _sizes: dict[int, int]
    _differences: Differences | None = None
    # A model without readings has no measurements to carry these two.
    _input_notes: tuple[Note, ...] = ()
    _n_dropped = 0

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        reference: Any = None,
        replicate: Any = None,
        time: Any = None,
    ) -> None:
        self.reference, replicate = reference, one_occasion(time, replicate)
        wide = isinstance(endog, LongData) and endog.origins
        if wide and replicate is None and len(endog.origins) > endog.frame[method].nunique():
            # Stacking wide data puts each column's position just before the readings.
            replicate = endog.frame.columns[-2]
        factors = {"replicate": replicate}
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns=factors
        )

    @override
    def _check_replicates(self) -> None:
        data = self._data
        if "replicate" not in data.factors and data.counts.max() > 1:
            data.check_unique(
                advice="Replicates are never paired by row order. If the methods took them "
                "together, pass replicate=, the column that says which belong together. If not, "
                "use the tdi() of a CCCModel with interaction=True, or BlandAltmanModel."
            )

    @override
    def _reduce(self, reference: int) -> None:
        self._set_differences(pair_differences(self._data, reference))

    def _set_differences(self, differences: Differences) -> None:
        self._differences, self._anova = differences, differences.subjects.anova()
        sizes, subjects = np.unique(differences.subjects.counts, return_counts=True)
        self._sizes = dict(zip(sizes.tolist(), subjects.tolist(), strict=True))

    @classmethod
    def _without_readings(cls) -> "TDIModel":
        model = cls.__new__(cls)
        model._pair_models = {}
        return model

    @classmethod
    def _balanced(cls, mean: Any, var_means: float, within: float, n: int, m: int) -> "TDIModel":
        model, mean = cls._without_readings(), check_between("mean", mean, -np.inf, np.inf)
        model._anova = DifferenceAnova(
            n, mean, var_means, *np.array([[within], [n * (m - 1)], [1 - 1 / m]])
        )
        model._sizes = {m: n}
        return model

    @classmethod
    def from_differences(
        cls, differences: Any, groups: Any = None, *, missing: str = "drop"
    ) -> "TDIModel":
        """Build the model from paired differences.

        Parameters
        ----------
        differences : array_like
            One method's readings minus the other's: a vector, or a table with a row for each
            subject and a column for each replicate.
        groups : array_like, optional
            For a vector with replicates, each difference's subject.
        missing : {"drop", "raise"}
            Whether missing differences are dropped and counted, or refused.

        Returns
        -------
        TDIModel

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects()
        >>> am.TDIModel.from_differences(data.Y - data.X).fit().bias
        1112.5
        """
        check_choice("missing", missing, ("drop", "raise"))
        values, subject = _read_differences(differences, groups)
        keep = ~np.isnan(values) & (subject >= 0)
        dropped = f"{counted(int((~keep).sum()), 'difference')} with a missing value or subject"
        if missing == "raise" and not keep.all():
            raise DataError(
                f"Found {dropped}, first at position {keep.argmin() + 1}. Fill them in, or pass "
                'missing="drop" to leave them out.'
            )
        values, subject = values[keep], np.unique(subject[keep], return_inverse=True)[1]
        if (n := int(subject.max(initial=-1)) + 1) < cls._min_subjects:
            raise DataError(
                f"Too few pairs: the differences come from {counted(n, 'subject')}, and at least "
                f"{cls._min_subjects} are needed."
            )
        check_units(float(values.max()) - float(values.min()), "the differences")
        order, model = np.lexsort((values, subject)), cls._without_readings()
        # Rounding error depends on the unknown readings, so allow them 10,000 times the spread.
        largest_reading = float(
            np.abs(values).max() + 1e4 * np.median(np.abs(values - np.median(values)))
        )
        model._set_differences(Differences.of(values[order], subject[order], largest_reading, None))
        model._n_dropped = int((~keep).sum())
        model._input_notes = (Note("dropped", f"Dropped {dropped}."),) if model._n_dropped else ()
        return model

    @classmethod
    def from_moments(cls, mean: float, sd: float, n: int, *, ddof: int = 0) -> "TDIModel":
        """Build the model from the mean and the SD of single paired differences.

        Parameters
        ----------
        mean, sd : float
            The mean and the standard deviation of the differences.
        n : int
            The number of pairs.
        ddof : {0, 1}
            The variance behind `sd` was divided by ``n - ddof``. The default is the
            maximum-likelihood SD; **most papers report the other, which needs** ``ddof=1``.

        Returns
        -------
        TDIModel

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
        >>> round(res.tdi(0.95).bound, 4)
        0.1305
        """
        check_choice("ddof", ddof, (0, 1))
        sd, n = (
            _not_negative("sd", sd),
            check_count("n (the number of pairs)", n, cls._min_subjects),
        )
        check_units(sd, "the differences")
        model = cls._balanced(mean, sd**2 * (n - ddof) / (n - 1), 0.0, n, 1)
        if ddof == 0:
            finding = "The SD was read as the maximum-likelihood one, with divisor n."
            remedy = "If it is the usual sample SD, pass ddof=1."
            model._input_notes = (Note("ml_sd", finding, remedy),)
        return model

    @classmethod
    def from_anova(
        cls, mean: float, ms_subject: float, ms_error: float, n_subjects: int, n_replicates: int
    ) -> "TDIModel":
        """Build the model from the one-way ANOVA of equally replicated paired differences.

        Parameters
        ----------
        mean : float
            The mean difference.
        ms_subject, ms_error : float
            The mean squares of the differences between and within subjects.
        n_subjects, n_replicates : int
            The subjects, and the pairs of each.

        Returns
        -------
        TDIModel

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_anova(5.971, 2209.9, 629.68, n_subjects=17, n_replicates=2).fit()
        >>> round(res.tdi(0.9).estimate, 2)
        61.34
        """
        n = check_count("n_subjects", n_subjects, cls._min_subjects)
        m = check_count("n_replicates (for single pairs use from_moments)", n_replicates, 2)
        between, within = (
            _not_negative("ms_subject", ms_subject),
            _not_negative("ms_error", ms_error),
        )
        check_units(max(between, within) ** 0.5, "the differences")
        return cls._balanced(mean, between / m, within, n, m)

    def fit(self, *, cov_type: CovType = "nonrobust") -> TDIResults:
        """Fit the model: by maximum likelihood, or its unweighted-means form if replicates vary.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust"}
            ``"robust"`` makes every interval, bound and test the jackknife's by default, which
            does not trust the tails of a normal distribution. The TDI itself still does.

        Returns
        -------
        TDIResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> model = am.TDIModel.from_formula(
        ...     "sbp ~ method", data, groups="subject", replicate="replicate"
        ... )
        >>> model.fit().params.index.tolist()
        ['bias', 'sd', 'var_between', 'var_within']
        """
        comparisons = [
            TDIComparison(
                measurements_of(m), m.reference, TDISource(m._anova, m._sizes, m._differences)
            )
            for m in self._compared()
        ]
        if self._measurements is not None:
            return TDIResults(self, comparisons, cov_type)
        nobs = sum(pairs * subjects for pairs, subjects in self._sizes.items())
        results = TDIResults(self, comparisons, cov_type, self._input_notes, nobs)
        results.n_dropped = self._n_dropped
        return results

    @override
    def __repr__(self) -> str:
        if self._measurements is None and self._differences is not None:
            return f"<TDIModel of {counted(len(self._differences.values), 'difference')}>"
        return super().__repr__()


def _read_differences(differences: Any, groups: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the user's differences as floats, and their subjects' codes (-1 if missing)."""
    nested = isinstance(differences, list | tuple) and any(
        map(pd.api.types.is_list_like, differences[:1])
    )
    if nested or (getattr(differences, "ndim", 1) == 2 and differences.shape[1] > 1):
        if groups is not None:
            raise DataError("A table of differences has a row for each subject: leave out groups.")
        table = pd.DataFrame(differences)
        values = np.concatenate([columns.to_numbers(column) for _, column in table.items()])
        subject = np.tile(np.arange(len(table)), table.shape[1])
    else:
        frame = columns.aligned(
            {"differences": differences} | ({} if groups is None else {"groups": groups})
        )
        values, subject = columns.to_numbers(frame["differences"]), np.arange(len(frame))
        if groups is not None:
            subject, labels = columns.encode(frame["groups"])
            if alike := columns.look_alikes(labels, fold_case=False):
                raise DataError(
                    f"groups has labels that differ only in spaces or type: {listing(alike)}. "
                    "Spell them the same if they are one subject."
                )
    if np.isinf(values).any():
        raise DataError(
            f"The difference at position {np.isinf(values).argmax() + 1} is infinite. Correct it, "
            "or set it to NaN to leave it out."
        )
    return values, subject
