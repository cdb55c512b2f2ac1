"""The structures among which ``refine()`` chooses for a CCC, one kind at a time."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from agreemod.base._model import AgreementModel, data_of, options_of
from agreemod.base._refine import Alternative, Choice
from agreemod.concordance.ccc._estimator import random_columns
from agreemod.data._columns import is_number
from agreemod.data._errors import quoted
from agreemod.data._measurements import Measurements
from agreemod.diagnostics._check import Change

_MOST_PAIRINGS = 3
# Up to this many times, each can have its own mean. More are smoothed.
_MOST_VISITS = 20
# An unstructured covariance between more methods than this has too many parameters to search.
_MOST_SCALES = 4
_DRIFT = "The methods drift apart within subjects"


def _alternative(words: str, **options: Any) -> Alternative:
    return Alternative(Change(words, options))


def _has_replicates(data: Measurements) -> bool:
    return bool(data.counts.max() > 1)


def _effects_by_method(data: Measurements) -> bool:
    """Tell whether the random effects' formulas give each method an intercept of its own."""
    formulas = (formula for key, formula in data.formulas.items() if key != "error_formula")
    return any(f.variables(term) == [data.method.name] for f in formulas for term in f.terms)


def _interaction_of(model: AgreementModel) -> bool | str:
    """Return the ``interaction`` in effect, which by default follows ``time``."""
    data, interaction = data_of(model), options_of(model).get("interaction")
    if interaction is None:
        return "time" in data.factors and not _effects_by_method(data)
    return interaction if isinstance(interaction, str) else bool(interaction)


def _pairing(model: AgreementModel) -> Iterator[Alternative]:
    data = data_of(model)
    # Columns that pair the readings alike are one alternative, named for the coarsest of them.
    by_pairing: dict[bytes, str] = {}
    for name, codes in sorted(data.pairings, key=lambda pairing: pairing[1].max()):
        occasions = pd.factorize(data.subject.codes * (codes.max() + 1) + codes)[0]
        by_pairing.setdefault(occasions.tobytes(), name)
    for name in list(by_pairing.values())[:_MOST_PAIRINGS]:
        words = f"A subject's readings with the same {name} vary together"
        assumption = f"a subject's readings with the same {name} were taken together"
        if options_of(model).get("interaction") or _effects_by_method(data):
            yield Alternative(Change(words, {"time": name}), assumption)
            continue
        # Unpaired readings can hide an interaction, so the pairing is tried with one too.
        for interaction in (False, True):
            yield Alternative(Change(words, {"time": name, "interaction": interaction}), assumption)


def _times(data: Measurements) -> tuple[str, pd.Index] | None:
    """Return the name and the distinct values of the time, whichever option names it."""
    if (time := data.factors.get("time")) is not None:
        return time.name, time.labels
    if data.extra is not None:
        for name in random_columns(data):
            if is_number(column := data.extra[name]):
                return name, pd.Index(column.unique())
    return None


def _numeric_time(data: Measurements) -> str | None:
    """Return the time as a formula spells it, if it is a number with at least three values."""
    if (times := _times(data)) is None or len(times[1]) < 3 or times[1].dtype.kind not in "iuf":
        return None
    return quoted(times[0])


def _trend(model: AgreementModel) -> Iterator[Alternative]:
    data = data_of(model)
    if (times := _times(data)) is None:
        return
    (name, values), formula = times, data.formula
    of_time = [term for term in formula.terms if name in formula.variables(term)]
    used = {variable for term in of_time for variable in formula.variables(term)}
    if used - {name, data.method.name}:
        # The user's terms join the time with a covariate, and no other trend could replace them.
        return
    others = [term.name() for term in formula.terms if term not in of_time]
    methods = [t.name() for t in formula.terms if formula.variables(t) == [data.method.name]]
    shapes = [f"C({quoted(name)})"] if len(values) <= _MOST_VISITS else []
    if (time := _numeric_time(data)) is not None:
        shapes.append(time)
        if len(values) > 6:
            shapes.append(f"bs({time}, df=4)")
    for shape in shapes:
        if data.method.name not in used:
            words = f"All subjects change alike with {name}"
            yield Alternative(Change(words, terms=" + ".join([*others, shape])))
        if methods:
            terms = [f"{term} * {shape}" if term == methods[0] else term for term in others]
            words = f"The methods' means follow their own course with {name}"
            yield Alternative(Change(words, terms=" + ".join(terms)))


def _interaction(model: AgreementModel) -> Iterator[Alternative]:
    data, present = data_of(model), _interaction_of(model)
    if not _has_replicates(data) or _effects_by_method(data):
        return
    words: dict[bool | str, str] = {
        False: "The subjects have no biases of their own",
        True: "Each subject has its own bias between the methods",
    }
    if len(data.method) > 2:
        words["by_method"] = "The subjects' own biases are larger with some methods than others"
    for value, reason in words.items():
        if value != present:
            yield _alternative(reason, interaction=value)


def _signal(model: AgreementModel) -> Iterator[Alternative]:
    data = data_of(model)
    if len(data.factors.get("time", ())) < 3:
        return
    if options_of(model).get("signal") == "ar1":
        yield _alternative("The true value's changes are independent over time", signal=None)
    else:
        change = Change("The true value wanders smoothly over time", {"signal": "ar1"})
        yield Alternative(change, serial=True)


def _errors(model: AgreementModel) -> Iterator[Alternative]:
    data, options = data_of(model), options_of(model)
    words = {"pooled": "One error variance serves", "by_level": "The error changes with the level"}
    if _has_replicates(data) or len(data.method) > 2:
        words["by_method"] = "The methods differ in precision"
    if len(data.factors.get("time", ())) > 2:
        words["ar1"] = "A method's errors persist over time"
    has_formula = "error_formula" in data.formulas
    cleared: Mapping[str, Any] = {"error_formula": None} if has_formula else {}
    for error, reason in words.items():
        if has_formula or error != options.get("error", "pooled"):
            changes = {"error": error, **cleared}
            if error == "by_level" and options.get("interaction") == "by_method":
                # An error by level has one interaction variance for all the methods.
                changes["interaction"] = True
            yield Alternative(Change(reason, changes), serial=error == "ar1")
    if not has_formula and (time := _numeric_time(data)) is not None:
        by_method = options.get("error") == "by_method"
        formula = f"{quoted(data.method.name)} + {time}" if by_method else time
        yield _alternative("The error changes over time", error="pooled", error_formula=formula)


def _subject_effects(model: AgreementModel) -> Iterator[Alternative]:
    data = data_of(model)
    method, time = quoted(data.method.name), _numeric_time(data)
    present = data.formulas.get("re_formula")
    names = set() if present is None else {n for t in present.terms for n in present.variables(t)}
    if not _has_replicates(data) or {quoted(name) for name in names} - {method, time}:
        return
    has_slopes, has_scales = bool(names - {data.method.name}), data.method.name in names
    few_methods = len(data.method) <= _MOST_SCALES
    if time is not None and not has_slopes:
        formula = f"0 + {method} + {time}" if has_scales else f"1 + {time}"
        yield _alternative("Each subject follows its own trend", re_formula=formula)
    if few_methods and not has_scales:
        yield _alternative(
            "The methods spread the subjects out on different scales",
            re_formula=f"0 + {method} + {time}" if has_slopes else f"0 + {method}",
            interaction=False,
        )
    if time is not None and few_methods:
        formula = f"0 + {method} + {method}:{time}"
        change = Change(_DRIFT, {"re_formula": formula, "interaction": False})
        yield Alternative(change, last_resort=True)


def _drift(model: AgreementModel) -> Iterator[Alternative]:
    data = data_of(model)
    if (time := _numeric_time(data)) is None or (times := _times(data)) is None:
        return
    # The drifts are independent of the subjects' biases at the first time, where they start.
    start = times[1].min()
    elapsed = time if start == 0 else f"I({time} {'-' if start > 0 else '+'} {abs(start):.15g})"
    yield _alternative(_DRIFT, vc_formula={"drift": f"0 + {quoted(data.method.name)}:{elapsed}"})


def _clusters(model: AgreementModel) -> Iterator[Alternative]:
    cluster = data_of(model).factors.get("cluster")
    if cluster is not None and not options_of(model).get("cluster_interaction"):
        yield _alternative(f"The bias differs by {cluster.name}", cluster_interaction=True)


# The interaction comes before the pairing, which would otherwise get the credit for it. The signal
# comes before the errors, which would otherwise be blamed for its wandering.
CHOICES: tuple[Choice, ...] = (
    _interaction,
    _pairing,
    _trend,
    _clusters,
    _signal,
    _errors,
    _subject_effects,
    _drift,
)
