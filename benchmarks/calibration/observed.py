"""How often `contradicts_data` flags right and wrong models, and the coverage of `observed()`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import agreemod as am
from agreemod.base._analysis import analysis_of
from benchmarks.calibration import Design

Rng = np.random.Generator


def _long(readings: np.ndarray, **of_subjects: np.ndarray) -> pd.DataFrame:
    """Stack readings of shape (subjects, times, methods)."""
    subject, time, method = np.indices(readings.shape).reshape(3, -1)
    columns = {name: values[subject] for name, values in of_subjects.items()}
    frame = {"subject": subject, "time": time, "method": np.array(list("ABCD"))[method]}
    return pd.DataFrame({**frame, **columns, "y": readings.ravel()})


def plain(n: int, rng: Rng, times: int = 1, k: int = 2, tails: float = 1e9) -> pd.DataFrame:
    """Draw independent errors about a constant true value, with an irrelevant age."""
    errors = rng.standard_t(tails, (n, times, k))
    return _long(rng.normal(50, 4, (n, 1, 1)) + np.arange(k) + errors, age=rng.uniform(20, 80, n))


def visits(n: int, rng: Rng, drift: float = 0.0, missing: float = 0.0) -> pd.DataFrame:
    """Draw six visits, with subjects' slopes and a `drift` of each method within a subject."""
    time = np.arange(6)[:, None]
    truth = rng.normal(50, 5, (n, 1, 1)) + rng.normal(0, 0.5, (n, 1, 1)) * time
    strays = rng.normal(size=(n, 1, 2)) + rng.normal(0, drift, (n, 1, 2)) * time
    frame = _long(truth + strays + rng.normal(size=(n, 6, 2)))
    return frame[rng.random(len(frame)) >= missing]


def _wander(rng: Rng, shape: tuple[int, ...], rho: float, sd: float) -> np.ndarray:
    noise = rng.normal(size=(shape[0], shape[1] + 60, shape[2]))
    return sd * signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 60:]


def series(n: int, rng: Rng, rho: float = 0.0) -> pd.DataFrame:
    """Draw AR(1) errors about a signal whose own correlation is `rho`."""
    truth = rng.normal(70, 10, (n, 1, 1)) + _wander(rng, (n, 15, 1), rho, 8)
    return _long(truth + rng.normal(size=(n, 1, 2)) + _wander(rng, (n, 15, 2), 0.5, 2))


def centres(n: int, rng: Rng, sd: float = 0.0) -> pd.DataFrame:
    """Draw eight centres, whose biases have this `sd`."""
    centre = np.arange(n) % 8
    shifts = rng.normal(100, 5, (8, 1, 1)) + rng.normal(0, sd / 2**0.5, (8, 1, 2))
    truth = shifts[centre] + rng.normal(0, 10, (n, 1, 1))
    return _long(truth + rng.normal(0, 3, (n, 1, 2)), centre=centre)


def proportional(n: int, rng: Rng) -> pd.DataFrame:
    """Draw errors of 15% in skewed subjects."""
    readings = rng.lognormal(0.5, 0.5, (n, 1, 1)) * rng.lognormal(0, 0.15, (n, 1, 2))
    return _long(readings, level=readings.mean((1, 2)))


def noisy_third(n: int, rng: Rng) -> pd.DataFrame:
    """Draw three methods, the last with three times the error."""
    return _long(rng.normal(50, 9, (n, 1, 1)) + rng.normal(size=(n, 1, 3)) * [1, 1, 3])


@dataclass(frozen=True)
class Case:
    """A way to draw `n` subjects, and the model that is fitted to them."""

    draw: Callable[[int, Rng], pd.DataFrame]
    options: dict[str, Any] = field(default_factory=dict)
    formula: str = "y ~ method"
    model: Any = am.CCCModel
    sizes: tuple[int, ...] = (10, 50)

    def fit(self, n: int, rng: Rng) -> Any:
        """Draw a study and fit it."""
        data = self.draw(n, rng)
        return self.model.from_formula(self.formula, data, groups="subject", **self.options).fit()


TIMED, SLOPES = {"time": "time"}, {"re_formula": "1 + time", "interaction": True}
SERIAL, CLUSTERED = {**TIMED, "error": "ar1"}, {"cluster": "centre"}
RIGHT = {
    "a covariate": Case(plain, formula="y ~ method + age"),
    "three methods": Case(partial(plain, k=3)),
    "three methods, t(5) errors": Case(partial(plain, k=3, tails=5)),
    "unpaired replicates": Case(partial(plain, times=3)),
    "slopes, 20% missing": Case(partial(visits, missing=0.2), SLOPES, "y ~ method * time"),
    "AR(1) errors": Case(series, SERIAL),
    "centres": Case(centres, CLUSTERED, sizes=(24, 200)),
    "centres' own biases": Case(
        partial(centres, sd=4), {**CLUSTERED, "cluster_interaction": True}, sizes=(24, 200)
    ),
    "error by level": Case(proportional, {"error": "by_level"}),
    "TDI of visits": Case(partial(visits, missing=0.2), TIMED, model=am.TDIModel),
    "limits with a trend": Case(plain, {"trend": True}, model=am.BlandAltmanModel),
}
WRONG = {
    "a smooth signal as AR(1) errors": Case(partial(series, rho=0.95), SERIAL),
    "paired readings as unpaired": Case(series),
    "methods that drift apart": Case(
        partial(visits, drift=0.5), SLOPES, "y ~ method * time", sizes=(30, 100)
    ),
    "centres' own biases ignored": Case(partial(centres, sd=4), CLUSTERED, sizes=(40, 200)),
    "error by the subjects' means": Case(
        proportional, {"error_formula": "np.log(level)"}, sizes=(30, 100)
    ),
    "one noisy method of three": Case(noisy_third),
}
COUNTED = {
    "normal pairs": Case(plain, model=am.TDIModel, sizes=(15, 100)),
    "t(5) errors": Case(partial(plain, tails=5), model=am.TDIModel, sizes=(15, 100)),
    "proportional errors": Case(proportional, model=am.TDIModel, sizes=(15, 100)),
    "drifting visits": Case(partial(visits, drift=0.5), TIMED, model=am.TDIModel, sizes=(15, 100)),
}


def flags(case: Case, n: int, rng: Rng) -> dict:
    """Say whether the fit is flagged, and whether its TDI is, against the counted one."""
    try:
        res = case.fit(n, rng)
    except am.DataError:
        return {}
    outcome = {"the fit": bool(analysis_of(res).contradiction())}
    if case.model is am.TDIModel:
        notes = res.tdi(0.9, inference="z").notes
        outcome["its TDI(0.9)"] = any(note.code == "contradicts_data" for note in notes)
    return outcome


@cache
def _truth(name: str) -> pd.Series:
    """Compute the figures directly, in a population too large to have any error that matters."""
    frame = COUNTED[name].draw(400_000, np.random.default_rng(0))
    first, second = frame["y"].to_numpy().reshape(-1, 2).T
    d = second - first
    figures = [
        d.mean(),
        d.std(),
        abs(d).mean(),
        np.sqrt(d @ d / len(d)),
        100 * abs(d / first).mean(),
    ]
    return pd.Series(figures, ["bias", "sd", "mae", "rmse", "mape"])


def covers(name: str, n: int, rng: Rng) -> dict:
    """Say whether each interval of `observed()` holds the population's figure."""
    table, truth = COUNTED[name].fit(n, rng).observed(), _truth(name)
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_dict()


def designs() -> Iterator[Design]:
    """Yield the right models, the wrong ones, and the counted figures."""
    for kind, cases, n_studies in (("Right", RIGHT, 400), ("Wrong", WRONG, 100)):
        for name, case in cases.items():
            for n in case.sizes:
                study = partial(flags, case, n)
                yield Design(f"{kind}: {name}; {n} subjects", study, n_studies, "flags")
    for name, case in COUNTED.items():
        for n in case.sizes:
            yield Design(f"observed(): {name}; {n} subjects", partial(covers, name, n), 1000)
