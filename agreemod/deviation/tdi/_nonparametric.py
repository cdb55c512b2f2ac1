"""Bounds on the TDI and the CP that assume no distribution."""

import numpy as np
from scipy import special

from agreemod.deviation._differences import Differences
from agreemod.deviation._shares import Shares, too_few
from agreemod.inference._deviation_bounds import Bounds, Found


class NonparametricBounds(Bounds):
    """Clopper and Pearson's bound on the share within each margin, and its inverse."""

    def __init__(self, found: Differences) -> None:
        self._shares = Shares(np.abs(found.values), found.subject, found.rounding)
        self.name = self._shares.name

    def _tdi(self, p: float, alpha: float) -> Found:
        shares, what = self._shares, f"a finite distribution-free bound at p = {p:.15g}"
        bound = shares.quantile_bound(p, alpha)
        notes = [too_few(what, p, alpha, shares.n)] if np.isinf(bound) else []
        return shares.values[shares.position(p)], bound, notes

    def _cp(self, delta: float, alpha: float) -> Found:
        share, betas = self._shares.up_to(delta)
        return share, 0.0 if betas is None else special.betaincinv(*betas, alpha).min(), []

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        share, betas = self._shares.up_to(delta)
        return share, 1.0 if betas is None else special.betainc(*betas, p).max()
