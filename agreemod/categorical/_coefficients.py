"""The kappa family: the coefficients, their influence values and their names.

Each coefficient is 1 - observed disagreement / the disagreement expected by chance.
"""

from typing import Any

import numpy as np

from agreemod.categorical._ratings import Ratings, mid_ranks, squared_gaps
from agreemod.data._types import Array

# Below this, an expected disagreement is rounding error.
_TINY = 1e-15
SPECIFIC = ("positive_agreement", "negative_agreement")
KAPPA_INTRA, AGREEMENT_INTRA = "kappa_intra", "agreement_intra"
# With more raters than this, only their pooled agreement with themselves is reported.
_MOST_LISTED = 10


def _times(shares: Array, distances: Array) -> Array:
    """Multiply each sample's shares by its distances, or by those that all samples have."""
    return shares @ distances if distances.ndim == 2 else (shares[:, None] @ distances)[:, 0]


class KappaCoefficients:
    """The coefficients of a batch of samples, each counting unit i ``weights[sample, i]`` times.

    Missing ratings are treated as in Gwet's *Handbook of Inter-Rater Reliability*: a subject with
    one rating counts in the categories' shares only, and not at all in Krippendorff's alpha.
    """

    def __init__(self, ratings: Ratings, weights: Array) -> None:
        self._ratings = ratings
        sizes, q = ratings.sizes, len(ratings.scale)
        paired = weights * (sizes > 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Fleiss and Gwet pool the raters, with each subject counting once.
            self._pooled = (weights / sizes) @ ratings.counts / weights.sum(1)[:, None]
            # Krippendorff pools the ratings that can be paired.
            pairable = paired @ sizes
            self._pairable = paired @ ratings.counts / pairable[:, None]
            distances, observed, by_rating = self._disagreement(paired)
            observed, by_rating = observed / paired.sum(1), by_rating / pairable
            self._credit = (1 - distances).sum((-2, -1)) / np.float64(q * (q - 1))
            chance = {
                "fleiss": (_times(self._pooled, distances) * self._pooled).sum(1),
                "gwet": 1 - self._credit * (self._pooled * (1 - self._pooled)).sum(1),
                "brennan_prediger": np.ones(len(weights)) * distances.mean((-2, -1)),
                "krippendorff": (_times(self._pairable, distances) * self._pairable).sum(1),
                "agreement": np.ones(len(weights)),
            }
            if not ratings.anonymous:
                # Cohen and Conger give each rater its own shares.
                margins = ratings.margins(weights)
                totals = margins.sum(2, keepdims=True)
                self._rater_shares = margins / np.maximum(totals, 1)
                present = (totals > 0).sum(1)[:, :, None]
                self._other_shares = (
                    self._rater_shares.sum(1, keepdims=True) - self._rater_shares
                ) / (present - 1)
                self._to_others = self._other_shares @ distances
                chance = {
                    "kappa": (self._rater_shares * self._to_others / present).sum((1, 2)),
                    **chance,
                }
            self.chance = {k: np.where(v > _TINY, v, np.nan) for k, v in chance.items()}
            self._observed = dict.fromkeys(chance, observed)
            # Krippendorff draws his chance pairs without replacement.
            self._observed["krippendorff"] = by_rating * (pairable - 1) / pairable
            self._by_rating = by_rating
            self.values = {key: 1 - self._observed[key] / self.chance[key] for key in chance}
            if len(ratings.raters) == q == 2:
                # Kappa is phi times a factor for unequal margins.
                covariance = (self.chance["kappa"] - observed) / (2 * distances[..., 0, 1])
                product = self._rater_shares.prod((1, 2))
                self.values["phi"] = covariance / np.sqrt(np.where(product > 0, product, np.nan))
                # Phi is a multiple of kappa, so kappa's chance disagreement serves it too.
                self.chance["phi"] = self.chance["kappa"]
            for key, (agreeing, pairs) in self._specific().items():
                self.values[key] = weights @ agreeing / (weights @ pairs)
                self.chance[key] = np.ones(len(weights))

    def _disagreement(self, paired: Array) -> tuple[Array, Array, Array]:
        """Return the distances, and the disagreement summed over subjects and over ratings."""
        ratings, sizes = self._ratings, self._ratings.sizes
        if ratings.scale.weights != "ordinal":
            by_unit = ratings.disagreement
            return ratings.distances, paired @ by_unit, paired @ (sizes * by_unit)
        # Each sample has its own ranks. A mean squared gap is twice a variance.
        scores = mid_ranks(self._pairable)
        scatter = (ratings.counts @ scores.T**2).T - (ratings.counts @ scores.T).T ** 2 / sizes
        weighted = paired * (ratings.disagreement > 0) * 2 * scatter / np.maximum(sizes - 1, 1)
        return squared_gaps(scores), weighted.sum(1), weighted @ sizes

    def _specific(self) -> dict[str, tuple[Array, Array]]:
        """Count each unit's pairs of ratings that start with a category, and those that agree."""
        ratings, positive = self._ratings, self._ratings.scale.positive
        if positive is None:
            return {}
        counts = ratings.counts.toarray().T[[positive, 1 - positive]]
        return {
            key: (count * (count - 1), count * (ratings.sizes - 1))
            for key, count in zip(SPECIFIC, counts, strict=True)
        }

    def _through_ranks(self) -> dict[str, Array]:
        """Return each unit's effect on each coefficient by way of the ordinal distances."""
        ratings, shares, pooled = self._ratings, self._pairable[0], self._pooled[0]
        sizes, q, scores = ratings.sizes, len(shares), mid_ranks(shares)
        subjects, pairable = (ratings.frequency * (sizes > 1)) @ np.c_[sizes > 0, sizes]
        # Each disagreement is linear in the distances; these are its shares of the pairs.
        chance = {
            "fleiss": np.outer(pooled, pooled),
            "gwet": np.full((q, q), pooled @ (1 - pooled) / (q * (q - 1))),
            "brennan_prediger": np.full((q, q), 1 / q**2),
            "krippendorff": np.outer(shares, shares),
            "agreement": np.zeros((q, q)),
        }
        if not ratings.anonymous:
            chance["kappa"] = self._rater_shares[0].T @ self._other_shares[0] / len(ratings.raters)
        observed = dict.fromkeys(chance, ratings.coincidences() / subjects)
        observed["krippendorff"] = ratings.coincidences(sizes) * (pairable - 1) / pairable**2
        # These are the derivatives, by each share, of the mid-ranks and then of the scores.
        ranks = np.tri(q) - np.eye(q) / 2 - np.eye(1, q) / 2
        slopes = (ranks - np.outer(scores, ranks[-1])) / (ranks[-1] @ shares)
        effects = {}
        for key, pairs in chance.items():
            net = ((1 - self.values[key][0]) * pairs - observed[key]) / self.chance[key][0]
            by_score = 4 * (net * (scores[:, None] - scores)).sum(1)
            effects[key] = (sizes > 1) * (ratings.counts @ (by_score @ slopes)) / pairable
        return effects

    def effect_on_chance(self) -> Array:
        """Return n times each unit's effect on kappa's chance disagreement in the first sample."""
        ratings, shares, to_others = self._ratings, self._rater_shares[0], self._to_others[0]
        centred = to_others - (shares * to_others).sum(1, keepdims=True)
        by_rater = 2 * centred * float(ratings.n) / ratings.observed_margins.sum(1, keepdims=True)
        return ratings.choices @ by_rater.ravel() / len(shares)

    def influence(self, *, exact: bool) -> Array:
        """Return each unit's (row's) linearised effect on each coefficient of the first sample.

        A coefficient's variance is the sum over subjects of their squares (Gwet 2008). With two
        raters the divisor is n, which makes kappa's that of Fleiss, Cohen and Everitt (1969).
        Gwet takes the share of subjects with two ratings as known, which inflates the variance
        when some have only one; `exact` does not.
        """
        ratings = self._ratings
        distances, sizes, disagreement = ratings.distances, ratings.sizes, ratings.disagreement
        n, paired, pooled = float(ratings.n), sizes > 1, self._pooled[0]
        n_paired = ratings.frequency @ paired
        ddof = int((sizes.max() if ratings.anonymous else len(ratings.raters)) > 2)
        paired_weight = paired * n / n_paired

        def through_pooled(slopes: Array) -> Array:
            return ratings.counts @ slopes / sizes - pooled @ slopes

        columns = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            on_chance = {
                "fleiss": through_pooled(2 * distances @ pooled),
                "gwet": through_pooled(2 * self._credit * pooled),
                "brennan_prediger": 0 * sizes,
                "agreement": 0 * sizes,
            }
            if not ratings.anonymous:
                on_chance["kappa"] = self.effect_on_chance()
            for key, effect in on_chance.items():
                value, chance = self.values[key][0], self.chance[key][0]
                direct = paired_weight * (1 - disagreement / chance) - value * (
                    paired_weight if exact else 1
                )
                columns[key] = (direct + (1 - value) * effect / chance) / np.sqrt(n * (n - ddof))
            chance, observed = self.chance["krippendorff"][0], self._by_rating[0]
            effect = 2 * (ratings.counts @ (distances @ self._pairable[0]) - sizes * chance)
            change = observed * effect / chance - sizes * (disagreement - observed)
            divisor = (ratings.frequency * paired) @ sizes * np.sqrt(1 - ddof / n_paired)
            columns["krippendorff"] = paired * change / chance / divisor
            if ratings.scale.weights == "ordinal" and len(pooled) > 2:
                for key, effect in self._through_ranks().items():
                    columns[key] = columns[key] + effect * np.sqrt(n / (n - ddof))
            for key, (agreeing, pairs) in self._specific().items():
                change = (agreeing - self.values[key][0] * pairs) / (ratings.frequency @ pairs)
                columns[key] = change * np.sqrt(n / (n - ddof))
            if "phi" in self.values:
                shares = self._rater_shares[0]
                signs = np.array([-1, 1]) * np.sqrt(shares[:, ::-1] / shares)
                x, y = (ratings.choices[:, 2 * g : 2 * g + 2] @ signs[g] for g in (0, 1))
                columns["phi"] = (x * y - self.values["phi"][0] * (x**2 + y**2) / 2) / n
        influence = np.column_stack([columns[key] for key in self.values])
        # A value this small is the rounding error of an exact zero.
        return np.where(abs(influence) * n < 1e-12, 0, influence)

    def null_se(self) -> float | None:
        """Return kappa's standard error if raters are independent; None with missing ratings.

        It sums Fleiss, Cohen and Everitt's (1969) variance over the pairs, which are uncorrelated.
        """
        ratings, shares = self._ratings, self._rater_shares[0]
        k, distances = len(shares), ratings.distances
        if ratings.sizes.min() < k:
            return None
        expected = shares @ distances
        one_sided = shares @ expected.T**2
        variances = shares @ distances**2 @ shares.T - one_sided - one_sided.T
        variances += (expected @ shares.T) ** 2
        total = variances[np.triu_indices(k, 1)].sum()
        se = np.sqrt(total / ratings.n if total > _TINY else 0) / (k * (k - 1) / 2)
        return float(se / self.chance["kappa"][0])


def listed_raters(ratings: Ratings) -> dict[str, Any]:
    """Return the raters whose own intra-rater kappa is reported, by its key."""
    raters = list(ratings.within) if 1 < len(ratings.within) <= _MOST_LISTED else []
    return {f"{KAPPA_INTRA}[{rater}]": rater for rater in raters}


class IntraRaterCoefficients:
    """Agreement within raters, with each cluster counted ``weights[sample, c]`` times.

    Chance agreement comes from each rater's own shares of the categories, so a rater's bias does
    not pass for consistency. The pooled kappa divides the raters' total observed disagreement by
    their total chance disagreement. `values` and `chance` are as in `KappaCoefficients`.
    """

    def __init__(self, ratings: Ratings, weights: Array) -> None:
        self._ratings, self._fits = ratings, {}
        # Each rater's subjects, and their summed observed and chance disagreement.
        totals = {}
        for rater, sessions in ratings.within.items():
            units = sessions.weighted(weights)
            self._fits[rater] = fit = KappaCoefficients(sessions, units)
            n, chance = units.sum(1), np.nan_to_num(fit.chance["kappa"])
            totals[rater] = np.array([n, units @ sessions.disagreement, n * chance])
        self._totals = {KAPPA_INTRA: np.sum(list(totals.values()), axis=0)}
        self._totals[AGREEMENT_INTRA] = self._totals[KAPPA_INTRA][[0, 1, 0]]
        self._totals |= {key: totals[rater] for key, rater in listed_raters(ratings).items()}
        self.values, self.chance = {}, {}
        for key, (n, observed, expected) in self._totals.items():
            expected = np.where(expected > 0, expected, np.nan)
            self.values[key], self.chance[key] = 1 - observed / expected, expected / n

    def _by_cluster(self, rater: Any) -> Array:
        """Return what each cluster adds to a rater's three totals, to first order."""
        sessions, fit = self._ratings.within[rater], self._fits[rater]
        chance = np.nan_to_num(fit.chance["kappa"][0]) + fit.effect_on_chance()
        units = np.column_stack([np.ones(len(chance)), sessions.disagreement, chance])
        return sessions.cluster_sums(units)

    def cluster_effects(self) -> tuple[Array, Array]:
        """Return each cluster's (row's) subjects behind each coefficient, and its effect on it."""
        by_rater = {rater: self._by_cluster(rater) for rater in self._fits}
        pooled = np.sum(list(by_rater.values()), axis=0)
        listed = [by_rater[rater] for rater in listed_raters(self._ratings).values()]
        n, observed, expected = np.transpose([pooled, pooled[:, [0, 1, 0]], *listed])
        ratios = 1 - np.array([value[0] for value in self.values.values()])
        with np.errstate(divide="ignore", invalid="ignore"):
            return n, (ratios * expected - observed) / expected.sum(0)


# What the coefficients are called, and whom they come from.

_CITATIONS = {
    "kappa": "Conger 1980",
    "fleiss": "Fleiss 1971",
    "gwet": "Gwet 2008",
    "brennan_prediger": "Brennan and Prediger 1981",
    "krippendorff": "Krippendorff 2004",
    "agreement": "Fleiss 1971",
    "phi": "Yule 1912",
    **dict.fromkeys(SPECIFIC, "Cicchetti and Feinstein 1990"),
}


def coefficient_labels(ratings: Ratings) -> dict[str, str]:
    """Return each coefficient's label in a table."""
    scale = ratings.scale
    author, weighted = "Cohen" if len(ratings.raters) == 2 else "Conger", scale.weights != "none"
    names = {
        "kappa": f"{author}'s weighted kappa" if weighted else f"{author}'s kappa",
        "fleiss": "Fleiss's kappa",
        "gwet": f"Gwet's AC{2 if weighted else 1}",
        "brennan_prediger": "Brennan-Prediger",
        "krippendorff": "Krippendorff's alpha",
        "agreement": f"{'Weighted' if weighted else 'Observed'} agreement",
        "phi": "Phi (precision)",
    }
    if scale.positive is not None:
        names[SPECIFIC[0]] = f"Positive agreement ({scale.categories[scale.positive]})"
        names[SPECIFIC[1]] = f"Negative agreement ({scale.categories[1 - scale.positive]})"
    names[KAPPA_INTRA] = f"{'Weighted kappa' if weighted else 'Kappa'} within raters"
    names[AGREEMENT_INTRA] = f"{names['agreement']} within raters"
    for key, rater in listed_raters(ratings).items():
        names[key] = f"{'Weighted kappa' if weighted else 'Kappa'} within {rater}"
    return names


def in_words(key: str, ratings: Ratings) -> str:
    """Name a coefficient as a sentence does, after "the"."""
    weights, weighted = ratings.scale.weights, ratings.scale.weights != "none"
    if key == AGREEMENT_INTRA:
        return f"intra-rater {in_words('agreement', ratings)}"
    if key == KAPPA_INTRA or key in listed_raters(ratings):
        whose = "" if key == KAPPA_INTRA else f" of {listed_raters(ratings)[key]}"
        return f"intra-rater {in_words('kappa', ratings)}{whose}"
    if key == "agreement":
        return f"agreement, with {weights} weights" if weighted else "observed agreement"
    names = {
        "kappa": "kappa coefficient",
        "fleiss": "Fleiss kappa coefficient",
        "gwet": f"Gwet AC{2 if weighted else 1} coefficient",
        "brennan_prediger": "Brennan-Prediger coefficient",
        "krippendorff": "Krippendorff alpha coefficient",
    }
    if key in names:
        return f"weighted {names[key]}" if weighted and key != "gwet" else names[key]
    return "phi coefficient" if key == "phi" else f"proportion of {key.replace('_', ' ')}"


def citation(key: str, ratings: Ratings) -> str:
    """Return the source of a coefficient."""
    if key == AGREEMENT_INTRA:
        return _CITATIONS["agreement"]
    if key == KAPPA_INTRA or key in listed_raters(ratings):
        return citation("kappa", max(ratings.within.values(), key=lambda each: len(each.raters)))
    if key == "kappa" and len(ratings.raters) == 2:
        return "Cohen 1960" if ratings.scale.weights == "none" else "Cohen 1968"
    return _CITATIONS[key]
