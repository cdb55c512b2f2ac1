"""Small data sets for examples: one published table, and simulators."""

import numpy as np
import pandas as pd

from agreemod.data._errors import DataError, check_between, check_count, show
from agreemod.data._types import Seed
from agreemod.inference._resampling import generator

__all__ = [
    "simulated_assays",
    "simulated_blood_pressure",
    "simulated_body_fat",
    "simulated_cell_counts",
    "simulated_crossover",
    "simulated_glucose",
    "simulated_knee_angles",
    "simulated_scan_grades",
    "simulated_vital_signs",
    "sixteen_subjects",
]


def sixteen_subjects() -> pd.DataFrame:
    """Return the worked example of Carrasco's 2003 thesis (chapter 1, table VII).

    Returns
    -------
    DataFrame
        Wide data: 16 subjects, each measured once by methods ``X`` and ``Y``.

    Examples
    --------
    >>> import agreemod as am
    >>> am.datasets.sixteen_subjects().mean().tolist()
    [2643.75, 3756.25]
    """
    x = [42, 35, 19, 47, 16, 33, 24, 28, 21, 29, 18, 16, 37, 29, 12, 17]
    y = [51, 56, 31, 67, 27, 56, 50, 31, 21, 34, 16, 18, 47, 37, 31, 28]
    return 100.0 * pd.DataFrame({"X": x, "Y": y}, pd.RangeIndex(1, 17, name="subject"))


def simulated_blood_pressure(
    n_subjects: int = 384, n_replicates: int = 2, *, rng: Seed = 0
) -> pd.DataFrame:
    """Simulate a study of two blood-pressure devices. No row is a real person.

    Systolic pressure follows the estimates that Carrasco and Jover (2003, table 5, model 3)
    published, so the true CCC adjusted for sex, age and heart rate is 0.80. The covariates'
    distributions are this simulator's own, chosen to give a crude CCC near their 0.87.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    n_replicates : int
        The readings of each subject by each device.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        Long data with ``subject``, ``method``, ``replicate``, ``sbp`` (mmHg), ``sex``, ``age``
        and ``heart_rate``.

    Examples
    --------
    >>> import agreemod as am
    >>> am.datasets.simulated_blood_pressure().shape
    (1536, 7)
    """
    n, m = check_count("n_subjects", n_subjects), check_count("n_replicates", n_replicates)
    random = generator(rng)
    female = random.random(n) < 0.51
    age = random.integers(24, 74, n)
    heart_rate = np.rint(random.normal(71, 11, n)).astype(int)
    level = 84.864 - 9.496 * female + 0.817 * age + 0.194 * heart_rate
    level += random.normal(0, np.sqrt(221.391), n)
    subject, device, replicate = np.indices((n, 2, m)).reshape(3, -1)
    sbp = level[subject] - 2.174 * device + random.normal(0, np.sqrt(52.867), len(subject))
    return pd.DataFrame(
        {
            "subject": subject + 1,
            "method": np.array(["device1", "device2"], dtype=object)[device],
            "replicate": replicate + 1,
            "sbp": sbp.round(1),
            "sex": np.array(["male", "female"], dtype=object)[female[subject].astype(int)],
            "age": age[subject],
            "heart_rate": heart_rate[subject],
        }
    )


def simulated_glucose(
    n_subjects: int = 60, n_replicates: int = 3, *, rng: Seed = 0
) -> pd.DataFrame:
    """Simulate blood glucose by a laboratory, a meter and a sensor. No row is a real person.

    Errors are proportional to the level: 3% for each reading, and 1.5% for each subject and
    method. The sensor reads 4% high at a haematocrit of 42%, and 0.6% less for each point above.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    n_replicates : int
        The readings of each subject by each method.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        Long data with ``subject``, ``method``, ``replicate``, ``glucose`` (mg/dL) and
        ``haematocrit`` (%).

    Examples
    --------
    >>> import agreemod as am
    >>> am.datasets.simulated_glucose().shape
    (540, 5)
    """
    n, m = check_count("n_subjects", n_subjects), check_count("n_replicates", n_replicates)
    random = generator(rng)
    subject, method, replicate = np.indices((n, 3, m)).reshape(3, -1)
    haematocrit = random.integers(32, 53, n)[subject]
    logs = np.log(random.uniform(60, 300, n))[subject] + random.normal(0, 0.03, len(subject))
    logs += random.normal(0, 0.015, (n, 3))[subject, method]
    logs += (method == 2) * (0.04 - 0.006 * (haematocrit - 42))
    return pd.DataFrame(
        {
            "subject": subject + 1,
            "method": np.array(["laboratory", "meter", "sensor"], dtype=object)[method],
            "replicate": replicate + 1,
            "glucose": np.exp(logs).round(1),
            "haematocrit": haematocrit,
        }
    )


def simulated_cell_counts(
    n_subjects: int = 40, n_replicates: int = 2, *, rng: Seed = 0
) -> pd.DataFrame:
    """Simulate cells counted by hand and by flow cytometry. No row is a real person.

    Counts are Poisson. Their log mean is 4.5, less 0.03 for each year of age, plus 0.15 by flow
    cytometry, plus normal effects of the subject (variance 0.64) and of the subject under each
    method (variance 0.05).

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    n_replicates : int
        The counts of each subject by each method.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        Long data with ``subject``, ``method``, ``replicate``, ``cells`` and ``age``.

    Examples
    --------
    >>> import agreemod as am
    >>> am.datasets.simulated_cell_counts().shape
    (160, 5)
    """
    n, m = check_count("n_subjects", n_subjects), check_count("n_replicates", n_replicates)
    random = generator(rng)
    age = random.integers(20, 70, n)
    level = 4.5 - 0.03 * age + random.normal(0, 0.8, n)
    log_mean = level[:, None] + random.normal([0, 0.15], np.sqrt(0.05), (n, 2))
    subject, method, replicate = np.indices((n, 2, m)).reshape(3, -1)
    return pd.DataFrame(
        {
            "subject": subject + 1,
            "method": np.array(["manual", "flow"], dtype=object)[method],
            "replicate": replicate + 1,
            "cells": random.poisson(np.exp(log_mean[subject, method])),
            "age": age[subject],
        }
    )


def simulated_body_fat(n_subjects: int = 96, *, rng: Seed = 0) -> pd.DataFrame:
    """Simulate two methods of measuring body fat, over two years. No row is a real person.

    Subjects belong to 12 centres (SD 1.5). Each has a level (SD 3), a slope (SD 0.1 a month) and
    an offset for each method (SD 0.7). Calipers drift upwards by 0.1 a month. The error SD is
    0.8 for ``dxa``; for ``calipers`` it is 1.2 at first, and grows by 2% a month. A tenth of the
    readings are lost.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        Long data with ``subject``, ``centre``, ``method``, ``month`` (0, 6, 12, 18 or 24) and
        ``fat`` (%).

    Examples
    --------
    >>> import agreemod as am
    >>> list(am.datasets.simulated_body_fat())
    ['subject', 'centre', 'method', 'month', 'fat']
    """
    n, random = check_count("n_subjects", n_subjects), generator(rng)
    subject, dxa, visit = np.indices((n, 2, 5)).reshape(3, -1)
    centre, month = subject % 12, 6 * visit
    fat = 25 + 0.1 * month * (1 - dxa) + random.normal(0, 1.5, 12)[centre]
    fat += random.normal(0, 3, n)[subject] + random.normal(0, 0.1, n)[subject] * month
    fat += random.normal(0, 0.7, (n, 2))[subject, dxa]
    fat += random.normal(0, np.where(dxa, 0.8, 1.2 * 1.02**month))
    method = np.array(["calipers", "dxa"], dtype=object)[dxa]
    columns = {"subject": subject + 1, "centre": centre + 1, "method": method, "month": month}
    data = pd.DataFrame({**columns, "fat": fat.round(1)})
    return data[random.random(len(data)) >= 0.1].reset_index(drop=True)


def simulated_assays(n_samples: int = 80, *, rng: Seed = 0) -> pd.DataFrame:
    """Simulate glucose (mg/dL) by a laboratory and by a meter. No row is a real person.

    The meter's true line is -4 + 1.08 × laboratory, and both methods have a CV of 4%.

    Parameters
    ----------
    n_samples : int
        The number of samples.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        Wide data with the columns ``laboratory`` and ``meter``.

    Examples
    --------
    >>> import agreemod as am
    >>> am.datasets.simulated_assays().shape
    (80, 2)
    """
    n, random = check_count("n_samples", n_samples), generator(rng)
    true = np.exp(random.uniform(np.log(45), np.log(400), n))
    readings = np.column_stack([true, 1.08 * true - 4]) * random.normal(1, 0.04, (n, 2))
    index = pd.RangeIndex(1, n + 1, name="sample")
    return pd.DataFrame(readings.round(1), index, ["laboratory", "meter"])


def simulated_crossover(
    n_subjects: int = 36,
    design: str = "TRTR/RTRT",
    *,
    cv: float = 0.42,
    interaction: float = 0.0,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Simulate a crossover, by default of a highly variable drug. No row is a real person.

    Every formulation but ``R`` gives 1.16 times its exposure. One subject in 15 misses the last
    period.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    design : str
        The sequences, with a letter for each period, such as ``"TRR/RTR/RRT"``.
    cv : float
        The within-subject coefficient of variation.
    interaction : float
        The SD, over subjects, of the logarithm of that ratio.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        Long data with ``subject``, ``sequence``, ``period``, ``formulation`` and ``auc``.

    Examples
    --------
    >>> import agreemod as am
    >>> am.datasets.simulated_crossover(12, "TR/RT").shape
    (24, 5)
    """
    n, random = check_count("n_subjects", n_subjects), generator(rng)
    if not (isinstance(design, str) and all(part.isalpha() for part in design.split("/"))):
        raise DataError(f'design must spell sequences, as "TRTR/RTRT" does, not {show(design)}.')
    cv = check_between("cv", cv, 0, np.inf)
    interaction = interaction and check_between("interaction", interaction, 0, np.inf)
    orders = np.resize(design.split("/"), n).tolist()
    rows = [
        (i + 1, order, period, letter)
        for i, order in enumerate(orders)
        for period, letter in enumerate(order, 1)
        if period < len(order) or i % 15 < 14
    ]
    data = pd.DataFrame(rows, columns=["subject", "sequence", "period", "formulation"])
    level = random.normal(6, 0.5, n)[data.subject - 1] + np.log(1.16) * (data.formulation != "R")
    level += 0.02 * data.period + random.normal(0, np.sqrt(np.log1p(cv**2)), len(data))
    level += random.normal(0, interaction, n)[data.subject - 1] * (data.formulation != "R")
    return data.assign(auc=np.exp(level).round(1))


def simulated_vital_signs(n_subjects: int = 160, *, rng: Seed = 0) -> pd.DataFrame:
    """Simulate a sheet of three outcomes, each by two devices. No row is a real person.

    The monitor reads systolic pressure 2 mmHg above the cuff, and diastolic 1 mmHg below. Its
    systolic errors have heavy tails (t with 4 degrees of freedom), as real ones often do, and it
    reads the pulse less precisely in women.

    Parameters
    ----------
    n_subjects : int
        The number of rows.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        Wide data: ``subject``, ``sex``, ``age``, and a column such as ``sbp_cuff`` for each of
        ``sbp``, ``dbp`` (mmHg) and ``pulse`` (a minute) by ``cuff`` and by ``monitor``.

    Examples
    --------
    >>> import agreemod as am
    >>> am.datasets.simulated_vital_signs().shape
    (160, 9)
    """
    n, random = check_count("n_subjects", n_subjects), generator(rng)
    female, age = random.random(n) < 0.5, random.integers(25, 80, n)
    shared, diastolic_only, pulse = random.normal(size=(3, n))
    # Each outcome's true values, the cuff's error SD, and the monitor's errors.
    outcomes = {
        "sbp": (95 + 0.7 * age - 6 * female + 14 * shared, 2.5, 2 + 4 * random.standard_t(4, n)),
        "dbp": (70 + 0.2 * age + 7 * shared + 6 * diastolic_only, 2.5, random.normal(-1, 3, n)),
        "pulse": (70 + 3 * female + 10 * pulse, 1.5, random.normal(0, 1.5 + female)),
    }
    sheet = {"subject": np.arange(1, n + 1), "sex": np.where(female, "female", "male"), "age": age}
    for name, (level, sd, error) in outcomes.items():
        sheet[f"{name}_cuff"] = np.rint(level + random.normal(0, sd, n)).astype(int)
        sheet[f"{name}_monitor"] = np.rint(level + error).astype(int)
    return pd.DataFrame(sheet)


def simulated_knee_angles(n_subjects: int = 25, *, rng: Seed = 0) -> pd.DataFrame:
    """Simulate three raters who each measure a knee's flexion twice. No row is a real person.

    The SDs, in degrees, are 10 between subjects of one age, 1.5 for the subject-by-rater
    interaction, and 2 between trials. Rater B reads 2 higher than A, and C reads 1 lower.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        Long data with ``subject``, ``age``, ``rater``, ``trial`` and ``angle``.

    Examples
    --------
    >>> import agreemod as am
    >>> am.datasets.simulated_knee_angles().shape
    (150, 5)
    """
    n, random = check_count("n_subjects", n_subjects), generator(rng)
    i, j, trial = np.indices((n, 3, 2)).reshape(3, -1)
    age = random.integers(40, 85, n)
    angle = random.normal(145 - 0.4 * age, 10)[i] + random.normal([0, 2, -1], 1.5, (n, 3))[i, j]
    design = {"subject": i + 1, "age": age[i], "rater": np.array([*"ABC"])[j], "trial": trial + 1}
    return pd.DataFrame({**design, "angle": random.normal(angle, 2).round()})


def simulated_scan_grades(n_subjects: int = 80, *, rng: Seed = 0) -> pd.DataFrame:
    """Simulate three readers who grade scans as none, mild, moderate or severe.

    The second reader tends to grade higher. No row is a real person.

    Parameters
    ----------
    n_subjects : int
        The number of scans.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    DataFrame
        A row for each scan, with the text columns ``reader1``, ``reader2`` and ``reader3``.

    Examples
    --------
    >>> import agreemod as am
    >>> am.datasets.simulated_scan_grades().shape
    (80, 3)
    """
    n, random = check_count("n_subjects", n_subjects), generator(rng)
    severity = random.normal(size=(n, 1)) + random.normal([0, 0.3, 0], 0.35, (n, 3))
    grades = np.array(["none", "mild", "moderate", "severe"])[np.digitize(severity, [-0.5, 0.3, 1])]
    return pd.DataFrame(grades, columns=["reader1", "reader2", "reader3"])
