"""Bioequivalence of formulations in a crossover: the model, and its sequences and periods."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.bioequivalence._results import BioequivalenceResults
from agreemod.data._columns import Factor, factor
from agreemod.data._errors import DataError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._sources import LongData
from agreemod.diagnostics._crossover import check_natural_log, check_sequences


class BioequivalenceModel(AgreementModel):
    r"""Average, reference-scaled, population and individual bioequivalence, from a crossover.

    The response is the natural logarithm of an exposure, as in ``"np.log(auc) ~ formulation"``.
    For subject :math:`i` in period :math:`k`,

    .. math:: y_{ik} = \mathrm{sequence} + \mathrm{subject}_i + \mathrm{period}_k
        + \mathrm{formulation} + e_{ik}.

    The design may be 2×2, a partial replicate or a full replicate, with dropouts. Three or more
    formulations are compared with the reference two at a time, each from the rows of those two
    alone. Most callers use `from_formula` or `from_wide`, which take the same options.

    Parameters
    ----------
    endog : array_like
        The logged readings.
    exog : None
        Covariates are refused.
    groups, method : array_like
        Each reading's subject and formulation.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    reference : label, optional
        The reference formulation; by default the first.
    sequence : str or array_like, optional
        Each subject's sequence. By default it is read from the periods.
    period : str or array_like, optional
        Each reading's period. `sequence` can stand in for it in a 2×2 crossover, and in wide
        data whose sequences spell out the formulations' labels, as ``"TRTR"`` does.

    See Also
    --------
    BioequivalenceResults : What `fit` returns, with the tests.
    StructuralModel : Individual bioequivalence, one hypothesis at a time.

    References
    ----------
    Food and Drug Administration (2001). *Statistical approaches to establishing bioequivalence*.

    Hyslop, T., Hsuan, F. and Holder, D. J. (2000). A small sample confidence interval approach to
    assess individual bioequivalence. *Statistics in Medicine* 19, 2885-2897.

    Examples
    --------
    >>> import agreemod as am
    >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
    ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
    >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
    >>> res.average().equivalent
    True
    """

    _factor_options = ("sequence", "period", "replicate")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        reference: Any = None,
        sequence: Any = None,
        period: Any = None,
    ) -> None:
        if sequence is None and period is None:
            raise DataError(
                "A crossover's analysis must allow for its periods: name their column with "
                "period=, and that of the sequences with sequence=."
            )
        self.reference = reference
        columns = {"sequence": sequence, "period": period}
        if period is None and isinstance(endog, LongData) and endog.origins:
            # A formulation's wide columns are in the order in which it was taken.
            columns["replicate"] = "replicate"
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns=columns
        )

    @override
    def _adopt(self, data: Measurements) -> None:
        self._check_methods(data)
        self._check_sample(data)
        super()._adopt(_with_design(data))

    @override
    def _prepare(self) -> None:
        check_natural_log(self._data.formula.response)
        method = self._data.method
        code = 0 if self.reference is None else method.position(self.reference)
        self._reference = method.labels[code]

    def fit(self, *, cov_type: CovType = "nonrobust") -> BioequivalenceResults:
        """Fit the model.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust"}
            With ``"robust"``, intervals and verdicts assume neither normal errors nor one error
            variance. Regulators specify the default.

        Returns
        -------
        BioequivalenceResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> model = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order")
        >>> model.fit().params.index.tolist()
        ['ratio', 'mean_diff', 'cv_within']
        """
        return BioequivalenceResults(self, self._reference, cov_type)


def _periods(data: Measurements) -> Factor:
    """Find each row's period from its sequence."""
    sequence, method = data.factors["sequence"], data.method
    replicate = data.factors.get("replicate")
    advice = "Name the column of periods with period=."
    roles = [] if replicate is None else ["replicate"]
    data.check_unique(*roles, advice=advice)
    occurrence = (
        np.zeros(data.nobs, int) if replicate is None else replicate.labels[replicate.codes] - 1
    )
    names = [str(label) for label in method.labels]
    spelt = [re.findall(r"[^\W_]", str(label)) for label in sequence.labels]
    if all(set(letters) <= set(names) for letters in spelt):
        places = np.full(
            (len(sequence), len(method), max(*map(len, spelt), occurrence.max() + 1)), -1
        )
        for code, letters in enumerate(spelt):
            for j, name in enumerate(names):
                periods = np.flatnonzero(np.array(letters) == name)
                places[code, j, : len(periods)] = periods
        codes = places[sequence.codes, method.codes, occurrence]
        if codes.min() < 0:
            row = int(codes.argmin())
            raise DataError(
                f"Subject {show(data.subject.label(row))} has more readings of "
                f"{show(method.label(row))} than its sequence {show(sequence.label(row))} gives. "
                f"Correct column {show(sequence.name)}."
            )
    elif len(sequence) == len(method) == 2 and occurrence.max() == 0:
        # Which of the two periods came first makes no difference to any result.
        codes = sequence.codes ^ method.codes
    else:
        raise DataError(
            f"The sequences {listing(sequence.labels)} do not spell out the order of "
            f"{listing(method.labels)}. {advice}"
        )
    return factor("period", codes, pd.RangeIndex(1, codes.max() + 2))


def _sequences(data: Measurements) -> Factor:
    """Group subjects by their order of formulations; a dropout joins one that it fits."""
    subject, period = data.subject, data.factors["period"]
    table = np.full((len(subject), len(period)), -1)
    table[subject.codes, period.codes] = data.method.codes
    orders, order_of_subject = np.unique(table, axis=0, return_inverse=True)
    sequence_of_order = np.zeros(len(orders), np.intp)
    distinct: list[int] = []
    for i in np.argsort((orders < 0).sum(1), kind="stable"):
        compatible = [j for j in distinct if ((orders[i] == orders[j]) | (orders[i] < 0)).all()]
        sequence_of_order[i] = compatible[0] if compatible else i
        if not compatible:
            distinct.append(i)
    names = ["-".join(str(data.method.labels[j]) if j >= 0 else "." for j in row) for row in orders]
    return factor(
        "sequence", sequence_of_order[order_of_subject.ravel()][subject.codes], pd.Index(names)
    )


def _with_design(data: Measurements) -> Measurements:
    """Return the data with both a sequence and a period, checked against each other."""
    factors = dict(data.factors)
    if "period" not in factors:
        check_sequences(data)
        factors["period"] = _periods(data)
    elif "sequence" not in factors:
        factors["sequence"] = _sequences(data)
    factors.pop("replicate", None)
    data = replace(data, factors=factors)
    check_sequences(data)
    return data
