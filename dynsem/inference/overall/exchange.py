"""What the within and the day level hand each other, so that each is tested for its own misfit alone.

The within level's moments feel a lag of days only faintly. Left alone they would have to estimate it, and would pass
their own misfit on to the day level. So they *borrow* the combinations of the days' moments that estimate it.

The covariances of the columns' parts of one day show in the within level's products. So these *lend* the combinations
that further day-level parameters would fit: the within level is tested as if each group's days were saturated.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dynsem.inference.overall.moments import Exchange, Moments
from dynsem.inference.overall.spans import basis_of
from dynsem.model.levels import DAY, WITHIN
from dynsem.model.table import Row, Table


class DayDirections(NamedTuple):
    """Each is bool (directions,)."""

    at_level: np.ndarray
    """Those that move only rows of the day level."""
    over_days: np.ndarray
    """Of those, the ones that move only lags and regressors, or columns with one value a day."""


def day_directions(table: Table, once_a_day: set[str], directions: np.ndarray) -> DayDirections:
    def is_over_days(row: Row) -> bool:
        names = {var.name for var in (row.target, row.source) if var}
        is_lag = bool(row.source and row.source.lag)
        return row.level == DAY and (is_lag or bool(row.regressors) or not names.isdisjoint(once_a_day))

    def move_only(rows: list[bool]) -> np.ndarray:
        has_other_rows = table.collect(1.0 - np.array(rows)) > 0
        return np.count_nonzero(directions[has_other_rows], axis=0) == 0

    at_level = move_only([row.level == DAY for row in table.rows])
    return DayDirections(at_level, move_only([is_over_days(row) for row in table.rows]))


def exchange(levels: list[Moments], slopes: np.ndarray, kinds: DayDirections, is_shared: np.ndarray) -> Exchange:
    """Of one group, from its slopes (M, k) in the directions that move it."""
    within, days, *_ = levels
    level_of = np.concatenate([np.full(len(moments.values), moments.level) for moments in levels])
    on_within = slopes * (level_of == WITHIN)[:, None]
    borrowed = basis_of(slopes[:, kinds.over_days] * (level_of == DAY)[:, None], within.n)

    # The slopes in the days' covariances are approximate. So the model's own stand in for those that they fit best.
    assert days.in_lower
    saturated = basis_of(np.pad(days.in_lower.slopes, ((0, len(slopes) - len(within.values)), (0, 0))), within.n)
    modelled = basis_of(on_within[:, kinds.at_level & ~kinds.over_days], within.n)
    combinations = np.linalg.svd(saturated.T @ modelled)[0]
    unmodelled = saturated @ combinations[:, modelled.shape[1] :]

    used = on_within + borrowed @ (borrowed.T @ slopes)
    tied = used[:, kinds.at_level & is_shared]
    return Exchange(borrowed, basis_of(np.hstack([unmodelled, tied]), within.n))
