"""A plain dense mixed model, sharing no code with the package, and random studies to try it on."""

import numpy as np
import pandas as pd
from scipy import optimize


def study(seed, n=25, k=3, times=1, replicates=2, lost=0.25, sds=(2.0, 0.8, 0.7, 1.0)):
    """Simulate long data; `sds` are of subject, subject-by-method, subject-by-time and error."""
    rng = np.random.default_rng(seed)
    i, j, t, r = np.indices((n, k, times, replicates)).reshape(4, -1)
    age, sex = rng.normal(50, 10, n), rng.permutation(n) % 2
    room = rng.normal(size=len(i))
    y = 20 + 0.6 * j + 0.05 * age[i] + 0.5 * sex[i] * j + 0.2 * t * j + 0.3 * room
    y += sds[0] * rng.normal(size=n)[i] + sds[1] * rng.normal(size=(n, k))[i, j]
    y += sds[2] * rng.normal(size=(n, times))[i, t] + sds[3] * rng.normal(size=len(i))
    data = pd.DataFrame(
        {
            "subject": i,
            "method": np.array(list("ABCDEFGH"))[j],
            "visit": t + 1,
            "replicate": r,
            "age": age[i],
            "sex": np.array(["f", "m"])[sex[i]],
            "room": room,
            "centre": i % 4,
            "y": y,
        }
    )
    return data[rng.random(len(i)) >= lost].reset_index(drop=True)


def _column(data, name):
    """Evaluate the name of a random effect or an error term: a method, or an expression."""
    if name == "Intercept":
        return np.ones(len(data))
    level = name.removeprefix("method[T.").removesuffix("]")
    return np.asarray(data.method == level if level in set("ABCDEFGH") else data.eval(name), float)


def covariance(data, values):
    """Build the covariance of all rows from the parameters that a fit reports."""

    def same(name):
        return np.equal.outer(*[pd.factorize(data[name])[0]] * 2)

    subject, cov, logs = same("subject"), np.zeros((len(data), len(data))), 0
    lags = abs(np.subtract.outer(*[data.visit.to_numpy()] * 2))
    for key, value in values.items():
        stem, _, inside = key[:-1].partition("[") if "[" in key else (key, "", "")
        columns = [_column(data, name) for name in inside.split(", ") if name]
        if stem == "log_var_error":
            logs = logs + value * columns[0]
        elif stem == "var_cluster":
            cov += value * same("centre")
        elif stem == "var_cluster_method":
            cov += value * same("centre") * same("method")
        elif stem == "var_subject_time" and "signal_ar1" in values:
            cov += value * subject * values["signal_ar1"] ** lags
        elif columns and "subject" in stem:
            outer = np.outer(columns[0], columns[-1])
            cov += value * subject * (outer + outer.T if stem == "cov_subject" else outer)
        elif stem == "var_subject_slope":
            cov += value * subject * np.outer(data.room, data.room)
        elif "subject" in stem:
            name = stem.removeprefix("var_").removeprefix("subject_").replace("time", "visit")
            cov += value * subject * same(name)
    if np.ndim(logs):
        return cov + np.diag(np.exp(logs))
    errors = np.array([values.get(f"var_error[{m}]", values.get("var_error")) for m in data.method])
    if "ar1" not in values:
        return cov + np.diag(errors)
    return cov + subject * same("method") * errors * values["ar1"] ** lags


def loglike(data, exog, values, reml=True):
    """Return the log-likelihood, the fixed effects and their covariance."""
    cov, y = covariance(data, values), data.y.to_numpy()
    inverse = np.linalg.inv(cov)
    cov_beta = np.linalg.inv(exog.T @ inverse @ exog)
    beta = cov_beta @ exog.T @ inverse @ y
    resid = y - exog @ beta
    total = np.linalg.slogdet(cov)[1] + resid @ inverse @ resid + len(y) * np.log(2 * np.pi)
    if reml:
        total -= np.linalg.slogdet(2 * np.pi * cov_beta)[1]
    return -total / 2, beta, cov_beta


def maximise(data, exog, names, reml=True):
    """Return the estimates by name, and the log-likelihood at them."""

    def loss(theta):
        return -loglike(data, exog, dict(zip(names, theta, strict=True)), reml)[0]

    bounds = [(-0.99, 0.99) if "ar1" in n else (1e-6 * ("error" in n), None) for n in names]
    start = [0.1 if "ar1" in name else 1.0 for name in names]
    optimum = optimize.minimize(loss, start, bounds=bounds, options={"ftol": 1e-14, "gtol": 1e-7})
    return dict(zip(names, optimum.x, strict=True)), -optimum.fun


def information(data, exog, values):
    """Return the expected REML information, tr(P dV P dV) / 2, with dV by differences."""
    inverse = np.linalg.inv(covariance(data, values))
    hat = inverse @ exog
    projection = inverse - hat @ np.linalg.solve(exog.T @ hat, hat.T)
    moved = [
        projection
        @ (
            covariance(data, values | {name: value + 1e-5})
            - covariance(data, values | {name: value - 1e-5})
        )
        / 2e-5
        for name, value in values.items()
    ]
    return np.array([[(a * b.T).sum() / 2 for a in moved] for b in moved])
