"""Simulated studies of counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import agreemod as am

_POPULATION = 20_000


@dataclass(frozen=True)
class Counts:
    """A design. A share of rows is `missing`, and one is `zeroed`. `tails` is a t's df."""

    log_mean: float
    n_subjects: int = 30
    effects: tuple[float, ...] = (-0.1, 0.1)
    replicates: int = 1
    var_subject: float = 0.5
    var_interaction: float = 0
    nb1: float = 0
    nb2: float = 0
    zeroed: float = 0
    missing: float = 0
    tails: float = 0

    @property
    def options(self) -> dict:
        """The options of the right model."""
        family = "nb1" if self.nb1 else "nb2" if self.nb2 else "poisson"
        richer = {"interaction": self.var_interaction > 0, "zero_inflated": self.zeroed > 0}
        return {"family": family, **richer}

    def fit(self, rng: np.random.Generator, n: int = 0, **options: object) -> am.CountCCCResults:
        """Simulate one study and fit the right model, unless `options` say otherwise."""
        n, k = n or self.n_subjects, len(self.effects)
        i, j, _ = np.indices((n, k, self.replicates)).reshape(3, -1)
        subject = rng.normal(0, np.sqrt(self.var_subject), n)
        if self.tails:
            subject *= np.sqrt((self.tails - 2) / rng.chisquare(self.tails, n))
        cell = rng.normal(0, np.sqrt(self.var_interaction), (n, k))
        mean = np.exp(
            self.log_mean + np.array(self.effects)[j] + subject[i].clip(-15, 15) + cell[i, j]
        )
        if self.nb1 or self.nb2:
            size = mean / self.nb1 if self.nb1 else 1 / self.nb2
            mean = rng.gamma(size, mean / size)
        y = rng.poisson(mean) * (rng.random(len(i)) >= self.zeroed)
        rows = rng.random(len(i)) >= self.missing
        model = am.CountCCCModel(y[rows], groups=i[rows], method=j[rows], **self.options | options)
        return model.fit()

    @cached_property
    def truth(self) -> float:
        """The CCC; with heavy tails, the value that the fit reaches in a very large study."""
        if self.tails:
            return self.fit(np.random.default_rng(0), _POPULATION).ccc
        var_method = np.var(self.effects, ddof=1) if len(self.effects) > 1 else 0
        total = self.var_subject + self.var_interaction + var_method
        mean = np.exp(self.log_mean + total / 2)
        spread = (1 + self.nb2) * np.exp(total) - 1 + self.zeroed
        return (
            (1 - self.zeroed) * mean * np.expm1(self.var_subject) / (mean * spread + 1 + self.nb1)
        )
