"""Residual plots for any result that rests on a linear mixed model."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from agreemod.base._plots import qq_plot, residual_plot
from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.mixed.linear._effects import predict_effects
from agreemod.mixed.linear._problem import LinearFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL = "Residual / error SD"


def _residuals(fit: LinearFit) -> tuple[Array, Array]:
    """Return the fitted values with the random effects, and what is left in error SDs."""
    structure = fit.structure
    variances = fit.theta[structure.errors]
    if not variances.all():
        raise DataError("An error variance is zero, so there are no residuals to plot.")
    fitted = predict_effects(fit)[1]
    return fitted, (fit.problem.y - fitted) / np.sqrt(variances)[structure.error_codes]


def _against_fitted(fit: LinearFit, ax: "Axes | None" = None) -> "Axes":
    return residual_plot(*_residuals(fit), ax, label=_LABEL)


def _residual_quantiles(fit: LinearFit, ax: "Axes | None" = None) -> "Axes":
    return qq_plot(_residuals(fit)[1], _LABEL, ax)


def _subject_quantiles(fit: LinearFit, ax: "Axes | None" = None) -> "Axes":
    return qq_plot(predict_effects(fit)[0][0], "Predicted subject effect", ax)


def mixed_model_plots(fit: LinearFit) -> dict[str, Callable[..., "Axes"]]:
    """Return the diagnostic plots by kind."""
    return {
        "residuals": partial(_against_fitted, fit),
        "qq": partial(_residual_quantiles, fit),
        "qq_subjects": partial(_subject_quantiles, fit),
    }
