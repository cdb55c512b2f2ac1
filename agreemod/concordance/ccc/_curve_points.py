"""The index that a curve shows, at each of its points."""

from dataclasses import dataclass, replace
from typing import Any

from agreemod.base._fit import AnyFit
from agreemod.base._rows import Request, Row, bound_row
from agreemod.concordance.ccc._deviation import Deviations
from agreemod.concordance.ccc._limits import PARAMETERS as LIMITS
from agreemod.data._errors import DataError, check_choice, listing, show
from agreemod.data._types import Array
from agreemod.inference._deviation_bounds import pair_codes

_LIMITS = [parameter.key for parameter in LIMITS]


@dataclass(frozen=True)
class Wanted:
    """The index that a curve shows, with the arguments that only some indices take."""

    key: str
    pair: Any
    p: float | None
    delta: float | None

    def check(self, res: Deviations) -> None:
        """Refuse an unknown index, and arguments that it would ignore."""
        check_choice("key", self.key, [*res._estimand.keys, *_LIMITS, "tdi", "cp"])
        takers = {"pair": [*_LIMITS, "tdi", "cp"], "p": ["tdi"], "delta": ["cp"]}
        for name, keys in takers.items():
            if getattr(self, name) is not None and self.key not in keys:
                raise DataError(
                    f"{name}= applies to key={listing(keys, last='or')}, not to {show(self.key)}."
                )
        if self.key == "cp" and self.delta is None:
            raise DataError('key="cp" needs delta=, the margin.')

    @property
    def is_bound(self) -> bool:
        """Whether the index has a one-sided bound, and not an interval."""
        return self.key in ("tdi", "cp")

    def at(self, fit: Deviations) -> "_Point":
        """Return the index of a fit at one pattern."""
        if self.is_bound:
            return _BoundPoint(self, fit)
        return _Point(self, fit.limits(self.pair) if self.key in _LIMITS else fit)


class _Point:
    """One of the `params` of a fit, or of its limits."""

    def __init__(self, wanted: Wanted, fit: AnyFit) -> None:
        self._wanted, self._key, self._fit = wanted, wanted.key, fit

    def row(self, request: Request) -> Row:
        """Report the index, and those related to it."""
        (row,), found = request.rows(self._fit, [self._key]), self._fit._estimand
        related = zip(found.index.parameters, found.estimate, strict=True)
        others = {p.key: value for p, value in related if not (p.component or p.key == self._key)}
        return replace(row, others=others)

    def band(self, request: Request) -> Row:
        """Report the limits alone."""
        frame = self._fit.conf_int(request.alpha, inference=request.inference, **request.options)
        lower, upper = frame.loc[self._key]
        return Row(lower=lower, upper=upper, notes=frame.attrs["notes"])

    def left_out(self) -> Array:
        """Return the index without each unit in turn."""
        found = self._fit._estimand
        return found.jackknife.values[:, found.position(self._key)]


class _BoundPoint(_Point):
    """The TDI or the CP of a fit."""

    _fit: Deviations

    @property
    def _argument(self) -> float:
        return next((x for x in (self._wanted.p, self._wanted.delta) if x is not None), 0.9)

    def row(self, request: Request) -> Row:
        options = {"alpha": request.alpha, "inference": request.inference, **request.options}
        bound = self._fit.tdi if self._key == "tdi" else self._fit.cp
        return bound_row(bound(self._argument, pair=self._wanted.pair, **options))

    def band(self, request: Request) -> Row:
        return self.row(request)

    def left_out(self) -> Array:
        view = self._fit._view
        source = view.differences(*sorted(pair_codes(view.data.method, self._wanted.pair)))
        normals = source.normals(source.deletions.parts)
        return (normals.each_tdi if self._key == "tdi" else normals.cp)(self._argument)
