"""The coefficient of individual agreement, with or without reference methods."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from agreemod.base._estimates import CovType
from agreemod.data._errors import DataError, check_between, check_choice, listing, warn
from agreemod.individual._design import CIADesign
from agreemod.individual._mixed import fit_mixed, leave_out_fits
from agreemod.individual._results import AdjustedCIAResults, CIAResults


class CIAModel(CIADesign):
    r"""The coefficient of individual agreement (CIA) of two or more methods.

    It asks whether readings of one subject by different methods differ much more than replicates
    by one method do:

    .. math:: \mathrm{CIA} = \frac{E(Y_{irk} - Y_{irk'})^2}{E(Y_{ij} - Y_{ir})^2},
        \qquad \mathrm{IEC} = \frac{2(1 - \mathrm{CIA})}{\mathrm{CIA}}.

    The top is averaged over the references :math:`r` and the bottom over their pairs with new
    methods :math:`j`; with no reference, over all methods and all pairs. Unlike the CCC, it does
    not grow with the spread of the subjects. Most callers use `from_formula` or `from_wide`,
    which take the same options.

    Parameters
    ----------
    endog : array_like
        The readings. Several of one subject by one method are replicates.
    exog : array_like, optional
        Covariates. To let the methods' differences depend on them, use a formula such as
        ``y ~ method * age``.
    groups, method : array_like
        Each reading's subject and method.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    reference : label or list of labels, optional
        The established methods. Only they need replicates. By default there is no reference,
        and every method needs them.
    scale_variance : float, optional
        A tolerable within-subject variance, in squared units of the response, to use in place of
        the observed one. No replicates are needed then.

    See Also
    --------
    CIAResults : What `fit` returns, and its choices of ``inference``.

    References
    ----------
    Barnhart, H. X., Kosinski, A. S. and Haber, M. J. (2007). Assessing individual agreement.
    *Journal of Biopharmaceutical Statistics* 17, 697-719.

    Examples
    --------
    >>> import agreemod as am
    >>> data = am.datasets.simulated_blood_pressure()
    >>> spec = am.CIAModel.from_formula("sbp ~ method", groups="subject", reference="device1")
    >>> spec.fit(data).cia > 0.445
    True
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        reference: Any = None,
        scale_variance: float | None = None,
    ) -> None:
        self._references = [] if reference is None else [reference]
        if pd.api.types.is_list_like(reference):
            self._references = list(reference)
            if not self._references:
                raise DataError("reference is empty: name a method, or pass None for no reference.")
        if scale_variance is not None:
            scale_variance = check_between("scale_variance", scale_variance, 0, np.inf)
        self._constant = scale_variance
        super().__init__(endog, exog, groups=groups, method=method, missing=missing)

    def fit(
        self,
        estimator: Literal["moments", "reml", "ml"] | None = None,
        *,
        reml: bool | None = None,
        cov_type: CovType = "nonrobust",
        progress: bool | None = None,
    ) -> CIAResults:
        """Fit the model: by the paper's moments, or with covariates by a mixed model.

        Parameters
        ----------
        estimator : {"moments", "reml", "ml"}, optional
            By default the moments, or with covariates REML. Use ``"ml"`` to compare formulas
            with ``lr_test``.
        reml : bool, optional
            statsmodels' spelling of ``"reml"`` and ``"ml"``.
        cov_type : {"nonrobust", "robust"}
            ``"robust"`` makes the jackknife's intervals the default. They allow for a small
            sample and for heavy tails.
        progress : bool, optional
            Whether a mixed model shows a progress bar while it is refitted without each
            subject. By default long runs on a terminal show one.

        Returns
        -------
        CIAResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> am.CIAModel.from_formula("sbp ~ method * sex", data, groups="subject").fit().estimator
        'reml'
        """
        check_choice("estimator", estimator, ("moments", "reml", "ml", None))
        check_choice("reml", reml, (True, False, None))
        covariates, spelt = (
            self._data.covariates,
            None if reml is None else "reml" if reml else "ml",
        )
        if estimator and spelt and estimator != spelt:
            raise DataError(f'reml={reml} contradicts estimator="{estimator}": give only one.')
        chosen = estimator or spelt or ("reml" if covariates else "moments")
        if chosen == "moments":
            if covariates:
                raise DataError(f'The moments cannot adjust for {listing(covariates)}: use "reml".')
            return CIAResults(self, self._moments, chosen, cov_type)
        fit = fit_mixed(self._data, self._contrast, chosen == "reml")
        res = AdjustedCIAResults(self, fit, leave_out_fits(fit, progress), chosen, cov_type)
        # Overstated agreement is the fault that must not be missed.
        for note in res._misfit_notes(least=0):
            warn(note)
        return res
