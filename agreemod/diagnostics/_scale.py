"""Checks that the methods rise with the subject's true value at one rate."""

import numpy as np
from scipy import special

from agreemod.data._errors import quoted
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._evidence import LEVEL, MATERIAL, p_words, quotient, ratio_test
from agreemod.diagnostics._readings import Readings, means
from agreemod.report._format import number


def _estimated_by(readings: Readings) -> str:
    """Name the fit in which each method has its own scale."""
    data = readings.data
    if readings.counts.max() > 1:
        formula = quoted(data.method.name).replace('"', "'")
        return f'CCCModel with re_formula="0 + {formula}" estimates it.'
    crude = ", without covariates" * bool(data.covariates)
    return f'CCCModel\'s fit(estimator="lin") estimates it{crude}.'


class _Against:
    """Each cell's mean beside the mean of the other methods for its subject, both centred."""

    def __init__(self, readings: Readings, fewest: int) -> None:
        self.readings, self.cells = readings, readings.n_methods >= fewest
        self.method, self.k = readings.cell_method[self.cells], readings.n_methods[self.cells]
        self.own = self._centred(readings.cell_means[self.cells])
        self.others = self._centred(self.of_others(readings.cell_means))
        self.n = np.bincount(self.method)

    def _centred(self, values: Array) -> Array:
        return values - means(self.method, values)[self.method]

    def of_others(self, values: Array) -> Array:
        """Average a value of each cell over the subject's other cells."""
        return (self.readings.by_subject(values) - values)[self.cells] / (self.k - 1)

    def moments(self) -> tuple[Array, Array, Array]:
        """Return, for each method, its variance, the others', and their covariance."""
        own, others, method = self.own, self.others, self.method
        return means(method, own**2), means(method, others**2), means(method, own * others)

    def rest(self, method: int) -> str:
        """Name what a method is compared with."""
        two = len(self.readings.data.method) == 2
        return self.readings.name(1 - method) if two else "the other methods"


def negative_correlation(readings: Readings) -> Check | None:
    """Find a method that falls as the others rise. The statistic is the lowest correlation."""
    if readings.n_methods.max() < 2:
        return None
    pairs = _Against(readings, 2)
    own, others, both = pairs.moments()
    usable = np.flatnonzero((pairs.n > 3) & (np.minimum(own, others) > readings.rounding**2))
    if not len(usable):
        return None
    r = np.clip(both[usable] / np.sqrt(own[usable] * others[usable]), -1, 1)
    # A correlation of independent normal readings is a symmetric beta variable.
    shape = pairs.n[usable] / 2 - 1
    p = special.betainc(shape, shape, (1 + r) / 2) * (len(usable) if len(usable) > 2 else 1)
    # Of two methods the later is named, as a difference is that one less the first.
    worst = int(p.argmin()) if len(readings.data.method) > 2 else len(p) - 1
    check, method = Check("negative_correlation", r[worst], min(p[worst], 1)), int(usable[worst])
    if check.pvalue >= LEVEL or r[worst] > -MATERIAL:
        return check
    return check.flagged(
        f"Method {readings.name(method)} is negatively correlated with {pairs.rest(method)} "
        f"(correlation {number(r[worst], 2)}, {p_words(check.pvalue)}), which the model cannot "
        "represent.",
        "Check whether its scale is reversed, and recode it if so. Otherwise "
        + _estimated_by(readings),
    )


def scale_shift(readings: Readings) -> Check | None:
    """Find a method whose scale is stretched. The statistic is its slope on the others."""
    several = (readings.n_methods > 2).mean() > 0.5
    if readings.n_methods.max() < 2 or abs(readings.offsets).max() <= readings.rounding:
        return None
    pairs, values = _Against(readings, 3 if several else 2), readings.cell_means
    if several:
        # The others' scatter tells how much of their mean is noise, whatever its source.
        noise = (pairs.of_others(values**2) - pairs.of_others(values) ** 2) / (pairs.k - 2)
        top, bottom = pairs.own * pairs.others, pairs.others**2 - noise
    else:
        counts, replicated = readings.counts, bool(readings.df_errors.all())
        usual = quotient(np.bincount(readings.cell_method, readings.scatter), readings.df_errors, 0)
        noise = np.where(
            counts > 1, quotient(readings.scatter, counts - 1), usual[readings.cell_method]
        )
        noise = (noise if replicated else readings.error) / counts
        top, bottom = pairs.own**2 - noise[pairs.cells], pairs.others**2 - pairs.of_others(noise)
    found = ratio_test(top - bottom, abs(top) + abs(bottom), pairs.method)
    if found is None:
        return None
    method = found.group if len(readings.data.method) > 2 else 1
    top, bottom = top[pairs.method == method].sum(), bottom[pairs.method == method].sum()
    own, others, both = (moment[method] for moment in pairs.moments())
    if min(top, bottom, both) <= 0:
        return None
    check = Check("scale_shift", (top / bottom) ** (1 if several else 0.5), found.pvalue)
    # What the stretch adds to the variance of a difference, beside the whole of it.
    stretch = (check.statistic - 1) ** 2 * bottom / pairs.n[method]
    if found.pvalue >= LEVEL or stretch < MATERIAL * 2 * readings.disagreement:
        return check
    doubt = "" if several or readings.df_errors.all() else ", or else one of them is the noisier"
    pearson, pooled = both / np.sqrt(own * others), 2 * both / (own + others)
    moved = f": their correlation is {pearson:.3f}, where equal scales imply {pooled:.3f}"
    return check.flagged(
        f"The scale of {readings.name(method)} is {check.statistic:.2f} times that of "
        f"{pairs.rest(method)} ({p_words(found.pvalue)}){doubt}. The model counts a scale shift "
        f"as imprecision, though recalibration would remove it{moved * (not readings.df_error)}.",
        _estimated_by(readings),
    )
