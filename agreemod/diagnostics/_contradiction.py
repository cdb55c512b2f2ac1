"""Compare the bias and the SD of the paired differences with those that a fit implies.

Each pair of methods is compared as a whole, along each column that the model uses, along the
level, and between clusters. A gap counts if it matters and chance does not explain it. Nothing
here knows the model, so a wrong structure is found whether or not a named check foresaw it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from agreemod.data._columns import is_number
from agreemod.data._notes import Note
from agreemod.data._pairs import MOST_COMPARED_PAIRS, ReadingPairs, pair_readings
from agreemod.data._types import Array
from agreemod.diagnostics._check import FEWEST, Check, ratio_test
from agreemod.diagnostics._implied import Gap, ImpliedDifferences
from agreemod.diagnostics._readings import means, owner, renumbered
from agreemod.report._format import number, suited_digits

# This is the level of each family of tests: of the whole, of its parts, and of the clusters.
GAP_LEVEL = 0.015
# A gap matters from a tenth of the SD, or from a quarter of an SD in the bias.
MATERIAL_GAP, BIAS_WEIGHT = np.log(1.1), np.log(1.1) / 0.25
# Any constant SD is somewhat off in some part of real data, so a part must be off by more. Along
# the level, `spread_grows` reports the milder trends of a model that claims none.
MATERIAL_IN_PART, MATERIAL_ALONG_LEVEL = np.log(1.2), np.log(1.5)
GROSS = np.log(1.25)
MOST_COMPARED, MOST_VALUES, MOST_CATEGORIES = 8, 8, 20
_ROUNDING, _MOST_NEIGHBOURS = 1e-10, 30
# A kurtosis above this comes from gross errors, so it does not widen the allowance for chance.
_MOST_KURTOSIS = 6


@dataclass(frozen=True)
class Contradiction:
    """How a fit differs from its readings. It is true if there is any gap.

    Attributes
    ----------
    gaps : tuple of Gap
        Those that matter and that chance does not explain: the gaps of the whole before those of
        its parts, and then the largest first.
    sd_ratio : float
        The model's SD of the differences over the readings', for the pair in which they differ
        most. It is NaN if the fit cannot be compared with its readings.
    unproven : tuple of Gap
        The pairs whose SD is notably off, the largest first. If there are no `gaps`, chance can
        explain them.
    """

    gaps: tuple[Gap, ...] = ()
    sd_ratio: float = np.nan
    unproven: tuple[Gap, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.gaps)

    @property
    def size(self) -> float:
        """The sum of the gaps' sizes, by which two fits can be ranked."""
        return float(sum(gap.size for gap in self.gaps))


@dataclass(frozen=True)
class _Strata:
    """Pairs divided by a column or by the level; `places` names each stratum in words."""

    kind: Literal["column", "level"]
    column: str
    codes: Array
    places: list[str]
    ordered: bool


def _quantile_codes(values: Array, n_bins: int) -> Array:
    # Values that differ only by rounding count as ties, so that units do not change the bins.
    scaled = np.round((values - values.min()) / (np.ptp(values) or 1), 9)
    edges = np.quantile(scaled, np.arange(1, n_bins) / n_bins, method="lower")
    return renumbered(np.searchsorted(edges, scaled))[1]


def _column_strata(name: Any, column: pd.Series, rows: Array) -> _Strata | None:
    """Divide pairs by a column's values, or into quarters if it has many that are ordered."""
    labels: Any
    if is_number(column):
        labels, codes = np.unique(column.to_numpy(float)[rows], return_inverse=True)
        ordered = True
    else:
        levels = column.astype("category").cat
        used, codes = np.unique(levels.codes.to_numpy()[rows], return_inverse=True)
        labels = levels.categories[used]
        ordered = bool(levels.ordered) or labels.dtype.kind in "iufMm"
    if len(labels) < 2 or (not ordered and len(labels) > MOST_CATEGORIES):
        return None

    def label(code: int) -> str:
        return f"{labels[code]:.6g}" if isinstance(labels[code], float) else str(labels[code])

    if not ordered or len(labels) <= MOST_VALUES:
        places = [f"at {name} {label(code)}" for code in range(len(labels))]
        return _Strata("column", str(name), codes, places, ordered)
    bins = _quantile_codes(codes, 4)
    spans = (codes[bins == each] for each in range(bins.max() + 1))
    places = [f"at {name} {label(span.min())} to {label(span.max())}" for span in spans]
    return _Strata("column", str(name), bins, places, True)


def _level_strata(levels: Array) -> _Strata | None:
    codes = _quantile_codes(levels, 3)
    places = [f"in the {third} third of the levels" for third in ("lowest", "middle", "highest")]
    return _Strata("level", "", codes, places, True) if codes.max() == 2 else None


def _zero_mean_pvalue(scores: Array) -> float:
    """Test that independent scores have mean zero; 1 if they are too few."""
    test = ratio_test(scores / (abs(scores).max() or 1), np.ones(len(scores)))
    return 1.0 if test is None else test.pvalue


def _without_each(unit: Array, values: Array) -> Array:
    """Return the mean of some values without each unit in turn."""
    return (values.sum() - np.bincount(unit, values)) / (len(values) - np.bincount(unit))


def gross_size(n_methods: int, df: Any, kurtosis: Any, n_tests: int, least_share: float) -> Any:
    """Return the gap in a pair's log SD that counts without a test.

    That log SD has variance 1 / (2 df), of which pooling k methods leaves the share 1 - 1 / (k - 1)
    in the gap. An excess `kurtosis` of the differences multiplies it by 1 + kurtosis / 3.
    """
    share = (1 - 1 / (n_methods - 1)) * (1 + np.clip(kurtosis, 0, _MOST_KURTOSIS) / 3)
    chance = np.sqrt(np.maximum(share, least_share) / (2 * df))
    return np.maximum(GROSS, -special.ndtri(GAP_LEVEL / (4 * n_tests)) * chance)


def compared_pairs(codes: Sequence[int]) -> list[tuple[int, int]]:
    """Return every pair of a few methods, or of many, some pairs of neighbours."""
    if len(codes) <= MOST_COMPARED:
        return list(combinations(codes, 2))
    return list(pairwise(codes[: _MOST_NEIGHBOURS + 1]))


class _PairComparison:
    """One pair of methods' differences, with the mean and the variance that the model gives each.

    All are stored as multiples of the readings' range, so that no square overflows. `kurtosis` is
    the mean excess kurtosis of the pairs of methods, since a pooled SD feels all their tails.
    """

    def __init__(
        self, implied: ImpliedDifferences, pairs: ReadingPairs, moments: tuple[Any, Any]
    ) -> None:
        self.implied, self.pairs, values = implied, pairs, implied.values
        self.unit = float(np.ptp(values)) or 1.0
        self.rounding = _ROUNDING * max(float(abs(values).max()) / self.unit, 1)
        self.values = pairs.differences(values) / self.unit
        self.mean = np.broadcast_to(moments[0] / self.unit, len(pairs))
        self.variance = np.broadcast_to(np.maximum(moments[1], 0) / self.unit**2, len(pairs))
        self.subjects, self.subject = renumbered(implied.data.subject.codes[pairs.first])
        cluster = implied.data.factors.get("cluster")
        self.cluster = None
        if cluster is not None:
            self.cluster = renumbered(cluster.codes[pairs.first])[1]
        self.independent = self.subject
        if implied.cluster_biases and self.cluster is not None:
            self.independent = self.cluster
        self.residuals = self.values - self.mean
        self.kurtosis = 0.0

    def _figures(self, codes: Array) -> tuple[Array, Array]:
        """Return the model's bias and SD and the readings', each as (2, strata)."""
        bias, expected = means(codes, self.values), means(codes, self.mean)
        counts = np.bincount(codes)
        squares = np.bincount(codes, (self.values - bias[codes]) ** 2) / np.maximum(counts - 1, 1)
        variance = means(codes, self.variance + (self.mean - expected[codes]) ** 2)
        # An SD that is only rounding error must not make a ratio.
        sds = np.maximum(np.sqrt([variance, squares]), self.rounding)
        return np.array([expected, sds[0]]), np.array([bias, sds[1]])

    def _gap(self, figure: Any, kind: Any, model: float, observed: float, size: float) -> Gap:
        return Gap(self.pairs.methods, figure, kind, model * self.unit, observed * self.unit, size)

    def overall(self) -> tuple[Gap, Gap]:
        """Compare the bias and the SD of all the pairs, without testing either."""
        (bias, sd), (observed_bias, observed_sd) = (
            figures[:, 0] for figures in self._figures(0 * self.subject)
        )
        # Estimators differ in whether they allow for the mean's own error, and neither is wrong.
        n, centred = self.independent.max() + 1, self.values - observed_bias
        of_mean = (np.bincount(self.independent, centred / len(centred)) ** 2).sum() * n / (n - 1)
        ends = np.sqrt(np.maximum(centred.var() + np.array([0, of_mean]), self.rounding**2))
        sd_size = abs(np.log(sd / np.clip(sd, *ends)))
        bias_size = BIAS_WEIGHT * max(abs(bias - observed_bias) - self.rounding, 0) / observed_sd
        return (
            self._gap("bias", "overall", bias, observed_bias, bias_size),
            self._gap("sd", "overall", sd, observed_sd, sd_size),
        )

    def bias_pvalue(self) -> float:
        """Test the gap in the bias. The model's is taken as known, which is conservative."""
        return _zero_mean_pvalue(np.bincount(self.independent, self.residuals))

    def sd_pvalue(self, gap: Gap) -> float:
        """Test the gap in the SD by the jackknife, of both SDs at once where the model can."""
        unit, centred = self.independent, self.values - self.values.mean()
        variances = _without_each(unit, centred**2) - _without_each(unit, centred) ** 2
        moves = np.log(np.maximum(variances, self.rounding**2)) / 2
        sds = self.implied.sd_without_each(self.pairs.methods) if unit is self.subject else None
        if sds is not None and (sds > 0).all():
            # A subject without a pair moves the model's SD alone.
            observed = np.full(len(sds), moves.mean())
            observed[self.subjects] = moves
            moves = observed - np.log(sds)
        signed = np.copysign(gap.size, gap.observed - gap.model)
        return _zero_mean_pvalue(signed - (len(moves) - 1) * (moves - moves.mean()))

    def excess_kurtosis(self) -> float:
        """Return the differences' excess kurtosis, which averaging over replicates lessens."""
        squares = means(self.independent, (self.values - self.values.mean()) ** 2)
        return float(squares.var() / max(squares.mean(), self.rounding**2) ** 2 - 2)

    def is_gross(self, gap: Gap, n_tests: int, least_share: float) -> bool:
        """Tell whether an SD is off by a quarter, and by more than is usual in a study this small.

        With long tails the jackknife test can have almost no power, so it is not used here.
        """
        if self.implied.long_tailed:
            return False
        n_methods, df = len(self.implied.data.method), self.independent.max()
        return bool(gap.size >= gross_size(n_methods, df, self.kurtosis, n_tests, least_share))

    def strata(self) -> list[_Strata]:
        """Divide the pairs by each of the model's columns in turn, and by the level."""
        implied, pairs, y = self.implied, self.pairs, self.implied.data.y
        columns = dict(implied.columns())
        if (cluster := implied.data.factors.get("cluster")) is not None:
            columns.pop(cluster.name, None)
        strata = [_column_strata(name, column, pairs.first) for name, column in columns.items()]
        if implied.long_tailed or implied.averages_levels:
            # A count's variance over all levels is not its variance at one.
            return [each for each in strata if each is not None]
        levels = y[pairs.first] / 2 + y[pairs.second] / 2
        if implied.together is None:
            # Unpaired replicates share a level, and their own errors must not choose the stratum.
            levels = means(self.subject, levels)[self.subject]
        return [each for each in (*strata, _level_strata(levels)) if each is not None]

    def _stratum_pvalue(self, strata: _Strata, stratum: int, values: Array) -> float:
        """Test that one stratum's values differ from the rest, or that they have a trend."""

        def score_test(contrast: Array) -> float:
            products = (contrast - contrast.mean()) * (values - values.mean())
            return _zero_mean_pvalue(np.bincount(self.independent, products))

        n_strata = len(strata.places)
        if strata.kind == "level" or n_strata == 2:
            return score_test(strata.codes)
        alone = n_strata * score_test(1.0 * (strata.codes == stratum))
        return 2 * min(alone, score_test(strata.codes)) if strata.ordered else alone

    def along(self, strata: _Strata) -> Iterator[Gap]:
        """Yield the clearest material gap in a stratum's bias, and that in a stratum's SD."""
        codes = strata.codes
        model, observed = self._figures(codes)
        sizes = {
            "bias": BIAS_WEIGHT * abs(model[0] - observed[0]) / np.maximum(model[1], observed[1]),
            "sd": abs(np.log(model[1] / observed[1])),
        }
        least = {"bias": MATERIAL_GAP, "sd": MATERIAL_IN_PART}
        if strata.kind == "level":
            # Unequal errors alone make a difference rise with the pair's mean, so the bias along
            # the level is left to `scale_shift`, which allows for them.
            least["bias"], sizes["sd"][1] = np.inf, 0
            least["sd"] = least["sd"] if self.implied.follows_level else MATERIAL_ALONG_LEVEL
        scores = self.residuals / np.maximum(np.sqrt(self.variance), self.rounding)
        enough = np.bincount(codes) >= FEWEST
        for row, figure in enumerate(sizes):
            material = np.flatnonzero(enough & (sizes[figure] >= least[figure])).tolist()
            if not material:
                continue
            # As in Levene's test, absolute deviations stand for the spread.
            values = scores if figure == "bias" else abs(scores - means(codes, scores)[codes])
            pvalues = {each: self._stratum_pvalue(strata, each, values) for each in material}
            worst = min(material, key=lambda each: (pvalues[each], -sizes[figure][each]))
            figures = model[row, worst], observed[row, worst], sizes[figure][worst]
            gap = self._gap(figure, strata.kind, *figures)
            place = strata.places[worst]
            yield replace(gap, pvalue=pvalues[worst], column=strata.column, place=place)

    def between_clusters(self, sd: float) -> Gap | None:
        """Find clusters with biases of their own, by an analysis of the subjects' residuals."""
        if self.cluster is None or self.implied.cluster_biases:
            return None
        residuals, cluster = means(self.subject, self.residuals), owner(self.subject, self.cluster)
        sizes, cluster_means = np.bincount(cluster), means(cluster, residuals)
        df = len(sizes) - 1, len(residuals) - len(sizes)
        if min(df) < 1:
            return None
        between = sizes @ (cluster_means - residuals.mean()) ** 2 / df[0]
        within = max(((residuals - cluster_means[cluster]) ** 2).sum() / df[1], self.rounding**2)
        typical_size = (sizes.sum() - sizes @ sizes / sizes.sum()) / df[0]
        spread = np.sqrt(max(between - within, 0) / typical_size)
        # However small the clusters' biases are, they matter once they double the variance of
        # the mean bias.
        if between < 2 * within and spread * self.unit < sd / 4:
            return None
        size = max(BIAS_WEIGHT * spread * self.unit / sd, MATERIAL_GAP)
        gap = self._gap("bias", "cluster", 0.0, spread, size)
        name = self.implied.data.factors["cluster"].name
        return replace(gap, pvalue=special.fdtrc(*df, between / within), column=name)


def _comparison(implied: ImpliedDifferences, pairs: ReadingPairs) -> _PairComparison | None:
    """Compare some pairs, if they are of several subjects and the model describes them."""
    subjects = implied.data.subject.codes[pairs.first]
    if np.count_nonzero(np.bincount(subjects)) < 3 or (moments := implied.moments(pairs)) is None:
        return None
    comparison = _PairComparison(implied, pairs, moments)
    return comparison if comparison.independent.max() > 0 else None


def _tested_sd(
    comparison: _PairComparison, gap: Gap, n_tests: int, least_share: float
) -> list[Gap]:
    if gap.size < MATERIAL_GAP:
        return []
    gap = replace(gap, pvalue=min(2 * n_tests * comparison.sd_pvalue(gap), 1))
    return [gap] if gap.pvalue < GAP_LEVEL or comparison.is_gross(gap, n_tests, least_share) else []


def _gaps_of_unused_pairings(
    implied: ImpliedDifferences, methods: tuple[int, int], n_tests: int
) -> list[Gap]:
    """Compare the SD in the pairs that a column would make, where the model pairs nothing.

    If the replicates are independent, as the model has it, any pairing gives the same SD.
    """
    candidates = implied.data.pairings if implied.together is None else []
    for name, codes in candidates:
        pairs = pair_readings(implied.data, methods, codes, MOST_COMPARED_PAIRS)
        if (comparison := _comparison(implied, pairs)) is not None:
            gap = replace(comparison.overall()[1], kind="pairing", column=name)
            gap = replace(gap, place=f"at the same {name}")
            if gap.observed < gap.model and (
                gaps := _tested_sd(comparison, gap, n_tests * len(candidates), 0.5)
            ):
                return gaps
    return []


def _gaps_of_pair(comparison: _PairComparison, bias: Gap, sd: Gap, n_tests: int) -> list[Gap]:
    tested = []
    if bias.size >= MATERIAL_GAP:
        tested.append(replace(bias, pvalue=2 * comparison.bias_pvalue()))
    if (clusters := comparison.between_clusters(sd.observed)) is not None:
        tested.append(clusters)
    all_strata = comparison.strata()
    for strata in all_strata:
        gaps = comparison.along(strata)
        tested += [replace(gap, pvalue=2 * len(all_strata) * gap.pvalue) for gap in gaps]
    tested = [replace(gap, pvalue=n_tests * gap.pvalue) for gap in tested]
    # A model's SD follows its own data closely, but less so where it weighs them unequally.
    whole = _tested_sd(comparison, sd, n_tests, 0.35 if np.ptp(comparison.variance) > 0 else 0.15)
    paired = _gaps_of_unused_pairings(comparison.implied, sd.methods, n_tests)
    return [*whole, *paired, *(gap for gap in tested if gap.pvalue < GAP_LEVEL)]


def find_contradiction(implied: ImpliedDifferences) -> Contradiction:
    """Compare a fit with its readings. This takes no refit, and runs no other check.

    Of more than eight methods, each of the first thirty is compared with the next only. Censored
    readings have no differences to compare.
    """
    if implied.data.n_censored:
        return Contradiction()
    method = implied.data.method
    codes = list(range(len(method)))
    if implied.reference is not None:
        codes.insert(0, codes.pop(method.position(implied.reference)))
    compared = compared_pairs(codes)
    pairs = (implied.pairs(methods, MOST_COMPARED_PAIRS) for methods in compared)
    comparisons = list(filter(None, (_comparison(implied, each) for each in pairs)))
    kurtosis = sum(each.excess_kurtosis() / len(comparisons) for each in comparisons)
    gaps, sds = [], []
    for comparison in comparisons:
        comparison.kurtosis = kurtosis
        bias, sd = comparison.overall()
        sds.append(sd)
        gaps += _gaps_of_pair(comparison, bias, sd, len(compared))
    gaps.sort(key=lambda gap: (gap.kind in ("column", "level"), -gap.size))
    ratios = (sd.model / sd.observed for sd in sds)
    worst = max(ratios, key=lambda ratio: abs(np.log(ratio)), default=np.nan)
    # With several pairs, or with counts, chance often puts an SD off by a tenth.
    notable = GROSS if len(compared) > 1 or implied.long_tailed else MATERIAL_GAP
    unproven = (sd for sd in sds if sd.size >= notable)
    return Contradiction(tuple(gaps), worst, tuple(sorted(unproven, key=lambda sd: -sd.size)))


def _in_words(implied: ImpliedDifferences, gap: Gap, judged: bool = True) -> tuple[str, str]:
    """Write a gap as a sentence, and in a few words. If `judged`, say which way the model errs."""
    first, second = implied.data.method.labels[list(gap.methods)]
    scale = gap.observed if gap.kind == "cluster" else abs(gap.model - gap.observed)
    scale = min(scale, gap.observed) if gap.figure == "sd" else scale
    digits = suited_digits(max(scale, abs(gap.model) / 1e3))
    model, observed = number(gap.model, digits), number(gap.observed, digits)
    if gap.kind == "cluster":
        return (
            f"The model gives every {gap.column} the same bias of {second} against {first}, but "
            f"their own biases vary with an SD of {observed}, so its interval is too short.",
            f"The bias varies with {gap.column} (SD {observed}).",
        )
    name, place = "SD" if gap.figure == "sd" else "mean", f" {gap.place}" if gap.place else ""
    contrast = f"{second} minus {first} {implied.scale_words}".strip()
    several = len(implied.data.method) > 2
    pair = f"Differences {second} minus {first}" if several else "The differences"
    worse = abs(gap.model) > abs(gap.observed)
    there = " there" if gap.kind in ("column", "level") else ""
    verdict = f", so it {'understates' if worse else 'overstates'} agreement{there}"
    return (
        f"The model puts the {name} of {contrast}{place} at {model}, but the readings "
        f"have {observed}{verdict if judged else ''}.",
        f"{pair} have {name} {observed}{place if there else ''}; the model says {model}.",
    )


def unproven_gap(implied: ImpliedDifferences, contradiction: Contradiction) -> list[Note]:
    """Mention an SD that is far from the readings', though the study is too small to be sure."""
    for gap in () if contradiction else contradiction.unproven:
        if implied.methods is None or set(implied.methods) == set(gap.methods):
            finding, brief = _in_words(implied, gap, judged=False)
            finding += " In a study of this size, chance can explain that gap."
            remedy = "Compare the model's figures with the counted ones in observed()."
            return [Note("sd_differs", finding, remedy, brief=brief)]
    return []


def contradicts_data(implied: ImpliedDifferences, contradiction: Contradiction) -> Check | None:
    """Report the first gap. The statistic is the model's SD of differences over the readings'."""
    if np.isnan(contradiction.sd_ratio):
        return None
    check = Check("contradicts_data", contradiction.sd_ratio)
    if not contradiction:
        return check
    gap = contradiction.gaps[0]
    finding, brief = _in_words(implied, gap)
    gist = "The model contradicts the differences between the paired readings."
    check = replace(check, pvalue=gap.pvalue)
    return check.flagged(finding, implied.fallback, brief=brief, gist=gist)
