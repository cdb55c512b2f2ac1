"""The search for a sample size, and the checks that every plan shares."""

import sys
from bisect import bisect_left
from collections.abc import Callable

from agreemod.data._errors import DataError, check_between, check_count, show

FEWEST_SUBJECTS, MOST_SUBJECTS = 3, 10**7
_MOST_STUDIES = 10**6


def check_subjects(n_subjects: int) -> int:
    """Return the number of subjects as an int."""
    return check_count("n_subjects", n_subjects, FEWEST_SUBJECTS)


def check_studies(n_resamples: int) -> int:
    """Return the number of studies to simulate."""
    if check_count("n_resamples", n_resamples, 100) > _MOST_STUDIES:
        raise DataError(
            f"n_resamples must be at most {_MOST_STUDIES:,}, which gives a power to within 0.001."
        )
    return int(n_resamples)


def check_assurance(assurance: float, alpha: float) -> tuple[float, float]:
    """Return the chance of a narrow enough interval, and one minus the interval's level."""
    return check_between("assurance", assurance), check_between("alpha", alpha, 0, 0.5)


def check_test(null: float, alpha: float) -> tuple[float, float]:
    """Return the null value of an index that is at most 1, and the one-sided level."""
    null = 0.0 if null == 0 and not isinstance(null, bool) else check_between("null", null)
    return null, check_between("alpha", alpha, 0, 0.5)


def check_exceeds(name: str, value: float, null: float) -> None:
    """Refuse a truth that lies in the null hypothesis."""
    if value <= null:
        raise DataError(
            f"{name} ({show(value)}) must exceed null ({show(null)}), or no sample size is enough."
        )


def fewest_subjects(
    enough: Callable[[int], bool], problem: str, least: int = FEWEST_SUBJECTS, step: int = 1
) -> int:
    """Find the smallest sample that is `enough`, or say what the `problem` is."""
    from tqdm import tqdm

    sizes = range(least, MOST_SUBJECTS + 1, step)
    # As for resampling, the bar appears only on a terminal or in a notebook.
    disable = False if "ipykernel" in sys.modules else None
    with tqdm(desc="Sample size", unit=" tries", delay=1, leave=False, disable=disable) as bar:

        def tried(n: int) -> bool:
            suffices = enough(n)
            bar.update()
            return suffices

        stop = 1
        while not tried(sizes[min(stop, len(sizes)) - 1]):
            if stop >= len(sizes):
                raise DataError(f"{problem}: {MOST_SUBJECTS:,} subjects are not enough.")
            stop *= 4
        return sizes[bisect_left(sizes, True, stop // 4, min(stop, len(sizes)) - 1, key=tried)]


def fewest_for_width(
    width_at: Callable[[int], float], width: float, least: int = FEWEST_SUBJECTS
) -> int:
    """Find the smallest sample whose interval is at most `width` wide."""
    return fewest_subjects(
        lambda n: width_at(n) <= width, f"width ({width:g}) is too narrow", least
    )
