"""Other tables on a fit's own data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dynsem.errors import DynsemError
from dynsem.estimate.compiled import Model
from dynsem.estimate.guess import guess
from dynsem.estimate.likelihood import Likelihood
from dynsem.estimate.solution import Solution
from dynsem.estimate.solve import solve
from dynsem.inference.robust import with_robust_errors
from dynsem.model.table import Table


def need_maximum(solution: Solution, what: str) -> None:
    if not solution.converged:
        raise DynsemError(
            f"{what} rest on the maximum of the likelihood, and this fit did not converge. See its notes."
        )


def likelihood_of(solution: Solution, table: Table, same_rows: bool = False) -> Likelihood:
    """With `same_rows`, the table differs from the fit's only in labels, bounds and constraints."""
    model, panel = solution.model, solution.panel
    rough = model.guess if same_rows else guess(table, panel)
    return Likelihood(Model(table, rough, model.initial, model.reml), panel, solution.missing_x)


def solve_like(solution: Solution, likelihood: Likelihood, start: np.ndarray | None, se: str = "none") -> Solution:
    options = replace(solution.options, method="em+bfgs", se=se, starts=1, max_iter=None, retry=False)
    found = solve(likelihood, options, start)
    return with_robust_errors(found) if se == "robust" and found.root is not None else found


def with_root(solution: Solution) -> Solution:
    """The solution with the errors of the observed information, whatever errors it was fitted with."""
    if solution.root is None:
        return solve_like(solution, solution.fitted, solution.theta, "observed")
    return solution if solution.plain_root is None else replace(solution, root=solution.plain_root, plain_root=None)


def parameters_from(table: Table, values: np.ndarray) -> np.ndarray:
    """The free parameters nearest to a value for each row."""
    return table.collect(values) / table.collect(np.ones(len(values)))
