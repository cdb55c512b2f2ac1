"""The clusters that subjects are nested in, such as the patients that lesions belong to."""

import numpy as np
import pandas as pd

from agreemod.data._columns import Factor
from agreemod.data._errors import DataError, NotEstimableError, counted, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array

# Fewer clusters than the first are refused, and fewer than the second get a note.
LEAST_CLUSTERS, FEW_CLUSTERS = 3, 10


def cluster_of_subject(subject: Factor, cluster: Factor) -> Array:
    """Return the code of each subject's cluster."""
    codes = np.empty(len(subject), np.intp)
    codes[subject.codes] = cluster.codes
    return codes


def restarts_in_clusters(subject: Array, cluster: Array) -> bool:
    """Tell whether most clusters use one subject's label, as when runs are numbered in each day."""
    pairs = pd.DataFrame({"subject": subject, "cluster": cluster}).dropna().drop_duplicates()
    most = pairs["subject"].value_counts().to_numpy().max(initial=0)
    return bool(most >= LEAST_CLUSTERS and 2 * most > pairs["cluster"].nunique())


def nested_subjects(subject: Factor, cluster: Factor) -> Factor:
    """Make each label within each cluster a subject of its own, such as "3/1" for day 3, run 1."""
    pairs, codes = np.unique(cluster.codes * len(subject) + subject.codes, return_inverse=True)
    outer, inner = np.divmod(pairs, len(subject))
    labels = cluster.labels.astype(str)[outer] + "/" + subject.labels.astype(str)[inner]
    return Factor(subject.name, codes, labels)


def checked_clusters(data: Measurements, *, takes_covariates: bool = True) -> Factor | None:
    """Return each row's cluster, if there are any; refuse a subject in two, or too few."""
    subject, cluster = data.subject, data.factors.get("cluster")
    if cluster is None:
        return None
    if (strays := cluster_of_subject(subject, cluster)[subject.codes] != cluster.codes).any():
        row = int(strays.argmax())
        both = cluster.labels[np.unique(cluster.codes[subject.codes == subject.codes[row]])]
        raise DataError(
            f"Subject {show(subject.label(row))} is in more than one cluster of column "
            f"{show(cluster.name)} ({listing(both)}). If the clusters number their subjects "
            f"separately, make the IDs distinct: groups=data[{show(cluster.name)}].astype(str) + "
            f'"-" + data[{show(subject.name)}].astype(str). Otherwise correct the cluster.'
        )
    if len(cluster) < LEAST_CLUSTERS:
        advice = "leave out cluster=, and the result then applies to these clusters only"
        if len(cluster) == 1:
            advice = "leave out cluster="
        elif takes_covariates:
            advice = "put the column in the formula instead"
        raise DataError(
            f"A variance between clusters needs at least {LEAST_CLUSTERS} clusters, but column "
            f"{show(cluster.name)} has {len(cluster)} ({listing(cluster.labels)}): {advice}."
        )
    return cluster


def random_clusters(data: Measurements) -> Factor | None:
    """Return the checked clusters of a model that gives them a variance of their own."""
    cluster = checked_clusters(data)
    if cluster is not None and len(cluster) == len(data.subject):
        raise NotEstimableError(
            f"Every cluster in column {show(cluster.name)} has one subject, so var_cluster cannot "
            "be separated from the subjects' variance.",
            "Leave out cluster=.",
        )
    return cluster


def effective_clusters(sizes: Array) -> float:
    """Return the number of equal clusters whose spread is known as well as that of these (Kish)."""
    return float(max(sizes.sum() ** 2 / (sizes @ sizes), 2))


def few_clusters_notes(sizes: Array, unit: str = "cluster") -> list[Note]:
    """Warn of intervals that rest on a few clusters, or on a few that outweigh the rest."""
    n, effective = len(sizes), effective_clusters(sizes)
    if n < FEW_CLUSTERS:
        finding = (
            f"With only {counted(n, unit)}, the intervals are rough, because they rest on the "
            f"spread between {unit}s. Bootstrap intervals would be too short."
        )
        return [Note("few_clusters", finding, caution=True)]
    if effective >= min(FEW_CLUSTERS, n / 2):
        return []
    finding = (
        f"The {n:,} {unit}s are so unequal in size that they carry the information of about "
        f"{effective:.0f} equal ones, so the intervals are wide and rough. The largest holds "
        f"{sizes.max() / sizes.sum():.0%} of the subjects."
    )
    remedy = f"influence() gives the estimate without each {unit}."
    return [Note("unequal_clusters", finding, remedy, caution=True)]
