"""The earlier indices that the CIA unifies (Barnhart, Kosinski and Haber, section 2)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._legacy_intervals import RESAMPLED, Interval
from agreemod.base._legacy_results import AgreementResults
from agreemod.data._errors import DataError
from agreemod.data._types import Array
from agreemod.inference._delta import Components, delta_method, normal_limits, stack
from agreemod.inference._resampling import MonteCarlo


class _ConstantScaledIBC(AgreementResults):
    """The FDA's criterion, which unlike the paper's IEC still subtracts the observed variance."""

    def __init__(self, res: Any) -> None:
        self._source, self._inferences = res._source, res._inferences
        self._refit_cost = res._refit_cost
        params, cov = delta_method(self._index, self._source.point, self._source.cov)
        super().__init__(res.model, params, cov, estimator=res.estimator)

    @staticmethod
    def _index(parts: Components) -> dict[str, Any]:
        return {"ibc": 2 * (parts["between"] - parts["observed"]) / parts["scale"]}

    def _reweighted(self, weights: Array) -> Array:
        return stack(self._index(self._source.reweighted(weights)))

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        if inference in RESAMPLED:
            return self._resampled_limits(inference, tail, options)
        if inference != "delta":
            raise DataError(
                'The constant-scaled IBC has no log scale: use inference="delta" or "bootstrap".'
            )
        limits = normal_limits(self._params["ibc"], self.bse["ibc"], tail)
        return Interval(np.array([limits]), "delta method")


def related_indices(
    res: Any, alpha: float, inference: str | None, options: Mapping[str, Any]
) -> pd.DataFrame:
    """Tabulate the IBC, δ and ψ, each from the fit in which it is the CIA or the IEC."""
    model, contrast = res.model, res.model._contrast
    rows, notes, frames = {}, [], []

    def row(fit: Any, key: str) -> pd.Series:
        frames.append(fit.to_frame(alpha, inference, **options))
        return frames[-1].loc[key]

    if not contrast.references or not contrast.replicated[contrast.standards].all():
        notes.append("There is no IBC, because it needs a reference with replicates.")
    elif contrast.constant is None:
        rows["ibc"] = row(res, "iec")
    elif res._source.point["observed"] < contrast.constant:
        rows["ibc"] = row(_ConstantScaledIBC(res), "ibc")
    else:
        rows["ibc"] = row(res._refit(model._unscaled(model._references)), "iec")
    try:
        plain = res if contrast.bounded else res._refit(model._unscaled([]))
    except DataError:
        notes.append(
            "There is no delta or psi, because they need varying replicates by every method and "
            "subjects in common for every pair."
        )
    else:
        rows |= {"delta": row(plain, "iec") / 2, "psi": row(plain, "cia")}
    if not rows:
        raise DataError(" ".join(notes))
    table = pd.DataFrame({key: found.to_dict() for key, found in rows.items()}).T
    notes += dict.fromkeys(note for frame in frames for note in frame.attrs["notes"])
    table.attrs.update(inference=frames[0].attrs["inference"], notes=notes)
    return table
