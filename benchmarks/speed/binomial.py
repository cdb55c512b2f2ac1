"""The binomial CCC from formula to interval, beside lme4's glmer with as many nodes."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import agreemod as am
from benchmarks.speed import Comparison, growth, r_seconds, seconds


def study(n: int, most_trials: int) -> pd.DataFrame:
    """Simulate three readers' positives, out of between half of `most_trials` and all of them."""
    rng = np.random.default_rng(0)
    i, j = np.indices((n, 3)).reshape(2, -1)
    x, trials = rng.normal(size=n)[i], rng.integers(1 + most_trials // 2, 1 + most_trials, len(i))
    y = rng.binomial(trials, special.expit(-1 + 0.2 * j + 0.3 * x + rng.normal(0, 1.4, n)[i]))
    method = np.array(["a", "b", "c"], dtype=object)[j]
    return pd.DataFrame({"subject": i, "method": method, "x": x, "n": trials, "y": y})


def ours(data: pd.DataFrame) -> am.CountCCCResults:
    """Go from formula to the delta method's interval, which costs what glmer's errors do."""
    options = {"groups": "subject", "family": "binomial", "trials": "n"}
    res = am.CountCCCModel.from_formula("y ~ method + x", data, **options).fit()
    res.conf_int(inference="z")
    return res


def _beside_glmer(n: int, most_trials: int) -> Comparison:
    data = study(n, most_trials)
    res, taken = ours(data), seconds(partial(ours, data), budget=2)
    # This is the finest rule that the fit used.
    nodes = res.mixed.model.n_nodes
    fit = f"glmer(cbind(y, n - y) ~ method + x + (1 | subject), d, binomial, nAGQ = {nodes})"
    theirs, values = r_seconds("lme4", data, fit, "c(fixef(m), VarCorr(m)$subject)", 2)
    if theirs is not None:
        np.testing.assert_allclose(values, [*res.fe_params, res.params["var_subject"]], atol=2e-3)
    kind = "yes/no ratings" if most_trials == 1 else f"up to {most_trials} trials"
    return Comparison(f"{n:,} subjects, {kind}", taken, f"glmer, {nodes} nodes", theirs)


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison; glmer must reach the same estimates."""
    for n, most_trials in ((60, 60), (2000, 60), (200, 1), (2000, 1)):
        yield _beside_glmer(n, most_trials)
    one, ten = growth(partial(ours, study(5_000, 60)), partial(ours, study(50_000, 60)))
    yield Comparison("5,000 subjects, up to 60 trials", one, "agreemod, 50,000 subjects", ten)
