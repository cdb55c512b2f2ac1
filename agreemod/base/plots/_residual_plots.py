"""Residual plots for any result that rests on a linear mixed model."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from agreemod.base.plots._plots import qq_plot, residual_plot
from agreemod.mixed.linear._effects import standardised_residuals, subject_effects
from agreemod.mixed.linear._problem import LinearFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL = "Residual / error SD"


def _against_fitted(fit: LinearFit, ax: "Axes | None" = None) -> "Axes":
    return residual_plot(*standardised_residuals(fit), ax, label=_LABEL)


def _residual_quantiles(fit: LinearFit, ax: "Axes | None" = None) -> "Axes":
    return qq_plot(standardised_residuals(fit)[1], _LABEL, ax)


def _subject_quantiles(fit: LinearFit, ax: "Axes | None" = None) -> "Axes":
    return qq_plot(subject_effects(fit), "Predicted subject effect", ax)


def mixed_model_plots(fit: LinearFit) -> dict[str, Callable[..., "Axes"]]:
    """Return the diagnostic plots by kind."""
    return {
        "residuals": partial(_against_fitted, fit),
        "qq": partial(_residual_quantiles, fit),
        "qq_subjects": partial(_subject_quantiles, fit),
    }
