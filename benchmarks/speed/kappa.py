"""The kappa family with its standard errors: growth with the rows."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.speed import Comparison, growth, seconds


def _ratings(rows: int, each: int, raters: int) -> pd.DataFrame:
    """Give every subject `each` ratings, as text, by different ones of the `raters`."""
    rng, n = np.random.default_rng(0), rows // each
    subject, turn = np.indices((n, each)).reshape(2, -1)
    rater = (rng.integers(raters, size=n)[subject] + turn) % raters
    guess, truth = rng.integers(5, size=len(subject)), rng.integers(5, size=n)[subject]
    codes = np.where(rng.random(len(subject)) < 0.8, truth, guess)
    labels = np.array(list("abcde"), dtype=object)
    return pd.DataFrame({"subject": subject, "rater": rater, "rating": labels[codes]})


def _ours(data: pd.DataFrame, inference: str = "wald") -> None:
    am.KappaModel.from_formula("rating ~ rater", data, groups="subject").fit().conf_int(
        inference=inference
    )


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison, each from formula to interval."""
    for each, raters in ((2, 2), (5, 5), (3, 1000)):
        tasks = {n: partial(_ours, _ratings(n, each, raters)) for n in (10**4, 10**5, 10**6)}
        who = f"{each} raters" if each == raters else f"{each} of {raters:,} raters"
        for small, large in pairwise(tasks):
            one, ten = growth(tasks[small], tasks[large])
            baseline = f"agreemod, {large:,} rows"
            yield Comparison(f"{small:,} rows, {who}", one, baseline, ten)
    for n, raters in product((384, 1_000_000), (2, 3)):
        data = _ratings(n * raters, raters, raters)
        robust, usual = (seconds(partial(_ours, data, i), 5, 1) for i in ("robust", "wald"))
        task = f"Robust interval, {n:,} subjects, {raters} raters"
        yield Comparison(task, robust, "agreemod, Wald interval", usual)
