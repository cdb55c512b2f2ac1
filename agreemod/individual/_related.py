"""The earlier indices that the CIA unifies (Barnhart, Kosinski and Haber, section 2)."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from agreemod.base._estimates import Estimates
from agreemod.base._results import AgreementResults
from agreemod.data._errors import DataError
from agreemod.data._notes import Note, merged
from agreemod.individual._design import CIADesign
from agreemod.inference._delta import Components
from agreemod.inference._drawn import BCa, Bootstrap
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import IntervalMethod, Wald
from agreemod.inference._parameters import Parameter
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Source


class _Delta(Wald[Source]):
    key, aliases, name = "delta", ("wald",), "delta method"


def _ibc(parts: Components) -> Components:
    """Compute the FDA's criterion, which unlike the IEC still subtracts the observed variance."""
    return {"ibc": 2 * (parts["between"] - parts["observed"]) / parts["scale"]}


def _constant_scaled(res: AgreementResults[CIADesign]) -> Estimates:
    estimand = Estimand(res._estimand.source, Index([Parameter("ibc", "IBC")], _ibc))
    methods: list[IntervalMethod[Any]] = [_Delta(), Robust(_Delta()), Bootstrap(), BCa()]
    why = "does not apply, since the constant-scaled IBC has no log scale"
    return Estimates(estimand, methods, res.cov_type, dict.fromkeys(("log", "bootstrap-t"), why))


def related_indices(
    res: AgreementResults[CIADesign],
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """Tabulate the IBC, δ and ψ, each from the fit in which it is the CIA or the IEC."""
    model, contrast = res.model, res.model._contrast
    rows, notes, frames = {}, [], []

    def row(fit: Estimates, key: str) -> pd.Series:
        frames.append(fit.to_frame(alpha, inference, **options))
        return frames[-1].loc[key]

    if not contrast.references or not contrast.replicated[contrast.standards].all():
        notes.append(Note("undefined", "There is no IBC: it needs a reference with replicates."))
    elif contrast.constant is None:
        rows["ibc"] = row(res, "iec")
    elif res._estimand.source.point["observed"] < contrast.constant:
        rows["ibc"] = row(_constant_scaled(res), "ibc")
    else:
        rows["ibc"] = row(res._refit(model._unscaled(model._references)), "iec")
    try:
        plain = res if contrast.bounded else res._refit(model._unscaled([]))
    except DataError:
        finding = (
            "There is no delta or psi, because they need varying replicates by every method and "
            "subjects in common for every pair."
        )
        notes.append(Note("undefined", finding))
    else:
        rows |= {"delta": row(plain, "iec") / 2, "psi": row(plain, "cia")}
    if not rows:
        raise DataError(" ".join(notes))
    table = pd.DataFrame({key: found.to_dict() for key, found in rows.items()}).T
    everything = merged(notes, *(frame.attrs["notes"] for frame in frames), res._cautions)
    table.attrs.update(inference=frames[0].attrs["inference"], notes=list(everything))
    return table
