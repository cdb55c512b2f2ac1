"""The clusters that subjects are nested in, such as the patients that lesions belong to."""

import numpy as np

from agreemod.data._columns import Factor
from agreemod.data._errors import DataError, NotEstimableError, counted, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array

LEAST_CLUSTERS, _FEW_CLUSTERS = 3, 10


def cluster_of_subject(subject: Factor, cluster: Factor) -> Array:
    """Return the code of each subject's cluster."""
    codes = np.empty(len(subject), np.intp)
    codes[subject.codes] = cluster.codes
    return codes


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
        way = "leave out cluster=, for a result that holds for these data's clusters only"
        if len(cluster) == 1:
            way = "leave out cluster="
        elif takes_covariates:
            way = "put the column in the formula instead"
        raise DataError(
            f"A variance between clusters needs at least {LEAST_CLUSTERS}, but column "
            f"{show(cluster.name)} has {len(cluster)} ({listing(cluster.labels)}): {way}."
        )
    return cluster


def random_clusters(data: Measurements) -> Factor | None:
    """Return the checked clusters of a model that gives them a variance of their own."""
    cluster = checked_clusters(data)
    if cluster is not None and len(cluster) == len(data.subject):
        raise NotEstimableError(
            f"Every cluster in column {show(cluster.name)} has one subject, so var_cluster cannot "
            "be told from the subjects' variance.",
            "Leave out cluster=.",
        )
    return cluster


def effective_clusters(sizes: Array) -> float:
    """Return the number of equal clusters whose spread is known as well as that of these (Kish)."""
    return float(max(sizes.sum() ** 2 / (sizes @ sizes), 2))


def few_clusters_notes(n_clusters: int, unit: str = "cluster") -> list[Note]:
    """Warn of intervals that rest on the spread of a few clusters."""
    finding = (
        f"With {counted(n_clusters, unit)}, the intervals are rough. They rest on the spread "
        f"between {unit}s, and those of the bootstrap are too short."
    )
    return [Note("few_clusters", finding, caution=True)] if n_clusters < _FEW_CLUSTERS else []
