"""Coverage of the count CCC's intervals: the 12 designs of Carrasco's (2003) table 7."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

import agreemod as am
from agreemod.mixed.glmm._data import ResponseBatch
from agreemod.mixed.glmm._fit import GLMMFit
from agreemod.mixed.glmm._likelihood import GLMMStructure
from agreemod.mixed.glmm._newton import maximise
from agreemod.mixed.glmm._working import penalised_quasi_likelihood
from benchmarks.calibration import Design

BATCH, POISSON = 50, GLMMStructure()


def true_ccc(
    log_mean: float, var_method: float, var_subject: float, nb1: float = 0, nb2: float = 0
) -> float:
    """Return the covariance of two counts over their variance, with log-normal method effects."""
    mean = np.exp(log_mean + (var_subject + var_method) / 2)
    spread = (1 + nb2) * np.exp(var_subject + var_method) - 1
    return mean * np.expm1(var_subject) / (mean * spread + 1 + nb1)


def covers(res: am.CountCCCResults, truth: float, inference: str, **options: object) -> bool | None:
    """Say whether a 95% interval holds the true CCC; None if the fit did not converge."""
    lower, upper = res.conf_int(inference=inference, **options).to_numpy()[0]
    return lower <= truth <= upper if res.converged else None


class TwoMethods:
    """The studies of one design, whose two fixed method effects have the variance `var_method`.

    They are fitted many at a time, as a bootstrap's are, which is several times faster.
    """

    def __init__(self, n: int, log_mean: float, var_method: float, var_subject: float) -> None:
        self.n, self.sd = n, np.sqrt(var_subject)
        self.log_means = log_mean + np.sqrt(var_method / 2) * np.array([-1, 1])
        self.truth = true_ccc(log_mean, var_method, var_subject)
        self.outcomes: list[dict] = []

    def __call__(self, rng: np.random.Generator) -> dict:
        self.outcomes = self.outcomes or list(self._batch(rng))
        return self.outcomes.pop()

    def _batch(self, rng: np.random.Generator) -> Iterator[dict]:
        model = am.CountCCCModel.from_wide(dict.fromkeys("ab", np.arange(self.n)), ["a", "b"])
        data, effects = model._study.counts, rng.normal(0, self.sd, (self.n, BATCH))
        counts = rng.poisson(np.exp(self.log_means[:, None, None] + effects))
        batch = ResponseBatch.of(data, counts.reshape(-1, BATCH)[data.order].astype(float))
        fits = {"ml": maximise(batch, POISSON, 15), "pql": penalised_quasi_likelihood(batch)}
        results = partial(am.CountCCCResults, model, model._study, mixed=None)
        for b in range(BATCH):
            data.y[:] = batch.y[:, b]
            ml, pql = (
                GLMMFit(data, POISSON, name, found.theta[b], found.converged[b])
                for name, found in fits.items()
            )
            yield {
                "PQL, z": covers(results(pql), self.truth, "z"),
                "ML, z": covers(results(ml), self.truth, "z"),
                "ML, gci": covers(results(ml), self.truth, "gci", n_resamples=1000, rng=rng),
            }


def designs() -> Iterator[Design]:
    """Yield table 7's designs in its order, with its 1,000 studies each."""
    grid = product((2, 5, 8), (0, 0.25), (0.25, 0.5))
    for (number, truth), n in product(enumerate(grid, 1), (30, 100)):
        yield Design(f"Design {number}, {n} subjects", TwoMethods(n, *truth), 1000)
