"""The table of each method's repeatability, for every model that has one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._estimates import Estimates
from agreemod.data._notes import merged


def repeatability_table(
    sds: Estimates,
    methods: pd.Index,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
    multiplier: float = 1.96,
) -> pd.DataFrame:
    """Tabulate the coefficients; `sds` has one parameter for each method, its replicates' SD.

    The columns ``estimate``, ``se``, ``lower`` and ``upper`` describe the coefficient, which
    bounds the difference of two readings; ``sd``, ``sd_lower`` and ``sd_upper`` follow.
    """
    found = sds.to_frame(alpha, inference, **options)
    wider = sds._wider(found, list(found.index), alpha, inference, options)[1]
    table = pd.DataFrame(found.to_numpy() * multiplier * np.sqrt(2), methods, found.columns)
    table[["sd", "sd_lower", "sd_upper"]] = found[["estimate", "lower", "upper"]].to_numpy()
    notes = list(merged(found.attrs["notes"], wider))
    table.attrs.update(inference=found.attrs["inference"], notes=notes)
    return table
