"""Simulated crossovers, and the sums that a guidance would work out by hand."""

import numpy as np
import pandas as pd

import agreemod as am


def crossover(design="TRTR/RTRT", n=20, lost=0.0, sd=0.3, interaction=0.2, seed=0):
    rng = np.random.default_rng(seed)
    orders = np.resize(design.split("/"), n)
    rows = [(i, order, k + 1, f) for i, order in enumerate(orders) for k, f in enumerate(order)]
    data = pd.DataFrame(rows, columns=["subject", "sequence", "period", "formulation"])
    effect = rng.normal(0.05, interaction, n)[data.subject] * (data.formulation == "T")
    y = rng.normal(5, 0.5, n)[data.subject] + 0.1 * data.period + effect
    data["auc"] = np.exp(y + rng.normal(0, sd, len(data)))
    return data[rng.random(len(data)) >= lost].reset_index(drop=True)


def fit(data, formula="np.log(auc) ~ formulation", **options):
    options = {"sequence": "sequence", "period": "period", **options}
    return am.BioequivalenceModel.from_formula(formula, data, groups="subject", **options).fit()


def wide(data):
    turn = data.groupby(["subject", "formulation"]).cumcount() + 1
    table = data.assign(y=np.log(data.auc), column=data.formulation + turn.astype(str))
    return table.pivot(index=["subject", "sequence"], columns="column", values="y")


def pooled(values):
    values = values.dropna()
    df = len(values) - values.index.get_level_values("sequence").nunique()
    return ((values - values.groupby("sequence").transform("mean")) ** 2).sum() / df, df
