"""Each group's moments, and their expected slopes in the parameters.

The slopes are differences of the filter's gains and variances, which do not depend on the answers. Slopes of the
observed moments would be mostly noise in a short series of many variables.
"""

from __future__ import annotations

import numpy as np

from dynsem.estimate.shared.times import TimeIntegral
from dynsem.estimate.solution import Solution
from dynsem.inference.estimates.grouped import batches, sole_groups
from dynsem.inference.overall.crossed.family import CrossedFamilyMoments
from dynsem.inference.overall.crossed.levels import Member
from dynsem.inference.overall.exchange import DayDirections, day_directions, exchange
from dynsem.inference.overall.family import FamilyMoments
from dynsem.inference.overall.moments import Group
from dynsem.model.text.expressions import difference

_STEP = 1e-6
"""In natural units."""
_ENOUGH_SUBJECTS = 30
"""With fewer, the robust test takes its terms by occasion. It is the number below which robust errors get a note."""


def free_directions(solution: Solution) -> np.ndarray:
    """(parameters, n_params): a basis of the moves that the equalities allow, each of about a natural unit."""
    space, n = solution.model.space, solution.table.n_free
    limits = space.restrictions
    directions = np.zeros((n, len(limits.kept)))
    directions[limits.kept, np.arange(len(limits.kept))] = space.units[limits.kept]
    directions[limits.dropped] = limits.weights * space.units[limits.kept]

    for constraint in limits.general:
        if constraint.op == "==" and limits.expressions:
            (value,) = limits.expressions.evaluate([difference(constraint)], solution.theta)
            slopes = value.gradient(n) @ directions
            if slopes.any():
                pivot = np.abs(slopes).argmax()
                directions = np.delete(directions - np.outer(directions[:, pivot], slopes / slopes[pivot]), pivot, 1)
    return directions


def _stepped_values(solution: Solution, steps: list[np.ndarray]) -> np.ndarray:
    """(steps, rows). A group's own intercepts follow each step, as if the data were centred.

    Far from 0, a lag's effect on the mean would otherwise hide what it does to the covariances.
    """
    table, space, theta = solution.table, solution.model.space, solution.theta
    follows = sole_groups(table, np.eye(table.n_free, dtype=bool)) >= 0
    centres = space.with_centres(theta) - theta

    values = np.empty((len(steps), len(table.rows)))
    for k, step in enumerate(steps):
        stepped = theta + step
        if space.centring.matters:
            stepped += follows * (space.with_centres(stepped) - stepped - centres)
        values[k] = table.values(stepped)
    return values


def _moments_of(solution: Solution, place_of_family: int, lags: int) -> FamilyMoments | CrossedFamilyMoments:
    family, integral = solution.fitted.families[place_of_family], solution.fitted.shared
    values = solution.values[family.rows]
    if isinstance(integral, TimeIntegral) and place_of_family in integral.members:
        member = Member(integral, integral.members.index(place_of_family), values)
        return CrossedFamilyMoments(family, values, lags, member)
    return FamilyMoments(family, values, lags)


def groups_of(solution: Solution, lags: int, robust: bool) -> list[Group]:
    """In the order of the table. No coefficient may be integrated out, as under REML."""
    directions = free_directions(solution)
    sole_group = sole_groups(solution.table, directions)
    once_a_day = {name for family in solution.model.families for name in family.within.once_a_day}
    of_days = day_directions(solution.table, once_a_day, directions)
    together = batches(sole_group)
    step_of = np.zeros(len(sole_group), np.intp)
    for step, batch in enumerate(together):
        step_of[batch] = step
    stepped = _stepped_values(solution, [_STEP * directions[:, batch].sum(axis=1) for batch in together])

    groups = {}
    for place_of_family, family in enumerate(solution.fitted.families):
        moments = _moments_of(solution, place_of_family, lags)
        levels = moments.levels
        changes = moments.changes(stepped[:, family.rows])

        for place, group in enumerate(family.groups):
            moving = np.flatnonzero((sole_group == group) | (sole_group < 0))
            is_shared = sole_group[moving] < 0
            slopes = changes[place][:, step_of[moving]] / _STEP
            kinds = DayDirections(*(marks[moving] for marks in of_days))
            by_subject = solution.counts.subjects[group] >= _ENOUGH_SUBJECTS
            groups[group] = Group(
                levels[place],
                own=slopes[:, ~is_shared],
                shared=slopes[:, is_shared],
                terms=moments.terms(place, by_subject) if robust and isinstance(moments, FamilyMoments) else [],
                by_subject=by_subject,
                exchange=exchange(levels[place], slopes, kinds, is_shared) if family.layout.days else None,
            )
    return [groups[group] for group in range(solution.table.n_groups)]
