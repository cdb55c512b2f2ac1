"""Ratings that are not independent: lesions in patients, and a rater's repeated sessions.

No model of the dependence is assumed. The coefficients are those of all the ratings, and their
uncertainty comes from leaving out, or resampling, whole clusters.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import override

from agreemod.categorical._coefficients import (
    IntraRaterCoefficients,
    KappaCoefficients,
    listed_raters,
)
from agreemod.categorical._intervals import (
    KappaRobust,
    KappaWilson,
    RatingsSource,
    WilsonFallback,
    disagreement_shares,
    effective_sizes,
    wilson_limits,
)
from agreemod.categorical._ratings import MIN_SUBJECTS, RatingClusters, Ratings, RatingScale
from agreemod.data._clusters import (
    LEAST_CLUSTERS,
    checked_clusters,
    cluster_of_subject,
    effective_clusters,
)
from agreemod.data._columns import Factor, crossed
from agreemod.data._errors import NotEstimableError, counted, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import BCa, Bootstrap, Interval, IntervalMethod
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Deletions, Source

# From the measurements to the ratings.

_ROWS_AS_SESSIONS = Note(
    "rows_as_sessions",
    "A subject's rows count as repeated sessions.",
    "If they are different lesions or items of a patient, give that column as cluster= and not "
    "as groups=.",
)


def _rated_twice(
    rows: Array, item: Array, rater: Factor, category: Array, scale: RatingScale, by: RatingClusters
) -> Ratings | None:
    """Gather the `rows` of a mask whose `item` was rated twice; None if they are too few.

    `by` has a code for each row.
    """
    rows = rows & (np.bincount(item, rows)[item] > 1)
    _, first, subject = np.unique(item[rows], return_index=True, return_inverse=True)
    clusters = replace(by, codes=by.codes[rows][first])
    if len(first) < MIN_SUBJECTS or len(np.unique(clusters.codes)) < LEAST_CLUSTERS:
        return None
    rater = rater.take(rows)
    return Ratings.from_rows(subject, rater.codes, category[rows], rater.labels, scale, clusters)


def _within_raters(
    data: Measurements, category: Array, scale: RatingScale, by: RatingClusters
) -> tuple[dict[object, Ratings], list[Note]]:
    """Return each rater's repeated ratings, and notes on the raters who have too few."""
    subject, time = data.subject.codes, data.factors["time"]
    if len(time) > pd.Series(time.codes).groupby(subject).nunique().max():
        # Subjects have sessions of their own, such as dates, so only their order is shared.
        order = pd.Series(time.codes).groupby(subject).rank("dense").to_numpy(np.intp) - 1
        time = Factor(time.name, order, pd.RangeIndex(order.max() + 1))
    by_rater = {
        rater: _rated_twice(data.method.codes == code, subject, time, category, scale, by)
        for code, rater in enumerate(data.method.labels)
    }
    within = {rater: ratings for rater, ratings in by_rater.items() if ratings is not None}
    if len(within) == len(by_rater):
        return within, []
    finding = (
        f"There is no agreement within {listing([r for r in by_rater if r not in within])}: it "
        f"needs repeated ratings of at least {counted(LEAST_CLUSTERS, by.noun)}."
    )
    return within, [Note("no_repeated_ratings", finding)]


def clustered_ratings(
    data: Measurements, category: Array, scale: RatingScale
) -> tuple[Ratings, list[Note]]:
    """Arrange ratings that have clusters or sessions; `category` is each row's place in `scale`."""
    cluster, time = checked_clusters(data, takes_covariates=False), data.factors.get("time")
    subject, rater = data.subject.codes, data.method
    units, noun = (data.subject, "subject") if cluster is None else (cluster, "cluster")
    by = RatingClusters(units.codes, len(units), noun)
    if time is None:
        clusters = replace(by, codes=cluster_of_subject(data.subject, units))
        return Ratings.from_rows(subject, rater.codes, category, rater.labels, scale, clusters), []
    item = crossed(subject, time.codes)
    between = _rated_twice(np.ones(data.nobs, bool), item, rater, category, scale, by)
    if between is None or len(between.raters) < len(rater):
        alone = rater.labels if between is None else rater.labels.drop(between.raters)
        raise NotEstimableError(
            f"Raters are compared at the same session, but {listing(alone)} met another rater at "
            f"too few sessions of column {show(time.name)}.",
            "Number each rater's sessions 1, 2 and so on, in place of dates or distinct labels.",
        )
    # Ordinal distances depend on the ratings, and agreement within raters must use the same ones.
    if scale.weights == "ordinal":
        scale = replace(scale, distances=between.distances, weights="custom")
    within, notes = _within_raters(data, category, scale, by)
    if unpaired := data.nobs - int(between.frequency @ between.sizes):
        finding = (
            f"Agreement between raters leaves out {counted(unpaired, 'rating')} that no other "
            "rater made at the same session."
        )
        notes.append(Note("unpaired_ratings", finding))
    if any(note.code == "several_rows" for note in data.notes):
        notes.append(_ROWS_AS_SESSIONS)
    return replace(between, within=within), notes


# Their uncertainty.

# Past this many floats in all, deletions are taken as linear in the clusters' influence.
_MOST_DELETED, _BATCH_CELLS = 3_000_000, 500_000


class ClusteredRatingsSource(RatingsSource):
    """Ratings whose independent units are clusters, with the jackknife's covariance.

    Attributes
    ----------
    within : IntraRaterCoefficients or None
        The agreement within raters, whose coefficients follow those of `fit`.
    sizes : ndarray
        How many times each cluster's subjects were rated by two raters or more.
    df : ndarray
        The degrees of freedom of each coefficient's standard error.
    """

    def __init__(self, ratings: Ratings) -> None:
        super().__init__(ratings)
        assert ratings.clusters is not None
        self.n_units = n = ratings.clusters.size
        self.unit = ratings.clusters.noun
        effects = ratings.cluster_sums(self.influence)
        self.sizes = ratings.cluster_sums(1.0 * (ratings.sizes > 1))
        sizes = np.outer(self.sizes, [1] * len(self.point))
        self.within = IntraRaterCoefficients(ratings, np.ones((1, n))) if ratings.within else None
        if self.within is not None:
            self.point = {**self.point, **{k: float(v[0]) for k, v in self.within.values.items()}}
            repeated, intra = self.within.cluster_effects()
            sizes, effects = np.hstack([sizes, repeated]), np.hstack([effects, intra])
            self.cost += sum(3 * len(each.frequency) for each in ratings.within.values())
        self.df = np.array([effective_clusters(column) - 1 for column in sizes.T])
        self._deleted = self._without_each(effects)
        moves = (self._deleted.mean(0) - self._deleted) * np.sqrt((n - 1) / n)
        # A move this small is the rounding error of an exact zero.
        self.influence, self.counts = np.where(abs(moves) < 1e-13, 0, moves), np.ones(n)
        self.cov = self.influence.T @ self.influence
        self.exact_se = pd.Series(np.sqrt(np.diag(self.cov)), list(self.point))

    def _without_each(self, effects: Array) -> Array:
        """Return the coefficients without each cluster, by refits or from linear `effects`."""
        n = self.n_units
        linear = stack(self.point) - effects * n / (n - 1)
        if n * self.cost > _MOST_DELETED:
            return linear
        batches = np.array_split(np.arange(n), min(n * self.cost // _BATCH_CELLS + 1, n))
        exact = np.vstack(
            [stack(self.reweighted(1.0 * (np.arange(n) != left[:, None]))) for left in batches]
        )
        # A coefficient is undefined without the one cluster that holds a category.
        return np.where(np.isnan(exact), linear, exact)

    @override
    def reweighted(self, weights: Array) -> Components:
        between = self._weighted_coefficients(self.ratings.weighted(weights))
        if self.within is None:
            return between
        return {**between, **IntraRaterCoefficients(self.ratings, weights).values}

    @override
    def resampled(self, rng: np.random.Generator, size: int) -> Components:
        return Source.resampled(self, rng, size)

    @override
    def leave_out(self) -> Deletions:
        return Deletions(self.by_name(self._deleted), units=np.arange(self.n_units))

    @property
    def _fits(self) -> list[KappaCoefficients | IntraRaterCoefficients]:
        return [self.fit] if self.within is None else [self.fit, self.within]

    @cached_property
    @override
    def effective_sizes(self) -> Array:
        """The sample sizes for Wilson's interval, at most those of independent subjects."""
        chance, share = np.concatenate([disagreement_shares(fit) for fit in self._fits], axis=1)
        variance = (chance * self.exact_se.to_numpy()[:, None]) ** 2
        usable = (share * (1 - share) > 1e-15) & (variance > 0)
        sizes = share * (1 - share) / np.where(usable, variance, 1)
        # Without any spread, nothing shows that a cluster is worth more than one subject.
        return np.minimum(np.where(usable, sizes, self.df[:, None] + 1), self._if_independent())

    def _if_independent(self) -> Array:
        """Return the effective sizes that independent subjects would have, as a column."""
        sizes = effective_sizes(self.ratings)
        if self.within is None:
            return sizes
        rows = [list(self.fit.values).index(key) for key in ("kappa", "agreement")]
        by_rater = {r: effective_sizes(each)[rows] for r, each in self.ratings.within.items()}
        listed = [by_rater[rater][0] for rater in listed_raters(self.ratings).values()]
        return np.vstack([sizes, sum(by_rater.values()), *listed])

    @override
    def wilson(self, tail: float) -> Interval:
        quantiles, start, limits = special.stdtrit(self.df, tail)[:, None], 0, []
        for fit in self._fits:
            rows, start = slice(start, start + len(fit.values)), start + len(fit.values)
            limits.append(wilson_limits(fit, self.effective_sizes[rows], quantiles[rows]))
        name = f"Wilson's score method with a jackknife of {self.unit}s"
        return Interval(np.vstack(limits), name)


class ClusterWald(IntervalMethod[RatingsSource]):
    """The estimate plus or minus Student's t times the jackknife's standard error."""

    key = "wald"
    piles_up = False

    @override
    def limits(
        self, estimand: Estimand[RatingsSource], tail: float, options: MonteCarlo
    ) -> Interval:
        source = estimand.source
        assert isinstance(source, ClusteredRatingsSource)
        half_width = -special.stdtrit(source.df, tail) * estimand.se
        limits = estimand.estimate[:, None] + half_width[:, None] * [-1, 1]
        return Interval(limits, f"Wald with a jackknife of {source.unit}s")


CLUSTER_METHODS = (
    KappaWilson(),
    WilsonFallback(ClusterWald()),
    KappaRobust(KappaWilson()),
    WilsonFallback(Bootstrap()),
    WilsonFallback(BCa()),
)
