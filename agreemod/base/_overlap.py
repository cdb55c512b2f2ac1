"""How much of a sample compares the methods directly."""

from dataclasses import dataclass

import numpy as np

from agreemod.data._columns import crossed
from agreemod.data._measurements import Measurements


@dataclass(frozen=True)
class Overlap:
    """The subjects that more than one method has read, and their pairs of readings.

    Attributes
    ----------
    n_subjects, n_both : int
        All the subjects, and those with readings by at least two methods.
    n_pairs : int
        With two methods, the pairs that can be formed with no reading used twice: within an
        occasion if the model has them, or else within a subject. Otherwise it is `n_both`.
    n_methods : int
    """

    n_subjects: int
    n_both: int
    n_pairs: int
    n_methods: int

    @classmethod
    def of(cls, data: Measurements | None) -> "Overlap | None":
        """Count a sample, unless it has a single method or no readings."""
        if data is None or len(data.method) < 2:
            return None
        n_both = int(((data.counts > 0).sum(1) > 1).sum())
        # The periods of a crossover are not occasions on which both methods were read.
        if len(data.method) > 2 or "period" in data.factors:
            return cls(len(data.subject), n_both, n_both, len(data.method))
        occasion = data.subject.codes
        for role in data.factors.keys() & {"time", "replicate"}:
            occasion = crossed(occasion, data.factors[role].codes)
        first, second = (np.bincount(occasion, data.method.codes == code) for code in (0, 1))
        return cls(len(data.subject), n_both, int(np.minimum(first, second).sum()), 2)

    @property
    def methods(self) -> str:
        """What the `n_both` subjects have, in words."""
        return "both methods" if self.n_methods == 2 else "at least two methods"

    @property
    def is_repeated(self) -> bool:
        """Whether the pairs differ in number from the subjects that give them."""
        return self.n_pairs != self.n_both
