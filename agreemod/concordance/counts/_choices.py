"""The structures among which ``refine()`` chooses for counts, one kind at a time."""

from collections.abc import Iterator

from agreemod.base._model import AgreementModel, options_of
from agreemod.base._refine import Alternative, Choice
from agreemod.diagnostics._check import Change

_FAMILIES = {
    "poisson": "The counts vary no more than Poisson counts do",
    "nb1": "The counts' variance is a multiple of their mean",
    "nb2": "The counts' variance grows with the square of their mean",
}


def _family(model: AgreementModel) -> Iterator[Alternative]:
    if (present := options_of(model).get("family", "poisson")) in _FAMILIES:
        for family, words in _FAMILIES.items():
            if family != present:
                yield Alternative(Change(words, {"family": family}))


def _interaction(model: AgreementModel) -> Iterator[Alternative]:
    if options_of(model).get("interaction"):
        yield Alternative(
            Change("The subjects have no biases of their own", {"interaction": False})
        )
    else:
        words = "Each subject has its own bias between the methods"
        yield Alternative(Change(words, {"interaction": True}))


def _zeros(model: AgreementModel) -> Iterator[Alternative]:
    if options_of(model).get("zero_inflated"):
        yield Alternative(Change("The family explains the zeros", {"zero_inflated": False}))
    else:
        words = "There are more zeros than the family explains"
        yield Alternative(Change(words, {"zero_inflated": True}))


CHOICES: tuple[Choice, ...] = (_interaction, _family, _zeros)
