"""The day level's baseline: the user's model, with free means and variances at the day level and nothing else."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dynsem.errors import DynsemError, warn
from dynsem.estimate.solution import Solution
from dynsem.inference.testing.refits import likelihood_of, parameters_from, solve_like
from dynsem.model.levels import DAY, LEVELS
from dynsem.model.table import Row, Table, Var
from dynsem.model.text.expressions import Expressions


def _other_rows(solution: Solution) -> dict[int, Row]:
    """By their positions. What a constraint may name is held at its estimate, so the constraints can go."""
    table = solution.table
    named = list(Expressions(table).labels.values()) if table.constraints else []
    is_held = np.isin(table.parameter, table.parameter[named]) & (table.parameter >= 0)
    return {
        k: replace(row, value=float(solution.values[k]), label="") if is_held[k] else row
        for k, row in enumerate(table.rows)
        if row.level != DAY
    }


def _day_rows(table: Table, group: int) -> list[Row]:
    with_mean_above = {name for level in LEVELS if level > DAY for name in table.variables(group, level)}
    columns = [Var(name) for name in table.variables(group, DAY) if name in table.columns[group]]

    rows = [Row("~~", var, var, lower=0.0) for var in columns]
    rows += [Row("~1", var, value=0.0 if var.name in with_mean_above else None) for var in columns]
    return [replace(row, group=group, level=DAY) for row in rows]


def _fitted(solution: Solution) -> Solution:
    """It starts from the model's estimates of all that the two have in common."""
    table = solution.table
    pairs = [(row, solution.values[k]) for k, row in _other_rows(solution).items()]
    pairs += [(row, math.nan) for group in range(table.n_groups) for row in _day_rows(table, group)]
    rows, estimates = zip(*sorted(pairs, key=lambda pair: (pair[0].group, pair[0].level)), strict=True)

    baseline = replace(table, rows=rows, definitions=(), constraints=())
    likelihood = likelihood_of(solution, baseline)
    known = parameters_from(baseline, np.array(estimates))
    return solve_like(solution, likelihood, np.where(np.isnan(known), likelihood.model.space.start(), known))


def day_deviance(solution: Solution) -> float:
    """The likelihood ratio statistic of the model against that baseline; NaN, with a warning, if it has no maximum."""
    try:
        baseline = _fitted(solution)
    except DynsemError as error:
        reason = f"could not be fitted. {error}"
    else:
        if baseline.converged:
            return max(0.0, 2 * (solution.fitted.loglik(solution.theta) - baseline.loglik))
        reason = "did not converge. Read their chi-squares and RMSEAs instead."

    warn(f"The within and day levels have no CFI or TLI, since the model with unrelated days {reason}")
    return math.nan
