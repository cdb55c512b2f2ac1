"""Answers to the habits of statsmodels and R that have no place here."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from agreemod.data._errors import listing

_NO_REGRESSION = "This fit has no regression of the readings; a fitted CCCModel has."
_RESULTS = {
    **dict.fromkeys(
        ("pvalues", "tvalues"),
        "An index is tested against a value that you state, as in res.test(0.8).",
    ),
    "save": 'Save a table with res.summary().save("table.docx"), or use res.to_frame().',
    "load": "Results are not stored: keep the script and the data, and fit again.",
    **dict.fromkeys(
        ("refine", "steps", "specification"),
        "The models with a choice of structures are CCCModel and CountCCCModel. A refined CCC fit "
        "gives limits(), tdi() and cp() too.",
    ),
    "summary2": "Use res.summary().",
    "get_robustcov_results": 'Use fit(cov_type="robust"), or conf_int(inference="robust").',
    "confint": "Use res.conf_int().",
    "coef": "Use res.params for the indices.",
    "residuals": "Use res.resid, where the model has a regression of the readings.",
    "rsquared": "Agreement is not explained variance: see res.params for the indices.",
    "f_test": "Use res.wald_test_terms() or res.t_test(), where the model has fixed effects.",
    **dict.fromkeys(
        ("cov_re", "vcomp", "scale", "random_effects"),
        "Variances are in res.params; a mixed model's statsmodels results are res.mixed.",
    ),
    **dict.fromkeys(("llf", "aic", "bic", "lr_test"), "It maximises no likelihood."),
    **dict.fromkeys(
        ("resid", "fittedvalues", "predict", "t_test", "wald_test_terms", "fe_params", "bse_fe"),
        _NO_REGRESSION,
    ),
}
_OPTIONS = {
    **dict.fromkeys(
        ("weights", "freq_weights", "var_weights"),
        "Readings cannot be weighted. CCCModel takes time_weights= for visits, and "
        "error_formula= for unequal precision.",
    ),
    **dict.fromkeys(("subject", "id", "group"), "The column of subjects is groups=."),
    **dict.fromkeys(("random", "exog_re", "exog_vc"), "CCCModel takes re_formula=, vc_formula=."),
    **dict.fromkeys(
        ("figsize", "dpi", "fig"), "For a figure of your own size, make its axes and pass ax=."
    ),
    **dict.fromkeys(
        ("color", "colour", "marker", "style", "fontsize", "xlim", "ylim", "grid", "legend"),
        "A plot returns its matplotlib axes: style it through them.",
    ),
    **dict.fromkeys(
        ("censored", "lod", "loq"),
        "For readings beyond a detection limit, use CCCModel with censored=True. Its fit gives "
        "limits(), tdi() and cp() too.",
    ),
    "hue": "The concordance plot marks subgroups with by=.",
    "cov_kwds": 'cov_type="robust" needs no more: it takes subjects as the clusters.',
}


def no_attribute(owner: object, name: str) -> AttributeError:
    """Build the error for an attribute that a result lacks, naming our way if there is one."""
    kind = next(c.__name__ for c in type(owner).__mro__ if not c.__name__.startswith("_"))
    message = f"This {kind} has no {name!r}."
    if name in _RESULTS:
        message += f" {_RESULTS[name]}"
    elif not name.startswith("_"):
        public = [known for known in dir(owner) if not known.startswith("_")]
        message += "".join(
            f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, public, 1)
        )
    return AttributeError(message)


def check_options(owner: str, options: Iterable[str], known: Iterable[str]) -> None:
    """Refuse options that `owner` does not take, by the names that the user sees."""
    known = list(known)
    if unknown := [name for name in options if name not in known]:
        offer = (
            f"Its options are {listing(known, 20)}." if known else "It has no options of its own."
        )
        advice = "".join(dict.fromkeys(f" {_OPTIONS[n]}" for n in unknown if n in _OPTIONS))
        raise TypeError(f"{owner} has no option {listing(unknown)}.{advice} {offer}")


def check_keywords(owner: str, function: Callable[..., Any], options: Iterable[str]) -> None:
    """Refuse options that a function does not take, unless it passes any on."""
    parameters = inspect.signature(function).parameters.values()
    if not any(p.kind == p.VAR_KEYWORD for p in parameters):
        check_options(owner, options, [p.name for p in parameters if p.name != "ax"])
