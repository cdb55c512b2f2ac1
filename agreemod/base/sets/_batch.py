"""How a model fits many outcomes on one design at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._parameters import Parameter


@dataclass(frozen=True)
class BatchRows:
    """One parameter of every outcome, as each one's own ``to_frame`` would give it.

    Attributes
    ----------
    parameter : Parameter
        What is estimated.
    figures : (outcomes, 4)
        The estimate, its standard error, and its lower and upper limits. An outcome with NaN in
        its row is fitted alone, which suits a boundary, a constant or any other odd case.
    inference : str
        The interval method, in words.
    why_wider : callable, optional
        For robust rows, where the results have their own `_wider`. It takes an outcome whose robust
        interval is materially wider, the alternative and the level in words, and gives the note
        that a single fit would, or None if that would not show the interval.
    """

    parameter: Parameter
    figures: Array
    inference: str
    why_wider: Callable[[int, str, str], Note | None] | None = None


class Batch(Protocol):
    """Outcomes that share a model's rows."""

    def rows(self, key: str | None, tail: float, inference: str | None) -> BatchRows | None:
        """Estimate `key`, or else the headline, with limits that each leave `tail` outside.

        `inference` is ``"robust"`` under that ``cov_type``, and None for the published default.
        Return None for a key or a method that only single fits offer.
        """


@runtime_checkable
class Batchable(Protocol):
    """A model that can share its design among outcomes."""

    def _batch(self, outcomes: Array, **options: Any) -> Batch | None:
        """Take finite responses, as (outcomes, rows) in the order of ``self._data.y``.

        `options` are those of ``fit``, without ``cov_type``. Return None if the design or the
        options need single fits.
        """
