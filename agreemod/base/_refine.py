"""A stepwise search for the structure that suits the data, behind ``refine()``.

A model offers its choices one kind at a time (the pairing, the errors, and so on). For each kind
the search fits every alternative by maximum likelihood and takes the one with the lowest Bayesian
information criterion (BIC), and it goes through the kinds again until none changes the model.
The likelihood can prefer a model that contradicts the readings, so one that agrees with them is
taken before one that does not, and the search ends at a contradiction only if it met nothing else.
Last, it takes any remedy that the checks of that model still ask for.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import Self

from agreemod.base._analysis import analysis_of
from agreemod.base._model import (
    AgreementModel,
    changed_model,
    data_of,
    options_of,
    specification_of,
    with_origin_of,
)
from agreemod.base._regression import LikelihoodResults
from agreemod.base._results import ModelT
from agreemod.base._specification import Specification, as_code, not_defaults
from agreemod.data._errors import AgreementWarning, DataError
from agreemod.data._notes import Note, in_brief, without_effect
from agreemod.diagnostics._check import Change
from agreemod.diagnostics._contradiction import Contradiction
from agreemod.inference._resampling import MonteCarlo, progress_bar
from agreemod.report._format import series

# A smaller fall in the BIC is hardly any evidence (Kass and Raftery 1995).
_LEAST_BIC_FALL = 2.0
# A signal that is smoother than AR(1) has a far lower BIC under that model, yet its SD of the
# differences is then a few percent too small. This much is allowed.
_SD_ALLOWANCE = 0.015
_MOST_GAPS = 3
# Contradictions whose sizes are within this ratio count as equal, and BIC decides between them.
_AS_CLOSE = 1.1
_NOTHING_FITS = Note(
    "no_structure_fits",
    "None of the structures that were tried agrees with the readings, so this is only the closest "
    "of them.",
    "Report the counted figures of observed(), or for continuous readings tdi(), cp() and "
    'limits() with inference="nonparametric".',
    caution=True,
    brief="No structure that was tried agrees with the readings.",
)


@dataclass(frozen=True)
class Alternative:
    """Another structure to try.

    Attributes
    ----------
    change : Change
        How it differs from the present model. Its `words` say what it allows for.
    assumption : str
        What it takes for granted about the study, which the data cannot confirm.
    last_resort : bool
        Whether it is so large a model that it is tried only for one that contradicts the readings.
    serial : bool
        Whether it only adds a correlation over time. That leaves the indices' formulas as they
        are, so it is not worth any loss of agreement with the readings.
    """

    change: Change
    assumption: str = ""
    last_resort: bool = False
    serial: bool = False

    @property
    def code(self) -> str:
        """The change, as the user would write it."""
        options = [f"{name}={as_code(value)}" for name, value in self.change.options.items()]
        terms = [] if self.change.terms is None else [f"~ {self.change.terms}"]
        return ", ".join([*terms, *options])


# One kind of choice: it lists the alternatives to a model.
Choice = Callable[[AgreementModel], Iterable[Alternative]]


class _Candidate:
    """A model on the way, with its fits made when they are first needed."""

    def __init__(self, model: Any, fit_options: Mapping[str, Any]) -> None:
        self.model, self._fit_options = model, fit_options
        self._ml_fit = fit = model.fit("ml", cov_type=fit_options["cov_type"])
        self.converged: bool = fit.converged
        self.n_parameters: int = round(fit.aic / 2 + fit.llf)
        self.bic: float = -2 * fit.llf + self.n_parameters * math.log(fit.nobs)

    @cached_property
    def results(self) -> Any:
        """The fit by the user's own estimator."""
        if self._fit_options["estimator"] == "ml":
            return self._ml_fit
        return self.model.fit(**self._fit_options)

    @cached_property
    def contradiction(self) -> Contradiction:
        """How what the fit says of the differences departs from the differences."""
        return analysis_of(self.results).contradiction()

    @property
    def agrees(self) -> bool:
        """Whether the fit agrees with the readings."""
        return not self.contradiction

    @property
    def sd_gap(self) -> float:
        """How far the fit's SD of the differences is from the readings', on the log scale."""
        return abs(math.log(ratio)) if (ratio := self.contradiction.sd_ratio) > 0 else math.nan

    @property
    def has_differences(self) -> bool:
        """Whether there are differences to compare it with; detection limits leave none."""
        return not data_of(self.model).n_censored


@dataclass(frozen=True)
class _Step:
    """A model that the search moved to, the alternative that led there, and the reason."""

    candidate: _Candidate
    alternative: Alternative | None = None
    reason: str = ""


def _key(model: AgreementModel) -> str:
    """Identify a structure, so that none is fitted twice."""
    options = not_defaults(type(model), options_of(model))
    terms = data_of(model).formula.right_text
    return f"{terms} {as_code(dict(sorted(options.items())))}"


class _Search:
    """The search from one model; `steps` ends with the model that it has reached."""

    def __init__(self, model: AgreementModel, fit_options: Mapping[str, Any], bar: Any) -> None:
        self._fit_options, self._bar = fit_options, bar
        self._users_options = {name for name, value in options_of(model).items() if value}
        self.steps = [_Step(_Candidate(model, fit_options))]
        self._fitted = {_key(model): self.current}

    @property
    def current(self) -> _Candidate:
        """The model that the search has reached."""
        return self.steps[-1].candidate

    def _fit(self, alternative: Alternative) -> _Candidate | None:
        """Fit an alternative, unless the design cannot identify it or the fit fails."""
        try:
            model = changed_model(self.current.model, alternative.change)
            if model is None:
                return None
            if (key := _key(model)) not in self._fitted:
                self._bar.update()
                self._fitted[key] = _Candidate(model, self._fit_options)
        except (DataError, np.linalg.LinAlgError):
            return None
        candidate = self._fitted[key]
        return candidate if candidate.converged and math.isfinite(candidate.bic) else None

    def _drops_users_option(self, alternative: Alternative, candidate: _Candidate) -> bool:
        """Tell whether an alternative drops or swaps something that the user asked for."""
        change = alternative.change
        overrides = change.terms is not None or bool(self._users_options & set(change.options))
        return overrides and candidate.n_parameters <= self.current.n_parameters

    def _alternatives(
        self, choices: Iterable[Choice], last_resort: bool = False
    ) -> list[tuple[Alternative, _Candidate]]:
        """Fit the alternatives that the search has not been through, and sort them by BIC."""
        model, visited = self.current.model, [step.candidate for step in self.steps]
        offered = (each for choice in choices for each in choice(model))
        fitted = (
            (each, self._fit(each)) for each in offered if last_resort or not each.last_resort
        )
        usable = [(each, fit) for each, fit in fitted if fit is not None and fit not in visited]
        return sorted(usable, key=lambda option: option[1].bic)

    def _improve(self, choice: Choice, must_agree: bool) -> bool:
        """Move to an alternative of one kind with a lower BIC. Tell whether there was one."""
        current = self.current
        better = [
            (alternative, candidate)
            for alternative, candidate in self._alternatives([choice])
            if candidate.bic < current.bic - _LEAST_BIC_FALL
            and not (current.agrees and self._drops_users_option(alternative, candidate))
            and not (alternative.serial and candidate.sd_gap > current.sd_gap + _SD_ALLOWANCE)
        ]
        # A model that contradicts the readings can be a step towards one that does not.
        otherwise = better[0] if better and not must_agree else None
        best = next((option for option in better if option[1].agrees), otherwise)
        if best is not None:
            self._move(*best)
        return best is not None

    def _remove_contradiction(self, choices: Sequence[Choice]) -> bool:
        """Move to the best alternative of any kind that agrees, even if its BIC is higher.

        It must still be better than any earlier step that agreed.
        """
        earlier = (step.candidate.bic for step in self.steps if step.candidate.agrees)
        limit = min(earlier, default=math.inf) - _LEAST_BIC_FALL
        options = self._alternatives([*choices, self._remedies], last_resort=True)
        best = next((each for each in options if each[1].bic < limit and each[1].agrees), None)
        if best is not None:
            self._move(*best)
        return best is not None

    def _move(self, alternative: Alternative, candidate: _Candidate) -> None:
        fall = self.current.bic - candidate.bic
        evidence = [f"BIC {'falls' if fall > 0 else 'rises'} by {abs(fall):.1f}"]
        if candidate.agrees and not self.current.agrees:
            evidence.append("the model then agrees with the readings")
        reason = f"{alternative.change.words} ({', and '.join(evidence)})."
        self.steps.append(_Step(candidate, alternative, reason))

    def _remedies(self, model: AgreementModel) -> Iterator[Alternative]:
        """List the changes that the present model's contradictions point to."""
        implied = analysis_of(self.current.results).implied()
        for gap in self.current.contradiction.gaps[:_MOST_GAPS]:
            changes = (cause.change for cause in implied.causes(gap) if gap.kind != "pairing")
            words = f"The {'bias' if gap.figure == 'bias' else 'scatter'} differed from the model's"
            words += f" along {gap.column}" if gap.kind == "column" else ""
            yield from (Alternative(replace(change, words=words)) for change in changes if change)

    def _descend(self, choices: Sequence[Choice], must_agree: bool) -> None:
        """Go through the kinds of choice until none of them lowers the BIC."""
        kinds, unchanged = itertools.cycle([*choices, self._remedies]), 0
        while unchanged <= len(choices):
            unchanged = 0 if self._improve(next(kinds), must_agree) else unchanged + 1

    def _advised_options(self, model: AgreementModel) -> Iterator[Alternative]:
        """List the options that the present checks advise, except those that the user set."""
        for check in analysis_of(self.current.results).checks():
            note, change = check.note, check.change
            if note is None or change is None or not (change.structural and change.options):
                continue
            if not change.options.keys() & {"time", *self._users_options}:
                words = in_brief(without_effect(note)).rstrip(".")
                yield Alternative(replace(change, words=words))

    def apply_check_remedies(self) -> None:
        """Take any remedy that the fit's own checks ask for, so that it does not end with one.

        In a large study, or with long tails, a check can be sure of a term that BIC turned down.
        The pairing is left to the search, which states what it assumes.
        """
        while self.current.agrees:
            options = self._alternatives([self._advised_options])
            if (best := next((each for each in options if each[1].agrees), None)) is None:
                return
            self._move(*best)

    def run(self, choices: Sequence[Choice]) -> None:
        """Search, and end at a model that agrees with the readings if one can be found."""
        self._descend(choices, must_agree=False)
        if self.current.agrees:
            return
        if not self._remove_contradiction(choices):
            # Go back to the last model that agreed or, if none did, to the one that came closest.
            sizes = [step.candidate.contradiction.size for step in self.steps]
            closest = max(i for i, size in enumerate(sizes) if size <= _AS_CLOSE * min(sizes))
            del self.steps[closest + 1 :]
        self._descend(choices, must_agree=True)


def _notes(steps: Sequence[_Step]) -> list[Note]:
    """Say that the structure came from the data, what was assumed, and if nothing fits."""
    alternatives = [step.alternative for step in steps if step.alternative is not None]
    final = steps[-1].candidate
    checked = final.agrees and final.has_differences
    among = " among structures that agreed with the readings" if checked else ""
    brief = "The structure was chosen from the data; see steps."
    notes = [
        Note(
            "refined",
            "The model's structure was chosen from the data, by a stepwise search on the Bayesian "
            f"information criterion{among}. The intervals do not allow for that choice.",
            brief=brief if alternatives else "A search of structures kept the model as specified.",
        )
    ]
    assumptions = [each.assumption for each in alternatives if each.assumption]
    if assumptions:
        finding = f"It was assumed that {series(assumptions)}."
        remedy = "If those readings were not taken together, drop that column and refine again."
        notes.append(Note("assumed_pairing", finding, remedy, caution=True))
    return notes if final.agrees else [_NOTHING_FITS, *notes]


def _lost_times(start: AgreementModel, final: AgreementModel) -> list[Note]:
    """Warn if the readings were paired by a column whose values a pickle had left behind."""
    data, time = data_of(start), data_of(final).factors.get("time")
    if time is None or len(time) < 3 or time.name not in dict(data.pairings):
        return []
    if data.origin.columns or time.name in data.origin.table.columns:
        return []
    finding = (
        f"Trends and correlations over {time.name} were not tried, because a saved fit keeps only "
        "the columns that its model uses."
    )
    remedy = "Fit the model to the data again, and refine that fit."
    return [Note("times_not_saved", finding, remedy, caution=True)]


def _steps_table(steps: Sequence[_Step], first_reason: str) -> pd.DataFrame:
    rows = [
        {
            "change": "" if step.alternative is None else step.alternative.code,
            "reason": step.reason or first_reason,
            "ccc": step.candidate.results.ccc,
            "bic": step.candidate.bic,
            "agrees": step.candidate.agrees if step.candidate.has_differences else pd.NA,
        }
        for step in steps
    ]
    return pd.DataFrame(rows).astype({"agrees": "boolean"}).rename_axis("step")


class RefinableResults(LikelihoodResults[ModelT]):
    """Results of a model that has a choice of structures."""

    # The arguments of ``fit`` that gave this result, other than the estimator and ``cov_type``.
    _fit_options: Mapping[str, Any] = {}
    _steps: pd.DataFrame | None = None

    def _choices(self) -> Sequence[Choice]:
        """Return the kinds of choice, in the order in which to make them."""
        raise NotImplementedError

    def _model_to_refine(self) -> AgreementModel:
        """Return the model of every subject, whatever the estimator left out."""
        return self.model

    def refine(self, *, progress: bool | None = None) -> Self:
        """Search the structures that the design identifies, and fit the one that suits the data.

        The covariates, the response's scale and every subject are kept. The search is stepwise,
        on the Bayesian information criterion (BIC) of maximum likelihood fits, and it takes a
        model that agrees with the readings before one that contradicts them. It drops an option
        of yours only to remove such a contradiction. It ends by adding any option that
        `diagnose` would still ask for.

        For a CCC it tries pairing the readings by a column such as ``replicate``, a trend over
        time, ``interaction``, ``signal``, ``error``, random slopes, separate scales and
        ``cluster_interaction``. For counts it tries ``family``, ``interaction`` and
        ``zero_inflated``.

        Parameters
        ----------
        progress : bool, optional
            Whether to count the fits on screen. By default a long search on a terminal does.

        Returns
        -------
        results
            Its `steps` show the way there, and its `specification` is the call that repeats it.
            Its notes say what was assumed, and if no structure agrees with the readings.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_body_fat()
        >>> res = am.CCCModel.from_formula("fat ~ method", data, groups="subject").fit()
        >>> res.refine().steps["change"].tolist()[1:3]
        ['interaction=True', 'time="month"']
        """
        reason, estimator = "The model as it was specified.", self.estimator
        if self._likelihood is None or estimator not in ("ml", "reml"):
            estimator = self._likelihood_estimator
            reason = f'The mixed model in place of estimator="{self.estimator}".'
        fit_options = {"estimator": estimator, "cov_type": self.cov_type}
        start = self._model_to_refine()
        data_of(start).check_formulas()
        bar = progress_bar(None, "fit", MonteCarlo(progress=progress))
        with bar, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", AgreementWarning)
            search = _Search(start, fit_options, bar)
            search.run(self._choices())
            search.apply_check_remedies()
            notes = [*_notes(search.steps), *_lost_times(start, search.current.model)]
            steps = _steps_table(search.steps, reason)
        best: Any = with_origin_of(search.current.model, start, notes)
        results: Self = best.fit(**fit_options)
        results = results._at(self._pattern) if self._pattern else results
        results._steps = steps
        return results

    @property
    def steps(self) -> pd.DataFrame:
        """The way that `refine` took to this fit, a row for each model.

        The columns are the ``change`` in code, its ``reason``, the overall ``ccc``, the ``bic``,
        and whether the model ``agrees`` with the readings. That is missing if there are no
        differences to compare it with, as for censored readings.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> list(res.refine().steps)
        ['change', 'reason', 'ccc', 'bic', 'agrees']
        """
        if self._steps is None:
            raise AttributeError("Only the result of refine() has steps.")
        return self._steps.copy()

    @property
    def specification(self) -> Specification[ModelT]:
        """The model without its data. It prints as a call, and ``fit(data)`` repeats this fit.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> res.specification.fit(data).ccc == res.ccc
        True
        """
        options = {**self._fit_options, "estimator": self.estimator, "cov_type": self.cov_type}
        if self.estimator == self._likelihood_estimator:
            del options["estimator"]
        return specification_of(self.model, options)
