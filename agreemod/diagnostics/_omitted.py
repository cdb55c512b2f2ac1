"""Find which of several terms a model lacks, where each can pass for another."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import special

from agreemod.diagnostics._check import Check

# Three such tests, each conservative in small studies, flag under 3% of correct models.
LEVEL = 0.01


def omitted_terms(
    llf: Callable[[frozenset[str]], float], tails: Mapping[str, float]
) -> tuple[frozenset[str], list[Check]]:
    """Choose terms of one parameter stepwise, and test each one given the others chosen.

    ``llf(terms)`` is the maximised log-likelihood with those terms added, or minus infinity if
    there is none. `tails` gives each term's share of the chi-square's tail: a half for a variance.
    """

    def check(term: str, chosen: frozenset[str]) -> Check:
        with_it, without = llf(chosen | {term}), llf(chosen - {term})
        if not np.isfinite(with_it) or not np.isfinite(without):
            return Check(term)
        statistic = 2 * (with_it - without)
        if statistic < 1e-7:
            return Check(term, 0.0, 1.0)
        return Check(term, statistic, tails[term] * special.chdtrc(1, statistic))

    chosen: frozenset[str] = frozenset()
    seen = set()
    while True:
        seen.add(chosen)
        checks = [check(term, chosen) for term in tails]
        weak = [c for c in checks if c.code in chosen and c.pvalue >= LEVEL]
        strong = [c for c in checks if c.code not in chosen and c.pvalue < LEVEL]
        steps = sorted(weak, key=lambda c: c.statistic) + sorted(strong, key=lambda c: -c.statistic)
        if not steps or chosen ^ {steps[0].code} in seen:
            return chosen, checks
        chosen ^= {steps[0].code}
