"""What the coefficients are called in a table and in a sentence, and whom they come from."""

from agreemod.categorical._coefficients import SPECIFIC
from agreemod.categorical._ratings import Ratings

CITATIONS = {
    "kappa": "Conger 1980",
    "fleiss": "Fleiss 1971",
    "gwet": "Gwet 2008",
    "brennan_prediger": "Brennan and Prediger 1981",
    "krippendorff": "Krippendorff 2004",
    "agreement": "Fleiss 1971",
    "phi": "Yule 1912",
    **dict.fromkeys(SPECIFIC, "Cicchetti and Feinstein 1990"),
}


def labels(ratings: Ratings) -> dict[str, str]:
    """Return each coefficient's label in a table."""
    scale = ratings.scale
    author, weighted = "Cohen" if len(ratings.raters) == 2 else "Conger", scale.weights != "none"
    found = {
        "kappa": f"{author}'s {'weighted ' * weighted}kappa",
        "fleiss": "Fleiss's kappa",
        "gwet": f"Gwet's AC{1 + weighted}",
        "brennan_prediger": "Brennan-Prediger",
        "krippendorff": "Krippendorff's alpha",
        "agreement": f"{'Weighted' if weighted else 'Observed'} agreement",
        "phi": "Phi (precision)",
    }
    if scale.positive is not None:
        found[SPECIFIC[0]] = f"Positive agreement ({scale.categories[scale.positive]})"
        found[SPECIFIC[1]] = f"Negative agreement ({scale.categories[1 - scale.positive]})"
    return found


def in_words(key: str, ratings: Ratings) -> str:
    """Name a coefficient as a sentence does, after "the"."""
    weights, weighted = ratings.scale.weights, ratings.scale.weights != "none"
    if key == "agreement":
        return f"agreement, with {weights} weights" if weighted else "observed agreement"
    names = {
        "kappa": "kappa coefficient",
        "fleiss": "Fleiss kappa coefficient",
        "gwet": f"Gwet AC{1 + weighted} coefficient",
        "brennan_prediger": "Brennan-Prediger coefficient",
        "krippendorff": "Krippendorff alpha coefficient",
    }
    if key in names:
        return "weighted " * (weighted and key != "gwet") + names[key]
    return "phi coefficient" if key == "phi" else f"proportion of {key.replace('_', ' ')}"
