"""Coverage of kappa and the ICC for lesions within patients, and of kappa for repeated sessions.

Patients differ in level, in how hard they are to read, and in each rater's bias, so the ratings
follow no model that either analysis assumes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from typing_extensions import override

import agreemod as am
from benchmarks.calibration import Design

PATIENT, LESION, RATER, PATIENT_BY_RATER, ERROR = 2.0, 2.0, 0.02, 0.4, 0.6


@dataclass(frozen=True)
class Plan:
    """Patients with `lesions` each on average. Ratings above `threshold` count as positive."""

    patients: int
    lesions: int
    raters: int = 2
    threshold: float = 0.0
    sessions: int = 1

    @override
    def __str__(self) -> str:
        words = f"{self.patients} patients with {self.lesions} lesions, {self.raters} raters"
        words += f", {self.sessions} sessions" if self.sessions > 1 else ""
        return words + (", rare positives" if self.threshold else "")


def simulate(plan: Plan, rng: np.random.Generator, rater_variance: float) -> dict[str, np.ndarray]:
    """Draw continuous ratings; the number of lesions varies between patients."""
    n, k = plan.patients, plan.raters
    patient_of = np.repeat(np.arange(n), 1 + rng.poisson(plan.lesions - 1, n))
    lesion, rater, session = np.indices((len(patient_of), k, plan.sessions)).reshape(3, -1)
    patient = patient_of[lesion]
    y = (
        rng.normal(0, PATIENT**0.5, n)[patient]
        + rng.normal(0, LESION**0.5, len(patient_of))[lesion]
    )
    y += rng.normal(0, rater_variance**0.5, k)[rater]
    y += rng.normal(0, PATIENT_BY_RATER**0.5, (n, k))[patient, rater]
    y += rng.normal(0, np.sqrt(ERROR * rng.gamma(4, 1 / 4, n))[patient])
    return {"y": y, "lesion": lesion, "rater": rater, "session": session, "patient": patient}


@cache
def true_kappas(threshold: float) -> dict[str, float]:
    """Count the kappas in a million patients."""
    y = simulate(Plan(1_000_000, 1, sessions=2), np.random.default_rng(0), 0)["y"] > threshold
    y, chance = y.reshape(-1, 2, 2), 2 * y.mean() * (1 - y.mean())
    between, within = y[:, 0] != y[:, 1], y[:, :, 0] != y[:, :, 1]
    return {"kappa": 1 - between.mean() / chance, "kappa_intra": 1 - within.mean() / chance}


def covered(res: am.KappaResults | am.ICCResults, truths: dict, inferences: tuple) -> dict:
    """Say whether each interval holds each index; None if the index is undefined."""
    events = {}
    for inference in inferences:
        limits = res.conf_int(inference=inference)
        for key in (key for key in truths if key in limits.index):
            lower, upper = limits.loc[key]
            holds = None if np.isnan(lower) else lower <= truths[key] <= upper
            events[f"{key}, {inference}"] = holds
    return events


def kappa_study(plan: Plan, rng: np.random.Generator) -> dict:
    """Simulate yes/no ratings by raters who are alike."""
    data = simulate(plan, rng, 0)
    options: dict = {"time": data["session"]} if plan.sessions > 1 else {}
    options |= {"cluster": data["patient"]} if plan.lesions > 1 else {}
    ratings = data["y"] > plan.threshold
    res = am.KappaModel(ratings, groups=data["lesion"], method=data["rater"], **options).fit()
    return covered(res, true_kappas(plan.threshold), ("wilson", "wald", "robust"))


def icc_study(plan: Plan, rng: np.random.Generator) -> dict:
    """Simulate continuous ratings, with new raters in every study."""
    data = simulate(plan, rng, RATER)
    model = am.ICCModel(
        data["y"], groups=data["lesion"], method=data["rater"], cluster=data["patient"]
    )
    subjects, noise = PATIENT + LESION, PATIENT_BY_RATER + ERROR
    truths = {"icc2": subjects / (subjects + noise + RATER), "icc3": subjects / (subjects + noise)}
    return covered(model.fit(), truths | {"sem_consistency": noise**0.5}, ("f", "robust-fixed"))


def designs() -> Iterator[Design]:
    """Yield few to many patients, with few and many lesions."""
    plans = [Plan(5, 10), Plan(10, 5), Plan(20, 4), Plan(20, 50), Plan(50, 4, 3), Plan(200, 4)]
    for plan in plans:
        yield Design(f"ICC: {plan}", partial(icc_study, plan), 800)
    plans += [Plan(50, 10, threshold=3.0), *(Plan(n, 1, sessions=2) for n in (20, 50, 200))]
    for plan in [*plans, Plan(20, 5, sessions=2)]:
        yield Design(f"Kappa: {plan}", partial(kappa_study, plan), 800)
