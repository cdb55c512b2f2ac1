"""The bias of a structural line at decision levels, with intervals."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._errors import DataError, check_between, listing, show
from agreemod.data._types import Array
from agreemod.inference import _resampling as resampling
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import number
from agreemod.structural.sem import _line as line
from agreemod.structural.sem import _published as published
from agreemod.structural.sem._pivots import pivot_words


def _levels(levels: Any) -> Array:
    values = [levels] if np.ndim(levels) == 0 else list(levels)
    if not values:
        raise DataError(f"levels must hold at least one reference value, not {show(levels)}.")
    return np.array([check_between("A decision level", x, -np.inf, np.inf) for x in values])


def _bias_of(params: Array, levels: Array) -> Array:
    """Return the bias at each level, from rows that begin with the intercept and the slope."""
    return line.bias(0.0, params[:, :1], params[:, 1:2], levels)


def _resampled(res: Any, levels: Array, weights: Array) -> Array:
    return _bias_of(res._reweighted(weights), levels)


def bias_table(
    res: Any, levels: Any, tail: float, inference: str, options: MonteCarlo
) -> pd.DataFrame:
    """Tabulate the bias at each level, with limits that each leave `tail` outside."""
    m, at = res._moments, _levels(levels)
    estimate = line.bias(m.mean_ref, m.mean_diff, res.slope, at)
    if inference == "published":
        limits = published.bias_limits(m, res._params.to_dict(), res.equation_error, at, tail)
        name, notes = "Carrasco and Jover's", [published.NOTE]
    elif inference == "gci":
        drawn = res._pivots(res._form, options)
        draws = line.bias(drawn["mean_ref"], drawn["mean_diff"], drawn["slope"], at[:, None]).T
        lower, upper = resampling.quantile_limits(draws, tail).T
        limits = np.column_stack([np.minimum(lower, estimate), np.maximum(upper, estimate)])
        name, notes = pivot_words(len(draws), tail)
    else:
        draws, notes = res._resamples(inference, options)
        draws, name = _bias_of(draws, at), f"bootstrap of subjects ({len(draws):,} resamples)"
        if inference == "bca":
            statistic, cost = partial(_resampled, res, at), res._refit_cost
            skew = resampling.acceleration(statistic, res.n_groups, options, cost=cost)
            limits, name = resampling.bca_limits(draws, estimate, skew, tail), f"BCa {name}"
        else:
            limits, name = resampling.quantile_limits(draws, tail), f"percentile {name}"
    if res.model._measurements is not None:
        means = res.model._reduction.points()[0]
        if len(outside := at[(at < means.min()) | (at > means.max())]):
            notes.append(
                f"The bias at {listing(outside)} is extrapolated: the subjects' reference "
                f"means run from {number(means.min())} to {number(means.max())}."
            )
    se = np.sqrt([max(line.covariance(m, res._fitted, level)[0, 0], 0) for level in at])
    columns = ["estimate", "se", "lower", "upper"]
    frame = pd.DataFrame(np.c_[estimate, se, limits], pd.Index(at, name="level"), columns)
    frame.attrs.update(inference=name, notes=notes)
    return frame
