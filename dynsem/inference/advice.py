"""Notes that need another look at the data."""

from __future__ import annotations

import numpy as np

from dynsem.errors import listing
from dynsem.estimate.solution import Solution
from dynsem.inference.smoothing import prediction_errors
from dynsem_syntax.printer import name as written

_PLAIN = 4.5
"""How many standard deviations above its expectation the subjects' chi-square must be."""


def pooled_means(solution: Solution) -> list[str]:
    """A single-level model's prediction errors average zero for each subject, unless subjects have their own means."""
    table, panel = solution.table, solution.panel
    if table.two_level or not solution.converged or not len(panel.groups) < len(panel.subjects) < panel.n_rows:
        return []
    differing: dict[str, None] = {}
    for part, (errors, variances) in zip(
        solution.fitted.parts, prediction_errors(solution.fitted, solution.theta), strict=True
    ):
        layout, within, z = part.layout, part.family.within, errors / np.sqrt(variances)
        for name, column in zip(within.observed, z.T, strict=True):
            counts = np.bincount(layout.subject, ~np.isnan(column))
            sums = np.bincount(layout.subject, np.nan_to_num(column))[counts > 1]
            df = len(sums) - len(layout.family.groups)
            ratio = np.sum(sums**2 / counts[counts > 1]) / max(df, 1)
            # Wilson and Hilferty's cube root makes a chi-square normal.
            if df > 0 and ratio > 1.3 and ratio ** (1 / 3) > 1 + _PLAIN * np.sqrt(2 / (9 * df)):
                differing[name] = None
    if not differing:
        return []
    names = [written(name) for name in table.variables(0, 0) if name in table.columns[0]]
    lines = [f"{first} ~~ {' + '.join(names[k:])}" for k, first in enumerate(names)]
    effect = "inflates the autoregressions" if table.dynamic else "makes the standard errors too small"
    return [
        f"The subjects plainly differ in their means of {listing(differing)}, and the model pools them, which "
        f"{effect}. To give each subject its own means, put 'level: within' above the model and add:\n"
        + "\n".join(["    level: between", *(f"      {line}" for line in lines)])
    ]
