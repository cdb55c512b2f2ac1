"""A CCC's mixed model in the words of a methods paragraph."""

from collections.abc import Mapping

from agreemod.data._formula import Formula
from agreemod.data._measurements import Measurements
from agreemod.mixed.covariance._error_models import AR1, ByLevel, LogLinear
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.covariance._terms import EachLevel, Intercept, Levels, Term, Unstructured
from agreemod.report._format import series, spoken


def _terms(data: Measurements, formula: Formula) -> list[str]:
    """Name a formula's terms, as in "method by the logarithm of dose"."""
    columns, terms = {*data.settable, data.method.name}, []
    for term in formula.terms:
        factors = [_factor(formula, factor.code, columns) for factor in term.factors]
        terms.append(" by ".join(factors))
    return list(dict.fromkeys(terms))


def _factor(formula: Formula, code: str, columns: set[str]) -> str:
    names = series(spoken(name) for name in formula.names[code] if name in columns)
    function = code.partition("(")[0].rpartition(".")[2] if "(" in code else "Q"
    if function in ("Q", "center", "standardize", "scale"):
        return names
    if function == "C":
        return f"{names} (as categories)"
    if function in ("log", "log2", "log10"):
        return f"the logarithm of {names}"
    return f"{'a spline in' if function in ('bs', 'cr', 'cc') else 'a function of'} {names}"


def _random_effect(data: Measurements, term: Term) -> str:
    method = spoken(data.method.name)
    if isinstance(term, Intercept):
        return "subject"
    if isinstance(term, EachLevel):
        return f"subject by {method} (with a variance for each {method})"
    if isinstance(term, Levels):
        return f"subject by {spoken(term.levels.name)}"
    if isinstance(term, Unstructured):
        formula = data.formulas["re_formula"]
        intercept = (
            ["intercept"] if len(formula.description.rhs_termlist) > len(formula.terms) else []
        )
        effects = series([*intercept, *_terms(data, formula)])
        return f"subject ({effects}, with an unstructured covariance)"
    name = ("vc_formula", term.name)
    components = (f for key, f in data.formulas.items() if (key[0], str(key[1])) == name)
    return f"subject by {series(_terms(data, next(components)))} (with one variance)"


def effects_sentences(
    data: Measurements, structure: Structure, time_steps: Mapping[str, str]
) -> list[str]:
    """State the fixed and random effects, with any clusters and any wandering signal."""
    effects = [_random_effect(data, term) for term in structure.terms]
    sentences = []
    if structure.cluster is not None:
        cluster, method = spoken(structure.cluster.name), spoken(data.method.name)
        by_method = [] if structure.cluster_by is None else [f"{cluster} by {method}"]
        effects = [cluster, *by_method, *effects]
        bias = ", whose own biases counted as disagreement" if by_method else ""
        sentences.append(
            f"Subjects were nested in the {len(structure.cluster):,} levels of {cluster}{bias}."
        )
    if "time" in data.factors:
        time = spoken(data.factors["time"].name)
        sentences.append(f"A subject's readings at one {time} were taken as simultaneous.")
    if structure.signal is not None:
        sentences.append(
            "The true value that the methods shared followed a first-order autoregressive process "
            f"within each subject, in steps of {spoken(time_steps['signal'])}."
        )
    model = (
        f"The linear mixed model had fixed effects of {series(_terms(data, data.formula))}, and "
        f"{'random effects' if len(effects) > 1 else 'a random effect'} of {series(effects)}."
    )
    return [model, *sentences]


def error_sentence(data: Measurements, structure: Structure, time_steps: Mapping[str, str]) -> str:
    """State the model of the errors."""
    errors, method = structure.residual, spoken(data.method.name)
    if isinstance(errors, AR1):
        return (
            f"The errors of a subject and {method} had one variance and a first-order "
            f"autoregressive correlation, in steps of {spoken(time_steps['error'])}."
        )
    if isinstance(errors, LogLinear):
        terms = series(_terms(data, data.formulas["error_formula"]))
        return f"The errors were independent, and the log of their variance was linear in {terms}."
    variances = f"a variance for each {method}" if isinstance(errors, ByLevel) else "one variance"
    return f"The errors were independent, with {variances}."
