"""Which fits have the test, over how many lags, and at what cost."""

from __future__ import annotations

from dynsem.errors import DynsemError, check_count
from dynsem.estimate.shared.times import TimeIntegral
from dynsem.estimate.solution import Solution
from dynsem.inference.implied.moments import NotStationary, WithinLevel
from dynsem.inference.implied.process import Process
from dynsem.inference.implied.variants import Groups
from dynsem.inference.testing.correlations import default_lags
from dynsem.model.levels import BETWEEN
from dynsem.model.traits import Trait

_MOST_MOMENTS = 50_000
"""Of one group. Each has a slope in every parameter."""
_CHEAP = 2e7
"""The work of a test that takes about a third of a second, which a summary may spend. An SRMR that needs simulated
studies adds about as much."""
_PATIENCE = 8
"""A report or a ladder takes seconds anyway, so each of its tests may cost so many times as much."""
_FIXED_WORK = 60
"""What an occasion costs whatever its size, in products of a column and a state."""
_WORK_IN_TURN = 1000
"""What an occasion of the longest series costs besides, since the SRMR's means are carried forward step by step."""
_WORK_OF_A_RESPONSE = 10
_PRODUCTS_IN_A_SOLVE = 100
"""So many of a large matrix's take as long as one unit of work."""


class NoTest(DynsemError):
    """The model has no chi-square of overall fit."""


def has_lags(solution: Solution) -> bool:
    return solution.table.dynamic or solution.table.day_lags


def check_stationary(solution: Solution) -> None:
    """Raises `NoTest` for a model whose moments drift with time, so that it has no autocovariances to compare."""
    if solution.model.shared:
        raise NoTest(
            "The test of overall fit needs independent subjects, and here they share a curve. Test the model against "
            "a wider one with compare()."
        )

    for family in solution.model.families:
        for level in filter(None, (family, family.days)):
            try:
                WithinLevel(solution, Process(solution.table, level), Groups(solution, level), pooled=True)
            except NotStationary as error:
                reason = str(error).partition(": ")[2].partition(". Read ")[0]
                raise NoTest(
                    f"The test of overall fit compares variances and autocovariances that stay the same, and {reason}. "
                    "Test the model against a wider one with compare()."
                ) from None


def is_gaussian(solution: Solution) -> bool:
    """Whether a subject's values are jointly normal, as the chi-square needs."""
    return solution.model.has(Trait.GAUSSIAN, Trait.EXACT)


def check_testable(solution: Solution) -> None:
    check_stationary(solution)
    if not is_gaussian(solution):
        what = "rv() on a lag, path, loading, variance or correlation"
        if solution.table.responses:
            what = "ordinal, censored or count columns"
        raise NoTest(
            f"With {what} there is no chi-square. "
            "See fit_measures(bootstrap=500) for a p-value, and residual_correlations()."
        )


def lags_to_test(solution: Solution, lags: object) -> int:
    """By default two beyond the model's longest, so that a full autoregression is tested too."""
    if lags is None:
        return default_lags(solution)

    check_count("lags", lags, 0)
    wanted = int(lags)  # type: ignore[call-overload]
    p = max(len(family.within.observed) for family in solution.model.families)
    if wanted * p**2 > _MOST_MOMENTS:
        raise DynsemError(
            f"{wanted} lags of {p} columns are {wanted * p**2:,} moments, and the limit is {_MOST_MOMENTS:,}. "
            "Test fewer lags."
        )
    return wanted


def _work_of_time_level(solution: Solution) -> int:
    """Each effect's response in every value, and for each parameter a system of equations in all of a group's."""
    integral = solution.fitted.shared
    if not isinstance(integral, TimeIntegral):
        return 0

    work = 0
    for wide, level in zip(integral.wide, integral.levels, strict=True):
        n_effects = len(level.times) * len(level.effects) // len(wide.groups)
        work += _WORK_OF_A_RESPONSE * wide.layout.data.y.size * n_effects
        work += solution.table.n_free * len(wide.groups) * n_effects**3 // _PRODUCTS_IN_A_SOLVE
    return work


def is_cheap(solution: Solution, lags: int, patient: bool = False) -> bool:
    """By counted work: a band for each occasion and parameter below the subjects, and again to learn unknowns."""
    table = solution.table
    work = 0
    for family in solution.fitted.families:
        below_subjects = [row for row in family.rows[0] if table.rows[row].level != BETWEEN]
        n_params = len(set(table.parameter[below_subjects]) - {-1})
        n, p = family.layout.data.y.shape
        m = len(family.compiled.pattern.T) - 1
        passes = 2 if family.layout.width > 1 else 1
        if family.layout.days:
            passes *= 2  # the day level's slopes are taken on the data
        work += passes * n * n_params * (lags + 1) * (_FIXED_WORK + p * max(p, m))
        work += _WORK_IN_TURN * int(family.layout.regressors.age.max())
    work += _work_of_time_level(solution)
    return work <= _CHEAP * (_PATIENCE if patient else 1)
