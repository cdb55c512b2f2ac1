"""Coverage, size and power by simulation from known truths.

A study is a module here with a function ``designs()`` that yields `Design` objects.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Design:
    """One setting to simulate.

    ``study(rng)`` simulates and analyses one data set, and says for each method whether the event
    happened (its interval covered, its test rejected), or None if the method refused the data. A
    number in place of an event is averaged in the same way.
    """

    name: str
    study: Callable[[np.random.Generator], Mapping[str, bool | None]]
    n_studies: int = 2000
    measure: str = "coverage"
