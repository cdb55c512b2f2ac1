"""What a reader of a kappa should be told about the ratings."""

import re

import numpy as np
import pandas as pd

from agreemod.categorical._coefficients import SPECIFIC
from agreemod.categorical._names import labels
from agreemod.categorical._ratings import Ratings
from agreemod.data._errors import counted, listing, show
from agreemod.data._notes import Note
from agreemod.report._format import number, series

SMALL_SAMPLE, _FEW = 100, 20
# The notes on who the raters are.
DESIGN = ("sorted_ratings", "changing_raters")
# Prevalence is called skewed when one category has this share, and it costs kappa this much.
_DOMINANT, _COST = 0.7, 0.1


def _undefined(ratings: Ratings, params: pd.Series) -> list[Note]:
    used, names = ratings.scale.categories[ratings.observed_margins.sum(0) > 0], labels(ratings)
    missing = [names[key] for key in params.index[params.isna()]]
    if len(used) == 1:
        finding = (
            f"Every rating is {show(used[0])}, so chance alone predicts perfect agreement and "
            "kappa is undefined. The observed agreement is 100%."
        )
    elif params.drop("phi", errors="ignore").isna().any():
        finding = (
            "The ratings that can be compared do not vary, or their weights are all 1, so chance "
            f"alone predicts perfect agreement. These are undefined: {series(missing)}."
        )
    else:
        return []
    return [Note("undefined", finding, caution=True)]


def positions_note(ratings: Ratings) -> list[Note]:
    """Note rater labels that are places in a list, of which Conger's kappa makes raters."""
    finding = (
        "Each subject's ratings are listed in the order of the categories, so the rater labels "
        "seem to be positions, not people. Fleiss's kappa applies; Conger's, and any comparison "
        "of raters, does not."
    )
    return [Note("sorted_ratings", finding, caution=True)] * ratings.are_sorted


def _margins_notes(ratings: Ratings, params: pd.Series) -> list[Note]:
    """Note a constant rater, skewed prevalence, and categories that are unused or too many."""
    margins, categories, notes = ratings.observed_margins, ratings.scale.categories, []
    shares = margins.sum(0) / margins.sum()
    constant = (margins > 0).sum(1) == 1
    if constant.any() and shares.max() < 1 and not ratings.raters_change:
        effect = ""
        if len(margins) == 2:
            effect = ", so kappa is 0 by construction" + " and phi is undefined" * ("phi" in params)
        finding = f"Only one category is used by {listing(ratings.raters[constant])}{effect}."
        notes.append(Note("constant_rater", finding, caution=bool(effect)))
    if shares.max() >= _DOMINANT and params["brennan_prediger"] - params["fleiss"] >= _COST:
        finding = (
            f"Prevalence is skewed: {shares.max():.1%} of the ratings are "
            f"{show(categories[shares.argmax()])}. That depresses kappa beside the observed "
            f"agreement ({number(params['agreement'])})."
        )
        specific = " and the positive and negative agreement" * (SPECIFIC[0] in params)
        remedy = (
            f"Report both{specific}, and do not compare kappa across populations; Gwet's "
            "coefficient depends less on this."
        )
        notes.append(Note("skewed_prevalence", finding, remedy, caution=True))
    if not shares.all():
        finding = (
            f"No rater used {listing(categories[shares == 0])}. Unused categories still count in "
            "Gwet's and Brennan and Prediger's coefficients."
        )
        notes.append(Note("unused_category", finding))
    if (used := np.count_nonzero(shares)) > max(20, ratings.n / 2):
        finding = f"There are {used:,} categories for {ratings.n:,} subjects."
        remedy = "If the ratings are measurements, use CCCModel or ICCModel."
        notes.append(Note("many_categories", finding, remedy, caution=True))
    return notes


def rating_notes(ratings: Ratings, params: pd.Series, bse: pd.Series, cov_type: str) -> list[Note]:
    """Note undefined coefficients, the margins, sparse ratings and a small sample."""
    notes = _undefined(ratings, params) + _margins_notes(ratings, params) + positions_note(ratings)
    if ratings.raters_change:
        finding = (
            "Subjects mostly have different raters, whose own shares of the categories are not "
            "comparable. Fleiss's kappa and Krippendorff's alpha suit this design; Conger's does "
            "not."
        )
        notes.append(Note("changing_raters", finding, caution=True))
    if single := int(ratings.frequency @ (ratings.sizes == 1)):
        finding = (
            f"There is only one rating of {counted(single, 'subject')}, which counts towards "
            "chance agreement only. Such subjects make the standard errors and the Wald intervals "
            "cautious."
        )
        remedy = 'inference="wilson", "robust" and "bootstrap" are not affected.'
        notes.append(Note("single_ratings", finding, remedy))
    disagreeing = ratings.frequency @ (ratings.disagreement > 0)
    minority = ratings.n * (
        1 - ratings.observed_margins.sum(0).max() / ratings.observed_margins.sum()
    )
    small = ratings.n < SMALL_SAMPLE or min(disagreeing, minority) < _FEW
    if small and cov_type != "robust" and bse.iloc[0] > 0:
        finding = (
            f"With fewer than {SMALL_SAMPLE} subjects, few disagreements or a rare category, the "
            "Wald interval is too narrow."
        )
        remedy = 'inference="wilson" or "robust" holds its confidence level better.'
        notes.append(Note("small_sample", finding, remedy))
    return notes


def wald_too_narrow(what: str, figures: str) -> Note:
    """Give the robust `figures` for `what`, and say why they differ from the usual ones."""
    # A name such as "Cohen's kappa" takes no article.
    what = re.sub(r"the (?=\w+'s)", "", what)
    return Note(
        "robust_wider",
        f"The robust {what} is {figures}. The usual interval is too optimistic here, because it "
        "rests on few subjects with disagreement or with a rare rating.",
        'Report the robust one: fit(cov_type="robust").',
        caution=True,
        gist="few subjects have a disagreement or a rare rating",
    )
