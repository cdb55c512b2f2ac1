# SHIM
# mypy: ignore-errors
# ruff: noqa
from __future__ import annotations
from typing import Any, Generic, TypeVar

from agreemod.base._analysis import Wording
from agreemod.base._estimates import Estimates
from agreemod.report._format import in_sentence
from agreemod.data._errors import counted

ModelT = TypeVar("ModelT", covariant=True)


class _Legacy(Estimates):
    def method(self, inference):
        return self.res._method(inference)

    def wider_note(self, what, figures):
        return self.res._wider_note(what, figures)

    def robust_if_wider(self, *a, **k):
        return self.res._wider(*a, **k)


def legacy_estimates(res, estimand, methods=None, cov_type="nonrobust", refusals={}):
    if methods is None:
        return estimand
    res.cov_type = cov_type
    res._estimates = e = _Legacy.__new__(_Legacy)
    e.res = res
    e.__init__(estimand, methods, cov_type, refusals)
    return e


class _Old:
    def __init__(self, name, call=False, method=False):
        self.name, self.call = name, call

    def __get__(self, res, owner):
        if res is None:
            return self
        if type(res)._wording.__qualname__ == "AgreementResults._wording":
            return ""
        return getattr(res._wording(), self.name)


def _migrated(res):
    return type(res)._wording.__qualname__ != "AgreementResults._wording"


class Fit(Generic[ModelT]):
    _title, _headline, _estimator_name = _Old("title"), _Old("headline"), _Old("estimator_name")
    _citation, _index_name, _analysis_name = (
        _Old("citation"),
        _Old("index_name"),
        _Old("analysis_name"),
    )
    _concordance_key, _unlogged = _Old("concordance_key"), _Old("unlogged")
    _inferences = property(lambda self: self._estimates.inferences)
    _methods = property(lambda self: self._estimates.methods)
    _refusals = property(lambda self: self._estimates.refusals)

    def _call(self, name, *a, **k):
        e = self._estimates
        return getattr(Estimates if isinstance(e, _Legacy) else type(e), name)(e, *a, **k)

    def _method(self, inference):
        return self._call("method", inference)

    def _wider_note(self, *a):
        return self._call("wider_note", *a)

    def _wider(self, *a, **k):
        return self._call("robust_if_wider", *a, **k)

    def _parameter(self, key):
        return self._estimates.parameter(key)

    def _label(self, key):
        return self._parameter(key).label

    def _se(self, robust):
        return self._estimates.se(robust)

    def _cov(self, robust):
        return self._estimates.cov(robust)

    def _design_facts(self):
        from agreemod.base._describe import design_facts

        return design_facts(self._analysis)

    def _checks(self):
        return []

    def _legacy_wording(self):
        keys = self._estimand.keys
        cited = {}
        if type(self)._cited is not Fit._cited:
            for k in keys:
                try:
                    cited[k] = self._cited(k)[1]
                except KeyError:
                    pass
        names = {}
        for k in keys if type(self)._in_words is not Fit._in_words else ():
            try:
                names[k] = self._in_words(k)
            except KeyError:
                pass
        noun = "Methods"
        if type(self)._design_facts is not Fit._design_facts:
            noun = "Raters" if len(self._data.method) > 1 else ""
        return Wording(
            title=self._title,
            headline=self._headline,
            index_name=self._index_name,
            estimator_name=self._estimator_name,
            citation=self._citation,
            analysis_name=self._analysis_name,
            leading=self._leading(),
            described=self._described(),
            reported={k: self._reported(k) for k in keys},
            names=names,
            citations=cited,
            concordance_key=self._concordance_key,
            unlogged=bool(self._unlogged),
            pattern=self._evaluated_at(),
            qualifier=self._qualifier(),
            direction=self._direction(),
            method_noun=noun,
            sample=self._sample_without_readings() if self._measurements is None else "",
            facts=self._facts,
            verdict_tables=self._verdict_tables,
            tables=self._tables,
            verdict=self._verdict,
            findings=self._findings,
        )

    def _leading(self) -> list[str]:
        """Return the keys on which the conclusion rests."""
        return self._analysis.leading if _migrated(self) else [self._headline]

    def _facts(self) -> list[tuple[str, str]]:
        """Return the model's own lines for the summary's first table."""
        return []

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        """Return the summary's tables after the estimates."""
        return []

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        """Return the sentences that `describe` adds after the headline; `frame` is `to_frame`'s."""
        return []

    def _verdict_tables(self, inference: str | None, digits: int) -> list[Table]:
        """Return the summary's tables before the estimates."""
        return []

    def _verdict(self, digits: int, inference: str | None = None) -> list[str]:
        """Return the conclusion that `describe` and a comparison lead with, if there is one."""
        return []

    def _evaluated_at(self) -> Mapping[str, Any]:
        """Return the covariate pattern that `at` has fixed."""
        return self._wording().pattern if _migrated(self) else {}

    def _qualifier(self) -> str:
        """Return any other words that follow an index's name, such as "at the mean magnitude"."""
        return self._wording().qualifier if _migrated(self) else ""

    def _direction(self) -> str:
        """Say, in a sentence for a table, which way round the differences are taken."""
        return self._wording().direction if _migrated(self) else ""

    def _described(self) -> str:
        """Return the key that `describe` reports by default."""
        return self._analysis.described if _migrated(self) else self._headline

    def _reported(self, key: str) -> list[str]:
        """Return the keys whose intervals `describe` gives when it is asked for one."""
        return [key]

    def _cited(self, key: str) -> tuple[str, str]:
        """Name the analysis that gives a parameter, and its source."""
        return self._analysis_name or self._index_name, self._citation

    def _in_words(self, key: str) -> str:
        """Name a parameter as a sentence does, after "the"."""
        if _migrated(self):
            return self._analysis.in_words(key)
        return self._index_name if key == self._headline else in_sentence(self._label(key))

    def _sample_without_readings(self) -> str:
        """Say what a model that has no readings was built from."""
        return f"summary statistics of {counted(self.n_groups, 'subject')}"


AnyFit = Fit[Any]
